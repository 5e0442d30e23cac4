"""Small matrices, in the two layouts for which the kernel is compiled.

Across series, an entry is a register with a lane for each series. Along rows, an entry is one
real, and a register holds neighbours in a row. Either way `A[i, j]` is a `Vec`, and a row is a
run of whole registers, padded with zeros. So whatever combines rows is the same code in both.
"""

import operator
from typing import TYPE_CHECKING, NamedTuple

from numba import types

from ..call import Reals
from ..toolchain.language import Vec, by_value, operation, routine
from ..toolchain.simd import first_lane, lanes, load, magnitude, maximum, splat, store, width, zeros


@by_value
class Matrix(NamedTuple):
    """A view. A transposed one may be read or written entry by entry, or multiply from the left."""

    data: Reals
    rows: int
    columns: int
    down: int
    across: int

    if TYPE_CHECKING:

        def __getitem__(self, index: tuple[int, int]) -> Vec: ...  # type: ignore[override]
        def __setitem__(self, index: tuple[int, int], value: Vec) -> None: ...


@routine
def entry_at(address: Reals) -> Vec:
    return splat(address[0]) if lanes() == 1 else load(address)


@operation(operator.getitem, types.NamedTuple, types.BaseTuple)
def _get(A: Matrix, index: tuple[int, int]) -> Vec:
    i, j = index
    return entry_at(A.data + (i * A.down + j * A.across))


@operation(operator.setitem, types.NamedTuple, types.BaseTuple, types.Any)
def _set(A: Matrix, index: tuple[int, int], value: Vec) -> None:
    i, j = index
    address = A.data + (i * A.down + j * A.across)
    if lanes() == 1:
        address[0] = first_lane(value)
    else:
        store(address, value)


@routine
def span(columns: int) -> int:
    """The reals in a row of so many columns, with its padding."""
    return (columns * lanes() + width() - 1) & -width()


@routine
def padded(columns: int) -> int:
    """The first column after these at which a register begins."""
    return span(columns) if lanes() == 1 else columns


@routine
def shaped(data: Reals, rows: int, columns: int) -> Matrix:
    return Matrix(data, rows, columns, span(columns), lanes())


@routine
def transposed(A: Matrix) -> Matrix:
    return Matrix(A.data, A.columns, A.rows, A.across, A.down)


@routine
def rows_of(A: Matrix, first: int, count: int) -> Matrix:
    return Matrix(A.data + first * A.down, count, A.columns, A.down, A.across)


@routine
def columns_of(A: Matrix, first: int, count: int) -> Matrix:
    return Matrix(A.data + first * A.across, A.rows, count, A.down, A.across)


@routine
def clear(A: Matrix) -> None:
    for j in range(0, span(A.columns), width()):
        for i in range(A.rows):
            store(A.data + (i * A.down + j), zeros(1))


@routine
def set_identity(A: Matrix) -> None:
    clear(A)
    for i in range(A.rows):
        A[i, i] = splat(1.0)


@routine
def copy(out: Matrix, A: Matrix) -> None:
    """`out = A`, in the size of `A`."""
    for j in range(0, span(A.columns), width()):
        for i in range(A.rows):
            store(out.data + (i * out.down + j), load(A.data + (i * A.down + j)))


@routine
def copy_transposed(out: Matrix, A: Matrix) -> None:
    """`out = A^T`. The padding of `out` stays as it is."""
    for i in range(A.rows):
        for j in range(A.columns):
            out[j, i] = A[i, j]


@routine
def copy_reals(out: Matrix, to: int, A: Matrix, start: int, count: int) -> None:
    """Copy so many reals of each row of `A`, which need not fill whole registers."""
    whole = count & -width()
    for j in range(0, whole, width()):
        for i in range(A.rows):
            store(out.data + (i * out.down + to + j), load(A.data + (i * A.down + start + j)))
    for j in range(whole, count):
        for i in range(A.rows):
            out.data[i * out.down + to + j] = A.data[i * A.down + start + j]


@routine
def scale_rows(out: Matrix, factors: Matrix, A: Matrix) -> None:
    """`out = diag(factors) A`, for a column of factors."""
    for j in range(0, span(A.columns), width()):
        for i in range(A.rows):
            store(out.data + (i * out.down + j), factors[i, 0] * load(A.data + (i * A.down + j)))


@routine
def raise_peaks(peaks: Matrix, A: Matrix) -> None:
    """`peaks = max(peaks, |A|)`. Where `peaks` has one row, all the rows of `A` count for it."""
    down = peaks.down if peaks.rows > 1 else 0
    for j in range(0, span(A.columns), width()):
        for i in range(A.rows):
            peak = peaks.data + (i * down + j)
            store(peak, maximum(load(peak), magnitude(load(A.data + (i * A.down + j)))))


@routine
def absolute_sum(A: Matrix, row: int) -> Vec:
    result = zeros(1)
    for j in range(A.columns):
        result += magnitude(A[row, j])
    return result
