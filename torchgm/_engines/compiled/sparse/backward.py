"""The gradient, by the backward pass of the disturbance smoother.

Each innovation is turned by `Z`, so that its last entry is its mean under the posterior of
`delta` and the others are a factor of its variance. An expected product is then a dot product.
"""

from ..runtime.call import Reals
from ..square_root.matrix import Matrix, clear, entry_at, mirror, rows_of, shaped, span, transposed
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import is_zero, splat
from .algebra import (
    add_row,
    combine,
    compress,
    congruence,
    dot,
    multiply,
    row,
    set_scaled,
    subtract_outer,
    value_of,
)
from .call import Strided
from .forward import data_row, state_row
from .model import load_step, scatter, transposed_factor, write
from .work import Workspace, pair_reals


@routine
def _smoothed(w: Workspace, tape: Reals) -> Matrix:
    """One state given all the data, from its covariance with the adjoint's state and its mean."""
    x, correction = row(w.data_rows, 1), row(w.data_rows, 2)
    combine(x, data_row(w, tape), w.Z)
    combine(correction, state_row(w, tape), w.R)
    add_row(x, splat(1.0), correction)
    return x


@routine
def _observation(w: Workspace, t: int, channel: int, end: Reals) -> Reals:
    """Undo `_observe`, whose tape ends at `end`, and return where that began."""
    c, q, moving = w.call, w.call.q, w.moving_C
    pairs = 1 + moving.starts[channel + 1] - moving.starts[channel]
    first = end + -pairs * pair_reals(w)
    tape = first + -span(1)
    weight = entry_at(tape)
    if is_zero(weight):
        return tape

    # With K the gain: lam = v / F - K R, h = K N, and D = 1 / F + K N K^T is the variance of lam.
    K, loading = state_row(w, first), row(w.C_dense, channel)
    lam, h, other = row(w.data_rows, 0), shaped(w.state_rows.data, 1, c.n), row(w.data_rows, 1)
    set_scaled(K, weight, K)
    combine(other, data_row(w, first), w.Z)
    combine(lam, K, w.R)
    set_scaled(lam, splat(-1.0), lam)
    add_row(lam, weight, other)
    combine(h, K, w.N)
    D = weight * weight + dot(K, h)

    add_row(row(w.d_R_sqrt, channel), dot(lam, lam) - D, row(w.R_sqrt, channel))
    w.d_d[0, channel] = w.d_d[0, channel] + lam[0, q]
    if c.gradients.y.present:
        write(w, c.gradients.y, t * c.gradients.y.step + channel * c.gradients.y.down, -lam[0, q])
    for pair in each(1, pairs):
        j, at = moving.columns[moving.starts[channel] + pair - 1], first + pair * pair_reals(w)
        change = dot(lam, _smoothed(w, at)) + dot(state_row(w, at), h) - K[0, j]
        w.d_C[channel, j] = w.d_C[channel, j] + change

    # R += c^T lam, and N -= c^T h + h^T c - D c^T c
    add_row(h, -0.5 * D, loading)
    for entry in each(w.C.starts[channel], w.C.starts[channel + 1]):
        add_row(row(w.R, w.C.columns[entry]), value_of(w.C, entry), lam)
        add_row(row(w.N, w.C.columns[entry]), -value_of(w.C, entry), h)
    subtract_outer(w.N, h, loading)
    return tape


@routine
def _transition(w: Workspace, tape: Reals) -> None:
    """Undo the transition whose tape begins here."""
    c, noises, moving = w.call, w.moving_Q, w.moving_Phi
    for i in each(c.n if c.gradients.u.present else 0):
        w.d_u[0, i] = w.d_u[0, i] + w.R[i, c.q]
    for i in each(c.n):
        for entry in each(noises.starts[i], noises.starts[i + 1]):
            j = noises.columns[entry]
            w.d_Q[i, j] = w.d_Q[i, j] + (dot(row(w.R, i), row(w.R, j)) - w.N[i, j])
    for j in each(c.n if c.gradients.Phi.present else 0):
        if moving.starts[j + 1] > moving.starts[j]:
            x = _smoothed(w, tape)
            for entry in each(moving.starts[j], moving.starts[j + 1]):
                i = moving.columns[entry]
                change = dot(row(w.R, i), x) - dot(row(w.N, i), state_row(w, tape))
                w.d_Phi[i, j] = w.d_Phi[i, j] + change
            tape += pair_reals(w)
    congruence(w.N, w.Phi_T, w.spare_P)
    multiply(w.spare_X, w.Phi_T, w.R)
    w.R, w.spare_X = w.spare_X, w.R


@inline
def _hand_out(w: Workspace, to: Strided, t: int, gradient: Matrix, by_column: bool) -> None:
    """A tensor that varies in time gets its gradient at each step, and another at the end."""
    if to.present and (to.step or t == 0):
        scatter(w, to, t, transposed(gradient) if by_column else gradient)
        clear(gradient)


@routine
def backward(w: Workspace, start: int, end: int) -> None:
    """Go back over these steps, which are on the tape."""
    wanted, m = w.call.gradients, w.call.m
    for done in each(end - start):
        t = end - 1 - done
        load_step(w, t, False)
        tape = w.tape + (t - start + 1) * w.step_reals
        for channel in each(m):
            tape = _observation(w, t, m - 1 - channel, tape)
        _transition(w, w.tape + (t - start) * w.step_reals)
        _hand_out(w, wanted.u, t, w.d_u, True)
        _hand_out(w, wanted.d, t, w.d_d, True)
        _hand_out(w, wanted.C, t, w.d_C, False)
        _hand_out(w, wanted.R_sqrt, t, w.d_R_sqrt, False)


@routine
def _through_factor(w: Workspace, to: Strided, given: Strided, columns: int, G: Matrix) -> None:
    """The gradient in a factor `L` is `G L`, where `G` is twice that in `L L^T`."""
    mirror(G)
    factor = transposed_factor(w, given, columns)
    multiply(factor, compress(w.spare_sparse, factor), G)
    scatter(w, to, 0, transposed(factor))


@routine
def finish(w: Workspace) -> None:
    """The gradients in the transition, and in the prior, where the adjoint now stands."""
    c, wanted = w.call, w.call.gradients
    scatter(w, wanted.Phi, 0, w.d_Phi)
    if wanted.Q_sqrt.present:
        _through_factor(w, wanted.Q_sqrt, c.given.Q_sqrt, c.k, w.d_Q)
    scatter(w, wanted.mean, 0, transposed(rows_of(transposed(w.R), c.q, 1)))
    if wanted.cov_sqrt.present:
        for i in each(c.n):
            for j in each(i + 1):
                w.N[i, j] = dot(row(w.R, i), row(w.R, j)) - w.N[i, j]
        _through_factor(w, wanted.cov_sqrt, c.given.cov_sqrt, c.j, w.N)
    basis = wanted.flat_basis
    for i in each(c.n if basis.present else 0):
        for j in each(c.q):
            write(w, basis, i * basis.down + j * basis.across, dot(row(w.R, i), row(w.Z, j)))
