"""Gradients in the model's tensors, a step at a time. `plain/gradient.py` has them in torch.

The *score* of a law is the log-likelihood's gradient in its offset. Every gradient of the
log-likelihood is the expectation of a product with it, and every gradient of `tilt . path` is how
the tilt moves that. A vector here has two columns: its mean, and that move.
"""

from typing import NamedTuple

import numpy as np

from .algebra import zeros
from .tracer import Array, Step, Tracer

# The tensors of each law: its matrix, its noise, its offset, and the point of its tangent.
PRIOR = ("flat_basis", "cov_sqrt", "mean", "")
TRANSITION = ("Phi", "Q_sqrt", "u", "Phi_at")
OBSERVATION = ("C", "R_sqrt", "d", "C_at")


class Score(NamedTuple):
    """The score of a law, with its covariances, which a tilt does not move."""

    vector: Array
    with_state: Array
    with_itself: Array  # less the precision of the law's residual


def terms(code: Tracer, law: tuple[str, ...], t: Step, score: Score, x: Array) -> dict[str, Array]:
    """What a law adds at step `t`, where it is given `x`, to each gradient that is wanted."""
    (matrix, noise, offset, at), x, vector = law, x.copy(), score.vector
    if at in code.slots:
        x[:, 0] -= code.read(at, t)

    def product(other: Array, covariance: Array) -> Array:
        if "tilt" in code.slots:
            return vector @ other[:, ::-1].T
        return np.outer(vector[:, 0], other[:, 0]) + covariance

    by_offset = vector[:, int("tilt" in code.slots)]
    formulas = {
        matrix: lambda: product(x, score.with_state),
        noise: lambda: product(vector, score.with_itself) @ code.read(noise, t),
        offset: lambda: by_offset,
        at: lambda: -by_offset @ code.read(matrix, t),
    }
    if law is OBSERVATION:
        formulas["R_std"] = lambda: (
            product(vector, score.with_itself).diagonal() * code.read("R_std", t)
        )
        formulas["y"] = lambda: -by_offset
    return {f"d_{name}": f() for name, f in formulas.items() if f"d_{name}" in code.slots}


def absent(code: Tracer, law: tuple[str, ...]) -> dict[str, Array]:
    """The `terms` of a law that is not used."""
    names = [f"d_{name}" for name in law if f"d_{name}" in code.slots]
    return {name: zeros(*code.slots[name].shape) for name in names}
