"""One candidate's account of the past, in the data's units and under names that all share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._algebra.arrays import widen
from ..._algebra.conventions import select, takes_value
from ..._algebra.gaussian import Gaussian
from ..._algebra.predictive import NonGaussian
from .._additive import Additive
from .._scale import Scale
from .history import KNOWN, Scaled

Describer = Callable[[Additive, Scaled], dict[str, Gaussian]]


class Floored(NonGaussian):
    """The law of `max(x, floor)`, for a Gaussian `x` of size one. `floor` may be `-inf`."""

    __slots__ = ("_floor", "_law")

    def __init__(self, law: Gaussian, floor: Tensor) -> None:
        std = law.stddev
        z = ((law.mean - floor) / std).nan_to_num(40).clamp(-40, 40).where(std.isfinite(), 40)
        above, below = ((x / math.sqrt(2)).erfc() / 2 for x in (-z, z))
        density = (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
        lift = (density - z.abs() * above.minimum(below)).clamp(min=0)
        share = above * (1 + z.square() * below) + density * (z * (below - above) - density)
        mean = law.mean.maximum(floor) + (std * lift).where(lift > 0, 0)
        super().__init__(mean, (std * share.clamp(min=0).sqrt())[..., None])
        self._law, self._floor = law, floor.expand_as(mean)

    def __getitem__(self, index: Any) -> "Floored":
        return Floored(self._law[index], select(self._floor, 1, self.batch_shape, index))

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        return self._law.quantile(p).maximum(self._floor)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._law.rsample(sample_shape).maximum(self._floor)

    @takes_value
    def log_prob(self, x: Tensor) -> Tensor:
        """A density above the floor, and a probability on it."""
        z = ((self._floor - self._law.mean) / self._law.stddev).nan_to_num(math.inf)
        rest = torch.special.log_ndtr(z).where(x == self._floor, -math.inf)
        return self._law.log_prob(x).where((x > self._floor)[..., 0], rest[..., 0])


def values(method: str, model: Additive, scale: Scaled) -> dict[str, Gaussian]:
    """What its "signal" or "impute" gives, as "trend"."""
    law = getattr(model, method)(scale.z, inputs=scale.inputs)
    return {"trend": Scale(scale.shift).law(Gaussian(law.mean + scale.known, law.cov_sqrt))}


def components(model: Additive, scale: Scaled) -> dict[str, Gaussian]:
    """The parts, with all seasons as one, and any AR part in the trend."""
    found = model.components(scale.z, inputs=scale.inputs)
    width = max(law.cov_sqrt.shape[-1] for law in found.values())
    laws: dict[str, Gaussian] = {}
    for name, law in found.items():
        name = "trend" if name == "arma" else name.partition("_")[0]
        mean, cov_sqrt = law.mean, widen(law.cov_sqrt, width)
        if name in laws:
            mean, cov_sqrt = mean + laws[name].mean, cov_sqrt + laws[name].cov_sqrt
        laws[name] = Gaussian(mean, cov_sqrt)
    noise = laws.pop("noise")
    for name, part in zip(KNOWN, scale.parts.split(1, 2), strict=True):
        law = laws.get(name, Gaussian(0 * noise.mean, 0 * noise.cov_sqrt))
        laws[name] = Gaussian(law.mean + part, law.cov_sqrt)
    return Scale(scale.shift).terms(laws | {"noise": noise})


def residuals(model: Additive, scale: Scaled) -> dict[str, Gaussian]:
    """The standardised errors, as the means of laws of unit variance."""
    errors = model.residuals(scale.z, inputs=scale.inputs)
    return {"residuals": Gaussian(errors, torch.ones_like(errors)[..., None])}
