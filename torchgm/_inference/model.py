"""`GaussMarkov`, the front of all inference."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._algebra.arrays import cat, eye
from .._algebra.conventions import takes_value
from .._algebra.errors import expect_choice, expect_count, expect_draws, expect_type
from .._algebra.gaussian import Flat, Gaussian, proper_form
from .._algebra.likelihood import Likelihood
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.transforms import as_written, autocasting, full_precision, refuse_tracing, tracing
from .._engines import diagnosis
from .._engines.dispatch import ENGINES, Request
from .._engines.problem import Moving, Problem
from . import (
    evidence,
    filtering,
    loss,
    one_step,
    paths,
    prediction,
    rejection,
    shapes,
    traced,
    unread,
)
from .deferred import propagated
from .filtering import Filter
from .first_state import prior_as_first_step
from .futures import FutureLikelihoods
from .posterior import Posterior
from .prediction import Forecast

R = TypeVar("R")


class _FiniteOrMissing(constraints.Constraint):
    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return ~value.isinf().flatten(-2).any(-1)


@cache
def _introduce_to_pyro() -> None:
    """A plate expands only Pyro's own laws, and would draw one series where it wants many."""
    mixin = sys.modules["pyro.distributions.torch_distribution"].TorchDistributionMixin
    mixin.register(GaussMarkov)


