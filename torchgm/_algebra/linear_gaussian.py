"""Linear maps with Gaussian noise: transitions and observations alike."""

import torch
from torch import Tensor

from .errors import expect_axes


class LinearGaussian:
    """The law of `matrix x + offset + noise_sqrt e` given `x`, with `e` standard normal.

    Args:
        matrix: `[..., d, n]`.
        noise_sqrt: `[..., d, k]`, any factor of the noise covariance, of any width and rank.
        offset: `[..., d]`, or None for zero.
    """

    __slots__ = ("_noise", "_is_diagonal", "matrix", "offset")

    def __init__(self, matrix: Tensor, noise_sqrt: Tensor, offset: Tensor | None = None) -> None:
        expect_axes("matrix", matrix, "d", "n")
        expect_axes("noise_sqrt", noise_sqrt, matrix.shape[-2], "k")
        if offset is not None:
            expect_axes("offset", offset, matrix.shape[-2])
        self.matrix, self._noise, self.offset = matrix, noise_sqrt, offset
        self._is_diagonal = False

    @classmethod
    def diagonal(
        cls, matrix: Tensor, noise_std: Tensor, offset: Tensor | None = None
    ) -> "LinearGaussian":
        """The same with independent noises, whose standard deviations are `[..., d]`."""
        expect_axes("matrix", matrix, "d", "n")
        expect_axes("noise_std", noise_std, matrix.shape[-2])
        law = cls(matrix, noise_std.unsqueeze(-1), offset)
        law._noise, law._is_diagonal = noise_std, True
        return law

    @property
    def noise_sqrt(self) -> Tensor:
        """`[..., d, k]`."""
        return torch.diag_embed(self._noise) if self._is_diagonal else self._noise

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        offset = self.offset
        if offset is None:
            offset = self.matrix.new_zeros(self.matrix.shape[:-1])
        return self.matrix, self.noise_sqrt, offset

    def __repr__(self) -> str:
        noise = "noise_std" if self._is_diagonal else "noise_sqrt"
        parts = {"matrix": self.matrix, noise: self._noise, "offset": self.offset}
        shapes = (f"{name}={list(x.shape)}" for name, x in parts.items() if x is not None)
        return f"LinearGaussian({', '.join(shapes)})"
