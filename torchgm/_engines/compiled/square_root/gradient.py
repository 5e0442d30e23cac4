"""The gradient of the log-likelihood, in closed form. `plain/gradient.py` has it in torch.

A vector is held as columns: its mean for each step and series, then columns whose outer products
are its posterior covariance. Outer products of those give the expectations.
"""

from ..runtime.call import Field
from ..toolchain.kinds import Vec
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import first_lane, lanes, load, splat, store, width
from .matrix import (
    Matrix,
    add_scaled,
    clear,
    columns_of,
    copy,
    mirror,
    padded,
    rows_of,
    shaped,
    span,
    transposed,
)
from .products import add_multiple, add_outer, multiply, subtract_product
from .row_by_row import subtract_precisions, times_Lam_T
from .tensors import gather, gather_data, scatter, scatter_data
from .work import Entry, Stage, Work


@routine
def load_weights(w: Work) -> None:
    """The weight of each series, repeated for each step of a block."""
    weights = w.weights.data
    if w.call.fields.weight.present:
        gather_data(w, w.weights, w.call.fields.weight, 0, w.call.block)
    else:
        for i in each(w.call.block * w.pitch):
            weights[i] = 1.0
    for s in each(w.count):
        w.weight.data[0 if lanes() == 1 else s] += weights[s]


@routine
def weigh(w: Work, A: Matrix, means: int, weight: Vec) -> Matrix:
    """`A`, with each of its first columns times its series' weight, and the rest times `weight`."""
    if not w.call.fields.weight.present and (means == A.columns or first_lane(weight) == 1):
        return A
    out = shaped(w.weighted, A.rows, A.columns)
    for j in each(0, span(A.columns), width()):
        factor = load(w.weights.data + j) if j < span(means) else weight
        for i in each(A.rows):
            store(out.data + (i * out.down + j), factor * load(A.data + (i * A.down + j)))
    return out


@routine
def write_lam(w: Work, t: int, steps: int, lam: Matrix) -> None:
    """`d/dd = -d/dy = E[lam]`."""
    scatter_data(w, w.call.fields.d_d, t, steps, lam)
    if w.call.fields.d_y.present:
        negated = shaped(w.scratch, lam.rows, steps * w.columns)
        clear(negated)
        add_scaled(negated, splat(-1.0), lam)
        scatter_data(w, w.call.fields.d_y, t, steps, negated)


@routine
def _residuals(w: Work, update: Entry, z: Matrix, x: Matrix) -> Matrix:
    """`e = z' - C' x`."""
    e = shaped(w.e, z.rows, x.columns)
    copy(e, z)
    clear(columns_of(e, padded(z.columns), x.columns - padded(z.columns)))
    subtract_product(e, update.C_bar, x)
    return e


@inline
def observation_wanted(w: Work) -> bool:
    f = w.call.fields
    return (f.d_C.present | f.d_R_sqrt.present | f.d_d.present | f.d_y.present) != 0


@inline
def score_of_y(w: Work, update: Entry, e: Matrix) -> Matrix:
    """`lam = Lam^T e`."""
    if w.steps.row_by_row:
        return times_Lam_T(w, update, e)
    lam = shaped(w.score, w.call.m, e.columns)
    multiply(lam, transposed(update.Lam), e)
    return lam


@routine
def add_noise_products(w: Work, A: Matrix, B: Matrix) -> None:
    """`d_R += A B^T`, of which row by row there is only the diagonal."""
    if w.steps.row_by_row:
        for i in each(A.rows):
            add_outer(rows_of(w.d_R, i, 1), rows_of(A, i, 1), rows_of(B, i, 1), False)
    else:
        add_outer(w.d_R, A, B, True)


@routine
def correct_observation_terms(w: Work, update: Entry, weight: Vec) -> None:
    """Take `Lam^T Lam` from `d_R`, and `Lam^T K^T` from `d_C`."""
    f, row_by_row = w.call.fields, w.steps.row_by_row
    if f.d_R_sqrt.present and row_by_row:
        subtract_precisions(w, w.d_R, weight, update)
    elif f.d_R_sqrt.present:
        add_multiple(w.d_R, -weight, transposed(update.Lam), update.Lam)
    if f.d_C.present and row_by_row:
        add_scaled(w.d_C, -weight, times_Lam_T(w, update, update.K_T))
    elif f.d_C.present and update.K_T.rows:
        add_multiple(w.d_C, -weight, transposed(update.Lam), update.K_T)


