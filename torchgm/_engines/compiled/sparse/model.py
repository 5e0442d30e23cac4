"""From the tensors to the kernel's matrices, and back. The sparsity is found here."""

import math

from ..square_root.matrix import Matrix, clear, entry_at, rows_of, shaped, span, transposed
from ..toolchain.kinds import Vec
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import (
    eps,
    first_lane,
    if_less,
    is_zero,
    lanes,
    load,
    magnitude,
    maximum,
    splat,
    store,
    width,
    zeros,
)
from .algebra import add_row, combine, compress, dot, multiply, row
from .call import GRADIENT, Strided
from .work import RISK, Workspace


@inline
def read(w: Workspace, x: Strided, offset: int) -> Vec:
    if lanes() == 1 or x.series == 0:
        return splat(x.data[w.series[0] * x.series + offset])
    for lane in each(lanes()):
        w.register.data[lane] = x.data[w.series[lane] * x.series + offset]
    return entry_at(w.register.data)


@inline
def write(w: Workspace, x: Strided, offset: int, value: Vec) -> None:
    if lanes() == 1:
        x.data[w.series[0] * x.series + offset] = first_lane(value)
    else:
        store(w.register.data, value)
        for lane in each(lanes()):
            x.data[w.series[lane] * x.series + offset] = w.register.data[lane]


@routine
def gather(w: Workspace, A: Matrix, x: Strided, t: int) -> None:
    """`A` is the tensor at step `t`, if that is present."""
    for lane in each(lanes() if x.present else 0):
        source = x.data + (w.series[lane] * x.series + t * x.step)
        for i in each(A.rows):
            for j in each(A.columns):
                A.data[i * A.down + j * A.across + lane] = source[i * x.down + j * x.across]


@routine
def scatter(w: Workspace, x: Strided, t: int, A: Matrix) -> None:
    """The reverse of `gather`."""
    for lane in each(lanes() if x.present else 0):
        to = x.data + (w.series[lane] * x.series + t * x.step)
        for i in each(A.rows):
            for j in each(A.columns):
                to[i * x.down + j * x.across] = A.data[i * A.down + j * A.across + lane]


@inline
def raise_risk(w: Workspace, risk: Vec) -> None:
    """NaN stays, once it is there."""
    w.totals[0, RISK] = maximum(risk, w.totals[0, RISK]) + 0 * risk


@routine
def transposed_factor(w: Workspace, x: Strided, columns: int) -> Matrix:
    """The transpose of a tensor `[n, columns]`, in `w.factor`."""
    factor = rows_of(w.factor, 0, columns)
    gather(w, transposed(factor), x, 0)
    return factor


@routine
def _square(w: Workspace, out: Matrix, factor: Matrix) -> None:
    """`out = factor^T factor`."""
    multiply(out, compress(w.spare_sparse, transposed(factor)), factor)


@inline
def load_step(w: Workspace, t: int, everything: bool) -> None:
    """The offsets and the observation: all, or what varies in time."""
    given = w.call.given
    if everything or given.u.step:
        gather(w, transposed(w.u), given.u, t)
    if everything or given.d.step:
        gather(w, transposed(w.d), given.d, t)
    if everything or given.R_sqrt.step:
        gather(w, w.R_sqrt, given.R_sqrt, t)
    if everything or given.C.step:
        gather(w, w.C_dense, given.C, t)
        w.C = compress(w.C, w.C_dense)
    if everything or given.C.step or given.R_sqrt.step:
        _require_noise(w)


@routine
def _require_noise(w: Workspace) -> None:
    """Hand over where `C Q C^T + R` is singular, so that it is refused as by any engine."""
    product = shaped(w.state_rows.data, 1, w.call.n)
    for i in each(w.call.m):
        c, noise = row(w.C_dense, i), dot(row(w.R_sqrt, i), row(w.R_sqrt, i))
        size = noise
        for entry in each(w.C.starts[i], w.C.starts[i + 1]):
            j = w.C.columns[entry]
            size += c[0, j] * c[0, j] * w.Q[j, j]
        if not is_zero(if_less(100 * eps() * size, noise, 0.0, 1.0)):
            combine(product, c, w.Q)
            raise_risk(w, if_less(100 * eps() * size, dot(product, c) + noise, 0.0, math.inf))


@routine
def _load_prior(w: Workspace) -> None:
    """Noise along flat directions changes nothing. One step's worth keeps the variances even."""
    given, n, q = w.call.given, w.call.n, w.call.q
    _square(w, w.P, transposed_factor(w, given.cov_sqrt, w.call.j))
    gather(w, Matrix(w.X.data + q * lanes(), n, 1, w.X.down, lanes()), given.mean, 0)
    basis = transposed_factor(w, given.flat_basis, q)
    for j in each(q):
        b, noise = row(basis, j), zeros(1)
        for i in each(n):
            w.X[i, j] = b[0, i]
            noise += b[0, i] * b[0, i] * w.Q[i, i]
        variance = noise / dot(b, b) / dot(b, b)
        for i in each(n):
            if not is_zero(b[0, i]):
                add_row(row(w.P, i), variance * b[0, i], b)


@routine
def _mask(w: Workspace, room: Matrix, gradient: Strided, mask: Strided) -> Matrix:
    """`room`, not zero at the entries whose gradient is wanted."""
    for i in each(room.rows):
        for j in each(room.columns):
            room[i, j] = splat(1.0 if gradient.present else 0.0)
    if gradient.present:
        gather(w, room, mask, 0)
    return room


@routine
def _find_moving(w: Workspace) -> None:
    """The gradient in `Q_sqrt[i, c]` needs that in `Q[i, j]` where `Q_sqrt[j, c]` is not zero."""
    c, wanted, needed = w.call, w.call.gradients, w.d_Q
    mask = _mask(w, w.spare_P, wanted.Phi, c.moving_Phi)
    w.moving_Phi = compress(w.moving_Phi, transposed(mask))
    w.moving_C = compress(w.moving_C, _mask(w, rows_of(w.factor, 0, c.m), wanted.C, c.moving_C))
    mask = _mask(w, transposed(rows_of(w.factor, 0, c.k)), wanted.Q_sqrt, c.moving_Q_sqrt)
    moving = compress(w.spare_sparse, mask)
    factor = transposed_factor(w, c.given.Q_sqrt, c.k)
    for i in each(0, factor.rows * factor.down, width()):
        store(factor.data + i, magnitude(load(factor.data + i)))
    multiply(needed, moving, factor)
    for i in each(c.n):
        for j in each(i):
            needed[i, j], needed[j, i] = needed[i, j] + needed[j, i], zeros(1)
    w.moving_Q = compress(w.moving_Q, needed)
    clear(needed)


@routine
def load_model(w: Workspace) -> None:
    """All that is constant in time, and the law of `x_0`."""
    given = w.call.given
    gather(w, w.spare_P, given.Phi, 0)
    w.Phi, w.Phi_T = compress(w.Phi, w.spare_P), compress(w.Phi_T, transposed(w.spare_P))
    _square(w, w.Q, transposed_factor(w, given.Q_sqrt, w.call.k))
    w.Q_count = 0
    for offset in each(0, w.call.n * span(w.call.n), width()):
        if not is_zero(load(w.Q.data + offset)):
            w.Q_registers[w.Q_count] = offset
            w.Q_count += 1
    load_step(w, 0, True)
    _load_prior(w)
    if w.call.task == GRADIENT:
        _find_moving(w)
