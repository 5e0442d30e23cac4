"""Draws from the posterior as smoothed means.

Add a draw of each noise to its offset, and one of the prior to its mean. The smoothed mean of that
model is a draw from the posterior of the first, so its gradient needs no derivative of a factor.
"""

from typing import Any

import torch
from torch import Tensor

from .._algebra.transforms import transformed
from .._engines.dispatch import Request
from .._engines.problem import BATCH_AXES_END, Problem


class _OneEach(torch.autograd.Function):
    """`L e` with a matrix for each vector. torch's batched outer product is slow at these sizes."""

    @staticmethod
    def forward(ctx: Any, L: Tensor, e: Tensor) -> Tensor:
        ctx.save_for_backward(e)
        return (L @ e.unsqueeze(-1)).squeeze(-1)

    @staticmethod
    def backward(ctx: Any, derivative: Tensor) -> Any:
        return derivative.unsqueeze(-1) * ctx.saved_tensors[0].unsqueeze(-2), None


def _times(L: Tensor, e: Tensor) -> Tensor:
    if L.shape[:-2] == e.shape[:-1] and not transformed():
        return _OneEach.apply(L, e)
    return torch.einsum("...dk,...k->...d", L, e)


def perturbed(request: Request, count: int) -> Request:
    """So many of these for each series, on a last batch axis along which they share all else."""
    fields = {}
    for name, x in request.problem._asdict().items():
        has_batch = x is not None and x.ndim > -BATCH_AXES_END[name]
        fields[name] = x.unsqueeze(BATCH_AXES_END[name] - 1) if has_batch else x
    p, batch = Problem(**fields), torch.Size([*request.batch, count])

    def moved(offset: Tensor | None, L: Tensor, *steps: int, diagonal: bool = False) -> Tensor:
        e = torch.randn(*batch, *steps, L.shape[-1], dtype=L.dtype, device=L.device)
        noise = L * e if diagonal else _times(L, e)
        return noise if offset is None else offset + noise

    T, R = p.y.shape[-2], p.R_sqrt if p.R_std is None else p.R_std
    assert R is not None
    mean, u = moved(p.mean, p.cov_sqrt), moved(p.u, p.Q_sqrt, T)
    d = moved(p.d, R, T, diagonal=p.R_std is not None)
    return Request(p._replace(mean=mean, u=u, d=d), batch, request.engine)
