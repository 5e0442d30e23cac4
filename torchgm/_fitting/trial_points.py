"""Trial points about where a search stands, for many problems at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray, where

_NUDGE = 1e-6  # of a raw parameter, to see the gradient change
_FLATTEST = 1e-2  # curvature that is believed


class TrialPoint(NamedTuple):
    x: ndarray  # [B, P]
    loss: ndarray  # [B]
    gradient: ndarray  # [B, P]


# From `x` and a mask of the problems that are asked for.
Evaluate = Callable[[ndarray, ndarray], TrialPoint]


def off_edges(
    evaluate: Evaluate,
    inward: Callable[[ndarray], ndarray],
    best: TrialPoint,
    rows: ndarray,
    margin: float,
) -> TrialPoint:
    """A point further from the edges where one is better by `margin`, and elsewhere `best`.

    Only entries whose gradient does not hold them to the edge are tried. Each problem moves one
    at a time, by `inward`, for as long as the loss does not rise.
    """
    x, move = best.x, inward(best.x) - best.x
    doubted = rows[:, None] & (move != 0) & (move * best.gradient <= 0)
    while (asked := doubted.any(1)).any():
        entry = doubted & (doubted.cumsum(1) == 1)
        x, loss, gradient = evaluate(where(entry, inward(x), x), asked)
        rises, gains = loss > best.loss + margin, asked & (loss < best.loss - margin)
        best = TrialPoint(
            where(gains[:, None], x, best.x),
            where(gains, loss, best.loss),
            where(gains[:, None], gradient, best.gradient),
        )
        spent = entry & (rises[:, None] | (inward(x) == x))
        x, doubted = where(spent, best.x, x), doubted & ~spent
    return best


def curvature(evaluate: Evaluate, at: TrialPoint, rows: ndarray) -> tuple[ndarray, ndarray]:
    """The Hessian's axes as rows, `[B, P, P]`, and the size of its curvature along each, `[B, P]`.

    It takes an evaluation for each parameter.
    """
    nudges = _NUDGE * np.eye(at.x.shape[1])
    changes = [
        evaluate(at.x + nudge * rows[:, None], rows).gradient - at.gradient for nudge in nudges
    ]
    hessian = np.nan_to_num(np.stack(changes, 1), posinf=0, neginf=0) / _NUDGE
    sizes, axes = np.linalg.eigh((hessian + hessian.mT) / 2)
    return axes.mT, np.maximum(abs(sizes), _FLATTEST)
