"""A linear stochastic differential equation whose every matrix is learned."""

import torch
from torch import Tensor

from .._algebra.arrays import diagonal, eye, row_norms
from .._algebra.errors import NumericalError
from .._algebra.sde import discretize
from .._algebra.transforms import anywhere
from ._additive import Additive
from ._base import Values
from ._checks import check_count
from ._component import Block, Component
from ._continuous_steps import transitions, typical_step
from ._dense import LinearGaussianSSM
from ._entrywise import Real, Triangular
from ._matrices import cholesky
from ._multivariate import _regression
from ._patterns import Noise
from ._stable import Coupled

_SETTLED = 100.0  # time constants of the slowest mode, after which the start is forgotten


class _StableDrift(Coupled, as_declared=True):
    """A matrix `[n, n]` whose eigenvalues have negative real parts.

    Each is `(S - I / 2) P^-1` for exactly one skew `S` and one positive definite `P`, the solution
    of `A P + P A^T = -I`. The raw tensor holds `S` above its diagonal, and a factor of `P^-1`.
    """

    requirement = "stable, with eigenvalues whose real parts are negative"

    def constrain(self, raw: Tensor) -> Tensor:
        unit, upper = eye(raw.shape[-1], raw), raw.triu(1).sinh()
        factor = (unit + raw.tril(-1).sinh()) * diagonal(raw).exp().unsqueeze(-2)
        return (upper - upper.mT - unit / 2) @ factor @ factor.mT

    def unconstrain(self, value: Tensor) -> Tensor:
        unit = eye(value.shape[-1], value)
        lyapunov = torch.einsum("...ik,jl->...ijkl", value, unit)
        lyapunov = (lyapunov + lyapunov.transpose(-4, -3).mT).flatten(-4, -3).flatten(-2)
        right = -unit.reshape(-1, 1).expand(*lyapunov.shape[:-1], 1)
        P = torch.linalg.solve_ex(lyapunov, right).result.reshape_as(value)
        factor = cholesky(torch.linalg.inv_ex(P).inverse)
        pivots = diagonal(factor)
        off_diagonal = (value @ P).triu(1) + (factor / pivots.unsqueeze(-2)).tril(-1)
        return off_diagonal.asinh() + pivots.log().diag_embed()


class _Dynamics(Component, as_declared=True):
    continuous_time = True

    def __init__(self, n: int, obs_dim: int) -> None:
        super().__init__()
        self.obs_dim = obs_dim
        self.drift = _StableDrift(n, n)
        self.diffusion = Triangular(n, n)
        self.loadings = Real(obs_dim, n)
        # Each state pulls on the next, so that the drift stays stable with a first row of [0, 1].
        chain = torch.ones(n - 1).diag(1)
        self.drift.start(chain - chain.mT - torch.eye(n))
        self.diffusion.start(torch.eye(n))
        self.loadings.start(torch.eye(obs_dim, n))

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        drift, diffusion = self.drift(), self.diffusion()
        Phi, Q_sqrt = transitions(lambda steps: discretize(drift, diffusion, steps), dt, drift)
        slowest = -torch.linalg.eigvals(drift.detach().cpu()).real.amax(-1).to(drift.device)
        if anywhere(slowest <= 0):
            raise NumericalError(
                "a mode of sde.drift has stopped decaying: it has no stationary law"
            )
        prior = discretize(drift, diffusion, _SETTLED / slowest)
        return Block(Phi, Q_sqrt, self.loadings(), initial_sqrt=prior.noise_sqrt)

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        """Start a dense model as if the steps were even, and take it to continuous time."""
        if y.isnan().all():
            return
        n, step = self.drift.shape[0], typical_step(y, dt)[..., None, None]
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            even = LinearGaussianSSM(
                n, self.obs_dim, observation_offset=False, num_series=len(y) if y.ndim > 2 else None
            )
        even.to(y).assign({"observation.matrix": self.loadings.given}).initialize(y)
        found, unit = even.estimates(), eye(n, y)
        Phi, Q_sqrt = found["transition.matrix"], found["transition.noise.factor"]
        # The bilinear map takes every stable transition to a stable drift.
        self.drift.start(2 * torch.linalg.solve(Phi + unit, Phi - unit) / step, 1 / step)
        diffusion = Q_sqrt / step.sqrt()
        self.diffusion.start(diffusion, row_norms(diffusion).unsqueeze(-1))
        self.loadings.start(found["observation.matrix"], even.observation.matrix.scale)


class LinearSDE(Additive, as_declared=True):
    """Stationary linear dynamics in continuous time, with their exact stationary prior.

    ::

        dx = drift x dt + diffusion dW
        y(t) = intercept + coefficients inputs(t) + loadings x(t) + N(0, diag(variance))

    "sde.drift" is stable by construction, and "sde.diffusion" is lower triangular.

    Args:
        state_dim: The number of states.
        obs_dim: The number of values at each step.
        intercept: Whether there is one. Without inputs it is the mean.
        input_dim, num_series, values, frozen: As for `Additive`.
    """

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        *,
        intercept: bool = True,
        input_dim: int = 0,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        n, m = check_count("state_dim", state_dim), check_count("obs_dim", obs_dim)
        parts: dict[str, Component] = {"sde": _Dynamics(n, m)}
        parts |= _regression(m, input_dim, intercept) | {"noise": Noise(m)}
        super().__init__(parts, num_series=num_series, values=values, frozen=frozen)