@routine
def _add_observation_terms(
    w: Work, update: Entry, e: Matrix, x_next: Matrix, t: int, steps: int
) -> None:
    f, weight, lam = w.call.fields, steps * w.weight[0, 0], score_of_y(w, update, e)
    weighted = weigh(w, lam, padded(steps * w.columns), weight)
    write_lam(w, t, steps, weighted)
    if f.d_R_sqrt.present:
        add_noise_products(w, weighted, lam)
    if f.d_C.present:
        add_outer(w.d_C, weighted, x_next, False)
    correct_observation_terms(w, update, weight)


@routine
def add_terms(
    w: Work, s: Stage, update: Entry, z: Matrix, x: Matrix, x_next: Matrix, t: int, steps: int
) -> None:
    """Add the terms of so many steps from `t` on, with `r = G^T e`."""
    weight, e = steps * w.weight[0, 0], _residuals(w, update, z, x)
    if s.fields.d_Phi.present or s.fields.d_Q_sqrt.present or s.fields.d_u.present:
        r = shaped(w.score, w.call.n, e.columns)
        multiply(r, transposed(update.G), e)
        weighted = weigh(w, r, padded(z.columns), weight)
        scatter_data(w, s.fields.d_u, t, steps, weighted)
        if s.fields.d_Phi.present:
            add_outer(s.d_Phi, weighted, x, False)
        if s.fields.d_Q_sqrt.present:
            add_outer(s.d_Q, weighted, r, True)
            add_multiple(s.d_Q, -weight, transposed(update.G), update.G)

    if s.m and not update.whitened and observation_wanted(w):
        _add_observation_terms(w, update, e, x_next, t, steps)


@routine
def add_whitened_terms(w: Work, seen: Entry, x_next: Matrix, t: int) -> None:
    """The terms of an observation that was whitened first, from the smoothed state that it saw."""
    if observation_wanted(w):
        _add_observation_terms(w, seen, _residuals(w, seen, seen.z, x_next), x_next, t, 1)


@inline
def _due(f: Field, finished: bool) -> bool:
    return f.present != 0 and (f.step == 0) == finished


@routine
def _write_matrix(w: Work, f: Field, t: int, sums: Matrix) -> None:
    scatter(w, f, t, sums)
    clear(sums)


@routine
def _write_factor(
    w: Work, f: Field, t: int, sums: Matrix, given: Field, factor: Matrix, diagonal: bool
) -> None:
    """The derivative in a square root is the sums times that root."""
    product = shaped(w.scratch, factor.rows, factor.columns)
    if given.step:
        gather(factor, given, t, 1)
    if diagonal:
        for i in each(factor.rows):
            product[i, 0] = sums[i, 0 if w.call.row_by_row else i] * factor[i, 0]
    else:
        mirror(sums)
        multiply(product, sums, factor)
    scatter(w, f, t, product)
    clear(sums)


@routine
def write_gradients(w: Work, s: Stage, t: int, finished: bool) -> None:
    """Write the sums for the matrices of step `t`, or if `finished`, for the constant ones."""
    f = w.call.fields
    if _due(s.fields.d_Phi, finished):
        _write_matrix(w, s.fields.d_Phi, t, s.d_Phi)
    if _due(s.fields.d_Q_sqrt, finished):
        _write_factor(w, s.fields.d_Q_sqrt, t, s.d_Q, s.fields.Q_sqrt, s.Q_sqrt, False)
    if s.m and _due(f.d_C, finished):
        _write_matrix(w, f.d_C, t, w.d_C)
    if s.m and _due(f.d_R_sqrt, finished):
        _write_factor(w, f.d_R_sqrt, t, w.d_R, f.R_sqrt, w.R_sqrt, w.call.diagonal != 0)
