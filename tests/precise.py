"""A textbook Kalman filter and smoother in high-precision arithmetic, for constant models."""

import mpmath
import numpy as np
import torch

_exact = np.frompyfunc(mpmath.mpf, 1, 1)


def _numbers(p):
    return {name: _exact(x.detach().double().numpy()) for name, x in p.items()}


def _filter(p):
    """The value, and each step's prediction and innovation. One channel, and no gaps."""
    Phi, C, Q, R = p["Phi"], p["C"][0], p["Q_sqrt"] @ p["Q_sqrt"].T, p["R_sqrt"] @ p["R_sqrt"].T
    mean, P, value, steps = p["mean"], p["cov_sqrt"] @ p["cov_sqrt"].T, 0, []
    for (y,) in p["y"]:
        mean, P = Phi @ mean, Phi @ P @ Phi.T + Q
        error, variance = y - C @ mean, C @ P @ C + R[0, 0]
        gain = P @ C / variance
        steps.append((mean, P, error, variance, gain))
        value -= (mpmath.log(2 * mpmath.pi * variance) + error**2 / variance) / 2
        mean, P = mean + gain * error, P - np.outer(gain, gain) * variance
    return value, steps


def _tensor(x):
    return torch.tensor(np.array(x, dtype=float))


@mpmath.workdps(120)
def log_prob(p):
    return _tensor(_filter(_numbers(p))[0])


@mpmath.workdps(120)
def slope(p, directions):
    """The derivative of `log_prob` along `directions`, by a difference of step 1e-40."""
    p, step = _numbers(p), mpmath.mpf("1e-40")
    moved = p | {name: p[name] + step * x for name, x in _numbers(directions).items()}
    return _tensor((_filter(moved)[0] - _filter(p)[0]) / step)


@mpmath.workdps(120)
def smooth(p):
    """The smoothed means and covariances."""
    p = _numbers(p)
    Phi, C, n = p["Phi"], p["C"][0], len(p["mean"])
    r, N, moments = 0 * p["mean"], 0 * Phi, []
    for mean, P, error, variance, gain in reversed(_filter(p)[1]):
        F = Phi @ (np.eye(n, dtype=int) - np.outer(gain, C))
        r, N = C * error / variance + F.T @ r, np.outer(C, C) / variance + F.T @ N @ F
        moments.append((mean + P @ r, P - P @ N @ P))
    return tuple(map(_tensor, zip(*moments[::-1], strict=True)))


@mpmath.workdps(120)
def residuals(p):
    return _tensor([e / mpmath.sqrt(variance) for _, _, e, variance, _ in _filter(_numbers(p))[1]])
