"""Matrix products, in tiles that stay in registers."""

from collections.abc import Callable

from ..runtime.call import Reals
from ..toolchain.kinds import Vec
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import lanes, load, minimum, splat, store, total, width, zeros
from .matrix import Matrix, columns_of, copy, entry_at, rows_of, span


def _product_in_tiles(registers: int, terms: int) -> Callable[..., int]:
    @inline
    def four_rows(
        out: Matrix, adds: bool, factor: Vec, A: Matrix, B: Matrix, A2: Matrix, B2: Matrix, j: int
    ) -> int:
        """From `j` along the rows, for as long as tiles of this width fit. Return the end."""
        # Where there are fewer than four rows, the last stands in.
        i1, i2, i3 = minimum(1, A.rows - 1), minimum(2, A.rows - 1), minimum(3, A.rows - 1)
        while j + registers * width() <= span(B.columns):
            sum0 = sum1 = sum2 = sum3 = zeros(registers)
            for term in each(terms):
                left, right = (A2, B2) if term else (A, B)
                for k in each(left.columns):
                    a = left.data + k * left.across
                    row = load(right.data + (k * right.down + j), registers)
                    sum0 += entry_at(a) * row
                    sum1 += entry_at(a + i1 * left.down) * row
                    sum2 += entry_at(a + i2 * left.down) * row
                    sum3 += entry_at(a + i3 * left.down) * row
            to0 = out.data + j
            to1, to2, to3 = to0 + i1 * out.down, to0 + i2 * out.down, to0 + i3 * out.down
            if adds:
                sum0 = load(to0, registers) + factor * sum0
                sum1 = load(to1, registers) + factor * sum1
                sum2 = load(to2, registers) + factor * sum2
                sum3 = load(to3, registers) + factor * sum3
            store(to0, sum0)
            store(to1, sum1)
            store(to2, sum2)
            store(to3, sum3)
            j += registers * width()
        return j

    return four_rows


_by_one, _by_two, _by_three = (_product_in_tiles(registers, 1) for registers in (1, 2, 3))
_pair_by_one, _pair_by_two, _pair_by_three = (_product_in_tiles(size, 2) for size in (1, 2, 3))


@routine
def _product(out: Matrix, adds: bool, factor: Vec, A: Matrix, B: Matrix) -> None:
    if span(B.columns) == width() and A.rows * A.columns <= 16:  # too small for setting up tiles
        for i in each(A.rows):
            result = zeros(1)
            for k in each(A.columns):
                result += A[i, k] * load(B.data + k * B.down)
            row = out.data + i * out.down
            store(row, load(row) + factor * result if adds else result)
        return
    for i in each(0, A.rows, 4):
        to, rows, j = rows_of(out, i, 4), rows_of(A, i, A.rows - i), 0
        if span(B.columns) != 4 * width():
            j = _by_three(to, adds, factor, rows, B, A, B, j)
        j = _by_two(to, adds, factor, rows, B, A, B, j)
        _by_one(to, adds, factor, rows, B, A, B, j)


@inline
def _two_products(out: Matrix, adds: bool, A: Matrix, B: Matrix, A2: Matrix, B2: Matrix) -> None:
    """`out = A B + A2 B2`, or `+=` if it `adds`."""
    for i in each(0, A.rows, 4):
        to, rows, rows2 = rows_of(out, i, 4), rows_of(A, i, A.rows - i), rows_of(A2, i, A.rows - i)
        j = _pair_by_three(to, adds, splat(1.0), rows, B, rows2, B2, 0)
        j = _pair_by_two(to, adds, splat(1.0), rows, B, rows2, B2, j)
        _pair_by_one(to, adds, splat(1.0), rows, B, rows2, B2, j)


@inline
def multiply(out: Matrix, A: Matrix, B: Matrix) -> None:
    """`out = A B`."""
    _product(out, False, zeros(1), A, B)


