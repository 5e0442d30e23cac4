"""What Python tells the sparse kernel. Each record is a row of 64-bit words, in this order."""

from typing import NamedTuple

from ..runtime.call import Integers, Reals

VALUE, GRADIENT, PREDICT, LAST_LAW = range(4)  # the tasks


class Strided(NamedTuple):
    """A tensor, as a matrix for each series and step. A vector is a column."""

    data: Reals = 0
    present: int = 0
    series: int = 0
    step: int = 0
    down: int = 0
    across: int = 0


class Tensors(NamedTuple):
    """The fields of a `Problem`, or their gradients."""

    y: Strided
    Phi: Strided
    Q_sqrt: Strided
    u: Strided
    C: Strided
    R_sqrt: Strided  # row i is the noise of channel i, which is independent of the others
    d: Strided
    mean: Strided
    cov_sqrt: Strided
    flat_basis: Strided


class Arguments(NamedTuple):
    """A task on a batch with one axis. The threads count on the first three words."""

    threads_come: int
    groups_taken: int
    needed: int  # the bytes for each thread, which the kernel says if it was given fewer
    memory: int  # the address of a block for each thread,
    bytes: int  # and the size of each
    order: Integers  # of the series, so that those of like length share a register
    threads: int
    task: int
    tape_bytes: int
    series: int
    T: int
    n: int
    m: int
    k: int  # the columns of Q_sqrt,
    R_columns: int  # of R_sqrt,
    j: int  # of cov_sqrt,
    q: int  # and of flat_basis
    given: Tensors
    gradients: Tensors  # each series has its own, and they start as zeros
    # Not zero at the entries whose gradient is wanted. If absent, all are.
    moving_Phi: Strided
    moving_Q_sqrt: Strided
    moving_C: Strided
    value: Strided
    risk: Strided
    # The law of each entry of y, given all entries before it
    predicted_mean: Strided
    predicted_std: Strided
    # The law of x_T given y, with a factor [n, n + q]
    last_mean: Strided
    last_cov_sqrt: Strided
