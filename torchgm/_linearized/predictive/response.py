"""A linearised model's fit on the scale of the data: its signal, and its residuals."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.arrays import matvec
from ..._algebra.gaussian import Gaussian
from ..._algebra.predictive import NonGaussian
from ..._engines.chain import cast
from ..laws import Family, GeneralizedLinear
from ..solver.mode_problem import ModeProblem
from ..solver.stand_in import StandIn
from ..solver.variational import hermite
from .forecast import signal_law
from .mixture import Mixture, centre_of
from .tails import mend

_NODES = 129  # a residual needs few digits


class Response(NonGaussian):
    """The law of a family's mean, or another moment that is monotone in its Gaussian signal."""

    def __init__(self, family: Family, signal: Gaussian, moment: str, dtype: torch.dtype) -> None:
        self._family, self._signal, self._moment = family, signal, moment
        centre, spread = signal.mean, signal.stddev
        at_centre = self._at(centre)
        mean = square = torch.zeros_like(centre)
        for node, weight in hermite():
            change = self._at(centre + node * spread) - at_centre
            mean, square = mean + weight * change, square + weight * change.square()
        stddev = (square - mean.square()).clamp(min=0).sqrt()
        super().__init__((at_centre + mean).to(dtype), stddev.diag_embed().to(dtype))

    def _at(self, signal: Tensor) -> Tensor:
        law = self._family(signal)
        return getattr(law, centre_of(law) if self._moment == "mean" else self._moment)

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        centre, found = self._signal.mean, self._signal.quantile(p)
        rising = self._at(centre + self._signal.stddev) >= self._at(centre)
        return self._at(found.where(rising, 2 * centre - found)).to(self.mean.dtype)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._at(self._signal.rsample(sample_shape)).to(self.mean.dtype)


def signal(problem: ModeProblem, model: StandIn, moment: str) -> Gaussian:
    """The law of what is expected of each observation, over `[..., T]`, given all of `y`."""
    model = mend(problem, model)
    posterior, law = model.ssm.smooth(model.y), problem.observation
    if isinstance(law, GeneralizedLinear):
        linear = signal_law(law, Gaussian(posterior.mean, posterior.cov_sqrt), slice(None))
        return Response(law.family, model.blank(linear, 2), moment, problem.dtype)
    C, _, d = model.ssm.observation._parts()
    linear = Gaussian(matvec(C, posterior.mean) + d, C @ posterior.cov_sqrt)
    return cast(model.blank(linear, 2), problem.dtype)


def residuals(problem: ModeProblem, model: StandIn) -> Tensor:
    """One-step residuals, shaped as `y`, that are about standard normal under the model.

    For a family they are the normal scores of each value's rank in its forecast. A count has a
    range of ranks, from which one is drawn, with a fixed seed.
    """
    law = problem.observation
    filtered = model.ssm.filter(model.y)
    if not isinstance(law, GeneralizedLinear):
        return model.blank(filtered.residuals, 2).to(problem.dtype)
    predicted = signal_law(law, filtered.predicted_states, slice(None))
    forecast, seen = (
        Mixture(law.family, predicted, problem.y, problem.dtype),
        problem.y.nan_to_num(1),
    )
    below = forecast.distribution_function(_NODES)
    rank = below(seen)
    if forecast.is_discrete:
        share = torch.rand(rank.shape, generator=torch.Generator().manual_seed(1), device="cpu")
        rank = torch.lerp(below(seen - 1), rank, share.to(rank))
    scores = model.blank(torch.special.ndtri(rank.clamp(1e-15, 1 - 1e-15)), 2)
    return scores.where(predicted.determined & ~problem.y.isnan(), torch.nan).to(problem.dtype)
