"""From delimited text to a sheet of cells: the separator, comments, and columns set by spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from statistics import mode

import pandas as pd

from torchgm._data.errors import DataError, check_size, count, listing
from torchgm._data.messages import say
from torchgm._data.names import tidy
from torchgm._data.options import Options
from torchgm._reading.cells import MISSING, STRING, plain
from torchgm._reading.dates import is_data, is_date, is_time_of_day
from torchgm._reading.numerals import is_flag, is_number
from torchgm._reading.pivots import time_run
from torchgm._reading.times import is_time_name, time_hint

_MARK = re.compile(r"\s*(?:#+|%+)")
_PROSE = {"in", "of", "the", "and", "by", "see", "from", "for", "with", "is", "are"}
_TOP = 300  # lines that decide the separator and the columns
_LONG = 50_000  # lines from which the speed of parsing matters

Row = list[str]


def split_text(text: str, options: Options, notes: list[str]) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by row number from 1, and their separator."""
    separator = options.separator
    if declared := re.match(r'"?sep=(.)"?.?\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    lines = text.split("\n")
    comments = _take_comments(lines, separator)
    top = [line[:100_000] for line in lines[: _TOP + len(comments)] if line.strip()]
    if not top and not any(map(str.strip, lines)):
        raise DataError("the file is empty")
    separator = separator or _separator(top or [""])
    if (
        separator != " "
        and len(lines) > _LONG
        and separator.isascii()
        and not comments
        and '"' not in text
    ):
        return _unquoted(
            text, max(line.count(separator) for line in lines) + 1, separator
        ), separator
    if separator == " ":
        lines = [re.sub(r"(?<=\d)\s+# .*", "", line) if "# " in line else line for line in lines]
        rows = _rows([line.replace("\t", " ").strip() for line in lines], separator)
        if len(rows) == len(lines):
            _line_up(rows, lines, options.header, notes)
    else:
        rows = _rows(lines, separator)
    if comments:
        _name_from_comments(rows, comments, separator, options.header, notes)
    width = max(map(len, rows))
    check_size(len(rows) * width, f"a table of {len(rows):,} rows and {width:,} columns")
    for row in rows:
        row += [""] * (width - len(row))
    return pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1), dtype=STRING), separator


def amount_of_data(rows: Iterable[Iterable[object]]) -> int:
    """How many characters stand in cells that are numbers or dates."""
    cells = (plain(tidy(cell)) for row in rows for cell in row)
    return sum(len(cell) for cell in cells if is_data(cell))


