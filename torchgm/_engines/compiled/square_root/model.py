"""The model and the data of a step, with the gaps taken out."""

import math

from ..runtime.call import FILTER
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import (
    eps,
    first_lane,
    if_less,
    if_nan,
    is_zero,
    lanes,
    load,
    load_lanes,
    magnitude,
    maximum,
    minimum,
    splat,
    store,
    tiny,
    total,
    width,
    zeros,
)
from .matrix import Matrix, absolute_sum, clear, copy_transposed, rows_of, scale_rows, shaped, span
from .tensors import gather, gather_data, look_ahead, same_matrices
from .triangular import log_det, triangularize
from .work import Stage, Work, is_replay

HALF_LOG_2PI = math.log(2 * math.pi) / 2


@inline
def _ahead(w: Work) -> int:
    """The direction in which the steps are loaded."""
    return 1 if w.call.task & FILTER else -1


@routine
def load_transition(w: Work, s: Stage, t: int, anew: bool) -> None:
    """`Phi` and `Q^{1/2}` of step `t`. Unless `anew`, what is constant is there already."""
    if anew or s.fields.Phi.step:
        gather(s.Phi, s.fields.Phi, t, _ahead(w))
    if anew or s.fields.Q_sqrt.step:
        gather(s.Q_sqrt, s.fields.Q_sqrt, t, _ahead(w))
        copy_transposed(s.Q_sqrt_T, s.Q_sqrt)
        for i in each(0 if is_replay(w) else w.call.n):
            s.noise_size[i, 0] = absolute_sum(s.Q_sqrt, i)
            w.size[i, 0] = maximum(w.size[i, 0], s.noise_size[i, 0])


@inline
def _y_offset(w: Work, lane: int) -> int:
    return w.leader if lanes() == 1 else w.call.fields.y.offsets[lane]


@routine
def _load_gaps(w: Work, t: int) -> bool:
    """Mark what was seen at step `t`, and say whether that is a change."""
    y, seen, changes = w.call.fields.y, w.seen, zeros(1)
    for i in each(seen.rows):
        entry = y.data + (t * y.step + i * y.down)
        value = splat(entry[w.leader]) if lanes() == 1 else load_lanes(entry, y.offsets)
        mark = if_nan(value, 0.0, 1.0)
        changes += magnitude(mark - seen[i, 0])
        seen[i, 0] = mark
    return not is_zero(changes)


@routine
def _load_noise(w: Work) -> None:
    """`N^T`, where a missing entry has unit noise of its own. Row by row, only its diagonal."""
    m, R_sqrt, N_T = w.call.m, w.R_sqrt, w.N_T
    clear(N_T)
    for i in each(m):
        seen = w.seen[i, 0]
        if w.call.diagonal:
            N_T[i, 0 if w.call.row_by_row else i] = 1.0 - seen + seen * magnitude(R_sqrt[i, 0])
        else:
            N_T[i, i] = 1.0 - seen
            for j in each(R_sqrt.columns):
                N_T[m + j, i] = seen * R_sqrt[i, j]
    if not w.call.diagonal:
        triangularize(N_T, m, m)


@inline
def noise_factor(w: Work) -> Matrix:
    """`N^T`, of which row by row there is only the diagonal."""
    return Matrix(w.N_T.data, w.call.m, w.call.m, w.N_T.down, 0 if w.call.row_by_row else lanes())


@routine
def _load_noise_size(w: Work) -> None:
    s, noise = w.steps, w.steps.noise_size
    for i in each(s.m):
        size = w.seen[i, 0] * absolute_sum(w.R_sqrt, i)
        for j in each(noise.rows):
            size += magnitude(s.H[i, j]) * noise[j, 0]
        w.noise_size[i, 0] = size
    for i in each(s.m if w.call.fields.divergence.present else 0):
        ratio = (w.noise_size[i, 0] + tiny()) / noise_factor(w)[i, i]
        w.sharpness[0, 0] = maximum(w.sharpness[0, 0], ratio)


@inline
def load_observation(w: Work, t: int, anew: bool) -> bool:
    """`C` and `N` of step `t`, and whether they may have changed.

    A missing entry becomes a row that says nothing.
    """
    f = w.call.fields
    changed = _load_gaps(w, t) or anew
    if anew or f.C.step:
        gather(w.C, f.C, t, _ahead(w))
    if anew or f.R_sqrt.step:
        gather(w.R_sqrt, f.R_sqrt, t, _ahead(w))
    if changed or f.C.step:
        scale_rows(w.steps.H, w.seen, w.C)
    if changed or f.R_sqrt.step:
        _load_noise(w)
    return changed or (f.C.step | f.R_sqrt.step) != 0


