"""The forward recursion: the smoothed laws, through the posterior transitions on the tape."""

from ..call import GRADIENT
from ..toolchain.language import routine
from ..toolchain.simd import address_of
from .gradient import accumulate, write_gradients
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
from .products import add_product, multiply, recur
from .steps import compress
from .tensors import gather_data, scatter, scatter_data
from .triangular import adopt, clear_below_diagonal
from .work import Stage, Update, Work, update_at


@routine
def carry_means(
    w: Work,
    s: Stage,
    A: Matrix,
    K_T: Matrix,
    z: Matrix,
    x: Matrix,
    x_next: Matrix,
    t: int,
    steps: int,
) -> None:
    """`x_next = A x + u + K z'` for so many steps from `t` on. `x` must come as zeros."""
    gather_data(w, x_next, s.fields.u, t, steps)
    add_product(x_next, transposed(K_T), z)
    scatter_data(w, s.fields.link_offset, t, steps, x_next, False)
    copy_reals(x, 0, rows_of(w.mean, 0, x.rows), 0, w.pitch)
    recur(x_next, A, w.mean, 0, steps, 1)
    copy_reals(x, w.pitch, rows_of(x_next, 0, x.rows), 0, (steps - 1) * w.pitch)
    scatter_data(w, s.fields.mean, t, steps, x_next, False)


@routine
def write_covariances(w: Work, s: Stage, t: int, steps: int) -> None:
    for step in range(steps if s.fields.cov_sqrt.present else 0):
        scatter(w, s.fields.cov_sqrt, t + step, transposed(w.steps.L_T))


@routine
def _write_links(w: Work, s: Stage, update: Update, t: int, steps: int) -> None:
    noise_T = compress(w, columns_of(update.A, 0, 0), update.noise_T)
    clear_below_diagonal(noise_T)
    for step in range(steps):
        scatter(w, s.fields.link_matrix, t + step, update.A)
        scatter(w, s.fields.link_noise_sqrt, t + step, transposed(noise_T))


@routine
def advance(
    w: Work, s: Stage, update: Update, done: int, t: int, steps: int, converged: bool
) -> bool:
    """Take so many steps of `update` past those `done`, and say if the covariance has converged.

    Until it has, that is one step.
    """
    n, inputs, means = w.call.n, s.Phi.columns, padded(steps * w.columns)
    x, x_next = shaped(w.x, inputs, means + inputs), shaped(w.x_next, n, means + inputs)
    e = shaped(w.e, s.H.rows, means + inputs)
    clear(x)
    clear(e)
    copy_reals(e, 0, update.z, done * w.pitch, steps * w.pitch)
    z, before, after = (
        columns_of(e, 0, means),
        columns_of(x, 0, means),
        columns_of(x_next, 0, means),
    )
    carry_means(w, s, update.A, update.K_T, z, before, after, t, steps)

    L, AL = columns_of(x, means, inputs), columns_of(x_next, means, inputs)
    copy_transposed(L, s.L_T)
    multiply(AL, update.A, L)
    if w.call.task == GRADIENT:
        accumulate(w, s, update, x, x_next, e, t, steps)
        write_gradients(w, s, t, False)
    if not converged:
        converged = adopt(w.steps.L_T, compress(w, AL, update.noise_T))
    write_covariances(w, s, t, steps)
    if s.fields.link_matrix.present:
        _write_links(w, s, update, t, steps)
    return converged


@routine
def forward(w: Work, t: int) -> None:
    """Take all the steps on the tape, of which the first is `t`."""
    converged, matrices = False, 0
    while w.last:
        update, done = update_at(w.last), 0
        while done < update.steps:
            converged = converged and address_of(update.A.data) == matrices
            steps, matrices = update.steps - done if converged else 1, address_of(update.A.data)
            converged = advance(w, w.steps, update, done, t, steps, converged)
            done, t = done + steps, t + steps
        w.last = update.below
