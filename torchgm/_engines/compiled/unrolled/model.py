"""The model at a step, from tensors with the names of a `Problem`'s.

With `Phi_at`, the transition's mean is `u + Phi (x - Phi_at)`, and likewise with `C_at`.
"""

import numpy as np

from .algebra import triangularize, zeros
from .tracer import Array, Step, Tracer

Law = tuple[Array, Array, Array]  # a matrix, a factor of the noise, and an offset
Seen = tuple[Array, Array, Array, Array]


def _offset(code: Tracer, name: str, matrix: Array, at: str, t: Step) -> Array:
    offset = code.read(name, t) if name in code.slots else zeros(len(matrix))
    return offset - matrix @ code.read(at, t) if at in code.slots else offset


def transition(code: Tracer, t: Step) -> Law:
    """`Phi`, `Q^{1/2}` and `u`."""
    Phi = code.read("Phi", t)
    return Phi, code.read("Q_sqrt", t), _offset(code, "u", Phi, "Phi_at", t)


def prior(code: Tracer) -> Law:
    """As a transition from its flat coordinates."""
    mean = code.read("mean", 0)
    basis = code.read("flat_basis", 0) if "flat_basis" in code.slots else zeros(len(mean), 0)
    return basis, code.read("cov_sqrt", 0), mean


def seen(code: Tracer, t: Step) -> Seen:
    """`C`, a triangular `R^{1/2}`, `y - d`, and ones where `y` is there.

    A missing entry becomes a row that says nothing.
    """
    y, C = code.read("y", t), code.read("C", t)
    pairs = zip(y, y - _offset(code, "d", C, "C_at", t), strict=True)
    residual = np.array([code.choose(x, "==", x, z, 0) for x, z in pairs])
    there = np.array([code.choose(x, "==", x, 1, 0) for x in y])
    if "R_std" in code.slots:
        N = np.diag(1 - there + there * code.read("R_std", t))
    else:
        N = np.hstack([np.diag(1 - there), there[:, None] * code.read("R_sqrt", t)])
    return there[:, None] * C, triangularize(code, N, len(y))[:, : len(y)], residual, there


def seen_with_prior(code: Tracer, on_first: bool) -> Seen:
    """What is observed of the state that has the prior."""
    (n,) = code.slots["mean"].shape
    return seen(code, 0) if on_first else (zeros(0, n), zeros(0, 0), zeros(0), zeros(0))
