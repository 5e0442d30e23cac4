"""Derivatives of a user's function, in any autograd mode."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from ..laws import Function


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


def vjp(output: Tensor, x: Tensor, weight: Tensor, graph: bool) -> Tensor:
    """The gradient of `weight . output` in `x`, which is differentiable if it has a `graph`."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    (found,) = torch.autograd.grad(
        output, x, weight, retain_graph=True, create_graph=graph, allow_unused=True
    )
    return torch.zeros_like(x) if found is None else found


def nodes_above(output: Tensor, x: Tensor) -> Iterator[Any]:
    """The nodes of the graph of `output`, but for that of `x` and those that only it leads to."""
    seen, nodes = {None, get_gradient_edge(x).node}, [output.grad_fn]
    for node in nodes:  # it grows on the way
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            nodes += (parent for parent, _ in node.next_functions)


def require_second_derivative(function: Function, x: Tensor, value: Tensor) -> None:
    """Raise if a custom node of `value`, recorded at `x`, hides how its slope moves."""
    custom: list[Any] = [n for n in nodes_above(value, x) if isinstance(n, BackwardCFunction)]
    if not custom:
        return
    ones, x = torch.ones_like(value), x.detach()
    size = x.abs().mean(-2, keepdim=True)
    step = 1e-3 * size.where(size > 0, 1).expand_as(x)
    points = [(x + k * step).requires_grad_() for k in (-1, 0, 1)]
    below, slope, above = (vjp(function(at), at, ones, True) for at in points)
    change = (above - below) / 2
    miss = (change - vjp(slope, points[1], step, False)).abs()
    # The second difference shows where the first is poor, as at a kink.
    wrong = miss > (above - 2 * slope + below).abs() + 1e-2 * change.abs() + 1e-5 * slope.abs()
    if (wrong.reshape(-1, x.shape[-1]).to(x).mean(0) > 0.5).any():
        names = ", ".join(sorted({node.name().removesuffix("Backward") for node in custom}))
        raise NotImplementedError(
            "Linearized needs the second derivatives of its functions and its family, but autograd "
            f"does not find the right ones through the custom autograd.Function {names}. Write its "
            "backward in torch operations on its saved inputs, without once_differentiable"
        )


def two_derivatives(function: Function, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The value, slope and second derivative of a function that acts entry by entry."""
    graph = torch.is_grad_enabled()
    with recording(x) as x:
        value, ones = function(x), x.new_ones(()).expand_as(x)
        require_second_derivative(function, x, value)
        slope = vjp(value, x, ones, True)
        second = vjp(slope, x, ones, graph)
    return (value, slope, second) if graph else (value.detach(), slope.detach(), second)


def is_exponential(function: Function, like: Tensor) -> bool:
    """Whether it is written as `a exp(x + b)`, and so is its own derivative whatever it holds."""

    def leads_to(node: Any, end: Any) -> bool:
        return node is end or any(leads_to(x, end) for x, _ in getattr(node, "next_functions", ()))

    with recording(torch.ones_like(like)) as x:
        node: Any = (value := function(x)).grad_fn
        end, steps = get_gradient_edge(x).node, ""
        if node is None or len(list(nodes_above(value, x))) > 30:
            return False
    while node is not end:
        parents = [parent for parent, _ in node.next_functions if leads_to(parent, end)]
        if len(parents) != 1 or getattr(node, "_saved_alpha", 1) != 1:
            return False
        node, steps = parents[0], steps + node.name().partition("Backward")[0]
    return re.fullmatch("(Mul)*Exp(Add)*", steps) is not None
