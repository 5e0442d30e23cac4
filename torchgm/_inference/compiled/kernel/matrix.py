"""Small matrices, in the two layouts for which the kernel is compiled.

Across series, an entry is a register with a lane for each series. Along rows, an entry is one
real, and a register holds neighbours in a row. Either way `A[i, j]` is a `Vec`, and a row is a
run of whole registers, padded with zeros. So whatever combines rows is the same code in both.
"""

import operator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from numba import types

from ..call import Reals
from ..toolchain.kinds import ValueType, Vec
from ..toolchain.language import by_value, inline, operation, routine
from ..toolchain.loops import each
from ..toolchain.simd import (
    first_lane,
    lanes,
    load,
    magnitude,
    maximum,
    minimum,
    splat,
    store,
    width,
    zeros,
)


@by_value
@dataclass
class Matrix:
    """A view. A transposed one may be read or written entry by entry, or multiply from the left."""

    data: Reals
    rows: int
    columns: int
    down: int
    across: int

    if TYPE_CHECKING:

        def __getitem__(self, index: tuple[int, int]) -> Vec: ...
        def __setitem__(self, index: tuple[int, int], value: Vec) -> None: ...


@inline
def entry_at(address: Reals) -> Vec:
    return splat(address[0]) if lanes() == 1 else load(address)


@operation(operator.getitem, ValueType, types.BaseTuple)
def _get(A: Matrix, index: tuple[int, int]) -> Vec:
    i, j = index
    return entry_at(A.data + (i * A.down + j * A.across))


@operation(operator.setitem, ValueType, types.BaseTuple, types.Any)
def _set(A: Matrix, index: tuple[int, int], value: Vec) -> None:
    i, j = index
    address = A.data + (i * A.down + j * A.across)
    if lanes() == 1:
        address[0] = first_lane(value)
    else:
        store(address, value)


@inline
def span(columns: int) -> int:
    """The reals in a row of so many columns, with its padding."""
    return (columns * lanes() + width() - 1) & -width()


@inline
def padded(columns: int) -> int:
    """The first column after these at which a register begins."""
    return span(columns) if lanes() == 1 else columns


@inline
def shaped(data: Reals, rows: int, columns: int) -> Matrix:
    return Matrix(data, rows, columns, span(columns), lanes())


@inline
def transposed(A: Matrix) -> Matrix:
    return Matrix(A.data, A.columns, A.rows, A.across, A.down)


@inline
def rows_of(A: Matrix, first: int, count: int) -> Matrix:
    return Matrix(A.data + first * A.down, count, A.columns, A.down, A.across)


@inline
def columns_of(A: Matrix, first: int, count: int) -> Matrix:
    return Matrix(A.data + first * A.across, A.rows, count, A.down, A.across)


@routine
def clear(A: Matrix) -> None:
    rows, count = A.rows, span(A.columns)
    if count == A.down:
        rows, count = 1, rows * count
    for i in each(rows):
        row, pairs = A.data + i * A.down, count & -2 * width()
        for j in each(0, pairs, 2 * width()):
            store(row + j, zeros(2))
        if pairs < count:
            store(row + pairs, zeros(1))


@routine
def set_identity(A: Matrix) -> None:
    clear(A)
    for i in each(A.rows):
        A[i, i] = splat(1.0)


@routine
def copy_reals(out: Matrix, to: int, A: Matrix, start: int, count: int) -> None:
    """Copy so many reals of each row of `A`, which need not fill whole registers."""
    pairs, whole = count & -2 * width(), count & -width()
    for i in each(A.rows):
        row, source = out.data + (i * out.down + to), A.data + (i * A.down + start)
        for j in each(0, pairs, 2 * width()):
            store(row + j, load(source + j, 2))
        if pairs < whole:
            store(row + pairs, load(source + pairs))
        for j in each(whole, count if lanes() == 1 else 0):
            row[j] = source[j]


@inline
def copy(out: Matrix, A: Matrix) -> None:
    """`out = A`, in the size of `A`."""
    copy_reals(out, 0, A, 0, span(A.columns))


@routine
def copy_transposed(out: Matrix, A: Matrix) -> None:
    """`out = A^T`. The padding of `out` stays as it is."""
    last = A.rows - 1
    for i in each(0, A.rows, 2):
        other = minimum(i + 1, last)
        for j in each(A.columns):
            out[j, i], out[j, other] = A[i, j], A[other, j]


@routine
def mirror(A: Matrix) -> None:
    """Make `A` symmetric, from its lower triangle."""
    for i in each(A.rows):
        for j in each(i):
            A[j, i] = A[i, j]


@routine
def scale_rows(out: Matrix, factors: Matrix, A: Matrix) -> None:
    """`out = diag(factors) A`, for a column of factors."""
    for j in each(0, span(A.columns), width()):
        for i in each(A.rows):
            store(out.data + (i * out.down + j), factors[i, 0] * load(A.data + (i * A.down + j)))


@routine
def add_scaled(out: Matrix, factor: Vec, A: Matrix) -> None:
    """`out += factor A`, in the size of `out`."""
    for i in each(out.rows):
        for j in each(0, span(out.columns), width()):
            to = out.data + (i * out.down + j)
            store(to, load(to) + factor * load(A.data + (i * A.down + j)))


@routine
def raise_peaks(peaks: Matrix, A: Matrix) -> None:
    """`peaks = max(peaks, |A|)`."""
    for i in each(A.rows):
        for j in each(0, span(A.columns), width()):
            peak = peaks.data + (i * peaks.down + j)
            store(peak, maximum(load(peak), magnitude(load(A.data + (i * A.down + j)))))


@inline
def absolute_sum(A: Matrix, row: int) -> Vec:
    result = zeros(1)
    for j in each(A.columns):
        result += magnitude(A[row, j])
    return result
