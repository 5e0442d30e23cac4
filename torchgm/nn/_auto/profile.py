"""The pattern of a season too long for states. Series are `[B, T, 1]`, and NaN where missing."""

import itertools

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._statistics import average, centred, least_squares, length, shifted

_PARTS = 24  # of a season: what lasts longer than one of them is its smooth shape
_PEAK = 6  # times the median size of the detail


def phases(steps: Tensor, period: float, origin: float = 0) -> Tensor:
    """The point of the season, up to `int(period)`, which only leap years have."""
    return ((steps.double() + origin) % period).long()


def change(y: Tensor) -> Tensor:
    return y - shifted(y, 1)


def profile(z: Tensor, period: float, shorter: list[float]) -> Tensor:
    """What the other cycles did at the same point of a season, as far as that predicts this one.

    The smooth shape, the peaks and the other detail each count as far as they predict. Leaving each
    value out of its own profile keeps the errors in the past honest.
    """
    steps = torch.arange(z.shape[1], device=z.device)
    line = centred(steps.to(z)[:, None].where(~z.isnan(), torch.nan))
    z = centred(z) - line @ least_squares(centred(z), line).mT
    pattern, width = torch.zeros_like(z), 2 * round(period / _PARTS / 2) + 1
    for _ in range(3):  # near gaps and ends, a moving average is free of the season only by turns
        deviation = z - _moving_average(z - pattern, round(period))
        pattern = _by_phase(deviation, phases(steps, period))
    for other in shorter:
        deviation = deviation - _by_phase(deviation, phases(steps, other))

    detail = deviation - _moving_average(deviation, width)
    pattern = _by_phase(deviation, _aligned(detail, period), leave_out=True)
    smooth = _moving_average(pattern, width)
    sharp = pattern - smooth
    usual = sharp.abs().where(~z.isnan(), torch.nan).nanmedian(1, keepdim=True).values
    peaks = sharp.where(sharp.abs() > _PEAK * usual, 0)
    found = _share(deviation, smooth) * smooth
    for part in peaks, sharp - peaks:
        found = found + _share(change(deviation - found), change(part)) * part
    return found


def _share(target: Tensor, part: Tensor) -> Tensor:
    """Its coefficient, less as much as chance would give. Each pair of cycles shows twice."""
    share = least_squares(target, part)
    explained = average((share * part).square().where(~target.isnan(), torch.nan))
    chance = 2 * (average(target.square()) - explained) / length(target)[:, None]
    return share.clamp(0, 1) * (1 - chance / explained).nan_to_num().clamp(0, 1)[:, None]


def _aligned(z: Tensor, period: float) -> Tensor:
    """Phases `[B, T]`, with the leap days or weeks placed so that the cycles agree best."""
    steps = torch.arange(z.shape[1], device=z.device)
    if period.is_integer():
        return phases(steps, period)
    origins = [i * period // 4 + j / 6 for i, j in itertools.product(range(4), range(6))]
    each = torch.stack([phases(steps, period, origin) for origin in origins])
    misfit = [average((z - _by_phase(z, phase, leave_out=True)).square())[:, 0] for phase in each]
    # Unless the data show otherwise, the next cycle is taken to follow the last without a leap.
    seen = ~z[..., 0].isnan()
    near = (steps - (steps * seen).amax(1, keepdim=True)).abs() < period
    leaps = (each == int(period)).to(z) @ near.to(z).T
    return each[(torch.stack(misfit) * (1 + 3 * leaps / length(z).sqrt())).argmin(0)]


def _by_phase(z: Tensor, phase: Tensor, leave_out: bool = False) -> Tensor:
    """The mean of the values at the same point of the season; zero where there are none."""
    own = torch.cat([z.nan_to_num(), (~z.isnan()).to(z)], 2)
    phase = phase[..., None].expand_as(own)
    sums = torch.zeros_like(own).scatter_add(1, phase, own).gather(1, phase) - leave_out * own
    return sums[..., :1] / sums[..., 1:].clamp(min=1)


def _moving_average(z: Tensor, width: int) -> Tensor:
    own = torch.cat([z.nan_to_num(), (~z.isnan()).to(z)], 2)
    totals = pad(own, (0, 0, width // 2 + 1, (width - 1) // 2)).cumsum(1)
    sums = totals[:, width:] - totals[:, :-width]
    return sums[..., :1] / sums[..., 1:].clamp(min=1)
