"""Products of sparse matrices, rows and dense matrices, in both layouts of `Matrix`.

A vector is a matrix of one row. A square matrix has room for whole blocks of rows.
"""

from dataclasses import dataclass

from ..runtime.call import Integers, Reals
from ..square_root.matrix import Matrix, entry_at, span, transposed
from ..toolchain.kinds import Vec
from ..toolchain.language import by_value, inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import is_zero, lanes, load, splat, store, total, width, zeros
from .blocks import flipped, load_block, store_block


@by_value
@dataclass
class Sparse:
    """Row `i` has the entries from `starts[i]` to `starts[i + 1]`."""

    rows: int
    starts: Integers
    columns: Integers
    values: Reals


@inline
def value_of(S: Sparse, entry: int) -> Vec:
    return entry_at(S.values + entry * lanes())


@routine
def compress(S: Sparse, A: Matrix) -> Sparse:
    """The entries of `A` that are not zero in every series, in the memory of `S`."""
    count, values = 0, Matrix(S.values, 1, 0, 0, lanes())
    S.starts[0] = 0
    for i in each(A.rows):
        for j in each(A.columns):
            if not is_zero(A[i, j]):
                S.columns[count] = j
                values[0, count] = A[i, j]
                count += 1
        S.starts[i + 1] = count
    return Sparse(A.rows, S.starts, S.columns, S.values)


@inline
def _multiply_row(out: Reals, S: Sparse, i: int, A: Matrix, reals: int) -> None:
    """The first `reals` of `S[i] A`. Entries go in pairs, and most rows have no more."""
    first, end = S.starts[i], S.starts[i + 1]
    pace = 1 if lanes() == 1 else A.across // width()
    if (end - first) & 1:
        a, x = value_of(S, first), A.data + S.columns[first] * A.down
        for j in each(0, reals, width()):
            store(out + j, a * load(x + j * pace))
        first += 1
    elif end > first:
        a, x = value_of(S, first), A.data + S.columns[first] * A.down
        b, y = value_of(S, first + 1), A.data + S.columns[first + 1] * A.down
        for j in each(0, reals, width()):
            store(out + j, a * load(x + j * pace) + b * load(y + j * pace))
        first += 2
    else:
        for j in each(0, reals, width()):
            store(out + j, zeros(1))
    for entry in each(first, end, 2):
        a, x = value_of(S, entry), A.data + S.columns[entry] * A.down
        b, y = value_of(S, entry + 1), A.data + S.columns[entry + 1] * A.down
        for j in each(0, reals, width()):
            store(out + j, load(out + j) + a * load(x + j * pace) + b * load(y + j * pace))


@inline
def _turns(S: Sparse, i: int) -> bool:
    """Whether rows `i` and `i + 1` have the same two columns and no others, as a rotation has."""
    first, columns = S.starts[i], S.columns + S.starts[i]
    if i + 1 == S.rows or S.starts[i + 1] != first + 2 or S.starts[i + 2] != first + 4:
        return False
    return columns[0] == columns[2] and columns[1] == columns[3]


@routine
def _multiply(out: Matrix, S: Sparse, A: Matrix, lower: bool) -> None:
    """`out = S A`, or at least its `lower` triangle."""
    i, pace = 0, 1 if lanes() == 1 else A.across // width()
    while i < S.rows:
        to = out.data + i * out.down
        if _turns(S, i):
            first = S.starts[i]
            x, y = A.data + S.columns[first] * A.down, A.data + S.columns[first + 1] * A.down
            a, b = value_of(S, first), value_of(S, first + 1)
            c, d = value_of(S, first + 2), value_of(S, first + 3)
            for j in each(0, span(i + 2 if lower else A.columns), width()):
                upper, under = load(x + j * pace), load(y + j * pace)
                store(to + j, a * upper + b * under)
                store(to + (out.down + j), c * upper + d * under)
            i += 2
        else:
            _multiply_row(to, S, i, A, span(i + 1 if lower else A.columns))
            i += 1


@inline
def multiply(out: Matrix, S: Sparse, A: Matrix) -> None:
    """`out = S A`."""
    _multiply(out, S, A, False)


