"""The smoother and the filter. They give the means at once, and the rest when it is asked for."""

from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.transforms import differentiated
from ..problem import BATCH_AXES_END, Gradients, Problem, Started
from .runtime.call import FILTER, GRADIENT, SMOOTH
from .runtime.plan import MATRICES
from .runtime.solving import solve

EAGER_REALS = 2**21  # with no more in its factors, a filter without gradients writes them at once

# The kernel's field for each result, and for the derivative by it.
_RESULTS = {
    "mean": "steps.mean",
    "variance": "steps.variance",
    "cov_sqrt": "steps.cov_sqrt",
    "lag_one_cov": "steps.lag_one_cov",
    "initial.mean": "prior.mean",
    "initial.cov_sqrt": "prior.cov_sqrt",
    "final.cov_sqrt": "last_cov_sqrt",
    "transitions.matrix": "steps.link_matrix",
    "transitions.noise_sqrt": "steps.link_noise_sqrt",
    "transitions.offset": "steps.link_offset",
}
_DERIVATIVES = {
    "mean": "steps.by_mean",
    "variance": "steps.by_variance",
    "cov": "steps.by_cov",
    "lag_one_cov": "steps.by_lag_one_cov",
    "initial.mean": "prior.by_mean",
    "initial.cov": "prior.by_cov",
    "final.cov": "by_last_cov",
    "log_likelihoods": "by_log_likelihoods",
    "divergence": "weight",
}


def _named(names: tuple[str, ...], outputs: list[Tensor]) -> dict[str, Tensor]:
    pairs = zip(names, outputs, strict=True)
    return {name: x.squeeze(-2) if name == "variance" else x for name, x in pairs}


def _fields(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple([_RESULTS.get(name, name) for name in names])


class Passes(NamedTuple):
    """The `Resumable` of `problem.py`."""

    task: int
    batch: torch.Size
    shared: bool

    def compute(self, problem: Problem, *names: str) -> dict[str, Tensor]:
        results = _fields(names)
        solved = solve(self.task, problem, self.batch, results=results, shared=self.shared)
        return _named(names, solved.outputs)

    def pull_back(
        self, problem: Problem, wanted: tuple[bool, ...], given: dict[str, Tensor]
    ) -> Gradients:
        extras = {
            _DERIVATIVES.get(name, name): x.unsqueeze(-2) if name == "variance" else x
            for name, x in given.items()
        }
        runs = []
        if (weight := extras.pop("log_likelihood", None)) is not None:
            runs.append((GRADIENT, {"weight": weight}))
        if extras:
            runs.append((self.task | GRADIENT, extras))
        first, *others = (
            solve(task, problem, self.batch, wanted, (), inputs, self.shared).outputs
            for task, inputs in runs
        )
        totals = (sum(parts, total) for total, *parts in zip(first, *others, strict=True))
        return tuple([next(totals) if want else None for want in wanted])


def _start(task: int, problem: Problem, batch: torch.Size, *names: str) -> Started:
    # An expanded matrix is the same for all series, but each has its own gradient in it.
    tracked = compress(zip(problem._fields, problem, strict=True), map(differentiated, problem))
    apart = any(
        x is not None and name in MATRICES and x.shape[: BATCH_AXES_END[name]].numel() > 1
        for name, x in tracked
    )
    solved = solve(task, problem, batch, results=_fields(names), shared=False if apart else None)
    return Started(*solved[:3], _named(names, solved.outputs), Passes(task, batch, solved.shared))


def smooth(problem: Problem, batch: torch.Size, transitions: bool) -> Started:
    """The smoothed means. The `transitions`, like all else, wait until they are asked for."""
    return _start(SMOOTH, problem, batch, "mean", "initial.mean", "initial.cov_sqrt")


def last_law(problem: Problem, batch: torch.Size) -> Started:
    """That of `x_T` from the smoother, which unlike the filter takes a flat prior."""
    return _start(SMOOTH, problem, batch, "mean", "final.cov_sqrt")


def filter(problem: Problem, batch: torch.Size) -> Started:
    """The filtered laws, under a proper prior. What costs only its writing comes at once."""
    names = ["mean", "variance", "log_likelihoods", "final.cov_sqrt"]
    if not differentiated(*problem):
        T, n = problem.y.shape[-2], problem.Phi.shape[-1]
        names += ["cov_sqrt"] * (batch.numel() * T * n * n <= EAGER_REALS)
    return _start(FILTER, problem, batch, *names)
