"""Where everything lies in the kernel's memory. No other file checks a size."""

import math

from ..runtime.call import FILTER, GRADIENT, SMOOTH, VALUE
from ..toolchain.addresses import address_of, doubles_at, integers_at
from ..toolchain.language import routine
from ..toolchain.loops import each
from ..toolchain.simd import lanes, maximum, minimum, real_bytes
from .matrix import padded, rows_of, span
from .work import (
    ENTRY_BYTES,
    FIELD_BYTES,
    FIELDS,
    LINE,
    WORK_BYTES,
    Stage,
    Work,
    allocate,
    field_at,
    is_replay,
    reserve,
)


@routine
def _lay_out_stage(w: Work, s: Stage, m: int, inputs: int, noises: int) -> None:
    n = w.call.n
    s.m, s.row_by_row = m, m > 0 and w.call.row_by_row != 0
    s.Phi, s.d_Phi = allocate(w, n, inputs), allocate(w, n, inputs)
    s.Q_sqrt, s.Q_sqrt_T = allocate(w, n, noises), allocate(w, noises, n)
    s.noise_size, s.d_Q = allocate(w, n, 1), allocate(w, n, n)
    s.L_T = allocate(w, inputs, inputs)


@routine
def _lay_out_state(w: Work, run: int) -> None:
    """What starts from zeros for each group of series."""
    c = w.call
    n, m, r = c.n, c.m, c.m + c.n
    _lay_out_stage(w, w.prior, 0, c.q, c.j)
    _lay_out_stage(w, w.steps, m, n, c.k)
    w.steps.H = allocate(w, r, n)
    w.prior.H = rows_of(w.steps.H, m, n)
    w.prior.posterior, w.steps.posterior = True, c.task != VALUE
    w.whitened = w.steps
    w.whitened.m, w.whitened.H = 0, allocate(w, n, n)
    w.C, w.R_sqrt = allocate(w, m, n), allocate(w, m, c.R_columns)
    w.seen, w.noise_size = allocate(w, m, 1), allocate(w, m, 1)
    w.N_T = allocate(w, m + c.R_columns, 1 if c.row_by_row else m)
    w.y_bar, w.mean = allocate(w, n, w.columns), allocate(w, n, w.columns)
    w.log_c, w.log_step = doubles_at(reserve(w, 8 * c.group)), doubles_at(reserve(w, 8 * lanes()))
    w.peak, w.spread, w.size = allocate(w, n, 1), allocate(w, n, 1), allocate(w, n, 1)
    w.y_peak, w.offset_size, w.singular = (
        allocate(w, 1, run),
        allocate(w, n, run),
        allocate(w, 1, 1),
    )
    w.divergence, w.sharpness = doubles_at(reserve(w, 8 * c.group)), allocate(w, 1, 1)
    w.weights, w.weight = allocate(w, 1, run), allocate(w, 1, 1)
    w.d_C, w.d_R = allocate(w, m, n), allocate(w, m, w.N_T.columns)
    rows = r if c.task == GRADIENT and not c.row_by_row else 0
    w.E_ee, w.E_ex, w.E_eu = allocate(w, rows, r), allocate(w, rows, n), allocate(w, rows, n)


@routine
def _lay_out_adjoint(w: Work, run: int) -> None:
    a, n = w.adjoint, w.call.n
    a.b, a.d_mean = allocate(w, n, w.columns), allocate(w, n, w.columns)
    a.V, a.Pi, a.given = allocate(w, n, n), allocate(w, n, n), allocate(w, n, n)
    a.V_sum, a.Pi_sum, a.Gamma_sum = allocate(w, n, n), allocate(w, n, n), allocate(w, n, n)
    a.d_Q, a.weight_sum = allocate(w, n, n), allocate(w, 1, 1)
    scores = padded(w.call.m) + 2 * padded(n) + n
    a.T_T, a.Z = allocate(w, 4 * n, scores).data, allocate(w, 3 * n, scores).data
    a.square = allocate(w, n, n).data
    a.rows = allocate(w, run if w.call.task & FILTER else 0, n).data


@routine
def _lay_out_room(w: Work, run: int) -> None:
    c = w.call
    n, r, wide = c.n, c.m + c.n, maximum(maximum(c.k, c.j), c.R_columns)
    w.array = allocate(w, r + n + wide + 1, padded(n if c.row_by_row else r) + n).data
    w.sums = allocate(w, n, 1).data
    w.scratch = allocate(w, r + 3, wide + run + 2 * padded(n)).data
    w.x, w.x_next = allocate(w, n, run + n).data, allocate(w, n, run + n).data
    w.e, w.score = allocate(w, r, run + n).data, allocate(w, r, run + n).data
    w.weighted, w.part = allocate(w, r, run + n).data, allocate(w, r, run).data


@routine
def _lay_out_tape(w: Work, run: int) -> None:
    c = w.call
    n, r = c.n, c.m + c.n
    Lam = span(n) + span(1) if c.row_by_row else span(c.m)
    reals = r * (4 * span(n) + Lam + span(w.columns)) + (n + maximum(c.k, c.j)) * span(n)
    w.step_bytes = reals * real_bytes() + 2 * ENTRY_BYTES + 8 * LINE
    w.tilt_bytes, steps = 0, 0
    if c.task == SMOOTH | GRADIENT:
        w.tilt_bytes = n * (span(w.columns) + 2 * span(n)) * real_bytes() + 2 * LINE
    if c.task == FILTER | GRADIENT:
        w.step_bytes += 2 * n * span(n) * real_bytes()
    if c.task & (GRADIENT | SMOOTH):
        # At sqrt(T) steps or more, the checkpoints take no more room than the tape.
        fit = c.tape_bytes // (w.step_bytes + w.tilt_bytes)
        steps = minimum(c.T, maximum(fit, math.ceil(math.sqrt(c.T))) + 1)
        count = (c.T // steps + 2) * (2 if w.tilt_bytes else 1)
        w.checkpoints = allocate(w, count * (n + 1), padded(n) + w.columns).data
    factors = 2 * span(n + c.k) * (n + c.k) * real_bytes()
    w.filter_room = reserve(w, w.step_bytes + factors if c.task & FILTER else 0)
    w.tape = reserve(w, (steps + 1) * (w.step_bytes + w.tilt_bytes))
    w.tape_full = w.top
    # The run that overfills the tape and then the prior go here.
    reserve(w, 2 * w.step_bytes + r * span(run) * real_bytes() + (c.block + 1) * w.tilt_bytes)


@routine
def lay_out(w: Work) -> int:
    """Give everything its place, touch none of it, and return the bytes needed."""
    c = w.call
    w.top = address_of(w)
    reserve(w, WORK_BYTES)
    w.columns = 1 if c.group == 1 or lanes() > 1 else padded(c.group)
    w.pitch = w.columns * lanes()
    for i in each(FIELDS):
        f = field_at(address_of(c.fields) + i * FIELD_BYTES)
        f.offsets = integers_at(reserve(w, 8 * c.group))
    w.prior.fields, w.steps.fields = c.fields.prior, c.fields.steps
    run = padded(c.block * w.columns)
    _lay_out_state(w, run)
    if is_replay(w):
        _lay_out_adjoint(w, run)
        _lay_out_room(w, 2 * run)  # each vector has its tangent beside it
    else:
        _lay_out_room(w, run)
    _lay_out_tape(w, run)
    return w.top - address_of(w)
