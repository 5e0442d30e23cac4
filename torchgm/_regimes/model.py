"""`JumpMarkov`, a linear Gaussian model whose laws switch."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from .._algebra.arrays import broadcast, cat, eye, widen
from .._algebra.conventions import takes_value
from .._algebra.errors import NumericalError, expect_axes, expect_count, expect_draws
from .._algebra.gaussian import Flat, Gaussian
from .._algebra.kalman import time_update
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.transforms import anywhere, as_written, full_precision
from .._inference.model import GaussMarkov
from .._inference.shapes import check_alike
from . import compiled, kim
from .chain import finite, logarithm, stationary
from .mixture import RegimeMixture


class RegimeEstimates(RegimeMixture):
    """The law of each state, over `[..., T]`, with one Gaussian in `components` for each regime.

    It has `probabilities`, `[..., T, K]`, beside `mean`, `variance` and `log_likelihood`.
    """

    def __init__(self, belief: kim.Belief, log_likelihood: Tensor) -> None:
        super().__init__(belief.log_weights, Gaussian(belief.mean, belief.cov_sqrt))
        self.log_likelihood = log_likelihood


class JumpMarkov:
    """A `GaussMarkov` whose step `t` takes the laws of the regime `s_t`, a Markov chain.

    Results are Kim's approximation: each step makes `K^2` updates, and merges them into `K`
    Gaussians by their moments. They are exact where that loses nothing: on two steps, with equal
    regimes, or where the data up to `t` and `s_t` fix the law of `x_t`. Leading axes broadcast
    against `(*batch, T)`, and data are `[..., T, m]`, with NaN where missing.

    Args:
        regimes: `[..., K, K]`. Entry `i, j` at step `t` is the chance that `s_t` is `j` if the
            regime before is `i`. A chance of zero gets no gradient.
        initial: A proper law of `x_0`, or one for each first regime.
        transitions, observations: One law for all regimes, or `K` of them.
        prior_on: With "x1", `initial` is the law of `x_1`, and the first transition is not used.
        first_regime: The chances of `s_1`, `[..., K]`, with batch axes only. By default they are
            stationary under the first step's `regimes`.
        feedback: `[..., K, n]`. The odds of moving to `j` are multiplied by
            `exp(feedback[j] @ x_{t-1})`, for which inference takes the filtered mean.
    """

    exact, approximation = False, "Kim's filter"

    def __init__(
        self,
        regimes: Tensor,
        initial: Gaussian | Sequence[Gaussian],
        transitions: LinearGaussian | Sequence[LinearGaussian],
        observations: LinearGaussian | Sequence[LinearGaussian],
        prior_on: Literal["x0", "x1"] = "x0",
        *,
        first_regime: Tensor | None = None,
        feedback: Tensor | None = None,
    ) -> None:
        expect_axes("regimes", regimes, "K", "K")
        expect_axes("regimes", regimes, K := regimes.shape[-1], K)
        laws = {"initial": initial, "transitions": transitions, "observations": observations}
        priors, moves, sensors = each = [_one_each(name, x, K) for name, x in laws.items()]
        # Each regime alone is such a model, which checks its own types and shapes.
        alone = [GaussMarkov(*x, prior_on=prior_on) for x in zip(*each, strict=True)]
        if any(isinstance(x, Flat) or x.flat_basis is not None for x in priors):
            raise ValueError("initial must be proper: under a flat prior, regimes have no odds")
        if len(sizes := sorted({tuple(x.matrix.shape[-2:]) for x in sensors})) > 1:
            raise ValueError(f"observations must have matrices of one size, got {sizes}")
        self._laws = [*_stacked(moves), *_stacked(sensors)]
        self._prior, like = _stacked(priors), self._laws[0]
        self._on_first, self._feedback = prior_on == "x1", None
        regimes = _chances("regimes", regimes, like, K, K).reshape(*regimes.shape[:-2] or [1], K, K)
        first = stationary(regimes[..., 0, :, :]) if first_regime is None else first_regime
        first = first if first_regime is None else _chances("first_regime", first, like, K)
        self._first, self._switches = logarithm(first), logarithm(regimes)
        leading = [regimes.shape[:-2], (*first.shape[:-1], 1)]
        if feedback is not None:
            expect_axes("feedback", feedback, K, like.shape[-1])
            check_alike("feedback", feedback := full_precision(feedback), like)
            self._feedback = feedback if feedback.ndim > 2 else feedback[None]
            leading.append(self._feedback.shape[:-2])
        self._leading = broadcast(*leading, *((*x.batch_shape, x.event_shape[0]) for x in alone))

    def __repr__(self) -> str:
        (K, m, n), batch = self._laws[3].shape[-3:], list(self._leading[:-1])
        return f"JumpMarkov({K} regimes, {n} states, {m} observed, {batch=})"

    def _check_steps(self, count: int, why: str) -> None:
        if self._leading[-1] not in (1, count):
            raise ValueError(
                f"the model varies over {self._leading[-1]} steps, but needs {count}: {why}. "
                "A matrix for each series is [B, 1, d, n]"
            )

    def _batch(self, y: Tensor, horizon: int = 0) -> torch.Size:
        """That of the model with `y`, if the two fit."""
        expect_axes("y", y, "T", self._laws[3].shape[-2])
        expect_count("the number of steps in y", T := y.shape[-2])
        check_alike("y", y, self._first)
        added = f" and the horizon adds {horizon}" if horizon else ""
        self._check_steps(T + horizon, f"y has {T}{added}")
        return broadcast(y.shape[:-2], self._leading[:-1])

    def _start(self, batch: torch.Size, count: int) -> tuple[kim.Belief, list[kim.Step]]:
        """Each first regime starts as a history of its own, which the first step continues."""
        steps = kim.steps_of(self._switches, self._laws, self._feedback, count)
        K, n = self._prior[0].shape[-2:]
        steps[0] = steps[0]._replace(switches=logarithm(eye(K, self._first)), feedback=None)
        if self._on_first:
            still = eye(n, self._first).expand(1, K, n, n)
            steps[0] = steps[0]._replace(transition=LinearGaussian(still, 0 * still))
        parts = self._first, *self._prior
        return kim.Belief(*(x.expand(*batch, *[-1] * i) for i, x in enumerate(parts, 1))), steps

    def _run(self, y: Tensor, horizon: int = 0) -> tuple[Any, Any, list[kim.Step], Tensor]:
        """The predictions, the filtered beliefs, the steps, and the log-likelihood."""
        (belief, steps), found = self._start(self._batch(y, horizon), y.shape[-2] + horizon), []
        for step, row in zip(steps, y.unbind(-2), strict=False):
            found.append(kim.advance(belief, step, row))
            belief = found[-1][1]
        priors, beliefs, terms = zip(*found, strict=True)
        return priors, beliefs, steps, finite(torch.stack(terms, -1), timed=True).sum(-1)

    @takes_value
    @as_written
    def log_prob(self, y: Tensor) -> Tensor:
        """Kim's log-likelihood of each series, `[...]`, with first derivatives only."""
        batch, prior = self._batch(y), (self._first, *self._prior)
        chain = self._switches, self._laws, self._feedback
        found = compiled.log_likelihood(y.expand(*batch, -1, -1), prior, *chain, self._on_first)
        return self._run(y)[-1] if found is None else found

    @as_written
    def filter(self, y: Tensor) -> RegimeEstimates:
        """Each regime and state given the data up to its step."""
        _, beliefs, _, value = self._run(y)
        return RegimeEstimates(kim.over_time(beliefs), value)

    @as_written
    @torch.no_grad()
    def _smooth(self, y: Tensor) -> tuple[kim.Belief, Tensor, Tensor]:
        _, beliefs, steps, value = self._run(y)
        smoothed, sequence = kim.smooth(beliefs, steps, y)
        if anywhere(~smoothed.log_weights.isfinite()):
            raise NumericalError("to smooth, C Q C^T + R must be positive definite in each regime")
        return smoothed, sequence, value

    def smooth(self, y: Tensor) -> RegimeEstimates:
        """The same given all of `y`, by an approximate two-filter formula, with no gradient."""
        smoothed, _, value = self._smooth(y)
        return RegimeEstimates(smoothed, value)

    def likeliest(self, y: Tensor) -> Tensor:
        """The likeliest whole sequence of regimes, `[..., T]`, under the law of `smooth`."""
        return self._smooth(y)[1]

    @as_written
    @torch.no_grad()
    def signal(self, y: Tensor) -> RegimeMixture:
        """The law of the observations less their noise, over `[..., T]`, given all of `y`."""
        (weights, *x), (C, R_sqrt, d) = self._smooth(y)[0], self._laws[3:]
        signal = time_update(Gaussian(*x), LinearGaussian(C, R_sqrt[..., :0], d))
        return RegimeMixture(weights, signal)

    @as_written
    def residuals(self, y: Tensor) -> Tensor:
        """The normal score of each value under its own one-step forecast, shaped as `y`."""
        priors, _, steps, _ = self._run(y)
        laws = [x.through(step.observation) for x, step in zip(priors, steps, strict=True)]
        return kim.over_time(laws).mixture().normal_scores(y)

    @as_written
    def forecast(self, y: Tensor, horizon: int) -> kim.RegimeForecast:
        """Mixtures for the next steps. What varies in time must cover `T + horizon` of them."""
        expect_count("horizon", horizon)
        _, beliefs, steps, _ = self._run(y, horizon)
        return kim.RegimeForecast(beliefs[-1], steps[-horizon:])

    @as_written
    def simulate(
        self, num_steps: int | None = None, sample_shape: Sequence[int] = ()
    ) -> tuple[Tensor, ...]:
        """Exact draws of the regimes `[*sample_shape, ..., T]`, the states and the observations."""
        if num_steps is None and self._leading[-1] == 1:
            raise ValueError("no parameter varies in time, so T is open: give num_steps")
        expect_draws(count := self._leading[-1] if num_steps is None else num_steps, sample_shape)
        self._check_steps(count, "that is num_steps")
        return tuple(kim.simulate(*self._start(self._leading[:-1], count), sample_shape))


