"""A filter's update for a family, by Laplace's approximation at the mode of that one step."""

import torch
from torch import Tensor

from ..._algebra.arrays import eye, matvec
from ..._algebra.devices import has_float64
from ..._algebra.gaussian import Gaussian
from ..._algebra.linalg import log_det, solve
from ..derivatives.calculus import two_derivatives
from ..laws import Family, Function, GeneralizedLinear
from ..solver.densities import Observed, unchecked
from . import linear

_MOST_TRIALS = 1000  # Newton's method comes down an exponential by one unit a step


def log_density(family: Family, signal: Tensor, filled: Tensor, missing: Tensor) -> Tensor:
    """Of each entry, and zero in the gaps, where `filled` has any value in the support."""
    law = unchecked(family, signal.masked_fill(missing, 1.0))
    return Observed(filled).log_density(law).masked_fill(missing, 0.0)


def updated(
    x: Gaussian, law: GeneralizedLinear, density: Function, rounding: float
) -> tuple[Gaussian, Tensor]:
    """The law of `x`, which has every batch axis, and the likelihood, NaN if there is no mode.

    Args:
        density: The log-density of each entry, given the signal, good to `rounding`.
    """
    dtype = x.mean.dtype
    wide = torch.float64 if has_float64(x.mean.device) else dtype
    mean, L, C = x.mean.to(wide), x.cov_sqrt.to(wide), law.matrix.to(wide)
    centre, D = matvec(C, mean) + (0 if law.offset is None else law.offset), C @ L
    identity = eye(L.shape[-1], L)

    def expand(e: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log-posterior of `e`, where `x = mean + L e`; its slope; the family's curvature."""
        signal = (centre + matvec(D, e)).to(dtype) + 1e-30  # off the kink of Binomial at zero
        value, slope, second = (z.to(wide) for z in two_derivatives(density, signal))
        return value.sum(-1) - e.square().sum(-1) / 2, matvec(D.mT, slope) - e, -second

    def root(weight: Tensor) -> tuple[Tensor, Tensor]:
        return torch.linalg.cholesky_ex(identity + D.mT @ (weight[..., None] * D))

    def newton(slope: Tensor, weight: Tensor) -> Tensor:
        R, failed = root(weight)
        if failed.any():
            R = R.where(failed[..., None, None] == 0, root(weight.clamp(min=0))[0])
        return torch.cholesky_solve(slope[..., None], R.detach())[..., 0]

    with torch.no_grad():
        e = torch.zeros_like(D[..., 0, :])
        value, slope, weight = expand(e)
        step = newton(slope, weight)
        for _ in range(_MOST_TRIALS):
            if not (running := (step * slope).sum(-1) > rounding**0.75).any():
                break
            there = expand(e + step)
            good = (there[0] >= value - 64 * rounding * (1 + value.abs()))[..., None]
            good = good & there[1].isfinite().all(-1, keepdim=True)
            e, value = e + step * good, there[0].where(good[..., 0], value)
            slope, step = there[1].where(good, slope), newton(*there[1:]).where(good, step / 2)
        e = e + step
    tracked = torch.is_grad_enabled() and (
        D.requires_grad or density(centre.to(dtype)).requires_grad
    )
    with torch.set_grad_enabled(tracked):
        value, slope, weight = expand(e)
    if tracked:  # Newton's map is flat at the mode, so one step has the gradient
        e = e + newton(slope - slope.detach(), weight.detach())
        value, _, weight = expand(e)
    R = root(weight.clamp(min=0))[0]
    found = Gaussian((mean + matvec(L, e)).to(dtype), solve(R, L.mT).mT.to(dtype))
    return linear.triangular(found), (value - log_det(R)).masked_fill(running, torch.nan).to(dtype)
