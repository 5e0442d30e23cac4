"""Step lengths, as continuous-time components use them. Without `dt`, every step is one."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.sde import check_step_lengths
from .._algebra.transforms import differentiated
from . import _statistics as statistics


def transitions(
    over: Callable[[Tensor], LinearGaussian], dt: Tensor | None, like: Tensor
) -> tuple[Tensor, Tensor]:
    """`Phi` and `Q^{1/2}` for each of `dt`, from a function that takes any step lengths."""
    dt = like.new_ones(()) if dt is None else dt.to(like)
    check_step_lengths(dt)
    if dt.ndim and not differentiated(dt):
        # Times on a grid, such as dates, have few different steps.
        lengths, index = dt.unique(return_inverse=True)
        if len(lengths) <= dt.shape[-1] // 2:
            law = over(lengths)
            series = [torch.arange(b, device=dt.device)[:, None] for b in law.matrix.shape[:-3]]
            return law.matrix[*series, index], law.noise_sqrt[*series, index]
    law = over(dt)
    return law.matrix, law.noise_sqrt


def typical_step(y: Tensor, dt: Tensor | None) -> Tensor:
    """The median length of the steps that end in an observation, `[...]`; one if there are none."""
    if dt is None:
        return y.new_ones(y.shape[:-2])
    counts = (dt > 0) & ~y.isnan().all(-1)
    return dt.where(counts, torch.nan).nanquantile(0.5, -1).nan_to_num(1.0)


def correlation_time(y: Tensor, dt: Tensor | None) -> Tensor:
    """Roughly how long one series takes to forget its value, `[...]`, whatever its noise.

    That is where its variogram has risen halfway from that of neighbours to the variance.
    """
    steps = torch.ones_like(y) if dt is None else dt.nan_to_num().unsqueeze(-1)
    times, step = steps.cumsum(-2), typical_step(y, dt)
    variance = statistics.spread(y)[..., 0].square()
    nearest, found, risen = torch.full_like(step, torch.nan), step, torch.zeros_like(step).bool()
    for lag in sorted({round(2 ** (i / 2)) for i in range(2 * y.shape[-2].bit_length() - 2)}):
        change = y - statistics.shifted(y, lag)
        variogram = change.square().nanmean((-2, -1)) / 2
        apart = (times - statistics.shifted(times, lag)).where(~change.isnan(), torch.nan)
        apart = apart.nanmean((-2, -1))
        found = apart.where(~risen & (apart > 0), found)
        nearest = variogram.where(nearest.isnan(), nearest)
        risen |= variogram >= torch.minimum((nearest + variance) / 2, 0.9 * variance)
    return found
