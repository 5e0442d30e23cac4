"""Kim's log-likelihood from the kernel, on which a fit spends all its time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._algebra.arrays import cat, eye, hstack, vstack, widen
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.steps import compose
from .._algebra.transforms import differentiated, last_derivative
from .._engines import dispatch


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, found: list[Tensor], *given: Tensor) -> Tensor:
        ctx.save_for_backward(*given, *found[1:])
        return found[0].clone()

    @staticmethod
    def backward(ctx: Any, by: Tensor) -> Any:
        pairs = zip(ctx.saved_tensors[:3], ctx.saved_tensors[3:], (2, 2, 3), strict=True)
        return None, *(by[(..., *[None] * i)] * last_derivative(x, own) for own, x, i in pairs)


def _rows(move: LinearGaussian, sensor: LinearGaussian, *rest: Tensor) -> Tensor:
    """As the kernel's `launch` takes them."""
    (Phi, Q_sqrt, u), (A, N, b) = move._parts(), compose(move, sensor)._parts()
    A, noise = vstack(A, Phi).flatten(-2), vstack(N, widen(Q_sqrt, N.shape[-1]))
    return hstack(A, cat([b, u], -1), (noise @ noise.mT).flatten(-2), *rest)


def log_likelihood(
    y: Tensor,
    prior: Sequence[Tensor],
    switches: Tensor,
    laws: Sequence[Tensor],
    feedback: Tensor | None,
    on_first: bool,
) -> Tensor | None:
    """From the tensors of a `JumpMarkov`. None where the filter in square roots must serve."""
    if not y.is_cpu:
        return None
    (first, mean, L), laws = (x.double() for x in prior), [x.double() for x in laws]
    n, now = mean.shape[-1], [x.select(-i, 0) for x, i in zip(laws, (4, 4, 3) * 2, strict=True)]
    start, still = LinearGaussian(0 * eye(n, mean), L, mean), mean.new_zeros(n)
    start = start if on_first else compose(start, LinearGaussian(*now[:3]))
    pull = still if feedback is None else feedback.double()
    given = (
        y.double(),
        _rows(start, LinearGaussian(*now[3:]), first[..., None, :], still),
        _rows(LinearGaussian(*laws[:3]), LinearGaussian(*laws[3:]), switches.double(), pull),
    )
    wanted = differentiated(*given)
    found = dispatch.over_regimes("switching", *given, n, feedback is not None, wanted)
    if found is None or not found[0].isfinite().all():
        return None
    return (_Compiled.apply(found, *given) if wanted else found[0]).to(y.dtype)
