"""The divergence of the posterior from its own prior, which is `E[log p(y | x)] - log p(y)`."""

from ..toolchain.language import routine
from ..toolchain.loops import each
from ..toolchain.simd import lanes, magnitude, maximum, zeros
from .backward import account
from .matrix import (
    Matrix,
    absolute_sum,
    columns_of,
    copy,
    padded,
    raise_peaks,
    rows_of,
    scale_rows,
    shaped,
)
from .model import gather_residuals, load_observation, noise_factor, set_log_step
from .products import multiply, subtract_product
from .triangular import solve
from .work import Work


@routine
def whitened_misfit(w: Work, means: Matrix, t: int, steps: int) -> Matrix:
    """`N^-1 [C, y - d - C means]`, for so many steps from `t` on that share `C` and `N`."""
    n, m = w.call.n, w.call.m
    load_observation(w, t, False)
    both = shaped(w.scratch, m, padded(n) + means.columns)
    misfit = columns_of(both, padded(n), means.columns)
    copy(both, rows_of(w.steps.H, 0, m))
    gather_residuals(w, misfit, t, steps)
    if w.steps.row_by_row:
        inverses = shaped(w.score, m, 1)
        for i in each(m):
            inverses[i, 0] = 1.0 / w.N_T[i, 0]
        scale_rows(both, inverses, both)
    else:
        solve(noise_factor(w), both)
    for i in each(m):
        raise_peaks(columns_of(w.y_peak, 0, means.columns), rows_of(misfit, i, 1))
    subtract_product(misfit, columns_of(both, 0, n), means)
    return both


@routine
def add_expected_fit(w: Work, means: Matrix, L: Matrix, t: int, steps: int) -> None:
    """Add `E[log p(y_t | x_t)]` for so many steps, under these means and this factor."""
    n, m, both = w.call.n, w.call.m, whitened_misfit(w, means, t, steps)
    C, CL, spread = columns_of(both, 0, n), shaped(w.e, m, n), shaped(w.part, 1, 1)
    multiply(CL, C, L)
    sizes, squares = shaped(w.sums, n, 1), zeros(1)
    for j in each(n):
        sizes[j, 0] = absolute_sum(L, j)
    for i in each(m):
        uncancelled = zeros(1)
        for j in each(n):
            uncancelled += magnitude(C[i, j]) * sizes[j, 0]
            squares += CL[i, j] * CL[i, j]
        w.sharpness[0, 0] = maximum(w.sharpness[0, 0], uncancelled)
    spread[0, 0] = squares
    set_log_step(w, noise_factor(w), m)
    for lane in each(lanes()):
        w.log_step[lane] += 0.5 * spread.data[lane]
    account(w, w.divergence, columns_of(both, padded(n), means.columns), 0, steps)
