"""The law of a combined forecast."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..._algebra.gaussian import Gaussian
from ..._algebra.predictive import NonGaussian
from ..._inference.prediction import Forecast

# The standard normal's quantiles at 0.025, 0.1, 0.3, 0.5, 0.7, 0.9 and 0.975.
KNOTS = (-1.959964, -1.281552, -0.524401, 0.0, 0.524401, 1.281552, 1.959964)
_NODES, _FARTHEST = 201, 5  # of the quadrature, and in standard deviations


class Shape(NamedTuple):
    """Zero with probability `1 - chance`, and else a law given by its quantiles at `KNOTS`.

    Those are `[..., H, 7]`, and the other fields broadcast against `[..., H, 1]`. Between the
    knots and beyond them the values are linear in the normal score, so no tail can run away.
    """

    quantiles: Tensor
    chance: Tensor  # below one only where `floor` is zero or more
    floor: Tensor
    whole: Tensor  # whether values are rounded

    def above_zero(self, score: Tensor) -> Tensor:
        """The values of that law which lie `score` standard deviations into it."""
        middle = len(KNOTS) // 2
        value = self.quantiles[..., middle, None]
        for k, rise in enumerate(self.quantiles.diff()[..., None].unbind(-2)):
            low, high = KNOTS[k : k + 2]
            part = score.clamp(low if k else None, high if k < 2 * middle - 1 else None)
            value = value + rise * (part - (high if k < middle else low)) / (high - low)
        value = value.maximum(self.floor)
        return value.round().where(self.whole, value)

    def at(self, score: Tensor) -> Tensor:
        """The same for the whole law."""
        beyond = ndtr(-score) / self.chance
        inner = score.where(self.chance == 1, -ndtri(beyond))
        return self.above_zero(inner).where((beyond < 1) | (self.chance == 1), 0)


class Blend(NonGaussian):
    """The law of each step. Its mean and variance are those of its quantiles."""

    __slots__ = ("_shape",)

    def __init__(self, shape: Shape, dtype: torch.dtype) -> None:
        self._shape, chance = shape, shape.chance
        scores = torch.linspace(
            -_FARTHEST, _FARTHEST, _NODES, dtype=chance.dtype, device=chance.device
        )
        mass, middle = (-scores.square() / 2).softmax(0), shape.above_zero(0 * scores[:1])
        first, second = torch.zeros_like(middle), torch.zeros_like(middle)
        for some, weights in zip(scores.split(8), mass[:, None].split(8), strict=True):
            offset = shape.above_zero(some) - middle
            first, second = first + offset @ weights, second + offset.square() @ weights
        mean, variance = middle + first, (second - first.square()).clamp(min=0)
        std = (chance * variance + chance * (1 - chance) * mean * mean).sqrt()
        super().__init__((chance * mean).to(dtype), std[..., None].to(dtype))

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        zero = torch.zeros_like(self.mean, dtype=self._shape.quantiles.dtype)
        return self.at(Gaussian(zero, zero[..., None] + 1).quantile(p))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of each step by itself, not paths."""
        return self.at(self._shape.quantiles.new_empty(*sample_shape, *self.mean.shape).normal_())

    def at(self, scores: Tensor) -> Tensor:
        """The values that are as far into the law as `scores` are into the standard normal."""
        return self._shape.at(scores).to(self.mean.dtype)


class BlendedForecast(Forecast):
    """A forecast of the observations alone: the candidates have no states in common.

    Its paths join the steps' laws by a Gaussian copula.

    Args:
        response: `[..., H, 1]`: that of each step's score to a surprise in the first.
        shared: `[..., H, 1]`: the loading of each score on one draw that all steps share.
    """

    def __init__(self, observations: Blend, response: Tensor, shared: Tensor) -> None:
        super().__init__(None, observations, self._draw)
        self._blend, self._response, self._shared = observations, response, shared

    def _draw(self, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        response, shared, horizon = self._response, self._shared, self._response.shape[-2]
        noise = response.new_empty(*shape, *response.shape).normal_()
        spectra = [torch.fft.rfft(x, 2 * horizon, -2) for x in (noise, response)]
        own = torch.fft.irfft(spectra[0] * spectra[1], 2 * horizon, -2)[..., :horizon, :]
        own = own * ((1 - shared.square()).clamp(min=0) / response.square().cumsum(-2)).sqrt()
        paths = self._blend.at(own + shared * torch.randn_like(noise[..., :1, :]))
        return paths[..., :0], paths
