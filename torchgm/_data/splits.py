"""Where series are cut for scoring, and how far past their ends a forecast goes."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgm._data.panel import Panel


def training_part(panel: Panel, steps: int) -> Panel:
    """Without the last `steps` of each series. One that would have nothing left stays whole."""
    long = long_enough(panel, steps)
    if long.all() or not long.any():
        return panel.holdout(steps) if steps else panel
    lengths = panel.lengths - steps * long
    kept = torch.arange(panel.values.shape[1], device="cpu") < lengths[:, None]
    values = panel.values.where(kept[..., None], math.nan)[:, : int(lengths.max())]
    pairs = zip(panel.tracks, lengths.tolist(), strict=True)
    return replace(panel, values=values, tracks=tuple(replace(t, length=n) for t, n in pairs))


def long_enough(panel: Panel, steps: int) -> Tensor:
    """`[B]`: whether a value is left without the last `steps`."""
    first = panel.values.isfinite().any(2).int().argmax(1)
    return first < panel.lengths - steps


def naive_period(panel: Panel) -> int:
    """The shortest season in whole steps, or 1."""
    return round(min(panel.seasons, default=1))


def usual_horizon(panel: Panel) -> int:
    """The steps to forecast if the user does not say. Zero if there are inputs, and none ahead."""
    if panel.own_inputs:
        known = panel.future_steps  # of which a change of the clocks may skip some
        return known and known - max(0, panel.steps_for(known) - known)
    listed = min(len(track.times) - track.length for track in panel.tracks)
    usual = max(10, 2 * naive_period(panel))
    return listed or max(1, min(usual, int(panel.lengths.max()) // 2))
