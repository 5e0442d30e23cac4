"""Quantities that are stable by construction: lag polynomials and transition matrices."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._algebra.errors import NumericalError
from .._algebra.limits import check_limit
from . import _autoregression as autoregression
from ._quantity import LIMIT, Quantity, unsaturated

_SATURATED = 15.0  # a raw value past which a root is as near the unit circle as it will get


class Coupled(Quantity, as_declared=True):
    """Coefficients under one joint constraint, to which `constrain` maps any raw tensor.

    That map mixes the entries. So while some are frozen the rest are learned directly, and a
    value that breaks the constraint raises `NumericalError`, from which a line search backs off.
    """

    def constrain(self, raw: Tensor) -> Tensor:
        raise NotImplementedError

    def unconstrain(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def decode(self, raw: Tensor) -> Tensor:
        return self.scale * (raw if self._any_frozen else self.constrain(raw))

    def encode(self, value: Tensor) -> Tensor:
        value = value / self.scale
        return value if self._any_frozen else self.unconstrain(value)

    def forward(self) -> Tensor:
        value = self.value
        if self._any_frozen and not self._all_frozen and not self._admits(value.detach()).all():
            raise NumericalError(f"partly frozen coefficients are no longer {self.requirement}")
        return self._over_time(value)

    @torch.no_grad()
    def start(self, value: Tensor | float, scale: Tensor | float | None = None) -> None:
        """Shrink `value` as far as it takes to meet the constraint beside the given entries."""
        best = self.value.clone()
        if scale is not None:
            self.scale.copy_(self._like_raw(scale))
        left = torch.ones_like(best, dtype=torch.bool)
        for shrink in (1.0, 0.9, 0.7, 0.4, 0.0):
            trial = torch.where(self.given.isnan(), shrink * self._like_raw(value), self.given)
            admitted = self._admits(trial)
            best, left = torch.where(left & admitted, trial, best), left & ~admitted
            if not left.any():
                break
        super().start(best)

    def probe_edge(self, costs_nothing: Callable[[], Tensor]) -> Tensor:
        mask = super().probe_edge(costs_nothing)
        return mask.any(self._axes, keepdim=True).expand_as(mask)

    def _admits(self, value: Tensor) -> Tensor:
        return self.unconstrain(value / self.scale).isfinite().all(self._axes, keepdim=True)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))


class Autoregressive(Coupled, as_declared=True):
    """The `a` of a stationary `1 - a_1 B - ... - a_p B^p`, through partial autocorrelations."""

    requirement = "stationary"

    def partials(self) -> Tensor:
        """The partial autocorrelations of `self()`, exact however near a root is to one."""
        if self._any_frozen:
            return autoregression.to_partials(self())
        return self._over_time(LIMIT * self.raw.tanh())

    def constrain(self, raw: Tensor) -> Tensor:
        return autoregression.predictors(LIMIT * raw.tanh())[-1]

    def unconstrain(self, value: Tensor) -> Tensor:
        return (autoregression.to_partials(value) / LIMIT).atanh()

    def edge(self, raw: Tensor) -> Tensor | None:
        return None if self._any_frozen else (raw.abs() + 5).copysign(raw)

    def _inward(self, raw: Tensor) -> Tensor:
        return raw if self._any_frozen else unsaturated(raw)


class MovingAverage(Coupled, as_declared=True):
    """The `b` of an invertible `1 + b_1 B + ... + b_q B^q`.

    An optimum on the unit circle is common after differencing; a sine reaches it smoothly.
    """

    requirement = "invertible"

    def constrain(self, raw: Tensor) -> Tensor:
        return -autoregression.predictors(LIMIT * raw.sin())[-1]

    def unconstrain(self, value: Tensor) -> Tensor:
        return (autoregression.to_partials(-value) / LIMIT).asin()

    def edge(self, raw: Tensor) -> Tensor | None:
        return None if self._any_frozen else torch.full_like(raw, torch.pi / 2).copysign(raw.sin())

    def _inward(self, raw: Tensor) -> Tensor:
        off = raw.remainder(torch.pi) - torch.pi / 2  # from the nearest edge
        moved = raw - off + (3 * off.abs()).clamp(min=0.02).copysign(off)
        return raw if self._any_frozen else moved.where(off.abs() < 0.2, raw)


class Stable(Coupled, as_declared=True):
    """A stable matrix `[n, n]`, or the matrices `[p, n, n]` of a stationary autoregression.

    Every such value can be reached. A `scale` must be `s_i / s_j`, for the variables' sizes `s`.
    """

    requirement = "stable"

    def __init__(self, *shape: int) -> None:
        order, n = (1, *shape)[-3:-1]
        check_limit("order", "order", order)
        check_limit("states", f"order {order} in {n} dimensions", order * n)
        super().__init__(*shape)

    def constrain(self, raw: Tensor) -> Tensor:
        free = self._by_lag(raw).clamp(-_SATURATED, _SATURATED).sinh()
        return (autoregression.stable_matrices(free) * self._shrinkage(free)).reshape_as(raw)

    def unconstrain(self, value: Tensor) -> Tensor:
        matrices = self._by_lag(value)
        free = autoregression.free_matrices(matrices / self._shrinkage(matrices))
        return free.asinh().reshape_as(value)

    def _by_lag(self, x: Tensor) -> Tensor:
        return x if len(self.shape) == 3 else x.unsqueeze(-3)

    @staticmethod
    def _shrinkage(matrices: Tensor) -> Tensor:
        """Factors by lag that multiply every root by `LIMIT`."""
        return matrices.new_full((matrices.shape[-3], 1, 1), LIMIT).cumprod(0)
