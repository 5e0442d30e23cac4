"""What is read off the data before any model sees them. Series are `[B, T, 1]` throughout."""

import itertools
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._scale import Scale
from .._statistics import average, centred, least_squares, shifted
from .candidates import LONGEST_EXACT

_LOG_SHIFT = 0.1  # of the mean: values near zero then do not dominate the logarithm
_INTERMITTENT = 0.1  # the least share of zeros
_SPIKE = 4  # times the step that nine in ten stay below


class Scaled(NamedTuple):
    """`z = Scale(shift).of(y) - profile`, where `shift` is `[B, 1, 1]`."""

    z: Tensor
    profile: Tensor  # of the long seasons, `[B, T + horizon, 1]`
    inputs: Tensor | None  # `[B, T + horizon, k]`
    shift: Tensor | None

    def select(self, rows: Tensor) -> "Scaled":
        z, profile, *others = self
        return Scaled(z[rows], profile[rows], *(None if x is None else x[rows] for x in others))

    def last(self, steps: int, lengths: Tensor) -> "Scaled":
        """No more than `steps` of each series, up to its end at `lengths`, and the horizon."""
        spare = self.z.shape[1] - steps
        if spare <= 0:
            return self
        kept = torch.arange(self.profile.shape[1] - spare, device=lengths.device)
        kept = ((lengths[:, None] - steps).clamp(min=0) + kept)[..., None]
        inputs = None if self.inputs is None else self.inputs.take_along_dim(kept, 1)
        z = self.z.take_along_dim(kept[:, :steps], 1)
        return Scaled(z, self.profile.take_along_dim(kept, 1), inputs, self.shift)


class History:
    """Series, and the two scales on which candidates take them.

    Attributes:
        count, never_negative, intermittent, whole, constant: `[B]`.
        outliers: `[B, T, 1]`.
        y: The values, with NaN for the outliers.
    """

    def __init__(
        self, y: Tensor, inputs: Tensor | None, periods: list[float], horizon: int = 0
    ) -> None:
        self.inputs, self._periods, self._horizon = inputs, periods, horizon
        self.never_negative = ~(y < 0).any((1, 2))
        self.whole = (y.nan_to_num() % 1 == 0).all((1, 2))
        zeros = (y == 0).sum((1, 2)) / (~y.isnan()).sum((1, 2))
        self.intermittent = self.never_negative & (zeros >= _INTERMITTENT)
        high, low = y.nan_to_num(-torch.inf).amax((1, 2)), y.nan_to_num(torch.inf).amin((1, 2))
        self.constant = high - low <= 8 * torch.finfo(y.dtype).eps * high.abs()
        self.outliers = _spikes(self._unexplained(y), periods) & ~self.intermittent[:, None, None]
        self.y = y.masked_fill(self.outliers, torch.nan)
        self.count = (~self.y.isnan()).sum((1, 2))

    @property
    def ends(self) -> Tensor:
        """`[B]`: the number of steps up to each series' last value."""
        steps = torch.arange(self.y.shape[1], device=self.y.device)
        return (steps * ~self.y[..., 0].isnan()).amax(1) + 1

    @property
    def suits_log(self) -> Tensor:
        return self.never_negative & ~self.intermittent

    @cached_property
    def plain(self) -> Scaled:
        return self._scale(self.y, None)

    @cached_property
    def log(self) -> Scaled:
        """Of no use where the series does not suit it, but finite."""
        y = self.y.abs()
        shift = (_LOG_SHIFT * average(y)[:, None]).clamp(min=torch.finfo(y.dtype).tiny)
        return self._scale(Scale(shift).of(y), shift)

    def _scale(self, z: Tensor, shift: Tensor | None) -> Scaled:
        steps = z.shape[1]
        profile = z.new_zeros(len(z), steps + self._horizon, 1)
        for i, period in enumerate(self._periods):
            if period > LONGEST_EXACT:
                rest = pad(self._unexplained(z), (0, 0, 0, self._horizon), value=torch.nan)
                profile = profile + _profile(rest - profile, period, self._periods[:i])
        return Scaled(z - profile[:, :steps], profile, self.inputs, shift)

    def _unexplained(self, y: Tensor) -> Tensor:
        """Less the inputs' rough effect, so that a promotion is neither an outlier nor a season."""
        if self.inputs is None:
            return y
        x = self.inputs[:, : y.shape[1]]
        return y - x @ least_squares(_change(y), _change(x)).mT


def _change(y: Tensor) -> Tensor:
    return y - shifted(y, 1)


def _spikes(y: Tensor, periods: list[float]) -> Tensor:
    """Values far from both their neighbours, unless the same happens a season before or after.

    The last value is never one: it may as well be the start of a new level.
    """
    before, after = _change(y), _change(y.flip(1)).flip(1)
    lags = [round(period) for period in periods]
    surprise = before - shifted(before, lags[0]) if lags else before
    limit = _SPIKE * surprise.abs().nanquantile(0.9, 1, keepdim=True)
    up, down = torch.minimum(before, after), torch.maximum(before, after)
    found = (limit > 0) & ((up > limit) | (down < -limit))
    for lag, step in itertools.product(lags, (before, after)):
        earlier, later = shifted(step, lag), shifted(step.flip(1), lag).flip(1)
        # NaN, with no season on either side to tell it from, keeps the value too.
        found &= torch.fmax(earlier / step, later / step) < 0.5
    return found


def _profile(z: Tensor, period: float, shorter: list[float]) -> Tensor:
    """What the other cycles did at the same point of a season, as far as that predicts this one.

    Leaving each value out of its own profile keeps the errors in the past honest.
    """
    time = torch.arange(z.shape[1]).to(z)[:, None].expand_as(z)
    line = centred(time.where(~z.isnan(), torch.nan))
    z = centred(z) - line @ least_squares(centred(z), line).mT
    pattern = torch.zeros_like(z)
    for _ in range(3):  # near gaps and ends, a moving average is free of the season only by turns
        deviation = z - _moving_average(z - pattern, round(period))
        pattern = _by_phase(deviation, period)
    for other in shorter:
        deviation = deviation - _by_phase(deviation, other)
    pattern = _by_phase(deviation, period, leave_out=True)
    share = least_squares(_change(deviation), _change(pattern))
    return share.clamp(0, 1) * pattern


def _by_phase(z: Tensor, period: float, leave_out: bool = False) -> Tensor:
    """The mean of the values at the same point of the season; zero where there are none."""
    steps, bins = torch.arange(z.shape[1], dtype=torch.float64, device="cpu"), int(period)
    phase = ((steps % period) * (bins / period)).long().clamp(max=bins - 1).to(z.device)
    own = torch.cat([z.nan_to_num(), (~z.isnan()).to(z)], 2)
    sums = own.new_zeros(len(z), bins, 2).index_add(1, phase, own)[:, phase] - leave_out * own
    return sums[..., :1] / sums[..., 1:].clamp(min=1)


def _moving_average(z: Tensor, width: int) -> Tensor:
    own = torch.cat([z.nan_to_num(), (~z.isnan()).to(z)], 2)
    totals = pad(own, (0, 0, width // 2 + 1, (width - 1) // 2)).cumsum(1)
    sums = totals[:, width:] - totals[:, :-width]
    return sums[..., :1] / sums[..., 1:].clamp(min=1)
