"""Numbers as people write them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, count, first_cell
from torchgm._data.messages import option, say
from torchgm._data.names import tidy
from torchgm._data.options import Options
from torchgm._reading.cells import MISSING, STRING, as_plain, as_text, each_cell, plain, sample

_UNIT = r"r\$|us\$|[$€£¥₹₩₽%]|\b(?:usd|eur|gbp|chf|kr)\b"
_TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_CODES_FOR_MISSING = [-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999]
# These are as often real, so they get a note and not an error.
_POSSIBLE_CODES = [-1, -0.99, -9, -9.9, -9.99, -99, 99.9, 99.99, 999, 999.9, 9999, 9999.9, 99999]
# Footnote marks, and the letters of statistical offices. None scales a number, as "k" or "bn" do.
_FLAG = r"[*#†‡§¹²³]+|\([a-z]{1,2}\)|\[[a-z\d ,]+\]|[pre]"
_LETTERS = r"b?d?e?p?s?u?|[cfnrz]"
_FLAGGED = re.compile(rf"(?:(?<=[\d%:])| )(?:{_FLAG})$|(?<=[\d:]) (?:{_LETTERS})$|^\*+(?=\d)")
_BOUND = re.compile(r"^([<>≤≥])=? ?(?=[-+.,\d])")


def _pattern(point: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{2}})*(?:[{group} ']\d{{3}})+"
    return rf"[-+]?(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+)(?:e[-+]?\d+)?"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_EITHER = re.compile("|".join([*_PATTERNS.values(), r"[-+]?inf(?:inity)?"]), re.ASCII)


def is_number(text: str) -> bool:
    """Whether plain text is a number, with either decimal mark."""
    return bool(
        _EITHER.fullmatch(_bare(text))
        or _EITHER.fullmatch(_bare(_BOUND.sub("", _FLAGGED.sub("", text))))
    )


def is_flag(text: str) -> bool:
    return bool(text and re.fullmatch(f"{_FLAG}|{_LETTERS}", text))


def rough_numbers(frame: pd.DataFrame) -> np.ndarray:
    """`[rows, columns]`, with NaN for whatever is no simple number. Good enough for a guess."""

    def simple(cell: object) -> str:
        return re.sub(r"[ ']|,(?=.*\.)|\.(?=.*,)", "", plain(tidy(cell))).replace(",", ".")

    cells = pd.Series(frame.to_numpy().ravel())
    if cells.dtype.kind not in "iuf":
        cells = pd.to_numeric(each_cell(cells, simple), errors="coerce")
    return cells.to_numpy(float, na_value=np.nan).reshape(frame.shape)


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is meant to be numbers. The bar is low, so that dirty cells get reported."""
    if column.dtype.kind in "iufb":
        return column.dtype.kind != "b" and bool(column.notna().any())
    cells = sample(column)
    return bool(cells) and sum(map(is_number, cells)) >= len(cells) / 4


def parse_numbers(
    columns: Sequence[pd.Series], options: Options, separator: str, notes: list[str]
) -> np.ndarray:
    """`[rows, columns]` in float64, with NaN where missing.

    A column that does not show its own decimal mark, such as one of `1,234` alone, takes that of
    the others.
    """
    if all(column.dtype.kind in "iufb" for column in columns):
        stored = np.stack([column.to_numpy(float, na_value=np.nan) for column in columns], axis=1)
        return _without_codes(columns, stored, options, notes)
    written = [_text_of(column, options) for column in columns]
    cleaned = [_unmarked(text, options) for text in written]
    texts = [_without_units(c, t) for c, t in zip(columns, cleaned, strict=True)]
    _refuse_words(columns, texts, options)
    marks = [options.decimal or _decimal_mark(c, t) for c, t in zip(columns, texts, strict=True)]
    shown = {mark for mark in marks if mark}
    parsed = []
    for column, text, mark in zip(columns, texts, marks, strict=True):
        mark = mark or (next(iter(shown)) if len(shown) == 1 else _usual(column, text, separator))
        parsed.append(_convert(column, text, mark))
    values = _without_codes(columns, np.stack(parsed, axis=1), options, notes)
    _account_for_dashes(columns, values, notes)
    _account_for_marks(columns, written, cleaned, values, notes)
    return values


def _bare(text: str) -> str:
    """A number without its currency or percent sign, and with any minus in front."""
    if text[-1:].isdigit() and (text[0].isdigit() or text[1:2].isdigit() and text[0] == "-"):
        return text
    if re.fullmatch(rf"(?:{_UNIT}) ?-|- ?(?:{_UNIT})", text):
        return "0"  # in a spreadsheet's accounting format
    text = re.sub(rf" ?(?:{_UNIT}) ?", "", _TRUTH.get(text, text)).lstrip("'")
    return re.sub(r"^\((.+)\)$|^(.+)-$|^[-–] ?(.+)$", r"-\1\2\3", text)


