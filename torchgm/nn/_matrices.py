"""Building small matrices whose leading axes broadcast."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad


def eye(n: int, like: Tensor) -> Tensor:
    return torch.eye(n, dtype=like.dtype, device=like.device)


def join(matrices: Sequence[Tensor], axis: int) -> Tensor:
    """Put matrices side by side (`axis=-1`) or one above another (`axis=-2`)."""
    if len(matrices) == 1:
        return matrices[0]
    if any(x.ndim > 2 for x in matrices):
        leading = torch.broadcast_shapes(*(x.shape[:-2] for x in matrices))
        matrices = [x.expand(*leading, -1, -1) for x in matrices]
    return torch.cat(tuple(matrices), axis)


def block_diagonal(matrices: Sequence[Tensor]) -> Tensor:
    if all(x.ndim == 2 for x in matrices):
        return torch.block_diag(*matrices)
    rows, before, after = [], 0, sum(x.shape[-1] for x in matrices)
    for x in matrices:
        after -= x.shape[-1]
        rows.append(pad(x, (before, after)))
        before += x.shape[-1]
    return join(rows, -2)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor; NaN where the matrix is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] > 0, torch.nan, factor)


def lower_inverse(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, eye(factor.shape[-1], factor), upper=False)
