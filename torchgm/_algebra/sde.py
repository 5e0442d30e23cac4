"""From a linear stochastic differential equation to its exact transitions.

The method is Stillfjord and Tronarp's (arXiv 2310.13462). Over a short step, `exp(A t) B` is
expanded in orthonormal Legendre polynomials, whose coefficients side by side are a factor of `Q`.
The step is then doubled, with one QR each time. `Q` itself is never formed. The expansion here
starts from the Taylor series, which needs no solve and ends by itself for an integrator.
"""

import math
from functools import cache
from numbers import Real

import torch
from torch import Tensor

from . import sde_table
from .arrays import broadcast, diagonal, eye, hstack, row_norms, widen
from .errors import NumericalError, expect_axes
from .linalg import compress, entrywise, solve, triangularize
from .linear_gaussian import LinearGaussian
from .transforms import anywhere, as_written, differentiated, peek, transformed

# Terms of the Taylor and Legendre series that reach rounding error where |A| dt <= 1.
_TERMS = {torch.float32: (12, 5), torch.float64: (20, 9)}
# A state that noise reaches through d others needs d more of each, to be right in its own units.
_DEEPEST = 12
_MANY_STEPS = 200  # to spare, for a table to pay


# Transitions along one batch axis: diag(Phi) - 1, in whose low digits lives a slow mode beside a
# fast one, [N, n]; Phi and the noise factor, [N, n, n]; and any responses to offsets, [N, n, j].
_Step = list[Tensor]


@as_written
def discretize(
    drift: Tensor, diffusion: Tensor, dt: Tensor | float, offset: Tensor | None = None
) -> LinearGaussian:
    """The law of `x(t + dt)` given `x(t)`, for `dx = (drift x + offset) dt + diffusion dW`.

    Leading axes broadcast, so a `dt` of `[T]` gives the transitions of `T` steps. The noise factor
    is `[..., n, n]` and lower triangular.

    Every argument has a derivative, but a step of exactly zero counts as constant. Second
    derivatives need noise to reach every state, and raise where it does not.

    Args:
        drift: `[..., n, n]`, stable or not.
        diffusion: `[..., n, k]`.
        dt: `[...]` or a number, zero or more.
        offset: `[..., n]`, or None for zero.
    """
    dt = _checked(drift, diffusion, dt, offset)
    B, n, moves = widen(diffusion, 1), drift.shape[-1], dt > 0
    if pauses := anywhere(~moves):
        dt = dt.where(moves, 0.5 / _rate(drift))  # any with finite derivatives; it is dropped
    batch = broadcast(drift.shape[:-2], B.shape[:-2], dt.shape)
    models = broadcast(drift.shape[:-2], B.shape[:-2])
    if batch.numel() < _MANY_STEPS + 100 * models.numel() or transformed():
        parts = _exact(drift, B, dt, *(() if offset is None else [offset.unsqueeze(-1)]))
    else:
        A, B = (x.expand(*models, -1, -1).reshape(-1, *x.shape[-2:]) for x in (drift, B))
        model = torch.arange(len(A), device=A.device).view(models).expand(batch).flatten()
        b = () if offset is None else [eye(n, A)]
        parts = [
            x.view(*batch, n, n) for x in _tabulated(A, B, dt.expand(batch).flatten(), model, *b)
        ]
        if offset is not None:
            u = parts[2] @ offset.unsqueeze(-1)
            parts = [*(x.expand(*u.shape[:-1], n) for x in parts[:2]), u]
    if any(anywhere(~x.sum().isfinite()) and anywhere(~x.isfinite()) for x in parts):
        raise NumericalError(f"the transition overflows {dt.dtype}: drift grows too much over dt")
    if pauses:
        still = zip(parts, (eye(n, dt), *dt.new_zeros(2)), strict=False)
        parts = [x.where(moves[..., None, None], otherwise) for x, otherwise in still]
    return LinearGaussian(*parts[:2], *(u.squeeze(-1) for u in parts[2:]))


