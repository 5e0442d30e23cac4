"""Triangular square roots, and their derivatives.

Autograd through `torch.linalg.qr` gives NaN for the rank-deficient matrices that every series
has. So QR only ever sees detached values here, and the derivatives are attached afterwards.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .arrays import diagonal, eye, hstack, matvec, pad, row_norms, vstack, widely_shared, widen
from .devices import has_float64
from .transforms import differentiated, forward_rule, last_derivative


def solve(L: Tensor, B: Tensor) -> Tensor:
    """`L^-1 B`, for lower triangular `L`."""
    return torch.linalg.solve_triangular(L, B, upper=False)


def solve_transposed(L: Tensor, B: Tensor) -> Tensor:
    """`L^-T B`, for lower triangular `L`."""
    return torch.linalg.solve_triangular(L.mT, B, upper=True)


def log_det(L: Tensor) -> Tensor:
    """`log det L`, for triangular `L` with a positive diagonal."""
    return diagonal(L).contiguous().log().sum(-1)


def _qr_by_reflectors(A: Tensor) -> tuple[Tensor, Tensor]:
    """Reduced QR from batched operations alone: CUDA builds Q one matrix at a time."""
    k, d = A.shape[-2:]
    packed, tau = torch.geqrf(A)
    Q = eye(k, A)[:, :d]
    reflectors = packed.tril(-1) + Q
    for i in reversed(range(d)):
        v = reflectors[..., i, None]
        Q = Q - tau[..., i, None, None] * v * (v.mT @ Q)
    return Q, packed[..., :d, :].triu()


def with_svd(function: Callable[[Tensor], Any], A: Tensor) -> Any:
    """A `function` that needs an SVD or a QR of `A`. For MPS the CPU computes it.

    MPS has no SVD, and its QR takes small columns for zero by an absolute threshold.
    """
    if has_float64(A.device):
        return function(A)
    return tree_map_only(Tensor, lambda x: x.to(A.device), function(A.cpu()))


def _signs(U: Tensor) -> Tensor:
    return torch.ones_like(U[..., :1]).copysign(diagonal(U).unsqueeze(-1))


def _factor(Z: Tensor) -> Tensor:
    U = with_svd(lambda A: torch.linalg.qr(A, mode="r").R, Z.detach().mT)
    return (_signs(U) * U).mT


def _factors(Z: Tensor) -> tuple[Tensor, Tensor]:
    qr = _qr_by_reflectors if Z.is_cuda else torch.linalg.qr
    V, U = with_svd(qr, Z.detach().mT)
    signs = _signs(U)
    return (signs * U).mT, signs * V.mT


def lq(Z: Tensor) -> tuple[Tensor, Tensor]:
    """`Z = L W` for `Z` of full row rank, `[..., d, k]`. Derivatives of all orders are exact.

    `L` is lower triangular with a positive diagonal, `[..., d, d]`, and `W` has orthonormal rows,
    `[..., d, k]`.
    """
    L, W = _factors(Z)
    if not differentiated(Z):
        return L, W
    # X X^T is the identity in value, so this Cholesky factor costs no accuracy.
    X = W + solve(L, Z - Z.detach())
    correction = torch.linalg.cholesky_ex(X @ X.mT).L
    return L @ correction, solve(correction, X)


def triangularize(Z: Tensor) -> Tensor:
    """The `L` of `lq`: `L L^T = Z Z^T`, for `Z` of full row rank."""
    return lq(Z)[0] if differentiated(Z) else _factor(Z)


def eliminate(Z: Tensor, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`S`, `K` and `rest`, where `[S, 0; K, rest]` has the Gram matrix of `[Z; X]`.

    `Z`, `[..., d, k]`, has full row rank, and `S` is its triangular factor. `X` has any rank.
    """
    d = Z.shape[-2]
    if differentiated(Z, X):
        S, W = lq(Z)
        # What `Z` explains is taken out first, with a constant gain. Otherwise the derivative of
        # `W` would square a wide `X`, and the result would have to cancel.
        gain = solve_transposed(S.detach(), W.detach() @ X.detach().mT).mT
        X = X - gain @ Z
        K = X @ W.mT
        return S, gain @ S + K, X - K @ W
    array = _factor(vstack(Z, X))
    return array[..., :d, :d], array[..., d:, :d], array[..., d:, d:]


