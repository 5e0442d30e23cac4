"""Batched array operations that broadcast, which their namesakes in torch do not."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest

import torch
from torch import Tensor


@lru_cache(maxsize=1024)
def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """`torch.broadcast_shapes`, which is too slow for a time loop."""
    sizes = [set(axis) - {1} for axis in zip_longest(*(s[::-1] for s in shapes), fillvalue=1)]
    if any(len(size) > 1 for size in sizes):
        raise ValueError(f"the shapes {[list(s) for s in shapes]} do not broadcast")
    return torch.Size(size.pop() if size else 1 for size in reversed(sizes))


def cat(parts: Sequence[Tensor], dim: int) -> Tensor:
    """Concatenate along `dim`, and broadcast the other axes."""
    if dim >= 0:
        dim -= parts[0].ndim
    shape = list(broadcast(*((*p.shape[:dim], 1, *p.shape[dim:][1:]) for p in parts)))
    shape[dim] = -1
    return torch.cat([p.expand(shape) for p in parts], dim)


def hstack(*blocks: Tensor) -> Tensor:
    """`[A, B, ...]`."""
    return cat(blocks, -1)


def vstack(*blocks: Tensor) -> Tensor:
    """`[A; B; ...]`."""
    return cat(blocks, -2)


def pad(A: Tensor, left: int = 0, right: int = 0) -> Tensor:
    """`[0, A, 0]`, with so many columns of zeros on each side."""
    return torch.nn.functional.pad(A, (left, right)) if left or right else A


def widen(A: Tensor, columns: int) -> Tensor:
    """`[A, 0]`, with at least so many columns."""
    return pad(A, right=max(columns - A.shape[-1], 0))


def eye(n: int, like: Tensor) -> Tensor:
    """The identity, `[n, n]`, with the dtype and device of `like`."""
    return torch.eye(n, dtype=like.dtype, device=like.device)


def matmul(A: Tensor, B: Tensor) -> Tensor:
    """`A B`, as one large product where the batch shares `B`."""
    if A.ndim >= B.ndim > 2 and B.shape[:-2].numel() == 1:
        return A.contiguous() @ B.reshape(B.shape[-2:])
    return A @ B


def widely_shared(A: Tensor, x: Tensor) -> bool:
    """Whether each matrix `[..., d, k]` meets so many vectors `[..., j]` that sharing it pays."""
    return 16 * A.shape[:-2].numel() < x.shape[:-1].numel()


def matvec(A: Tensor, x: Tensor) -> Tensor:
    """`A x`: `[..., d, k]` and `[..., k]` to `[..., d]`."""
    if widely_shared(A, x):
        return torch.einsum("...dk,...k->...d", A, x)  # one large product; `@` would copy `A`
    return (A @ x.unsqueeze(-1)).squeeze(-1)


def diagonal(A: Tensor) -> Tensor:
    """`[..., d, d]` to `[..., d]`."""
    return A.diagonal(dim1=-2, dim2=-1)


def row_norms(A: Tensor) -> Tensor:
    """`[..., d, k]` to `[..., d]`."""
    return torch.linalg.vector_norm(A, dim=-1)