def _rate(A: Tensor) -> Tensor:
    rate = A.detach().abs().sum(-1).amax(-1)
    return rate.where(rate > 0, 1)


def _exact(A: Tensor, B: Tensor, dt: Tensor, b: Tensor | None = None) -> list[Tensor]:
    """For positive steps: `Phi`, the noise factor, and any response to the columns of `b`."""
    batch = broadcast(A.shape[:-2], B.shape[:-2], dt.shape, () if b is None else b.shape[:-2])
    rate = _rate(A)
    doublings = (rate * dt.detach()).log2().ceil().clamp(min=0).expand(batch)
    if anywhere(doublings.isinf()):
        raise NumericalError(f"drift times dt overflows {dt.dtype}")
    step = _short_step(A, B, b, dt * torch.exp2(-doublings), rate)

    remaining = doublings.reshape(-1)
    while len(rows := peek(remaining > 0).nonzero()[:, 0]):
        before = [x.index_select(0, rows) for x in step]
        after = _doubled(*before)
        if transformed():  # under vmap, these rows are those of any sample
            after = _where(remaining[rows] > 0, after, before)
        step = [x.index_copy(0, rows, new) for x, new in zip(step, after, strict=True)]
        remaining = remaining - 1
    return [x.reshape(batch + x.shape[1:]) for x in step[1:]]


def _tabulated(A: Tensor, B: Tensor, dt: Tensor, model: Tensor, *b: Tensor) -> list[Tensor]:
    """`_exact` for steps `[N]` of the SDEs `A[model]`, by a series wherever that is as exact."""

    def of(model: Tensor) -> tuple[Tensor, Tensor]:
        return (A, B) if len(A) == 1 else (A[model], B[model])

    at = sde_table.nodes(A, B, dt, model)
    if len(dt) < _MANY_STEPS + 2 * len(at.dt):
        return _exact(*of(model), dt, *b)
    tables, exact = sde_table.series(*of(at.model), at.radius, *_exact(*of(at.model), at.dt, *b))
    served = (exact & (at.radius > 0))[at.nearest]
    if served.all():
        return sde_table.evaluate(tables, at)
    if served.sum() < _MANY_STEPS:
        return _exact(*of(model), dt, *b)
    # A table without the bad nodes, whose NaN would reach the gradient.
    rest = _exact(*of(model[~served]), dt[~served], *b)
    found = zip(rest, _tabulated(A, B, dt[served], model[served], *b), strict=True)
    return [torch.cat(pair)[served.int().argsort(stable=True).argsort()] for pair in found]


def check_step_lengths(dt: Tensor) -> None:
    """Raise unless every step is finite and goes forwards."""
    if anywhere(bad := ~(dt.isfinite() & (dt >= 0))):
        index = ", ".join(map(str, peek(bad).nonzero()[0].tolist()))
        place = f", but dt[{index}] is not: are the times in order?" if index else ""
        raise NumericalError(f"dt must be finite and zero or more{place}")


def _checked(drift: Tensor, diffusion: Tensor, dt: Tensor | float, offset: Tensor | None) -> Tensor:
    """`dt` in the dtype of `drift`, once every argument is known to be sound."""
    expect_axes("drift", drift, "n", "n")
    n = drift.shape[-1]
    expect_axes("drift", drift, n, n)
    expect_axes("diffusion", diffusion, n, "k")
    if drift.dtype not in _TERMS:
        raise TypeError(f"drift must be float32 or float64, got {drift.dtype}")
    if not isinstance(dt, Tensor | Real):
        raise TypeError(f"dt must be a tensor or a number, got {type(dt).__name__}")
    dt = torch.as_tensor(dt, dtype=drift.dtype, device=drift.device)
    check_step_lengths(dt)

    arguments = {"drift": (drift, 2), "diffusion": (diffusion, 2), "dt": (dt, 0)}
    if offset is not None:
        expect_axes("offset", offset, n)
        arguments["offset"] = offset, 1
    for name, (x, _) in arguments.items():
        if x.dtype != drift.dtype:
            raise TypeError(f"{name} is {x.dtype}, but drift is {drift.dtype}")
        if anywhere(~x.isfinite()):
            raise NumericalError(f"{name} must be finite, but has NaN or inf")
    leading = {name: x.shape[: x.ndim - axes] for name, (x, axes) in arguments.items()}
    try:
        broadcast(*leading.values())
    except ValueError:
        shapes = ", ".join(f"{name} {list(shape)}" for name, shape in leading.items())
        raise ValueError(f"the leading axes do not broadcast: {shapes}") from None
    return dt


