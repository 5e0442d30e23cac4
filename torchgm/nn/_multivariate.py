"""Models of several values at each step: vector autoregression and dynamic factors."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._algebra.arrays import eye
from . import _statistics as statistics
from ._additive import Additive
from ._autoregression import companion, stationary_cov
from ._base import Values
from ._checks import check_count
from ._component import Block, Component
from ._covariance import Covariance
from ._entrywise import Triangular
from ._matrices import cholesky
from ._patterns import Noise
from ._regression import Regression
from ._stable import Stable


def _stationary_block(matrices: Tensor, noise_sqrt: Tensor, loading: Tensor) -> Block:
    """An autoregression whose states are its last values, of which `loading` reads the newest."""
    matrix = companion(matrices)
    older = matrix.shape[-1] - matrices.shape[-1]
    noise_sqrt = pad(noise_sqrt, (0, 0, 0, older))
    initial_sqrt = cholesky(stationary_cov(matrix, noise_sqrt))
    return Block(matrix, noise_sqrt, pad(loading, (0, older)), initial_sqrt)


class _VectorAutoregression(Component, as_declared=True):
    def __init__(self, obs_dim: int, order: int, noise: str, rank: int) -> None:
        super().__init__()
        self.obs_dim = check_count("obs_dim", obs_dim)
        self.ar = Stable(check_count("order", order), obs_dim, obs_dim)
        self.noise = Covariance(obs_dim, noise, rank)

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        matrices = self.ar()
        return _stationary_block(matrices, self.noise.sqrt(), eye(self.obs_dim, matrices))

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        matrices, errors = statistics.yule_walker(y, self.ar.shape[0])
        size = statistics.magnitude(errors)[..., None, :, None]
        self.ar.start(matrices, size / size.mT)
        self.noise.start(statistics.covariance_sqrt(errors))


class _Factors(Component, as_declared=True):
    def __init__(self, obs_dim: int, factors: int, order: int) -> None:
        super().__init__()
        self.obs_dim = check_count("obs_dim", obs_dim)
        if check_count("factors", factors) > obs_dim:
            raise ValueError(f"factors must be at most obs_dim={obs_dim}, got {factors}")
        self.ar = Stable(check_count("order", order), factors, factors)
        self.loadings = Triangular(obs_dim, factors)
        self.loadings.start(1.0)

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        loadings = self.loadings()
        return _stationary_block(self.ar(), eye(loadings.shape[-1], loadings), loadings)

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        """Principal components, turned so that their noise is white and their loadings lower."""
        order, k = self.ar.shape[:2]
        size = statistics.magnitude(y)[..., None]
        z = (y / size.mT).nan_to_num()
        axes = torch.linalg.eigh(z.mT @ z).eigenvectors[..., -k:]
        factors = torch.where(y.isnan().all(-1, keepdim=True), torch.nan, z @ axes)
        noise_sqrt = statistics.covariance_sqrt(statistics.yule_walker(factors, order)[1])
        turn, upper = torch.linalg.qr((axes @ noise_sqrt).mT)
        turn = turn * torch.where(upper.diagonal(0, -2, -1) < 0, -1, 1)[..., None, :]
        basis = noise_sqrt @ turn
        self.ar.start(statistics.yule_walker(factors @ basis.inverse().mT, order)[0])
        loadings = size * (axes @ basis)
        self.loadings.start(loadings, statistics.spread(statistics.differenced(y, [1]))[..., None])


def _regression(obs_dim: int, input_dim: int, intercept: bool) -> dict[str, Component]:
    if not (input_dim or intercept):
        return {}
    return {"regression": Regression(input_dim, intercept=intercept, obs_dim=obs_dim)}


class VAR(Additive, as_declared=True):
    """A stationary vector autoregression about a regression, with its exact stationary prior.

    ::

        y_t = intercept + coefficients inputs_t + x_t
        x_t = ar_1 x_{t-1} + ... + ar_order x_{t-order} + N(0, noise)

    Args:
        obs_dim: The number of values at each step.
        order: The number of lags. "var.ar" is `[order, obs_dim, obs_dim]`.
        noise: "full", "diagonal", "low_rank" or "scalar".
        rank: That of low-rank noise.
        intercept: Whether there is one. Without inputs it is the mean.
        input_dim, num_series, values, frozen: As for `Additive`.
    """

    def __init__(
        self,
        obs_dim: int,
        order: int = 1,
        *,
        noise: str = "full",
        rank: int = 1,
        intercept: bool = True,
        input_dim: int = 0,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        parts: dict[str, Component] = {"var": _VectorAutoregression(obs_dim, order, noise, rank)}
        parts |= _regression(obs_dim, input_dim, intercept)
        super().__init__(parts, num_series=num_series, values=values, frozen=frozen)

    def estimates(self) -> dict[str, Tensor]:
        """Beside the parameters, "var.noise.covariance" where the noise is held as a factor."""
        found = super().estimates()
        if (factor := found.get("var.noise.factor")) is not None:
            variance = found.get("var.noise.variance", factor.new_zeros(self.obs_dim))
            found["var.noise.covariance"] = factor @ factor.mT + variance.diag_embed()
        return found


class DynamicFactor(Additive, as_declared=True):
    """A few stationary factors behind many values, each with noise of its own.

    ::

        y_t = intercept + coefficients inputs_t + loadings f_t + N(0, diag(variance))
        f_t = ar_1 f_{t-1} + ... + ar_order f_{t-order} + N(0, I)

    The loadings are zero above the diagonal, which identifies the factors up to their signs. The
    factors are the first states. With a `family`, all but the noise add up to its signal.

    Args:
        obs_dim: The number of values at each step.
        factors: The number of factors.
        order: The number of lags. "factors.ar" is `[order, factors, factors]`.
        intercept: Whether there is one. Without inputs it is the mean.
        family, exposure, trials, input_dim, num_series, values, frozen: As for `Additive`.
    """

    def __init__(
        self,
        obs_dim: int,
        factors: int = 1,
        *,
        order: int = 1,
        intercept: bool = True,
        family: str | None = None,
        exposure: bool = False,
        trials: int | bool | None = None,
        input_dim: int = 0,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        parts: dict[str, Component] = {"factors": _Factors(obs_dim, factors, order)}
        amounts = int(exposure is True or trials is True)
        parts |= _regression(
            obs_dim, max(input_dim - amounts, 0) if amounts else input_dim, intercept
        )
        if family in (None, "gaussian"):
            parts["noise"] = Noise(obs_dim)
        super().__init__(
            parts,
            family=family,
            exposure=exposure,
            trials=trials,
            num_series=num_series,
            values=values,
            frozen=frozen,
        )