class GaussMarkov(Distribution):
    """The law of the observations `y_1..y_T` of a linear Gaussian state-space model::

        x_t = Phi_t x_{t-1} + u_t + Q_t^{1/2} w_t
        y_t = C_t x_t + d_t + R_t^{1/2} v_t

    Leading axes broadcast against `(*batch, T)`: a matrix `[n, n]` is constant, `[T, n, n]` varies
    in time, and `[B, 1, n, n]` by series. Data are `[..., T, m]`, with NaN where missing. With
    `mask=`, `[..., T]` or `[..., T, m]`, False is a gap, and a NaN anywhere else is an error.

    Args:
        initial: The law of `x_0`, with batch axes only.
        transition: `Phi`, `Q^{1/2}` and `u`.
        observation: `C`, `R^{1/2}` and `d`. `C Q C^T + R` must be positive definite. Without it
            this is the law of the paths themselves, and `log_prob`, `smooth` and `filter` also
            take potentials: a `Likelihood` over `[..., T]` in the place of `y`.
        engine: "auto" is "compiled" on the CPU and "parallel" elsewhere.
        prior_on: With "x1", `initial` is the law of `x_1`, and the first transition is not used.
        num_steps: The `T` of `event_shape` and of samples, where no parameter varies in time.
        on_error: With "reject", `log_prob` gives minus infinity and a gradient of zero to each
            series whose parameters would raise `NumericalError`, so that a sampler can refuse the
            step. Infinite data still raise, and so does any fault under `torch.func`. With "nan",
            which needs a proper prior, such a series gets NaN from `log_prob`, `smooth`, `filter`
            and `forecast`, which then read nothing back from a device, and can be traced.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = _FiniteOrMissing()
    has_rsample = True
    event_dim = 2  # Pyro reads this
    on_error: Literal["raise", "reject", "nan"] = "raise"
    exact = True
    _observed = True

    def __init__(
        self,
        initial: Gaussian | Flat,
        transition: LinearGaussian,
        observation: LinearGaussian | None = None,
        engine: str = "auto",
        *,
        prior_on: Literal["x0", "x1"] = "x0",
        num_steps: int | None = None,
        on_error: Literal["raise", "reject", "nan"] = "raise",
    ) -> None:
        in_trace = on_error == "nan" and tracing()
        if not in_trace:
            refuse_tracing()
        if not in_trace and "pyro.distributions" in sys.modules:
            _introduce_to_pyro()
        expect_type("initial", initial, Gaussian, Flat)
        expect_type("transition", transition, LinearGaussian)
        if observation is None:
            unit, self._observed = eye(transition.matrix.shape[-1], transition.matrix), False
            observation = LinearGaussian.diagonal(unit, 0 * unit[0])
        expect_type("observation", observation, LinearGaussian)
        expect_choice("engine", engine, ENGINES)
        expect_choice("prior_on", prior_on, ("x0", "x1"))
        expect_choice("on_error", on_error, ("raise", "reject", "nan"))
        if on_error == "nan" and (isinstance(initial, Flat) or initial.flat_basis is not None):
            raise ValueError("on_error='nan' needs a proper prior, but initial has flat directions")
        self.initial, self.transition, self.observation = initial, transition, observation
        self.engine, self.prior_on, self.on_error = engine, prior_on, on_error

        R = observation._noise
        parameters: tuple[Any, ...] = (
            *(transition.matrix, transition.noise_sqrt, transition.offset, observation.matrix),
            *((None, R) if observation._is_diagonal else (R, None)),
            observation.offset,
            *proper_form(initial, transition.matrix)._parts(),
        )
        if autocasting():
            parameters = tuple(map(full_precision, parameters))
        shapes.check_parameters(parameters, parameters[0])
        if engine == "compiled" and not R.is_cpu:
            raise ValueError(f"engine='compiled' needs tensors on the CPU, got {R.device}")
        self._parameters = parameters
        self._shapes = tuple([None if x is None else x.shape for x in parameters])

        batch, steps = (shapes.traced_shape if in_trace else shapes.model_shape)(self._shapes)
        self._num_steps = steps if steps > 1 else None
        if num_steps is not None:
            expect_count("num_steps", num_steps)
            shapes.check_steps(self._shapes, num_steps, "that is num_steps")
            self._num_steps = steps = num_steps
        super().__init__(batch, torch.Size((steps, observation.matrix.shape[-2])), False)

    def __repr__(self) -> str:
        return f"GaussMarkov({self.initial}, {self.transition}, {self.observation})"

    def _initial(self) -> Gaussian:
        return Gaussian(*self._parameters[-3:])

    def _state_tensors(self) -> tuple[Tensor | None, ...]:
        """Those that the user gave for the law of the states."""
        initial, law = self.initial, self.transition
        prior = initial._parts() if isinstance(initial, Gaussian) else (None,) * 3
        return law.matrix, law._noise, law.offset, *prior

    def _problem(self, y: Tensor) -> Problem:
        problem = Problem(y, *self._parameters)
        return problem if self.prior_on == "x0" else prior_as_first_step(problem)

    def _without_data(self, steps: int, reason: str) -> Problem:
        refuse_tracing()
        shapes.check_steps(self._shapes, steps, reason)
        problem = self._problem(
            self._parameters[0].new_full((steps, self.event_shape[1]), math.nan)
        )
        diagnosis.check_finite(problem)
        return problem

    def _checked(self, y: Tensor, horizon: int = 0) -> torch.Size:
        """The batch shape of the model with `y`, if the two fit."""
        refuse_tracing()  # for every engine, and before a traced size meets the checks
        if not isinstance(y, Tensor):
            raise TypeError(f"y must be a tensor, got {type(y).__name__}")
        Phi = self._parameters[0]
        if y.dtype != Phi.dtype or y.device != Phi.device:
            shapes.check_alike("y", y, Phi)
        return shapes.data_batch(self._shapes, y.shape, horizon)

    def _request(self, y: Tensor, horizon: int = 0) -> Request:
        batch = self._checked(y, horizon)
        if horizon:
            y = cat([y, y.new_full((horizon, y.shape[-1]), math.nan)], -2)
        return Request(self._problem(y), batch, self.engine)

    def _snapshot(self, y: Tensor, horizon: int = 0) -> Request:
        """A problem on copies, for a result that computes more after an optimiser has moved on."""
        request = self._request(y, horizon)
        return Request(
            Problem._make(x if x is None else x.clone() for x in request.problem), *request[1:]
        )

    def _masked(self, y: Tensor, mask: Tensor | None) -> Tensor:
        return y if mask is None else evidence.masked(y, mask, self.on_error != "nan")

    def _with_potentials(
        self, h: Likelihood, mask: Tensor | None
    ) -> tuple["GaussMarkov", Tensor, Tensor]:
        if self._observed:
            raise TypeError(
                "a Likelihood takes the place of the observation: build the GaussMarkov without one"
            )
        law, y, rest = evidence.potentials(h, mask, self._parameters[0], self.on_error != "nan")
        options: Any = {"prior_on": self.prior_on, "on_error": self.on_error}
        return GaussMarkov(self.initial, self.transition, law, self.engine, **options), y, rest

    def _traced(self, y: Tensor, horizon: int = 0) -> Problem | None:
        """The problem as it was given, if this call goes into a trace."""
        if self.on_error != "nan" or not tracing():
            return None
        shapes.check_alike("y", y := full_precision(y), self._parameters[0])
        y = torch.nn.functional.pad(y, (0, 0, 0, horizon), value=math.nan) if horizon else y
        return Problem(y, *self._parameters)

    @as_written
    def _answer(self, task: Callable[[Tensor], R], y: Tensor) -> R:
        if self.on_error == "nan":
            return unread.or_nan(lambda: task(y), self._parameters[0].is_cpu)
        return task(y)

    def _log_prob(self, y: Tensor) -> Tensor:
        if self.on_error == "reject":
            given = Request(Problem(y, *self._parameters), self._checked(y), self.engine)
            return rejection.log_likelihood_or_rejection(given, self.prior_on == "x1")
        return loss.log_likelihood(self._request(y))

    @takes_value
    def log_prob(self, y: Tensor | Likelihood, *, mask: Tensor | None = None) -> Tensor:
        """The exact log marginal likelihood of each series: `[..., T, m]` to `[...]`."""
        if isinstance(y, Likelihood):
            ssm, y, rest = self._with_potentials(y, mask)
            return ssm.log_prob(y) + rest.sum(-1)
        if problem := self._traced(y := self._masked(y, mask)):
            return traced.fields(problem, self, "log_prob", "log_likelihood")[0]
        return self._answer(self._log_prob, y)

    def smooth(
        self,
        y: Tensor | Likelihood,
        *,
        method: Literal["backward-forward", "two-filter"] = "backward-forward",
        mask: Tensor | None = None,
    ) -> Posterior:
        """The law of the states given all of `y`. Both methods give the same law."""
        expect_choice("method", method, ("backward-forward", "two-filter"))
        if isinstance(y, Likelihood):
            ssm, y, rest = self._with_potentials(y, mask)
            found = ssm.smooth(y, method=method)
            found.log_likelihood = found.log_likelihood + rest.sum(-1)
            return found
        if problem := self._traced(y := self._masked(y, mask)):
            return cast(Posterior, traced.TracedPosterior(problem, self, "smooth"))
        options = self.prior_on == "x1", method == "two-filter", self
        return self._answer(lambda y: unread.posterior(self._snapshot(y), *options), y)

    def filter(self, y: Tensor | Likelihood, *, mask: Tensor | None = None) -> Filter:
        """The law of each state given `y` up to its step, with predictions and residuals."""
        if isinstance(y, Likelihood):
            ssm, y, rest = self._with_potentials(y, mask)
            found = ssm.filter(y)
            found.log_likelihoods = found.log_likelihoods + rest
            return found
        if problem := self._traced(y := self._masked(y, mask)):
            return cast(Filter, traced.TracedFilter(problem, self, "filter"))
        return self._answer(lambda y: Filter(self._snapshot(y)), y)

    @as_written
    def future_likelihoods(self, y: Tensor, *, mask: Tensor | None = None) -> FutureLikelihoods:
        """The density of the data from each step on, as a function of the state."""
        return FutureLikelihoods(self._snapshot(self._masked(y, mask)), self.prior_on == "x1")

    def forecast(self, y: Tensor, horizon: int, *, mask: Tensor | None = None) -> Forecast:
        """The law of the steps after `y`. What varies in time must cover `T + horizon` steps."""
        expect_count("horizon", horizon)
        if problem := self._traced(y := self._masked(y, mask), horizon):
            return traced.forecast(problem, self, horizon)
        return self._answer(lambda y: prediction.forecast(self._snapshot(y, horizon), horizon), y)

    @as_written
    def impute(self, y: Tensor, *, mask: Tensor | None = None) -> Gaussian:
        """The law of each `y_t` given all of `y`, over `[..., T]`. What was seen stays as it is."""
        return self._answer(lambda y: prediction.impute(self._snapshot(y)), self._masked(y, mask))

    def signal(self, y: Tensor, *, mask: Tensor | None = None) -> Gaussian:
        """The law of the observations less their noise, over `[..., T]`, given all of `y`."""
        posterior, law = self.smooth(self._masked(y, mask)), self.observation
        return prediction.project(law.matrix, law.offset, posterior.mean, posterior.cov_sqrt)

    def residuals(self, y: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """Standardised one-step errors, shaped as `y`; NaN where missing or undetermined."""
        return self._answer(lambda y: one_step.residuals(self._request(y)), self._masked(y, mask))

    @property
    def num_flat_states(self) -> int:
        """How many directions of the initial state have the flat prior."""
        basis = self._parameters[-1]
        return 0 if basis is None else basis.shape[-1]

    def _own_steps(self) -> int:
        if self._num_steps is None:
            raise ValueError("no parameter varies in time, so T is open: give num_steps")
        return self._num_steps

    @as_written
    def simulate(
        self, num_steps: int | None = None, sample_shape: Sequence[int] = ()
    ) -> tuple[Tensor, Tensor]:
        """Differentiable draws of the states, `[*sample_shape, ..., T, n]`, and observations."""
        steps = self._own_steps() if num_steps is None else num_steps
        expect_draws(steps, sample_shape)
        problem = self._without_data(steps, "that is num_steps")
        sampler = paths.Sampler(sample_shape, self.batch_shape, steps)
        x = sampler.states(problem.initial(), problem.transition())
        return sampler.public(x), sampler.public(sampler.observations(x, problem.observation()))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable draws of the observations, `[*sample_shape, ..., T, m]`."""
        return self.simulate(None, sample_shape)[1]

    def __call__(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """`rsample`, in the form in which Pyro asks for it."""
        return self.rsample(sample_shape)

    @as_written
    def _marginals(self) -> Gaussian:
        problem = self._without_data(self._own_steps(), "that is num_steps")
        problem.initial()._require_proper("moments")
        _, (whole,) = filtering.run(Request(problem, self.batch_shape, self.engine))
        return propagated(whole.states, whole.problem.observation())

    @property
    def mean(self) -> Tensor:
        """Of the observations, `[..., T, m]`."""
        return self._marginals().mean.to(self._parameters[0].dtype)

    @property
    def variance(self) -> Tensor:
        """Of the observations, `[..., T, m]`."""
        return self._marginals().variance.to(self._parameters[0].dtype)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "GaussMarkov":
        """The same model over a larger batch."""
        mean, cov_sqrt, basis = self._initial()._parts()
        return GaussMarkov(
            Gaussian(mean.expand(*batch_shape, -1), cov_sqrt, basis),
            self.transition,
            self.observation if self._observed else None,
            self.engine,
            prior_on=self.prior_on,
            num_steps=self._num_steps,
            on_error=self.on_error,
        )


@as_written
def log_prob_of_parameters(ssm: GaussMarkov, y: Tensor, moving: Moving) -> Tensor:
    """`log_prob`, with a gradient in the `moving` entries alone. No one else may hold `ssm`."""
    return loss.log_likelihood(ssm._request(y), moving)


def predictions(ssm: GaussMarkov, y: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """What `one_step.predictions` gives."""
    return one_step.predictions(ssm._request(y))
