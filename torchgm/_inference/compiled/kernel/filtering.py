"""The forward filter, in square-root form. Once it has converged, it takes runs of steps."""

from ..toolchain.language import routine
from ..toolchain.simd import lanes
from .backward import sums_of_squares
from .forward import carry_means, write_covariances
from .matrix import (
    Matrix,
    clear,
    columns_of,
    copy,
    copy_transposed,
    padded,
    rows_of,
    shaped,
    transposed,
)
from .model import check_pivots, gather_residuals, load_step, load_transition, repeats, set_log_step
from .products import multiply, subtract_product
from .steps import compress, new_update, noise_array
from .tensors import gather_data, scatter_data
from .triangular import adopt, solve, triangularize
from .work import Update, Work, allocate


@routine
def _check_noise(w: Work, C: Matrix) -> None:
    """The filter could bear a singular `C Q C^T + R`, but the model is refused all the same."""
    array = noise_array(w, C, C.rows, w.steps.Q_sqrt, 0)
    triangularize(array, C.rows, C.rows)
    check_pivots(w, rows_of(array, 0, C.rows))


@routine
def _condition(w: Work, C: Matrix, F: Matrix, update: Update) -> Matrix:
    """Move the covariance on by the loaded step, where `F = [Phi L, Q^{1/2}]`. Return `S^T`::

    [N^T      0  ]          [S^T   K^T]
    [(C F)^T  F^T]    ->    [0     L^T]
    """
    s, n, m = w.steps, w.call.n, w.call.m
    L = shaped(w.x, n, n)
    clear(L)
    copy_transposed(L, s.L_T)
    multiply(F, s.Phi, L)
    for i in range(n):
        for j in range(w.call.k):
            F[i, n + j] = s.Q_sqrt[i, j]
    array = noise_array(w, C, m, F, n)
    S_T, right = columns_of(rows_of(array, 0, m), 0, m), columns_of(array, padded(m), n)
    update.K_T, update.noise_T = rows_of(right, 0, m), rows_of(right, m, F.columns)
    copy_transposed(update.noise_T, F)
    triangularize(array, m, m)
    triangularize(update.noise_T, n, 0)
    set_log_step(w, S_T, m)

    multiply(update.C_bar, C, s.Phi)
    solve(S_T, update.C_bar)
    copy(update.A, s.Phi)
    subtract_product(update.A, transposed(update.K_T), update.C_bar)
    return S_T


@routine
def _run(w: Work, C: Matrix, S_T: Matrix, update: Update, t: int, steps: int) -> None:
    """Move the means on by so many steps from `t` on, and write the results."""
    s, n, columns = w.steps, w.call.n, steps * w.columns
    z, x, x_next = shaped(w.e, s.m, columns), shaped(w.x, n, columns), shaped(w.x_next, n, columns)
    gather_residuals(w, z, t, steps)
    if s.fields.u.present:
        gather_data(w, x, s.fields.u, t, steps)
        subtract_product(z, C, x)
    solve(S_T, z)
    clear(x)
    carry_means(w, s, update.A, update.K_T, z, x, x_next, t, steps)
    subtract_product(z, update.C_bar, x)
    write_covariances(w, s, t, steps)

    terms = sums_of_squares(w, z)
    for step in range(steps):
        for i in range(w.count):
            term = terms.data + (step * w.pitch + i)
            term[0] = -w.log_step[0 if lanes() == 1 else i] - 0.5 * term[0]
            w.log_c[i] += term[0]
    scatter_data(w, w.call.fields.log_likelihoods, t, steps, terms, False)


@routine
def filter_forward(w: Work) -> None:
    """All the steps, from a proper prior."""
    c, f, s = w.call, w.call.fields, w.steps
    load_transition(w, w.prior, 0, True)
    gather_data(w, w.mean, f.prior.u, 0, 1)
    adopt(s.L_T, compress(w, w.prior.Phi, w.prior.Q_sqrt_T))

    w.top = w.tape
    update, F = new_update(w, s, 0), allocate(w, c.n, c.n + c.k)
    update.C_bar = rows_of(update.C_bar, 0, c.m)
    S_T = C = rows_of(s.H, 0, c.m)
    t, converged = 0, False
    while t < c.T and not w.gaps_differ:
        steps = repeats(w, t - 1, 1, c.T - t) if converged else 0
        if steps == 0:
            if load_step(w, t, t == 0):
                _check_noise(w, C)
            S_T, steps = _condition(w, C, F, update), 1
            converged = adopt(s.L_T, update.noise_T)
        _run(w, C, S_T, update, t, steps)
        t += steps
