"""The forms that a noise covariance can take."""

import torch
from torch import Tensor, nn

from .._algebra.arrays import cat
from .._algebra.linear_gaussian import LinearGaussian
from ._checks import check_choice, check_count
from ._entrywise import Real, Triangular, Variance

FORMS = ("full", "diagonal", "low_rank", "scalar")


class Covariance(nn.Module):
    """`factor factor^T + diag(variance)`, with the terms that its form has.

    ==========  =======================  ==========
    form        factor                   variance
    ==========  =======================  ==========
    "full"      `[dim, dim]`, lower
    "diagonal"                           `[dim]`
    "low_rank"  `[dim, rank]`            `[dim]`
    "scalar"                             `[]`
    ==========  =======================  ==========

    Freeze the variance of the low-rank form at zero for a singular covariance.
    """

    def __init__(self, dim: int, form: str = "full", rank: int = 1) -> None:
        super().__init__()
        check_choice("the form of noise", form, FORMS)
        if form == "low_rank" and check_count("rank", rank) > dim:
            raise ValueError(f"rank must be at most {dim}, got {rank}")
        self.dim, self.form = dim, form
        self.factor: Real | None = None
        self.variance: Variance | None = None
        if form in ("full", "low_rank"):
            self.factor = Triangular(dim, dim) if form == "full" else Real(dim, rank)
            self.factor.start(torch.eye(*self.factor.shape) / (1 if form == "full" else 2), 1.0)
        if form != "full":
            self.variance = Variance() if form == "scalar" else Variance(dim)
            self.variance.start(torch.tensor(0.75 if form == "low_rank" else 1.0))

    def sqrt(self) -> Tensor:
        """A factor of the whole covariance, `[..., dim, k]`."""
        factors = [] if self.factor is None else [self.factor()]
        if self.variance is not None:
            factors.append(self._std(self.variance).diag_embed())
        return cat(factors, -1)

    def around(self, matrix: Tensor, offset: Tensor | None) -> LinearGaussian:
        """The law of `matrix x + offset` plus this noise."""
        if self.factor is None and self.variance is not None:
            return LinearGaussian.diagonal(matrix, self._std(self.variance), offset=offset)
        return LinearGaussian(matrix, self.sqrt(), offset=offset)

    def start(self, cov_sqrt: Tensor) -> None:
        """Start near the covariance whose lower factor is `cov_sqrt`, `[..., dim, dim]`."""
        variance = cov_sqrt.square().sum(-1)
        std = variance.sqrt()[..., None]
        if self.form == "low_rank":  # the two terms share it
            cov_sqrt, variance = cov_sqrt / 2, variance * 3 / 4
        if self.factor is not None:
            self.factor.start(cov_sqrt[..., : self.factor.shape[1]], std)
        if self.variance is not None:
            self.variance.start(variance.mean(-1) if self.form == "scalar" else variance)

    def extra_repr(self) -> str:
        return f"{self.dim}, form={self.form!r}"

    def _std(self, variance: Variance) -> Tensor:
        std = variance.sqrt()
        return std[..., None].expand(*std.shape, self.dim) if self.form == "scalar" else std
