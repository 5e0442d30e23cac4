"""Open a file by what it holds, whatever it is called."""

import bz2
import gzip
import io
import lzma
import re
import threading
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from torchgm._data.errors import MAX_BYTES, DataError, check_size, count, listing, show
from torchgm._data.messages import say
from torchgm._data.names import tidy
from torchgm._data.options import Options
from torchgm._reading.archives import from_tsf
from torchgm._reading.delimited import amount_of_data, split_text
from torchgm._reading.encoding import decode
from torchgm._reading.layout import find_table
from torchgm._reading.records import from_json
from torchgm._reading.table import Table, from_pandas

_PACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_BARE_FORMULA = rb'<c (?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
_ONE_WORKBOOK = threading.Lock()  # the warning filters belong to the whole process
_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def open_file(path: Path, options: Options, notes: list[str]) -> Table | np.ndarray:
    raw, sheet = _contents(path), options.sheet
    with _damage_reported():
        if raw.startswith(_ZIP) and not _engine(raw):
            raw, sheet = _unzip(raw, sheet, notes)
        if raw.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(raw), allow_pickle=False)
        if raw.startswith(b"PAR1"):
            return from_pandas(_parquet(raw))
        sheets, hidden = _workbook(raw, notes) if raw.startswith((_ZIP, _XLS)) else (None, ())
    if sheets is not None:
        amounts = {name: amount_of_data(x.iloc[:200].to_numpy()) for name, x in sheets.items()}
        merits = {name: (x > 0 and name not in hidden, x) for name, x in amounts.items()}
        return find_table(sheets[_pick("sheet", merits, sheet, notes)], options, notes)
    text = re.sub(r"(?m)^```.*", "", decode(raw, options.encoding, notes))
    if re.match(r"\s*<[!?a-z]", text):
        raise DataError("this looks like XML or HTML; save the table as CSV")
    if re.match(r"\s*(\{|\[\s*([\[{]|(-?[\d.]+|null)\s*,))", text):
        return from_json(text, options, notes)
    if re.search(r"(?im)^@attribute\s", text[:20_000]) and re.search(r"(?im)^@data\s*\n.*:", text):
        return from_tsf(text, options, notes)
    cells, separator = split_text(text, options, notes)
    return find_table(cells, options, notes, separator)


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except (DataError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library has its own errors, and Rust's are no Exception
        raise DataError(
            f"the file is damaged, locked, or of a kind that cannot be read: {error}"
        ) from None


def _contents(path: Path) -> bytes:
    try:
        _check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise DataError(f"there is no such file in {path.absolute().parent}") from None
    except IsADirectoryError:
        raise DataError("this is a folder; name a file in it") from None
    except OSError as error:
        raise DataError(f"the file cannot be read: {error}") from None
    for mark, unpack in _PACKERS.items():
        if re.match(mark, raw):
            with _damage_reported():
                raw = unpack(io.BytesIO(raw)).read(MAX_BYTES + 1)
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


def _engine(raw: bytes) -> Any:
    """The pandas engine for a workbook, or None for an archive that is none."""
    if raw.startswith(_XLS):
        return "calamine"
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_bytes(sum(member.file_size for member in archive.infolist()))
        names = archive.namelist()
    if "xl/workbook.bin" in names or "content.xml" in names:
        return "calamine"
    return "openpyxl" if any(name.startswith("xl/") for name in names) else None


def _workbook(raw: bytes, notes: list[str]) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The sheets by name, and the names of those that are hidden."""
    with _ONE_WORKBOOK, warnings.catch_warnings(action="ignore"):  # about styles
        book = pd.ExcelFile(io.BytesIO(raw), engine=_engine(raw))
        sheets = book.parse(sheet_name=None, header=None, dtype=object, keep_default_na=False)
    if book.engine == "calamine":
        hidden = [x.name for x in book.book.sheets_metadata if "Hidden" in str(x.visible)]
    else:
        hidden = [x.title for x in book.book.worksheets if x.sheet_state != "visible"]
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            parts = [archive.read(x) for x in archive.namelist() if x.startswith("xl/worksheets/")]
        if bare := sum(len(re.findall(_BARE_FORMULA, part)) for part in parts):
            cause = "no stored value, and read as empty: open and save the workbook to compute them"
            notes.append(f"{count(bare, 'formula')} with {cause}")
    return {name: sheet.set_axis(sheet.index + 1) for name, sheet in sheets.items()}, hidden


def _unzip(raw: bytes, wanted: str | int | None, notes: list[str]) -> tuple[bytes, Any]:
    """The table in an archive, and `wanted` again if it is left to name a sheet in that."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        sizes = {
            member.filename: (
                not re.search(r"(?i)meta|readme|licen[cs]e|\.(pdf|html?|xml|md)$", member.filename),
                member.file_size,
            )
            for member in archive.infolist()
            if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
        }
        if not sizes:
            raise DataError("the archive holds no file")
        if len(sizes) == 1:
            return archive.read(next(iter(sizes))), wanted
        return archive.read(_pick("file", sizes, wanted, notes)), None


def _pick(kind: str, merits: Mapping[str, Any], wanted: str | int | None, notes: list[str]) -> str:
    """The sheet or file that `data.sheet` names or numbers, or else the one of most merit."""
    if wanted is not None:
        known = {str(number): name for number, name in enumerate(merits, 1)}
        known |= {tidy(name).casefold(): name for name in merits}
        if tidy(wanted).casefold() not in known:
            raise DataError(say("{sheet} is none of {}", listing(merits), sheet=wanted))
        return known[tidy(wanted).casefold()]
    name = max(merits, key=merits.__getitem__)
    if len(merits) > 1:
        notes.append(say("read the {} {} out of {} ({sheet})", kind, show(name), listing(merits)))
    return name
