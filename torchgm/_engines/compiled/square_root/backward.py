"""The backward recursion: the likelihood `(y_bar, C_bar, log c)` of the data that are to come.

Steps are taken one at a time while `C_bar` still changes. Once it has converged, a step is the
same linear map of the data for as long as the matrices and the gaps repeat: those make a run.
"""

from ..runtime.call import GRADIENT, SMOOTH, VALUE, Doubles
from ..toolchain.addresses import address_of
from ..toolchain.language import routine
from ..toolchain.loops import each
from ..toolchain.simd import lanes, load, magnitude, maximum, store, width, zeros
from .matrix import (
    Matrix,
    clear,
    columns_of,
    copy,
    copy_reals,
    copy_reversed,
    padded,
    raise_peaks,
    rows_of,
    set_identity,
    shaped,
    span,
    upside_down,
)
from .model import gather_residuals, load_step, noise_exceeds, repeats, set_log_step
from .products import add_product, recur, subtract_product
from .steps import condition, new_update, push, select_seen, share
from .tensors import gather_data, look_ahead
from .triangular import (
    adopt,
    adopt_whole,
    clear_below_diagonal,
    same_triangle,
    solve,
    triangularize,
    vanishes_from,
)
from .work import Entry, Stage, Work, allocate, fetch, is_replay

SAFE_TO_WHITEN = 0.1  # the gradient's error grows as the inverse of this share


@routine
def sums_of_squares(w: Work, Z: Matrix) -> Matrix:
    """Of each column, as a row."""
    sums = shaped(w.score, 1, Z.columns)
    for j in each(0, span(Z.columns), width()):
        result = zeros(1)
        for i in each(Z.rows):
            result += load(Z.data + (i * Z.down + j)) * load(Z.data + (i * Z.down + j))
        store(sums.data + j, result)
    return sums


@routine
def account(w: Work, log_c: Doubles, z: Matrix, kept: int, steps: int) -> None:
    """Move into `log_c` the rows of the rotated `z'` past those that are kept as `y_bar`."""
    if is_replay(w):
        return
    for j in each(0, span(z.columns), width()):
        peak = load(w.y_peak.data + j)
        for i in each(kept):
            peak = maximum(peak, magnitude(load(z.data + (i * z.down + j))))
        store(w.y_peak.data + j, peak)
    misfit = sums_of_squares(w, rows_of(z, kept, z.rows - kept)).data
    for s in each(w.count):
        squares = 0.0
        for step in each(steps):
            squares += misfit[step * w.pitch + s]
        log_c[s] -= steps * w.log_step[0 if lanes() == 1 else s] + 0.5 * squares


@routine
def _subtract_offsets(w: Work, s: Stage, update: Entry, t: int) -> None:
    if s.fields.u.present:
        u = shaped(w.x, w.call.n, update.z.columns)
        gather_data(w, u, s.fields.u, t, update.steps)
        look_ahead(w, s.fields.u, t, -2)
        raise_peaks(w.offset_size, u)
        subtract_product(update.z, update.G, u)


@routine
def _rotate(w: Work, C_bar: Matrix, z: Matrix) -> Matrix:
    """A copy of `[C', z']`, with `C'` made triangular."""
    both = shaped(w.scratch, z.rows, padded(C_bar.columns) + z.columns)
    copy(both, C_bar)
    copy(columns_of(both, padded(C_bar.columns), z.columns), z)
    triangularize(both, C_bar.columns, 0)
    return both


@routine
def _pull_back(w: Work, s: Stage, t: int) -> Entry:
    update = new_update(w, s, w.columns)
    update.steps = 1
    if s.m:
        gather_residuals(w, rows_of(update.z, 0, s.m), t, 1)
    copy(rows_of(update.z, s.m, w.call.n), w.y_bar)
    condition(w, s, update, w.call.task & GRADIENT != 0)
    _subtract_offsets(w, s, update, t)
    return update


