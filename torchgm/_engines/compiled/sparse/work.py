"""The sparse kernel's memory: one block for each thread, which begins with `Workspace`."""

from ..runtime.call import Integers, Reals
from ..square_root.matrix import Matrix, padded, shaped, span
from ..toolchain.addresses import address_of, integers_at, reals_at
from ..toolchain.kinds import words
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import lanes, maximum, minimum, width
from .algebra import Sparse
from .call import GRADIENT, Arguments, Strided

LINE = 64  # bytes
PENDING_ROWS = 32  # innovations wait until so many can be taken into `S` at once


class Workspace:
    """With `delta` the flat coordinates, the state given `delta` is `N(X [delta; 1], P)`.

    `X` has one more column, the probe of `forward.py`, and so has each row that comes of it.
    """

    call: Arguments
    top: int  # the first free byte
    series: Integers  # in each lane
    steps: int  # up to the last observation of any of them
    # The model, and the entries whose gradient is wanted
    Phi: Sparse
    Phi_T: Sparse
    C: Sparse
    C_dense: Matrix
    Q: Matrix
    Q_registers: Integers  # the offsets in `Q` of those that are not zero,
    Q_count: int  # and their number
    R_sqrt: Matrix
    u: Matrix
    d: Matrix
    moving_Phi: Sparse  # transposed
    moving_Q: Sparse  # the lower triangle
    moving_C: Sparse
    # The filter
    P: Matrix
    X: Matrix
    S: Matrix  # upper triangular: the likelihood of `delta` is exp(-|S [delta; 1]|^2 / 2)
    Z: Matrix  # its posterior: [delta; 1] = Z [standard normal; 1]
    pending: Matrix
    pending_count: int
    scale: Matrix  # the squared norms that the columns of `S` would have if nothing cancelled
    variances: Matrix  # the diagonal of `P`, before this step's observations
    totals: Matrix  # see the constants below
    seed: int
    rank_is_clear: bool
    # The adjoint: the gradient in the state's mean is R [e; 1], and the Hessian is -N
    R: Matrix
    N: Matrix
    d_Phi: Matrix
    d_Q: Matrix  # twice that
    d_C: Matrix
    d_R_sqrt: Matrix
    d_u: Matrix
    d_d: Matrix
    # Spare room
    spare_P: Matrix
    spare_X: Matrix
    spare_sparse: Sparse
    factor: Matrix
    state_rows: Matrix
    data_rows: Matrix
    register: Matrix
    zeros_end: int  # all above starts as zeros
    # What the backward pass reads
    tape: Reals
    step_reals: int
    stretch: int  # the steps that fit on the tape
    checkpoints: Reals


# The entries of `totals`. The product is of innovation variances whose logarithms are still due.
LOG_SUM, PRODUCT, DATA_SIZE, RISK = range(4)
WORK_BYTES = 8 * words(Workspace)


@inline
def _take(w: Workspace, count: int) -> int:
    """The address of so many words."""
    address = w.top
    w.top = address + 8 * count + LINE - 1 & -LINE
    return address


@routine
def _matrix(w: Workspace, rows: int, columns: int) -> Matrix:
    return shaped(reals_at(_take(w, padded(rows) * span(columns))), rows, columns)


@routine
def _sparse(w: Workspace, rows: int, columns: int) -> Sparse:
    starts, entries = integers_at(_take(w, rows + 1)), integers_at(_take(w, rows * columns))
    return Sparse(rows, starts, entries, reals_at(_take(w, rows * columns * lanes())))


@routine
def _moving_count(gradient: Strided, mask: Strided, rows: int, columns: int, once: bool) -> int:
    """How many entries move, or `once` for each column that has any."""
    count = 0
    for j in each(columns if gradient.present else 0):
        found = 0
        for i in each(rows):
            if not mask.present or mask.data[i * mask.down + j * mask.across] != 0:
                found += 1
        count += minimum(found, 1) if once else found
    return count


@inline
def pair_reals(w: Workspace) -> int:
    """The size of a row of `P` and a row of `X`."""
    return span(w.call.n) + span(w.call.q + 2)


@routine
def lay_out(w: Workspace) -> int:
    """Share out the memory that follows `w`, and return how many bytes that takes in all."""
    c = w.call
    n, m, data = c.n, c.m, c.q + 2
    longest = maximum(maximum(n, m), maximum(maximum(c.k, c.j), data))
    w.top = address_of(w) + WORK_BYTES + LINE - 1 & -LINE
    w.series = integers_at(_take(w, width()))
    w.Phi, w.Phi_T, w.C = _sparse(w, n, n), _sparse(w, n, n), _sparse(w, m, n)
    w.moving_Phi, w.moving_Q, w.moving_C = _sparse(w, n, n), _sparse(w, n, n), _sparse(w, m, n)
    w.spare_sparse, w.Q_registers = _sparse(w, longest, n), integers_at(_take(w, n * n))

    w.P, w.N, w.spare_P = _matrix(w, n, n), _matrix(w, n, n), _matrix(w, n, n)
    w.X, w.R, w.spare_X = _matrix(w, n, data), _matrix(w, n, data), _matrix(w, n, data)
    w.S, w.Z = _matrix(w, data - 1, data), _matrix(w, data - 1, data)
    w.pending, w.scale = _matrix(w, PENDING_ROWS, data), _matrix(w, 1, data)
    w.Q, w.d_Q, w.d_Phi = _matrix(w, n, n), _matrix(w, n, n), _matrix(w, n, n)
    w.C_dense, w.d_C = _matrix(w, m, n), _matrix(w, m, n)
    w.R_sqrt, w.d_R_sqrt = _matrix(w, m, c.R_columns), _matrix(w, m, c.R_columns)
    w.u, w.d_u, w.variances = _matrix(w, 1, n), _matrix(w, 1, n), _matrix(w, 1, n)
    w.d, w.d_d, w.totals = _matrix(w, 1, m), _matrix(w, 1, m), _matrix(w, 1, RISK + 1)
    w.state_rows, w.data_rows = _matrix(w, 2, maximum(n, PENDING_ROWS)), _matrix(w, 3, data)
    w.factor, w.register = _matrix(w, 2 * longest, n), _matrix(w, 1, 1)
    w.zeros_end = w.top

    # Each observation has its gain, innovation and weight, and each moving column a pair of rows.
    pairs = m + _moving_count(c.gradients.Phi, c.moving_Phi, n, n, True)
    pairs += _moving_count(c.gradients.C, c.moving_C, m, n, False)
    w.step_reals = pairs * pair_reals(w) + m * span(1)
    w.stretch, saved, taped = c.T, 0, 1
    if c.task == GRADIENT:
        # At the square root, the tape and the checkpoints take the least room together.
        least = 1
        while least * least * w.step_reals < c.T * n * pair_reals(w):
            least *= 2
        w.stretch = taped = minimum(c.T, maximum(least, c.tape_bytes // (8 * w.step_reals)))
        saved = (c.T - 1) // w.stretch
    w.checkpoints = reals_at(_take(w, saved * n * pair_reals(w)))
    w.tape = reals_at(_take(w, taped * w.step_reals))
    return w.top - address_of(w)
