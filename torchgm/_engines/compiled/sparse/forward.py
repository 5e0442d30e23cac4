"""The Kalman filter given `delta`, in covariance form and one entry of `y` at a time.

Covariances lose digits that square roots keep, so the filter measures its own rounding errors.
Those in `P` are of the size of `eps P_ii`, and move on as `L E L^T`, where `L` is what the filter
does to a mean. So a probe rides along as one more mean, and takes a random kick of `P_ii^(1/2)`
at each step. Its squared innovation over the variance `F` is the relative error of `F`, in `eps`.
"""

import math

from ..runtime.call import Reals
from ..square_root.matrix import Matrix, copy, shaped, span
from ..toolchain.kinds import Vec
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import (
    if_less,
    if_nan,
    is_zero,
    lanes,
    load,
    magnitude,
    splat,
    sqrt,
    store,
    width,
    zeros,
)
from .algebra import (
    congruence,
    dot,
    multiply,
    multiply_row,
    row,
    set_scaled,
    subtract_outer,
    value_of,
)
from .call import GRADIENT, PREDICT
from .flat import SMALL, absorb, predict
from .model import load_step, raise_risk, read
from .work import DATA_SIZE, LOG_SUM, PENDING_ROWS, PRODUCT, Workspace, pair_reals

TWO_PI = 2 * math.pi
FLUSH_STEPS = 32


@inline
def state_row(w: Workspace, tape: Reals) -> Matrix:
    """The first of a pair of rows on the tape."""
    return shaped(tape, 1, w.call.n)


@inline
def data_row(w: Workspace, tape: Reals) -> Matrix:
    """The second."""
    return shaped(tape + span(w.call.n), 1, w.call.q + 2)


@routine
def add_logarithms(w: Workspace, factors: Vec) -> None:
    store(w.register.data, factors)
    for lane in each(lanes()):
        w.totals.data[LOG_SUM * lanes() + lane] += math.log(w.register.data[lane])


@routine
def note_variances(w: Workspace) -> None:
    for i in each(w.call.n):
        w.variances[0, i] = w.P[i, i]


@routine
def kick_probe(w: Workspace) -> None:
    """The kicks are uniform, and the same in each call."""
    sizes, probe, seed = shaped(w.state_rows.data, 1, w.call.n), w.call.q + 1, w.seed
    for i in each(0, span(w.call.n), width()):
        store(sizes.data + i, sqrt(magnitude(load(w.variances.data + i))))
    for i in each(w.call.n):
        seed = seed * 6364136223846793005 + 1442695040888963407
        w.X[i, probe] = w.X[i, probe] + sizes[0, i] * (seed * 2e-19)
    w.seed = seed


@routine
def _flush(X: Matrix) -> None:
    """What `delta` adds to the mean dies away, and subnormal numbers are slow."""
    for i in each(0, X.rows * X.down, width()):
        x = load(X.data + i)
        store(X.data + i, if_less(magnitude(x), SMALL * SMALL, 0.0, x))


@routine
def _transition(w: Workspace, tape: Reals) -> Reals:
    """`P = Phi P Phi^T + Q` and `X = Phi X + u`. It returns where the tape goes on."""
    half, moving = congruence(w.P, w.Phi, w.spare_P), w.moving_Phi
    for j in each(w.call.n if w.call.gradients.Phi.present else 0):
        if moving.starts[j + 1] > moving.starts[j]:
            set_scaled(state_row(w, tape), splat(1.0), row(half, j))
            set_scaled(data_row(w, tape), splat(1.0), row(w.X, j))
            tape += pair_reals(w)
    for i in each(w.Q_count):
        at = w.Q_registers[i]
        store(w.P.data + at, load(w.P.data + at) + load(w.Q.data + at))
    multiply(w.spare_X, w.Phi, w.X)
    w.X, w.spare_X = w.spare_X, w.X
    for i in each(w.call.n if w.call.given.u.present else 0):
        w.X[i, w.call.q] = w.X[i, w.call.q] + w.u[0, i]
    return tape


