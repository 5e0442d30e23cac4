"""A model and its data, one step at a time. Each step keeps a time axis of length one."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..._algebra.linear_gaussian import LinearGaussian
from ..laws import Function, GeneralizedLinear, Law, NonlinearGaussian
from ..solver.family import _within_support
from ..solver.mode_problem import ModeProblem
from ..solver.windows import Windowed
from .laplace import log_density


def each_step(x: Tensor, axes: int, length: int) -> Sequence[Tensor]:
    """Split once: the gradient of an index fills the whole time axis."""
    varies = x.ndim > axes and x.shape[-axes - 1] > 1
    return x.split(1, -axes - 1) if varies else [x] * length


def _by_step(law: Law, like: Tensor) -> Callable[[int], Law]:
    T = like.shape[-2]
    if isinstance(law, NonlinearGaussian):
        function, noise = Windowed(law.function, like), law.noise_sqrt
        noises = Windowed(noise, like, axes=2) if callable(noise) else each_step(noise, 2, T)

        def at(t: int) -> Law:
            steps = slice(t, t + 1)
            noise = noises.on(steps) if isinstance(noises, Windowed) else noises[t]
            return NonlinearGaussian(function.on(steps), noise, law.period)

        return at
    matrices = each_step(law.matrix, 2, T)
    offsets = [None] * T if law.offset is None else each_step(law.offset, 1, T)
    if isinstance(law, GeneralizedLinear):
        return lambda t: GeneralizedLinear(matrices[t], law.family, offsets[t])
    build = LinearGaussian.diagonal if law._is_diagonal else LinearGaussian
    factors = each_step(law._noise, 1 if law._is_diagonal else 2, T)
    return lambda t: build(matrices[t], factors[t], offsets[t])


class Steps:
    """The laws and the data of each step of a problem.

    Attributes:
        transition, observation: Give the law of a step. Of a family, use `density` instead.
    """

    def __init__(self, problem: ModeProblem) -> None:
        y, law = problem.y, problem.observation
        like = problem.initial.mean[..., None, :].expand(*y.shape[:-1], -1)
        self.transition = _by_step(problem.transition, like)
        self.observation = _by_step(law, like)
        self.y, self.on_first = y.split(1, -2), problem.frame.prior_on == "x1"
        if isinstance(law, GeneralizedLinear):
            signal, missing = torch.ones_like(y), y.isnan()
            filled = _within_support(law.family(signal), y, missing)
            self._density = Windowed(partial(log_density, law.family), signal, filled, missing)
            self._filled = filled.split(1, -2)

    def density(self, t: int) -> Function:
        """A family's log-density of each entry at step `t`, as a function of the signal."""
        function, missing = self._density.on(slice(t, t + 1)), self.y[t].isnan()
        return lambda signal: function(signal, self._filled[t], missing)
