"""A function of the states, recorded by autograd at every step at once, and its derivatives."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..laws import Function
from .calculus import recording, require_second_derivative, vjp
from .indexing import coordinates, stacked

_FEW = 16  # entries in a Jacobian, up to which it pays to put time innermost in any case

Row = list[Tensor | None]  # a derivative by each state, `[..., T]`, or None for zeros


class Prepared:
    """A user's function, which gets contiguous states in its own dtype, and answers in theirs."""

    def __init__(self, function: Function, dtype: torch.dtype) -> None:
        self.function, self.dtype = function, dtype

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x.to(self.dtype).contiguous()).to(x.dtype)


def _matrix(rows: list[Row], like: Tensor) -> Tensor:
    """`[..., T, d, n]` with time innermost. `like` is `[..., T]`."""
    zeros = like.new_zeros(()).expand_as(like)
    entries = [zeros if x is None else x for row in rows for x in row]
    return torch.stack(entries).unflatten(0, (len(rows), -1)).movedim((0, 1), (-2, -1))


def _units(like: Tensor) -> list[Tensor]:
    identity = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
    return [row.expand_as(like) for row in identity]


class Recording:
    """A function at `x`, `[..., T, n]`. In grad mode, what it gives is differentiable.

    Attributes:
        value: `[..., T, d]`.
    """

    def __init__(self, function: Function, x: Tensor) -> None:
        self._graph, self._dtype = torch.is_grad_enabled(), x.dtype
        if isinstance(function, Prepared):
            x, function = x.to(function.dtype).contiguous(), function.function
        with recording(x) as self._x:
            self._output = function(self._x)
            if self._graph or self._by_columns:
                require_second_derivative(function, self._x, self._output)
            self._coordinates = coordinates(self._output, self._x)
            self._ones = self._x.new_ones(()).expand(self._x.shape[:-1])
        self.value = (self._output if self._graph else self._output.detach()).to(self._dtype)

    @property
    def _by_columns(self) -> bool:
        """Whether a pass for each state is quicker than one for each output."""
        return self._output.shape[-1] > 2 * self._x.shape[-1]

    def _row(self, output: Tensor | GradientEdge | None, weight: Tensor, graph: bool) -> Row:
        row: Row = [None] * self._x.shape[-1]
        if output is None or (isinstance(output, Tensor) and not output.requires_grad):
            return row
        outputs: Any = [output]
        inputs: Any = [edge for _, edge in self._coordinates] if self._coordinates else [self._x]
        found = torch.autograd.grad(outputs, inputs, [weight], True, graph, allow_unused=True)
        if not self._coordinates:
            return row if found[0] is None else [*found[0].unbind(-1)]
        for (state, _), x in zip(self._coordinates, found, strict=True):
            if x is not None:
                x = x.squeeze(-1) if x.ndim == self._x.ndim else x  # that of a slice
                row[state] = x if (other := row[state]) is None else other + x
        return row

    def jacobian(self) -> Tensor:
        """`[..., T, d, n]`."""
        output, x, graph = self._output, self._x, self._graph
        d, n = output.shape[-1], x.shape[-1]
        with recording(self._ones):
            if edges := stacked(output):
                found = _matrix([self._row(edge, self._ones, graph) for edge in edges], self._ones)
            elif self._by_columns:  # a VJP is linear in its weight
                weight = torch.zeros_like(output, requires_grad=True)
                cotangent = vjp(output, x, weight, True)
                found = torch.stack([vjp(cotangent, weight, unit, graph) for unit in _units(x)], -1)
            elif self._coordinates or d * n <= _FEW:
                found = _matrix([self._row(output, u, graph) for u in _units(output)], self._ones)
            else:
                found = torch.stack([vjp(output, x, unit, graph) for unit in _units(output)], -2)
        return found.to(self._dtype)

    def hessian(self, weight: Tensor) -> Tensor:
        """That of `weight . value` at each step, `[..., T, n, n]`. It is not differentiable."""
        with torch.enable_grad():
            slopes = self._row(self._output, weight.to(self._output.dtype), True)
        rows = [self._row(slope, self._ones, False) for slope in slopes]
        return _matrix(rows, self._ones).to(self._dtype)
