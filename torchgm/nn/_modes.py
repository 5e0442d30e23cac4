"""Exact transitions in closed form, for drifts whose eigenvectors are fixed.

They are those of a chain in which each state drives its neighbours, `v_k[j] ~ i^j sin((j + 1) a_k)`
with `a_k = (k + 1) pi / (n + 1)`. With the eigenvalues `mu_k` and the noise's covariance `W`::

    Phi(t) = I + sum_k expm1(mu_k t) v_k v_k^H
    Q(t) = sum_kl (v_k^H W v_l) expm1(z t) / z  v_k v_l^H,    z = mu_k + conj(mu_l)

Modes `k` and `n - 1 - k` are conjugate, so each sum needs about half of its terms, or a quarter.
All arithmetic is real and elementwise, which autocast and TF32 leave alone. Channels are last.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class _Tables(NamedTuple):
    """Nested lists. Where a term is complex, all real parts come first and then all imaginary."""

    chain: Any  # [n // 2], the frequencies of the chain itself
    exponents: Any  # [n, 2 (modes + pairs)]: from the decays and frequencies to each mu and z
    of_Phi: Any  # [2 modes, n, n]
    of_noise: Any  # [2 pairs, n, n]: from W to each v_k^H W v_l
    of_Q: Any  # [2 pairs, n, n]


def _tables(n: int) -> _Tables:
    j, modes = np.arange(n), (n + 1) // 2
    angles, mirrored = (j + 1) * np.pi / (n + 1), np.minimum(j, n - 1 - j)
    v = 1j**j * np.sin(np.outer(angles, j + 1)) * np.sqrt(2 / (n + 1))
    mu = (
        -np.eye(n)[mirrored]
        + 1j * np.sign(n - 1 - 2 * j)[:, None] * np.eye(n)[(modes + mirrored) % n]
    )
    pairs = [(k, m) for k in range(modes) for m in range(k, n - k)]
    exponents = np.array([*mu[:modes], *(mu[k] + mu[m].conj() for k, m in pairs)])
    outer = np.array([np.outer(v[k], v[m].conj()) for k, m in pairs])
    copies = [
        len({(k, m), (m, k), (n - 1 - k, n - 1 - m), (n - 1 - m, n - 1 - k)}) for k, m in pairs
    ]
    of_Phi = np.array([np.outer(v[k], v[k].conj()) * (1 + (2 * k < n - 1)) for k in range(modes)])
    of_Q = (outer + outer.swapaxes(1, 2)) * np.array(copies)[:, None, None] / 2
    parts = [np.concatenate([x.real, -x.imag]).tolist() for x in (of_Phi, outer, of_Q)]
    exponents = np.concatenate([exponents.real, exponents.imag]).T
    return _Tables((2 * np.cos(angles[: n // 2])).tolist(), exponents.tolist(), *parts)


TABLES = {n: _tables(n) for n in (2, 3, 4)}


def _combined(table: Any, weights: Tensor) -> Tensor:
    """The sum of constant matrices `[K, n, n]` with the weights `[B, T, K, C]`."""
    terms, weights = weights.new_tensor(table)[..., None], weights[:, :, :, None, None]
    if weights.shape[1] == 1:
        return (terms * weights).sum(2)
    total = terms.new_zeros(())
    for term, weight in zip(terms.unbind(), weights.unbind(2), strict=True):
        total = total.addcmul(term, weight)  # all the products at once would fill the memory
    return total


def closed_form(rates: Tensor, W: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`Phi`, `Q` and the stationary covariance, each `[B, T, n, n, C]`, where `B` and `T` may be 1.

    Args:
        rates: `[n, C]`: the decay of each mode, and then the frequency of each that has one.
        W: `[n, n, C]`.
        dt: `[B, T, 1, C]`.
    """
    n = rates.shape[0]
    tables, modes = TABLES[n], (n + 1) // 2
    a, b = (rates.new_tensor(tables.exponents)[..., None] * rates[:, None]).sum(0).chunk(2)
    change, half = (a * dt).expm1(), b / 2 * dt
    sin, cos = half.sin(), half.cos()
    turned = (2 + 2 * change) * sin
    sizes = [modes, a.shape[0] - modes]
    Phi_re, re = (change - turned * sin).split(sizes, 2)
    Phi_im, im = (turned * cos).split(sizes, 2)
    unit = torch.eye(n, dtype=W.dtype, device=W.device)[..., None]
    Phi = unit + _combined(tables.of_Phi, torch.cat([Phi_re, Phi_im], 2))

    a, b = a[modes:], b[modes:]
    c, d = (W.new_tensor(tables.of_noise)[..., None] * W).sum((1, 2)).chunk(2)
    size = a * a + b * b
    c, d = (c * a + d * b) / size, (d * a - c * b) / size
    Q = _combined(tables.of_Q, torch.cat([c * re - d * im, c * im + d * re], 2))
    return Phi, Q, _combined(tables.of_Q, -torch.cat([c, d])[None, None])