@cache
def _legendre(terms: int, polynomials: int) -> list[list[float]]:
    """Row `j` holds `t^j` in the Legendre polynomials that are orthonormal on `[0, 1]`."""

    def coefficient(j: int, i: int) -> float:
        return math.sqrt(2 * i + 1) * math.perm(j, i) / math.perm(j + i + 1, i + 1)

    return [[coefficient(j, i) for i in range(polynomials)] for j in range(terms)]


def _short_step(A: Tensor, B: Tensor, b: Tensor | None, dt: Tensor, rate: Tensor) -> _Step:
    """For `|A| <= rate <= 1 / dt`. `dt` has every batch axis."""
    n = A.shape[-1]
    terms, polynomials = (count + min(n - 1, _DEEPEST) for count in _TERMS[A.dtype])
    # Powers of A are shared by all its steps. The rate keeps them from overflowing.
    series = sde_table.exponential(A / rate[..., None, None], terms)
    degrees = torch.arange(terms, dtype=A.dtype, device=A.device)
    rising = (rate * dt).unsqueeze(-1) ** degrees[1:]
    weights = hstack(dt.new_ones(1), rising)

    change = torch.einsum("...j,...jab->...ab", rising, series[..., 1:, :, :])
    taylor = (series @ B.unsqueeze(-3)).movedim(-3, -1) * weights[..., None, None, :]
    coefficients = (taylor @ A.new_tensor(_legendre(terms, polynomials))).mT.flatten(-2)
    parts = [eye(n, A) + change, dt.sqrt()[..., None, None] * _square(coefficients)]
    if b is not None:
        driven = series @ b.unsqueeze(-3) / (degrees + 1)[:, None, None]
        parts.append(dt[..., None, None] * torch.einsum("...j,...jab->...ab", weights, driven))
    return [diagonal(change).reshape(-1, n), *(x.reshape(-1, *x.shape[-2:]) for x in parts)]


def _doubled(excess: Tensor, Phi: Tensor, Q_sqrt: Tensor, *responses: Tensor) -> _Step:
    on_diagonal = eye(Phi.shape[-1], Phi).bool()
    square = Phi @ Phi
    excess = excess * (2 + excess) + (Phi * Phi.mT).masked_fill(on_diagonal, 0).sum(-1)
    near_one = excess.abs() < 0.5
    return [
        excess.where(near_one, diagonal(square) - 1),
        square.where(~(on_diagonal & near_one.unsqueeze(-1)), 1 + excess.unsqueeze(-1)),
        _square(hstack(Q_sqrt, Phi @ Q_sqrt)),
        *(u + Phi @ u for u in responses),
    ]


def _square(Z: Tensor) -> Tensor:
    """A triangular factor of `Z Z^T`, with as many derivatives as its rank allows."""
    if not differentiated(Z):
        return compress(Z)
    Z = widen(Z, Z.shape[-2])
    L = triangularize(Z)
    # Small pivots do no harm to derivatives, unless larger entries lie below them.
    unit = L.detach() / row_norms(L.detach()).unsqueeze(-1)
    condition = unit.abs() @ solve(unit, eye(L.shape[-1], L)).abs()
    regular = condition < torch.finfo(L.dtype).eps ** (-1 / 3)
    return entrywise(compress(Z)) if anywhere(~regular) else L


def _where(mask: Tensor, step: _Step, other: _Step) -> _Step:
    pairs = zip(step, other, strict=True)
    return [x.where(mask.reshape(-1, *[1] * (x.ndim - 1)), y) for x, y in pairs]
