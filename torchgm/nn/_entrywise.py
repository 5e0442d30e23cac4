"""Quantities whose entries each have a range of their own."""

import torch
from torch import Tensor

from ._quantity import LIMIT, Quantity, unsaturated


class Real(Quantity, as_declared=True):
    """Any real numbers, of the given shape. Zero until started."""

    def decode(self, raw: Tensor) -> Tensor:
        return torch.addcmul(self.location, self.scale, raw)

    def encode(self, value: Tensor) -> Tensor:
        return (value - self.location) / self.scale


class Triangular(Real, as_declared=True):
    """A matrix that is zero above its diagonal."""

    requirement = "zero above the diagonal"

    def decode(self, raw: Tensor) -> Tensor:
        return super().decode(raw).tril()

    @property
    def frozen(self) -> Tensor:
        frozen = super().frozen
        return frozen | torch.ones_like(frozen).triu(1)

    def _admits(self, value: Tensor) -> Tensor:
        return value.triu(1) == 0


class Variance(Quantity, as_declared=True):
    """Variances, zero included. One until started.

    The signed standard deviation is `scale * sinh(raw)`. Well above `scale` that is a logarithm,
    which suits a size that is unknown to within orders of magnitude. Below it is linear, so an
    optimum at zero variance is an ordinary smooth one, not a point at infinity.
    """

    requirement = "zero or more"

    def __init__(self, *shape: int) -> None:
        super().__init__(*shape)
        self.start(1.0)

    def sqrt(self) -> Tensor:
        """A square root of `self()`, of either sign, and differentiable at zero."""
        return self._over_time(self._hold(self.scale * self.raw.sinh(), self._given.sqrt()))

    def start(self, value: Tensor | float, scale: Tensor | float | None = None) -> None:
        """`scale` is a standard deviation too small to matter much: by default, 1/4 the start's."""
        super().start(value, value**0.5 / 4 if scale is None else scale)

    def decode(self, raw: Tensor) -> Tensor:
        return (self.scale * raw.sinh()).square()

    def encode(self, value: Tensor) -> Tensor:
        return (value.sqrt() / self.scale).asinh()

    def edge(self, raw: Tensor) -> Tensor:
        return raw / 100  # at exactly zero, the model may be singular

    def _inward(self, raw: Tensor) -> Tensor:
        return raw.where(raw.abs() >= 1, (8 * raw.abs()).clamp(1e-4, 2).copysign(raw))

    def _unstick(self) -> None:
        self.raw.detach().masked_fill_(self.raw == 0, 0.1)


class Positive(Quantity, as_declared=True):
    """Numbers above `lower`, such as a time scale, learned as logarithms. `lower + 1` at first."""

    def __init__(self, *shape: int, lower: float = 0.0) -> None:
        super().__init__(*shape)
        self.lower = lower
        self.requirement = f"above {lower:g}"

    def start(self, value: Tensor | float, scale: Tensor | float | None = None) -> None:
        super().start(value, value - self.lower if scale is None else scale)

    def decode(self, raw: Tensor) -> Tensor:
        return self.lower + self.scale * raw.exp()

    def encode(self, value: Tensor) -> Tensor:
        return ((value - self.lower) / self.scale).log()

    def _inward(self, raw: Tensor) -> Tensor:
        return unsaturated(raw)


class Bounded(Quantity, as_declared=True):
    """Numbers strictly between `lower` and `upper`. Midway until started."""

    def __init__(self, *shape: int, lower: float = 0.0, upper: float = 1.0) -> None:
        super().__init__(*shape)
        if not lower < upper:
            raise ValueError(f"lower must be below upper, got {lower} and {upper}")
        self.middle, self.radius = (lower + upper) / 2, LIMIT * (upper - lower) / 2
        self.requirement = f"strictly between {lower:g} and {upper:g}"

    def decode(self, raw: Tensor) -> Tensor:
        return self.middle + self.radius * raw.tanh()

    def encode(self, value: Tensor) -> Tensor:
        return ((value - self.middle) / self.radius).atanh()

    def edge(self, raw: Tensor) -> Tensor:
        return (raw.abs() + 5).copysign(raw)

    def _inward(self, raw: Tensor) -> Tensor:
        return unsaturated(raw)