def _stored(column: pd.Series) -> np.ndarray:
    """Which cells are stored as numbers already, as in a spreadsheet."""
    if column.dtype == object:
        return np.array([isinstance(cell, int | float) for cell in column], dtype=bool)
    return np.full(len(column), column.dtype.kind in "iufb")


def _text_of(column: pd.Series, options: Options) -> pd.Series:
    """The cells that need parsing, plain; the others are empty."""
    stored = _stored(column)
    if stored.all():
        return pd.Series("", index=column.index, dtype=STRING)
    text = as_plain(column)
    if options.zeros:
        text = text.mask(as_text(column).isin(list(map(tidy, options.zeros))), "0")
    return text.mask(stored | text.isin([plain(tidy(word)) for word in options.missing or []]), "")


def _unmarked(cells: pd.Series, options: Options) -> pd.Series:
    """Without flags, and without the sign of a bound such as "<1"."""
    own = "|".join(re.escape(plain(tidy(flag))) for flag in options.flags or [])

    def unmark(text: str) -> str:
        text = re.sub(rf"(?<=\d) ?(?:{own})$", "", text) if own else text
        text = _BOUND.sub("", _FLAGGED.sub("", text))
        return "" if text in MISSING else text

    return cells if cells.str.fullmatch(r"[-\d.,]*").all() else each_cell(cells, unmark)


def _account_for_dashes(columns: Sequence[pd.Series], values: np.ndarray, notes: list[str]) -> None:
    """Statistical offices write a dash for zero, and others for a missing value."""
    cells = [x[np.isnan(numbers)] for x, numbers in zip(columns, values.T, strict=True)]
    found = [cell for x in cells for cell in as_text(x.dropna()) if cell in ("-", "–", "—")]
    if found:
        text = "{} of {} read as missing ({zeros} if they mean zero)"
        notes.append(say(text, count(len(found), "cell"), repr(found[0]), zeros=sorted(set(found))))


def _account_for_marks(
    columns: Sequence[pd.Series],
    written: list[pd.Series],
    cleaned: list[pd.Series],
    values: np.ndarray,
    notes: list[str],
) -> None:
    """Halve the values that were written as "<x", and say what became of each kind of mark."""
    flagged, bounded = [], []
    for column, before, after, numbers in zip(columns, written, cleaned, values.T, strict=True):
        changed = ((before != after) & (after != "")).to_numpy()
        if changed.any():
            numbers[before.str.match("[<≤]").to_numpy() & (numbers > 0)] /= 2
            bound = before.str.match("[<>≤≥]").to_numpy()
            flagged += [column[changed & ~bound]] if (changed & ~bound).any() else []
            bounded += [column[bound]] if bound.any() else []

    def such_as(found: list[pd.Series]) -> str:
        first = first_cell(found[0], found[0].notna())
        return f"{count(sum(map(len, found)), 'value')}, such as {first}"

    if flagged:
        notes.append(f"flags were dropped from {such_as(flagged)}")
    if bounded:
        bounds = list(as_text(pd.concat(bounded)).unique())
        advice = " ({missing} leaves them out)" if len(bounds) < 9 else ""
        text = "'<x' is read as x/2 and '>x' as x, in {}" + advice
        notes.append(say(text, such_as(bounded), missing=bounds))


def _without_units(column: pd.Series, text: pd.Series) -> pd.Series:
    if text.str.fullmatch(r"(?:-?\d(?:[\d.,]*\d)?)?").all():
        return text
    if text.str.contains(_UNIT).any():
        units = text.str.extract(f"({_UNIT})")[0].fillna("")
        usual = units[units != ""].mode()[0]
        # 5% beside 0.05 is as doubtful as $5 beside €5.
        odd = (units != usual) & ((units != "") | (usual == "%") & text.str.contains("[1-9]"))
        odd |= as_plain(column).str.fullmatch(r"[\d.]+p") & (usual == "£")  # pence are no flag
        if odd.any():
            raise DataError(f"{first_cell(column, odd)} is not in {usual} as other rows are")
    return text.map(_bare).astype(STRING)


def _decimal_mark(column: pd.Series, text: pd.Series) -> str | None:
    point, comma = (text.str.fullmatch(pattern) for pattern in _PATTERNS.values())
    only_point, only_comma = point & ~comma, comma & ~point
    if only_point.any() and only_comma.any():
        odd = only_comma if only_comma.sum() <= only_point.sum() else only_point
        raise DataError(
            f"{first_cell(column, odd)} has another decimal mark than the other rows; "
            "use one mark throughout"
        )
    return "point" if only_point.any() else "comma" if only_comma.any() else None


