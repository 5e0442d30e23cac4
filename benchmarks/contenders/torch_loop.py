"""The batched covariance-form Kalman filter that a torch user would write, under autograd."""

import math

import torch
from torch import Tensor
from workloads import Case

from contenders import Call
from contenders._torch import with_gradient


def log_likelihood(y: Tensor, Phi: Tensor, Q_sqrt: Tensor, C: Tensor, R_sqrt: Tensor) -> Tensor:
    B, T, m = y.shape
    Q, R = Q_sqrt @ Q_sqrt.mT, R_sqrt @ R_sqrt.mT
    seen = ~y.isnan()
    if not seen.all():  # A missing entry becomes an independent N(0, 1), observed at zero.
        mask = seen.to(y.dtype)[..., None]
        C, R = mask * C, mask * R * mask.mT + torch.diag_embed(1 - mask[..., 0])

    # Series that share their covariances become the columns of one mean.
    y = y.nan_to_num()
    columns = y.permute(1, 2, 0) if C.ndim == 2 else y.transpose(0, 1)[..., None]
    steps = [[M] * T if M.ndim == 2 else M.unbind(1) for M in (Phi, Q, C, R)]
    cov = torch.eye(Phi.shape[-1], dtype=y.dtype)
    mean = y.new_zeros(len(cov), 1)
    residuals, factors = [], []
    for y_t, Phi_t, Q_t, C_t, R_t in zip(columns, *steps, strict=True):
        mean, cov = Phi_t @ mean, Phi_t @ cov @ Phi_t.mT + Q_t
        cross = C_t @ cov
        S_sqrt = torch.linalg.cholesky(cross @ C_t.mT + R_t)
        gain = torch.linalg.solve_triangular(S_sqrt, cross, upper=False)
        residual = torch.linalg.solve_triangular(S_sqrt, y_t - C_t @ mean, upper=False)
        mean, cov = mean + gain.mT @ residual, cov - gain.mT @ gain
        residuals.append(residual)
        factors.append(S_sqrt)

    log_det = torch.stack(factors).diagonal(dim1=-2, dim2=-1).log().mean() * B * T * m
    squares = torch.stack(residuals).square().sum()
    return -log_det - (squares + int(seen.sum()) * math.log(2 * math.pi)) / 2


def prepare(case: Case, task: str) -> dict[str, Call]:
    return {"loop": with_gradient(log_likelihood, case)}
