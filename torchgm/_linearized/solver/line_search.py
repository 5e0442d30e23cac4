"""How far to go along a large step."""

from collections.abc import Callable

from torch import Tensor

from .points import ExpansionPoint
from .stand_in import StandIn
from .terms import sum_of_squares, whitener

_HALVINGS = 40


def _prior_curvature(model: StandIn, step: ExpansionPoint) -> Tensor | float:
    root = model.initial.cov_sqrt
    if step.path is None or not root.shape[-1]:
        return 0.0
    return sum_of_squares(whitener(root) @ step.path[..., 0, :, None])


def advance(
    x: Tensor,
    target: Tensor,
    model: StandIn,
    searched: Tensor,
    like: ExpansionPoint,
    stand_in_at: Callable[[Tensor], StandIn],
    rounding: float,
) -> tuple[Tensor, StandIn]:
    """Go as far towards `target` as keeps a tenth of the gain that `model`, made at `x`, promises.

    The gain is in the log-density of states and data together, so the prior is part of it.

    Args:
        searched: `[...]`. The other series only need a point where the model is finite.
        like: What the vectors were packed from.
    """
    share, trial, lines = x.new_ones(searched.shape), target, None
    if searched.any():
        step = like.unpack(target - x)
        lines = model.transition.along(step), model.observation.along(step)
        curvature = lines[0].curvature + lines[1].curvature + _prior_curvature(model, step)
    for _ in range(_HALVINGS):
        there = stand_in_at(trial)
        good = there.sound
        if lines is not None:
            surprise = lines[0].surprise(there.transition, share)
            surprise = surprise + lines[1].surprise(there.observation, share)
            promised = share * (1 - share / 2) * curvature
            good = good & (~searched | (0.9 * promised + surprise >= -(rounding**0.5)))
        if good.all():
            break
        share = share.where(good, share / 2)
        trial = trial.where(good[..., None], x.lerp(target, share[..., None]))
    return trial, there
