"""`Linearized`, the front of approximate inference."""

from collections.abc import Sequence
from typing import Any, Literal, overload

import torch
from torch import Tensor

from .._algebra.conventions import takes_value
from .._algebra.errors import expect_axes, expect_count, expect_draws
from .._algebra.gaussian import Flat, Gaussian, proper_form
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.transforms import as_written, transformed
from .._engines.diagnosis import warn
from .._inference.prediction import Forecast
from .filters import cloud, gaussian, particles
from .filters.cloud import Particles
from .filters.gaussian import GaussianFilter
from .filters.methods import guide_for, options
from .laws import ApproximationWarning, GeneralizedLinear, NonlinearGaussian, expect_law
from .predictive import gaps, response
from .predictive.forecast import forecast, simulate
from .predictive.posterior import ApproximatePosterior
from .solver import importance, mode_problem
from .solver.fixed_point import name_series
from .solver.gaussian_noise import warn_of_wraps
from .solver.mode_problem import ModeProblem
from .solver.search import ModeSearch
from .solver.stand_in import StandIn
from .solver.start import Start, find_mode

Method = Literal["mode", "extended", "sigma", "particles"]
_METHODS = "mode", "extended", "sigma", "particles"


class Linearized:
    """A state-space model that need not be linear or Gaussian. Its results are approximations.

    Shapes, gaps and priors are those of `GaussMarkov`, and results have first derivatives. Each
    call names its `method`:

    - "mode" linearises about a path, smooths exactly, and repeats until that path is the mode.
    - "extended" and "sigma" make one pass with `predict` and `update`, and take `sigma_points`.
    - "particles" runs `num_samples` of them, 1,000 by default, from torch's seed. They are `guided`
      by the mode's backward likelihoods: by default, in the series where there is one that helps.

    Args:
        initial: The law of `x_0`, or with `prior_on="x1"` of `x_1`.
        transition: The law of `x_t` given `x_{t-1}`.
        observation: The law of `y_t` given `x_t`.
        engine: That of the smoother.
        max_iterations: The most passes. A series that needs more gets NaN for its results, no
            gradient and an `ApproximationWarning`. If all do, that raises `NumericalError`.
        tolerance: The error allowed in the mode, in about standard deviations. By default 1e-8,
            and 1e-4 where a function computes in float32.
    """

    exact = False  # whether `log_prob` is

    def __init__(
        self,
        initial: Gaussian | Flat,
        transition: LinearGaussian | NonlinearGaussian,
        observation: LinearGaussian | NonlinearGaussian | GeneralizedLinear,
        engine: str = "auto",
        *,
        prior_on: Literal["x0", "x1"] = "x0",
        max_iterations: int = 200,
        tolerance: float | None = None,
    ) -> None:
        expect_law("transition", transition)
        expect_law("observation", observation)
        expect_count("max_iterations", max_iterations)
        if tolerance is not None and not 0 < tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, got {tolerance!r}")
        self.initial, self.transition, self.observation = initial, transition, observation
        self.engine, self.prior_on = engine, prior_on
        self.max_iterations, self.tolerance = max_iterations, tolerance
        self._frame = mode_problem.skeleton(initial, transition, observation, engine, prior_on)

    def __repr__(self) -> str:
        return f"Linearized({self.initial}, {self.transition}, {self.observation})"

    @property
    def num_flat_states(self) -> int:
        """How many directions of the initial state have the flat prior."""
        if isinstance(self.initial, Flat):
            return self.initial.n
        return 0 if self.initial.flat_basis is None else self.initial.flat_basis.shape[-1]

    @takes_value
    @as_written
    def log_prob(
        self,
        y: Tensor,
        num_samples: int | None = None,
        *,
        start: Start = None,
        method: Method = "mode",
        guided: bool | None = None,
        sigma_points: Sequence[float] | None = None,
    ) -> Tensor:
        """The approximate log marginal likelihood of each series: `[..., T, m]` to `[...]`.

        Args:
            num_samples: With "mode", correct it by importance sampling, with so many paths.
            start: A path `[..., T, n]` or an earlier posterior, from which to seek the mode.

        Warns:
            ApproximationWarning: If a few of the samples carry all the weight.
        """
        counted = None if method == "mode" else num_samples
        rule, count = options(
            method, _METHODS, sigma_points, num_samples=counted, guided=guided, start=start
        )
        problem = self._pose(y)
        if method == "particles":
            guide = guide_for(problem, count, guided, self.max_iterations, start)
            return particles.log_likelihood(problem, guide, count)
        if method != "mode":
            return GaussianFilter(problem, rule).log_likelihood
        if num_samples is not None:
            expect_count("num_samples", num_samples)
        search, model = self._solve(problem, start)
        if num_samples is None and not search.observation.needs_posterior:
            value = search.log_prob(model) + model.observation.correction(None)
            return model.blank(value).to(y.dtype)
        posterior = model.ssm.smooth(model.y)
        if num_samples is None:
            correction = model.observation.correction(posterior)
        else:
            weights = importance.log_weights(model, posterior, num_samples)
            importance.warn_of_collapse(weights)
            correction = importance.log_mean(weights)
        return model.blank(posterior.log_likelihood + correction).to(y.dtype)

    @as_written
    def filter(
        self,
        y: Tensor,
        *,
        method: Literal["extended", "sigma", "particles"] = "extended",
        num_samples: int | None = None,
        sigma_points: Sequence[float] | None = None,
    ) -> GaussianFilter | Particles:
        """The law of each state given `y` up to its step. So no later data guide its particles."""
        rule, count = options(method, _METHODS[1:], sigma_points, num_samples=num_samples)
        if method == "particles":
            return Particles(self._pose(y), None, count, smooth=False)
        return GaussianFilter(self._pose(y), rule)

    @overload
    def smooth(self, y: Tensor, *, start: Start = None) -> ApproximatePosterior: ...

    @overload
    def smooth(
        self,
        y: Tensor,
        *,
        method: Literal["mode", "particles"],
        start: Start = None,
        num_samples: int | None = None,
        guided: bool | None = None,
    ) -> Any: ...

    @as_written
    def smooth(
        self,
        y: Tensor,
        *,
        start: Start = None,
        method: Literal["mode", "particles"] = "mode",
        num_samples: int | None = None,
        guided: bool | None = None,
    ) -> ApproximatePosterior | Particles:
        """The law of the states given all of `y`: a Gaussian about the mode, or weighted paths."""
        _, count = options(method, _METHODS[::3], None, num_samples=num_samples, guided=guided)
        problem = self._pose(y)
        if method == "particles":
            guide = guide_for(problem, count, guided, self.max_iterations, start)
            return Particles(problem, guide, count, smooth=True)
        search, model = self._solve(problem, start)
        posterior = model.ssm.smooth(model.y)
        value = posterior.log_likelihood + model.observation.correction(posterior)
        return ApproximatePosterior(model, posterior, value, search.iterations, y.dtype)

    @as_written
    def forecast(
        self,
        y: Tensor,
        horizon: int,
        *,
        method: Method = "mode",
        num_samples: int | None = None,
        guided: bool | None = None,
        sigma_points: Sequence[float] | None = None,
    ) -> Forecast:
        """The law of the steps after `y`. What varies in time must cover `T + horizon` steps.

        Its states are Gaussian, unless they are particles, and a family is mixed over the signal.
        From the first step ahead, its paths follow the true model.
        """
        rule, count = options(
            method, _METHODS, sigma_points, num_samples=num_samples, guided=guided
        )
        expect_count("horizon", horizon)
        if method == "mode":
            return forecast(*self._at_mode(y, horizon), horizon)
        problem = self._pose(y, horizon)
        if method == "particles":
            guide = guide_for(problem, count, guided, self.max_iterations)
            return cloud.forecast(problem, guide, count, horizon)
        return gaussian.forecast(problem, rule, horizon)

    @as_written
    def signal(self, y: Tensor) -> Gaussian:
        """The law of the observations less their noise, over `[..., T]`, given all of `y`.

        For a family it is that of the family's mean, on the scale of the data.
        """
        return signal_moment(self, y, "mean")

    @as_written
    def impute(self, y: Tensor) -> Gaussian:
        """The law of each `y_t` given all of `y`, over `[..., T]`. What was seen stays as it is."""
        return gaps.impute(*self._at_mode(y))

    @as_written
    def residuals(self, y: Tensor) -> Tensor:
        """One-step errors, shaped as `y`, that are about standard normal under the model."""
        with torch.no_grad():
            return response.residuals(*self._at_mode(y))

    @as_written
    def simulate(self, num_steps: int, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """Draws of the states, `[*sample_shape, ..., T, n]`, and observations of the true model."""
        expect_draws(num_steps, sample_shape)
        like = self._frame.observation.matrix
        size, law = like.shape[-2], self.observation
        if isinstance(law, NonlinearGaussian) and callable(law.noise_sqrt):
            x = proper_form(self.initial, like).mean.to(like.dtype)[..., None, :]
            size = law.function(x.expand(*self._frame.batch_shape, num_steps, -1)).shape[-1]
        problem = self._pose(like.new_full((num_steps, size), torch.nan))
        return simulate(problem, problem.initial, num_steps, self.prior_on == "x1", sample_shape)

    def _pose(self, y: Tensor, horizon: int = 0) -> ModeProblem:
        if transformed():
            raise NotImplementedError(
                "Linearized has no forward mode and does not run under torch.func: use "
                "backward(), and batch axes in place of vmap"
            )
        frame, laws = self._frame, (self.transition, self.observation)
        if isinstance(laws[1], NonlinearGaussian) and callable(laws[1].noise_sqrt):
            expect_axes("y", y, "T", "m")
            frame = mode_problem.skeleton(self.initial, *laws, self.engine, self.prior_on, y)
        return ModeProblem(frame, *laws, y, horizon)

    def _at_mode(self, y: Tensor, horizon: int = 0) -> tuple[ModeProblem, StandIn]:
        problem = self._pose(y, horizon)
        return problem, self._solve(problem, None)[1]

    def _solve(self, problem: ModeProblem, start: Start) -> tuple[ModeSearch, StandIn]:
        tolerance = self.tolerance or (1e-8 if problem.rounding < 1e-10 else 1e-4)
        search, model = find_mode(problem, start, tolerance, self.max_iterations)
        if model.lost is not None:
            message = f"no mode was found{name_series(model.lost)}, whose results are NaN"
            warn(message + search.advice, ApproximationWarning)
        if isinstance(self.observation, NonlinearGaussian):
            y = model.blank(problem.y, 2)
            warn_of_wraps(self.observation, model.observation.tangent.law, y, problem.tracked)
        return search, model


def signal_moment(ssm: Linearized, y: Tensor, moment: str) -> Gaussian:
    """`ssm.signal(y)`, for any attribute of the family that is monotone in the signal."""
    return response.signal(*ssm._at_mode(y), moment)
