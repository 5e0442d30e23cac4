"""The filter's reverse pass, over the gains on its tape.

`b` and `V / 2` are the derivatives of the loss by a filtered mean and covariance. Only the
symmetric part of `V` counts, so the recursion does not keep it symmetric.
"""

from ..square_root.gradient import correct_observation_terms, write_gradients
from ..square_root.matrix import (
    Matrix,
    add_scaled,
    add_transposed,
    clear,
    columns_of,
    copy,
    copy_reals,
    mirror,
    padded,
    rows_of,
    shaped,
    transposed,
)
from ..square_root.products import add_multiple, add_product, multiply, subtract_product
from ..square_root.tensors import gather_data, scatter_data
from ..square_root.work import Entry, Work, fetch, update_at
from ..toolchain.kinds import Vec
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import lanes, splat
from .terms import (
    add_covariance_terms,
    add_observation_terms,
    add_transition_terms,
    add_weighted,
    map_tilt_to_scores,
    of_scores,
    of_state,
)
from .tilt import add_covariance_tilt, carry_back, load_mean_tilt


@inline
def _own_d_Q(w: Work) -> Matrix:
    """That of the steps which share their matrices, since the term for `Phi` needs it apart."""
    f = w.steps.fields
    return rows_of(w.adjoint.d_Q, 0, w.call.n if f.d_Q_sqrt.present | f.d_Phi.present else 0)


@inline
def _weight_at(w: Work, step: int) -> Vec:
    """Of a step's log-likelihood, summed over the series that share its covariances."""
    if lanes() > 1:
        return w.weights[0, step]
    result = 0.0
    for s in each(w.count):
        result += w.weights.data[step * w.pitch + s]
    return splat(result)


@routine
def _reverse_means(w: Work, update: Entry, t: int) -> Matrix:
    """Return, for each step, the vector whose product with `(C'^T e)^T` enters `V`."""
    s, n, steps, e = w.steps, w.call.n, update.steps, update.z
    columns, half, weighted = e.columns, padded(e.columns), w.call.fields.by_log_likelihoods.present
    both = shaped(w.x, n, 2 * half)
    b, before = columns_of(both, 0, columns), columns_of(both, half, columns)
    weighted_e = shaped(w.part, s.m, columns)
    load_mean_tilt(w, s, b, t, steps)
    if weighted:
        weights = columns_of(w.weights, 0, columns)
        gather_data(w, weights, w.call.fields.by_log_likelihoods, t, steps)
        clear(weighted_e)
        add_weighted(w, weighted_e, 1.0, e)
        multiply(before, transposed(update.C_bar), weighted_e)
    carry_back(w, update.A, b, before, weighted != 0, steps)
    if weighted:
        add_multiple(before, splat(-0.5), transposed(update.C_bar), weighted_e)

    # The means after each step are those before the next, and `w.mean` has the last.
    xs_next, later = shaped(w.x_next, n, 2 * half), (steps - 1) * w.pitch
    if w.pitch == 1:
        clear(xs_next)
    copy_reals(xs_next, 0, update.x, w.pitch, later)
    copy_reals(xs_next, later, w.mean, 0, w.pitch)
    copy_reals(w.mean, 0, update.x, 0, w.pitch)
    multiply(columns_of(xs_next, half, columns), update.P, b)

    es = shaped(w.e, s.m, 2 * half)
    clear(columns_of(es, 0, columns))
    subtract_product(es, update.K_T, b)
    copy(columns_of(es, half, columns), e)
    dr = add_transition_terms(w, s, update, es, b, update.x, _own_d_Q(w), 1.0 * weighted)
    scatter_data(w, s.fields.d_u, t, steps, dr)
    add_observation_terms(w, update, es, xs_next, weighted != 0, t, steps)
    return before


@routine
def _reverse_covariances(w: Work, update: Entry, before: Matrix, t: int) -> None:
    a, n, steps, columns = w.adjoint, w.call.n, update.steps, w.columns
    scores, VA = shaped(a.rows, update.z.columns, n), shaped(a.square, n, n)
    multiply(scores, transposed(update.z), update.C_bar)
    for done in each(steps):
        step = steps - 1 - done
        add_covariance_tilt(w, w.steps, a.V, t + step)
        add_scaled(a.V_sum, splat(1.0), a.V)
        multiply(VA, a.V, update.A)
        multiply(a.V, transposed(update.A), VA)
        own = columns_of(before, step * columns, columns)
        add_multiple(a.V, splat(2.0), own, rows_of(scores, step * columns, columns))
        if w.call.fields.by_log_likelihoods.present:
            weight = _weight_at(w, step)
            add_multiple(a.V, -weight, transposed(update.C_bar), update.C_bar)
            a.weight_sum[0, 0] += weight


@routine
def symmetric_part(out: Matrix, V: Matrix) -> None:
    clear(out)
    add_scaled(out, splat(0.5), V)
    add_transposed(out, splat(0.5), V)


@routine
def _spend_sums(w: Work, update: Entry) -> None:
    """Add the terms of the steps that shared `update`. They are linear in the sums."""
    a, s, n, d_Q = w.adjoint, w.steps, w.call.n, _own_d_Q(w)
    U_T, V = shaped(a.T_T, n, padded(s.m) + padded(n) + n), shaped(a.square, n, n)
    Z = shaped(a.Z, n, U_T.columns)
    map_tilt_to_scores(w, s, update, U_T)
    copy(of_state(w, s, U_T), update.P)
    symmetric_part(V, a.V_sum)
    multiply(Z, V, of_scores(w, s, U_T))
    add_covariance_terms(w, s, U_T, Z, d_Q)
    if w.call.fields.by_log_likelihoods.present:
        correct_observation_terms(w, update, a.weight_sum[0, 0])
        add_multiple(a.d_Q, -a.weight_sum[0, 0], transposed(update.G), update.G)
        clear(a.weight_sum)
    mirror(d_Q)
    add_product(s.d_Phi, d_Q, update.Phi_P)
    add_scaled(s.d_Q, splat(1.0), a.d_Q)
    clear(a.d_Q)
    clear(a.V_sum)


@routine
def filter_back(w: Work, end: int) -> None:
    """Take back all the steps on the tape, which end before `end`."""
    while w.last:
        update = update_at(w.last)
        fetch(update.below, w.last if update.below else 0)
        end -= update.steps
        _reverse_covariances(w, update, _reverse_means(w, update, end), end)
        if update.owner:
            _spend_sums(w, update)
            write_gradients(w, w.steps, end, False)
        w.last = update.below
