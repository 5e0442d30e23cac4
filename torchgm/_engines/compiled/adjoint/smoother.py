"""The smoother's forward recursion, with the tangent of each law beside it.

The means of a step's `v = [lam; r; x_t; x_{t-1}]` move by `J dx + U b`. Their covariance moves by
`T [Pi, 0, 0; 0, V, Gamma; 0, Gamma^T, 0] T^T`, where `T = [J, N, M]`, and `N` and `M` are the
covariances of `v` with `x_t` and with `x_{t-1}`. `Pi` is what earlier tilts do to the covariance of
`x_{t-1}`. Keeping it apart from the later ones, `V`, spares a wide covariance from being squared.
"""

from ..square_root.forward import carry_means, go_on_with, start_with
from ..square_root.gradient import write_gradients
from ..square_root.matrix import (
    Matrix,
    add_scaled,
    add_transposed,
    clear,
    columns_of,
    copy,
    copy_transposed,
    padded,
    rows_of,
    shaped,
    transposed,
)
from ..square_root.products import add_multiple, add_product, multiply, recur, subtract_product
from ..square_root.steps import compress
from ..square_root.tensors import gather, scatter_data
from ..square_root.triangular import adopt
from ..square_root.work import Entry, Stage, Work, fetch, update_at
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import splat
from .terms import (
    add_covariance_terms,
    add_observation_terms,
    add_transition_terms,
    map_tilt_to_scores,
    map_to_scores,
    of_r,
    of_scores,
    of_state,
)
from .tilt import is_lagged


@inline
def _d_Q(s: Stage) -> Matrix:
    """With no rows, unless it is wanted."""
    return rows_of(s.d_Q, 0, s.d_Q.rows if s.fields.d_Q_sqrt.present else 0)


@inline
def _T_T(w: Work, s: Stage) -> Matrix:
    """The rows of `J` and `N`, and those of `M` where the loss reads lag-one covariances."""
    n, inputs = w.call.n, s.Phi.columns
    rows = inputs + n + (inputs if is_lagged(w, s) else 0)
    return shaped(w.adjoint.T_T, rows, padded(s.m) + 2 * padded(n) + inputs)


@inline
def _of_inputs(w: Work, s: Stage, T_T: Matrix) -> Matrix:
    return columns_of(T_T, padded(s.m) + 2 * padded(w.call.n), s.Phi.columns)


@inline
def _on_inputs(s: Stage, square: Matrix) -> Matrix:
    return rows_of(columns_of(square, 0, s.Phi.columns), 0, s.Phi.columns)


@routine
def _advance_means(w: Work, s: Stage, update: Entry, t: int) -> None:
    n, inputs, steps, b = w.call.n, s.Phi.columns, update.steps, update.b
    columns, half = b.columns, padded(b.columns)
    xs, xs_next = shaped(w.x, inputs, 2 * half), shaped(w.x_next, n, 2 * half)
    x, dx = columns_of(xs, 0, columns), columns_of(xs, half, columns)
    dx_next, es = columns_of(xs_next, half, columns), shaped(w.e, update.z.rows, 2 * half)
    carry_means(w, s, update, update.z, x, columns_of(xs_next, 0, columns), t, steps)

    noises = shaped(w.scratch, update.noise_T.rows, columns)
    multiply(noises, update.noise_T, b)
    start_with(w, dx, w.adjoint.d_mean)
    recur(dx_next, False, transposed(update.noise_T), noises, update.A, w.adjoint.d_mean, 1)
    go_on_with(w, dx, dx_next, steps)

    de, e = columns_of(es, 0, columns), columns_of(es, half, columns)
    clear(de)
    copy(e, update.z)
    subtract_product(e, update.C_bar, x)
    subtract_product(de, update.C_bar, dx)
    subtract_product(de, update.K_T, b)
    sign = -1.0 if w.call.fields.weight.present else 0.0
    dr = add_transition_terms(w, s, update, es, b, xs, _d_Q(s), sign)
    scatter_data(w, s.fields.d_u, t, steps, dr)
    if s.m:
        add_observation_terms(w, update, es, xs_next, False, t, steps)


@routine
def _load_gains(w: Work, s: Stage, update: Entry) -> None:
    """`J` and `U`. The rows of `U` follow those of `M`."""
    T_T, n, inputs = _T_T(w, s), w.call.n, s.Phi.columns
    J_T, U_T = rows_of(T_T, 0, inputs), rows_of(T_T, 2 * inputs + n, n)
    map_to_scores(w, s, update, J_T, update.C_bar)
    map_tilt_to_scores(w, s, update, U_T)
    copy_transposed(of_state(w, s, J_T), update.A)
    multiply(of_state(w, s, U_T), transposed(update.noise_T), update.noise_T)


