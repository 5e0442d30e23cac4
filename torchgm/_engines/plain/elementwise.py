"""`Channels` on any device: an associative scan of elementwise operations, which reads nothing.

The filter's elements are those of Särkkä and García-Fernández (2021). Matrices here are
`[T, B, rows, columns, C]`, and a vector is one column.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..channels import Channels, Estimates

Parts = Sequence[Tensor]


def _times(A: Tensor, B: Tensor) -> Tensor:
    return A * B if A.shape[-2] == 1 else (A.unsqueeze(-2) * B.unsqueeze(-4)).sum(-3)


def _transposed(A: Tensor) -> Tensor:
    return A if A.shape[-3:-1] == (1, 1) else A.transpose(-3, -2)


def _congruent(A: Tensor, P: Tensor) -> Tensor:
    return _times(_times(A, P), _transposed(A))


def _eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-3], dtype=like.dtype, device=like.device).unsqueeze(-1)


def _inverse(A: Tensor) -> Tensor:
    """By the adjugate, or by Gauss-Jordan elimination with partial pivoting."""
    n = A.shape[-2]
    if n == 1:
        return A.reciprocal()
    if n == 2:
        a, b, c, d = A.flatten(-3, -2).unbind(-2)
        return torch.stack([d, -b, -c, a], -2).view(A.shape) / (a * d - b * c)[..., None, None, :]
    rows = torch.arange(n, device=A.device)[:, None, None]
    A = torch.cat([A, _eye(A).expand_as(A)], -2)
    for k in range(n):
        if k < n - 1:
            best = A.detach()[..., k:, :1, :].abs().max(-3, keepdim=True).indices + k
            A = A.gather(-3, best.where(rows == k, rows.where(rows != best, k)).expand_as(A))
        column, A = A.split([1, A.shape[-2] - 1], -2)
        row = A.narrow(-3, k, 1) / column.narrow(-3, k, 1)
        A = row.where(rows == k, A - column * row)
    return A


def _before(
    join: Callable[[Parts, Parts], Parts],
    apply: Callable[[Parts, Parts], Parts],
    seed: Parts,
    elements: Parts,
) -> Parts:
    """The state before each element. The work is linear in their number."""
    count = elements[0].shape[0]
    if count == 1:
        return seed
    if count % 2:
        elements = [torch.cat([x, x[-1:]]) for x in elements]  # no state depends on the last
    pairs = [x.unflatten(0, (-1, 2)).unbind(1) for x in elements]
    first, second = [x[0] for x in pairs], [x[1] for x in pairs]
    even = seed if count == 2 else _before(join, apply, seed, join(first, second))
    states = [torch.stack(x, 1).flatten(0, 1) for x in zip(even, apply(even, first), strict=True)]
    return [x[:count] for x in states] if count % 2 else states


def _propagate(x: Parts, link: Parts) -> Parts:
    """`N(m, P)` through `x -> A x + N(b, D)`."""
    (m, P), (A, b, D) = x, link
    return _times(A, m) + b, _congruent(A, P) + D


def _compose(first: Parts, second: Parts) -> Parts:
    return _times(second[0], first[0]), *_propagate(first[1:], second)


def _condition(m: Tensor, P: Tensor, eta: Tensor, J: Tensor) -> tuple[Parts, Tensor, Tensor]:
    """`N(m, P)` times `exp(eta^T x - x^T J x / 2)`; `X = (I + J P)^-1`; and the score of `m`."""
    X = _inverse(_times(J, P) + (1 if P.shape[-2] == 1 else _eye(P)))
    score = _times(X, eta - _times(J, m))
    return (m + _times(P, score), _times(P, X)), X, score


def _filter(x: Parts, element: Parts) -> Parts:
    return _propagate(_condition(x[0], x[1], element[3], element[4])[0], element[:3])


def _join(first: Parts, second: Parts) -> Parts:
    """An element has the law of its last state given the one before it, and the likelihood."""
    A, b, D, eta, J = first
    given, X, score = _condition(b, D, second[3], second[4])
    link, A_T = _compose((_times(_transposed(X), A), *given), second[:3]), _transposed(A)
    return *link, _times(A_T, score) + eta, _congruent(A_T, _times(X, second[4])) + J


def _observe(m: Tensor, P: Tensor, y: Tensor, w: Tensor) -> tuple[Parts, Tensor, Tensor]:
    """Given the first state with precision `w`; and the residual, and its own precision."""
    column, residual = P[..., :1, :], y - m[..., :1, :, :]
    shrink = (1 + column[..., :1, :, :] * w).reciprocal()
    weight, cov = w * shrink, P * shrink  # the first row and column need no subtraction
    if P.shape[-2] > 1:
        later = 1 - _eye(P)[:, :1]
        cov = cov.where(later * _transposed(later) == 0, P - column * weight * _transposed(column))
    return (m + column * (weight * residual), cov), residual, weight


def _smooth(filtered: Parts, predicted: Parts, Phi: Tensor, Q: Tensor) -> Parts:
    """Rauch, Tung and Striebel's recursion, with each covariance a sum of positive terms."""
    (m, P), cov = filtered, predicted[1].roll(-1, 0)
    Phi, Q, unit = Phi.roll(-1, 0), Q.roll(-1, 0), _eye(P)
    G = _times(_times(P, _transposed(Phi)), _inverse(cov + unit * (cov == 0)))
    G = torch.cat([G[:-1], torch.zeros_like(G[-1:])])  # nothing follows the last step
    D = _congruent(unit - _times(G, Phi), P) + _congruent(G, Q)
    # The state is the smoothed mean less the predicted one, which keeps a high level out of it.
    links = [x.flip(0) for x in (G, m - predicted[0], D)]
    after = _before(_compose, _propagate, (m[-1:] * 0, P[-1:] * 0), links)
    change, cov = (x.flip(0) for x in _propagate(after, links))
    return predicted[0] + change, cov


