"""Some of a problem's series, as a problem of their own."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .problem import BATCH_AXES_END, Problem


def _each_field(change: Callable[[Tensor, int], Tensor], problem: Problem) -> Problem:
    """`change` takes a tensor without its graph, and the number of its axes after the batch's."""
    changed = {key: change(x.detach(), -BATCH_AXES_END[key]) for key, x in problem.named().items()}
    return problem._replace(**changed)


def in_a_row(problem: Problem, batch: torch.Size) -> Problem:
    """The problem with at most one batch axis."""
    if len(batch) < 2:
        return problem

    def flattened(x: Tensor, inner: int) -> Tensor:
        own = x.shape[-inner:]
        if x.numel() == math.prod(own):
            return x.reshape(own)
        return x.expand(*batch, *own).reshape(math.prod(batch), *own)

    return _each_field(flattened, problem)


def select(problem: Problem, rows: Tensor) -> Problem:
    """These series of a problem with one batch axis. Each has its own copy of what is shared."""

    def chosen(x: Tensor, inner: int) -> Tensor:
        x = x[(None,) * (inner + 1 - x.ndim)]
        return x[rows] if len(x) > 1 else x.expand(len(rows), *x.shape[1:])

    return _each_field(chosen, problem)
