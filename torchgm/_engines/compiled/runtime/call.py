"""What Python tells the kernel. Each record is a row of 64-bit words, in the order written."""

from typing import TYPE_CHECKING, Any, NamedTuple, NewType, TypeAlias

# Addresses of arrays. Indexing them, and adding to them, counts elements.
if TYPE_CHECKING:
    Reals: TypeAlias = Any
    Doubles: TypeAlias = Any
    Integers: TypeAlias = Any
else:
    Reals = NewType("Reals", int)  # of the problem's dtype
    Doubles = NewType("Doubles", int)
    Integers = NewType("Integers", int)

# Tasks. Each writes those of its results whose fields are present. `SMOOTH | GRADIENT` and
# `FILTER | GRADIENT` belong to the program in `adjoint/`.
VALUE, GRADIENT, SMOOTH, FILTER = 0, 1, 2, 4
# Outcomes. A positive one is the number of bytes of memory that the kernel needs.
DONE, GAPS_DIFFER, RANK_IN_DOUBT = 0, -1, -2


class Field(NamedTuple):
    """A tensor, as a matrix or a vector for each series and step. Strides count elements."""

    data: Reals = 0
    present: int = 0
    adds: int = 0  # whether writing adds to what is there
    share: int = 0  # where series add to the same entries, each share has a copy of its own
    strides: Integers = 0  # of the batch axes
    step: int = 0
    down: int = 0
    across: int = 0
    offsets: Integers = 0  # the kernel's own: where each series in hand begins


class TransitionFields(NamedTuple):
    """A transition, its gradient, and the law of its output. The prior is one from `delta`."""

    Phi: Field
    Q_sqrt: Field
    u: Field
    d_Phi: Field
    d_Q_sqrt: Field
    d_u: Field
    mean: Field
    cov_sqrt: Field
    variance: Field  # a row
    lag_one_cov: Field
    # The derivatives of a loss by that law, which come in
    by_mean: Field
    by_variance: Field
    by_cov: Field
    by_lag_one_cov: Field
    # The output given the input and y
    link_matrix: Field
    link_noise_sqrt: Field
    link_offset: Field


class Fields(NamedTuple):
    """Every tensor that the kernel may read or write."""

    prior: TransitionFields
    steps: TransitionFields
    y: Field
    C: Field
    R_sqrt: Field  # a column, if R is diagonal
    d: Field
    d_y: Field
    d_C: Field
    d_R_sqrt: Field
    d_d: Field
    weight: Field  # of the value, or for the smoother of the divergence
    value: Field
    risk: Field
    # The smoother's own
    divergence: Field
    divergence_risk: Field
    smoothed_mean: Field  # comes back in for the divergence's gradient
    # The filter's own
    log_likelihoods: Field
    residuals: Field
    by_log_likelihoods: Field
    # Of `x_T`, on which the two agree
    last_cov_sqrt: Field
    by_last_cov: Field
    # Where the rank is in doubt, the likelihood of `delta` goes out and its posterior comes back.
    flat_C_bar: Field
    flat_y_bar: Field
    flat_scale: Field
    delta_mean: Field
    delta_cov_sqrt: Field


class KernelArguments(NamedTuple):
    """A task, on tensors of certain shapes and strides."""

    task: int
    group: int  # how many series are in hand at once
    row: int  # no group crosses a multiple of this,
    by_row: int  # and whether each row of series has matrices and gaps of its own
    block: int  # the most steps that are taken at once
    tape_bytes: int
    axes: int
    batch: Integers
    T: int
    n: int
    m: int
    k: int  # the columns of Q_sqrt,
    R_columns: int  # of R_sqrt,
    j: int  # of cov_sqrt,
    q: int  # and of flat_basis
    diagonal: int  # whether R is
    row_by_row: int  # whether it is also so large that the step takes one row at a time
    may_whiten: int  # whether whitening by R first would save work
    fields: Fields


class Schedule(NamedTuple):
    """Who does what in one run. The address of each tensor follows, then each share's outcome."""

    threads_come: int  # these two count up from zero
    shares_taken: int
    memory: int  # the address of a block for each thread,
    bytes: int  # and the size of each
    threads: int
    shares: int
    bounds: Integers  # the first series of each share, and the end of the last
    call: Integers
    tensors: int
    places: Integers  # the word of the `KernelArguments` that takes each address
