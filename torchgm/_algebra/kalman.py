"""Kalman's two steps on a proper law, with no checks. Leading axes broadcast.

Their factors come back wide, so that a caller compresses once for both. Until then, derivatives
of all orders are exact.
"""

import torch
from torch import Tensor

from .arrays import diagonal, hstack, matmul, matvec, pad, row_norms, vstack
from .gaussian import Gaussian
from .linalg import eliminate, solve
from .linear_gaussian import LinearGaussian
from .steps import observed

_FEW_ROWS = 3  # up to which Gram-Schmidt on the whole batch beats a QR of each matrix


def time_update(x: Gaussian, law: LinearGaussian) -> Gaussian:
    """The law of the output of `law`. Its factor is `[Phi L, Q^{1/2}]`."""
    mean = matvec(law.matrix, x.mean)
    factor = hstack(matmul(law.matrix, x.cov_sqrt), law.noise_sqrt)
    return Gaussian(mean if law.offset is None else mean + law.offset, factor)


def measurement_update(
    x: Gaussian, law: LinearGaussian, y: Tensor, gaps: bool
) -> tuple[Gaussian, Tensor]:
    """The law of `x` given the output `y`, `[..., m]`, and the log-density of `y`, `[...]`.

    With `gaps`, a NaN says nothing. Where `C P C^T + R` is singular, the density is not finite.
    """
    H, z, N, log_c = observed(law, y, gaps)
    Z, X = hstack(matmul(H, x.cov_sqrt), N), pad(x.cov_sqrt, right=N.shape[-1])
    Z, X = (pad(A, right=max(Z.shape[-2] - A.shape[-1], 0)) for A in (Z, X))
    solver = _row_by_row if Z.shape[-2] <= _FEW_ROWS else _at_once
    pivots, whitened, move, factor = solver(Z, X, z - matvec(H, x.mean))
    regular = pivots > 8 * torch.finfo(Z.dtype).eps * row_norms(Z.detach())
    terms = pivots.where(regular, torch.nan).log() + whitened.square() / 2
    return Gaussian(x.mean + move, factor), log_c - terms.sum(-1)


def _at_once(Z: Tensor, X: Tensor, residual: Tensor) -> tuple[Tensor, ...]:
    S, K, rest = eliminate(Z, X)
    whitened = solve(S, residual.unsqueeze(-1)).squeeze(-1)
    return diagonal(S), whitened, matvec(K, whitened), rest


def _row_by_row(Z: Tensor, X: Tensor, residual: Tensor) -> tuple[Tensor, ...]:
    rows, left = vstack(Z, X), pad(residual, right=X.shape[-2])
    pivots, whitened = [], []
    for _ in range(Z.shape[-2]):
        row, rows = rows.split([1, rows.shape[-2] - 1], -2)
        first, left = left.split([1, left.shape[-1] - 1], -1)
        pivots.append(row_norms(row))
        whitened.append(first / pivots[-1])
        row = row / pivots[-1].unsqueeze(-1)
        share = (rows * row).sum(-1)
        rows = torch.addcmul(rows, share.unsqueeze(-1), row, value=-1)
        left = torch.addcmul(left, share, whitened[-1], value=-1)
    return hstack(*pivots), hstack(*whitened), -left, rows
