"""A table's rows as numbers, before they lie on steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchgm._data.errors import show


@dataclass(frozen=True)
class Rows:
    """For each row: its number in the file, its series (from 0), its time and its numbers.

    The first `width` cells are values, and the rest inputs. Those at `kinds` stand for words.
    """

    numbers: np.ndarray
    series: np.ndarray
    times: pd.Index
    cells: np.ndarray
    width: int
    kinds: tuple[int, ...] = ()

    def __getitem__(self, index: np.ndarray) -> Rows:
        parts = (x[index] for x in (self.numbers, self.series, self.times, self.cells))
        return Rows(*parts, self.width, self.kinds)  # type: ignore[call-arg, arg-type]

    @property
    def within(self) -> np.ndarray:
        """Whether each row but the first continues the series of the one before."""
        return self.series[1:] == self.series[:-1]

    @property
    def first(self) -> np.ndarray:
        """Where each series begins."""
        return np.flatnonzero(np.append(True, ~self.within))

    @property
    def seen(self) -> np.ndarray:
        """Whether each row has a value."""
        return ~np.isnan(self.cells[:, : self.width]).all(1)

    def without(self, out: np.ndarray) -> Rows:
        """A series that would lose all its rows keeps an empty one."""
        kept = ~out
        kept[self.first] |= ~np.logical_or.reduceat(kept, self.first)
        return replace(self, cells=np.where(out[:, None], np.nan, self.cells))[kept]

    def at(self, position: int | np.integer) -> str:
        return f"row {self.numbers[position]} ({show(self.times[int(position)])})"
