"""What a run of particles gives: weighted draws of each state, paths, and forecasts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._algebra.conventions import select
from ..._algebra.gaussian import Gaussian
from ..._algebra.linalg import compress, entrywise
from ..._algebra.predictive import NonGaussian
from ..._inference.prediction import Forecast
from ..._inference.results import Marginals, lazy
from ..laws import Law, nearest
from ..predictive.forecast import simulate
from ..solver.mode_problem import ModeProblem
from .guide import Guide
from .particles import checked


def _choose(log_weights: Tensor, sample_shape: Sequence[int]) -> Tensor:
    """Independent places, `[S, ...]`, by their weights, `[N, ...]`."""
    total = log_weights.detach().movedim(0, -1).exp().cumsum(-1).contiguous()
    levels = total.new_empty(*total.shape[:-1], torch.Size(sample_shape).numel()).uniform_()
    return torch.searchsorted(total, (1 - levels) * total[..., -1:]).movedim(-1, 0)


def _take(values: Tensor, places: Tensor) -> Tensor:
    return values.take_along_dim(places[..., None], 0)


class Cloud(NonGaussian):
    """Draws `[N, ..., d]` with normalised log-weights `[N, ...]`. Its samples have no gradient in
    the weights. Outputs of `law` that are angles are taken within half a period of their centre.
    """

    def __init__(self, values: Tensor, log_weights: Tensor, law: Law | None = None) -> None:
        weights = log_weights.exp()[..., None]
        values = values.where(weights > 0, 0)
        if law is not None:
            values = nearest(law, values, _take(values, log_weights.argmax(0, keepdim=True)))
            values = nearest(law, values, (weights * values).sum(0))
        self._values, self._log_weights, mean = values, log_weights, (weights * values).sum(0)
        factor = ((values - mean) * (log_weights / 2).exp()[..., None]).movedim(0, -1)
        super().__init__(mean, entrywise(compress(factor)))

    @property
    def is_discrete(self) -> bool:
        return bool((self._values.frac() == 0).all())

    def __getitem__(self, index: Any) -> Gaussian:
        values = select(self._values.movedim(0, -1), 2, self.batch_shape, index)
        weights = select(self._log_weights.movedim(0, -1), 1, self.batch_shape, index)
        return Cloud(values.movedim(-1, 0), weights.movedim(-1, 0))

    def detach(self) -> Gaussian:
        return Cloud(self._values.detach(), self._log_weights.detach())

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        shape = Gaussian.quantile(self, p).shape  # which checks the levels
        values, order = self._values.movedim(0, -1).sort(-1)
        weights = self._log_weights.detach().movedim(0, -1).exp()[..., None, :]
        total = weights.take_along_dim(order, -1).cumsum(-1).contiguous()
        levels = torch.as_tensor(p).to(total).flatten() * total[..., -1:]
        return values.gather(-1, torch.searchsorted(total, levels)).movedim(-1, 0).reshape(shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        found = _take(self._values, _choose(self._log_weights, sample_shape))
        return found.reshape(*sample_shape, *self.mean.shape)


class Particles(Marginals):
    """Weighted draws of each state: given `y` so far from `filter`, and all of it from `smooth`.

    Attributes:
        log_likelihood: `[...]`. Its exponential is unbiased.
        log_likelihoods: From `filter`, its terms, `[..., T]`.
        effective_sample_size: `[..., T]`. From `smooth` it counts a shared ancestor once.
    """

    def __init__(self, problem: ModeProblem, guide: Guide | None, count: int, smooth: bool) -> None:
        super().__init__(problem.batch, problem.dtype)
        self._all, self._smooth = list(checked(problem, guide, count)), smooth
        self._transition = problem.transition
        terms = torch.cat([x.log_likelihood for x in self._all], -1)
        self.log_likelihood = terms.sum(-1).to(self._dtype)
        if not smooth:
            self.log_likelihoods = terms.to(self._dtype)

    def _cloud(self, values: Tensor, log_weights: Tensor) -> Cloud:
        return Cloud(values.to(self._dtype), log_weights.to(self._dtype), self._transition)

    def _lineages(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """The paths that end at `places`, `[S, ..., 1]`, and their places at every step."""
        paths, lines = [], []
        for x in reversed(self._all):
            paths.append(_take(x.states, places))
            lines.append(places)
            places = places if x.parents is None else x.parents.gather(0, places)
        return torch.cat(paths[::-1], -2), torch.cat(lines[::-1], -1)

    @lazy
    def _survivors(self) -> tuple[Tensor, Tensor, Tensor]:
        last = self._all[-1].log_weights
        paths, lines = self._lineages(torch.ones_like(last, dtype=torch.long).cumsum(0) - 1)
        return paths, last.expand_as(lines), lines

    @lazy
    def _states(self) -> Gaussian:  # type: ignore[override]
        if self._smooth:
            return self._cloud(*self._survivors[:2])
        states, log_weights, *_ = zip(*self._all, strict=True)
        return self._cloud(torch.cat(states, -2), torch.cat(log_weights, -1))

    @lazy
    def effective_sample_size(self) -> Tensor:
        if not self._smooth:
            return torch.cat([x.size for x in self._all], -1).to(self._dtype)
        _, log_weights, lines = self._survivors
        shares = torch.zeros_like(log_weights).scatter_add(0, lines, log_weights.detach().exp())
        return shares.square().sum(0).reciprocal().to(self._dtype)

    @lazy
    def final(self) -> Gaussian:
        """The law of `x_T`: the prior with which particles go on into the next chunk of data."""
        last = self._all[-1]
        return self._cloud(last.states[..., 0, :], last.log_weights[..., 0])

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Paths given all of `y`, `[*sample_shape, ..., T, n]`. They share early ancestors."""
        paths = self._lineages(_choose(self._all[-1].log_weights, sample_shape))[0]
        return paths.reshape(*sample_shape, *paths.shape[1:]).to(self._dtype)


def forecast(problem: ModeProblem, guide: Guide | None, count: int, horizon: int) -> Forecast:
    """`problem` ends in `horizon` missing steps. The last particles before them go on blindly."""
    for t, last in enumerate(checked(problem, guide, count), 1):
        if t == problem.y.shape[-2] - horizon:
            start = Cloud(last.states[..., 0, :], last.log_weights[..., 0])
    paths = partial(simulate, problem, start, horizon, False)
    x, y = paths((count,))
    even = x.new_zeros(x.shape[:-1]).log_softmax(0)
    return Forecast(Cloud(x, even, problem.transition), Cloud(y, even, problem.observation), paths)
