"""The log-likelihood and its gradient. `../problem.py` has the contract."""

from itertools import compress

import torch
from torch import Tensor

from ..problem import BATCH_AXES_END, EVERYWHERE, Evaluated, Gradients, Moving, Problem
from .runtime.call import GRADIENT, VALUE
from .runtime.solving import solve


class _Pullback:
    """The gradient of the plain sum comes with the value, while the tape is still in the cache.

    It serves the first call, if the weights are equal or no two series share a parameter. Any
    other call runs the kernel again.
    """

    def __init__(self, batch: torch.Size, wanted: tuple[bool, ...], of_sum: list[Tensor]) -> None:
        self.batch, self.wanted, self.unused = batch, wanted, [of_sum]

    def _each_has_its_own(self, problem: Problem) -> bool:
        fields = compress(zip(Problem._fields, problem, strict=True), self.wanted)
        return all(
            x is not None and x.shape[: BATCH_AXES_END[name]] == self.batch for name, x in fields
        )

    def _gradients(self, problem: Problem, weight: Tensor) -> list[Tensor]:
        distinct = set((weight if weight.ndim == 1 else weight.flatten()).tolist())
        common = distinct.pop() if len(distinct) == 1 else None
        if not (self.unused and (common is not None or self._each_has_its_own(problem))):
            self.unused.clear()
            return solve(GRADIENT, problem, self.batch, self.wanted, (), {"weight": weight}).outputs
        gradients = self.unused.pop()
        if common != 1:
            for gradient in gradients:
                shape = weight.shape + (1,) * (gradient.ndim - weight.ndim)
                gradient *= weight.reshape(shape) if common is None else common
        return gradients

    def __call__(self, problem: Problem, weight: Tensor) -> Gradients:
        gradients = iter(self._gradients(problem, weight))
        return tuple([next(gradients) if want else None for want in self.wanted])


def log_likelihood(
    problem: Problem, batch: torch.Size, wanted: tuple[bool, ...], moving: Moving = EVERYWHERE
) -> Evaluated:
    """The value, with a pullback if any gradient is `wanted`."""
    if True not in wanted:
        return Evaluated(*solve(VALUE, problem, batch)[:3], None)
    value, risk, free, gradients, _ = solve(GRADIENT, problem, batch, wanted)
    return Evaluated(value, risk, free, _Pullback(batch, wanted, gradients))