@inline
def add_multiple(out: Matrix, factor: Vec, A: Matrix, B: Matrix) -> None:
    """`out += factor A B`."""
    _product(out, True, factor, A, B)


@inline
def add_product(out: Matrix, A: Matrix, B: Matrix) -> None:
    """`out += A B`."""
    _product(out, True, splat(1.0), A, B)


@inline
def subtract_product(out: Matrix, A: Matrix, B: Matrix) -> None:
    """`out -= A B`."""
    _product(out, True, splat(-1.0), A, B)


@inline
def _add_sum(address: Reals, terms: Vec) -> None:
    if lanes() == 1:
        address[0] += total(terms)
    else:
        store(address, load(address) + terms)


@inline
def _add_sums(to: Reals, count: int, sum0: Vec, sum1: Vec, sum2: Vec, sum3: Vec) -> None:
    _add_sum(to, sum0)
    if count > 1:
        _add_sum(to + lanes(), sum1)
    if count > 2:
        _add_sum(to + 2 * lanes(), sum2)
    if count > 3:
        _add_sum(to + 3 * lanes(), sum3)


@routine
def add_outer(out: Matrix, A: Matrix, B: Matrix, symmetric: bool) -> None:
    """`out += A B^T`, or if that is `symmetric`, at least its lower triangle."""
    last = B.rows - 1
    for j in each(0, B.rows, 4):
        b0, b1 = B.data + j * B.down, B.data + minimum(j + 1, last) * B.down
        b2, b3 = B.data + minimum(j + 2, last) * B.down, B.data + minimum(j + 3, last) * B.down
        for i in each(j if symmetric else 0, A.rows, 2):
            a0, a1 = A.data + i * A.down, A.data + minimum(i + 1, A.rows - 1) * A.down
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zeros(1)
            for c in each(0, span(A.columns), width()):
                upper, lower = load(a0 + c), load(a1 + c)
                x0, x1, x2, x3 = load(b0 + c), load(b1 + c), load(b2 + c), load(b3 + c)
                s0, s1, s2, s3 = s0 + upper * x0, s1 + upper * x1, s2 + upper * x2, s3 + upper * x3
                t0, t1, t2, t3 = t0 + lower * x0, t1 + lower * x1, t2 + lower * x2, t3 + lower * x3
            to = out.data + (i * out.down + j * lanes())
            _add_sums(to, B.rows - j, s0, s1, s2, s3)
            if i + 1 < A.rows:
                _add_sums(to + out.down, B.rows - j, t0, t1, t2, t3)


@routine
def recur(
    Z: Matrix, adds: bool, A: Matrix, B: Matrix, M: Matrix, state: Matrix, ahead: int
) -> None:
    """`Z_t = A B_t + M state`, or `+=` if it `adds`, then `state = Z_t`, for each step in turn.

    `Z_t` is the `t`th set of as many columns as `state` has. It may have more rows than `state`.
    The steps are taken from the first on if `ahead` is 1, and from the last back if it is -1.
    """
    columns = state.columns
    steps = Z.columns // columns
    first = 0 if ahead > 0 else steps - 1
    if steps > 1 and span(columns) < 3 * width():  # one step would not fill a tile
        _product(Z, adds, splat(1.0), A, B)
        adds, A = True, columns_of(A, 0, 0)
    if steps > 1 and lanes() == 1 and columns == 1:  # one series: a register holds several steps
        x, down = state.data, state.down
        for step in each(steps):
            z = Z.data + (first + ahead * step)
            for i in each(M.rows):
                result = z[i * Z.down]
                for j in each(M.columns):
                    result += M.data[i * M.down + j] * x[j * down]
                z[i * Z.down] = result
            x, down = z, Z.down
        for i in each(state.rows):
            state.data[i * state.down] = x[i * down]
    else:
        before = state
        for step in each(steps):
            at = (first + ahead * step) * columns
            now = columns_of(Z, at, columns)
            _two_products(now, adds, A, columns_of(B, at, columns), M, before)
            before = now
        copy(state, rows_of(before, 0, state.rows))
