"""Transitions and observations that are not linear and Gaussian."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from .._algebra.errors import expect_axes
from .._algebra.linear_gaussian import LinearGaussian

Function = Callable[[Tensor], Tensor]
Family = Callable[[Tensor], Distribution]


class ApproximationWarning(UserWarning):
    """An approximate result is known to be poor."""


class NonlinearGaussian:
    """The law of `function(x) + noise_sqrt e` given `x`, with `e` standard normal.

    Args:
        function: Maps states `[..., T, n]` to `[..., T, d]`, each step on its own. It may be a
            network, or hold tensors that differ by step or by series.
        noise_sqrt: `[..., d, k]`, any factor of the noise covariance, of any width and rank. Or a
            function from the states to one, `[..., T, d, k]`.
        period: For each of the `d` outputs, its period if it is an angle, and otherwise None.
    """

    __slots__ = ("function", "noise_sqrt", "period")

    def __init__(
        self,
        function: Function,
        noise_sqrt: Tensor | Function,
        period: Sequence[float | None] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, got {type(function).__name__}")
        if not callable(noise_sqrt):
            expect_axes("noise_sqrt", noise_sqrt, "d", "k")
        self.function, self.noise_sqrt = function, noise_sqrt
        self.period = None if period is None else _periods(period)
        if not callable(noise_sqrt):
            expect_periods(self, noise_sqrt.shape[-2])

    def __setstate__(self, state: tuple[dict[str, Any] | None, dict[str, Any]]) -> None:
        for name, value in ({"period": None} | (state[0] or {}) | state[1]).items():
            setattr(self, name, value)  # an older pickle has no period

    def __repr__(self) -> str:
        noise = self.noise_sqrt
        shown = _name(noise) if callable(noise) else list(noise.shape)
        period = "" if self.period is None else f", period={list(self.period)}"
        return f"NonlinearGaussian({_name(self.function)}, noise_sqrt={shown}{period})"


class GeneralizedLinear:
    """The law `family(matrix x + offset)` given `x`, with independent entries.

    Args:
        matrix: `[..., m, n]`.
        family: Maps the signal `[..., T, m]` to a torch distribution, entry by entry, as
            `lambda s: Poisson(s.exp())` does.
        offset: `[..., m]`, or None for zero.
    """

    __slots__ = ("family", "matrix", "offset")

    def __init__(self, matrix: Tensor, family: Family, offset: Tensor | None = None) -> None:
        expect_axes("matrix", matrix, "m", "n")
        if not callable(family):
            raise TypeError(
                "family must be a function from the signal to a torch distribution, such as "
                f"lambda s: Poisson(s.exp()); got {type(family).__name__}"
            )
        if offset is not None:
            expect_axes("offset", offset, matrix.shape[-2])
        self.matrix, self.family, self.offset = matrix, family, offset

    def __repr__(self) -> str:
        return f"GeneralizedLinear(matrix={list(self.matrix.shape)}, {_name(self.family)})"


Law = LinearGaussian | NonlinearGaussian | GeneralizedLinear


def expect_law(name: str, law: object) -> None:
    """Only an observation may be a family."""
    family = name == "observation"
    if not isinstance(law, Law) or (isinstance(law, GeneralizedLinear) and not family):
        rest = ", NonlinearGaussian or GeneralizedLinear" if family else " or NonlinearGaussian"
        raise TypeError(f"{name} must be a torchgm.LinearGaussian{rest}, got {type(law).__name__}")


def _periods(period: Sequence[float | None]) -> tuple[float | None, ...]:
    with suppress(TypeError, ValueError):
        found = tuple(None if x is None else float(x) for x in period)
        if all(x is None or 0 < x < math.inf for x in found):
            return found
    raise ValueError(
        "period must list a positive number or None for each output, as in [None, 2 * math.pi]; "
        f"got {period!r}"
    )


def expect_periods(law: NonlinearGaussian, outputs: int) -> None:
    if law.period is not None and len(law.period) != outputs:
        raise ValueError(
            f"period must have an entry for each of the {outputs} outputs, got {len(law.period)}"
        )


def nearest(law: Law, value: Tensor, to: Tensor | None) -> Tensor:
    """Outputs of `law`, with each angle moved by whole periods to lie nearest `to`, if not NaN."""
    if to is None or not isinstance(law, NonlinearGaussian) or law.period is None:
        return value
    period = value.new_tensor([x or 0 for x in law.period])
    return value + period * ((to - value).detach() / period).nan_to_num(0, 0, 0).round()


def noise_moves(law: Law) -> bool:
    """Whether its noise depends on the state."""
    return isinstance(law, NonlinearGaussian) and callable(law.noise_sqrt)


def noise_at(law: LinearGaussian | NonlinearGaussian, x: Tensor) -> Tensor:
    """The factor of its noise, given the states `x`."""
    return law.noise_sqrt(x) if callable(law.noise_sqrt) else law.noise_sqrt


def _name(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__)
