"""The log-likelihood for samplers: minus infinity where the parameters have none."""

import math

import torch
from torch import Tensor

from .._algebra.errors import NumericalError
from .._algebra.transforms import transformed
from .._engines.dispatch import Request
from .._engines.problem import BATCH_AXES_END, Problem
from .first_state import prior_as_first_step
from .loss import log_likelihood


def _rejected(request: Request) -> Tensor:
    """Minus infinity, with a gradient of zero in every tensor."""
    zero = sum(x[..., :0].sum() for x in request.problem if x is not None)
    return zero + request.problem.y.new_full(request.batch, -math.inf)


def _part(request: Request, axis: int, start: int, length: int) -> Request:
    """So many series along a batch axis, which is counted from the right."""

    def cut(field: str, x: Tensor | None) -> Tensor | None:
        dim = axis + BATCH_AXES_END[field]
        if x is None or x.ndim < -dim or x.shape[dim] == 1:
            return x
        return x.narrow(dim, start, length)

    batch = list(request.batch)
    batch[axis] = length
    problem = Problem._make(map(cut, Problem._fields, request.problem))
    return Request(problem, torch.Size(batch), request.engine)


def _spoils_all(field: str, x: Tensor | None) -> bool:
    """Whether `x` is a parameter that all series share, and is not finite."""
    if field == "y" or x is None:
        return False
    return x.shape[: BATCH_AXES_END[field]].numel() == 1 and not x.isfinite().all()


def log_likelihood_or_rejection(request: Request, prior_on_first: bool) -> Tensor:
    """`[*batch]`. The batch is halved until the series that have no likelihood stand alone."""
    problem, batch = request.problem, request.batch
    try:
        rewritten = prior_as_first_step(problem) if prior_on_first else problem
        return log_likelihood(request._replace(problem=rewritten))
    except NumericalError:
        # No step of a sampler mends the data, and under vmap one fault would reject every sample.
        if transformed() or problem.y.isinf().any():
            raise
    if batch.numel() == 1 or any(map(_spoils_all, Problem._fields, problem)):
        return _rejected(request)
    size = max(batch)
    axis, half = batch.index(size) - len(batch), size // 2
    parts = _part(request, axis, 0, half), _part(request, axis, half, size - half)
    return torch.cat([log_likelihood_or_rejection(part, prior_on_first) for part in parts], axis)
