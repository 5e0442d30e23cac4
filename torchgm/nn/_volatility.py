"""Returns whose variance drifts."""

import warnings
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Normal

from .._algebra.arrays import eye
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from .._linearized.laws import ApproximationWarning, GeneralizedLinear
from .._linearized.model import Linearized, signal_moment
from ._base import StateSpaceModel, Values
from ._checks import check_choice, check_use
from ._entrywise import Bounded, Positive, Real, Variance
from ._statistics import average, length, magnitude, spread
from ._traits import Traits

_HALT = 10  # zeros in a row; a few, as from rounded prices, leave a sound local maximum


class StochasticVolatility(StateSpaceModel, as_declared=True):
    """Noise whose log-variance `s_t` is a stationary autoregression::

        y_t = mean + scale exp(s_t / 2) N(0, 1)
        s_t = persistence s_{t-1} + N(0, variance)

    Its likelihood is Laplace's approximation. `signal` gives the volatility, `scale exp(s_t / 2)`.

    Args:
        mean: Whether to learn a mean, or to hold it at zero.
        num_series, values, frozen: As for `Additive`.
    """

    def __init__(
        self,
        *,
        mean: bool = False,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        super().__init__(num_series=num_series)
        check_choice("mean", mean, [False, True])
        self.mean = Real() if mean else None
        self.scale = Positive()
        self.persistence = Bounded(lower=-1.0)
        self.variance = Variance()
        self.configure(values, frozen)

    @cached_property
    def traits(self) -> Traits:
        return Traits(self._known("approximate"))

    def distribution(self, *, inputs: Tensor | None = None, dt: Tensor | None = None) -> Linearized:
        check_use(self, inputs, dt)
        rho, std = self.persistence()[..., None, None], self.variance.sqrt()[..., None, None]
        stationary = std * (1 - rho.square()).rsqrt()
        scale, one = self.scale()[..., None], eye(1, std)
        mean = 0 * one[0] if self.mean is None else self.mean()[..., None]
        return Linearized(
            Gaussian(0 * one[0], stationary if self.num_series is None else stationary[:, 0]),
            LinearGaussian(rho, std),
            GeneralizedLinear(one, lambda s: Normal(mean.to(s), scale * (s / 2).exp())),
        )

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        if y.shape[-2] >= _HALT and (y == 0).unfold(-2, _HALT, 1).all(-1).any():
            warnings.warn(
                f"{_HALT} or more returns in a row are exactly zero, as when trading is halted. "
                "That draws the volatility towards zero, and the fit may be slow and not "
                "converge: mark them as missing",
                ApproximationWarning,
                stacklevel=2,
            )
        size = (magnitude(y) if self.mean is None else spread(y))[..., 0]
        if self.mean is not None:
            self.mean.start(average(y)[..., 0], 4 * size * torch.rsqrt(length(y)))
        self.scale.start(0.9 * size)
        self.persistence.start(0.95)
        self.variance.start(0.04)

    def signal(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Gaussian:
        """The law of the volatility, over `[..., T]`, given all of `y`."""
        return signal_moment(self._on_scale(y, inputs, dt)[0], y, "stddev")

    def components(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> dict[str, Gaussian]:
        """The volatility alone: returns are no sum of parts."""
        return {"volatility": self.signal(y, inputs=inputs, dt=dt)}
