"""Whether the Gaussian about the mode reaches where the data rule the signal out.

A run of zero counts is a wall: it bounds the signal from above, yet has no curvature at a mode far
below. The Gaussian spreads through that wall, and the mean of `exp(signal)` can then be vast.
"""

import warnings

import torch
from torch import Tensor

from ..._algebra.arrays import row_norms
from ..laws import ApproximationWarning
from ..solver.family import Parabola
from ..solver.stand_in import StandIn
from .mixture import hermite

_WIDE = 1.0  # standard deviation of a signal, below which a family is near enough to its parabola
_LOSS = 1.0  # in a value's expected log-density, as when a zero is given a mean count of one

OVERREACH = (
    "the data bound the signal on one side only, as in a long run of zeros, so means, standard "
    "deviations and outer quantiles there can be far too large. Rely on medians, or use a trend "
    "with no slope"
)


@torch.no_grad()
def overreach(model: StandIn) -> Tensor:
    """`[..., T, m]`: the values that fit far worse over the posterior than their stand-ins do."""
    side = model.observation
    if not isinstance(side, Parabola):
        return torch.zeros_like(model.y, dtype=torch.bool)
    spread = side.term.observed(
        row_norms(side.term.law.matrix @ model.ssm.smooth(model.y).cov_sqrt)
    )
    if not (spread > _WIDE).any():
        return spread > _WIDE
    loss = side.value - side.weight * spread.square() / 2
    for node, weight in hermite():
        loss = loss - weight * side.term.log_density(side.signal + node * spread)
    return (spread > _WIDE) & ~(loss <= _LOSS)


def warn_of_overreach(model: StandIn, last_only: bool = False) -> None:
    """A forecast inherits it from the last observed values, and not from earlier ones."""
    found = model.blank(overreach(model).float(), 2) > 0
    if last_only and isinstance(model.observation, Parabola):
        seen = ~model.observation.term.missing
        found = found & (seen.cumsum(-2) == seen.sum(-2, keepdim=True))
    if found.any():
        warnings.warn(f"the approximation is poor in places: {OVERREACH}", ApproximationWarning, 2)
