"""Detects the blind spot of the backward recursion.

Where a mode grows and no noise drives it, `C_bar` grows like `lambda^T`. Its rounding errors then
swamp the rest, and the result goes wrong with no other sign. `Evaluated` defines the measure.
"""

import torch
from torch import Tensor

from .._algebra.arrays import cat, hstack, row_norms
from .._algebra.likelihood import Likelihood
from .._algebra.steps import pull_back
from .._algebra.transforms import UNREAD, anywhere, differentiated, transformed
from .chain import Chain
from .problem import Problem

# Below these, rounding errors are too small to look into.
HARMLESS = {torch.float32: 2e3, torch.float64: 1e6}
# Beyond these, fewer than six (three) digits are left.
HOPELESS = {torch.float32: 1e4, torch.float64: 1e10}
# In float32, a gradient under a flat or a wide prior errs by about `eps risk^2`.
HARMLESS_TO_GRADIENT, HARMLESS_TO_FLAT_LIKELIHOOD = 30.0, 200.0
# The kernel's gradient goes through covariances, and loses digits as a wide one narrows.
WIDEST_RATIO = {torch.float32: 1e5, torch.float64: 1e12}


def peak(h: Likelihood) -> Tensor:
    """The largest magnitude in each column of `[C_bar, y_bar]`, `[..., n + 1]`."""
    return cat([h.C_bar.detach().abs().amax(-2), h.y_bar.detach().abs().amax(-1, True)], -1)


def risk(peaks: Tensor, chain: Chain, *more: Tensor) -> Tensor:
    """The risk of each series. The rows of `more`, `[*batch, n, c]`, count as sizes of states."""
    (_, Q_sqrt, u), initial = chain.transition._parts(), chain.initial
    steps = hstack(Q_sqrt.abs().amax(0), u.abs().amax(0).unsqueeze(-1))
    size = hstack(steps, initial.mean.unsqueeze(-1), initial.cov_sqrt, *more).detach().abs()
    return (peaks[..., :-1] * size.amax(-1)).amax(-1).maximum(peaks[..., -1])


def exceeds(risks: Tensor, limit: float | Tensor) -> bool:
    """Whether any risk is above the limit, or NaN."""
    if UNREAD.get():
        return False
    if isinstance(limit, float) and risks.ndim < 2 and risks.numel() < 2000 and not transformed():
        # A quick call would notice each of torch's operations.
        return not all(map(limit.__ge__, risks.tolist() if risks.ndim else [risks.item()]))
    within = risks <= limit
    return anywhere(~within) if transformed() else not within.all()


def grew(risks: Tensor, chain: Chain, limits: dict[torch.dtype, float] = HARMLESS) -> bool:
    """Whether a risk is above the limit for a reason that a forward filter does not share.

    Wide priors and precise data put a single step at risk, in any method. Only growth beyond that
    counts, and only beyond the `T^1.5` of a noise-free trend, which the recursion takes well.
    """
    dtype = chain.y.dtype
    if not exceeds(risks, limits[dtype]):
        return False
    inherent = risk(peak(pull_back(*chain.step())).amax(0), chain)
    trend = (inherent * chain.length**1.5).clamp(limits[dtype], HOPELESS[dtype])
    return exceeds(risks, trend.maximum(100 * inherent))


def gradient_at_risk(risks: Tensor, problem: Problem, likelihood: bool) -> bool:
    """Whether float32 holds the value, but its prior is too wide for the gradient."""
    flat = problem.flat_basis is not None
    limit = HARMLESS_TO_FLAT_LIKELIHOOD if flat and likelihood else HARMLESS_TO_GRADIENT
    if risks.dtype != torch.float32 or not (exceeds(risks, limit) and differentiated(*problem)):
        return False
    if flat:
        return True
    # A prior on `x_1` stands in the first step's noise.
    first, last = (problem.window(x).Q_sqrt.detach() for x in (slice(1), slice(-1, None)))
    prior = row_norms(problem.cov_sqrt.detach()).unsqueeze(-2).maximum(row_norms(first))
    return anywhere(prior > 10 * row_norms(last))


def narrows_far(variance: Tensor, problem: Problem) -> bool:
    """Whether the kernel's gradient through these, `[..., T, n]`, needs more digits than it has."""
    first, limit = variance[..., :1, :], WIDEST_RATIO[variance.dtype]
    if variance.dtype == torch.float32:
        return bool((variance.amax(-2) > limit * variance.amin(-2)).any())
    # The remedy is slow here, so states that the data give exactly must not count.
    if not (first > limit * variance[..., -1:, :]).any():
        return False
    noise = row_norms(problem.window(slice(-1, None)).Q_sqrt.detach()).square()
    last = variance[..., -1:, :] + noise
    inexact = last > 1e-24 * last.amax(-1, keepdim=True)
    return bool((inexact & (first > limit * last)).any())
