"""The paper's array step, which takes the observation and the transition at once."""

from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import lanes, splat
from .matrix import (
    Matrix,
    clear,
    columns_of,
    copy,
    copy_transposed,
    padded,
    rows_of,
    shaped,
    transposed,
)
from .model import check_pivots, set_log_step
from .products import multiply, subtract_product
from .row_by_row import factor_rows, keep_rows, sweep
from .triangular import solve, triangularize
from .work import ENTRY_BYTES, Entry, Stage, Work, allocate, is_replay, reserve, update_at


@inline
def push(w: Work) -> Entry:
    """A new entry on the tape."""
    below, w.last = w.last, reserve(w, ENTRY_BYTES)
    update = update_at(w.last)
    update.below, update.steps = below, 0
    update.rotated = update.whitened = update.owner = False
    return update


@inline
def share(w: Work, step: Entry) -> Entry:
    """A new entry on the tape, with the matrices of `step`."""
    update = push(w)
    update.C_bar, update.K_T, update.Lam, update.G = step.C_bar, step.K_T, step.Lam, step.G
    update.A, update.noise_T, update.P, update.rotated = step.A, step.noise_T, step.P, step.rotated
    return update


@routine
def new_update(w: Work, s: Stage, columns: int) -> Entry:
    """An entry on the tape with matrices of its own, and so many columns of `z`."""
    update, n, inputs = push(w), w.call.n, s.Phi.columns
    update.owner, K_T = True, padded(inputs)
    Lam = K_T + padded(n)
    width_of_Lam = padded(n) + 1 if s.row_by_row else s.m
    G = Lam + padded(width_of_Lam)
    z = G + padded(n)
    block = allocate(w, s.m + n, z + columns)
    update.C_bar, update.K_T = columns_of(block, 0, inputs), columns_of(block, K_T, n)
    update.Lam, update.G = columns_of(block, Lam, width_of_Lam), columns_of(block, G, n)
    update.z = columns_of(block, z, columns)
    update.A, update.noise_T = allocate(w, n, inputs), allocate(w, s.Q_sqrt.columns, n)
    return update


@routine
def factor(
    w: Work, s: Stage, H: Matrix, Q_sqrt: Matrix, Q_sqrt_T: Matrix, posterior: bool
) -> Matrix:
    """Return `S^T`, and for the `posterior` leave `w.K_T` and `w.noise_T`::

        [N^T            0      ]          [S^T   K^T    ]
        [(H Q^{1/2})^T  Q^{T/2}]    ->    [0     noise^T]

    Past the rows of `y`, `N` is the identity.
    """
    if s.row_by_row:
        return factor_rows(w, H, s.m, Q_sqrt_T)
    n, r, k = w.call.n, H.rows, Q_sqrt.columns
    array = shaped(w.array, r + k, padded(r) + (n if posterior else 0))
    clear(array if lanes() == 1 else rows_of(array, 0, r))
    copy(array, rows_of(w.N_T, 0, s.m))
    for i in each(s.m, r):
        array[i, i] = splat(1.0)
    HQ = shaped(w.scratch, r, k)
    multiply(HQ, H, Q_sqrt)
    copy_transposed(rows_of(array, r, k), HQ)
    if posterior:
        right = columns_of(array, padded(r), n)
        w.K_T, w.noise_T = rows_of(right, 0, r), rows_of(right, r, k)
        copy(w.noise_T, Q_sqrt_T)
    triangularize(array, r, r)
    return columns_of(rows_of(array, 0, r), 0, r)


@routine
def whiten(w: Work, s: Stage, S_T: Matrix, H: Matrix, B: Matrix) -> None:
    """`B = S^-1 B`, for the last result of `factor`."""
    if s.row_by_row:
        sweep(w, S_T, H, w.K_T, False, B)
    else:
        solve(S_T, B)


@routine
def select_seen(w: Work, Lam: Matrix) -> None:
    """The identity, less the entries that are missing. Whitening makes `Lam` of it."""
    clear(Lam)
    for i in each(Lam.columns):
        Lam[i, i] = w.seen[i, 0]


@routine
def condition(w: Work, s: Stage, update: Entry, with_Lam: bool) -> None:
    """Fill in the matrices of `update`, and whiten its `z`."""
    S_T = factor(w, s, s.H, s.Q_sqrt, s.Q_sqrt_T, s.posterior)
    if not is_replay(w):
        check_pivots(w, rows_of(S_T, 0, s.m))
        set_log_step(w, S_T, s.m)

    copy(update.G, s.H)
    whitened = columns_of(update.G, 0, padded(w.call.n) + update.z.columns)
    if with_Lam and s.row_by_row:
        keep_rows(w, update, s.H, S_T)
    elif with_Lam:
        select_seen(w, update.Lam)
        whitened = columns_of(update.Lam, 0, padded(s.m) + whitened.columns)
    whiten(w, s, S_T, s.H, whitened)
    multiply(update.C_bar, update.G, s.Phi)

    if s.posterior:
        copy(update.K_T, w.K_T)
        copy(update.noise_T, w.noise_T)
        copy(update.A, s.Phi)
        subtract_product(update.A, transposed(update.K_T), update.C_bar)
    elif with_Lam:
        clear(update.K_T)


@routine
def compress(w: Work, left: Matrix, right_T: Matrix) -> Matrix:
    """An upper triangular `L^T`, above junk, with the same `L L^T` as `[left, right]`."""
    n, count = left.rows, left.columns + right_T.rows
    array = shaped(w.array, n if count < n else count, n)
    if lanes() == 1 or count < n:
        clear(array)
    copy_transposed(array, left)
    copy(rows_of(array, left.columns, right_T.rows), right_T)
    triangularize(array, n, 0)
    return rows_of(array, 0, n)
