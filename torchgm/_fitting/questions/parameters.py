"""The uncertainty of the parameters, as other models that the data could have given."""

import copy
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchgm._data.sample import Sample
from torchgm._engines.diagnosis import undetermined_allowed
from torchgm._fitting.hessian import curvature
from torchgm._fitting.report import Report
from torchgm._fitting.stopping import Stop
from torchgm.nn._base import StateSpaceModel

_FLAT = 1e-3  # a curvature below this is none: raw parameters are of order one


@torch.inference_mode(False)
@torch.enable_grad()
@undetermined_allowed()
def error_axes(report: Report) -> tuple[Tensor, Tensor]:
    """The axes `[P, sets, P]` of the raw estimates' covariance, and a mask of the sets with one.

    Each is one standard error long. What the data cannot tell apart is held where it is.
    """
    sample, sets = report.sample, report.sets
    masks = [sample.by_set(x) for x in report.model.free_entries().values() if x.numel()]
    if not any(x.any() for x in masks):
        return sample.y.new_zeros(0, sets, 0), torch.ones(sets, dtype=torch.bool, device="cpu")
    known = torch.tensor(np.equal(report.ending.reasons, Stop.CONVERGED), device="cpu")
    if report.why_no_errors or not known.any():
        return sample.y.new_zeros(0, sets, 0), torch.zeros_like(known)
    free = torch.cat(masks, 1) & known[:, None].to(sample.y.device)
    gradient, hessian = curvature(sample, free, report.abilities.objective != "exact")
    known &= hessian.isfinite().all((1, 2)).cpu()
    sizes, axes = torch.linalg.eigh(hessian.nan_to_num(0, 0, 0))
    axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()  # as on any LAPACK
    lengths = sizes.rsqrt().where(sizes > _FLAT + 10 * gradient.norm(dim=1, keepdim=True), 0)
    return (axes * lengths[:, None] * free[..., None]).permute(2, 0, 1).to(sample.y), known


def plausible(sample: Sample, axes: Tensor) -> Tensor:
    """Moves up each of the axes, and then down, that cost about half a unit of log-likelihood.

    That is one standard error, even where the likelihood is no parabola, as near a zero variance.
    """
    moves, best = torch.cat([axes, -axes]), sample.log_likelihoods()
    moves = moves / moves.norm(dim=2, keepdim=True).clamp(min=1)
    for _ in range(4):
        for move, model in zip(moves, moved(sample.model, moves), strict=True):
            cost = sample.by_set(best - sample._replace(model=model).log_likelihoods()).nansum(1)
            move *= (0.5 / cost[:, None].clamp(min=1e-9)).pow(0.45).clamp(0.25, 2)
    return moves


def moved(model: StateSpaceModel, moves: Tensor) -> Iterator[StateSpaceModel]:
    """One copy of the model, after each of the `moves`, `[K, sets, P]`, of its raw parameters."""
    model = copy.deepcopy(model)
    raws = [raw.detach() for raw in model.parameters() if raw.requires_grad and raw.numel()]
    centres = [raw.clone() for raw in raws]
    for move in moves:
        parts = move.split([raw.numel() // len(move) for raw in raws], 1)
        for raw, centre, part in zip(raws, centres, parts, strict=True):
            raw.copy_(centre + part.reshape(raw.shape))
        yield model
