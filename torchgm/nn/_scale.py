"""The scale on which a model takes its data, and the way back to their units."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.gaussian import Gaussian
from .._inference.prediction import Forecast
from ._log_scale import LogForecast, LogNormal, as_terms


class Scale(NamedTuple):
    """`z = log(y + shift)`, or `z = y` if there is no `shift`, which broadcasts against `y`."""

    shift: Tensor | float | None = None

    def of(self, y: Tensor) -> Tensor:
        """`z`, with NaN where missing."""
        if self.shift is None:
            return y
        missing = y.isnan()  # replaced first, or they would poison the gradient in y
        return (y.masked_fill(missing, 1) + self.shift).log().masked_fill(missing, torch.nan)

    def values(self, z: Tensor) -> Tensor:
        """`y`. It stays finite, and so does its square."""
        return z if self.shift is None else z.clamp(max=300).exp() - self.shift

    def log_likelihood(self, value: Tensor, z: Tensor) -> Tensor:
        """That of `y`, from that of `z`, `[..., T, m]`: `log |dz/dy| = -z`."""
        return value if self.shift is None else value - z.nansum((-2, -1))

    def law(self, z: Gaussian) -> Gaussian:
        return z if self.shift is None else LogNormal(z, self.shift)

    def forecast(self, z: Forecast) -> Forecast:
        return z if self.shift is None else LogForecast(z, self.shift)

    def terms(self, parts: dict[str, Gaussian]) -> dict[str, Gaussian]:
        """Parts that add up to `y`, from parts that add up to `z`."""
        return parts if self.shift is None else as_terms(parts, self.shift)