class _Compress(torch.autograd.Function):
    """`L = Z W^T` with `W` held constant, which gives `L L^T` the derivative of `Z Z^T`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(Z: Tensor, L: Tensor, W: Tensor) -> Tensor:
        return L.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        Z, _, W = inputs
        ctx.save_for_backward(W, Z)
        ctx.save_for_forward(W, Z)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return grad @ last_derivative(*ctx.saved_tensors), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with forward_rule(ctx) as saved:
            return tangents[0] @ last_derivative(*saved).mT


def compress(Z: Tensor) -> Tensor:
    """A lower triangular `L` with `L L^T = Z Z^T`, at any rank: `[..., d, k]` to `[..., d, d]`.

    The first derivative is right for whatever depends on `L` through `L L^T`. The second would
    be wrong, so it raises.
    """
    Z = widen(Z, Z.shape[-2])
    return _Compress.apply(Z, *_factors(Z)) if differentiated(Z) else _factor(Z)


def compress_rows(A: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """`[A, b]` in `n + 1` rows with the same Gram matrix, from `[..., r, n]` and `[..., r]`."""
    r, n = A.shape[-2:]
    if not widely_shared(A, b) or r < n or differentiated(A, b):
        rows = compress(hstack(A, b.unsqueeze(-1)).mT).mT
        return rows[..., :-1], rows[..., -1]
    # One factorisation serves every `b`, and the result stays shared.
    L, W = _factors(A.mT)
    kept = matvec(W, b)
    leftover = row_norms((b - matvec(W.mT, kept)).unsqueeze(-2))
    return pad(L, right=1).mT, torch.cat([kept, leftover], -1)


def _regular(L: Tensor) -> Tensor:
    """`[..., 1, 1]`: whether the entries of a triangular factor follow its covariance smoothly."""
    floor = torch.finfo(L.dtype).eps ** (1 / 3) * row_norms(L)
    return (diagonal(L) > floor).all(-1)[..., None, None]


def entrywise(L: Tensor) -> Tensor:
    """A result of `compress`, with a derivative that is right entry by entry where one exists.

    That is where `L` has full rank. Turning `L` by a skew matrix leaves `L L^T` alone, and the
    turn taken here is the one that keeps `L` triangular.
    """
    if not differentiated(L):
        return L
    value = L.detach()
    regular = _regular(value)
    upper = solve(value.where(regular, eye(L.shape[-1], L)), L - value).triu(1) * regular
    return L - value @ (upper - upper.mT)


def by_covariance(L: Tensor, by_L: Tensor) -> Tensor:
    """A derivative by the triangular factor `L`, as one by `L L^T`. Its symmetric part counts.

    Below full rank it is the `S` that best fits `by_L = 2 S L`. Like `compress`, that is right
    for whatever depends on `L` through `L L^T`.
    """
    value, identity = L.detach(), eye(L.shape[-1], L)
    regular = _regular(value)
    inverse = solve(L.where(regular, identity), identity)
    inner = (L.mT @ by_L) * (torch.ones_like(identity).tril() - identity / 2)
    result = inverse.mT @ inner @ inverse
    if regular.all():
        return result
    units, rest = row_norms(value).unsqueeze(-1), ~regular[..., 0, 0]
    units = units.where(units > 0, 1)
    U, V_T, values = (torch.zeros_like(x) for x in (value, value, value[..., 0]))
    U[rest], values[rest], V_T[rest] = with_svd(torch.linalg.svd, (value / units)[rest])
    fitted = U.mT @ (units * by_L) @ V_T.mT * values.unsqueeze(-2)
    squares = values.square().unsqueeze(-1) + values.square().unsqueeze(-2)
    squares = squares.where(squares > (16 * torch.finfo(L.dtype).eps) ** 2, torch.inf)
    return result.where(regular, (U / units) @ (fitted / squares) @ (U / units).mT)
