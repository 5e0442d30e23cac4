"""The extended and the sigma-point filter: the single steps, in a loop."""

from functools import partial

import torch
from torch import Tensor

from ..._algebra.arrays import cat
from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..._engines.chain import cast
from ..._engines.diagnosis import where
from ..._inference.prediction import Forecast
from ..._inference.results import Marginals, lazy
from ..laws import GeneralizedLinear, NonlinearGaussian
from ..predictive.forecast import signal_law, simulate
from ..predictive.mixture import Mixture
from ..solver.gaussian_noise import warn_beyond_belief
from ..solver.mode_problem import ModeProblem
from . import laplace, linear, nonlinear
from .nonlinear import SigmaPoints, predicted
from .sequence import Steps
from .steps import no_density, require_proper


def _joined(laws: list[Gaussian]) -> Gaussian:
    return Gaussian(cat([x.mean for x in laws], -2), cat([x.cov_sqrt for x in laws], -3))


class GaussianFilter(Marginals):
    """A Gaussian for each `x_t` given `y_1..y_t`, from one pass.

    Attributes:
        log_likelihoods: `log p(y_t | y_1..y_{t-1})`, `[..., T]`.
        log_likelihood: Their sum, `[...]`.
    """

    def __init__(self, problem: ModeProblem, rule: SigmaPoints | None) -> None:
        super().__init__(problem.batch, problem.dtype)
        self._steps = steps = Steps(problem)
        if isinstance(given := problem.frame.initial, Gaussian):
            given._require_gaussian("Gaussian filter")
        x = require_proper(problem.initial, "initial", "a filter", ", or use method='mode'")
        mean = x.mean.expand(*problem.batch, -1)[..., None, :]
        x = linear.triangular(Gaussian(mean, x.cov_sqrt[..., None, :, :]))
        self._before, self._after, values, scores = [], [], [], []
        for t, y in enumerate(steps.y):
            if t or not steps.on_first:
                x = predicted(x, steps.transition(t), rule)
            self._before.append(x)
            if isinstance(law := steps.observation(t), LinearGaussian):
                x, value = linear.updated(x, law, y)
            elif isinstance(law, NonlinearGaussian):
                x, value, score = nonlinear.updated(x, law, y, rule)
                scores.append(score)
            else:
                x, value = laplace.updated(x, law, steps.density(t), problem.rounding)
            self._after.append(x)
            values.append(value)
        terms = torch.cat(values, -1)
        if (bad := ~terms.isfinite()).any():
            raise no_density(where(bad))
        if scores:
            warn_beyond_belief(problem.observation, torch.cat(scores, -2))
        self.log_likelihoods: Tensor = terms.to(self._dtype)
        self.log_likelihood: Tensor = terms.sum(-1).to(self._dtype)

    @lazy
    def _states(self) -> Gaussian:  # type: ignore[override]
        return cast(_joined(self._after), self._dtype)

    @lazy
    def predicted_states(self) -> Gaussian:
        """The law of `x_t` given `y_1..y_{t-1}`, over `[..., T]`."""
        return cast(_joined(self._before), self._dtype)

    @lazy
    def final(self) -> Gaussian:
        """The law of `x_T`: the prior with which to go on into the next chunk of data."""
        return cast(self._after[-1][..., 0], self._dtype)


def forecast(problem: ModeProblem, rule: SigmaPoints | None, horizon: int) -> Forecast:
    """`problem` ends in `horizon` missing steps, through which the filter only predicts."""
    found, law, T = GaussianFilter(problem, rule), problem.observation, problem.y.shape[-2]
    ahead = {t: found._before[t] for t in range(T - horizon, T)}
    states = _joined([*ahead.values()])
    observations: Gaussian
    if isinstance(law, GeneralizedLinear):
        signal = signal_law(law, states, slice(-horizon, None))
        observations = Mixture(law.family, signal, problem.y, problem.dtype)
    else:
        laws = [predicted(x, found._steps.observation(t), rule) for t, x in ahead.items()]
        observations = cast(_joined(laws), problem.dtype)
    paths = partial(simulate, problem, states[..., 0], horizon, True)
    return Forecast(cast(states, problem.dtype), observations, paths)