@routine
def single_step(w: Work, s: Stage, t: int) -> Matrix:
    """Pull the likelihood back through step `t`. Return the new `C_bar`, with junk below."""
    update, inputs = _pull_back(w, s, t), s.Phi.columns
    both = _rotate(w, update.C_bar, update.z)
    z = columns_of(both, padded(inputs), w.columns)
    copy(w.y_bar, rows_of(z, 0, inputs))
    account(w, w.log_c, z, inputs, 1)
    return columns_of(rows_of(both, 0, inputs), 0, inputs)


@routine
def _whitened_step(w: Work, t: int) -> None:
    """`single_step` in the paper's order, with fewer rows: absorb `y`, then the transition.

    It leaves `C_bar` square but not triangular.
    """
    n, m, seen = w.call.n, w.call.m, push(w)
    rows = allocate(w, m, padded(m) + padded(n) + w.columns)
    seen.Lam, seen.K_T = columns_of(rows, 0, m), rows_of(rows, 0, 0)
    seen.C_bar = columns_of(rows, padded(m), n)
    seen.z = columns_of(rows, padded(m) + padded(n), w.columns)
    select_seen(w, seen.Lam)
    copy(seen.C_bar, rows_of(w.steps.H, 0, m))
    gather_residuals(w, seen.z, t, 1)
    N_T = rows_of(w.N_T, 0, m)
    solve(N_T, rows)
    set_log_step(w, N_T, m)

    # In reverse order `H` comes out lower triangular, and so does `H Q^{1/2}` if `Q^{1/2}` is.
    both = shaped(w.scratch, n + m, padded(n) + w.columns)
    z, H = columns_of(both, padded(n), w.columns), columns_of(rows_of(both, 0, n), 0, n)
    if lanes() == 1:
        clear(both)
    copy_reversed(both, w.prior.H)
    copy_reversed(rows_of(both, n, m), seen.C_bar)
    copy(z, w.y_bar)
    copy(rows_of(z, n, m), seen.z)
    triangularize(both, n, 0)
    for i in each(n):
        for j in each(i + 1):
            w.whitened.H[i, j] = H[n - 1 - i, n - 1 - j]
    copy(w.y_bar, upside_down(rows_of(z, 0, n)))
    account(w, w.log_c, z, n, 1)

    update = _pull_back(w, w.whitened, t)
    update.whitened = True
    adopt_whole(w.prior.H, update.C_bar, w.peak)
    copy(w.y_bar, update.z)
    account(w, w.log_c, update.z, n, 1)


@routine
def _make_triangular(w: Work) -> None:
    """`C_bar`, as all but a whitened step expect it."""
    n, both = w.call.n, _rotate(w, w.prior.H, w.y_bar)
    copy(w.prior.H, columns_of(both, 0, n))
    clear_below_diagonal(w.prior.H)
    copy(w.y_bar, columns_of(both, padded(n), w.columns))


@routine
def _run_row_by_row(w: Work, t: int, steps: int) -> bool:
    """A run that needs no `r` by `r` map: more columns of `z` say how it depends on `y_bar`.

    If `C_bar` proves not to have converged, it is not taken, and the result is false.
    """
    s, n, m, top = w.steps, w.call.n, w.call.m, w.top
    columns, later = steps * w.columns, (steps - 1) * w.pitch
    update = new_update(w, s, padded(columns) + n)
    whole, z = update.z, columns_of(update.z, 0, columns)
    by_y_bar = rows_of(columns_of(whole, padded(columns), n), m, n)
    clear(whole)
    gather_residuals(w, rows_of(z, 0, m), t, steps)
    set_identity(by_y_bar)
    condition(w, s, update, w.call.task & GRADIENT != 0)
    update.z, update.steps = z, steps
    _subtract_offsets(w, s, update, t)
    both = _rotate(w, update.C_bar, whole)
    if not same_triangle(w.prior.H, both):
        w.top, w.last = top, update.below
        return False

    rotated, y_bars = columns_of(both, padded(n), columns), shaped(w.x, n, columns)
    clear(y_bars)
    copy_reals(y_bars, later, w.y_bar, 0, w.pitch)
    by_later = columns_of(both, padded(n) + padded(columns), n)
    recur(rotated, True, columns_of(both, 0, 0), rotated, by_later, w.y_bar, -1)
    copy_reals(y_bars, 0, rows_of(rotated, 0, n), w.pitch, later)
    add_product(rows_of(z, m, n), by_y_bar, y_bars)
    account(w, w.log_c, rotated, n, steps)
    return True


