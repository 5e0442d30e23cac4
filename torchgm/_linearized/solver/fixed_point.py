"""Fixed points of a map on vectors `[..., N]`, for each series on its own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..._algebra.arrays import eye
from ..._algebra.errors import NumericalError
from ..._algebra.transforms import batched

_DEPTH = 6  # steps that are mixed

VJP = Callable[[Tensor], Tensor]


def name_series(mask: Tensor) -> str:
    """Words for the true entries of `mask`, `[*batch]`."""
    if mask.numel() == 1:
        return ""
    found = [index[0] if len(index) == 1 else tuple(index) for index in mask.nonzero().tolist()]
    more = f" and {len(found) - 10} more" if len(found) > 10 else ""
    return f" in series {', '.join(map(str, found[:10]))}{more}"


class Anderson:
    """Anderson's acceleration: the mix of the last few steps whose residual is least."""

    def __init__(self) -> None:
        self._residuals: list[Tensor] = []
        self._targets: list[Tensor] = []
        self._gram = self._valid = torch.empty(0)  # [..., k, k] and [..., k], once there is a step

    def forget(self, series: Tensor) -> None:
        """Drop the history of the series in a mask."""
        if self._targets:
            self._valid = self._valid & ~series[..., None]

    def mix(self, target: Tensor, residual: Tensor) -> Tensor:
        """The next point, given the map's value and its residual in units that suit it."""
        self._residuals = [residual, *self._residuals[: _DEPTH - 1]]
        self._targets = [target, *self._targets[: _DEPTH - 1]]
        products = torch.stack([torch.linalg.vecdot(residual, x) for x in self._residuals], -1)
        k = products.shape[-1]
        gram, valid = products[..., None].repeat_interleave(k, -1), torch.ones_like(products).bool()
        if k > 1:
            gram[..., 0, :], gram[..., 1:, 1:] = products, self._gram[..., : k - 1, : k - 1]
            valid[..., 1:] = self._valid[..., : k - 1]
        self._gram, self._valid = gram, valid
        inverse = gram.diagonal(0, -2, -1).clamp(min=torch.finfo(gram.dtype).tiny).rsqrt() * valid
        ridge = torch.finfo(gram.dtype).eps ** 0.75 * eye(gram.shape[-1], gram)
        gram = gram * inverse[..., None] * inverse[..., None, :] + ridge
        inverse = inverse / inverse.amax(-1, keepdim=True)
        weights = torch.linalg.solve_ex(gram, inverse[..., None]).result[..., 0] * inverse
        weights = weights / weights.sum(-1, keepdim=True)
        mixed = weights[..., :1] * target
        for i in range(1, k):
            mixed.addcmul_(weights[..., i, None], self._targets[i])
        return mixed


def _solve_adjoint(weight: Tensor, vjp: VJP, unit: Tensor, tolerance: float, most: int) -> Tensor:
    """`a = weight + vjp(a)`."""
    adjoint, history = weight, Anderson()
    size = (weight * unit).norm(dim=-1)
    running = size > 0
    for _ in range(most):
        target = weight + vjp(adjoint)
        residual = (target - adjoint) * unit
        adjoint = history.mix(target, residual).where(running[..., None], adjoint)
        running &= ~(residual.norm(dim=-1) <= tolerance * size)
        if not running.any():
            return adjoint
    raise NumericalError(
        f"the gradient did not converge in {most} iterations{name_series(running)}: the mode is "
        "too nearly flat in some direction. Raise max_iterations"
    )


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, after: Tensor, *settings: Any) -> Tensor:
        ctx.settings = settings
        return after.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weight: Tensor) -> Any:
        if batched(weight):
            raise NotImplementedError(
                "the gradient of this Linearized iterates until it converges, so it does not run "
                "under vmap: take one backward pass at a time, as with vectorize=False"
            )
        return _solve_adjoint(weight, *ctx.settings), None, None, None, None


def by_autograd(after: Tensor, before: Tensor) -> VJP:
    """The transposed derivative of the map from `before` to `after`."""
    return lambda weight: torch.autograd.grad(
        after, before, weight, retain_graph=True, materialize_grads=True
    )[0]


def follow(after: Tensor, vjp: VJP, unit: Tensor, tolerance: float, most: int) -> Tensor:
    """`after`, which is the map at its fixed point, with that fixed point's gradient.

    Args:
        vjp: The map's transposed derivative there.
    """
    return _Implicit.apply(after, vjp, unit, tolerance, most)