@routine
def multiply_row(out: Matrix, S: Sparse, i: int, A: Matrix) -> None:
    """`out = S[i] A`."""
    _multiply_row(out.data, S, i, A, span(A.columns))


@routine
def _transpose(A: Matrix) -> Matrix:
    """`A^T`, for a square `A`, which is lost."""
    if lanes() > 1:
        return transposed(A)
    for i in each(0, A.rows, width()):
        for j in each(0, i, width()):
            below, above = A.data + (i * A.down + j), A.data + (j * A.down + i)
            block = flipped(load_block(above, A.down))
            store_block(above, A.down, flipped(load_block(below, A.down)))
            store_block(below, A.down, block)
        corner = A.data + i * (A.down + 1)
        store_block(corner, A.down, flipped(load_block(corner, A.down)))
    return A


@routine
def congruence(P: Matrix, S: Sparse, spare: Matrix) -> Matrix:
    """`P = S P S^T`, exactly symmetric. It returns the old `P S^T`, in the memory of `spare`."""
    multiply(spare, S, P)
    half = _transpose(spare)
    _multiply(P, S, half, True)
    for i in each(P.rows if lanes() > 1 else 0):
        for j in each(i):
            P[j, i] = P[i, j]
    for i in each(0, P.rows if lanes() == 1 else 0, width()):
        for j in each(0, i, width()):
            block = flipped(load_block(P.data + (i * P.down + j), P.down))
            store_block(P.data + (j * P.down + i), P.down, block)
        corner = P.data + i * (P.down + 1)
        block = load_block(corner, P.down)
        store_block(corner, P.down, (block + flipped(block)) * 0.5)
    return half


@routine
def combine(out: Matrix, x: Matrix, A: Matrix) -> None:
    """`out = x A`. The row `x` may be a transposed column."""
    reals = span(A.columns)
    fours, twos = reals & -4 * width(), reals & -2 * width()
    for j in each(0, fours, 4 * width()):
        four = zeros(4)
        for i in each(A.rows):
            four += x[0, i] * load(A.data + (i * A.down + j), 4)
        store(out.data + j, four)
    if twos > fours:
        two = zeros(2)
        for i in each(A.rows):
            two += x[0, i] * load(A.data + (i * A.down + fours), 2)
        store(out.data + fours, two)
    if reals > twos:
        one = zeros(1)
        for i in each(A.rows):
            one += x[0, i] * load(A.data + (i * A.down + twos))
        store(out.data + twos, one)


@routine
def subtract_outer(A: Matrix, x: Matrix, y: Matrix) -> None:
    """`A -= x^T y`. Neither row may lie in `A`."""
    reals = span(A.columns)
    fours = reals & -4 * width()
    for j in each(0, fours, 4 * width()):
        four = load(y.data + j, 4)
        for i in each(A.rows):
            at = A.data + (i * A.down + j)
            store(at, load(at, 4) - x[0, i] * four)
    for j in each(fours, reals, width()):
        one = load(y.data + j)
        for i in each(A.rows if not is_zero(one) else 0):
            at = A.data + (i * A.down + j)
            store(at, load(at) - x[0, i] * one)


@inline
def row(A: Matrix, i: int) -> Matrix:
    return Matrix(A.data + i * A.down, 1, A.columns, A.down, A.across)


@inline
def dot(x: Matrix, y: Matrix) -> Vec:
    result = zeros(1)
    for j in each(0, span(x.columns), width()):
        result += load(x.data + j) * load(y.data + j)
    return splat(total(result)) if lanes() == 1 else result


@inline
def set_scaled(out: Matrix, factor: Vec, x: Matrix) -> None:
    """`out = factor x`, for rows. Across series, `x` may be a transposed column."""
    pace = 1 if lanes() == 1 else x.across // width()
    for j in each(0, span(x.columns), width()):
        store(out.data + j, factor * load(x.data + j * pace))


@inline
def add_row(out: Matrix, factor: Vec, x: Matrix) -> None:
    """`out += factor x`, for rows."""
    for j in each(0, span(x.columns), width()):
        store(out.data + j, load(out.data + j) + factor * load(x.data + j))