@routine
def load_step(w: Work, t: int, anew: bool) -> bool:
    """All the matrices of step `t`, and whether `C Q C^T + R` may have changed."""
    load_transition(w, w.steps, t, anew)
    if load_observation(w, t, anew) or w.call.fields.steps.Q_sqrt.step:
        if not is_replay(w):
            _load_noise_size(w)
        return True
    return False


@routine
def gather_residuals(w: Work, Z: Matrix, t: int, steps: int) -> None:
    """`y - d` for so many steps from `t` on, with zeros at the gaps, which must be those loaded."""
    f, d = w.call.fields, shaped(w.weighted, Z.rows, Z.columns)
    gather_data(w, Z, f.y, t, steps)
    if steps == 1:
        look_ahead(w, f.y, t, 2 * _ahead(w))
        look_ahead(w, f.d, t, 2 * _ahead(w))
    if f.d.present:
        gather_data(w, d, f.d, t, steps)
    for i in each(Z.rows):
        gaps, seen, has_offset = zeros(1), w.seen[i, 0], f.d.present
        for j in each(0, span(Z.columns), width()):
            y = load(Z.data + (i * Z.down + j))
            gaps += if_nan(y, 1.0, 0.0)
            y = if_nan(y, 0.0, y)
            if has_offset:
                y -= seen * load(d.data + (i * d.down + j))
            store(Z.data + (i * Z.down + j), y)
        if lanes() == 1:
            w.gaps_differ |= total(gaps) != (1 - first_lane(seen)) * steps * w.count


@inline
def _same_step(w: Work, t: int, other: int) -> bool:
    c, f = w.call, w.call.fields
    for lane in each(lanes()):
        row = f.y.data + (_y_offset(w, lane) + t * f.y.step)
        for i in each(c.m):
            if (row[i * f.y.down] == row[i * f.y.down]) != (
                w.seen.data[i * w.seen.down + lane] != 0
            ):
                return False
    return (f.steps.Phi.step | f.steps.Q_sqrt.step | f.C.step | f.R_sqrt.step) == 0 or (
        same_matrices(f.steps.Phi, t, other, c.n, c.n)
        and same_matrices(f.steps.Q_sqrt, t, other, c.n, c.k)
        and same_matrices(f.C, t, other, c.m, c.n)
        and same_matrices(f.R_sqrt, t, other, c.m, c.R_columns)
    )


@routine
def repeats(w: Work, t: int, direction: int, available: int) -> int:
    """How many steps next to `t`, which is loaded, have its matrices and gaps. At most a block."""
    f, limit = w.call.fields, minimum(available, w.call.block)
    if f.steps.d_Phi.step | f.steps.d_Q_sqrt.step | f.d_C.step | f.d_R_sqrt.step:
        return 0  # each step has a gradient of its own
    count = 0
    while count < limit and _same_step(w, t + direction * (count + 1), t):
        count += 1
    return count


@routine
def check_pivots(w: Work, S_T: Matrix) -> None:
    """Note where `C Q C^T + R`, of which this is the factor, is singular."""
    singular = zeros(1)
    for i in each(S_T.rows):
        singular += if_less(S_T[i, i], 16 * eps() * w.noise_size[i, 0] + tiny(), 1.0, 0.0)
    w.singular[0, 0] = maximum(w.singular[0, 0], singular)


@routine
def noise_exceeds(w: Work, share: float) -> bool:
    """Whether each pivot of `N` is more than this share of the size of `[N, C Q^{1/2}]`."""
    small = zeros(1)
    for i in each(w.call.m):
        small += if_less(share * w.noise_size[i, 0] + tiny(), noise_factor(w)[i, i], 0.0, 1.0)
    return total(small) == 0


@routine
def set_log_step(w: Work, S_T: Matrix, m: int) -> None:
    """`log det S + (observed count / 2) log 2 pi`."""
    seen = rows_of(w.seen, 0, m)
    for lane in each(lanes()):
        count = 0.0
        for i in each(m):
            count += seen.data[i * seen.down + lane]
        w.log_step[lane] = log_det(S_T, lane) + count * HALF_LOG_2PI