def estimate(x: Channels, smooth: bool) -> Estimates:
    """Differentiable to any order."""
    (B, T, _), n = x.y.shape, x.Phi.shape[-2]
    y, w = (z.transpose(0, 1)[:, :, None, None] for z in (x.y, x.precision))
    y, w = y.where(y.isfinite() | (w != 0), 0), w.where(w >= 0, math.nan)
    Phi, Q = (z.transpose(0, 1).expand(T, -1, -1, -1, -1) for z in (x.Phi, x.Q))
    u = (
        Q.new_zeros(1, 1, n, 1, 1)
        if x.control is None
        else x.control.permute(1, 0, 3, 2)[..., None, :]
    )
    seed = [
        z.transpose(0, 1).expand(1, B, -1, -1, -1)
        for z in (x.first_mean[..., None, :], x.first_cov)
    ]

    link, residual, weight = _observe(u, Q, y, w)
    row = Phi[..., :1, :, :]
    A, evidence = Phi - Q[..., :1, :] * weight * row, _transposed(row) * weight
    elements = A, *link, evidence * residual, evidence * row
    predicted = _propagate(_before(_join, _filter, seed, elements), (Phi, u, Q))
    filtered, residual, weight = _observe(predicted[0], predicted[1], y, w)

    seen, faults = w > 0, 0 * (residual + weight).detach()
    terms = (weight.where(seen, 1) / (2 * math.pi)).log() - weight * residual.where(seen, 0) ** 2
    log_likelihood = (terms.where(seen, 0) + faults).sum(0)[:, 0] / 2
    mean, cov = _smooth(filtered, predicted, Phi, Q) if smooth else filtered
    return Estimates(
        mean.squeeze(3).permute(1, 0, 3, 2).contiguous(),
        cov.diagonal(dim1=2, dim2=3).transpose(0, 1).contiguous(),
        log_likelihood,
        filtered[0][-1, :, None, :, 0].clone(),
        filtered[1][-1, :, None].clone(),
    )
