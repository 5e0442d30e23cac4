"""The law of a combined forecast."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.gaussian import Gaussian
from ..._algebra.predictive import NonGaussian
from ..._inference.prediction import Forecast
from .._scale import Scale

# Real errors have heavier tails than any of the models. Past the 80% interval, quantiles spread
# faster by this factor, which puts the 95% interval where Student's t with 5 degrees has it.
_TAILS, _NINE_TENTHS = 1.4, 1.2816


class Member(NamedTuple):
    """One forecast: Gaussian on its own scale. Each field broadcasts against `[..., H, 1]`."""

    weight: Tensor
    mean: Tensor
    std: Tensor
    shift: Tensor | None = None

    def at(self, score: Tensor | float) -> Tensor:
        """In the data's units, the value that lies `score` standard deviations from the middle."""
        return Scale(self.shift).values(self.mean + score * self.std)


class Blend(NonGaussian):
    """Each quantile is the weighted mean of the members', stretched by how far they disagree.

    The masks broadcast against `[..., H, 1]`.

    Args:
        floored: Where values below zero become zero.
        skewed: Where a gamma law of the same mean and variance takes the blend's place. Cutting
            a symmetric law at zero would raise the mean of a series that is often there.
        whole: Where that law's quantiles are rounded.
    """

    __slots__ = ("_floored", "_members", "_middle", "_skewed", "_stretch", "_whole")

    def __init__(
        self,
        members: Sequence[Member],
        floored: Tensor,
        skewed: Tensor,
        whole: Tensor,
        dtype: torch.dtype,
    ) -> None:
        self._members, self._floored, self._skewed, self._whole = members, floored, skewed, whole
        self._middle = middle = self._average(0.0)
        within = ((self._average(1.0) - self._average(-1.0)) / 2).square()
        between = sum(member.weight * (member.at(0.0) - middle).square() for member in members)
        self._stretch = (1 + between / within).sqrt().where(within > 0, 1)

        scores = torch.linspace(-7, 7, 113).to(middle)
        first, second = torch.zeros_like(middle), torch.zeros_like(middle)
        for score, mass in zip(scores, (-scores.square() / 2).softmax(0), strict=True):
            offset = self._at(score) - middle
            first, second = first + mass * offset, second + mass * offset.square()
        std = (second - first.square()).clamp(min=0).sqrt()
        std = std.where(~skewed, (within + between).sqrt())
        mean = (middle + first).where(~skewed, middle.maximum(std / 100))
        super().__init__(mean.to(dtype), std[..., None].to(dtype))

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        zero = torch.zeros_like(self._middle)
        return self._transform(Gaussian(zero, zero[..., None] + 1).quantile(p))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of each step by itself, not paths."""
        return self._transform(self._middle.new_empty(*sample_shape, *self.mean.shape).normal_())

    def _average(self, score: Tensor | float) -> Tensor:
        terms = [member.weight * member.at(score) for member in self._members]
        return sum(terms[1:], terms[0])

    def _at(self, score: Tensor) -> Tensor:
        score = score + (_TAILS - 1) * (score - score.clamp(-_NINE_TENTHS, _NINE_TENTHS))
        value = self._middle + self._stretch * (self._average(score) - self._middle)
        return value.clamp(min=0).where(self._floored, value)

    def _transform(self, scores: Tensor) -> Tensor:
        """The values that are as far into the law as `scores` are into the standard normal."""
        values = self._at(scores)
        skewed = (self._skewed & (self.stddev > 0)).expand_as(values)
        if skewed.any():
            mean, std, whole = (
                x.expand_as(values)[skewed] for x in (self.mean, self.stddev, self._whole)
            )
            found = _gamma_quantile(mean.double(), std.double(), torch.special.ndtr(scores[skewed]))
            values[skewed] = found.round().where(whole, found).to(values)
        return values.to(self.mean.dtype)


class BlendedForecast(Forecast):
    """A forecast of the observations alone: the candidates have no states in common."""

    def __init__(self, observations: Blend) -> None:
        super().__init__(None, observations)


def _gamma_quantile(mean: Tensor, std: Tensor, p: Tensor) -> Tensor:
    from scipy.special import gammaincinv  # slow to import

    found = gammaincinv((mean / std).square().numpy(force=True), p.numpy(force=True))
    return torch.from_numpy(found).to(mean) * std.square() / mean
