"""The terms of the gradient, which are those of the log-likelihood's, moved by the tilt.

With `e` the whitened residual, they are made of `lam = Lam^T e`, `r = G^T e` and the state after
the step. A matrix `T` gives the tangents of these three, and `T_T` has its transpose.
"""

from ..square_root.gradient import add_noise_products, observation_wanted, score_of_y, write_lam
from ..square_root.matrix import (
    Matrix,
    add_scaled,
    add_transposed,
    clear,
    columns_of,
    padded,
    shaped,
    span,
    transposed,
)
from ..square_root.products import add_outer, add_product, multiply, subtract_product
from ..square_root.row_by_row import times_Lam_T
from ..square_root.work import Entry, Stage, Work
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import load, splat, store, width


@routine
def add_weighted(w: Work, out: Matrix, sign: float, A: Matrix) -> None:
    """`out += sign A`, with each column times its weight."""
    for j in each(0, span(A.columns), width()):
        factor = sign * load(w.weights.data + j)
        for i in each(A.rows):
            to = out.data + (i * out.down + j)
            store(to, load(to) + factor * load(A.data + (i * A.down + j)))


@routine
def add_transition_terms(
    w: Work, s: Stage, update: Entry, e: Matrix, b: Matrix, x: Matrix, d_Q: Matrix, sign: float
) -> Matrix:
    """Those of the means, from `[de, e]` and `[x, dx]`. Return `dr`, which is the term for `u`.

    The log-likelihood's own terms come with them, times the weights and this `sign`.
    """
    half, both = e.columns // 2, shaped(w.score, w.call.n, e.columns)
    multiply(both, transposed(update.G), e)
    dr, r = columns_of(both, 0, b.columns), columns_of(both, half, b.columns)
    add_scaled(dr, splat(1.0), b)
    if d_Q.rows:
        add_outer(d_Q, r, dr, True)
    if sign:
        add_weighted(w, dr, sign, r)
    if d_Q.rows:
        add_outer(d_Q, dr, r, True)
    if s.fields.d_Phi.present:
        add_outer(s.d_Phi, columns_of(both, 0, x.columns), x, False)
    return dr


@routine
def add_observation_terms(
    w: Work, update: Entry, e: Matrix, x_next: Matrix, weighted: bool, t: int, steps: int
) -> None:
    """Those of the means, from `[de, e]` and `[x_next, dx_next]`."""
    if not observation_wanted(w):
        return
    f, columns, both = w.call.fields, steps * w.columns, score_of_y(w, update, e)
    d_lam, lam = columns_of(both, 0, columns), columns_of(both, padded(columns), columns)
    if f.d_R_sqrt.present:
        add_noise_products(w, lam, d_lam)
    if weighted:
        add_weighted(w, d_lam, 1.0, lam)
    if f.d_R_sqrt.present:
        add_noise_products(w, d_lam, lam)
    write_lam(w, t, steps, d_lam)
    if f.d_C.present:
        add_outer(w.d_C, both, x_next, False)


@inline
def of_lam(w: Work, s: Stage, T_T: Matrix) -> Matrix:
    return columns_of(T_T, 0, s.m)


@inline
def of_r(w: Work, s: Stage, T_T: Matrix) -> Matrix:
    return columns_of(T_T, padded(s.m), w.call.n)


@inline
def of_scores(w: Work, s: Stage, T_T: Matrix) -> Matrix:
    """The columns of both `lam` and `r`."""
    return columns_of(T_T, 0, padded(s.m) + w.call.n)


@inline
def of_state(w: Work, s: Stage, T_T: Matrix) -> Matrix:
    return columns_of(T_T, padded(s.m) + padded(w.call.n), w.call.n)


@routine
def map_to_scores(w: Work, s: Stage, update: Entry, T_T: Matrix, B: Matrix) -> None:
    """The rows of `T_T` for a vector that moves `e` by `-B`. The state's columns are cleared."""
    clear(T_T)
    if s.row_by_row:
        add_transposed(of_lam(w, s, T_T), splat(-1.0), times_Lam_T(w, update, B))
        subtract_product(of_r(w, s, T_T), transposed(B), update.G)
    else:  # `G` lies beside `Lam`
        subtract_product(T_T, transposed(B), of_scores(w, s, update.Lam))


@routine
def map_tilt_to_scores(w: Work, s: Stage, update: Entry, U_T: Matrix) -> None:
    """The rows for `b`, which moves `e` by `-K^T b`, and adds to the score of the state too."""
    map_to_scores(w, s, update, U_T, update.K_T)
    r = of_r(w, s, U_T)
    for i in each(r.rows):
        r[i, i] += 1.0


@routine
def add_covariance_terms(w: Work, s: Stage, T_T: Matrix, Z: Matrix, d_Q: Matrix) -> None:
    """Those of `T Z`, the tangent of the covariance of `lam`, `r` and the state."""
    f, lam, moved = w.call.fields, of_lam(w, s, T_T), of_lam(w, s, Z)
    if d_Q.rows:
        add_product(d_Q, transposed(of_r(w, s, T_T)), of_r(w, s, Z))
    if s.m and f.d_C.present:
        add_product(w.d_C, transposed(moved), of_state(w, s, T_T))
    if s.row_by_row and f.d_R_sqrt.present:
        for i in each(s.m):
            for j in each(Z.rows):
                w.d_R[i, 0] += lam[j, i] * moved[j, i]
    elif s.m and f.d_R_sqrt.present:
        add_product(w.d_R, transposed(lam), moved)
