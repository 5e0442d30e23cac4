"""The sparse kernel's entry: each group of series goes forward, meets `delta`, and goes back."""

import math

from ..square_root.matrix import Matrix, copy, shaped, span
from ..toolchain.addresses import address_of, claim, integers_at, viewer
from ..toolchain.kinds import words
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import if_less, lanes, maximum, minimum, splat, store, width, zeros
from .backward import backward, finish
from .call import GRADIENT, LAST_LAW, Arguments
from .flat import SMALL, absorb, posterior, write_last_law
from .forward import TWO_PI, add_logarithms, forward, kick_probe, note_variances
from .model import load_model, raise_risk, write
from .work import DATA_SIZE, LOG_SUM, PRODUCT, RISK, Workspace, lay_out, pair_reals

CALL_WORDS, work_at = words(Arguments), viewer(Workspace)
CONDITION_WEIGHT = 0.1  # any method loses these digits, but the rank must be beyond doubt


@routine
def _take_series(w: Workspace, first: int) -> None:
    """Spare lanes repeat the last series. Padding at the end needs no steps."""
    c, y = w.call, w.call.given.y
    w.steps = c.T if c.predicted_std.present or c.last_mean.present else 1
    for lane in each(lanes()):
        w.series[lane] = c.order[minimum(first + lane, c.series - 1)]
        values, t = y.data + w.series[lane] * y.series, c.T
        while t > w.steps:
            for channel in each(c.m):
                if not math.isnan(values[(t - 1) * y.step + channel * y.down]):
                    w.steps = t
            t -= 1
    for i in each(0, (w.zeros_end - address_of(w.P.data)) // 8, width()):
        store(w.P.data + i, zeros(1))
    w.totals[0, PRODUCT] = splat(1.0)
    w.pending_count, w.seed, w.rank_is_clear = 0, 0, False


@inline
def _checkpoint(w: Workspace, index: int, of_X: bool) -> Matrix:
    n, at = w.call.n, w.checkpoints + index * w.call.n * pair_reals(w)
    return shaped(at + n * span(n), n, w.call.q + 2) if of_X else shaped(at, n, n)


@routine
def _write_verdict(w: Workspace) -> None:
    """Integrate `delta` out. The risk is that of `forward.py`, or of cancellation in this."""
    q = w.call.q
    absorb(w)
    raise_risk(w, CONDITION_WEIGHT * posterior(w))
    raise_risk(w, w.scale[0, q] / maximum(w.totals[0, DATA_SIZE], 1.0))  # the mean has grown
    add_logarithms(w, w.totals[0, PRODUCT])
    for j in each(q):
        square = w.S[j, j] * w.S[j, j]
        raise_risk(w, if_less(square, SMALL, math.inf, 0.0))
        add_logarithms(w, square / TWO_PI)
    value = -0.5 * (w.totals[0, LOG_SUM] + w.S[q, q] * w.S[q, q])
    write(w, w.call.value, 0, value)
    write(w, w.call.risk, 0, w.totals[0, RISK] + 0 * value)


@routine
def _take_group(w: Workspace) -> None:
    """Where the tape cannot hold all steps, earlier stretches are taken again from checkpoints."""
    load_model(w)
    note_variances(w)
    kick_probe(w)
    last = (w.steps - 1) // w.stretch
    for index in each(last):
        copy(_checkpoint(w, index, False), w.P)
        copy(_checkpoint(w, index, True), w.X)
        forward(w, index * w.stretch, (index + 1) * w.stretch, True)
    forward(w, last * w.stretch, w.steps, True)
    _write_verdict(w)
    if w.call.task == LAST_LAW:
        write_last_law(w)
    if w.call.task != GRADIENT:
        return
    backward(w, last * w.stretch, w.steps)
    for done in each(last):
        index = last - 1 - done
        copy(w.P, _checkpoint(w, index, False))
        copy(w.X, _checkpoint(w, index, True))
        forward(w, index * w.stretch, (index + 1) * w.stretch, False)
        backward(w, index * w.stretch, (index + 1) * w.stretch)
    finish(w)


def run(call: Arguments) -> None:
    """What each thread does: it takes groups of series until none is left."""
    counters = integers_at(address_of(call))
    thread = claim(counters)
    if thread >= call.threads:
        return
    w = work_at(call.memory + thread * call.bytes)
    own = integers_at(address_of(w.call))
    for i in each(CALL_WORDS):
        own[i] = counters[i]
    needed = lay_out(w)
    if needed > call.bytes:
        counters[2] = needed
        return
    first = claim(counters + 1) * lanes()
    while first < call.series:
        _take_series(w, first)
        _take_group(w)
        first = claim(counters + 1) * lanes()
