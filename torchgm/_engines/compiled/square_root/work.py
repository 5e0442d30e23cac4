"""The kernel's memory: one block, which begins with the `KernelArguments`."""

from ..runtime.call import (
    GRADIENT,
    Doubles,
    Field,
    Fields,
    KernelArguments,
    Reals,
    TransitionFields,
)
from ..toolchain.addresses import prefetch, reals_at, viewer
from ..toolchain.kinds import words
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import real_bytes
from .matrix import Matrix, shaped, span

LINE = 64  # bytes


class Entry:
    """Bayes' rule for a run of steps that share their matrices. The tape is a stack of these.

    The first four matrices lie side by side, with `r` rows each. A rotation of these rows, and of
    those of `z`, changes nothing that follows from them.
    """

    C_bar: Matrix  # C' = G Phi
    K_T: Matrix  # the gain of the whitened residual
    Lam: Matrix  # the columns of S^-1 that belong to y, or what `keep_rows` keeps
    G: Matrix  # S^-1 H
    z: Matrix  # z' = S^-1 (z - H u), with a column for each step and series
    A: Matrix  # the posterior's Phi - K C',
    noise_T: Matrix  # and its noise
    rotated: bool  # so that C' is triangular, and has only its first n rows
    whitened: bool  # so that the rows of y are in the entry below
    owner: bool  # whether the matrices are its own. Those above it may share them.
    steps: int
    below: int  # the address of the one before it on the tape
    # For the smoother's adjoint: the tilt of each step, with its own part `B` beside each `V`
    above: int
    b: Matrix
    V: Matrix
    # For the filter's, whose `z` is the whitened residual
    x: Matrix  # the means before each step
    Phi_P: Matrix  # of the covariance before the step,
    P: Matrix  # and that after it


class Stage:
    """A transition into `n` states, and `m` observations of them. For the prior `m` is zero."""

    fields: TransitionFields
    m: int
    row_by_row: bool
    posterior: bool  # whether anything needs it
    Phi: Matrix
    Q_sqrt: Matrix
    Q_sqrt_T: Matrix
    noise_size: Matrix  # of each row of Q_sqrt
    H: Matrix  # [C; C_bar], so that the prior's is C_bar
    L_T: Matrix  # a factor of the smoothed covariance of the input
    d_Phi: Matrix
    d_Q: Matrix  # E[r r^T] - G^T G


class Adjoint:
    """What the recursions in `adjoint/` carry and sum."""

    b: Matrix  # the tilt that later steps put on a state: linear,
    V: Matrix  # and quadratic
    d_mean: Matrix  # how the smoothed mean moves under the whole tilt,
    Pi: Matrix  # and the covariance under that of the steps so far
    # Sums over the steps that share their matrices
    V_sum: Matrix
    Pi_sum: Matrix
    Gamma_sum: Matrix
    d_Q: Matrix
    weight_sum: Matrix
    # Room
    given: Matrix
    T_T: Reals
    Z: Reals
    square: Reals
    rows: Reals


class Work:
    """Data have a column for each series, and the sets of columns of a run lie side by side."""

    call: KernelArguments
    prior: Stage
    steps: Stage
    whitened: Stage  # the transition alone, once `H` has absorbed the observation
    top: int  # the first free byte
    # The series in hand
    first: int
    count: int
    columns: int  # for one step
    pitch: int  # the reals in those
    leader: int  # along rows, the offset in y of the series whose gaps all must share
    gaps_differ: bool
    covariances: bool  # whether the forward pass needs them
    # The observation
    C: Matrix
    R_sqrt: Matrix
    seen: Matrix  # a column of ones and zeros
    N_T: Matrix  # R^{T/2} for what was seen, triangular, above room to make it so
    noise_size: Matrix  # of each row of [N, C Q^{1/2}], if nothing cancelled
    # The recursions
    y_bar: Matrix
    mean: Matrix
    log_c: Doubles
    log_step: Doubles  # for each lane, what the matrices of a step take from log c
    # The risk
    peak: Matrix
    spread: Matrix  # the peaks of the covariance's factor, which do not count
    y_peak: Matrix
    size: Matrix
    offset_size: Matrix
    singular: Matrix
    # The divergence, and what its risk is made from
    divergence: Doubles
    sharpness: Matrix
    # The gradient
    adjoint: Adjoint
    weights: Matrix
    weight: Matrix  # of what the series in hand share
    E_ee: Matrix  # the moments of a run
    E_ex: Matrix
    E_eu: Matrix
    d_C: Matrix
    d_R: Matrix
    # Room for what no routine keeps, and for the tape
    K_T: Matrix  # views of `array`
    noise_T: Matrix
    array: Reals
    sums: Reals
    scratch: Reals
    x: Reals
    x_next: Reals
    e: Reals
    part: Reals
    score: Reals
    weighted: Reals
    checkpoints: Reals
    filter_room: int
    tape: int
    tape_full: int
    step_bytes: int  # the most that a step adds to the tape,
    tilt_bytes: int  # and that its tilt adds later
    last: int  # the address of the `Entry` on top


WORK_BYTES, ENTRY_BYTES, FIELD_BYTES = 8 * words(Work), 8 * words(Entry), 8 * words(Field)
FIELDS = words(Fields) // words(Field)
update_at, field_at = viewer(Entry), viewer(Field)


@inline
def is_replay(w: Work) -> bool:
    """Whether the passes only fill the tape for `adjoint/`, and need no value and no checks."""
    return w.call.task & GRADIENT != 0 and w.call.task != GRADIENT


@inline
def reserve(w: Work, size: int) -> int:
    start = w.top
    w.top = (start + size + LINE - 1) & -LINE
    return start


@inline
def allocate(w: Work, rows: int, columns: int) -> Matrix:
    return shaped(reals_at(reserve(w, rows * span(columns) * real_bytes())), rows, columns)


@routine
def fetch(start: int, end: int) -> None:
    """Ask for a stretch of the tape, which has outgrown the near caches, ahead of its use."""
    for line in each(start, end, LINE):
        prefetch(line)
