"""Forecasts that have no parameters: means of the latest values, and the last value."""

import torch
from torch import Tensor

from .._statistics import average, centred, shifted
from .history import History
from .record import Origins, Trial


def running_mean(memory: float, origins: Origins) -> Trial:
    """The mean of the past, whose weights fall by a factor of e in `memory` steps."""
    z, keep = origins.scale.z, 1 - 1 / memory
    sums = torch.cat([z.nan_to_num(), (~z.isnan()).to(z)], 2)
    for lag in (2**k for k in range((z.shape[1] - 1).bit_length())):
        sums = sums + keep**lag * shifted(sums, lag).nan_to_num()
    level = (sums[..., :1] / sums[..., 1:])[origins.at]
    response = z.new_full((len(z), origins.horizon), 0.5 / memory)
    response[:, 0] = 1
    growth = response.square().cumsum(1)
    noise = origins.errors(level)[..., :1].square().nanmean(1)
    stds = (noise * growth[:, : origins.reach]).sqrt()[:, None]
    forecast = level[:, -1].expand_as(growth), noise * growth, response, 0 * response
    return origins.trial(level, stds, forecast)


def last_value(history: History, horizon: int, lengths: Tensor) -> Trial:
    """A random walk, for series too short or too constant for any candidate.

    The last value of an intermittent series says little, so that takes its mean and variance.
    """
    y = history.y[..., 0]
    steps = torch.arange(y.shape[1], device=y.device)
    latest = steps.where(~y.isnan(), -1).cummax(1).values
    held = y.gather(1, latest.clamp(min=0))
    rates = (y[:, 1:] - held[:, :-1]).square() / (steps[1:] - latest[:, :-1])
    count, sparse = history.count[:, None].double(), history.intermittent[:, None]
    # One value says nothing of the steps: take them to be as large as it is.
    variance = average(rates[..., None]).where(count > 1, held[:, -1:].square())
    ahead = lengths[:, None] - latest[:, -1:] + torch.arange(horizon, device=y.device)
    variance = average(centred(history.y).square()).where(sparse, variance * ahead)
    std = (variance * (count + 1) / (count - 1).clamp(min=1)).sqrt()
    mean = average(history.y).where(sparse, held[:, -1:]).expand_as(std)
    response = (~sparse | (ahead == ahead[:, :1])).to(y)
    return Trial(mean, std, response, 0 * response, *[count[:, 0] * torch.nan] * 5)
