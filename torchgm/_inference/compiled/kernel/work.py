"""The kernel's memory: one block, which begins with the `Call`."""

import math

from ..call import FILTER, GRADIENT, VALUE, Call, Doubles, Field, Fields, Reals, TransitionFields
from ..toolchain.language import routine, words
from ..toolchain.simd import (
    address_of,
    doubles_at,
    integers_at,
    lanes,
    maximum,
    real_bytes,
    reals_at,
    viewer,
)
from .matrix import Matrix, padded, rows_of, shaped, span

LINE = 64  # bytes


class Update:
    """Bayes' rule for a run of steps that share their matrices. The tape is a stack of these.

    The first four matrices lie side by side, with `r` rows each. A rotation of these rows, and of
    those of `z`, changes nothing that follows from them.
    """

    C_bar: Matrix  # C' = G Phi
    K_T: Matrix  # the gain of the whitened residual
    Lam: Matrix  # the columns of S^-1 that belong to y
    G: Matrix  # S^-1 H
    z: Matrix  # z' = S^-1 (z - H u), with a column for each step and series
    A: Matrix  # the posterior's Phi - K C',
    noise_T: Matrix  # and its noise
    steps: int
    below: int  # the address of the one before it on the tape


class Stage:
    """A transition into `n` states, and `m` observations of them. For the prior `m` is zero."""

    fields: TransitionFields
    m: int
    Phi: Matrix
    Q_sqrt: Matrix
    Q_sqrt_T: Matrix
    H: Matrix  # [C; C_bar]
    L_T: Matrix  # a factor of the smoothed covariance of the input
    d_Phi: Matrix
    d_Q: Matrix  # E[r r^T] - G^T G


class Work:
    """Data have a column for each series, and the sets of columns of a run lie side by side."""

    call: Call
    prior: Stage
    steps: Stage
    top: int  # the first free byte
    # The series in hand
    first: int
    count: int
    columns: int  # for one step
    pitch: int  # the reals in those
    leader: int  # along rows, the offset in y of the series whose gaps all must share
    gaps_differ: bool
    # The observation
    C: Matrix
    R_sqrt: Matrix
    seen: Matrix  # a column of ones and zeros
    N_T: Matrix  # R^{T/2} for what was seen, triangular, above room to make it so
    floor: Matrix  # the pivots of C Q C^T + R that are only rounding error
    # The recursions
    y_bar: Matrix
    mean: Matrix
    log_c: Doubles
    log_step: Doubles  # for each lane, what the matrices of a step take from log c
    # The risk
    peak: Matrix
    y_peak: Matrix
    size: Matrix
    offset_size: Matrix
    singular: Matrix
    # The gradient
    weights: Matrix
    d_C: Matrix
    d_R: Matrix
    # Room for what no routine keeps, and for the tape
    array: Reals
    scratch: Reals
    x: Reals
    x_next: Reals
    e: Reals
    pull: Reals
    weighted: Reals
    checkpoints: Reals
    tape: int
    tape_full: int
    last: int  # the address of the `Update` on top


WORK_BYTES, UPDATE_BYTES, FIELD_BYTES = 8 * words(Work), 8 * words(Update), 8 * words(Field)
FIELDS = words(Fields) // words(Field)
update_at, field_at = viewer(Update), viewer(Field)


@routine
def reserve(w: Work, size: int) -> int:
    start = w.top
    w.top = (start + size + LINE - 1) & -LINE
    return start


@routine
def allocate(w: Work, rows: int, columns: int) -> Matrix:
    return shaped(reals_at(reserve(w, rows * span(columns) * real_bytes())), rows, columns)


@routine
def _lay_out_stage(w: Work, s: Stage, m: int, inputs: int, noises: int) -> None:
    n = w.call.n
    s.m, s.Phi, s.Q_sqrt, s.Q_sqrt_T = (
        m,
        allocate(w, n, inputs),
        allocate(w, n, noises),
        allocate(w, noises, n),
    )
    s.L_T, s.d_Phi, s.d_Q = allocate(w, inputs, inputs), allocate(w, n, inputs), allocate(w, n, n)


@routine
def _lay_out_tape(w: Work) -> None:
    c = w.call
    n, r, noises = c.n, c.m + c.n, maximum(c.k, c.j)
    row = 3 * span(n) + span(c.m) + maximum(span(n), span(w.columns))
    step = (
        (r * (row + span(w.columns)) + (n + noises) * span(n)) * real_bytes()
        + 2 * UPDATE_BYTES
        + 8 * LINE
    )
    most = step + r * span(c.block * w.columns) * real_bytes()  # that one run adds
    steps = 0
    if c.task != VALUE and c.task != FILTER:
        # At sqrt(T) steps or more, the checkpoints take no more room than the tape.
        steps = maximum(c.tape_bytes // step, math.ceil(math.sqrt(c.T))) + 1
        steps = c.T if steps > c.T else steps
        w.checkpoints = allocate(
            w, (c.T // steps + 2) * (n + 2), padded(n) + padded(w.columns) + 2
        ).data
    w.tape = reserve(w, steps * step + 2 * most + n * span(n + c.k) * real_bytes())
    w.tape_full = w.tape + steps * step


@routine
def lay_out(w: Work) -> int:
    """Give everything its place, touch none of it, and return the bytes needed."""
    c = w.call
    n, m, r = c.n, c.m, c.m + c.n
    w.top = address_of(w)
    reserve(w, WORK_BYTES)
    w.columns = 1 if c.group == 1 or lanes() > 1 else padded(c.group)
    w.pitch = w.columns * lanes()
    for i in range(FIELDS):
        field_at(address_of(c.fields) + i * FIELD_BYTES).offsets = integers_at(
            reserve(w, 8 * c.group)
        )
    w.prior.fields, w.steps.fields = c.fields.prior, c.fields.steps

    run = padded(c.block * w.columns)
    _lay_out_stage(w, w.prior, 0, c.q, c.j)
    _lay_out_stage(w, w.steps, m, n, c.k)
    w.steps.H = allocate(w, r, n)
    w.prior.H = rows_of(w.steps.H, m, n)
    w.C, w.R_sqrt = allocate(w, m, n), allocate(w, m, c.R_columns)
    w.seen, w.N_T, w.floor = allocate(w, m, 1), allocate(w, m + c.R_columns, m), allocate(w, m, 1)
    w.y_bar, w.mean = allocate(w, n, w.columns), allocate(w, n, w.columns)
    w.log_c, w.log_step = doubles_at(reserve(w, 8 * c.group)), doubles_at(reserve(w, 8 * lanes()))
    w.peak, w.y_peak, w.singular = allocate(w, 1, n), allocate(w, 1, run), allocate(w, 1, 1)
    w.size, w.offset_size = allocate(w, n, 1), allocate(w, n, run)
    w.weights, w.d_C = allocate(w, 1, run), allocate(w, m, n)
    w.d_R = allocate(w, m if c.task == GRADIENT else 0, m)

    wide = maximum(maximum(c.k, c.j), c.R_columns)
    w.array = allocate(w, r + n + wide, padded(r) + n).data
    w.scratch = allocate(w, r + n + wide, maximum(wide, run + padded(n))).data
    w.x, w.x_next = allocate(w, n, run + n).data, allocate(w, n, run + n).data
    w.e, w.pull = allocate(w, r, run + n).data, allocate(w, r, run + n).data
    w.weighted = allocate(w, r, run + n).data
    _lay_out_tape(w)
    return w.top - address_of(w)
