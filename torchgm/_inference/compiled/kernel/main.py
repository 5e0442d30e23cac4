"""The kernel's entry: each group of series goes backward, meets its prior, and goes forward."""

import math

from ..call import DONE, FILTER, GAPS_DIFFER, GRADIENT, RANK_IN_DOUBT, VALUE
from ..toolchain.language import routine
from ..toolchain.simd import (
    address_of,
    eps,
    integers_at,
    lanes,
    maximum,
    real_bytes,
    store,
    tiny,
    width,
    zeros,
)
from .backward import backward
from .filtering import filter_forward
from .forward import forward
from .gradient import load_weights, write_gradients
from .matrix import Matrix, columns_of, copy, padded, rows_of, shaped, span
from .prior import bayes
from .tensors import take_series
from .work import Work, lay_out


@routine
def _largest(w: Work, peaks: Matrix, row: int, series: int) -> float:
    result = 0.0
    for step in range(w.call.block):
        result = maximum(result, peaks.data[row * peaks.down + step * w.pitch + series])
    return result


@routine
def _write_verdict(w: Work) -> None:
    """The value, and the risk as `Evaluated` defines it."""
    f = w.call.fields
    underflow = 1e3 * math.sqrt(tiny()) / eps()  # a C_bar so small has lost digits of its own
    for s in range(w.count):
        lane, risk = 0 if lanes() == 1 else s, _largest(w, w.y_peak, 0, s)
        for j in range(0 if w.call.task == FILTER else w.call.n):
            size = maximum(_largest(w, w.offset_size, j, s), w.size.data[j * w.size.down + lane])
            risk = maximum(risk, (w.peak.data[j * lanes() + lane] + underflow) * size)
        value = f.value.data + f.value.offsets[s]
        value[0] = w.log_c[s]
        f.risk.data[f.risk.offsets[s]] = math.inf if w.singular.data[lane] else risk + 0 * value[0]


@routine
def _checkpoint(w: Work, index: int) -> Matrix:
    """Room for `[C_bar, y_bar]`, above two rows for the step at which they hold."""
    n, columns = w.call.n, padded(w.call.n) + padded(w.columns) + 2
    return shaped(w.checkpoints + index * (n + 2) * span(columns), n, columns)


@routine
def _save(w: Work, index: int, t: int) -> None:
    saved, n = _checkpoint(w, index), w.call.n
    copy(saved, w.prior.H)
    copy(columns_of(saved, padded(n), w.columns), w.y_bar)
    integers_at(address_of(rows_of(saved, n, 1).data))[0] = t


@routine
def _restore(w: Work, index: int) -> int:
    saved, n = _checkpoint(w, index), w.call.n
    copy(w.prior.H, columns_of(saved, 0, n))
    copy(w.y_bar, columns_of(saved, padded(n), w.columns))
    return integers_at(address_of(rows_of(saved, n, 1).data))[0]


@routine
def _backward_forward(w: Work) -> int:
    """Where the tape cannot hold all steps, later stretches are taken again from checkpoints."""
    t, checkpoints = w.call.T, 0
    while t > 0:
        if w.call.task != VALUE:
            _save(w, checkpoints, t)
            checkpoints += 1
        t = backward(w, t)
        if w.gaps_differ:
            return GAPS_DIFFER
    if w.call.task == GRADIENT:
        load_weights(w)
    if not bayes(w):
        return RANK_IN_DOUBT
    _write_verdict(w)
    for index in range(checkpoints - 1, -1, -1):
        forward(w, 0 if index == checkpoints - 1 else backward(w, _restore(w, index)))
    write_gradients(w, w.steps, 0, True)
    return DONE


def run(w: Work) -> int:
    """Do what `w.call` asks, and return one of the outcomes in `call.py`."""
    needed = lay_out(w)
    if needed > w.call.memory:
        return needed
    state = w.prior.Phi.data
    for first in range(w.call.first, w.call.last, w.call.group):
        take_series(w, first)
        for i in range(0, (address_of(w.array) - address_of(state)) // real_bytes(), width()):
            store(state + i, zeros(1))
        w.gaps_differ = False
        if w.call.task == FILTER:
            filter_forward(w)
            _write_verdict(w)
            outcome = GAPS_DIFFER if w.gaps_differ else DONE
        else:
            outcome = _backward_forward(w)
        if outcome != DONE:
            return outcome
    return DONE
