"""The sparse engine: the log-likelihood, one-step predictions and the last law.

The sparse kernel reports a risk for each series. Those for which it is too high go to the
square-root kernel, so the result has the accuracy of that.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...chain import cast
from ...problem import (
    BATCH_AXES_END,
    EVERYWHERE,
    NO_GRADIENT,
    Evaluated,
    Gradients,
    Moving,
    Problem,
    Pullback,
    SparseLaws,
)
from ...series import in_a_row, select
from .. import engine as square_root
from ..moments import filter as filter  # the other kernel has the laws of every step
from ..moments import smooth as smooth
from ..runtime.gate import inspect
from ..runtime.plan import MATRICES
from .call import GRADIENT, LAST_LAW, PREDICT, VALUE
from .launch import launch

RISK_LIMIT = 1e5  # times eps, the largest relative error of an innovation's variance
FEWEST_STATES = 6  # for one series; with fewer, neither kernel takes as long as Python does
FEWEST_SERIES = 4  # with their own matrices or gaps; from these on, any number of states will do
ENTRIES_PER_ROW = 4  # of Phi, on average
SETTLED_STEPS = 100  # for each state; by then the square-root kernel has usually converged


def can_take(problem: Problem) -> bool:
    """Whether the transition is constant in time, and the noise of each channel is its own."""
    Phi, Q_sqrt = problem.Phi.shape, problem.Q_sqrt.shape
    constant = Phi[-3:-2] in ((), (1,)) and Q_sqrt[-3:-2] in ((), (1,))
    return constant and (problem.R_std is not None or problem.y.shape[-1] == 1)


def is_quicker(problem: Problem, series: int) -> bool:
    """The square-root kernel shares its matrices among series and steps, where they are alike."""
    n = problem.Phi.shape[-1]
    if (n < FEWEST_STATES and series < FEWEST_SERIES) or not can_take(problem):
        return False
    inspect(problem.named().items(), problem.y.dtype)
    T, m = problem.y.shape[-2:]
    if n >= FEWEST_STATES:  # before the gaps, which take a pass over the data
        Phi = problem.Phi.numpy(force=True)
        if m > n or np.count_nonzero(Phi[(0,) * (Phi.ndim - 2)]) > ENTRIES_PER_ROW * n:
            return False
    matrices = ((name, x) for name, x in problem.named().items() if name in MATRICES)
    own = series > 1 and any(x.shape[: BATCH_AXES_END[name]].numel() > 1 for name, x in matrices)
    settles = SETTLED_STEPS * n < T and problem.flat_basis is None
    if settles or (not own and 2 * series > n):
        gaps = np.isnan(problem.y.numpy(force=True)).reshape(-1, T, m)
        if settles and not gaps.any():
            return False
        if not own and 2 * series > n and (gaps == gaps[0]).all():
            return False
    return True


def _pullback(batch: torch.Size, wanted: tuple[bool, ...], scores: list[np.ndarray]) -> Pullback:
    """From the gradient of each series on its own."""

    def pullback(problem: Problem, weight: Tensor) -> Gradients:
        weights = weight.numpy(force=True).reshape(-1)
        found: list[Tensor | None] = []
        remaining = iter(scores)
        for x, want in zip(problem, wanted, strict=True):
            if x is None or not want:
                found.append(None)
                continue
            score = next(remaining)
            with np.errstate(all="ignore"):
                score = score * weights.reshape(-1, *[1] * (score.ndim - 1))
            if score.size == x.numel():
                gradient = torch.from_numpy(score.reshape(x.shape))
            else:
                gradient = torch.from_numpy(score.reshape(*batch, *score.shape[1:]))
                gradient = gradient.sum_to_size(x.shape)
            found.append(gradient if x.dtype == gradient.dtype else gradient.to(x.dtype))
        return tuple(found)

    return pullback


def log_likelihood(
    problem: Problem, batch: torch.Size, wanted: tuple[bool, ...], moving: Moving = EVERYWHERE
) -> Evaluated:
    """The value, with a pullback if any gradient is `wanted`."""
    series, dtype = math.prod(batch), problem.y.dtype
    row = in_a_row(problem, batch)
    if dtype != torch.float64:
        row = cast(row, torch.float64)
    value, risk, scores = launch(GRADIENT if True in wanted else VALUE, row, series, wanted, moving)
    sound, free = risk <= RISK_LIMIT, None
    risk[:] = 0
    if not sound.all():
        if not sound.any():
            return square_root.log_likelihood(problem, batch, wanted)
        (rows,) = (~sound).nonzero()
        part = select(row, torch.from_numpy(rows))
        again = square_root.log_likelihood(part, torch.Size([len(rows)]), wanted)
        value[rows], risk[rows] = again.value.numpy(), again.risk.numpy()
        if again.undetermined is not None:
            free = again.undetermined.new_zeros(series)
            free[rows] = again.undetermined
            free = free.reshape(batch)
        if again.pullback is not None:
            gradients = again.pullback(part, torch.ones_like(again.value))
            for score, gradient in zip(
                scores, (x for x in gradients if x is not None), strict=True
            ):
                score[rows] = gradient.numpy()
    # Copies, which do not keep the gradients alive.
    total, danger = (torch.from_numpy(x.reshape(batch).copy()) for x in (value, risk))
    if dtype != torch.float64:
        total, danger = total.to(dtype), danger.to(dtype)
    return Evaluated(total, danger, free, _pullback(batch, wanted, scores) if scores else None)


def laws(problem: Problem, batch: torch.Size, last: bool) -> SparseLaws | None:
    """The predictions, or the `last` law, if this kernel can take the problem."""
    if not can_take(problem):
        return None
    inspect(problem.named().items(), problem.y.dtype)
    row, task = in_a_row(problem, batch), LAST_LAW if last else PREDICT
    if row.y.dtype != torch.float64:
        row = cast(row, torch.float64)
    _, risk, found = launch(task, row, math.prod(batch), NO_GRADIENT, EVERYWHERE)
    mean, spread = (torch.from_numpy(x.reshape(*batch, *x.shape[1:])) for x in found)
    return SparseLaws(mean, spread, torch.from_numpy((risk <= RISK_LIMIT).reshape(batch)))
