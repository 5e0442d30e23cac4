"""The backward recursion: the likelihood `(y_bar, C_bar, log c)` of the data that are to come.

A step in a new state of affairs is taken on its own. Once `C_bar` has converged, the step is one
linear map of the data for as long as the matrices and the gaps repeat, and runs take that map.
"""

from ..call import GRADIENT, VALUE
from ..toolchain.language import routine
from ..toolchain.simd import lanes, load, store, width, zeros
from .matrix import (
    Matrix,
    clear,
    columns_of,
    copy,
    padded,
    raise_peaks,
    rows_of,
    set_identity,
    shaped,
    span,
)
from .model import gather_residuals, load_step, repeats
from .products import multiply, recur, subtract_product
from .steps import condition, new_update, push
from .tensors import gather_data
from .triangular import adopt, clear_below_diagonal, triangularize
from .work import Stage, Update, Work, allocate


@routine
def sums_of_squares(w: Work, Z: Matrix) -> Matrix:
    """Of each column, as a row."""
    sums = shaped(w.pull, 1, Z.columns)
    for j in range(0, span(Z.columns), width()):
        result = zeros(1)
        for i in range(Z.rows):
            result += load(Z.data + (i * Z.down + j)) * load(Z.data + (i * Z.down + j))
        store(sums.data + j, result)
    return sums


@routine
def _account(w: Work, z: Matrix, kept: int, steps: int) -> None:
    """Move into `log c` the rows of the rotated `z'` past those that are kept as `y_bar`."""
    raise_peaks(w.y_peak, rows_of(z, 0, kept))
    misfit, log_c, log_step = (
        sums_of_squares(w, rows_of(z, kept, z.rows - kept)).data,
        w.log_c,
        w.log_step,
    )
    for step in range(steps):
        for s in range(w.count):
            log_c[s] -= log_step[0 if lanes() == 1 else s] + 0.5 * misfit[step * w.pitch + s]


@routine
def _subtract_offsets(w: Work, s: Stage, update: Update, t: int) -> None:
    if s.fields.u.present:
        u = shaped(w.x, w.call.n, update.z.columns)
        gather_data(w, u, s.fields.u, t, update.steps)
        raise_peaks(w.offset_size, u)
        subtract_product(update.z, update.G, u)


@routine
def single_step(w: Work, s: Stage, t: int) -> Matrix:
    """Pull the likelihood back through step `t`. Return the new `C_bar`, with junk below."""
    update, inputs = new_update(w, s, w.columns), s.Phi.columns
    update.steps = 1
    gather_residuals(w, rows_of(update.z, 0, s.m), t, 1)
    copy(rows_of(update.z, s.m, w.call.n), w.y_bar)
    condition(w, s, update, w.call.task == GRADIENT)
    _subtract_offsets(w, s, update, t)

    both = shaped(w.scratch, s.H.rows, padded(inputs) + w.columns)
    z = columns_of(both, padded(inputs), w.columns)
    copy(both, update.C_bar)
    copy(z, update.z)
    triangularize(both, inputs, 0)
    copy(w.y_bar, rows_of(z, 0, inputs))
    _account(w, z, inputs, 1)
    return columns_of(rows_of(both, 0, inputs), 0, inputs)


@routine
def _linear_map(w: Work) -> Update:
    """The loaded step, rotated so that `[y_bar; leftover] = Lam (y - d) - G u + z y_bar`."""
    s, n = w.steps, w.call.n
    update = new_update(w, s, n)
    clear(update.z)
    set_identity(rows_of(update.z, s.m, n))
    condition(w, s, update, True)
    triangularize(columns_of(update.C_bar, 0, 3 * padded(n) + padded(s.m) + n), n, 0)
    clear_below_diagonal(update.C_bar)
    return update


@routine
def _run(w: Work, step: Update, t: int, steps: int) -> None:
    """Pull `y_bar` back through so many steps from `t` on, each the linear map `step`."""
    update = push(w)
    update.C_bar, update.K_T, update.Lam, update.G = step.C_bar, step.K_T, step.Lam, step.G
    update.A, update.noise_T, update.steps = step.A, step.noise_T, steps
    update.z = allocate(w, step.z.rows, steps * w.columns)
    residuals = shaped(w.e, w.call.m, update.z.columns)
    gather_residuals(w, residuals, t, steps)
    multiply(update.z, step.Lam, residuals)
    _subtract_offsets(w, w.steps, update, t)
    recur(update.z, step.z, w.y_bar, steps - 1, steps, -1)
    _account(w, update.z, w.call.n, steps)


@routine
def _adopt(w: Work, C_bar: Matrix) -> bool:
    converged = adopt(w.prior.H, C_bar)
    raise_peaks(w.peak, w.prior.H)
    return converged


@routine
def backward(w: Work, end: int) -> int:
    """Take the steps before `end` onto an empty tape until it is full, and return the last one."""
    t, converged, mapped, keeps = end, False, False, w.call.task != VALUE
    w.top, w.last = w.tape, 0
    step, after_step = push(w), w.top
    while t > 0 and not w.gaps_differ and (w.top <= w.tape_full or t == end or not keeps):
        steps = repeats(w, t, -1, t) if converged else 0
        mapped = mapped and steps > 0
        if not keeps:
            w.top = after_step if mapped else w.tape
        if steps == 0:
            t -= 1
            load_step(w, t, t == end - 1)
            converged = _adopt(w, single_step(w, w.steps, t))
            continue
        if not mapped:
            step, after_step = _linear_map(w), w.top
            mapped = converged = _adopt(w, step.C_bar)
        steps = steps if mapped else 1
        t -= steps
        _run(w, step, t, steps)
    return t