def _usual(column: pd.Series, text: pd.Series, separator: str) -> str:
    """The decimal mark where every number could be read with either."""
    marked = text.str.contains("[.,]") & text.str.fullmatch(_PATTERNS["point"])
    three_decimals = (text[text != ""].str.contains(".", regex=False)).all() and separator != ";"
    if separator == "," or three_decimals or not marked.any():
        return "point"
    form = "{} could have a decimal mark or a thousands separator; set {decimal:point} or {}"
    raise DataError(say(form, first_cell(column, marked), option("decimal", "comma")))


def _refuse_words(columns: Sequence[pd.Series], texts: list[pd.Series], options: Options) -> None:
    """Name all that is in the way at once. A cell with a number in it is never called missing."""
    wrong = [(text != "") & ~text.str.fullmatch(_EITHER.pattern) for text in texts]
    found = [
        column[bad.to_numpy()] for column, bad in zip(columns, wrong, strict=True) if bad.any()
    ]
    if not found:
        return
    cells = list(as_text(pd.concat(found)).unique())
    words = [cell for cell in cells if not re.search(r"\d", cell)]
    ends = [re.fullmatch(r"[-+]?[\d.,]*\d ?([^\d.,]{1,12})", cell) for cell in cells]
    flags = sorted({match[1] for match in ends if match})
    form = "{}. Correct it"
    if 0 < len(words) <= 20:
        form += ", count words as missing with {missing}"
    if 0 < len(flags) <= 20:
        form += ", drop marks that leave a number's size as it is with {flags}"
    if str(found[0].name).casefold() in map(str.casefold, options.inputs or []):
        form += ", or leave the column out of {inputs}"
    elif len(columns) > 1:
        form += ", or leave the column out with {columns}"
    fault = f"{first_cell(found[0], found[0].notna())} is not a number"
    missing, flags = (options.missing or []) + words, (options.flags or []) + flags
    raise DataError(say(form, fault, missing=missing, flags=flags), fault)


def _convert(column: pd.Series, text: pd.Series, mark: str) -> np.ndarray:
    stored = _stored(column)
    if stored.all():
        return column.to_numpy(float, na_value=np.nan)
    bad = (text != "") & ~text.str.fullmatch(_PATTERNS[mark] + r"|[-+]?inf(?:inity)?")
    if bad.any():
        raise DataError(say("{} does not fit {decimal}", first_cell(column, bad), decimal=mark))
    text = text.str.replace("[, ']" if mark == "point" else "[. ']", "", regex=True)
    values = text.str.replace(",", ".").mask(text == "", "nan").to_numpy(object).astype(float)
    values[stored] = column[stored].to_numpy(float, na_value=np.nan)
    return values


def _without_codes(
    columns: Sequence[pd.Series], values: np.ndarray, options: Options, notes: list[str]
) -> np.ndarray:
    """NaN for the numbers in `data.missing`. Others that look like codes are refused or noted."""
    given = options.missing or []
    known = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce")
    values[np.isin(values, known.to_numpy(float))] = np.nan
    likely: dict[str, str] = {}
    possible: dict[str, str] = {}
    for column, numbers in zip(columns, values.T, strict=True):
        if (infinite := np.isinf(numbers)).any():
            fault = f"{first_cell(column, infinite)} is infinite"
            form = "{}. Correct it, or count it as missing with {missing}"
            raise DataError(say(form, fault, missing=[*given, "inf", "-inf"]), fault)
        coded = np.isin(numbers, _CODES_FOR_MISSING + _POSSIBLE_CODES)
        rest = numbers[~coded & ~np.isnan(numbers)]
        for code in np.unique(numbers[coded]) if options.missing != [] else []:
            where = numbers == code
            if code in _CODES_FOR_MISSING and (code != -99.9 or where.sum() > 1):
                if not (rest < code / 4).any():
                    likely.setdefault(f"{code:g}", first_cell(column, where))
            elif len(rest) and (where.sum() > 1 or code == -99.9) and _stands_apart(code, rest):
                possible.setdefault(f"{code:g}", first_cell(column, where))
    if likely and options.missing is None:
        form = "{} looks like a code for a missing value; set {missing} if it is"
        form += ", or {missing:[]} if it is not"
        cell = next(iter(likely.values()))
        raise DataError(say(form, cell, missing=list(likely)))
    if suspects := likely | possible:
        form = "{} is read as a value, but may be a code for a missing one ({missing})"
        notes.append(say(form, next(iter(suspects.values())), missing=[*given, *suspects]))
    return values


def _stands_apart(code: float, rest: np.ndarray) -> bool:
    """Whether `code` is the one negative among amounts, or far beyond all else."""
    low, high = rest.min(), rest.max()
    far = max(low - code, code - high) > 2 * (high - low) and abs(code) > 2 * abs(rest).max()
    return bool(far or (code < 0 <= low and high > 10))