@routine
def _load_covariances(w: Work, s: Stage, update: Entry) -> bool:
    """`N = U + J L (A L)^T` and `M = J L L^T`. Move `L` on, and say if it has converged."""
    T_T, n, inputs = _T_T(w, s), w.call.n, s.Phi.columns
    JL_T, N_T = shaped(w.adjoint.Z, inputs, T_T.columns), rows_of(T_T, inputs, n)
    multiply(JL_T, s.L_T, columns_of(T_T, 0, T_T.columns - inputs))
    copy(_of_inputs(w, s, JL_T), s.L_T)
    AL = transposed(of_state(w, s, JL_T))
    copy(N_T, rows_of(T_T, 2 * inputs + n, n))
    add_product(N_T, AL, JL_T)
    if is_lagged(w, s):
        multiply(rows_of(T_T, inputs + n, inputs), transposed(s.L_T), JL_T)
    elif w.call.fields.weight.present:
        M_T = rows_of(T_T, inputs + n, inputs)
        multiply(of_r(w, s, M_T), transposed(s.L_T), of_r(w, s, JL_T))
    return adopt(w.steps.L_T, compress(w, AL, update.noise_T), w.spread)


@routine
def _move_covariance(T_T: Matrix, Pi: Matrix, V: Matrix, Gamma: Matrix, Z: Matrix) -> None:
    """The right two of the three factors of the tangent."""
    inputs, n = Pi.rows, V.rows
    N_T, middle = rows_of(T_T, inputs, n), rows_of(Z, inputs, n)
    multiply(Z, Pi, T_T)
    multiply(middle, V, N_T)
    if T_T.rows > inputs + n:
        add_product(middle, Gamma, rows_of(T_T, inputs + n, inputs))
        multiply(rows_of(Z, inputs + n, inputs), transposed(Gamma), N_T)


@routine
def _advance_covariance(w: Work, s: Stage, update: Entry, step: int, t: int) -> None:
    """Step `t`, which leaves its terms in the sums."""
    a, n, T_T = w.adjoint, w.call.n, of_state(w, s, _T_T(w, s))
    both, Z = rows_of(update.V, step * n, n), shaped(a.Z, T_T.rows, n)
    add_scaled(a.Pi_sum, splat(1.0), a.Pi)
    add_scaled(a.V_sum, splat(1.0), both)
    a.weight_sum[0, 0] += w.weight[0, 0]
    if is_lagged(w, s):
        gather(a.given, s.fields.by_lag_one_cov, t, 1)
        add_scaled(a.Gamma_sum, splat(1.0), a.given)
    _move_covariance(T_T, _on_inputs(s, a.Pi), columns_of(both, padded(n), n), a.given, Z)
    multiply(a.Pi, transposed(T_T), Z)


@routine
def _spend_sums(w: Work, s: Stage, update: Entry) -> None:
    """Add the terms of the steps that shared `T`. They are linear in the sums."""
    a, n, inputs, T_T = w.adjoint, w.call.n, s.Phi.columns, _T_T(w, s)
    Z = shaped(a.Z, T_T.rows, T_T.columns)
    _move_covariance(of_scores(w, s, T_T), _on_inputs(s, a.Pi_sum), a.V_sum, a.Gamma_sum, Z)
    with_r = of_r(w, s, Z)
    if w.call.fields.weight.present:  # the divergence has minus the transition's own terms
        weight, M_T = a.weight_sum[0, 0], rows_of(T_T, inputs + n, inputs)
        add_scaled(rows_of(with_r, 0, inputs), -weight, of_r(w, s, M_T))
        add_multiple(s.d_Q, weight, transposed(update.G), update.G)
        clear(a.weight_sum)
    if s.fields.d_Phi.present:
        later = rows_of(_of_inputs(w, s, T_T), inputs, T_T.rows - inputs)
        add_transposed(s.d_Phi, splat(1.0), rows_of(with_r, 0, inputs))
        add_product(s.d_Phi, transposed(rows_of(with_r, inputs, later.rows)), later)
    add_covariance_terms(w, s, T_T, Z, _d_Q(s))
    clear(a.Pi_sum)
    clear(a.V_sum)
    if is_lagged(w, s):
        clear(a.Gamma_sum)


@routine
def leave_prior(w: Work, update: Entry) -> None:
    """Start from the posterior of `delta`, whose tilt is in hand, and take the prior's step."""
    a, s = w.adjoint, w.prior
    whitened = shaped(w.x, w.call.q, w.columns)
    multiply(whitened, s.L_T, a.b)
    multiply(a.d_mean, transposed(s.L_T), whitened)
    _advance_means(w, s, update, 0)
    if w.covariances:
        _load_gains(w, s, update)
        _load_covariances(w, s, update)
        _advance_covariance(w, s, update, 0, 0)
        _spend_sums(w, s, update)
    write_gradients(w, s, 0, True)


@routine
def tangents_forward(w: Work, t: int) -> None:
    """Take all the steps on the tape, of which the first is `t`."""
    s, loaded, converged = w.steps, False, False
    while w.last:
        update = update_at(w.last)
        if update.steps:
            fetch(w.last - w.step_bytes, w.last)
            _advance_means(w, s, update, t)
        for step in each(update.steps if w.covariances else 0):
            if not loaded:
                _load_gains(w, s, update)
            loaded, converged = True, converged or _load_covariances(w, s, update)
            _advance_covariance(w, s, update, step, t + step)
            if not converged:
                _spend_sums(w, s, update)
        t += update.steps
        if update.owner:
            if converged:
                _spend_sums(w, s, update)
            write_gradients(w, s, t - 1, False)
            loaded = converged = False
        w.last = update.below
