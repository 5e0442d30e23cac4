"""The gradient of the log-likelihood, in closed form.

Every term is an expectation under the posterior, less a correction. Both are sums over columns:
a vector `a` is held as its mean, then columns whose outer products are its posterior covariance,
then the columns of the correction, which count negatively. Neither `Q` nor `R` is inverted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.arrays import diagonal, hstack, matmul, pad
from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..chain import Chain, batch_first
from ..problem import Problem, Pullback


class Columns(NamedTuple):
    """What the gradient of a step is made from."""

    x: Tensor  # [..., n, c], the state before the step
    r: Tensor  # [..., n, c], the score of the state after it
    lam: Tensor  # [..., m, c], the score of the observation's mean
    signs: Tensor  # [c]

    def outer(self, a: Tensor, b: Tensor) -> Tensor:
        """`E[a b^T]`, with its correction."""
        return (a * self.signs) @ b.mT


def columns_of(x: Gaussian) -> Tensor:
    """`[mean, cov_sqrt]`."""
    return hstack(x.mean.unsqueeze(-1), x.cov_sqrt)


def in_first_column(vector: Tensor, count: int) -> Tensor:
    """A vector that is not random, as `count` columns."""
    return pad(vector.unsqueeze(-1), right=count - 1)


def signs(positive: int, negative: int, like: Tensor) -> Tensor:
    """So many ones, then so many minus ones."""
    return torch.cat([like.new_ones(positive), -like.new_ones(negative)])


def prior_terms(law: LinearGaussian, c: Columns) -> tuple[Tensor, Tensor, Tensor]:
    """The derivatives in `flat_basis`, `cov_sqrt` and `mean`, as those of one more transition."""
    return c.outer(c.r, c.x), c.outer(c.r, law.noise_sqrt.mT @ c.r), c.r[..., 0]


def score(
    chain: Chain, batch: torch.Size, c: Columns, after: Tensor, prior: tuple[Tensor, Tensor, Tensor]
) -> Problem:
    """The gradient of each series and step, `[*batch, T, ...]`, in the fields of a `Problem`.

    `after` has the columns of the state after the step. They must come through the gain: as
    `Phi x + u + Q r`, their rounding errors would grow as `1 / R`.
    """
    lam = c.lam.where(~chain.y.isnan().unsqueeze(-1), 0)
    d_u, d_d, d_Phi, d_C = c.r[..., 0], lam[..., 0], c.outer(c.r, c.x), c.outer(lam, after)
    d_Q_sqrt = matmul(c.outer(c.r, c.r), chain.transition.noise_sqrt)
    d_R_sqrt = matmul(c.outer(lam, lam), chain.observation.noise_sqrt)
    steps = (-d_d, d_Phi, d_Q_sqrt, d_u, d_C, d_R_sqrt, diagonal(d_R_sqrt), d_d)
    d_basis, d_cov_sqrt, d_mean = prior
    return Problem(*batch_first(steps, batch), d_mean, d_cov_sqrt, d_basis)  # type: ignore[call-arg]


def pullback(terms: Problem, problem: Problem, wanted: tuple[bool, ...]) -> Pullback:
    """Weigh the `score` of each series, and sum it to the shapes of `problem`."""
    kept = [
        (term, x.shape) if want and x is not None and term is not None else None
        for term, x, want in zip(terms, problem, wanted, strict=True)
    ]

    def total(weight: Tensor, term: Tensor, shape: torch.Size) -> Tensor:
        weight = weight.reshape(weight.shape + (1,) * (term.ndim - weight.ndim))
        return (weight * term).sum_to_size(shape)

    return lambda _, weight: tuple(None if pair is None else total(weight, *pair) for pair in kept)
