"""Triangular square roots. All are upper triangular here: the transposes of those in torch."""

import math
from collections.abc import Callable

from ..call import Reals
from ..toolchain.language import Vec, routine
from ..toolchain.simd import (
    eps,
    if_less,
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
from .matrix import Matrix, entry_at, span


def _reflection_in_tiles(registers: int) -> Callable[..., None]:
    """Householder's reflection of the column `(a, v)`, applied to so many registers of each row."""

    @routine
    def reflect(
        pivot: Reals,
        rest: Reals,
        v: Reals,
        rows: int,
        down: int,
        a: Vec,
        sign: Vec,
        over_norm: Vec,
        over_gap: Vec,
    ) -> None:
        before = load(pivot, registers)
        dot = a * before
        for i in range(rows):
            dot += entry_at(v + i * down) * load(rest + i * down, registers)
        after = dot * over_norm
        store(pivot, after)
        change = (after + sign * before) * over_gap
        for i in range(rows):
            store(
                rest + i * down, load(rest + i * down, registers) - entry_at(v + i * down) * change
            )

    return reflect


_reflect1, _reflect2, _reflect3, _reflect4 = map(_reflection_in_tiles, (1, 2, 3, 4))


@routine
def triangularize(A: Matrix, pivots: int, dense: int) -> None:
    """Rotate the rows of `A` until its first columns are upper triangular, at any rank.

    The rows above `dense` must be so already. The diagonal comes out non-negative, and what is
    left below it is not zeros but junk.
    """
    for j in range(pivots):
        first = maximum(j + 1, dense)
        pivot, rest, rows = A.data + j * A.down, A.data + first * A.down, A.rows - first
        v, a = rest + j * lanes(), A[j, j]
        square = a * a
        for i in range(rows):
            square += entry_at(v + i * A.down) * entry_at(v + i * A.down)

        # A column whose square underflows counts as zeros, and its reflection does nothing.
        small = 16 * tiny()
        a, norm = if_less(square, small, 1.0, a), sqrt(if_less(square, small, 1.0, square))
        gap, sign = norm + magnitude(a), if_less(a, 0.0, -1.0, 1.0)
        inverse = 1.0 / (norm * gap)
        over_norm, over_gap = inverse * gap, inverse * norm

        # From the right, since the register on the left may hold `v` itself.
        left, c = (j + 1) * lanes() & -width(), span(A.columns)
        while c - left >= 4 * width():
            c -= 4 * width()
            _reflect4(pivot + c, rest + c, v, rows, A.down, a, sign, over_norm, over_gap)
        if c - left == 3 * width():
            _reflect3(pivot + left, rest + left, v, rows, A.down, a, sign, over_norm, over_gap)
        elif c - left == 2 * width():
            _reflect2(pivot + left, rest + left, v, rows, A.down, a, sign, over_norm, over_gap)
        elif c - left == width():
            _reflect1(pivot + left, rest + left, v, rows, A.down, a, sign, over_norm, over_gap)
        A[j, j] = if_less(square, small, 0.0, norm)


def _substitution_in_tiles(registers: int) -> Callable[..., None]:
    @routine
    def substitute(U: Matrix, B: Reals, down: int) -> None:
        for i in range(U.rows):
            row = load(B + i * down, registers)
            for j in range(i):
                row -= U[j, i] * load(B + j * down, registers)
            store(B + i * down, row * (1.0 / U[i, i]))

    return substitute


_substitute1, _substitute2, _substitute4 = map(_substitution_in_tiles, (1, 2, 4))


@routine
def solve(S_T: Matrix, B: Matrix) -> None:
    """`B = S^-1 B`, from the upper triangle of `S^T`."""
    c, end = 0, span(B.columns)
    while end - c >= 4 * width():
        _substitute4(S_T, B.data + c, B.down)
        c += 4 * width()
    if end - c >= 2 * width():
        _substitute2(S_T, B.data + c, B.down)
        c += 2 * width()
    if c < end:
        _substitute1(S_T, B.data + c, B.down)


@routine
def clear_below_diagonal(A: Matrix) -> None:
    for j in range(A.columns):
        for i in range(j + 1, A.rows):
            A[i, j] = zeros(1)


@routine
def adopt(old: Matrix, new: Matrix) -> bool:
    """Copy the upper triangle of `new` over `old`. Were they equal, to rounding error?"""
    tolerance, moved = (2 + math.sqrt(old.rows)) * eps(), zeros(1)
    for j in range(old.columns):
        size = change = zeros(1)
        for i in range(j + 1):
            entry = new[i, j]
            size, change = (
                maximum(size, magnitude(entry)),
                maximum(change, magnitude(entry - old[i, j])),
            )
            old[i, j] = entry
        moved += if_less(tolerance * size, change, 1.0, 0.0)
    return total(moved) == 0


@routine
def log_det(U: Matrix, lane: int) -> float:
    """Of one lane, in float64, and mostly with a single logarithm."""
    result, product = 0.0, 1.0
    for i in range(U.rows):
        product *= U.data[i * (U.down + U.across) + lane]
        if not 1e-100 < product < 1e100:
            result, product = result + math.log(product), 1.0
    return result + math.log(product)
