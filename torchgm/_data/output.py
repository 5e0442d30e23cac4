"""Tables to files that a spreadsheet opens safely."""

import os
from pathlib import Path

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` without its index. Text that would run as a formula gets a leading `'`."""
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, frame.iloc[:, position].map(_as_text).array)
    safe.columns = pd.Index([_as_text(name) for name in frame.columns])
    text = safe.to_csv(index=False, lineterminator="\n")
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    Path(path).write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig")


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return "'" + cell
    return cell
