"""Events that a model should not learn from. Series are `[B, T, 1]`, and NaN where missing."""

import math
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._statistics import shifted

_SPIKE, _BREAK = 4, 2.5  # times the step that nine in ten stay below
_SPOILED = 4  # the steps that one spike makes large: its own two, and the next season's
_VAST = 10  # times the median of the seven around it, at which a value needs no other evidence
_AROUND = 5  # the values on each side that show a break


def spikes(y: Tensor, periods: list[float]) -> tuple[Tensor, Tensor]:
    """One or two values far from those on both sides, unless a neighbouring season has the same.

    Vast values count in threes too, in pairs at an edge, and with no season to compare them with.
    Returns their mask, and `[B, 1, 1]` the jump to the last value if that is one of them.
    """
    left, far_left = _neighbours(y)
    right, far_right = (x.flip(1) for x in _neighbours(y.flip(1)))
    surprise = y - left - shifted(y - left, round(periods[0])) if periods else y - left
    limit = _SPIKE * _large(surprise.abs())

    def apart(*steps: Tensor, unmatched: float = 1) -> Tensor:
        each = torch.stack(steps)
        found = (limit > 0) & ((each > limit).all(0) | (each < -limit).all(0))
        for period in periods:
            lags = {math.floor(period), math.ceil(period)}
            others = [move(each, lag) / each for lag in lags for move in (shifted, _later)]
            # With no season on either side to tell it from, a value may be part of one.
            found &= (reduce(torch.fmax, others).nan_to_num(unmatched) < 0.5).all(0)
        return found

    def at_edge(near: Tensor, far: Tensor, beyond: Tensor) -> Tensor:
        """With one side to go by, the step must not merely go on from the one beside it."""
        return beyond.isnan() & apart(y - near) & ((y - near).abs() > _SPIKE * (near - far).abs())

    opens, closes = apart(y - left, y - far_right), apart(y - far_left, y - right)
    pair = opens & _later(closes.to(y), 1).eq(1)
    found = apart(y - left, y - right) | pair | shifted(pair.to(y), 1).eq(1)
    last = at_edge(left, far_left, right)
    usual = running_median(y, 3, 3)
    vast = (y > _VAST * usual) & (usual > 0) & ~(y < 0).any(1, True) & apart(y - usual, unmatched=0)
    jump = surprise.where(~surprise.isnan(), y - left)
    jump = jump.where(last, (y - usual).where(vast & right.isnan(), 0)).sum(1, keepdim=True)
    return found | at_edge(right, far_right, left) | last | vast, jump


def lone_break(z: Tensor, lag: int) -> Tensor:
    """If the level of a seasonal series has once changed suddenly, where it was against now."""
    step = z - previous(z)
    usual = torch.stack([shifted(step, lag), shifted(step, 2 * lag), _later(step, lag)])
    usual = usual.nanmedian(0).values / 2 - (-usual).nanmedian(0).values / 2
    step, seen = step - usual, ~z.isnan()
    level = step.nan_to_num().cumsum(1).where(seen, torch.nan)
    gap = running_median(level, -1, _AROUND - 1) - running_median(level, _AROUND, -1)
    limit = _BREAK * _large(step.abs())
    sudden = (limit > 0) & (step.abs().minimum(gap.abs()) > limit) & ((gap / step - 1).abs() < 0.4)
    lone = (sudden.sum(1, keepdim=True) == 1) & (seen.sum(1, keepdim=True) >= 4 * _AROUND)
    total = gap.where(sudden & lone, 0).cumsum(1)
    return total - total[:, -1:]


def running_median(y: Tensor, before: int, after: int) -> Tensor:
    """Of the values from `before` steps earlier to `after` steps later."""
    around = pad(y[..., 0], (before, after), value=torch.nan).unfold(1, before + after + 1, 1)
    return around.nanmedian(2, keepdim=True).values


def previous(y: Tensor) -> Tensor:
    """The latest value before each step."""
    steps = torch.arange(y.shape[1], device=y.device)[:, None]
    return shifted(y.gather(1, steps.where(~y.isnan(), 0).cummax(1).values), 1)


def _later(y: Tensor, lag: int) -> Tensor:
    return shifted(y.flip(-2), lag).flip(-2)


def _neighbours(y: Tensor) -> tuple[Tensor, Tensor]:
    near = previous(y)
    return near, previous(near.where(~y.isnan(), torch.nan))


def _large(size: Tensor) -> Tensor:
    """The ninth decile, or in a short series the largest that a spike leaves unspoiled."""
    count = (~size.isnan()).sum(1, keepdim=True)
    rank = (9 * count // 10).minimum(count - _SPOILED - 1).maximum(count // 2)
    return size.sort(1).values.gather(1, rank)
