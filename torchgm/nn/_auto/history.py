"""What is read off the data before any model sees them. Series are `[B, T, 1]` throughout."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._holidays import holiday_part, shrunk_effects
from .._scale import Scale
from .._statistics import least_squares
from .candidates import LONGEST_EXACT
from .profile import change, profile
from .spikes import lone_break, running_median, spikes
from .zeros import Zeros

_INTERMITTENT = 0.1  # the least share of zeros, among those that have no other reason
_DIP = 0.25  # once shifted, no value is below this share of the median of the five around it
KNOWN = ("trend", "seasonal", "holidays")


class Scaled(NamedTuple):
    """`z = Scale(shift).of(y) - known`, where `shift` is `[B, 1, 1]`."""

    z: Tensor
    parts: Tensor  # `[B, T + horizon, 3]`: what is known beforehand of each of `KNOWN`
    doubt: Tensor  # `[B, T + horizon, 1]`: the variance of the holidays' part
    inputs: Tensor | None  # `[B, T + horizon, k]`, without the holidays
    shift: Tensor | None

    @property
    def known(self) -> Tensor:
        return self.parts.sum(2, keepdim=True)

    def select(self, rows: Tensor) -> "Scaled":
        z, parts, doubt, *others = self
        inputs, shift = (None if x is None else x[rows] for x in others)
        return Scaled(z[rows], parts[rows], doubt[rows], inputs, shift)

    def last(self, steps: int, lengths: Tensor) -> tuple["Scaled", Tensor]:
        """No more than `steps` of each series, from a value up to its `lengths`; and how many."""
        size, total = self.z.shape[1], self.parts.shape[1]
        recent = torch.arange(size, device=lengths.device) >= lengths[:, None] - steps
        first = (recent & ~self.z[..., 0].isnan()).int().argmax(1).maximum(lengths - steps)
        most = int((lengths - first).max())
        kept = (first[:, None] + torch.arange(most + total - size, device=first.device))[..., None]
        z = pad(self.z, (0, 0, 0, most), value=torch.nan).take_along_dim(kept[:, :most], 1)
        kept = kept.clamp(max=total - 1)
        parts, doubt = self.parts.take_along_dim(kept, 1), self.doubt.take_along_dim(kept, 1)
        inputs = None if self.inputs is None else self.inputs.take_along_dim(kept, 1)
        return Scaled(z, parts, doubt, inputs, self.shift), lengths - first


class History:
    """Series, and the scales on which they are forecast. The first inputs are `holidays`.

    Attributes:
        count, never_negative, intermittent, whole, constant: `[B]`.
        ends: `[B]`: the number of steps up to each series' last value.
        outliers: `[B, T, 1]`.
        jump: `[B, 1, 1]`: that to the last value, if it is an outlier. It may begin a new level.
        y: The values, with NaN for the outliers and for the zeros that `zeros` explains.
    """

    def __init__(
        self,
        y: Tensor,
        inputs: Tensor | None,
        periods: list[float],
        horizon: int = 0,
        holidays: int = 0,
    ) -> None:
        inputs = y.new_zeros(len(y), y.shape[1] + horizon, 0) if inputs is None else inputs
        self.periods, self._horizon, self._all_inputs = periods, horizon, inputs
        self._holidays = inputs[..., :holidays]
        self._inputs = inputs[..., holidays:] if inputs.shape[2] > holidays else None
        steps = torch.arange(y.shape[1], device=y.device)
        self.ends = (steps * ~y[..., 0].isnan()).amax(1) + 1
        self.never_negative = ~(y < 0).any((1, 2))
        self.whole = (y.nan_to_num() % 1 == 0).all((1, 2))
        self.zeros = Zeros(y, periods)
        y = y.masked_fill(self.zeros.explained, torch.nan)
        zeros = (y == 0).sum((1, 2)) / (~y.isnan()).sum((1, 2))
        self.intermittent = self.never_negative & (zeros >= _INTERMITTENT)
        spared = self._holidays[:, : len(steps)].any(2, True) | self.intermittent[:, None, None]
        judged = self._unexplained(y).masked_fill(spared, torch.nan)
        self.outliers, self.jump = spikes(judged, periods)
        self.y = y = y.masked_fill(self.outliers, torch.nan)
        self.count = (~y.isnan()).sum((1, 2))
        high, low = y.nan_to_num(-torch.inf).amax((1, 2)), y.nan_to_num(torch.inf).amin((1, 2))
        self.constant = high - low <= 8 * torch.finfo(y.dtype).eps * high.abs()

    @property
    def suits_log(self) -> Tensor:
        return self.never_negative & ~self.intermittent

    @cached_property
    def plain(self) -> Scaled:
        return self._scale(self.y, None)

    @cached_property
    def adjusted(self) -> Scaled:
        """Less the short seasons too, but for intermittent series, where they are mostly noise."""
        every, sparse = self._scale(self.y, None, longest=0), self.intermittent[:, None, None]
        z, parts = self.plain.z.where(sparse, every.z), self.plain.parts.where(sparse, every.parts)
        return every._replace(z=z, parts=parts)

    @cached_property
    def log(self) -> Scaled:
        """Of no use where the series does not suit it, but finite.

        The shift is the least that keeps values near zero from dominating the logarithm. For most
        series that is none, so growth stays straight and a season keeps its share of the level.
        """
        y = self.y.abs()
        needed = (_DIP * running_median(y, 2, 2) - y) / (1 - _DIP)
        least = y.where(y > 0, torch.inf).amin(1, keepdim=True).nan_to_num(posinf=1)
        shift = needed.maximum(least * (y == 0)).nan_to_num().amax(1, keepdim=True)
        return self._scale(Scale(shift).of(y), shift)

    def holiday_effects(self) -> tuple[Tensor, Tensor]:
        """Their means and standard deviations, `[B, holidays]`."""
        return shrunk_effects(self.y, self._all_inputs, self._holidays.shape[2], self.periods)

    def _scale(self, z: Tensor, shift: Tensor | None, longest: int = LONGEST_EXACT) -> Scaled:
        steps = z.shape[1]
        holidays, doubt = holiday_part(z, self._all_inputs, self._holidays.shape[2], self.periods)
        rest = self._unexplained(z - holidays[:, :steps])
        # With room to spare, so that smoothing the profile does not depend on what follows.
        room = self._horizon + min(steps, round(max(self.periods, default=0)))
        rest = pad(rest, (0, 0, 0, room), value=torch.nan)
        season, level = torch.zeros_like(rest), torch.zeros_like(rest)
        for i, period in enumerate(self.periods):
            if longest < period < steps:
                season = season + profile(rest - season, period, self.periods[:i])
        if shift is not None and self.periods:
            level = lone_break(rest - season, round(self.periods[0]))
        parts = torch.cat([x[:, : steps + self._horizon] for x in (level, season, holidays)], 2)
        return Scaled(z - parts[:, :steps].sum(2, True), parts, doubt, self._inputs, shift)

    def _unexplained(self, y: Tensor) -> Tensor:
        """Less the inputs' rough effect, so that a promotion is neither an outlier nor a season."""
        if self._inputs is None:
            return y
        x = self._inputs[:, : y.shape[1]]
        return y - x @ least_squares(change(y), change(x)).mT
