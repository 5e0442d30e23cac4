"""Names of series and columns: tidy, and distinct."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x1a\x1b\u200b\u200e\u200f\ufeff]")


def tidy(cell: object) -> str:
    """The cell without stray spaces and invisible marks, and with accents in one form."""
    if not isinstance(cell, str):
        if cell is None or cell is pd.NA or cell is pd.NaT or cell != cell:
            return ""
        cell = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
    return " ".join(cell.split())


def unnamed(position: int) -> str:
    return f"column {position + 1}"


def is_unnamed(name: str) -> bool:
    return bool(re.fullmatch(r"column \d+", name))


def distinct_names(labels: Iterable[object]) -> list[str]:
    """A name for every column: its position if it has none, and a number if it is repeated."""
    names: dict[str, None] = {}
    for position, label in enumerate(labels):
        parts = label if isinstance(label, tuple) else (label,)
        name = base = tidy(" ".join(map(tidy, parts))) or unnamed(position)
        copies = 1
        while name in names:
            copies += 1
            name = f"{base} ({copies})"
        names[name] = None
    return list(names)
