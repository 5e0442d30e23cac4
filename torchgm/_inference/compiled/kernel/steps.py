"""The paper's array step, which takes the observation and the transition at once."""

from ..call import VALUE
from ..toolchain.language import routine
from ..toolchain.simd import splat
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
from .triangular import solve, triangularize
from .work import UPDATE_BYTES, Stage, Update, Work, allocate, reserve, update_at


@routine
def push(w: Work) -> Update:
    """A new entry on the tape."""
    below, w.last = w.last, reserve(w, UPDATE_BYTES)
    update = update_at(w.last)
    update.below, update.steps = below, 0
    return update


@routine
def new_update(w: Work, s: Stage, columns: int) -> Update:
    """An entry on the tape with matrices of its own, and so many columns of `z`."""
    update, n, inputs = push(w), w.call.n, s.Phi.columns
    K_T = padded(inputs)
    Lam = K_T + padded(n)
    G = Lam + padded(s.m)
    z = G + padded(n)
    block = allocate(w, s.m + n, z + columns)
    update.C_bar, update.K_T = columns_of(block, 0, inputs), columns_of(block, K_T, n)
    update.Lam, update.G = columns_of(block, Lam, s.m), columns_of(block, G, n)
    update.z = columns_of(block, z, columns)
    update.A, update.noise_T = allocate(w, n, inputs), allocate(w, s.Q_sqrt.columns, n)
    return update


@routine
def noise_array(w: Work, H: Matrix, m: int, Q_sqrt: Matrix, states: int) -> Matrix:
    """`[N, H Q^{1/2}]^T`, where `N` is the identity past `m`, beside room for so many states."""
    r, HQ = H.rows, shaped(w.scratch, H.rows, Q_sqrt.columns)
    array = shaped(w.array, r + Q_sqrt.columns, padded(r) + states)
    clear(array)
    copy(array, columns_of(rows_of(w.N_T, 0, m), 0, m))
    for i in range(m, r):
        array[i, i] = splat(1.0)
    multiply(HQ, H, Q_sqrt)
    copy_transposed(rows_of(array, r, HQ.columns), HQ)
    return array


@routine
def condition(w: Work, s: Stage, update: Update, with_Lam: bool) -> None:
    """Fill in the matrices of `update`, and whiten its `z`::

    [N^T            0      ]            [S^T   K^T    ]
    [(H Q^{1/2})^T  Q^{T/2}]    ->      [0     noise^T]
    """
    n, m, r, k = w.call.n, s.m, s.H.rows, s.Q_sqrt.columns
    posterior = w.call.task != VALUE or m == 0
    array = noise_array(w, s.H, m, s.Q_sqrt, n if posterior else 0)
    S_T, right = columns_of(rows_of(array, 0, r), 0, r), columns_of(array, padded(r), n)
    if posterior:
        copy(rows_of(right, r, k), s.Q_sqrt_T)
    triangularize(array, r, r)
    check_pivots(w, rows_of(S_T, 0, m))
    set_log_step(w, S_T, m)

    copy(update.G, s.H)
    whitened = columns_of(update.G, 0, padded(n) + update.z.columns)
    if with_Lam:
        clear(update.Lam)
        for i in range(m):
            update.Lam[i, i] = w.seen[i, 0]
        whitened = columns_of(update.Lam, 0, padded(m) + whitened.columns)
    solve(S_T, whitened)
    multiply(update.C_bar, update.G, s.Phi)

    if posterior:
        copy(update.K_T, rows_of(right, 0, r))
        copy(update.noise_T, rows_of(right, r, k))
        copy(update.A, s.Phi)
        subtract_product(update.A, transposed(update.K_T), update.C_bar)
    else:
        clear(update.K_T)


@routine
def compress(w: Work, left: Matrix, right_T: Matrix) -> Matrix:
    """An upper triangular `L^T`, above junk, with the same `L L^T` as `[left, right]`."""
    n, count = left.rows, left.columns + right_T.rows
    array = shaped(w.array, n if count < n else count, n)
    clear(array)
    copy_transposed(array, left)
    copy(rows_of(array, left.columns, right_T.rows), right_T)
    triangularize(array, n, 0)
    return rows_of(array, 0, n)
