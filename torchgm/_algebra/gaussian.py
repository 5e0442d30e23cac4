"""Gaussian laws in square-root form, and flat ones."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .arrays import broadcast, eye, row_norms
from .conventions import select, takes_value
from .density import Density
from .errors import expect_axes, expect_count
from .transforms import anywhere, as_written, tracing


class Gaussian:
    """The law of `x = mean + cov_sqrt e + flat_basis delta`.

    `e` is standard normal and `delta` is under Lebesgue measure. Leading axes broadcast, and
    `law[index]` picks among them. `torch.distributions.kl_divergence` takes two such laws, or one
    and a `MultivariateNormal`.

    Args:
        mean: `[..., d]`.
        cov_sqrt: `[..., d, k]`, any factor of the covariance, of any width and rank.
        flat_basis: `[..., d, q]`, the directions in which nothing is known. A column of zeros
            counts as absent.
    """

    __slots__ = ("cov_sqrt", "flat_basis", "mean")
    __iter__ = None  # or `__getitem__` would make one law look like an empty sequence

    def __init__(self, mean: Tensor, cov_sqrt: Tensor, flat_basis: Tensor | None = None) -> None:
        expect_axes("mean", mean, "d")
        expect_axes("cov_sqrt", cov_sqrt, mean.shape[-1], "k")
        if flat_basis is not None:
            expect_axes("flat_basis", flat_basis, mean.shape[-1], "q")
        self.mean, self.cov_sqrt, self.flat_basis = mean, cov_sqrt, flat_basis

    def _parts(self) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.mean, self.cov_sqrt, self.flat_basis

    def __repr__(self) -> str:
        flat = "" if self.flat_basis is None else f", flat_basis={list(self.flat_basis.shape)}"
        return f"Gaussian(mean={list(self.mean.shape)}, cov_sqrt={list(self.cov_sqrt.shape)}{flat})"

    def __getitem__(self, index: Any) -> "Gaussian":
        """The laws at `index`, which is any index of a tensor of shape `batch_shape`."""
        batch, basis = self.batch_shape, self.flat_basis
        return Gaussian(
            select(self.mean, 1, batch, index),
            select(self.cov_sqrt, 2, batch, index),
            None if basis is None else select(basis, 2, batch, index),
        )

    def detach(self) -> "Gaussian":
        """The same law, cut off from the graph, as between the chunks of a long series."""
        self._require_gaussian("detach()")
        basis = None if self.flat_basis is None else self.flat_basis.detach()
        return Gaussian(self.mean.detach(), self.cov_sqrt.detach(), basis)

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes, broadcast."""
        flat = () if self.flat_basis is None else self.flat_basis.shape[:-2]
        join = torch.broadcast_shapes if tracing() else broadcast  # which caches plain sizes
        return join(self.mean.shape[:-1], self.cov_sqrt.shape[:-2], flat)

    @property
    def event_shape(self) -> torch.Size:
        """`[d]`."""
        return self.mean.shape[-1:]

    @property
    def is_discrete(self) -> bool:
        """Whether values are whole numbers, so that `log_prob` is that of a probability."""
        return False

    @property
    def determined(self) -> Tensor:
        """`[..., d]`: false for the entries that a flat direction moves."""
        shape = self.batch_shape + self.event_shape
        if self.flat_basis is None:
            return torch.ones(shape, dtype=torch.bool, device=self.mean.device)
        return (self.flat_basis == 0).all(-1).expand(shape)

    @property
    @as_written
    def cov(self) -> Tensor:
        """`[..., d, d]`. An undetermined entry has infinite variance and NaN covariances."""
        cov = self.cov_sqrt @ self.cov_sqrt.mT
        cov = (cov + cov.mT) / 2
        if self.flat_basis is None:
            return cov
        free = ~self.determined
        cov = torch.where(free.unsqueeze(-1) | free.unsqueeze(-2), math.nan, cov)
        return cov.masked_fill(torch.diag_embed(free), math.inf)

    @property
    def variance(self) -> Tensor:
        """`[..., d]`, infinite where undetermined."""
        return self.cov_sqrt.square().sum(-1).where(self.determined, math.inf)

    @property
    def stddev(self) -> Tensor:
        """`[..., d]`, infinite where undetermined."""
        return row_norms(self.cov_sqrt).where(self.determined, math.inf)

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        """The quantiles of each entry: `[..., d]` for one level `p`, `[P, ..., d]` for `P`."""
        levels = torch.as_tensor(p, dtype=self.mean.dtype, device=self.mean.device)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"p must lie strictly between 0 and 1, got {p}")
        determined = self.determined
        z = torch.special.ndtri(levels.cpu()).to(levels.device)  # which not every device has
        z = z.reshape(*levels.shape, *[1] * determined.ndim)
        spread = z * self.stddev.where(determined, 0)
        return torch.where(determined, self.mean + spread, z * math.inf)

    def _require_proper(self, what: str) -> None:
        if self.flat_basis is not None and anywhere(self.flat_basis != 0):
            raise ValueError(f"a law with flat directions has no {what}")

    def _require_gaussian(self, what: str) -> None:
        """`NonGaussian` raises here."""

    @as_written
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable draws, `[*sample_shape, ..., d]`."""
        self._require_proper("samples")
        L = self.cov_sqrt
        shape = (*sample_shape, *self.batch_shape, L.shape[-1])
        e = torch.randn(shape, dtype=L.dtype, device=L.device)
        return self.mean + torch.einsum("...dk,...k->...d", L, e)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """`rsample`, without derivatives."""
        with torch.no_grad():
            return self.rsample(sample_shape)

    @takes_value
    @as_written
    def log_prob(self, x: Tensor) -> Tensor:
        """The log-density at `x`, `[..., d]`. A singular law takes it on its support."""
        self._require_proper("density")
        expect_axes("x", x, *self.event_shape)
        return Density(self.cov_sqrt).log_prob(x - self.mean, x.abs() + self.mean.abs())


class Flat:
    """The flat prior on all `n` states: Lebesgue measure."""

    __slots__ = ("n",)

    def __init__(self, n: int) -> None:
        expect_count("n", n)
        self.n = n

    def __repr__(self) -> str:
        return f"Flat({self.n})"


def proper_form(initial: Gaussian | Flat, like: Tensor) -> Gaussian:
    """A `Flat` as a `Gaussian` with a full flat basis, in the dtype and on the device of `like`."""
    if isinstance(initial, Gaussian):
        return initial
    return Gaussian(like.new_zeros(initial.n), like.new_zeros(initial.n, 0), eye(initial.n, like))
