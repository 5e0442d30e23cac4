"""Cells as text: tidying it, and telling names from data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from torchgm._data.names import tidy

STRING = pd.StringDtype(na_value=np.nan)  # what "str" means from pandas 3 on

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "<na>", "null", "none", "nil", "\\n"}
    | {"missing", "n/d", "n.d.", "nd", "k.a.", "-", "--", "---", "–", "—", ".", "..", "...", "…"}
    | {":", "?", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
    | {"#n/a n/a", "(null)", "n.v.", "no data", "not available", "undefined", "unknown"}
    | {"(na)", "(x)", "(d)", "[x]", "[c]", "[z]", "[u]", "[w]"}
    | {mark * size for mark in "*-" for size in range(1, 13)}
)

_PLAIN = str.maketrans("０１２３４５６７８９．，－＋／：％−’", "0123456789.,-+/:%-'")


def plain(text: str) -> str:
    """Tidy text in lower case, with ASCII digits and signs: the form in which data are parsed."""
    return (text if text.isascii() else text.translate(_PLAIN)).casefold()


def by_distinct(column: pd.Series, change: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """`change(column)`, worked out once for each distinct cell."""
    if len(column) < 1000:
        return change(column)
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    changed = change(pd.Series(distinct, dtype=column.dtype))
    return pd.Series(changed.array.take(codes), index=column.index, name=column.name)


def each_cell(column: pd.Series, change: Callable[[Any], str]) -> pd.Series:
    """The text that `change` makes of each cell."""
    return by_distinct(
        column, lambda x: pd.Series([*map(change, x.tolist())], x.index, STRING, x.name)
    )


def as_text(column: pd.Series) -> pd.Series:
    """`tidy` of each cell."""
    return each_cell(column, tidy)


def as_plain(column: pd.Series) -> pd.Series:
    """`plain` of each tidy cell, and empty where it spells a missing value."""
    return each_cell(column, _plain_or_empty)


def sample(column: pd.Series, size: int = 300) -> list[str]:
    """Plain cells from all over the column, without the missing ones."""
    if len(column) >= size:
        column = column.dropna()
        column = column[(column != "").to_numpy(bool)] if column.dtype.kind == "O" else column
        column = column.iloc[:: len(column) // size + 1]
    return [cell for cell in map(_plain_or_empty, column.tolist()) if cell]


def _plain_or_empty(cell: object) -> str:
    text = plain(tidy(cell))
    return "" if text in MISSING else text
