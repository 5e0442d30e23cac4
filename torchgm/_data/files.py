"""Open a file by what it holds, whatever it is called."""

import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from statistics import mode

import numpy as np
import pandas as pd

from torchgm._data.cells import plain, tidy
from torchgm._data.dates import is_data
from torchgm._data.encoding import decode
from torchgm._data.errors import MAX_BYTES, DataError, check_size, listing, show
from torchgm._data.layout import find_table
from torchgm._data.numerals import is_number
from torchgm._data.options import Options
from torchgm._data.table import Table, from_pandas


def open_file(path: Path, options: Options, notes: list[str]) -> Table | np.ndarray:
    raw = _contents(path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old .xls or a locked workbook; save it as xlsx or CSV")
    if not raw.startswith((b"\x93NUMPY", b"PAR1", b"PK\x03\x04")):
        return _delimited(decode(raw, options.encoding, notes), options, notes)
    try:
        if raw.startswith(b"PK"):
            sheets = _workbook(raw)
        elif raw.startswith(b"PAR1"):
            return from_pandas(_parquet(raw))
        else:
            return np.load(io.BytesIO(raw), allow_pickle=False)
    except DataError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"the file is damaged, or of a kind that cannot be read: {error}") from None
    return Table(find_table(_pick_sheet(sheets, options.sheet, notes), options.header, notes))


def _contents(path: Path) -> bytes:
    try:
        _check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise DataError(f"there is no such file in {path.absolute().parent}") from None
    except IsADirectoryError:
        raise DataError("this is a folder; name a file in it") from None
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"the file cannot be read: {error}") from None
    _check_bytes(len(raw))
    return raw


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(f"the file holds more than the limit of {MAX_BYTES // 10**6} MB")


def _parquet(raw: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    shape = parquet.read_metadata(io.BytesIO(raw))
    check_size(shape.num_rows * shape.num_columns, f"a table of {shape.num_rows:,} rows")
    return pd.read_parquet(io.BytesIO(raw))


def _workbook(raw: bytes) -> dict[str, pd.DataFrame]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise DataError("this is an archive, not an xlsx workbook; unpack it or save it as CSV")
        _check_bytes(sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
        sheets = pd.read_excel(
            io.BytesIO(raw), sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
    return {name: sheet.set_axis(sheet.index + 1) for name, sheet in sheets.items()}


def _pick_sheet(
    sheets: dict[str, pd.DataFrame], wanted: str | int | None, notes: list[str]
) -> pd.DataFrame:
    if wanted is not None:
        numbered = {str(number): sheet for number, sheet in enumerate(sheets.values(), 1)}
        known = numbered | {tidy(name).casefold(): sheet for name, sheet in sheets.items()}
        if tidy(wanted).casefold() not in known:
            raise DataError(f"data.sheet={wanted} is none of {listing(sheets)}")
        return known[tidy(wanted).casefold()]
    name = max(sheets, key=lambda name: _amount_of_data(sheets[name].iloc[:200].to_numpy()))
    if len(sheets) > 1:
        notes.append(f"read the sheet {show(name)} out of {listing(sheets)} (data.sheet=)")
    return sheets[name]


def _amount_of_data(rows: list[list[str]] | np.ndarray) -> int:
    cells = (plain(tidy(cell)) for row in rows for cell in row)
    return sum(len(cell) for cell in cells if is_data(cell))


def _delimited(text: str, options: Options, notes: list[str]) -> Table:
    separator = options.separator
    if declared := re.match(r'"?sep=(.)"?.?\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    text = re.sub(r"(?m)^```.*", "", text)
    if re.match(r"\s*(\{|\[\s*[\[{]|<[!?a-z])", text):
        raise DataError("this looks like JSON, XML or HTML; save the table as CSV")
    lines = [line for line in text[:1_000_000].split("\n")[:300] if line.strip()]
    if not lines:
        raise DataError("the file is empty")
    separator = separator or _separator(lines)
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    width, line = 0, 0
    try:
        for row in reader:
            # A quote that is never closed swallows the rows after it.
            if reader.line_num > line + 1 and any(_swallowed(cell, separator) for cell in row):
                raise csv.Error
            rows.append(row)
            width, line = max(width, len(row)), reader.line_num
    except csv.Error:
        raise DataError(f"row {len(rows) + 1} has a quote that is not closed") from None
    check_size(len(rows) * width, f"a table of {len(rows):,} rows and {width:,} columns")
    for row in rows:
        row += [""] * (width - len(row))
    sheet = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1), dtype="str")
    return Table(find_table(sheet, options.header, notes), separator)


def _swallowed(cell: str, separator: str) -> bool:
    later = [line.split(separator) for line in cell.split("\n")[1:]]
    return (
        cell.endswith("\n")
        and len(later) > 1
        and _amount_of_data(later) > 0
        or (sum(len(line) > 1 and _amount_of_data([line]) > 0 for line in later) > 1)
    )


def _separator(lines: list[str]) -> str:
    """The separator that leaves the most text in cells that are numbers or dates."""
    # One column of numbers with commas in them, under a name with none.
    if "," not in lines[0] and all(is_number(plain(tidy(line))) for line in lines[1:]):
        return "\t"
    split = {mark: [_fields(line, mark) for line in lines] for mark in "\t;|, "}
    splitting = [mark for mark, rows in split.items() if mode(map(len, rows)) > 1]
    candidates = [mark for mark in splitting if mark != " "] or splitting
    return max(candidates, key=lambda mark: _amount_of_data(split[mark]), default=",")


def _fields(line: str, separator: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
