"""A family's stand-ins for many channels, in about as many rows as there are states."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from ..._algebra.arrays import diagonal, eye, matvec
from ..._algebra.flat import LOG_2PI
from ..._algebra.linalg import compress_rows, solve, solve_transposed
from ..._algebra.linear_gaussian import LinearGaussian
from ..._inference.posterior import Posterior
from .family import FamilyTerm, Parabola
from .points import ExpansionPoint
from .terms import Expansion, Line, sum_of_squares, total

_LEAST_PIVOT = (
    1e-6  # squared, as a share of its diagonal entry: the digits that a Gram matrix loses
)


class _Factored(torch.autograd.Function):
    """`A` and `u` from `A^T A` and `A^T u`, and where they are too weakly determined to be used.

    The derivative is right for what depends on those products alone, and far quicker than
    Cholesky's, since `A` need not stay triangular.
    """

    @staticmethod
    def forward(ctx: Any, gram: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        L, failed = torch.linalg.cholesky_ex(gram)
        weak = (failed > 0) | (diagonal(L).square() < _LEAST_PIVOT * diagonal(gram)).any(-1)
        if weak.any():
            L[weak] = eye(L.shape[-1], L)
        A, u = L.mT, solve(L, pull[..., None])[..., 0]
        ctx.save_for_backward(A, u)
        if not ctx.needs_input_grad[0]:
            ctx.mark_non_differentiable(A)
        return A, u, weak

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_A: Tensor, by_u: Tensor, _: Tensor) -> tuple[Tensor | None, Tensor]:
        A, u = ctx.saved_tensors
        by_pull = solve_transposed(A.mT, by_u[..., None])
        if not ctx.needs_input_grad[0]:
            return None, by_pull[..., 0]
        by_A = by_A.addcmul(u[..., None], by_pull.mT, value=-1).mul_(0.5)
        return solve_transposed(A.mT, by_A).mT, by_pull[..., 0]


class ManyChannels(FamilyTerm):
    """It is expanded about a path, and needs no sites but to find a first one."""

    @staticmethod
    def suits(matrix: Tensor) -> bool:
        m, n = matrix.shape[-2:]
        return m >= max(2 * n, 16)

    def _local_average(self, y: Tensor) -> Tensor:
        """The first pass pools the channels, so there is no need to pool the steps."""
        values = self.observed(y)
        return values.lerp(values.mean(-2, keepdim=True), 0.5)

    def expand(self, point: ExpansionPoint, for_step: bool = False) -> Expansion:
        if point.sites is not None or point.path is None:
            return super().expand(point)
        states = point.path[..., 1:, :].contiguous()
        return Collapsed(self, self.signal(states), states, for_step)


class Collapsed(Parabola):
    """The parabolas of a step add up to `|u|^2 / 2 - |u - A (x - states)|^2 / 2`, where
    `A^T A = C^T W C` and `A^T u = C^T g`. So `u + A states` stands in, with unit noise.

    Args:
        states: Those that give `signal`. Without them, only the stand-in's posterior is right.
        for_step: Whether it only serves a step from the mode. That is zero whatever the curvature,
            which then needs no gradient.
    """

    def __init__(
        self, term: FamilyTerm, signal: Tensor, states: Tensor | None, for_step: bool = False
    ) -> None:
        self._states, self._for_step = states, for_step
        super().__init__(term, signal)

    def _stand_in(self) -> tuple[LinearGaussian, Tensor]:
        law, slope = self.term.law, self.slope
        if self._states is None:
            reach = self.signal if law.offset is None else self.signal - law.offset
            slope = slope.addcmul(self.term.observed(self.weight), reach)
        A, self._u = self._rows(law.matrix, slope)
        y = self._u if self._states is None else self._u + matvec(A, self._states)
        return LinearGaussian.diagonal(A, A.new_ones(A.shape[-2])), y

    def _with_gaps(self, y: Tensor) -> Tensor:
        return y  # a gap has no weight in it

    def _rows(self, C: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """`A` and `u`, by Cholesky's factor, and by QR at the steps that leave a state unseen."""
        weight, n = self.term.observed(self.weight), C.shape[-1]
        if C.ndim == 2 or C.shape[-3] == 1:
            rows = C if C.ndim == 2 else C.squeeze(-3)
            gram = weight @ (rows[..., None] * rows[..., None, :]).flatten(-2)
            gram, pull = gram.unflatten(-1, (n, n)), slope @ rows
        else:
            gram, pull = C.mT @ (weight[..., None] * C), matvec(C.mT, slope)
        A, u, weak = _Factored.apply(gram.detach() if self._for_step else gram, pull)
        if not weak.any():
            return A, u
        A, u = pad(A, (0, 0, 0, 1)), pad(u, (0, 1))
        root = self.weight[weak].sqrt()
        scaled = (root * ~self.term.missing[weak])[..., None] * C.expand(*slope.shape, n)[weak]
        by_qr = compress_rows(scaled, slope[weak] / root)
        return A.index_put((weak,), by_qr[0]), u.index_put((weak,), by_qr[1])

    def next_sites(self, posterior: Posterior) -> None:
        return None

    def correction(self, posterior: Posterior | None) -> Tensor:
        return total(self.value) + total(self._u.square() + LOG_2PI) / 2

    def along(self, step: ExpansionPoint) -> Line:
        assert step.path is not None
        change = matvec(self.law.matrix, step.path[..., 1:, :])
        slope, curvature = total(change * self._u), sum_of_squares(change)

        def surprise(there: Expansion, share: Tensor) -> Tensor:
            assert isinstance(there, Parabola)
            return total(there.value - self.value) - share * (slope - share * curvature / 2)

        return Line(curvature, surprise)
