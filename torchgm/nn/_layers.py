"""Layers that hold the three laws of a chain as dense parameters."""

import torch
from torch import Tensor, nn

from .._algebra.arrays import matvec
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from ._checks import check_count
from ._covariance import Covariance
from ._entrywise import Real
from ._quantity import Quantity
from ._stable import Stable


class InitialLayer(nn.Module):
    """A Gaussian law of `x_0`, with a `mean` and a covariance `noise`; `N(0, I)` at first.

    Args:
        state_dim: The number of states.
        noise: The form of the covariance: "full", "diagonal", "low_rank" or "scalar".
        rank: That of the low-rank form.
    """

    def __init__(self, state_dim: int, *, noise: str = "full", rank: int = 1) -> None:
        super().__init__()
        self.mean = Real(check_count("state_dim", state_dim))
        self.noise = Covariance(state_dim, noise, rank)

    def forward(self) -> Gaussian:
        cov_sqrt = self.noise.sqrt()
        return Gaussian(self.mean.value, cov_sqrt[:, 0] if cov_sqrt.ndim > 2 else cov_sqrt)


class _LinearLayer(nn.Module):
    """`matrix x + offset + input_matrix inputs`, plus `noise`."""

    def __init__(
        self, matrix: Quantity, input_dim: int, noise: str, rank: int, offset: bool
    ) -> None:
        super().__init__()
        dim = matrix.shape[0]
        self.input_dim = check_count("input_dim", input_dim, least=0)
        self.matrix = matrix
        self.noise = Covariance(dim, noise, rank)
        self.offset = Real(dim) if offset else None
        self.input_matrix = Real(dim, input_dim) if input_dim else None

    def forward(self, inputs: Tensor | None = None) -> LinearGaussian:
        """The law at each step, for `inputs` of shape `[..., T, input_dim]`."""
        if (0 if inputs is None else inputs.shape[-1]) != self.input_dim:
            got = "none" if inputs is None else list(inputs.shape)
            raise ValueError(f"this layer takes {self.input_dim} inputs at each step, got {got}")
        offset = None if self.offset is None else self.offset()
        if self.input_matrix is not None and inputs is not None:
            driven = matvec(self.input_matrix(), inputs)
            offset = driven if offset is None else offset + driven
        return self.noise.around(self.matrix(), offset)


class TransitionLayer(_LinearLayer):
    """`x_t = matrix x_{t-1} + offset + input_matrix inputs_t + noise`.

    Args:
        state_dim: The number of states.
        input_dim: The number of inputs.
        stable: Whether the matrix keeps its eigenvalues inside the unit circle by construction.
        noise: "full", "diagonal", "low_rank" or "scalar".
        rank: That of low-rank noise.
        offset: Whether there is one.
    """

    def __init__(
        self,
        state_dim: int,
        *,
        input_dim: int = 0,
        stable: bool = False,
        noise: str = "full",
        rank: int = 1,
        offset: bool = False,
    ) -> None:
        n = check_count("state_dim", state_dim)
        super().__init__(Stable(n, n) if stable else Real(n, n), input_dim, noise, rank, offset)
        # Unequal decay rates, so that no two states start alike.
        self.matrix.start(torch.linspace(0.9, 0.5, n).diag())
        self.noise.start(torch.eye(n) / 2)


class ObservationLayer(_LinearLayer):
    """`y_t = matrix x_t + offset + input_matrix inputs_t + noise`. The matrix starts at random.

    Args:
        state_dim: The number of states.
        obs_dim: The number of values at each step.
        input_dim, noise, rank, offset: As for `TransitionLayer`.
    """

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        *,
        input_dim: int = 0,
        noise: str = "diagonal",
        rank: int = 1,
        offset: bool = True,
    ) -> None:
        n, m = check_count("state_dim", state_dim), check_count("obs_dim", obs_dim)
        super().__init__(Real(m, n), input_dim, noise, rank, offset)
        self.matrix.start(torch.randn(m, n) / n**0.5)
