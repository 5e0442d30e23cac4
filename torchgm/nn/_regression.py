"""Regression on inputs, with fixed or drifting coefficients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._algebra.arrays import eye, matvec
from .._algebra.limits import check_limit
from . import _statistics as statistics
from ._checks import check_count
from ._collinearity import least_that_fit
from ._component import Block, Component
from ._entrywise import Real, Variance


class _Intercept(Real, as_declared=True):
    """An intercept learned as the value at the inputs' mean, so that no slope pulls on it."""

    centre: Tensor

    def __init__(self, slopes: Real, *shape: int) -> None:
        super().__init__(*shape)
        self._slopes = (slopes,)  # in a tuple, so that it is not registered a second time
        self.register_buffer("centre", torch.zeros(slopes.shape))

    def decode(self, raw: Tensor) -> Tensor:
        return super().decode(raw) - self._pull()

    def encode(self, value: Tensor) -> Tensor:
        return super().encode(value + self._pull())

    def _pull(self) -> Tensor:
        (slopes,) = self._slopes
        return ((slopes.value - slopes.location) * self.centre).sum(-1)


class Regression(Component, as_declared=True):
    """`intercept + coefficients . inputs_t`, with both as parameters.

    They have shapes `[]` and `[input_dim]`, behind an axis of `obs_dim` if that is above one.
    Leave the intercept out beside a level or a trend, which already carries it.
    """

    continuous_time = True
    coefficients: Real | None
    intercept: Real | None

    def __init__(self, input_dim: int = 0, *, intercept: bool = False, obs_dim: int = 1) -> None:
        super().__init__()
        self.input_dim = check_count("input_dim", input_dim, least=0 if intercept else 1)
        self.obs_dim = check_count("obs_dim", obs_dim)
        rows = (obs_dim,) if obs_dim > 1 else ()
        slopes = Real(*rows, input_dim) if input_dim else None
        self.coefficients = slopes
        if intercept:
            self.intercept = Real(*rows) if slopes is None else _Intercept(slopes, *rows)
        else:
            self.intercept = None

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        terms = []
        if self.coefficients is not None and inputs is not None:
            slopes = self.coefficients()
            terms.append(matvec(slopes if self.obs_dim > 1 else slopes[..., None, :], inputs))
        if self.intercept is not None:
            terms.append(self.intercept() if self.obs_dim > 1 else self.intercept()[..., None])
        return Block(offset=sum(terms[1:], terms[0]))

    def start_beside(
        self, y: Tensor, inputs: Tensor | None, lags: Sequence[int], left: Tensor | None = None
    ) -> Tensor:
        """Start by least squares, on differences at `lags`, and return the fitted values.

        `left` is what the other terms cannot mimic of the inputs, if differences do not show it.
        """
        m, fitted = self.obs_dim, torch.zeros_like(y)
        if self.coefficients is not None and inputs is not None:
            inputs = torch.where(y.isnan().all(-1, keepdim=True), torch.nan, inputs)
            both = statistics.differenced(torch.cat([y, inputs], -1), lags)
            changes = both[..., m:]
            if self.intercept is not None or lags:
                both = statistics.centred(both)
            target, x = both[..., :m], both[..., m:]
            # Of an input that the other terms can mimic, only rounding error is left by now. Its
            # coefficient starts at zero, and is measured by what the input was before that.
            noise, size = statistics.rounding(inputs), statistics.input_spread(inputs)
            if left is not None:
                own = (statistics.variation(left, noise, 0 * noise) > 0)[..., None, :]
                x, changes, left = x * own, changes * own, left * own
            size = statistics.variation(x, noise, statistics.variation(changes, noise, size))
            x = x * (statistics.magnitude(x) > noise)[..., None, :]
            slopes = statistics.least_squares(target, x)
            if self.input_dim > 1:  # inputs that mimic each other share their effect
                slopes = least_that_fit(slopes, x if left is None else left, noise, size)
            scale = statistics.spread(target - x @ slopes.mT)[..., None] / size[..., None, :]
            self.coefficients.start(slopes.squeeze(-2), scale.squeeze(-2))
            fitted = inputs @ self.coefficients.value.reshape_as(slopes).mT
            if isinstance(self.intercept, _Intercept):
                centre = statistics.average(inputs)[..., None, :].expand_as(slopes)
                self.intercept.centre.copy_(centre.squeeze(-2))
        if self.intercept is not None:
            mean, std = statistics.average(y - fitted), statistics.spread(y - fitted)
            self.intercept.start(mean.squeeze(-1), std.squeeze(-1))
            fitted = fitted + self.intercept.value.reshape_as(mean)[..., None, :]
        return fitted


class DriftingRegression(Component, as_declared=True):
    """`beta_t . inputs_t`, where each coefficient is a random walk with the flat prior.

    The coefficients are states. Their steps have `variance`, `[input_dim]`.
    """

    def __init__(self, input_dim: int) -> None:
        super().__init__()
        self.input_dim = check_count("input_dim", input_dim)
        check_limit("states", "input_dim", input_dim)
        self.variance = Variance(input_dim)

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        assert inputs is not None  # the model has checked
        std = self.variance.sqrt()
        unit = eye(self.input_dim, std)
        return Block(unit, std.diag_embed(), inputs[..., None, :], flat_basis=unit)

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        assert inputs is not None
        size = statistics.spread(y) / statistics.magnitude(inputs)
        self.variance.start(size.square() / statistics.length(y)[..., None])
