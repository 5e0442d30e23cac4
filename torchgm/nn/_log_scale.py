"""Results on the scale `log(y + shift)`, brought back to that of `y`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._algebra.conventions import select, takes_value
from .._algebra.gaussian import Gaussian
from .._algebra.predictive import NonGaussian
from .._inference.prediction import Forecast


class LogNormal(NonGaussian):
    """The law of `exp(z) - shift`, for a Gaussian `z` of size one."""

    __slots__ = ("_log", "_shift")

    def __init__(self, log: Gaussian, shift: Tensor | float = 0.0) -> None:
        variance = log.cov_sqrt.square().sum(-1)  # finite, even where `z` is undetermined
        size = (log.mean + variance / 2).exp()
        super().__init__(size - shift, (size * variance.expm1().sqrt())[..., None], log.flat_basis)
        self._log, self._shift = log, shift

    def __getitem__(self, index: Any) -> "LogNormal":
        shift = self._shift
        if isinstance(shift, Tensor):
            shift = select(shift.expand_as(self.mean), 1, self.batch_shape, index)
        return LogNormal(self._log[index], shift)

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        return self._log.quantile(p).exp() - self._shift

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._log.rsample(sample_shape).exp() - self._shift

    @takes_value
    def log_prob(self, x: Tensor) -> Tensor:
        outside = x + self._shift <= 0
        z = (x + self._shift).masked_fill(outside, 1).log()
        return (self._log.log_prob(z) - z[..., 0]).masked_fill(outside[..., 0], -torch.inf)


class LogForecast(Forecast):
    """A forecast whose observations are in the data's units. Its states stay on the log scale."""

    def __init__(self, log: Forecast, shift: Tensor | float = 0.0) -> None:
        super().__init__(log.states, LogNormal(log.observations, shift), partial(_exp, log, shift))


def _exp(log: Forecast, shift: Tensor | float, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    states, z = log.rsample(shape)
    return states, z.exp() - shift


def as_terms(factors: Mapping[str, Gaussian], shift: Tensor | float = 0.0) -> dict[str, Gaussian]:
    """Turn parts that add up to `log(y + shift)` into parts that add up to `y`.

    Each is what its factor adds to the product of those before it. Past the first, that has no
    quantiles in closed form, so it is given as the Gaussian with the same moments. The `cov_sqrt`
    of all factors must act on the same noise.
    """
    (first, before), *others = factors.items()
    terms: dict[str, Gaussian] = {first: LogNormal(before, shift)}
    for name, factor in others:
        after = Gaussian(before.mean + factor.mean, before.cov_sqrt + factor.cov_sqrt)
        a, b = ((z.mean + z.variance / 2).exp() for z in (after, before))
        both = (after.cov_sqrt * before.cov_sqrt).sum(-1).expm1()
        variance = a**2 * after.variance.expm1() + b**2 * before.variance.expm1() - 2 * a * b * both
        terms[name], before = Gaussian(a - b, variance.clamp(min=0).sqrt()[..., None]), after
    return terms
