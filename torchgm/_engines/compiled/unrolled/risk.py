"""The risk of `problem.py`, which here is also infinite at too small a pivot."""

import numpy as np

from .tracer import Array, Tracer, is_zero

_LEAST_PIVOT = 1e-7  # of what its row would be if nothing cancelled


class Risk:
    """Follows the backward pass.

    Attributes:
        peaks: `[2, n + 1]`: those of the columns of `[C_bar, y_bar]`, above what multiplies them.
    """

    def __init__(self, code: Tracer, peaks: Array) -> None:
        self.code, self.peaks = code, peaks.copy()

    def _raise(self, place: tuple[int, int], values: Array) -> None:
        for x in values:
            if not is_zero(x):
                self.peaks[place] = self.code.choose(
                    self.peaks[place], "<", abs(x), abs(x), self.peaks[place]
                )

    def see_future(self, future: Array) -> None:
        """`[C_bar, y_bar]`."""
        for j, column in enumerate(future.T):
            self._raise((0, j), column)

    def see_sizes(self, *blocks: Array) -> None:
        """What moves the states, with a row for each."""
        for j, row in enumerate(np.column_stack(blocks)):
            self._raise((1, j), row)

    def see_pivots(self, triangle: Array, sizes: Array) -> None:
        """Each pivot has a row of `sizes`, which are not negative."""
        for pivot, row in zip(triangle.diagonal(), sizes, strict=True):
            flag = self.code.choose(abs(pivot), ">", _LEAST_PIVOT * sum(row), 0, np.inf)
            self._raise((0, -1), np.array([flag]))

    def write(self) -> None:
        """As the tensor "risk"."""
        self._raise((0, -1), self.peaks[0, :-1] * self.peaks[1, :-1])
        self.code.write("risk", 0, self.peaks[0, -1:])
