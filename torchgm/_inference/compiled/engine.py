"""The three functions of an engine. `../problem.py` has their contract."""

from itertools import compress

import torch
from torch import Tensor

from ..._algebra.flat import integrate_flat
from ..backward_forward import undetermined
from ..problem import PRIOR_AXES, STEP_AXES, Evaluated, Filtered, Problem, Smoothed
from .call import FILTER, GRADIENT, SMOOTH, VALUE
from .launch import launch

_NOTHING = (False,) * len(Problem._fields)
_INNER = PRIOR_AXES | {name: axes + 1 for name, axes in STEP_AXES.items()}  # axes after the batch
_VERDICT = ("value", "risk")
_MOMENTS = ("prior.mean", "prior.cov_sqrt", "steps.mean", "steps.cov_sqrt")
_LINKS = ("steps.link_matrix", "steps.link_noise_sqrt", "steps.link_offset")
_FLAT = ("flat_C_bar", "flat_y_bar", "flat_scale")


def _solve(
    task: int,
    problem: Problem,
    batch: torch.Size,
    wanted: tuple[bool, ...] = _NOTHING,
    results: tuple[str, ...] = (),
    **extras: Tensor,
) -> tuple[Tensor, Tensor, Tensor | None, list[Tensor]]:
    """The value, the risk, the undetermined count, and the gradients and other results."""
    outputs, free = launch(task, problem, batch, wanted, results + _VERDICT, extras), None
    if outputs is None:  # the kernel leaves a doubtful rank to the singular values
        delta = integrate_flat(*launch(VALUE, problem, batch, _NOTHING, _FLAT + _VERDICT, {})[:3])  # type: ignore[index]
        extras |= {"delta_mean": delta.mean, "delta_cov_sqrt": delta.cov_sqrt}
        outputs = launch(task, problem, batch, wanted, results + _VERDICT, extras)
        assert outputs is not None
        outputs[-2] += delta.log_integral
        outputs[-1] += 0 * outputs[-2]
        free = undetermined(delta, problem.initial(), batch)
    return outputs[-2], outputs[-1], free, outputs[:-2]


class _Pullback:
    """The gradient of the plain sum comes with the value, while the tape is still in the cache.

    It serves the first call, if the weights are equal or no two series share a parameter. Any
    other call runs the kernel again.
    """

    def __init__(
        self, problem: Problem, batch: torch.Size, wanted: tuple[bool, ...], of_sum: list[Tensor]
    ) -> None:
        self.problem, self.batch, self.wanted, self.unused = problem, batch, wanted, [of_sum]

    def _weighted(self, weight: Tensor) -> list[Tensor] | None:
        try:
            gradients = self.unused.pop()
        except IndexError:
            return None
        weights = weight.numpy(force=True)
        first = weights.item(0)
        if weights.size == 1 or (weights == first).all():
            for gradient in gradients if first != 1 else ():
                gradient.numpy()[...] *= first
            return gradients
        axes, names = len(self.batch), compress(Problem._fields, self.wanted)
        if any(
            x.shape[:axes] != self.batch or x.ndim != axes + _INNER[name]
            for name, x in zip(names, gradients, strict=True)
        ):
            return None
        for gradient in gradients:
            gradient.numpy()[...] *= weights.reshape(weights.shape + (1,) * (gradient.ndim - axes))
        return gradients

    def __call__(self, weight: Tensor) -> tuple[Tensor | None, ...]:
        gradients = self._weighted(weight)
        if gradients is None:
            gradients = _solve(
                GRADIENT, self.problem, self.batch, self.wanted, weight=weight.resolve_neg()
            )[3]
        each = iter(gradients)
        return tuple([next(each) if want else None for want in self.wanted])


def log_likelihood(problem: Problem, batch: torch.Size, wanted: tuple[bool, ...]) -> Evaluated:
    """The value, with a pullback if any gradient is `wanted`."""
    if True not in wanted:
        return Evaluated(*_solve(VALUE, problem, batch)[:3], None)
    value, risk, free, gradients = _solve(GRADIENT, problem, batch, wanted)
    return Evaluated(value, risk, free, _Pullback(problem, batch, wanted, gradients))


def smooth(problem: Problem, batch: torch.Size, transitions: bool) -> Smoothed:
    """The smoothed laws."""
    value, risk, free, x = _solve(SMOOTH, problem, batch, results=_MOMENTS + _LINKS * transitions)
    return Smoothed(
        value, risk, free, x[0], x[1], x[2], x[3], (x[4], x[5], x[6]) if transitions else None
    )


def filter(problem: Problem, batch: torch.Size) -> Filtered:
    """The filtered laws, under a proper prior."""
    _, risk, _, (terms, mean, cov_sqrt) = _solve(
        FILTER, problem, batch, results=("log_likelihoods", *_MOMENTS[2:])
    )
    return Filtered(terms, risk, mean, cov_sqrt)
