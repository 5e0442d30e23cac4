"""Many steps of one SDE, from the Taylor series of its transition about a few step lengths.

The noise factor has a series of its own, so no step needs a factorisation, and none forms `Q`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .arrays import diagonal, eye, row_norms
from .linalg import solve

_TERMS = {torch.float32: 11, torch.float64: 20}


class Nodes(NamedTuple):
    """`K` step lengths, and where each of `N` steps lies among them."""

    dt: Tensor  # [K]
    model: Tensor  # [K], the index of its SDE
    radius: Tensor  # [K]
    nearest: Tensor  # [N], the index of a node
    place: Tensor  # [N], the distance from it, in radii


def nodes(A: Tensor, B: Tensor, dt: Tensor, model: Tensor) -> Nodes:
    """For SDEs `[M, n, ...]` and steps `[N]`. Widths are powers of two, so `place` is exact."""
    size = A.detach().abs()
    norm = size.sum(-1).amax(-1).clamp(min=1e-30)
    # Nearly the norm in the best units, and zero for an integrator.
    power = torch.linalg.matrix_power(size / norm[:, None, None], 8).sum(-1).amax(-1)
    widest = (-(norm * power ** (1 / 8)).log2()).floor()
    # The factor is singular at zero, and more sharply so the longer the noise takes to get through.
    depth = A.shape[-1] / max(int((B != 0).any(-2).sum(-1).min()), 1)
    digits = 1 + math.ceil(math.log2(max(depth, 2)))

    def width(x: Tensor, model: Tensor) -> Tensor:
        return (x.log2().floor() - digits).minimum(widest[model]).exp2()

    unit = width(dt.detach(), model)
    lengths, index = ((dt.detach() / unit).round() * unit).nan_to_num().unique(return_inverse=True)
    keys, nearest = (index * len(A) + model).unique(return_inverse=True)
    lengths, model = lengths[keys // len(A)], keys % len(A)
    radius = width(lengths, model) / 2
    return Nodes(lengths, model, radius, nearest, (dt - lengths[nearest]) / radius[nearest])


def exponential(A: Tensor, terms: int) -> Tensor:
    """`A^j / j!`, `[..., terms, n, n]`."""
    n = A.shape[-1]
    powers = eye(n, A).expand_as(A)
    while (left := terms * n - powers.shape[-2]) > 0:
        powers, A = torch.cat([powers, powers[..., :left, :] @ A], -2), A @ A
    factorials = A.new_tensor([1 / math.factorial(j) for j in range(terms)])
    return powers.unflatten(-2, (terms, n)) * factorials[:, None, None]


def series(
    A: Tensor, B: Tensor, radius: Tensor, Phi: Tensor, L: Tensor, *Psi: Tensor
) -> tuple[list[Tensor], Tensor]:
    """Of `Phi`, `L` and the integral `Psi` in `place`, `[K, terms, n, n]`; and which are exact."""
    radius, unit, terms = radius[:, None, None], eye(A.shape[-1], A), _TERMS[A.dtype]
    A, eps = A * radius, torch.finfo(A.dtype).eps
    # The covariance is L (I + C_1 x + ...) L^T, and its factor L (I + S_1 x + ...).
    whitened, noise = solve(L, A @ L), solve(L, Phi @ B * radius.sqrt())
    C, half = noise @ noise.mT, torch.ones_like(unit).tril() - unit / 2
    rising = falling = C * half
    for j in range(2, terms):
        C = whitened @ C / j
        C = C + C.mT
        S = C.baddbmm(rising, falling.mT, alpha=-1) * half
        rising, falling = torch.cat([rising, S], -1), torch.cat([S, falling], -1)
    moves = (exponential(A, terms).flatten(1, 2) @ Phi).unflatten(1, (terms, -1))
    tables = [moves, torch.cat([L, L @ rising], -1).unflatten(2, (terms, -1)).transpose(1, 2)]
    degrees = torch.arange(1, terms, dtype=A.dtype, device=A.device)[:, None, None]
    tables += [torch.cat([x[:, None], moves[:, :-1] * (radius[:, None] / degrees)], 1) for x in Psi]

    moves, L = moves.detach().abs(), L.detach()
    sizes = rising.detach().abs().amax(1).unflatten(1, (terms - 1, -1)).amax(-1)
    exact = (sizes[:, -1] <= eps) & (sizes.sum(-1) < 2)
    exact &= (moves[:, -1] <= eps * moves.sum(1)).flatten(1).all(-1)
    exact &= sum(x.detach().abs().sum((1, 2, 3)) for x in tables) < math.inf
    # Short of this, the entries of L have no derivative.
    return tables, exact & (diagonal(L) > eps ** (1 / 3) * row_norms(L)).all(-1)


def evaluate(tables: list[Tensor], at: Nodes) -> list[Tensor]:
    """Each `[N, n, n]`. The steps are sorted into blocks of one node, for a single product."""
    (K, terms, n, _), N, device = tables[0].shape, len(at.place), at.place.device
    size, counts = N // K // 2 + 1, at.nearest.bincount()
    blocks = (counts + size - 1) // size
    padding, ranks = blocks * size - counts, torch.arange(N, device=device)
    slots = (
        ranks.scatter(0, at.nearest.argsort(), ranks) + (padding.cumsum(0) - padding)[at.nearest]
    )
    owners = ranks[:K].repeat_interleave(blocks)
    x = at.place.new_zeros(len(owners) * size).index_copy(0, slots, at.place).view(-1, size)
    powers = torch.linalg.vander(x, N=terms).flip(-1)  # the smallest terms are added first
    found = (powers @ table.flatten(2).flip(1).index_select(0, owners) for table in tables)
    return [x.view(-1, n, n).index_select(0, slots) for x in found]