def _one_each(name: str, laws: Any, K: int) -> list[Any]:
    if isinstance(laws, Sequence) and len(laws) != K:
        raise ValueError(f"{name} must be one law, or {K} for the {K} regimes; got {len(laws)}")
    return list(laws) if isinstance(laws, Sequence) else [laws] * K


def _stacked(laws: list[Any]) -> list[Tensor]:
    """Each part of the laws with an axis of regimes, which but for a prior follows one of steps."""
    prior, found = isinstance(laws[0], Gaussian), []
    columns = zip(*(x._parts() for x in laws), strict=True)
    for column, axes in zip(columns, (1, 2) if prior else (2, 2, 1), strict=False):
        width = max(1, *(x.shape[-1] for x in column))
        x = cat([widen(full_precision(x), width).unsqueeze(-1 - axes) for x in column], -1 - axes)
        found.append(x if prior or x.ndim > axes + 1 else x[None])
    return found


def _chances(name: str, value: Tensor, like: Tensor, *axes: int) -> Tensor:
    expect_axes(name, value, *axes)
    slack = max(torch.finfo(value.dtype).eps * 4 if value.is_floating_point() else 0, 1e-5)
    check_alike(name, value := full_precision(value), like)
    if anywhere(~((value >= 0).all(-1) & ((value.sum(-1) - 1).abs() <= slack))):
        kind = NumericalError if anywhere(value.isnan()) else ValueError
        raise kind(f"{name} must hold chances: zero or more, with a sum of one in each row")
    return value / value.detach().sum(-1, keepdim=True)
