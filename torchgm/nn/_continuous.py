"""Gaussian processes in continuous time, observed at any times."""

import math
from collections.abc import Mapping
from functools import cache

import torch
from torch import Tensor

from .._algebra.arrays import eye
from .._algebra.sde import discretize
from . import _statistics as statistics
from ._additive import Additive
from ._base import Values
from ._checks import check_count, is_number
from ._component import Block, Component
from ._continuous_steps import correlation_time, transitions, typical_step
from ._entrywise import Positive, Variance
from ._patterns import Noise
from ._regression import Regression

_ROUGHEST, _SMOOTHEST = 0.5, 5.5
_FORGOTTEN = 1e3  # time constants, after which nothing of a Matérn state is left in any dtype


def _integrator(n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The drift and diffusion of `n` states: each integrates the next, and the last noise."""
    unit = eye(n, like)
    return unit.roll(1, -1).triu(1), unit[:, -1:]


class IntegratedWiener(Component, as_declared=True):
    """A Wiener process integrated `order` times, with the flat prior.

    Order 0 is a random walk, and the smoothed mean of order 1 is the cubic smoothing spline. The
    states are the value and its first `order` derivatives. The last gains `variance` in each unit
    of time.
    """

    continuous_time = True
    lags = (1,)

    def __init__(self, order: int = 1) -> None:
        super().__init__()
        self.order = check_count("order", order, least=0)
        self._lags_are_exact = not order
        self.variance = Variance()

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        std = self.variance.sqrt()[..., None, None]
        drift, diffusion = _integrator(self.order + 1, std)
        Phi, Q_sqrt = transitions(lambda steps: discretize(drift, diffusion, steps), dt, std)
        unit = eye(self.order + 1, std)
        return Block(Phi, std * Q_sqrt, unit[:1], flat_basis=unit)

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        """Bend by a typical change within a few steps. To take the whole series is negligible."""
        change = statistics.spread(statistics.differenced(y, [1]))[..., 0]
        step, power = typical_step(y, dt), self.order + 0.5
        std = change / (4 * step) ** power
        self.variance.start(std.square(), std / (4 + statistics.length(y) / 4) ** power)

    def extra_repr(self) -> str:
        return f"order={self.order}"


def _matern_drift(n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """`(d/dt + 1)^n x` is white noise."""
    drift, diffusion = _integrator(n, like)
    return drift - diffusion * like.new_tensor([math.comb(n, i) for i in range(n)]), diffusion


@cache
def _matern_prior(n: int) -> list[list[float]]:
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    factor = discretize(*_matern_drift(n, like), _FORGOTTEN).noise_sqrt
    return [[float(x) for x in row] for row in factor]  # older torch.func has no tolist


class Matern(Component, as_declared=True):
    """A stationary process about zero, with the Matérn covariance.

    With `r = sqrt(2 nu) |t - s| / length_scale`, that is `variance` times `exp(-r)` for `nu=0.5`,
    `(1 + r) exp(-r)` for 1.5, and `(1 + r + r^2 / 3) exp(-r)` for 2.5. The states are the value
    and its derivatives in `r`.

    Args:
        nu: The smoothness, one of 0.5, 1.5, ..., 5.5. Paths have `nu - 0.5` derivatives.
    """

    continuous_time = True

    def __init__(self, nu: float = 1.5) -> None:
        super().__init__()
        if not (is_number(nu) and _ROUGHEST <= float(nu) <= _SMOOTHEST and nu % 1 == 0.5):
            raise ValueError(f"nu must be one of {_ROUGHEST}, 1.5, ..., {_SMOOTHEST}; got {nu!r}")
        self.nu = float(nu)
        self.variance = Variance()
        self.length_scale = Positive()

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        n, rate = round(self.nu + 0.5), math.sqrt(2 * self.nu) / self.length_scale()
        drift, diffusion = _matern_drift(n, rate)
        Phi, Q_sqrt = transitions(
            lambda steps: discretize(drift, diffusion, (rate * steps).clamp(max=_FORGOTTEN)),
            dt,
            rate,
        )
        prior = rate.new_tensor(_matern_prior(n))
        std = self.variance.sqrt()[..., None, None] / prior[0, 0]
        return Block(Phi, std * Q_sqrt, eye(n, std)[:1], initial_sqrt=std * prior)

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        self.variance.start(statistics.magnitude(y)[..., 0].square() * 3 / 4)
        self.length_scale.start(correlation_time(y, dt))

    def extra_repr(self) -> str:
        return f"nu={self.nu:g}"


class OrnsteinUhlenbeck(Matern, as_declared=True):
    """`dx = -x dt / length_scale + sqrt(2 variance / length_scale) dW`, from its stationary law."""

    def __init__(self) -> None:
        super().__init__(0.5)


class GaussianProcess(Additive, as_declared=True):
    """`y(t) = process(t) + intercept + coefficients . inputs(t) + noise`, at any times.

    The intercept is left out beside a process with a flat level, which already carries it.

    Args:
        process: A continuous-time component, which is then called "process", or several by name.
        input_dim: The number of regressors.
        noise: Whether there is observation noise.
        num_series, values, frozen: As for `Additive`.
    """

    def __init__(
        self,
        process: Component | Mapping[str, Component],
        *,
        input_dim: int = 0,
        noise: bool = True,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        parts = dict(process) if isinstance(process, Mapping) else {"process": process}
        for name, part in parts.items() or [("process", process)]:
            if not (isinstance(part, Component) and part.continuous_time):
                got = (
                    f"the class {part.__name__}" if isinstance(part, type) else type(part).__name__
                )
                raise TypeError(
                    f"{name} must be a continuous-time component, such as Matern(1.5); got {got}"
                )
            if name in ("regression", "noise"):
                raise ValueError(f"the name {name!r} is taken: call that process something else")
        intercept = not any(part.lags for part in parts.values())
        if intercept or input_dim:
            parts["regression"] = Regression(input_dim, intercept=intercept)
        if noise:
            parts["noise"] = Noise()
        super().__init__(parts, num_series=num_series, values=values, frozen=frozen)