@routine
def _account(
    w: Workspace, channel: int, innovation: Matrix, F: Vec, weight: Vec, size: Vec
) -> None:
    """Count one entry of `y`, of this `size`, toward the likelihood and the risk."""
    C, squared = w.C, weight * weight
    error = zeros(1)
    for entry in each(C.starts[channel], C.starts[channel + 1]):
        error += value_of(C, entry) * value_of(C, entry) * w.variances[0, C.columns[entry]]
    probe = innovation[0, w.call.q + 1]
    raise_risk(w, error * squared + probe * probe)
    for j in each(0, span(w.call.q + 1), width()):
        terms = zeros(1)
        for entry in each(C.starts[channel], C.starts[channel + 1]):
            x = w.X.data + (C.columns[entry] * w.X.down + j)
            terms += magnitude(value_of(C, entry) * load(x))
        store(w.scale.data + j, load(w.scale.data + j) + squared * terms * terms)
    w.totals[0, DATA_SIZE] = w.totals[0, DATA_SIZE] + squared * size * size + 1

    product = w.totals[0, PRODUCT] * if_less(0.0, weight, TWO_PI * F, 1.0)
    if not is_zero(if_less(product, SMALL, 1.0, if_less(1 / SMALL, product, 1.0, 0.0))):
        add_logarithms(w, product)
        product = splat(1.0)
    w.totals[0, PRODUCT] = product


@routine
def _observe(w: Workspace, t: int, channel: int, tape: Reals, counts: bool) -> Reals:
    """Condition on one entry of `y`. The tape takes its weight `F^(-1/2)`, gain and innovation."""
    c, q, moving = w.call, w.call.q, w.moving_C
    y = read(w, c.given.y, t * c.given.y.step + channel * c.given.y.down)
    seen, y = if_nan(y, 0.0, 1.0), if_nan(y, 0.0, y)
    gain, innovation = state_row(w, tape + span(1)), data_row(w, tape + span(1))
    store(tape, zeros(1))
    pairs = 1 + (moving.starts[channel + 1] - moving.starts[channel] if c.task == GRADIENT else 0)
    end = tape + (span(1) + pairs * pair_reals(w))
    if is_zero(seen) and c.task != PREDICT:
        return end

    multiply_row(gain, w.C, channel, w.P)
    multiply_row(innovation, w.C, channel, w.X)
    noise = row(w.R_sqrt, channel)
    F = dot(gain, row(w.C_dense, channel)) + dot(noise, noise)
    std = sqrt(F)
    weight = if_less(0.0, seen, 1 / std, 0.0)
    innovation[0, q] = innovation[0, q] + (w.d[0, channel] - y)
    set_scaled(innovation, -1 / std, innovation)
    if c.task == PREDICT:
        predict(w, t, channel, innovation, std, y, seen)
    set_scaled(innovation, seen, innovation)
    if counts:
        raise_risk(w, if_less(F, SMALL, if_less(0.0, seen, math.inf, 0.0), 0.0))
        _account(w, channel, innovation, F, weight, magnitude(y) + magnitude(w.d[0, channel]))
        if c.task != PREDICT:
            copy(row(w.pending, w.pending_count), innovation)
            w.pending_count += 1
            if w.pending_count == PENDING_ROWS:
                absorb(w)

    store(tape, weight)
    set_scaled(gain, weight, gain)  # so that both updates are products of whitened rows
    negative = shaped(w.state_rows.data, 1, c.n)
    set_scaled(negative, splat(-1.0), gain)
    subtract_outer(w.P, gain, gain)
    subtract_outer(w.X, negative, innovation)
    for pair in each(1, pairs):
        j, at = moving.columns[moving.starts[channel] + pair - 1], gain.data + pair * pair_reals(w)
        copy(state_row(w, at), row(w.P, j))
        copy(data_row(w, at), row(w.X, j))
    return end


@routine
def forward(w: Workspace, start: int, end: int, counts: bool) -> None:
    """Filter these steps. Only the pass that `counts` adds to the likelihood and the risk."""
    for t in each(start, end):
        tape = w.tape + ((t - start) * w.step_reals if w.call.task == GRADIENT else 0)
        load_step(w, t, False)
        tape = _transition(w, tape)
        if counts:
            note_variances(w)
        for channel in each(w.call.m):
            tape = _observe(w, t, channel, tape, counts)
        if counts:
            kick_probe(w)
        if t % FLUSH_STEPS == FLUSH_STEPS - 1:
            _flush(w.X)