@routine
def _linear_map(w: Work) -> Entry:
    """The loaded step, rotated so that `[y_bar; leftover] = Lam (y - d) - G u + z y_bar`."""
    s, n = w.steps, w.call.n
    update = new_update(w, s, n)
    clear(update.z)
    set_identity(rows_of(update.z, s.m, n))
    condition(w, s, update, True)
    triangularize(columns_of(update.C_bar, 0, 3 * padded(n) + padded(s.m) + n), n, 0)
    update.C_bar, update.rotated = rows_of(update.C_bar, 0, n), True
    clear_below_diagonal(update.C_bar)
    if vanishes_from(update.K_T, n):  # as it does unless Phi is nearly singular
        update.K_T = rows_of(update.K_T, 0, n)
    return update


@routine
def _run(w: Work, step: Entry, t: int, steps: int) -> None:
    """Pull `y_bar` back through so many steps from `t` on, each the linear map `step`."""
    update = share(w, step)
    update.z, update.steps = allocate(w, step.z.rows, steps * w.columns), steps
    residuals = shaped(w.e, w.call.m, update.z.columns)
    if w.call.task != VALUE and steps == 1:
        fetch(address_of(update.z.data), w.top)
    gather_residuals(w, residuals, t, steps)
    has_offset = w.steps.fields.u.present != 0
    if has_offset:
        clear(update.z)
        _subtract_offsets(w, w.steps, update, t)
    recur(update.z, has_offset, step.Lam, residuals, step.z, w.y_bar, -1)
    account(w, w.log_c, update.z, w.call.n, steps)
    if w.call.task == SMOOTH:  # it reads only the rows that the gain takes
        update.z = rows_of(update.z, 0, step.K_T.rows)
        w.top = address_of(update.z.data)
        allocate(w, update.z.rows, update.z.columns)


@routine
def backward(w: Work, end: int) -> int:
    """Take the steps before `end` onto an empty tape until it is full, and return the last one."""
    t, converged, mapped, triangular, keeps = end, False, False, True, w.call.task != VALUE
    # With many series a map pays even for one step.
    many_series = w.columns >= 2 * w.steps.H.rows and not w.call.row_by_row
    w.top, w.last = w.tape, 0
    step, after_step = push(w), w.top
    while t > 0 and not w.gaps_differ:
        if keeps and w.top + (end - t) * w.tilt_bytes > w.tape_full:
            break
        steps = repeats(w, t, -1, t) if converged else 0
        mapped = mapped and steps > 0
        if not keeps:
            w.top = after_step if mapped else w.tape
        if steps == 0:
            if keeps and not many_series:
                fetch(w.top, w.top + w.step_bytes)
            changed = load_step(w, t - 1, t == end)
            if not many_series:
                t -= 1
                # Steps that may converge stay joint, to round as the run that follows will.
                if changed and w.call.may_whiten != 0 and noise_exceeds(w, SAFE_TO_WHITEN):
                    _whitened_step(w, t)
                    converged, triangular = False, False
                    continue
                if not triangular:
                    _make_triangular(w)
                converged, triangular = adopt(w.prior.H, single_step(w, w.steps, t), w.peak), True
                continue
        if w.call.row_by_row:
            converged = _run_row_by_row(w, t - steps, steps)
            t -= steps if converged else 0
            continue
        if not mapped:
            step, after_step = _linear_map(w), w.top
            mapped = converged = adopt(w.prior.H, step.C_bar, w.peak)
        steps = maximum(steps, 1) if mapped else 1
        t -= steps
        _run(w, step, t, steps)
    if not triangular:
        _make_triangular(w)
    return t
