"""The Hessian of a model's loss, from differences of its exact gradient.

That takes the compiled engine alone, and one evaluation serves every set of parameters. Where the
differences show that they have too few digits, they are taken again along the Hessian's own axes,
with steps that suit each, and extrapolated.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchgm._algebra.errors import NumericalError
from torchgm._data.sample import Sample
from torchgm._fitting import stacking
from torchgm._fitting.objective import Objective

_STEP = 3e-5  # of a raw parameter
_ROUGH_STEP = 1e-4  # where the gradient comes of an iteration, and has about seven digits
_TRUNCATION = 3 * _STEP**2  # the relative error that a step leaves in a function of unit scale
_TOLERATED = 3e-7  # error, relative to the curvature in the same direction
_AXIS_STEP = 1e-2  # of the standard error along an axis,
_LONGEST_STEP = 1e-3  # but no more than this


class Curvature(NamedTuple):
    """Of the loss, in the trainable raw parameters of each set."""

    gradient: Tensor  # [B, P]
    hessian: Tensor  # [B, P, P], symmetric, and the identity in what is not varied


def curvature(sample: Sample, varied: Tensor, rough: bool = False) -> Curvature:
    """In float64, for the entries in the mask `varied`, `[B, P]`."""
    if sample.y.dtype != torch.float64:
        data = (None if x is None else x.double() for x in sample[1:])
        sample = Sample(copy.deepcopy(sample.model).double(), *data)  # type: ignore[arg-type]
    step = _ROUGH_STEP if rough else _STEP
    both = varied[:, None] & varied[..., None]
    identity = torch.eye(varied.shape[1], dtype=torch.float64, device=varied.device)
    moves = step * identity[:, None] * varied
    found = gradients(sample, torch.cat([moves, -moves, 0 * moves[:1]])).where(varied, 0)
    (up, down), gradient = found[:-1].transpose(0, 1).chunk(2, 1), found[-1]
    hessian = ((up - down) / (2 * step)).where(both, identity)
    hessian, skew = (hessian + hessian.mT) / 2, (hessian - hessian.mT) / 2
    if not rough:
        third = (up + down - 2 * gradient[:, None]).diagonal(0, 1, 2).where(varied, 0) / step**2
        rows = _too_rough(hessian, skew, third).nonzero()[:, 0]
        if len(rows):
            part = sample.select(rows) if len(rows) < len(varied) else sample
            better = _along_axes(part, hessian[rows], varied[rows]).where(both[rows], identity)
            hessian[rows] = better.where(better.isfinite().all((1, 2), True), hessian[rows])
    return Curvature(gradient, hessian)


def _too_rough(hessian: Tensor, skew: Tensor, third: Tensor) -> Tensor:
    """`[B]`. Errors show as asymmetry, and a short scale as a large `third` derivative."""
    diagonal = hessian.diagonal(0, 1, 2).abs()
    # What has no effect at all has no error either.
    size = diagonal.where(diagonal > 0, 1).rsqrt()
    scale = size[:, None] * size[..., None]
    scaled = (hessian * scale + torch.diag_embed(diagonal == 0)).nan_to_num(0, 0, 0)
    least = torch.linalg.eigvalsh(scaled).abs().amin(1)
    truncation = (_STEP * third * size.square()).square().amax(1).clamp(min=_TRUNCATION)
    return (skew * scale).abs().amax((1, 2)) + truncation > _TOLERATED * least


def _along_axes(sample: Sample, hessian: Tensor, varied: Tensor) -> Tensor:
    """Richardson's extrapolation, which leaves an error of the fourth power of the step."""
    sizes, axes = torch.linalg.eigh(hessian)
    steps = (_AXIS_STEP * sizes.abs().rsqrt()).clamp(max=_LONGEST_STEP)
    moves = (axes * steps[:, None] * varied[..., None]).permute(2, 0, 1)
    up, down, far_up, far_down = gradients(
        sample, torch.cat([moves, -moves, 2 * moves, -2 * moves])
    ).chunk(4)
    changes = (8 * (up - down) - (far_up - far_down)).where(varied, 0).permute(1, 2, 0)
    hessian = (changes / (12 * steps[:, None])) @ axes.mT
    return (hessian + hessian.mT) / 2


def gradients(sample: Sample, moves: Tensor) -> Tensor:
    """The loss's gradient after each of the `moves`, `[K, B, P]`; NaN where there is none.

    Of the moves that change nothing, only the last is evaluated.
    """
    centre = stacking.position(sample)
    asked = (moves != 0).any(2)
    asked[-1] = True
    found, used = torch.zeros_like(moves), asked.any(1).nonzero()[:, 0]
    if stacking.can_stack(sample):
        try:
            for rows in used.split(stacking.MOST_POINTS):
                points = (centre + moves[rows, 0]).requires_grad_()
                loss = -stacking.log_likelihoods(sample, points).sum()
                found[rows, 0] = torch.autograd.grad(loss, points)[0]
            return found
        except NumericalError:
            pass
    objective = Objective(copy.deepcopy(sample.model), *sample[1:])
    raws = [raw for raw in objective.model.parameters() if raw.requires_grad and raw.numel()]
    sizes = [raw.numel() // len(centre) for raw in raws]
    for k in used.tolist():
        for raw, part in zip(raws, (centre + moves[k]).split(sizes, 1), strict=True):
            raw.detach().copy_(part.reshape(raw.shape))
            raw.grad = torch.zeros_like(raw)
        finite = objective(asked[k]).isfinite().reshape(-1, 1)
        found[k] = torch.cat([sample.by_set(raw.grad) for raw in raws], 1).where(finite, torch.nan)  # type: ignore[arg-type]
    return found
