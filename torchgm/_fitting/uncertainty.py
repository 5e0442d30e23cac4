"""Standard errors from the Hessian, by the delta method."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgm._data.sample import Sample
from torchgm._engines.diagnosis import undetermined_allowed
from torchgm._fitting.hessian import curvature
from torchgm._fitting.stacking import at_boundary

NOTES = ("", "fixed", "at boundary", "not identified", "not at a maximum", "no likelihood")

# A parameter is identified if less than this share of its gradient lies in flat directions.
_LEAK = 1e-3
# The share of the Hessian's diagonal that may be the error of its differences.
_NOISE, _ROUGH_NOISE = 1e-10, 1e-7


class Uncertainty(NamedTuple):
    """Both are keyed and shaped like `model.estimates()`."""

    standard_errors: dict[str, Tensor]  # NaN where undefined
    notes: dict[str, Tensor]  # why, as an index into NOTES


@torch.inference_mode(False)
@torch.enable_grad()
@undetermined_allowed()
def uncertainty(sample: Sample, converged: Tensor, usable: Tensor, rough: bool) -> Uncertainty:
    """Standard errors from the `usable` series, `[B]`, of the sets that have `converged`.

    The gradient is `rough` if the likelihood is approximate.
    """
    if usable.all() or not usable.any():
        return _uncertainty(sample, converged, rough)
    rows = usable.nonzero()[:, 0]
    if sample.model.num_series is None:
        return _uncertainty(sample.select(rows), converged, rough)
    whole = _uncertainty(sample, torch.zeros_like(converged), rough)
    part = _uncertainty(sample.select(rows), converged[rows], rough)
    for tensors, found in zip(whole, part, strict=True):
        for name, x in found.items():
            tensors[name] = tensors[name].index_copy(0, rows, x)
    return whole


def _uncertainty(sample: Sample, converged: Tensor, rough: bool) -> Uncertainty:
    """Standard errors at a maximum of the likelihood, for each set of parameters at once.

    Parameters at a boundary are held there. `converged` has an entry for each set.
    """
    model, sets = sample.model, len(converged)
    boundary = at_boundary(sample) if converged.any() and model.free_entries() else {}
    estimates, free = model.estimates(), model.free_entries()
    values = _flatten(list(estimates.values()), sets)
    errors = torch.full_like(values, math.nan)
    notes = torch.full_like(values, NOTES.index("not at a maximum"), dtype=torch.long)
    if not free or not estimates:
        notes.fill_(NOTES.index("fixed"))
    elif converged.any():
        raws: list[Tensor] = [raw for name, raw in model.named_parameters() if name in free]
        nowhere = {name: torch.zeros_like(x, dtype=torch.bool) for name, x in estimates.items()}
        on_edge = _flatten([boundary.get(name, x) for name, x in nowhere.items()], sets)
        jacobian = _jacobian(values, raws)
        fixed = (jacobian == 0).all(2)
        # Hold the raw entries that move nothing but parameters at a boundary.
        moves = jacobian != 0
        held = (moves & on_edge[..., None]).any(1) & ~(moves & ~on_edge[..., None]).any(1)
        varied = _flatten(list(free.values()), sets) & ~held

        found = curvature(sample, varied & converged[:, None], rough)
        errors, unidentified, maximum = _delta_method(jacobian, *found, varied, rough)
        reasons = {
            "not identified": unidentified,
            "not at a maximum": ~(maximum & converged)[:, None],
            "fixed": fixed,
            "at boundary": on_edge & converged[:, None],
        }
        notes.zero_()
        for note, where in reasons.items():
            notes.masked_fill_(where, NOTES.index(note))
        errors = errors.masked_fill(notes > 0, math.nan)
    return Uncertainty(_by_name(errors, estimates), _by_name(notes, estimates))


def _delta_method(
    jacobian: Tensor, gradient: Tensor, hessian: Tensor, varied: Tensor, rough: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The standard errors `[B, E]`, which of them are unbounded, and which sets are at a maximum.

    `jacobian` is `[B, E, P]`, and the derivatives of the loss are `[B, P]` and `[B, P, P]`.
    """
    identity = torch.diag_embed(torch.ones_like(gradient))
    finite = hessian.isfinite().all((1, 2))
    hessian = hessian.where(finite[:, None, None], identity)
    curvatures, directions = torch.linalg.eigh(hessian)
    # Along a ridge the curvature is not zero, but of the size of the gradient left by the search.
    uncancelled = (hessian.diagonal(0, 1, 2).abs()[..., None] * directions.square()).sum(1)
    rounding = 100 * torch.finfo(hessian.dtype).eps * curvatures[:, -1:].abs()
    rounding = rounding + (_ROUGH_NOISE if rough else _NOISE) * uncancelled
    floor = 10 * gradient.norm(dim=1, keepdim=True) + rounding
    flat = (curvatures <= floor)[:, None]
    parts = (jacobian * varied[:, None]).double() @ directions
    errors = (parts * curvatures[:, None].rsqrt()).masked_fill(flat, 0)
    unbounded = (parts * flat).norm(dim=2) > _LEAK * parts.norm(dim=2)
    maximum = finite & (curvatures >= -10 * floor).all(1)
    return errors.norm(dim=2).to(jacobian), unbounded, maximum


def _jacobian(outputs: Tensor, raws: list[Tensor]) -> Tensor:
    """`[B, E, P]` from `[B, E]`. Sets are independent, so one pass serves them all."""
    rows = [_flatten(_gradients(column, raws), len(outputs)) for column in outputs.sum(0)]
    return torch.stack(rows, 1)


def _gradients(output: Tensor, raws: list[Tensor]) -> list[Tensor]:
    if not output.requires_grad:
        return [torch.zeros_like(raw) for raw in raws]
    return list(torch.autograd.grad(output, raws, retain_graph=True, materialize_grads=True))


def _flatten(tensors: list[Tensor], sets: int) -> Tensor:
    parts = [x.reshape(sets, x.numel() // sets) for x in tensors]
    return torch.cat(parts, 1) if parts else torch.empty(sets, 0, device="cpu")


def _by_name(flat: Tensor, like: dict[str, Tensor]) -> dict[str, Tensor]:
    parts = flat.split([x.numel() // len(flat) for x in like.values()], 1) if like else ()
    return {
        name: part.reshape(x.shape) for (name, x), part in zip(like.items(), parts, strict=True)
    }
