"""The filter and the smoother of `Channels`, in covariance form, and their gradients.

A law is a mean and then the lower triangle of a covariance. "d_x" is the derivative by x.
"""

import math
from typing import Any

import numpy as np

from .algebra import solve, solve_transposed, zeros
from .sweeps import Sweeper
from .tracer import Array, Step

Inputs = dict[str, Array]


def _packed(m: Array, P: Array) -> Array:
    return np.concatenate([m, P[np.tril_indices(len(m))]])


def _symmetric(A: Array) -> Array:
    return np.where(np.tri(len(A), dtype=bool), A, A.T)


def _unpacked(x: Array) -> tuple[Array, Array]:
    n = math.isqrt(2 * len(x) + 2) - 1  # it has n (n + 3) / 2 entries
    P = zeros(n, n)
    P[np.tril_indices(n)] = x[n:]
    return x[:n], _symmetric(P)


def _inputs(code: Sweeper, t: Step, *more: str) -> Inputs:
    return {x: code.read(x, t) for x in ("Phi", "Q", "control", *more) if x in code.slots}


def _predict(m: Array, P: Array, at: Inputs) -> tuple[Array, Array]:
    Phi = at["Phi"]
    return Phi @ m + at.get("control", 0), _symmetric(Phi @ P @ Phi.T + at["Q"])


def _filter(code: Sweeper, x: Array, at: Inputs) -> tuple[Array, Any]:
    """The next law, and the step's log-likelihood, which is NaN for any bad number."""
    (m, P), y, w = _predict(*_unpacked(x), at), at["y"].item(), at["precision"].item()
    y = code.choose(y - y, "==", 0, y, code.choose(w, "==", 0, 0, math.nan))
    shrink, residual = 1 / (1 + P[0, 0] * w), y - m[0]
    weight = w * shrink
    cov = P - np.outer(P[0] * weight, P[0])
    cov[:, 0] = P[0] * shrink  # the same, with no subtraction to lose digits in
    term = code.log(code.choose(w, ">", 0, weight, 1)) - weight * residual * residual
    term = code.choose(w, ">", 0, (term - math.log(2 * math.pi)) * 0.5, 0)
    for sound in w, P[0, 0], weight, residual - residual:
        term = code.choose(sound, ">=", 0, term, math.nan)
    return _packed(m + P[0] * (weight * residual), cov), term


def _solve_positive(code: Sweeper, S: Array, B: Array) -> Array:
    """`S^-1 B`, through `S = L D L^T`. A direction with no variance is left out."""
    S, L, inverse = S.copy(), np.eye(len(S), dtype=int).astype(object), zeros(len(S), 1)
    for i in range(len(S)):
        inverse[i] = 1 / code.choose(S[i, i], ">", 0, S[i, i], math.inf)
        L[i + 1 :, i] = S[i + 1 :, i] * inverse[i]
        S[i + 1 :, i + 1 :] -= np.outer(L[i + 1 :, i], S[i + 1 :, i])
    return solve_transposed(L, inverse * solve(L, B))


def _smooth(code: Sweeper, filtered: Array, later: Array, at: Inputs) -> Array:
    """Rauch, Tung and Striebel's step, with the covariance as a sum of positive terms."""
    (m, P), (later_mean, later_cov) = _unpacked(filtered), _unpacked(later)
    ahead, cov = _predict(m, P, at)
    G = _solve_positive(code, cov, at["Phi"] @ P).T
    rest = np.eye(len(m), dtype=int).astype(object) - G @ at["Phi"]
    cov = rest @ P @ rest.T + G @ (_symmetric(at["Q"]) + later_cov) @ G.T
    return _packed(m + G @ (later_mean - ahead), cov)


def _moments(x: Array) -> tuple[Array, Array]:
    m, P = _unpacked(x)
    return m, P.diagonal()


def _write_moments(code: Sweeper, t: Step, x: Array) -> None:
    for name, values in zip(("mean", "variance"), _moments(x), strict=True):
        code.write(name, t, values)


def _by_moments(code: Sweeper, t: Step) -> Array:
    return _packed(code.read("d_mean", t), np.diag(code.read("d_variance", t)))


def _start(code: Sweeper) -> None:
    with code.channels():
        code.keep(0, _packed(code.read("first_mean"), code.read("first_cov")))


def estimate(code: Sweeper, smooth: bool) -> None:
    """Row `t` of the tape has the law of `x_t`. The filter alone needs a single row."""
    _start(code)
    with code.sweep() as t:
        at = _inputs(code, t, "y", "precision")
        x, term = _filter(code, code.kept(t if smooth else 0), at)
        code.keep(code.after(t) if smooth else 0, x)
        code.add("log_likelihood", 0, term)
        if not smooth:
            _write_moments(code, t, x)
    with code.channels():
        x = code.kept(code.steps if smooth else 0)
        for name, values in zip(("last_mean", "last_cov"), _unpacked(x), strict=True):
            code.write(name, 0, values)
        _write_moments(code, code.after(code.steps, -1), x)
    if smooth:
        with code.sweep(1, backward=True) as t:
            x = _smooth(code, code.kept(t), code.kept(code.after(t)), _inputs(code, t))
            code.keep(t, x)
            _write_moments(code, code.after(t, -1), x)


def pull_back(code: Sweeper, smooth: bool) -> None:
    """The estimates again, and then their sweeps in reverse.

    After the filtered laws the tape has one row for the cotangent in hand, and then the smoothed
    laws, each of which gives way to the cotangent of the filtered one.
    """
    carried = code.after(code.steps)

    def second(t: Step) -> Step:
        return code.builder.add(carried, t)

    _start(code)
    with code.sweep() as t:
        code.keep(code.after(t), _filter(code, code.kept(t), _inputs(code, t, "y", "precision"))[0])
    if smooth:
        with code.channels():
            code.keep(second(code.steps), code.kept(code.steps))
            code.keep(carried, _by_moments(code, 0))
        with code.sweep(1, backward=True) as t:
            later = code.kept(second(code.after(t)))
            code.keep(second(t), _smooth(code, code.kept(t), later, _inputs(code, t)))
        with code.sweep(1) as t:
            x, later, at = code.kept(t), code.kept(second(code.after(t))), _inputs(code, t)
            gradient = code.pull_back((_smooth(code, x, later, at), code.kept(carried)))
            code.keep(second(t), gradient(x))
            code.keep(carried, gradient(later) + _by_moments(code, t))
            for name, values in at.items():
                code.add(f"d_{name}", t, gradient(values))
    with code.channels():
        if smooth:
            code.keep(second(code.steps), code.kept(carried))
        by_cov = code.read("d_last_cov")
        code.keep(carried, _packed(code.read("d_last_mean"), by_cov + np.triu(by_cov, 1).T))
    with code.sweep(backward=True) as t:
        x, at = code.kept(t), _inputs(code, t, "y", "precision")
        by = code.kept(second(code.after(t))) if smooth else _by_moments(code, t)
        found, term = _filter(code, x, at)
        scored = [(term, code.read(x)) for x in ["d_log_likelihood"] if x in code.slots]
        gradient = code.pull_back((found, by + code.kept(carried)), *scored)
        code.keep(carried, gradient(x))
        for name, values in at.items():
            (code.add if values.ndim else code.write)(f"d_{name}", t, gradient(values))
    with code.channels():
        by_mean, by_cov = _unpacked(code.kept(carried))
        code.write("d_first_mean", 0, by_mean)
        code.write("d_first_cov", 0, np.tril(by_cov))
