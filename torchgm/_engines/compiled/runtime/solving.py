"""A task on the kernel, with the one decision that is left to torch: the rank of a flat prior."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._algebra.flat import integrate_flat
from ...plain.backward_forward import undetermined
from ...problem import NO_GRADIENT, Problem
from .call import RANK_IN_DOUBT, VALUE
from .launch import launch
from .plan import VERDICT

_FLAT = ("flat_C_bar", "flat_y_bar", "flat_scale")


class Solved(NamedTuple):
    """The first three are as in `Evaluated`."""

    value: Tensor
    risk: Tensor
    undetermined: Tensor | None
    outputs: list[Tensor]  # the gradients, then the results
    shared: bool


def solve(
    task: int,
    problem: Problem,
    batch: torch.Size,
    wanted: tuple[bool, ...] = NO_GRADIENT,
    results: tuple[str, ...] = (),
    extras: dict[str, Tensor] | None = None,
    shared: bool | None = None,
) -> Solved:
    """The arguments are those of `launch`."""
    results, extras = results + VERDICT, extras or {}
    outcome, outputs, found = launch(task, problem, batch, wanted, results, extras, shared)
    if outcome != RANK_IN_DOUBT:
        return Solved(outputs[-2], outputs[-1], None, outputs[:-2], found)

    flat = launch(VALUE, problem, batch, NO_GRADIENT, _FLAT + VERDICT, {}, shared)[1]
    delta = integrate_flat(*flat[:3])
    extras = extras | {"delta_mean": delta.mean, "delta_cov_sqrt": delta.cov_sqrt}
    _, (*outputs, value, risk), found = launch(
        task, problem, batch, wanted, results, extras, shared
    )
    value, free = value + delta.log_integral, undetermined(delta, problem.initial(), batch)
    return Solved(value, risk + 0 * value, free, outputs, found)
