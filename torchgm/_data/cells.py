"""Cells as text: tidying it, and telling names from data."""

import re
import unicodedata

import pandas as pd

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "<na>", "null", "none", "nil", "\\n"}
    | {"missing", "n/d", "n.d.", "nd", "k.a.", "-", "--", "---", "–", "—", ".", "..", "...", "…"}
    | {":", "?", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
    | {"#n/a n/a", "(null)", "n.v.", "no data", "not available", "undefined", "unknown"}
)

_PLAIN = str.maketrans("０１２３４５６７８９．，－＋／：％−’", "0123456789.,-+/:%-'")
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


def plain(text: str) -> str:
    """Tidy text in lower case, with ASCII digits and signs: the form in which data are parsed."""
    return (text if text.isascii() else text.translate(_PLAIN)).casefold()


def as_text(column: pd.Series) -> pd.Series:
    """`tidy` of each cell."""
    codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    text = pd.array([tidy(cell) for cell in distinct], dtype="str")
    return pd.Series(text[codes], index=column.index, name=column.name)


def as_plain(column: pd.Series) -> pd.Series:
    """`plain` of each tidy cell, and empty where it spells a missing value."""
    text = as_text(column).map(plain).astype("str")
    return text.mask(text.isin(MISSING), "")


def sample(column: pd.Series, size: int = 300) -> list[str]:
    """Plain cells from all over the column, without the missing ones."""
    filled = column.dropna()
    if column.dtype.kind == "O":
        filled = filled[(filled != "").to_numpy()]
    return [cell for cell in as_plain(filled.iloc[:: len(filled) // size + 1]) if cell]
