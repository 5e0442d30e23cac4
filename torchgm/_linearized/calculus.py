"""Derivatives of a user's function, in any autograd mode."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from .laws import Function


class _OrdinaryTensors(TorchFunctionMode):
    """Copies the tensors made in inference mode, which autograd refuses to save."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(
            Tensor, lambda x: x.clone() if x.is_inference() else x, (args, kwargs or {})
        )
        return func(*args, **kwargs)


@contextmanager
def recording(x: Tensor) -> Iterator[Tensor]:
    """Turn autograd on, and give `x` as a tensor to differentiate in."""
    with ExitStack() as stack:
        tracked = x.requires_grad and torch.is_grad_enabled()
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            x = x.clone()
            stack.enter_context(_OrdinaryTensors())
        stack.enter_context(torch.enable_grad())
        # A view, so that only paths through the function count, not others that lead to `x`.
        yield x.view_as(x) if tracked else x.detach().requires_grad_()


def pull(output: Tensor, x: Tensor, weight: Tensor, graph: bool) -> Tensor:
    """The gradient of `weight . output` in `x`, which is differentiable if it has a `graph`."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    (found,) = torch.autograd.grad(
        output, x, weight, retain_graph=True, create_graph=graph, allow_unused=True
    )
    return torch.zeros_like(x) if found is None else found


def two_derivatives(function: Function, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The value, slope and second derivative of a function that acts entry by entry."""
    graph = torch.is_grad_enabled()
    with recording(x) as x:
        value, ones = function(x), x.new_ones(()).expand_as(x)
        slope = pull(value, x, ones, True)
        second = pull(slope, x, ones, graph)
    return (value, slope, second) if graph else (value.detach(), slope.detach(), second)
