"""Matrix products, in tiles that stay in registers."""

from collections.abc import Callable

from ..call import Reals
from ..toolchain.language import Vec, routine
from ..toolchain.simd import lanes, load, minimum, splat, store, total, width, zeros
from .matrix import Matrix, columns_of, copy, entry_at, rows_of, span


def _product_in_tiles(registers: int) -> Callable[..., None]:
    """Columns of a product, so many registers wide, four rows at a time."""

    @routine
    def product(out: Matrix, adds: bool, factor: Vec, A: Matrix, B: Matrix, j: int) -> None:
        last = A.rows - 1
        for i in range(0, A.rows, 4):
            # Past the end, the last row stands in.
            i1, i2, i3 = minimum(i + 1, last), minimum(i + 2, last), minimum(i + 3, last)
            sum0 = sum1 = sum2 = sum3 = zeros(registers)
            a, b = A.data, B.data + j
            for _ in range(A.columns):
                row = load(b, registers)
                sum0 += entry_at(a + i * A.down) * row
                sum1 += entry_at(a + i1 * A.down) * row
                sum2 += entry_at(a + i2 * A.down) * row
                sum3 += entry_at(a + i3 * A.down) * row
                a, b = a + A.across, b + B.down
            to = out.data + j
            to0, to1, to2, to3 = (
                to + i * out.down,
                to + i1 * out.down,
                to + i2 * out.down,
                to + i3 * out.down,
            )
            if adds:
                sum0 = load(to0, registers) + factor * sum0
                sum1 = load(to1, registers) + factor * sum1
                sum2 = load(to2, registers) + factor * sum2
                sum3 = load(to3, registers) + factor * sum3
            store(to0, sum0)
            store(to1, sum1)
            store(to2, sum2)
            store(to3, sum3)

    return product


_product1, _product2 = _product_in_tiles(1), _product_in_tiles(2)


@routine
def _product(out: Matrix, adds: bool, factor: Vec, A: Matrix, B: Matrix) -> None:
    j, end = 0, span(B.columns)
    while j + width() < end:
        _product2(out, adds, factor, A, B, j)
        j += 2 * width()
    if j < end:
        _product1(out, adds, factor, A, B, j)


@routine
def multiply(out: Matrix, A: Matrix, B: Matrix) -> None:
    """`out = A B`."""
    _product(out, False, zeros(1), A, B)


@routine
def add_multiple(out: Matrix, factor: Vec, A: Matrix, B: Matrix) -> None:
    """`out += factor A B`."""
    _product(out, True, factor, A, B)


@routine
def add_product(out: Matrix, A: Matrix, B: Matrix) -> None:
    """`out += A B`."""
    _product(out, True, splat(1.0), A, B)


@routine
def subtract_product(out: Matrix, A: Matrix, B: Matrix) -> None:
    """`out -= A B`."""
    _product(out, True, splat(-1.0), A, B)


@routine
def _add_sum(address: Reals, terms: Vec) -> None:
    if lanes() == 1:
        address[0] += total(terms)
    else:
        store(address, load(address) + terms)


@routine
def _add_sums(to: Reals, count: int, sum0: Vec, sum1: Vec, sum2: Vec, sum3: Vec) -> None:
    _add_sum(to, sum0)
    if count > 1:
        _add_sum(to + lanes(), sum1)
    if count > 2:
        _add_sum(to + 2 * lanes(), sum2)
    if count > 3:
        _add_sum(to + 3 * lanes(), sum3)


@routine
def add_outer(out: Matrix, A: Matrix, B: Matrix) -> None:
    """`out += A B^T`, two rows by four columns at a time."""
    last = B.rows - 1
    for j in range(0, B.rows, 4):
        b0, b1 = B.data + j * B.down, B.data + minimum(j + 1, last) * B.down
        b2, b3 = B.data + minimum(j + 2, last) * B.down, B.data + minimum(j + 3, last) * B.down
        for i in range(0, A.rows, 2):
            a0, a1 = A.data + i * A.down, A.data + minimum(i + 1, A.rows - 1) * A.down
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zeros(1)
            for c in range(0, span(A.columns), width()):
                upper, lower = load(a0 + c), load(a1 + c)
                x0, x1, x2, x3 = load(b0 + c), load(b1 + c), load(b2 + c), load(b3 + c)
                s0, s1, s2, s3 = s0 + upper * x0, s1 + upper * x1, s2 + upper * x2, s3 + upper * x3
                t0, t1, t2, t3 = t0 + lower * x0, t1 + lower * x1, t2 + lower * x2, t3 + lower * x3
            to = out.data + (i * out.down + j * lanes())
            _add_sums(to, B.rows - j, s0, s1, s2, s3)
            if i + 1 < A.rows:
                _add_sums(to + out.down, B.rows - j, t0, t1, t2, t3)


@routine
def recur(Z: Matrix, M: Matrix, state: Matrix, first: int, steps: int, direction: int) -> None:
    """`Z_t += M state`, then `state = Z_t`, for each step in turn.

    `Z_t` is the `t`th set of as many columns as `state` has. It may have more rows than `state`.
    """
    if lanes() == 1 and state.columns == 1:  # one series: a register would hold several steps
        x, down = state.data, state.down
        for step in range(steps):
            z = Z.data + (first + direction * step)
            for i in range(M.rows):
                result = z[i * Z.down]
                for j in range(M.columns):
                    result += M.data[i * M.down + j] * x[j * down]
                z[i * Z.down] = result
            x, down = z, Z.down
        for i in range(state.rows):
            state.data[i * state.down] = x[i * down]
    else:
        before = state
        for step in range(steps):
            now = columns_of(Z, (first + direction * step) * state.columns, state.columns)
            add_product(now, M, before)
            before = now
        copy(state, rows_of(before, 0, state.rows))
