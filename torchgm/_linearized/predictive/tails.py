"""Whether the Gaussian about the mode reaches where the data rule the signal out.

A run of zero counts is a wall: it bounds the signal from above, yet has no curvature at a mode far
below. The Gaussian spreads through that wall, and the mean of `exp(signal)` can then be vast.
Results on the scale of the data then come from the variational posterior.
"""

import math
from contextlib import suppress
from typing import cast

import torch
from torch import Tensor

from ..._algebra.arrays import row_norms
from ..._algebra.errors import NumericalError
from ..._algebra.linear_gaussian import LinearGaussian
from ..._engines.diagnosis import undetermined_allowed, warn
from ..laws import ApproximationWarning
from ..solver.family import FamilyTerm, Parabola
from ..solver.fixed_point import name_series
from ..solver.mode_problem import ModeProblem
from ..solver.points import ExpansionPoint
from ..solver.stand_in import StandIn
from ..solver.variational import VariationalTerm, hermite
from .mixture import Mixture

_WIDE = 1.0  # standard deviation of a signal, below which a family is near enough to its parabola
_LOSS = 1.0  # in a value's expected log-density, as when a zero is given a mean count of one
_MENDED = 0.05  # such a loss, from which the variational posterior is sought
_TOLERANCE, _MOST_PASSES = 1e-4, 300
_MOST_WORK = 1_000_000  # values times passes, where each pass is a quadrature

_STATIONARY = 'use family="negative_binomial" with a stationary signal: trend=None, arma=(1, 0)'
OVERREACH = (
    "the data bound the signal on one side only, as in a long run of zeros, so means, standard "
    "deviations and outer quantiles there can be far too large. Rely on medians, or " + _STATIONARY
)


def _spread(model: StandIn, term: FamilyTerm) -> Tensor:
    """The signal's standard deviation where that is wide and a value was seen, and else zero."""
    with undetermined_allowed():
        spread = term.observed(row_norms(term.law.matrix @ model.smooth().cov_sqrt))
    return spread.where(model.blank(spread, 2) > _WIDE, 0)


@torch.no_grad()
def _loss(model: StandIn, side: Parabola) -> Tensor:
    """`[..., T, m]`: how much worse each value fits over the posterior than its stand-in does."""
    if not (spread := _spread(model, side.term)).any():
        return spread
    loss = side.value - side.weight * spread.square() / 2
    for node, weight in hermite():
        loss = loss - weight * side.term.log_density(side.signal + node * spread)
    return loss.nan_to_num(torch.inf).where(spread > 0, 0)


@torch.no_grad()
def _vast(model: StandIn, side: Parabola) -> Tensor:
    """`[..., T, m]`: where the mean is far beyond any value, as a soft bound lets it be."""
    term, spread = side.term, _spread(model, side.term)
    with suppress(NotImplementedError):
        mean = sum(w * term.law.family(side.signal + x * spread).mean for x, w in hermite())
        return (spread > 0) & ~(mean <= 10 * (1 + term.filled.abs().amax(-2, keepdim=True)))
    return spread < 0


def within_bounds(problem: ModeProblem, model: StandIn) -> tuple[StandIn, Tensor]:
    """The stand-in, mended in series that overreach, and `[..., T, m]`, where one still does."""
    if not isinstance(side := model.observation, Parabola):
        return model, torch.zeros_like(problem.y, dtype=torch.bool)
    loss = _loss(model, side)
    chosen, poor = (loss > _MENDED).any((-2, -1)), loss > _LOSS
    if not chosen.any():
        return model, poor
    most = min(_MOST_PASSES, math.inf if side.term.log_link else _MOST_WORK // loss.numel())
    if isinstance(problem.transition, LinearGaussian) and most >= 50:
        search, mode = problem.search(), side.signal.detach()
        search.observation = VariationalTerm(side.term, chosen)
        search.hopeless = False if model.lost is None else model.lost
        start = ExpansionPoint(None, torch.cat([mode, 0 * mode], -1))
        tracked = problem.tracked and torch.is_grad_enabled()
        with suppress(NumericalError):
            # A series in which this fails is left where it starts, with Laplace's posterior.
            mended = search.solve(start, None, _TOLERANCE, int(most), tracked, alone=True)
            poor &= mended.lost is not None and mended.lost[..., None, None]
            model, mended.lost = mended, model.lost
    return model, poor | _vast(model, cast(Parabola, model.observation))


def mend(problem: ModeProblem, model: StandIn, last_only: bool = False) -> StandIn:
    """`within_bounds`, with a warning. A forecast inherits the fault from the last values alone."""
    model, found = within_bounds(problem, model)
    if last_only:
        seen = ~problem.y.isnan()
        found = found & (seen.cumsum(-2) == seen.sum(-2, keepdim=True))
    if found.any():
        warn(f"the approximation is poor in places: {OVERREACH}", ApproximationWarning)
    return model


@torch.no_grad()
def warn_of_runaway(ahead: Mixture, y: Tensor) -> None:
    """Under a log link, the mean grows like `exp(variance / 2)` of a signal that wanders."""
    if not (ahead.mean > 10).any():
        return
    seen = 1 + y.nan_to_num().abs().amax(-2, keepdim=True)
    if (far := ahead.determined & (ahead.mean > 10 * seen.maximum(ahead.at_centre()))).any():
        step = int(far.any(-1).reshape(-1, far.shape[-2]).any(0).int().argmax()) + 1
        warn(
            f"from step {step} on, the mean forecast{name_series(far.any((-2, -1)))} runs far "
            f"beyond the data, up to {ahead.mean[far].max():.2g}: the signal is so uncertain "
            "there that rare paths make up the mean. Rely on medians, forecast less far, or "
            + _STATIONARY,
            ApproximationWarning,
        )