def _unquoted(text: str, width: int, separator: str) -> pd.DataFrame:
    """The cells of a long file with nothing to watch for, by a parser that is quick and lean."""
    check_size(text.count("\n") * width, f"a table of {width:,} columns")
    sheet = pd.read_csv(
        io.BytesIO(text.encode()),
        sep=separator,
        names=range(width),
        dtype=STRING,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return sheet.set_axis(sheet.index + 1)


def _rows(lines: list[str], separator: str) -> list[Row]:
    reader = csv.reader(
        io.StringIO("\n".join(lines) + "\n"), delimiter=separator, skipinitialspace=True
    )
    rows: list[Row] = []
    line = 0
    try:
        for row in reader:
            # A quote that is never closed swallows the rows after it.
            if reader.line_num > line + 1 and any(_swallowed(cell, separator) for cell in row):
                raise csv.Error
            rows.append(row)
            line = reader.line_num
    except csv.Error:
        raise DataError(f"row {len(rows) + 1} has a quote that is not closed") from None
    return rows


def _swallowed(cell: str, separator: str) -> bool:
    later = [line.split(separator) for line in cell.split("\n")[1:]]
    return (
        cell.endswith("\n")
        and len(later) > 1
        and amount_of_data(later) > 0
        or (sum(len(line) > 1 and amount_of_data([line]) > 0 for line in later) > 1)
    )


def _separator(lines: list[str]) -> str:
    """The separator that leaves the most text in cells that are numbers or dates."""
    # One column of numbers with commas in them, under a name with none.
    if "," not in lines[0] and all(is_number(plain(tidy(line))) for line in lines[1:]):
        starts = {line.split()[0] for line in lines[1:] if " " in line.strip()}
        if len(starts) < max(len(lines) - 1, 4):  # or else "1 105", "2 98" count rows
            return "\t"
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    split = {mark: [_fields(line.strip(" "), mark) for line in lines] for mark in "\t;|, "}
    splitting = [mark for mark, rows in split.items() if mode(map(len, rows)) > 1]
    candidates = [mark for mark in splitting if mark != " "] or splitting
    if len(candidates) == 1:
        return candidates[0]
    return max(
        candidates, key=lambda mark: amount_of_data(r[:50] for r in split[mark]), default=","
    )


def _fields(line: str, separator: str) -> Row:
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def _data_in(row: Row) -> int:
    return sum(is_data(plain(tidy(cell))) for cell in row[:50])


def _take_comments(lines: list[str], separator: str | None) -> dict[int, str]:
    """Empty the lines that are comments, and return them by position."""
    marked = {at: line for at, line in enumerate(lines) if line.lstrip()[:1] in ("#", "%")}
    if not marked:
        return {}
    others = [
        x for at, x in enumerate(lines[: _TOP + len(marked)]) if x.strip() and at not in marked
    ]
    mark = separator or _separator(others[1:] and others or list(marked.values())[-_TOP:])
    rows = [row for line in others if _data_in(row := _fields(line.strip(" "), mark))]
    rows = rows or [_fields(line, mark) for line in list(marked.values())[-_TOP:]]
    width, labelled = mode(map(len, rows)), not any(_data_in(row[:1]) for row in rows)
    for at, line in list(marked.items()):
        first, *rest = row = _fields(line.strip(" "), mark)
        # "#N/A" is a missing value, and "#12" among other labels is a label.
        label = labelled and re.match(r"[#%]\w", first) and _data_in(rest)
        if len(row) == width and (label or plain(first) in MISSING and (rest or len(first) > 3)):
            del marked[at]
        else:
            lines[at] = ""
    return marked


def _name_from_comments(
    rows: list[Row], comments: dict[int, str], separator: str, header: int | None, notes: list[str]
) -> None:
    """Put back the comments just above the data that have one name for each column."""
    first = next((at for at, row in enumerate(rows) if any(row)), 0)
    start = next((at for at, row in enumerate(rows[:_TOP]) if 2 * _data_in(row) > len(row[:50])), 0)
    prose = max((at for at in range(start) if any(rows[at])), default=start)
    if any(prose + 1 < at < start for at in comments) and prose + 1 not in comments:
        first = start  # a legend, an empty line, and then the names in a comment
    width = mode([len(row) for row in rows[first : first + _TOP] if any(row)] or [0])
    above = [at for at in comments if at < first and re.search(r"\w", comments[at])][::-1]
    if header is not None:
        above = [header - 1] if header - 1 in comments and header <= len(rows) else []
    elif not _data_in(rows[first]) and any(plain(tidy(x)) not in MISSING for x in rows[first]):
        above = []
    used = []
    for at in above[:3]:
        names = _names(comments[at], separator, width, sure=header is not None)
        if not names:
            break
        rows[at] = names
        used.append(at)
    if header and above and not used:
        text = "{header} names a comment that does not have one name for each of the {} columns"
        text += "; with {header:0} they are 'column 1' and so on"
        raise DataError(say(text, width, header=header))
    if used and header is None and not _MARK.match(rows[used[-1]][0]):
        notes.append(
            say("names come from the comment in row {} ({header:0} for none)", used[-1] + 1)
        )
    if skipped := [at + 1 for at in comments if at not in used]:
        unnamed = "; none has a name for each column" if above and not used else ""
        notes.append(
            f"skipped {count(len(skipped), 'comment')}: row {listing(skipped, 3)}{unnamed}"
        )


def _names(comment: str, separator: str, width: int, sure: bool) -> Row:
    """The comment as `width` names, if it is that."""
    text = re.sub(r"(?i)^(columns?|fields?|names?) ?: ", "", _MARK.sub("", comment, 1).strip())
    if separator != " " and len(whole := _fields(comment.strip(" "), separator)) == width:
        # The mark may be a name, or part of one: "#", "# of sales", "% change", "#Passengers".
        word = _MARK.sub("", whole[0], 1).strip()
        percent = whole[0][0] == "%" and any(map(is_time_name, whole))
        own = (percent or re.match(r"[#%][A-Z]", comment)) and not is_time_name(word)
        if width > 1 and (not word or word.startswith("of ") or own):
            return whole
    if (
        not sure
        and _PROSE.intersection(text.split())
        and (width == 1 or separator not in text.replace(" ", ""))
    ):
        text = text if re.search(r"\s\s|\t", text) else ""
    for names in _splits(text, separator):
        worded = _data_in(names) <= width / 2 and ": " not in text
        if len(names) == width and (sure or worded or time_run(names)):
            return names
    return []


def _splits(text: str, separator: str) -> list[Row]:
    """The ways to cut a line into names. A unit in brackets stays with its name."""
    words = re.findall(r"[^\s,;]+(?: (?:\([^)]*\)|\[[^]]*\]))?", text)
    marked = [_fields(text, mark) for mark in (separator, ",", ";") if mark != " " and mark in text]
    return [*marked, re.split(r"\s\s+|\t", text) if text else [], *([] if marked else [words])]


def _line_up(rows: list[Row], lines: list[str], header: int | None, notes: list[str]) -> None:
    """Give each row of a table that is set with spaces one cell for each column.

    Spaces do not show an empty cell, or where a name of two words ends. Positions may.
    """
    data = [at for at, row in enumerate(rows[:5000]) if row and 2 * _data_in(row) >= len(row[:50])]
    if not data:
        return
    counts = Counter(len(rows[at]) for at in data)
    usual = counts.most_common(1)[0][0]
    first = next(at for at in data if 2 * len(rows[at]) >= usual)
    heads = [at for at in range(first) if rows[at] and not _data_in(rows[at][:1])][-2:]
    width = max([usual, *(len(rows[at]) for at in heads if len(rows[at]) in counts)])
    spans = _columns([lines[at] for at in data if len(rows[at]) == width][:_TOP])
    for at, row in enumerate(rows):
        if not row or len(row) == width:
            continue
        if at < first:
            fitting = [names for names in _splits(lines[at].strip(), " ") if len(names) == width]
            rows[at] = fitting[0] if fitting else _placed(lines[at], spans) or row
        elif len(row) < width:
            # A field too narrow for its number is filled with stars, which run into its neighbours.
            line = re.sub(r"\*{3,}", lambda stars: " " * len(stars[0]), lines[at])
            rows[at] = _placed(line, spans) or row
            unsure = line != lines[at] or row[0] == row[-1] == re.sub(r"\D", "", row[0]).zfill(4)
            if len(row) > 1 and len(rows[at]) < width and unsure and _data_in(row[:1]):
                raise DataError(
                    f"row {at + 1} has {len(row)} cells for {width} columns, and its spaces do not "
                    "show which are missing: write NA in each"
                )
        elif _data_in(row[:1]):
            rows[at] = [cell for i, cell in enumerate(row) if not (i and is_flag(plain(cell)))]
    if not heads or any(len(rows[at]) == width for at in heads) or header is not None:
        return
    names = rows[heads[-1]]
    date, hour, *_ = [*map(plain, rows[first]), ""]
    if len(names) == width - 1 and is_date(date) and is_time_of_day(hour):
        names.insert(1, "time of day")
    elif len(names) == width - 1 and (
        lines[heads[-1]].startswith(('"', " ")) or is_date(date) and not time_hint(names[0])
    ):
        names.insert(0, "")  # R and pandas write no name above the names of the rows
    elif len(names) > width:
        notes.append(f"row {heads[-1] + 1} does not have one name for each column, so is not used")
        for at in range(first):
            rows[at] = []


def _columns(lines: list[str]) -> list[tuple[int, int]]:
    """Where each column starts and ends, if all lines keep to the same places."""
    found = [[word.span() for word in re.finditer(r"\S+", line.expandtabs())] for line in lines]
    if len(set(map(len, found))) != 1:
        return []
    spans = [(min(a for a, _ in x), max(b for _, b in x)) for x in zip(*found, strict=True)]
    return spans if all(a[1] <= b[0] for a, b in zip(spans, spans[1:], strict=False)) else []


def _placed(line: str, spans: list[tuple[int, int]]) -> Row:
    """Each word in the column that it stands over; nothing if that is in doubt."""
    row = [""] * len(spans)
    for word in re.finditer(r"\S+", line.expandtabs()):
        under = [i for i, (a, b) in enumerate(spans) if word.start() < b and a < word.end()]
        if len(under) != 1 or row[under[0]] or '"' in word[0]:
            return []
        row[under[0]] = word[0]
    return row
