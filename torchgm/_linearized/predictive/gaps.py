"""The law of the missing values of a linearised model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.gaussian import Gaussian
from ..._algebra.predictive import NonGaussian
from ..._engines.chain import cast
from ..laws import GeneralizedLinear
from ..solver.mode_problem import ModeProblem
from ..solver.stand_in import StandIn
from .forecast import signal_law
from .mixture import Mixture
from .tails import mend


class Filled(NonGaussian):
    """`y` where it was seen, and `law` elsewhere."""

    def __init__(self, law: Gaussian, y: Tensor) -> None:
        self._law, self._y, self._gaps = law, y, y.isnan()
        super().__init__(
            law.mean.where(self._gaps, y), law.cov_sqrt.where(self._gaps[..., None], 0)
        )

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        return self._law.quantile(p).where(self._gaps, self._y)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return torch.where(self._gaps, self._law.rsample(sample_shape), self._y)


def impute(problem: ModeProblem, model: StandIn) -> Gaussian:
    law, y = problem.observation, problem.y.to(problem.dtype)
    if not isinstance(law, GeneralizedLinear):
        return Filled(cast(model.blank(model.ssm.impute(model.y), 2), problem.dtype), y)
    model = mend(problem, model)
    states = model.ssm.smooth(model.y)
    signal = signal_law(law, Gaussian(states.mean, states.cov_sqrt), slice(None))
    return Filled(Mixture(law.family, model.blank(signal, 2), problem.y, problem.dtype), y)
