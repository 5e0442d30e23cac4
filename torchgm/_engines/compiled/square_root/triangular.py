"""Triangular square roots. All are upper triangular here: the transposes of those in torch."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..runtime.call import Reals
from ..toolchain.kinds import Vec
from ..toolchain.language import by_value, inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import (
    eps,
    if_less,
    is_zero,
    lanes,
    load,
    magnitude,
    maximum,
    sqrt,
    store,
    tiny,
    total,
    width,
    zeros,
)
from .matrix import Matrix, absolute_sum, entry_at, rows_of, span, transposed


@by_value
@dataclass
class _Reflection:
    """Householder's, for a column that has `a` in the pivot's row and `v` in the rest."""

    pivot: Reals
    rest: Reals
    v: Reals
    rows: int  # of the rest
    down: int


def _reflection_in_tiles(registers: int) -> Callable[..., int]:
    @inline
    def reflect(h: _Reflection, a: Vec, over_norm: Vec, over_gap: Vec, left: int, end: int) -> int:
        """From `end` to the `left` for as long as tiles of this width fit. Return the new end."""
        while end - left >= registers * width():
            end -= registers * width()
            pivot, rest = h.pivot + end, h.rest + end
            dot = a * load(pivot, registers)
            for i in each(h.rows):
                dot += entry_at(h.v + i * h.down) * load(rest + i * h.down, registers)
            after = dot * over_norm
            change = (after + if_less(a, 0.0, -1.0, 1.0) * load(pivot, registers)) * over_gap
            store(pivot, after)
            for i in each(h.rows):
                row = rest + i * h.down
                store(row, load(row, registers) - entry_at(h.v + i * h.down) * change)
        return end

    return reflect


_reflect1, _reflect2, _reflect4, _reflect7 = map(_reflection_in_tiles, (1, 2, 4, 7))


@routine
def triangularize(A: Matrix, pivots: int, dense: int) -> None:
    """Rotate the rows of `A` until its first columns are upper triangular, at any rank.

    The rows above `dense` must be so already. The diagonal comes out non-negative, and what is
    left below it is not zeros but junk.
    """
    reach = 0  # the rows from here on have had only zeros, which no reflection moves
    for j in each(pivots):
        first = maximum(j + 1, dense)
        floor, reach = maximum(reach, first), A.rows
        while reach > floor and is_zero(A[reach - 1, j]):
            reach -= 1
        rest, a = A.data + first * A.down, A[j, j]
        h = _Reflection(A.data + j * A.down, rest, rest + j * lanes(), reach - first, A.down)
        square = a * a
        for i in each(h.rows):
            v = entry_at(h.v + i * h.down)
            square += v * v

        # A column whose square underflows counts as zeros, and its reflection does nothing.
        small = 16 * tiny()
        a, norm = if_less(square, small, 1.0, a), sqrt(if_less(square, small, 1.0, square))
        gap = norm + magnitude(a)
        inverse = 1.0 / (norm * gap)
        over_norm, over_gap = inverse * gap, inverse * norm

        # From the right, since the register on the left may hold `v` itself.
        left = (j + 1) * lanes() & -width()
        end = _reflect7(h, a, over_norm, over_gap, left, span(A.columns))
        end = _reflect4(h, a, over_norm, over_gap, left, end)
        end = _reflect2(h, a, over_norm, over_gap, left, end)
        _reflect1(h, a, over_norm, over_gap, left, end)
        A[j, j] = if_less(square, small, 0.0, norm)


def _substitution_in_tiles(registers: int) -> Callable[..., int]:
    @inline
    def substitute(S_T: Matrix, B: Matrix, start: int) -> int:
        while start + registers * width() <= span(B.columns):
            tile = B.data + start
            for i in each(S_T.rows):
                row = load(tile + i * B.down, registers)
                for j in each(i):
                    row -= S_T[j, i] * load(tile + j * B.down, registers)
                store(tile + i * B.down, row * (1.0 / S_T[i, i]))
            start += registers * width()
        return start

    return substitute


_substitute1, _substitute3, _substitute6 = map(_substitution_in_tiles, (1, 3, 6))


@routine
def solve(S_T: Matrix, B: Matrix) -> None:
    """`B = S^-1 B`, from the upper triangle of `S^T`."""
    _substitute1(S_T, B, _substitute3(S_T, B, _substitute6(S_T, B, 0)))


@routine
def clear_below_diagonal(A: Matrix) -> None:
    for j in each(A.columns):
        for i in each(j + 1, A.rows):
            A[i, j] = zeros(1)


@routine
def same_triangle(old: Matrix, new: Matrix) -> bool:
    """Whether two upper triangles differ by no more than the rounding errors of one step."""
    for j in each(old.columns):
        size = change = zeros(1)
        for i in each(j + 1):
            size, change = size + magnitude(new[i, j]), change + magnitude(new[i, j] - old[i, j])
        if total(if_less(change, 4 * eps() * size + tiny(), 0.0, 1.0)):
            return False
    return True


@routine
def vanishes_from(A: Matrix, row: int) -> bool:
    """Whether the rows from this one on hold no more than the rounding errors of those above."""
    for j in each(A.columns):
        size, rest = (
            absolute_sum(transposed(rows_of(A, 0, row)), j),
            absolute_sum(transposed(rows_of(A, row, A.rows - row)), j),
        )
        if total(if_less(rest, 4 * eps() * size + tiny(), 0.0, 1.0)):
            return False
    return True


@routine
def adopt(old: Matrix, new: Matrix, peaks: Matrix) -> bool:
    """Copy the upper triangle of `new` over `old`, unless it has converged: then say so.

    `peaks` keeps the largest magnitude that each column has had.
    """
    if same_triangle(old, new):
        return True
    for j in each(old.columns):
        peak = peaks[j, 0]
        for i in each(j + 1):
            entry = new[i, j]
            old[i, j], peak = entry, maximum(peak, magnitude(entry))
        peaks[j, 0] = peak
    return False


@routine
def adopt_whole(old: Matrix, new: Matrix, peaks: Matrix) -> None:
    """`adopt`, for a matrix that is neither triangular nor expected to converge."""
    for j in each(old.columns):
        peak = peaks[j, 0]
        for i in each(old.rows):
            entry = new[i, j]
            old[i, j], peak = entry, maximum(peak, magnitude(entry))
        peaks[j, 0] = peak


@routine
def log_det(U: Matrix, lane: int) -> float:
    """Of one lane, in float64, and mostly with a single logarithm."""
    result, product = 0.0, 1.0
    for i in each(U.rows):
        product *= U.data[i * (U.down + U.across) + lane]
        if not 1e-100 < product < 1e100:
            result, product = result + math.log(product), 1.0
    return result + math.log(product)
