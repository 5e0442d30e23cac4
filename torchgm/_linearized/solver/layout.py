"""Paths with time innermost in memory, where torch is several times quicker on few states."""

from torch import Tensor

from ..._algebra import arrays


def along_time(x: Tensor) -> Tensor:
    """`x`, `[..., T, n]`, with the steps of each state side by side in memory."""
    return x if x.stride(-2) == 1 else x.mT.contiguous().mT


def matvec(A: Tensor, x: Tensor) -> Tensor:
    """`A x` at each step, for `x`, `[..., T, n]`. It keeps time innermost where both have it so."""
    if A.ndim == 2 and x.stride(-2) == 1:
        return (A.expand(*x.shape[:-2], -1, -1) @ x.mT).mT
    if A.ndim == 2 or A.stride(-3) != 1 or not x.shape[-1]:
        return arrays.matvec(A, x)
    columns, entries = A.movedim(-3, -1).unbind(-2), along_time(x).mT.unsqueeze(-3).unbind(-2)
    product = columns[0] * entries[0]
    for column, entry in zip(columns[1:], entries[1:], strict=True):
        product.addcmul_(column, entry)
    return product.mT
