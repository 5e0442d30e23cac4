"""The layout that the torch recursions work in: time first, so that `x[t]` is a step."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._algebra.arrays import cat
from .._algebra.gaussian import Gaussian
from .._algebra.likelihood import Likelihood
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.steps import Evidence, observed
from .._algebra.transforms import UNREAD, anywhere, differentiated
from .problem import Problem

Tree = TypeVar("Tree")  # a tensor, a law, a likelihood, or a tuple of these


def tree_map(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the tensors that stand at the same place in each tree."""
    if tree is None or isinstance(tree, Tensor):
        return tree if tree is None else function(tree, *others)  # type: ignore[return-value]
    trees: tuple[Any, ...] = (tree, *others)
    parts = (t if isinstance(t, tuple) else t._parts() for t in trees)
    mapped = [tree_map(function, *group) for group in zip(*parts, strict=True)]
    kind: Any = Gaussian if isinstance(tree, Gaussian) else type(tree)
    return kind(*([mapped] if kind is tuple else mapped))


def cast(tree: Tree, dtype: torch.dtype) -> Tree:
    """Change the dtype."""
    return tree_map(lambda x: x.to(dtype), tree)


def take(tree: Tree, index: int | slice | None) -> Tree:
    """Index the time axis."""
    return tree_map(lambda x: x[index], tree)


def unstack(tree: Tree, steps: int) -> list[Tree]:
    """A time axis to single steps. The gradient of each `take` would fill a whole time axis."""
    parts: list[Sequence[Tensor]] = []

    def split(x: Tensor) -> Tensor:
        parts.append([x[0]] * steps if len(x) == 1 else x.unbind())
        return x

    def rebuilt(tensors: Iterator[Tensor]) -> Tree:
        return tree_map(lambda _: next(tensors), tree)

    tree_map(split, tree)
    return [rebuilt(iter(step)) for step in zip(*parts, strict=True)]


def stack(steps: Sequence[Tree]) -> Tree:
    """Single steps to a time axis."""
    return tree_map(lambda *xs: torch.stack(torch.broadcast_tensors(*xs)), *steps)


def concatenate(*trees: Tree) -> Tree:
    """Join along the time axis."""
    return tree_map(lambda *xs: cat(xs, 0), *trees)


def flip(tree: Tree) -> Tree:
    """Reverse the time axis."""
    return tree_map(lambda x: x.flip(0), tree)


def repeat(tree: Tree, steps: int) -> Tree:
    """Views in which what is constant stands at each step."""
    return tree_map(lambda x: x.expand(steps, *x.shape[1:]), tree)


def batch_first(tree: Tree, batch: torch.Size) -> Tree:
    """`[T, *batch, ...]` to the public `[*batch, T, ...]`."""
    return tree_map(lambda x: x.movedim(0, len(batch)), tree)


def _with_axes(x: Tensor, count: int) -> Tensor:
    return x[(None,) * (count - x.ndim)]


def time_first(x: Tensor, batch: torch.Size, event_axes: int) -> Tensor:
    """A tensor that broadcasts against `[*batch, T, ...]`, with all those axes and time first."""
    return _with_axes(x, len(batch) + 1 + event_axes).movedim(len(batch), 0)


def law_time_first(law: LinearGaussian, batch: torch.Size) -> LinearGaussian:
    """`time_first` for each field."""
    fields = zip(law._parts(), (2, 2, 1), strict=True)
    return LinearGaussian(*(time_first(x, batch, axes) for x, axes in fields))


class Chain(NamedTuple):
    """A problem whose tensors have every axis of `(T, *batch)`, of size one where shared."""

    initial: Gaussian  # without the time axis
    transition: LinearGaussian
    observation: LinearGaussian
    y: Tensor
    gaps: bool
    series: int  # the size of the batch

    @classmethod
    def of(cls, problem: Problem, batch: torch.Size) -> "Chain":
        """Lay `problem` out. No tensor is copied."""
        mean = _with_axes(problem.mean, len(batch) + 1)
        factors = (problem.cov_sqrt, problem.flat_basis)
        return cls(
            Gaussian(mean, *tree_map(lambda x: _with_axes(x, len(batch) + 2), factors)),
            law_time_first(problem.transition(), batch),
            law_time_first(problem.observation(), batch),
            time_first(problem.y, batch, 1),
            UNREAD.get() or anywhere(problem.y.isnan()),
            batch.numel(),
        )

    @property
    def length(self) -> int:
        """`T`."""
        return len(self.y)

    def step(self, index: int | slice = slice(None)) -> tuple[LinearGaussian, Evidence]:
        """The transition into a step, and what was seen there. By default, of all steps at once."""
        constant = 0 if isinstance(index, int) else slice(None)
        transition, observation = tree_map(
            lambda x: x[constant if len(x) == 1 else index], (self.transition, self.observation)
        )
        return transition, observed(observation, self.y[index], self.gaps)

    def each_step(self, backward: bool = False) -> Iterator[tuple[LinearGaussian, Evidence]]:
        """`step(t)` for each `t` in turn."""
        whole = (self.transition, self.observation, self.y)
        if not differentiated(*self.transition._parts(), *self.observation._parts(), self.y):
            yield from map(self.step, range(self.length)[:: -1 if backward else 1])
            return
        for transition, observation, y in unstack(whole, self.length)[:: -1 if backward else 1]:
            yield transition, observed(observation, y, self.gaps)

    def nothing_seen(self, n: int | None = None) -> Likelihood:
        """`h = 1` in the `n + 1` rows that every product has. By default, of the state."""
        n = self.initial.mean.shape[-1] if n is None else n
        zeros = self.y.new_zeros((1,) * (self.y.ndim - 2) + (n + 1, n + 1))
        return Likelihood(zeros[..., 1:], zeros[..., 0], zeros[..., 0, 0])
