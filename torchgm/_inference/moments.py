"""The kernel's moments in the autograd graph.

Each is computed on first use, but all hang from one node. So a backward pass runs the kernel once,
and only for the moments that the loss has read.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._algebra.gaussian import Gaussian
from .._algebra.linalg import by_covariance
from .._algebra.transforms import batched, differentiated, materialized
from .._engines.dispatch import Request, give_way
from .._engines.problem import Gradients, Problem, Resumable, Started, Unavailable
from .deferred import Deferred

# Gives an object that has each moment as an attribute, from an engine in plain torch.
Reference = Callable[[Request], Any]

_FIELDS = len(Problem._fields)


class _Recipe(NamedTuple):
    """What a backward pass needs beside the tensors that autograd saves."""

    passes: Resumable
    engine: str
    reference: Reference
    shapes: dict[str, tuple[int, ...]]  # of each moment that has a derivative
    extras: tuple[str, ...]  # the names of the tensors that follow the problem's


def _in_torch(
    recipe: _Recipe, problem: Problem, wanted: tuple[bool, ...], given: dict[str, Tensor]
) -> Gradients:
    """The backward pass that can be batched, and has a graph of its own."""
    with torch.enable_grad():
        # Views, so that one tensor in two places gets each place's gradient apart.
        problem = Problem._make(x if x is None else x.view_as(x) for x in problem)
        request = Request(problem, recipe.passes.batch, recipe.engine)
        found = recipe.reference(request.in_torch())
        outputs = [attrgetter(name)(found)[tuple(map(slice, x.shape))] for name, x in given.items()]
    pairs = [(x, by) for x, by in zip(outputs, given.values(), strict=True) if x.requires_grad]
    inputs: list[Any] = [x for x, want in zip(problem, wanted, strict=True) if want]
    if not pairs:
        return (None,) * _FIELDS
    moments, derivatives = zip(*pairs, strict=True)
    graph = torch.is_grad_enabled()
    gradients = iter(
        torch.autograd.grad(moments, inputs, derivatives, create_graph=graph, allow_unused=True)
    )
    return tuple([next(gradients) if want else None for want in wanted])


class _Hub(torch.autograd.Function):
    """Gives a stand-in without memory for each moment, where the derivatives by it gather."""

    @staticmethod
    def forward(ctx: Any, recipe: _Recipe, *tensors: Any) -> tuple[Tensor, ...]:
        ctx.recipe = recipe
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        return tuple(tensors[0].new_empty_strided(x, (0,) * len(x)) for x in recipe.shapes.values())

    @staticmethod
    def backward(ctx: Any, *derivatives: Tensor | None) -> Any:
        recipe, saved = ctx.recipe, ctx.saved_tensors
        problem, wanted = Problem(*saved[:_FIELDS]), ctx.needs_input_grad[1:][:_FIELDS]
        pairs = zip(recipe.shapes, derivatives, strict=True)
        given = {name: materialized(x) for name, x in pairs if x is not None}
        rest = (None,) * len(recipe.extras)
        if not given:
            return None, *(None,) * _FIELDS, *rest
        if not (torch.is_grad_enabled() or any(map(batched, given.values()))):
            extras = dict(zip(recipe.extras, saved[_FIELDS:], strict=True))
            try:
                return None, *recipe.passes.pull_back(problem, wanted, given | extras), *rest
            except Unavailable as reason:
                give_way(recipe.engine, reason)
        return None, *_in_torch(recipe, problem, wanted, given), *rest


class _Moment(torch.autograd.Function):
    """Takes the place of a stand-in. The value comes in a list, or it would go out as a view."""

    @staticmethod
    def forward(ctx: Any, stand_in: Tensor, value: list[Tensor]) -> Tensor:
        return value.pop()

    @staticmethod
    def backward(ctx: Any, derivative: Tensor) -> Any:
        return derivative, None


class _Factor(torch.autograd.Function):
    """The triangular factor of a stand-in for a covariance."""

    @staticmethod
    def forward(ctx: Any, stand_in: Tensor, value: list[Tensor]) -> Tensor:
        ctx.save_for_backward(*value)
        return value.pop()

    @staticmethod
    def backward(ctx: Any, derivative: Tensor) -> Any:
        (L,) = ctx.saved_tensors
        return by_covariance(L, materialized(derivative)), None


class Moments:
    """The results of the compiled smoother or filter, under their public names.

    What all series share has batch axes of size one.

    Args:
        names: Those that need a derivative.
        extras: What the kernel needs back for their gradient.
    """

    def __init__(
        self,
        request: Request,
        started: Started,
        reference: Reference,
        names: tuple[str, ...],
        **extras: Tensor,
    ) -> None:
        self._problem, self._passes = request.problem, started.passes
        self._values = {"log_likelihood": started.value} | started.known
        self._stand_ins: dict[str, Tensor] = {}
        if differentiated(*request.problem):
            shapes = {name: self._shape(name) for name in names}
            recipe = _Recipe(started.passes, request.engine, reference, shapes, tuple(extras))
            stand_ins = _Hub.apply(recipe, *request.problem, *extras.values())
            self._stand_ins = dict(zip(names, stand_ins, strict=True))

    def _shape(self, name: str) -> tuple[int, ...]:
        if name in self._values:
            return self._values[name].shape
        batch, n = self._passes.batch, self._problem.Phi.shape[-1]
        leading = (1,) * len(batch) if self._passes.shared else batch
        steps = () if "." in name else (self._problem.y.shape[-2],)
        return (*leading, *steps, n) if name == "variance" else (*leading, *steps, n, n)

    def values(self, *names: str) -> list[Tensor]:
        """Without derivatives."""
        if missing := [name for name in names if name not in self._values]:
            with torch.no_grad():
                self._values |= self._compute(missing)
        return [self._values[name] for name in names]

    def _compute(self, names: list[str]) -> dict[str, Tensor]:
        if names[0] in ("cov", "initial.cov", "final.cov"):
            (L,) = self.values(names[0] + "_sqrt")
            return {names[0]: Gaussian(L[..., 0], L).cov}
        if names == ["variance"] and "cov_sqrt" in self._values:
            return {"variance": self._values["cov_sqrt"].square().sum(-1)}
        return self._passes.compute(self._problem, *names)

    def __getitem__(self, name: str) -> Tensor:
        (value,), place = self.values(name), name.removesuffix("_sqrt")
        if place not in self._stand_ins:
            return value
        node = _Moment if place == name else _Factor
        return node.apply(self._stand_ins[place], [value.detach()])

    def law(self, prefix: str = "", mean: Tensor | None = None) -> Deferred:
        """That of each step, or with a `prefix` the "initial." or the "final." one."""
        names = ("cov_sqrt", "cov") if prefix else ("cov_sqrt", "cov", "variance")
        functions = {name: partial(self.__getitem__, prefix + name) for name in names}
        return Deferred(self[prefix + "mean"] if mean is None else mean, functions)
