"""How a way of forecasting is judged: by its forecasts from many origins in the past."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._scale import Scale
from .history import Scaled

_HORIZONS = 8  # how far back the origins go
_RECENT = 12  # the least number of recent errors that rescale the intervals, and the model's say
_APART = 24  # origins so many steps apart count as separate, however long the horizon
_TRUSTED = 2  # its say on how errors grow with the lead, in separate forecasts


class Trial(NamedTuple):
    """A forecast on its own scale, `[B, H]`, and the record of those like it, `[B]`."""

    mean: Tensor
    std: Tensor  # infinite where the data leave it open
    response: Tensor  # of each step, to a surprise in the first
    shared: Tensor  # the share of the variance that comes from the inputs' effects
    absolute_error: Tensor  # in the data's units; NaN if there is no origin to judge by
    root_squared_error: Tensor
    origins: Tensor  # the number of errors for each lead
    separate: Tensor  # the number of them that count as separate
    growth: Tensor  # of the errors, from the first lead to the average one


class Origins:
    """The last steps of series that end after `lengths`, and the values that follow each.

    Attributes:
        at: The index of the origins in a tensor `[B, T, ...]`. The last is the series' end.
        reach: How many steps ahead are judged: the horizon, or a third of a shorter series.
        seen: `[B]`: the number of values.
    """

    def __init__(self, scale: Scaled, lengths: Tensor, horizon: int, cycle: float) -> None:
        self.scale, self.horizon, z = scale, horizon, scale.z
        seen = (~z.isnan()).cumsum(1)[..., 0]
        self.seen, self._reach = seen[:, -1], (seen[:, -1:] // 3).clamp(1, horizon)
        self.reach = int(self._reach.max())
        count = min(z.shape[1], max(_HORIZONS * self.reach, _RECENT) + 1)
        self._back = torch.arange(count - 1, -1, -1, device=z.device)
        steps = lengths[:, None] - 1 - self._back
        self.at = torch.arange(len(z), device=z.device)[:, None], steps.clamp(min=0)
        # Until a season has been seen once, its forecasts say little of those to come.
        first_cycle = (steps <= cycle) & (lengths[:, None] > 1.25 * (cycle + 2))
        counts = (steps >= 0) & (seen[self.at] >= (6 if cycle else 4)) & ~first_cycle
        counts &= self._back <= (_HORIZONS * self._reach).clamp(min=_RECENT)
        near = torch.arange(self.reach, device=z.device) < self._reach
        self._judged = counts[..., None] & near[:, None]

    def ahead(self, x: Tensor) -> Tensor:
        """From `[B, T + H, 1]`, what follows each origin: `[B, origins, reach]`."""
        return x[:, 1:, 0].unfold(1, self.reach, 1)[self.at]

    def future(self, x: Tensor) -> Tensor:
        """From `[B, T + H, k]`, what follows the end: `[B, H, k]`."""
        rows, steps = self.at
        return x[rows, steps[:, -1:] + 1 + torch.arange(self.horizon, device=x.device)]

    def errors(self, means: Tensor) -> Tensor:
        """Those of forecasts of `z`, `[B, origins, reach]`; NaN where they do not count."""
        actual = self.ahead(pad(self.scale.z, (0, 0, 0, self.horizon), value=torch.nan))
        return (actual - means).where(self._judged, torch.nan)

    def trial(self, means: Tensor, stds: Tensor, last: tuple[Tensor, ...]) -> Trial:
        """Judge past forecasts of `z`.

        `last` has the mean, variance and response of the last, and what the inputs add to that
        variance, each `[B, H]`.
        """
        mean, variance, response, of_inputs = last
        errors, scale, known = self.errors(means), Scale(self.scale.shift), self.scale.known
        means = means + self.ahead(known)
        misses = scale.values(means + errors) - scale.values(means)
        origins = (~errors.isnan()).sum((1, 2)).double() / self._reach[:, 0]
        variance = variance * self._calibration((errors / stds).square())
        variance = variance + of_inputs + self.future(self.scale.doubt)[..., 0]
        return Trial(
            mean + self.future(known)[..., 0],
            variance.sqrt(),
            response,
            (of_inputs / variance).nan_to_num(),
            misses.abs().nanmean((1, 2)),
            misses.square().nanmean((1, 2)).sqrt(),
            origins,
            origins / self._reach[:, 0].clamp(max=_APART),
            (misses.abs().nanmean((1, 2)) / misses[..., 0].abs().nanmean(1)).clamp(min=1),
        )

    def _calibration(self, squares: Tensor) -> Tensor:
        """`[B, H]`: the noise may have changed, and errors may not grow as claimed."""
        recent = squares[..., 0].where(self._back <= (2 * self._reach).clamp(_RECENT), torch.nan)
        near = (recent.nansum(1) + _RECENT) / ((~recent.isnan()).sum(1) + _RECENT)
        counts = (~squares.isnan()).sum(1).cumsum(1)
        up_to = squares.nansum(1).cumsum(1) / counts
        leads = torch.arange(1, self.horizon + 1, device=counts.device).minimum(self._reach)
        separate = counts.gather(1, leads - 1).double() / leads**2
        growth = (up_to / up_to[:, :1]).nan_to_num(1, 1).gather(1, leads - 1)
        return near[:, None] * growth ** (separate / (separate + _TRUSTED))
