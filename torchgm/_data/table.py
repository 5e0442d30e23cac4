"""Named columns of cells, before anything is known about their meaning."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from torchgm._data.cells import tidy
from torchgm._data.errors import DataError, listing, show


@dataclass(frozen=True)
class Table:
    """`frame` has distinct names for its columns, and the user's row numbers for its index."""

    frame: pd.DataFrame
    separator: str = ""

    def find(self, names: list[str], option: str) -> list[str]:
        """The columns that an option names, whatever their letter case and spacing."""
        folded = {name.casefold(): name for name in reversed(self.frame.columns)}
        found = []
        for name in map(tidy, names):
            match = name if name in self.frame.columns else folded.get(name.casefold())
            if match is None:
                close = difflib.get_close_matches(name.casefold(), folded, n=1)
                hint = f" Did you mean {show(folded[close[0]])}?" if close else ""
                raise DataError(
                    f"data.{option}= names {show(name)}, but the columns are "
                    f"{listing(self.frame.columns, 20)}.{hint}"
                )
            found.append(match)
        return list(dict.fromkeys(found))


def unnamed(position: int) -> str:
    return f"column {position + 1}"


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


def from_pandas(data: pd.DataFrame | pd.Series) -> Table:
    """A frame's columns, and its index where that holds times or ids. Rows count from 0."""
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    frame = data.set_axis(distinct_names(data.columns), axis=1)
    index = frame.index
    # Unnamed whole numbers are what filtering or sorting left behind, unless they are years.
    leftover = index.names == [None] and index.dtype.kind in "iu"
    if leftover and len(index) and index.is_unique and index.min() >= 1500 and index.max() <= 2200:
        if frame.shape[1] == 1:
            frame, leftover = frame.rename_axis("year"), False
    elif index.names == [None] and index.dtype.kind in "fMm" or isinstance(index, pd.PeriodIndex):
        frame = frame.rename_axis(str(index.name or "time"))
    repeated = all(name in frame.columns for name in index.names)
    frame = frame.reset_index(drop=leftover or repeated, allow_duplicates=True)
    return Table(frame.set_axis(distinct_names(frame.columns), axis=1))
