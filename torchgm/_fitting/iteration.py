"""One iteration of L-BFGS for many problems at once: the line search, and the next direction.

It is in NumPy: on a few parameters, torch's operations would take longer than the loss does.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import numpy as np
from numpy import ndarray, vecdot, where

_DECREASE, _CURVATURE = 1e-4, 0.9  # Wolfe's constants
_GROWTH = 3.0  # of the step length, while the slope stays steep
_NOISE = 1e-3  # the most that rounding may add to a log-likelihood
_MAX_TRIALS = 30  # in one line search
_MAX_QUIET = 10  # iterations in a row with nothing to gain, where rounding keeps the gradient up


def advance(
    s: SimpleNamespace, running: ndarray, loss: ndarray, gradient: ndarray, tolerance: float
) -> SimpleNamespace:
    """The state after judging each running problem's trial point."""
    slope, new_slope = vecdot(s.gradient, s.direction), vecdot(gradient, s.direction)
    rise, rounding = loss - s.loss, _rounding(s.loss)
    # Where the loss cannot show the decrease, the slope still can (Hager and Zhang, 2005). Its
    # noise may be far above its last digit, as when data are far from zero.
    rounding = where(-s.length * slope <= _NOISE, np.maximum(rounding, _NOISE), rounding)
    levelled = (rise <= rounding) & (abs(new_slope) <= -_CURVATURE * slope)
    accept = running & ((rise < _DECREASE * s.length * slope) | levelled)
    steep = (new_slope < _CURVATURE * slope) & (s.trials == 0)
    s = SimpleNamespace(**vars(s))
    _update(s, accept, partial(_move, tolerance), loss, gradient, steep)
    _update(s, running & ~accept, _back_off, rise, slope)
    return s


def _move(
    least_gain: float, s: SimpleNamespace, loss: ndarray, gradient: ndarray, steep: ndarray
) -> None:
    """Go to the trial point, learn its curvature and choose the next one."""
    dx, dg = s.length[:, None] * s.direction, gradient - s.gradient
    sizes = np.sqrt(vecdot(dx, dx)) * np.sqrt(vecdot(dg, dg))
    convex = vecdot(dx, dg) > np.finfo(loss.dtype).eps * sizes
    s.displacements = _remember(s.displacements, dx, convex)
    s.gradient_changes = _remember(s.gradient_changes, dg, convex)
    direction = -_inverse_hessian_times(gradient, s.displacements, s.gradient_changes)
    direction = where((vecdot(gradient, direction) < 0)[:, None], direction, -gradient)

    tolerance = np.maximum(_rounding(loss), least_gain)
    quiet = ~steep & (-vecdot(gradient, direction) <= tolerance)
    s.quiet, largest = (s.quiet + 1) * quiet, abs(gradient).max(1)
    level = largest <= np.sqrt(tolerance)
    s.converged = (quiet & level) | (s.quiet >= _MAX_QUIET) | (largest == 0)

    s.x, s.loss, s.gradient = s.x + dx, loss, gradient
    s.length = where(steep, _GROWTH * s.length, first_length(direction))
    s.direction = where(steep[:, None], s.direction, direction)
    s.steps, s.trials = s.steps + 1, 0 * s.trials


def _update(s: SimpleNamespace, mask: ndarray, change: Callable[..., None], *args: ndarray) -> None:
    """Apply `change` to the problems in `mask`. No array is written in place."""
    (rows,) = mask.nonzero()
    if len(rows) == len(mask):
        change(s, *args)
    elif len(rows):
        before = {name: value[rows] for name, value in vars(s).items()}
        part = SimpleNamespace(**before)
        change(part, *(x[rows] for x in args))
        for name, value in vars(part).items():
            if value is not before[name]:
                setattr(s, name, getattr(s, name).copy())
                getattr(s, name)[rows] = value


def _remember(past: ndarray, newest: ndarray, mask: ndarray) -> ndarray:
    shifted = np.concat([past[:, 1:], newest[:, None]], 1)
    shifted[~mask] = past[~mask]
    return shifted


def _back_off(s: SimpleNamespace, rise: ndarray, slope: ndarray) -> None:
    """Shorten the step. If that leads nowhere, try steepest descent, and then stop."""
    fall = -s.length * slope
    parabola_minimum = fall / (2 * (rise + fall))
    s.length, s.trials = s.length * np.fmin(np.fmax(parabola_minimum, 0.1), 0.5), s.trials + 1
    stuck = (s.trials >= _MAX_TRIALS) | (s.x + s.length[:, None] * s.direction == s.x).all(1)
    if not stuck.any():
        return
    stop = stuck & (s.direction == -s.gradient).all(1)
    # With no gain promised and none to be found, this is the minimum to rounding error.
    s.converged = stop & (s.quiet > 0) & np.isfinite(rise)
    s.failed = stop & ~s.converged
    s.displacements = where(stuck[:, None, None], 0, s.displacements)
    s.gradient_changes = where(stuck[:, None, None], 0, s.gradient_changes)
    s.direction = where(stuck[:, None], -s.gradient, s.direction)
    s.length = where(stuck, first_length(s.gradient), s.length)
    s.trials = s.trials * ~stuck


def _inverse_hessian_times(gradient: ndarray, s: ndarray, y: ndarray) -> ndarray:
    """The two-loop recursion, over the displacements `s` and gradient changes `y` in use."""
    curvatures = np.einsum("bkp,bkp->kb", s, y)
    weights = 1 / where(curvatures == 0, 1, curvatures)
    used = curvatures.any(1).nonzero()[0].tolist()
    x, shares = gradient, []
    for k in used[::-1]:
        shares.append(weights[k] * vecdot(s[:, k], x))
        x = x - shares[-1][:, None] * y[:, k]
    newest = vecdot(y[:, -1], y[:, -1])
    x = x * where(newest > 0, curvatures[-1] / newest, 1)[:, None]
    for k in used:
        x += (shares.pop() - weights[k] * vecdot(y[:, k], x))[:, None] * s[:, k]
    return x


def first_length(direction: ndarray) -> ndarray:
    """The full step, unless it would move a parameter by more than one."""
    return 1 / np.maximum(abs(direction).max(1), 1)


def _rounding(loss: ndarray) -> ndarray:
    return 8 * np.finfo(loss.dtype).eps * abs(loss)
