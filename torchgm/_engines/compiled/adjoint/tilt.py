"""The backward recursions. A loss on the moments tilts each state by `b . x + x^T V x / 2`."""

from ..runtime.call import Field
from ..square_root.divergence import whitened_misfit
from ..square_root.matrix import (
    Matrix,
    add_scaled,
    add_transposed,
    clear,
    columns_of,
    copy,
    padded,
    rows_of,
    shaped,
    transposed,
)
from ..square_root.products import add_multiple, add_product, multiply
from ..square_root.tensors import gather, gather_data, leads
from ..square_root.work import Entry, Stage, Work, allocate, update_at
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import splat
from .terms import add_weighted


@inline
def is_lagged(w: Work, s: Stage) -> bool:
    """Whether the loss has a derivative `Gamma` by the lag-one covariances of these series."""
    return s.fields.by_lag_one_cov.present != 0 and leads(w)


@routine
def load_mean_tilt(w: Work, s: Stage, b: Matrix, t: int, steps: int) -> None:
    """What the loss puts on the means of these steps themselves."""
    if s.fields.by_mean.present:
        gather_data(w, b, s.fields.by_mean, t, steps)
    else:
        clear(b)


@routine
def add_symmetric(w: Work, V: Matrix, f: Field, t: int) -> None:
    """`V += B + B^T`, for the derivative `B` by a covariance."""
    if f.present and leads(w):
        gather(w.adjoint.given, f, t, -1)
        add_scaled(V, splat(1.0), w.adjoint.given)
        add_transposed(V, splat(1.0), w.adjoint.given)


@routine
def add_covariance_tilt(w: Work, s: Stage, V: Matrix, t: int) -> None:
    """What the loss puts on the covariance of step `t` itself."""
    add_symmetric(w, V, s.fields.by_cov, t)
    if s.fields.by_variance.present and leads(w):
        row = rows_of(w.adjoint.given, 0, 1)
        gather(row, s.fields.by_variance, t, -1)
        for i in each(V.rows):
            V[i, i] += 2.0 * row[0, i]


@routine
def carry_back(w: Work, A: Matrix, b: Matrix, before: Matrix, adds: bool, steps: int) -> None:
    """From the last step back: `b_t` gains what is carried, which then is `before_t = A^T b_t`.

    If it `adds`, `before_t` keeps what it had too.
    """
    carried, columns = w.adjoint.b, w.columns
    if w.pitch == 1 and steps > 1:  # one series: a register holds several steps
        if not adds:
            clear(before)
        later, down = carried.data, carried.down
        for done in each(steps):
            now, out = b.data + (steps - 1 - done), before.data + (steps - 1 - done)
            for i in each(A.rows):
                now[i * b.down] += later[i * down]
            for j in each(A.columns):
                result = out[j * before.down]
                for i in each(A.rows):
                    result += A.data[i * A.down + j] * now[i * b.down]
                out[j * before.down] = result
            later, down = out, before.down
        for j in each(A.columns):
            carried.data[j * carried.down] = later[j * down]
        return
    last = carried
    for done in each(steps):
        own = columns_of(b, (steps - 1 - done) * columns, columns)
        add_scaled(own, splat(1.0), last)
        last = columns_of(before, (steps - 1 - done) * columns, columns)
        if adds:
            add_product(last, transposed(A), own)
        else:
            multiply(last, transposed(A), own)
    copy(carried, last)


@routine
def tilt_steps(w: Work, s: Stage, update: Entry, t: int) -> None:
    """Put on the tape the tilts of the steps of `update`, of which the first is `t`."""
    f, a, n, inputs, steps = w.call.fields, w.adjoint, w.call.n, s.Phi.columns, update.steps
    update.b, columns = allocate(w, n, steps * w.columns), steps * w.columns
    load_mean_tilt(w, s, update.b, t, steps)
    C = rows_of(s.Phi, 0, 0)
    if s.m and f.weight.present:  # the divergence tilts by log p(y | x)
        means, weighted = shaped(w.x, n, columns), shaped(w.e, s.m, columns)
        gather_data(w, means, f.smoothed_mean, t, steps)
        both = whitened_misfit(w, means, t, steps)
        C = columns_of(both, 0, n)
        clear(weighted)
        add_weighted(w, weighted, 1.0, columns_of(both, padded(n), columns))
        add_product(update.b, transposed(C), weighted)
    carry_back(w, update.A, update.b, shaped(w.x, inputs, columns), False, steps)

    update.V = allocate(w, steps * n if w.covariances else 0, padded(n) + n)
    VA, earlier = shaped(a.square, n, inputs), shaped(a.V.data, inputs, inputs)
    for done in each(steps if w.covariances else 0):
        step = steps - 1 - done
        both = rows_of(update.V, step * n, n)
        V, B = columns_of(both, 0, n), columns_of(both, padded(n), n)
        clear(B)
        add_covariance_tilt(w, s, B, t + step)
        if C.rows:
            add_multiple(B, -w.weight[0, 0], transposed(C), C)
        copy(V, a.V)
        add_scaled(V, splat(1.0), B)
        multiply(VA, V, update.A)
        if is_lagged(w, s):
            gather(a.given, s.fields.by_lag_one_cov, t + step, -1)
            add_scaled(VA, splat(1.0), a.given)
        multiply(earlier, transposed(update.A), VA)
        if is_lagged(w, s):
            add_product(earlier, transposed(a.given), update.A)


@routine
def tilt_back(w: Work, end: int) -> None:
    """The tilts of all the steps on the tape, which end before `end`."""
    at, above = w.last, 0
    while at:  # the latest step lies at the bottom
        update_at(at).above, above, at = above, at, update_at(at).below
    while above:
        update = update_at(above)
        end, above = end - update.steps, update.above
        if update.steps:
            tilt_steps(w, w.steps, update, end)
