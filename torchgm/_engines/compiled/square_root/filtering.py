"""The forward filter, in square-root form. Once it has converged, it takes runs of steps."""

from ..toolchain.language import routine
from ..toolchain.loops import each
from ..toolchain.simd import eps, lanes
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
from .model import (
    check_pivots,
    gather_residuals,
    load_step,
    load_transition,
    noise_exceeds,
    repeats,
    set_log_step,
)
from .products import multiply, subtract_product
from .row_by_row import keep_rows
from .steps import compress, factor, new_update, push, select_seen, share, whiten
from .tensors import gather_data, scatter_data
from .triangular import adopt, triangularize
from .work import Entry, Work, allocate, is_replay


@routine
def _condition(w: Work, C: Matrix, F: Matrix, F_T: Matrix, update: Entry) -> Matrix:
    """The loaded step's matrices, with `F = [Phi L, Q^{1/2}]` for its noise. Return `S^T`."""
    s, n = w.steps, w.call.n
    L = shaped(w.x, n, n)
    clear(L)
    copy_transposed(L, s.L_T)
    multiply(F, s.Phi, L)
    copy_transposed(columns_of(F, n, w.call.k), s.Q_sqrt_T)
    copy_transposed(F_T, F)
    S_T = factor(w, s, C, F, F_T, True)
    update.K_T, update.noise_T = w.K_T, w.noise_T
    triangularize(update.noise_T, n, 0)
    if not is_replay(w):
        set_log_step(w, S_T, s.m)

    multiply(update.C_bar, C, s.Phi)
    whiten(w, s, S_T, C, update.C_bar)
    copy(update.A, s.Phi)
    subtract_product(update.A, transposed(update.K_T), update.C_bar)
    return S_T


@routine
def _record(w: Work, C: Matrix, S_T: Matrix, update: Entry) -> Entry:
    """Put on the tape the gains of the step that was just conditioned, and room for the rest."""
    s, n, kept = w.steps, w.call.n, push(w)
    width_of_Lam = padded(n) + 1 if s.row_by_row else s.m
    block = allocate(w, s.m, padded(width_of_Lam) + n)
    kept.Lam = columns_of(block, 0, width_of_Lam)
    kept.G = columns_of(block, padded(width_of_Lam), n)
    kept.C_bar, kept.K_T, kept.A = allocate(w, s.m, n), allocate(w, s.m, n), allocate(w, n, n)
    kept.Phi_P, kept.P, kept.owner = allocate(w, n, n), allocate(w, n, n), True
    copy(kept.C_bar, update.C_bar)
    copy(kept.K_T, update.K_T)
    copy(kept.A, update.A)
    copy(kept.G, C)
    if s.row_by_row:
        keep_rows(w, kept, C, S_T)
    else:
        select_seen(w, kept.Lam)
    whiten(w, s, S_T, C, kept.G if s.row_by_row else block)
    return kept


@routine
def _run(w: Work, C: Matrix, S_T: Matrix, update: Entry, t: int, steps: int) -> None:
    """Move the means on by so many steps from `t` on. The residuals go in `update.z`."""
    s, z, x = w.steps, update.z, update.x
    gather_residuals(w, z, t, steps)
    if s.fields.u.present:
        gather_data(w, x, s.fields.u, t, steps)
        subtract_product(z, C, x)
    whiten(w, s, S_T, C, z)
    carry_means(w, s, update, z, x, shaped(w.x_next, x.rows, x.columns), t, steps)
    subtract_product(z, update.C_bar, x)


@routine
def _write_results(w: Work, residuals: Matrix, t: int, steps: int) -> None:
    write_covariances(w, w.steps, t, steps)
    scatter_data(w, w.call.fields.residuals, t, steps, residuals)
    terms = sums_of_squares(w, residuals)
    log_c, log_step, pitch = w.log_c, w.log_step, w.pitch
    for step in each(steps):
        for i in each(w.count):
            term = terms.data + (step * pitch + i)
            term[0] = -log_step[0 if lanes() == 1 else i] - 0.5 * term[0]
            log_c[i] += term[0]
    scatter_data(w, w.call.fields.log_likelihoods, t, steps, terms)


@routine
def start_filter(w: Work) -> None:
    """The law of `x_0`, which is proper."""
    load_transition(w, w.prior, 0, True)
    gather_data(w, w.mean, w.prior.fields.u, 0, 1)
    adopt(w.steps.L_T, compress(w, w.prior.Phi, w.prior.Q_sqrt_T), w.spread)


@routine
def filter_forward(w: Work, start: int) -> int:
    """Take the steps from `start` on, for a gradient until the tape is full. Return the next."""
    c, s, keeps = w.call, w.steps, is_replay(w)
    w.top = w.filter_room
    kept = update = new_update(w, s, 0)
    F, F_T = allocate(w, c.n, c.n + c.k), allocate(w, c.n + c.k, c.n)
    clear(F)
    clear(F_T)
    update.C_bar = rows_of(update.C_bar, 0, c.m)
    S_T = C = rows_of(s.H, 0, c.m)
    t, converged, w.top, w.last = start, False, w.tape, 0
    while t < c.T and not w.gaps_differ and w.top <= w.tape_full:
        steps = repeats(w, t - 1, 1, c.T - t) if converged else 0
        if steps == 0:
            # The filter could bear a singular C Q C^T + R, but the model is refused all the same.
            if load_step(w, t, t == start) and not (keeps or noise_exceeds(w, 32 * eps())):
                check_pivots(w, factor(w, s, C, s.Q_sqrt, s.Q_sqrt_T, False))
            S_T, steps = _condition(w, C, F, F_T, update), 1
            if keeps:
                kept = _record(w, C, S_T, update)
                multiply(kept.Phi_P, columns_of(F, 0, c.n), s.L_T)
            converged = adopt(s.L_T, update.noise_T, w.spread)
            if keeps:
                multiply(kept.P, transposed(s.L_T), s.L_T)
        elif keeps:
            kept = share(w, kept)
        columns = steps * w.columns
        if keeps:
            kept.z, kept.x, kept.steps = allocate(w, c.m, columns), allocate(w, c.n, columns), steps
            update.z, update.x = kept.z, kept.x
        else:
            update.z, update.x = shaped(w.e, c.m, columns), shaped(w.x, c.n, columns)
        _run(w, C, S_T, update, t, steps)
        if not keeps:
            _write_results(w, update.z, t, steps)
        t += steps
    return t
