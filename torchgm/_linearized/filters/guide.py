"""Where to send particles: the backward likelihoods of the Gaussian stand-in at the mode.

A step's noise `e` is drawn from its law given all the data from that step on, and the particle
moves by the true dynamics. So any guide leaves the estimate unbiased, and a good one steadies it.
"""

from typing import NamedTuple

from torch import Tensor

from ..._algebra.arrays import eye, hstack, matvec
from ..._algebra.flat import LOG_2PI
from ..._algebra.likelihood import Likelihood
from ..._algebra.linalg import log_det, solve_transposed, triangularize
from ..._algebra.steps import as_transition
from ..solver.gaussian_noise import squared
from ..solver.stand_in import StandIn
from .sequence import each_step


def times(A: Tensor, x: Tensor) -> Tensor:
    """`A x`, for many particles `x`."""
    return A[..., 0] * x if A.shape[-1] == 1 else matvec(A, x)


class Twist(NamedTuple):
    """The law of `e` in `x = mean + N e`, given `mean` and a likelihood of `x`."""

    gain: Tensor  # [..., k, n], of the mean
    shift: Tensor  # [..., k]
    root: Tensor  # [..., k, k]
    log_det: Tensor  # [...], of the root

    @staticmethod
    def of(h: Likelihood, N: Tensor, proper: Tensor) -> "Twist":
        """`proper`, `[..., k]`, is one where `e` is standard normal, and zero where it is flat."""
        A = (h.C_bar @ N).mT
        R = triangularize(hstack(proper.diag_embed(), A))
        root = solve_transposed(R, eye(R.shape[-1], R))
        K = root @ (root.mT @ A)
        return Twist(-K @ h.C_bar, matvec(K, h.y_bar), root, -log_det(R))

    def draw(self, mean: Tensor, white: Tensor, proper: Tensor | None = None) -> tuple[Tensor, ...]:
        """`e` from `white` noise, and the log-ratio of its own density to this one."""
        e = times(self.gain, mean) + times(self.root, white) + self.shift
        square = (
            squared(e) if proper is None else squared(proper * e) - (1 - proper).sum(-1) * LOG_2PI
        )
        return e, (squared(white) - square) / 2 + self.log_det


class Guide:
    """For each step, the twist of its noise and the likelihood of what follows it.

    Args:
        used: `[...]`. The other series follow their dynamics.
    """

    def __init__(self, model: StandIn, used: Tensor) -> None:
        futures, T = model.ssm.future_likelihoods(model.y), model.y.shape[-2]
        first, now, later = futures.initial, futures.inclusive, futures.exclusive
        first = Likelihood(first.C_bar[..., None, :, :], first.y_bar[..., None, :], first.log_c)
        self.used = used[..., None]
        rows = self.used[..., None]
        first, now, later = (
            Likelihood(h.C_bar * rows[..., None], h.y_bar * rows, h.log_c)
            for h in (first, now, later)
        )
        basis, L, _ = as_transition(model.initial)._parts()
        self.first_noise = hstack(L, basis)[..., None, :, :]
        absent = (basis == 0).all(-2).to(L)
        self.proper = hstack(L.new_ones(L.shape[-1]), absent)[..., None, :]
        self.first = Twist.of(first, self.first_noise, self.proper)

        N, expected = model.transition.tangent.law._parts()[1:]
        twists = Twist.of(now, N, N.new_ones(N.shape[-1]))
        parts = (each_step(x, axes, T) for x, axes in zip(twists, (2, 1, 2, 0), strict=True))
        self.twists = [Twist(*step) for step in zip(*parts, strict=True)]
        self.expected = each_step(expected, 1, T)  # of a function, whose angles are near the mode's
        self._later = each_step(later.C_bar, 2, T), each_step(later.y_bar, 1, T)

    def look_ahead(self, t: int, x: Tensor) -> Tensor | float:
        """The log-likelihood of the data after step `t`, but for a constant."""
        C_bar, y_bar = self._later
        if t == len(y_bar) - 1:
            return 0.0
        return squared(y_bar[t] - times(C_bar[t], x)) / -2
