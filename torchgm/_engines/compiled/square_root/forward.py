"""The forward recursion: the smoothed laws, through the posterior transitions on the tape."""

from ..runtime.call import GRADIENT, SMOOTH, Field
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import lanes
from .backward import sums_of_squares
from .divergence import add_expected_fit
from .gradient import add_terms, add_whitened_terms, write_gradients
from .matrix import (
    Matrix,
    clear,
    columns_of,
    copy_reals,
    copy_transposed,
    padded,
    rows_of,
    shaped,
    transposed,
)
from .moments import add_moments, spend_moments
from .products import add_product, multiply, recur
from .steps import compress
from .tensors import gather_data, leads, look_ahead, scatter, scatter_data
from .triangular import adopt, clear_below_diagonal
from .work import Entry, Stage, Work, fetch, update_at


@inline
def start_with(w: Work, x: Matrix, state: Matrix) -> None:
    """The first step of `x`, which holds the states before each step of a run."""
    if w.pitch == 1:
        clear(x)
    copy_reals(x, 0, rows_of(state, 0, x.rows), 0, w.pitch)


@inline
def go_on_with(w: Work, x: Matrix, x_next: Matrix, steps: int) -> None:
    """Its other steps."""
    if steps > 1:
        copy_reals(x, w.pitch, rows_of(x_next, 0, x.rows), 0, (steps - 1) * w.pitch)


@routine
def carry_means(
    w: Work, s: Stage, update: Entry, z: Matrix, x: Matrix, x_next: Matrix, t: int, steps: int
) -> None:
    """`x_next = A x + u + K z'` for so many steps from `t` on. The smoother has no use for `x`."""
    K, has_offset, keeps = transposed(update.K_T), s.fields.u.present != 0, w.call.task != SMOOTH
    if steps == 1:
        look_ahead(w, s.fields.mean, t, 1)
        look_ahead(w, s.fields.u, t, 1)
    if keeps:
        start_with(w, x, w.mean)
    if has_offset:
        gather_data(w, x_next, s.fields.u, t, steps)
    if s.fields.link_offset.present:
        if not has_offset:
            clear(x_next)
        add_product(x_next, K, z)
        scatter_data(w, s.fields.link_offset, t, steps, x_next)
        K, has_offset = columns_of(K, 0, 0), True
    recur(columns_of(x_next, 0, z.columns), has_offset, K, z, update.A, w.mean, 1)
    if keeps:
        go_on_with(w, x, x_next, steps)
    scatter_data(w, s.fields.mean, t, steps, x_next)


@routine
def _write_steps(w: Work, f: Field, t: int, steps: int, A: Matrix) -> None:
    for step in each(steps if f.present and leads(w) else 0):
        scatter(w, f, t + step, A)


@routine
def write_covariances(w: Work, s: Stage, t: int, steps: int) -> None:
    _write_steps(w, s.fields.cov_sqrt, t, steps, transposed(w.steps.L_T))
    if s.fields.variance.present:
        _write_steps(w, s.fields.variance, t, steps, sums_of_squares(w, w.steps.L_T))


@routine
def _write_links(w: Work, s: Stage, update: Entry, t: int, steps: int) -> None:
    noise_T = compress(w, columns_of(update.A, 0, 0), update.noise_T)
    clear_below_diagonal(noise_T)
    _write_steps(w, s.fields.link_matrix, t, steps, update.A)
    _write_steps(w, s.fields.link_noise_sqrt, t, steps, transposed(noise_T))


@routine
def advance(
    w: Work, s: Stage, update: Entry, done: int, t: int, steps: int, converged: bool
) -> bool:
    """Take so many steps of `update` past those `done`, and say if the covariance has converged.

    Until it has, that is one step.
    """
    n, inputs, means = w.call.n, s.Phi.columns, padded(steps * w.columns)
    z = columns_of(update.z, done * w.columns, steps * w.columns)
    if w.pitch == 1 and steps < update.steps:  # these columns share their registers with others
        z = shaped(w.part, z.rows, steps)
        clear(z)
        copy_reals(z, 0, update.z, done, steps)
    x, x_next = shaped(w.x, inputs, means + inputs), shaped(w.x_next, n, means + inputs)
    carry_means(w, s, update, z, columns_of(x, 0, means), columns_of(x_next, 0, means), t, steps)
    if s.fields.link_matrix.present:
        _write_links(w, s, update, t, steps)
    if s.m and not w.covariances:
        if w.call.task == GRADIENT:
            x, x_next = columns_of(x, 0, means), columns_of(x_next, 0, means)
            add_terms(w, s, update, z, x, x_next, t, steps)
            if update.whitened:
                add_whitened_terms(w, update_at(update.below), x_next, t)
        return True

    L, AL = columns_of(x, means, inputs), columns_of(x_next, means, inputs)
    if lanes() == 1:
        clear(L)
    copy_transposed(L, s.L_T)
    if not (converged and update.rotated) or s.fields.lag_one_cov.present:
        multiply(AL, update.A, L)
    if s.fields.lag_one_cov.present:
        lag = shaped(w.score, n, inputs)
        multiply(lag, AL, s.L_T)
        _write_steps(w, s.fields.lag_one_cov, t, steps, lag)
    if w.call.task == GRADIENT and update.rotated:
        add_moments(w, update, z, x, t, steps)
    elif w.call.task == GRADIENT:
        add_terms(w, s, update, z, x, x_next, t, steps)
    if not converged:
        converged = adopt(w.steps.L_T, compress(w, AL, update.noise_T), w.spread)
    if w.call.task == GRADIENT and update.whitened:
        copy_transposed(AL, s.L_T)
        add_whitened_terms(w, update_at(update.below), x_next, t)
    if w.call.task == SMOOTH:
        write_covariances(w, s, t, steps)
    if s.m and w.call.fields.divergence.present:
        copy_transposed(L, w.steps.L_T)
        add_expected_fit(w, columns_of(x_next, 0, z.columns), L, t, steps)
    return converged


@routine
def forward(w: Work, t: int) -> None:
    """Take all the steps on the tape, of which the first is `t`."""
    converged = not w.covariances
    while w.last:
        update, done = update_at(w.last), 0
        if update.steps:
            fetch(w.last - w.step_bytes, w.last)
        while done < update.steps:
            steps = update.steps - done if converged else 1
            converged = advance(w, w.steps, update, done, t, steps, converged)
            done, t = done + steps, t + steps
        if update.owner:
            converged = not w.covariances
            if w.call.task == GRADIENT and update.rotated and w.covariances:
                spend_moments(w, update, t - 1)
            write_gradients(w, w.steps, t - 1, False)
        w.last = update.below
