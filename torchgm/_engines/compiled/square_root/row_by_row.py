"""The array step for a large diagonal `R`, at a cost linear in the number of rows.

Each row is conditioned on in turn, with the same reflection as in the whole array. Below its
diagonal `S` is then `S_ij = H_i K_j`, so it is never formed. Nothing is whitened by `R`, whose
entries may be zero.
"""

import math

from ..toolchain.kinds import Vec
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import if_less, load, splat, store, width, zeros
from .matrix import Matrix, clear, columns_of, copy, padded, rows_of, shaped, span, transposed
from .products import add_outer, add_product, multiply
from .triangular import triangularize
from .work import Entry, Work


@routine
def factor_rows(w: Work, H: Matrix, m: int, Q_sqrt_T: Matrix) -> Matrix:
    """As `steps.factor`, but of `S^T` there is only the diagonal."""
    n, r, k = w.call.n, H.rows, Q_sqrt_T.rows
    rows = shaped(w.array, r + 1 + k, padded(1) + n)
    array = rows_of(rows, r, 1 + k)
    first, rest = rows_of(array, 0, 1), rows_of(array, 1, k)
    w.K_T, w.noise_T = columns_of(rows_of(rows, 0, r), padded(1), n), columns_of(rest, padded(1), n)
    clear(array)
    copy(w.noise_T, Q_sqrt_T)
    for i in each(r):
        clear(first)
        clear(columns_of(rest, 0, 1))
        first[0, 0] = w.N_T[i, 0] if i < m else splat(1.0)
        add_outer(rest, w.noise_T, rows_of(H, i, 1), False)
        triangularize(array, 1, 1)
        copy(rows_of(rows, i, 1), first)
    return Matrix(rows.data, r, r, rows.down, 0)


@routine
def sweep(w: Work, S_T: Matrix, reads: Matrix, feeds: Matrix, upward: bool, B: Matrix) -> None:
    """`B = S^-1 B`, given `H` and `K^T`. Upward, and given those swapped, `B = S^-T B`."""
    sums, n = w.sums, reads.columns
    for j in each(0, span(B.columns), width()):
        for c in each(n):
            store(sums + c * width(), zeros(1))
        for done in each(B.rows):
            i = B.rows - 1 - done if upward else done
            row = load(B.data + (i * B.down + j))
            for c in each(n):
                row -= reads[i, c] * load(sums + c * width())
            row *= 1.0 / S_T[i, i]
            store(B.data + (i * B.down + j), row)
            for c in each(n):
                store(sums + c * width(), load(sums + c * width()) + feeds[i, c] * row)


@routine
def keep_rows(w: Work, update: Entry, H: Matrix, S_T: Matrix) -> None:
    """In place of `Lam`, keep `[H, diag S]`. An infinite pivot takes a gap out of the gradient."""
    copy(update.Lam, H)
    for i in each(H.rows):
        seen = w.seen[i, 0] if i < w.call.m else splat(1.0)
        update.Lam[i, padded(H.columns)] = if_less(0.0, seen, S_T[i, i], math.inf)


@inline
def _pivots(update: Entry) -> Matrix:
    column = columns_of(update.Lam, padded(update.G.columns), 1)
    return Matrix(column.data, column.rows, column.rows, column.down, 0)


@routine
def times_Lam_T(w: Work, update: Entry, B: Matrix) -> Matrix:
    """`Lam^T B`."""
    out = shaped(w.score, B.rows, B.columns)
    copy(out, B)
    sweep(w, _pivots(update), update.K_T, update.Lam, True, out)
    return rows_of(out, 0, w.call.m)


@routine
def subtract_precisions(w: Work, out: Matrix, weight: Vec, update: Entry) -> None:
    """Take `weight` times the diagonal of `Lam^T Lam` from the column `out`.

    `J` is the precision that the later rows give the state. It grows by `h^T g + g^T h`.
    """
    n, S_T = w.call.n, _pivots(update)
    J = shaped(w.scratch, n + 3, n)
    clear(J)
    h, g, h_again = rows_of(J, n, 1), rows_of(J, n + 1, 1), rows_of(J, n + 2, 1)
    for done in each(S_T.rows):
        i = S_T.rows - 1 - done
        K, inverse = rows_of(update.K_T, i, 1), 1.0 / S_T[i, i]
        multiply(g, K, rows_of(J, 0, n))
        precision = splat(1.0)
        for c in each(n):
            precision += K[0, c] * g[0, c]
        precision *= inverse * inverse
        for c in each(n):
            h[0, c] = h_again[0, c] = update.Lam[i, c]
            g[0, c] = 0.5 * precision * h[0, c] - inverse * g[0, c]
        add_product(J, transposed(rows_of(J, n, 2)), rows_of(J, n + 1, 2))
        if i < out.rows:
            out[i, 0] -= weight * precision
