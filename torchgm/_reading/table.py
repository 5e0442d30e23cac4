"""Named columns of cells, before anything is known about their meaning."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from torchgm._data.errors import DataError, listing, show
from torchgm._data.messages import option, say
from torchgm._data.names import distinct_names, tidy


@dataclass(frozen=True)
class Table:
    """`frame` has distinct names for its columns, and the user's row numbers for its index.

    Attributes:
        parts: For a name that was joined from several rows, what each row gave.
        roles: The columns of `time`, `id` or `columns`, where the layout settles them.
        steps: A frame's index, if that can serve as its times.
        is_sheet: Whether the cells come from a file with no types or index of its own.
    """

    frame: pd.DataFrame
    separator: str = ""
    parts: dict[str, tuple[str, ...]] = field(default_factory=dict)
    roles: dict[str, list[str]] = field(default_factory=dict)
    steps: pd.Index | None = None
    is_sheet: bool = False

    def find(self, names: list[str], role: str) -> list[str]:
        """The columns that an option names, in full or by one row of their names."""
        folded = {_folded(name): name for name in reversed(self.frame.columns)}
        found: list[str] = []
        for name in map(tidy, names):
            match = name if name in self.frame.columns else folded.get(_folded(name))
            partly = [x for x, parts in self.parts.items() if _folded(name) in map(_folded, parts)]
            if match is None and not partly:
                close = difflib.get_close_matches(name.casefold(), folded, n=1)
                hint = f" Did you mean {show(folded[close[0]])}?" if close else ""
                text, columns = "{} names {}, but the columns are {}.{}", self.frame.columns
                raise DataError(say(text, option(role), show(name), listing(columns, 20), hint))
            found += partly if match is None else [match]
        return list(dict.fromkeys(found))

    def calling(self, names: list[str], role: str) -> "Table":
        """With each column that one of `names` picks by a part of its name under that part."""
        new = {}
        for name in map(tidy, names):
            found, *others = self.find([name], role)
            if not others and found.casefold() != name.casefold():
                spelt = (x for x in self.parts.get(found, ()) if _folded(x) == _folded(name))
                new[found] = next(spelt, name)
        parts = {new.get(name, name): x for name, x in self.parts.items()}
        return replace(self, frame=self.frame.rename(columns=new), parts=parts) if new else self


def _folded(name: str) -> str:
    return name.casefold().lstrip("#% ") or name


def name_parts(names: Iterable[str], labels: Iterable[object]) -> dict[str, tuple[str, ...]]:
    """`Table.parts`, from the labels that gave these names."""
    pairs = zip(names, labels, strict=True)
    return {name: tuple(map(tidy, x)) for name, x in pairs if isinstance(x, tuple) and x[1:]}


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
    parts = name_parts(frame.columns, data.columns)
    repeated = all(name in frame.columns for name in index.names)
    frame = frame.reset_index(drop=leftover or repeated, allow_duplicates=True)
    frame = frame.set_axis(distinct_names(frame.columns), axis=1)
    for name in [name for name in frame if isinstance(frame[name].dtype, pd.ArrowDtype)]:
        frame[name] = pa.array(frame[name]).to_pandas()
    return Table(frame, parts=parts, steps=index if _is_clock(index) else None)


def _is_clock(index: pd.Index) -> bool:
    """Whether an index holds durations, or rises evenly and is not the default 0, 1, 2."""
    if index.dtype.kind not in "iuf" or len(index) < 2 or index.hasnans:
        return index.dtype.kind == "m"
    gaps = np.diff(index.to_numpy(float))
    return bool(
        gaps[0] > 0 and np.allclose(gaps, gaps[0], atol=0) and (index[0], gaps[0]) != (0, 1)
    )
