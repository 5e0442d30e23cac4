"""Short series whose record cannot tell the candidates apart. They are `[B, T, 1]`."""

import torch
from torch import Tensor

from .._statistics import average, centred, shifted


def erratic(y: Tensor, period: float) -> Tensor:
    """`[B]`: under three cycles of wide swings, which neither the last step nor season foretells.

    A model with a state for each time of the season would take chance for a pattern.
    """
    found = (~y.isnan()).sum(1) < 3 * period
    for lag in 1, round(period):
        miss = (y - shifted(y, lag)).abs()
        found &= average(miss) > average(centred(y).abs())
        found &= miss.nanmedian(1).values > average(y) / 3
    return found[:, 0] & (y.nan_to_num() >= 0).all(1)[:, 0]


def levelled(y: Tensor) -> Tensor:
    """`[B]`: a launch near the top of its S-curve, whose mean slope is no guide to the next.

    It has grown tenfold, its rate of growth has fallen in step with its level, as a logistic
    curve's does, and its latest rise is under half of its greatest.
    """
    count, steps = (~y.isnan()).sum(1, True), torch.arange(y.shape[1], device=y.device)[:, None]
    end = (steps * ~y.isnan()).amax(1, True)
    rate, level = centred((y / shifted(y, 1)).log()), centred(y + shifted(y, 1))
    fall = average(rate * level) / average(rate.square()).sqrt() / average(level.square()).sqrt()
    rise = y - y.gather(1, (steps - count // 4).clamp(min=0))
    slow = rise.gather(1, end) < rise.nan_to_num().amax(1, True) / 2
    grown = y.gather(1, end) > 10 * y.nan_to_num(torch.inf).amin(1, True)
    return (slow & grown & (y.nan_to_num(1) > 0).all(1, True))[:, 0, 0] & (fall[:, 0] < -0.85)
