"""Small matrices, in the two layouts for which the kernel is compiled.

Across series, an entry is a register with a lane for each series. Along rows, an entry is one
real, and a register holds neighbours in a row. Either way `A[i, j]` is a `Vec`, and a row is a
run of whole registers, padded with zeros. So whatever combines rows is the same code in both.
"""

import operator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from numba import types

from ..runtime.call import Reals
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
def upside_down(A: Matrix) -> Matrix:
    return Matrix(A.data + (A.rows - 1) * A.down, A.rows, A.columns, -A.down, A.across)


@inline
def rows_of(A: Matrix, first: int, count: int) -> Matrix:
    return Matrix(A.data + first * A.down, count, A.columns, A.down, A.across)


@inline
def columns_of(A: Matrix, first: int, count: int) -> Matrix:
    return Matrix(A.data + first * A.across, A.rows, count, A.down, A.across)


@routine
def clear(A: Matrix) -> None:
    for j in each(0, span(A.columns), width()):
        for i in each(A.rows):
            store(A.data + (i * A.down + j), zeros(1))


@routine
def set_identity(A: Matrix) -> None:
    clear(A)
    for i in each(A.rows):
        A[i, i] = splat(1.0)


@routine
def _copy_registers(to: Reals, pace: int, source: Reals, down: int, rows: int, count: int) -> None:
    fours = count & -4 * width()
    for i in each(rows if fours else 0):
        for j in each(0, fours, 4 * width()):
            store(to + (i * pace + j), load(source + (i * down + j), 4))
    for j in each(fours, count, width()):
        for i in each(rows):
            store(to + (i * pace + j), load(source + (i * down + j)))


@routine
def copy_reals(out: Matrix, to: int, A: Matrix, start: int, count: int) -> None:
    """Copy so many reals of each row of `A`, which need not fill whole registers."""
    whole = count & -width()
    _copy_registers(out.data + to, out.down, A.data + start, A.down, A.rows, whole)
    for j in each(whole, count if lanes() == 1 else 0):
        for i in each(A.rows):
            out.data[i * out.down + to + j] = A.data[i * A.down + start + j]


@inline
def copy(out: Matrix, A: Matrix) -> None:
    """`out = A`, in the size of `A`."""
    _copy_registers(out.data, out.down, A.data, A.down, A.rows, span(A.columns))


@routine
def copy_transposed(out: Matrix, A: Matrix) -> None:
    """`out = A^T`. The padding of `out` stays as it is."""
    last = A.rows - 1
    for i in each(0, A.rows, 2):
        other = minimum(i + 1, last)
        for j in each(A.columns):
            out[j, i], out[j, other] = A[i, j], A[other, j]


@inline
def copy_reversed(out: Matrix, A: Matrix) -> None:
    """`out = A`, with the last column first. The padding of `out` stays as it is."""
    copy_transposed(out, upside_down(transposed(A)))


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
def add_transposed(out: Matrix, factor: Vec, A: Matrix) -> None:
    """`out += factor A^T`."""
    for i in each(A.rows):
        for j in each(A.columns):
            out[j, i] += factor * A[i, j]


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
