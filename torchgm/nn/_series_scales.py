"""The units of each series of a panel, so that one network serves series of any size."""

import math
from numbers import Real

import torch
from torch import Tensor, nn

from ._scale import Scale
from ._statistics import average, input_spread, shifted


class SeriesScales(nn.Module):
    """Figures for each series, fixed by `start` and from then on independent of the data.

    Attributes:
        shift: `z = log(y + shift)` if `logarithmic`, and otherwise `z = y`.
        centre, spread: The mean of `z`, and its standard deviation.
        scale: The size of a typical surprise in `z`.
        span: The first and the last step with a value, `[count, 2]`.
    """

    shift: Tensor
    centre: Tensor
    spread: Tensor
    scale: Tensor
    span: Tensor
    covariate_mean: Tensor
    covariate_std: Tensor

    def __init__(self, count: int, num_covariates: int, log_shift: float | None) -> None:
        super().__init__()
        number = isinstance(log_shift, Real) and not isinstance(log_shift, bool)
        if log_shift is not None and not (number and 0 <= log_shift < math.inf):
            raise ValueError(f"log_shift must be None or a number from 0 up, got {log_shift!r}")
        self.log_shift, self.logarithmic = log_shift or 0.0, log_shift is not None
        self.register_buffer("shift", torch.full((count,), float(self.log_shift)))
        self.register_buffer("centre", torch.zeros(count))
        self.register_buffer("spread", torch.ones(count))
        self.register_buffer("scale", torch.ones(count))
        self.register_buffer("span", torch.zeros(count, 2))
        self.register_buffer("covariate_mean", torch.zeros(num_covariates))
        self.register_buffer("covariate_std", torch.ones(num_covariates))

    def series(self, inputs: Tensor) -> Tensor:
        """The number of each series, `[..., 1]`, from `inputs` `[..., T, k]`."""
        numbers = inputs[..., 0]
        if (numbers != numbers[..., :1]).any():
            raise ValueError("inputs[..., 0] is the series' number, and must not change over time")
        if (inputs[..., 1].abs() * torch.finfo(inputs.dtype).eps >= 2).any():
            raise ValueError(
                f"inputs[..., 1] is the step, and too large for {inputs.dtype} to count: "
                "use float64, or count from a later origin"
            )
        return self._as_index(numbers[..., :1])

    def of(self, series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The centre, the spread and the scale of these series."""
        return self.centre[series], self.spread[series], self.scale[series]

    def age(self, series: Tensor, step: Tensor) -> Tensor:
        """From -1 at a series' first value to 1 at its last, and no further: `[..., T, 1]`."""
        first, last = self.span[series].split(1, -1)
        return (2 * (step - first) / (last - first).clamp(min=1) - 1).clamp(-1, 1)

    def covariates(self, inputs: Tensor) -> Tensor:
        """Standardised, `[..., T, k - 2]`."""
        return (inputs[..., 2:] - self.covariate_mean) / self.covariate_std

    def log_scale(self, y: Tensor, series: Tensor) -> Scale:
        """The way from `y` to `z`. `series` broadcasts against `y[..., 0]`."""
        if not self.logarithmic:
            return Scale()
        shift = self.shift[series][..., None].to(y.dtype)
        if (bad := (y < 0) | (y + shift == 0)).any():
            value, number = (x.expand_as(bad)[bad][0].item() for x in (y, series[..., None]))
            fix = "log_shift=None" if value else "log_shift above 0"
            raise ValueError(
                f"y is {value:g} in series {number}, which is off this log scale: use {fix}"
            )
        return Scale(shift)

    def start(self, y: Tensor, inputs: Tensor, lags: list[int]) -> None:
        """Measure series that lie end to end. Differences at `lags` leave only surprises."""
        series = self._as_index(inputs[:, 0].nan_to_num())

        def each(x: Tensor, how: str = "mean") -> Tensor:
            """Reduce `[N, 1]` over each series; NaN for one that has no value."""
            seen = ~(x.isnan() | y.isnan())[:, 0]
            empty = torch.full_like(self.scale, math.nan)
            return empty.scatter_reduce(0, series[seen], x[seen, 0], how, include_self=False)

        size = each(y.abs())
        self.shift.copy_(self.log_shift * size.where(size > 0, 1))
        z = surprise = self.log_scale(y, series).of(y)
        centre = each(z)
        std = each((z - centre[series, None]).square()).sqrt()
        varies = each(z, "amax") > each(z, "amin")
        # A series that never varies is taken to do so by about a tenth.
        std = std.where(varies, 0.1 if self.logarithmic else size.where(size > 0, 1) / 10)
        for lag in lags:
            surprise = surprise - shifted(surprise, lag)
        scale = each(surprise.abs())
        self.centre.copy_(centre.nan_to_num())
        self.spread.copy_(std)
        self.scale.copy_(scale.where(scale.isfinite(), std).maximum(std / 1000))
        steps = inputs[:, 1:2]
        self.span.copy_(torch.stack([each(steps, "amin"), each(steps, "amax")], -1).nan_to_num())
        covariates = inputs[:, 2:].masked_fill(y.isnan(), math.nan)
        self.covariate_mean.copy_(average(covariates))
        self.covariate_std.copy_(input_spread(covariates))

    def _as_index(self, numbers: Tensor) -> Tensor:
        if (bad := (numbers % 1 != 0) | (numbers < 0) | (numbers >= len(self.scale))).any():
            raise ValueError(
                f"inputs[..., 0] is the series' number, from 0 to {len(self.scale) - 1} as "
                f"num_embeddings={len(self.scale)}; got {numbers[bad][0].item():g}"
            )
        return numbers.long()
