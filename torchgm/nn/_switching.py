"""What the models with regimes share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._algebra.arrays import diagonal, eye
from ._base import StateSpaceModel
from ._checks import as_list, check_choice, check_count
from ._entrywise import Variance
from ._traits import TABLES

WITH_REGIMES = TABLES | {"regimes"}
_VANISHED = 1e-4  # of a noise's scale


class Chances(Variance, as_declared=True):
    """A matrix whose rows sum to one. A row is given, or frozen, whole.

    The odds of each switch against staying are held as a variance is, so that a switch which never
    happens is an ordinary optimum.
    """

    requirement = "rows of chances, each with a sum of one"

    def decode(self, raw: Tensor) -> Tensor:
        odds = super().decode(raw).where(eye(self.shape[0], raw) == 0, 1)
        return odds / odds.sum(-1, keepdim=True)

    def encode(self, value: Tensor) -> Tensor:
        return super().encode(value / diagonal(value)[..., None].clamp(min=1e-12))

    @property
    def frozen(self) -> Tensor:
        return super().frozen | (eye(self.shape[0], self.raw) > 0)

    def edge(self, raw: Tensor) -> Tensor:
        return (raw / 100).where(self.decode(raw) < 0.5, raw + 5 * raw.sign())

    def _admits(self, value: Tensor) -> Tensor:
        return (value >= 0) & ((value.sum(-1, keepdim=True) - 1).abs() < 1e-5)

    def _record(self, given: Tensor, frozen: Tensor) -> None:
        if (frozen.any(-1) != frozen.all(-1)).any():
            raise ValueError("chances must be frozen a whole row at a time")
        super()._record(given, frozen)


class Switching(StateSpaceModel, as_declared=True):
    """A model with `chances` of switching, some of whose quantities have a row for each regime."""

    def __init__(self, regimes: int, switching: Any, choices: Sequence[str], **sizes: Any) -> None:
        super().__init__(**sizes)
        self.regimes, self.switching = check_count("regimes", regimes), tuple(as_list(switching))
        for name in self.switching or [None]:
            check_choice("each of switching", name, choices)
        self.chances = Chances(regimes, regimes)
        self.chances.start(0.1 / regimes + 0.9 * torch.eye(regimes), 0.25)
        self._own = ["chances"]

    def regime_probabilities(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Tensor:
        """The chance of each regime at each step, given all of `y`: `[..., T, regimes]`."""
        return self._probabilities(*self._on_scale(y, inputs, dt)[:2])

    def estimates(self) -> dict[str, Tensor]:
        """With the expected `duration` of each regime, in steps."""
        chances = self.chances.value
        leaving = (chances * (1 - eye(self.regimes, chances))).sum(-1)
        return super().estimates() | ({"duration": 1 / leaving} if self.regimes > 1 else {})

    @torch.no_grad()
    def relabel(self) -> None:
        if (order := self._order()) is not None:
            # All are read first, since some are held relative to others.
            values = {name: self._quantity(name).value for name in self._own}
            for name, value in self._reordered(values, order).items():
                self._quantity(name).raw.copy_(self._quantity(name).encode(value))

    @torch.no_grad()
    def collapsed_parts(self) -> list[str]:
        gone = (self._least_noise().reshape(-1, self.regimes) < _VANISHED).tolist()
        one = "Regime {} has shrunk onto values that it fits exactly: let regimes share one noise."
        every = "Every regime fits its values exactly."
        return [every if all(x) else one.format(x.index(True)) if any(x) else "" for x in gone]

    def _probabilities(self, law: Any, y: Tensor) -> Tensor:
        return law.smooth(y).probabilities

    def _rank(self) -> Tensor:
        """`[..., K]`: what the regimes are ordered by."""
        raise NotImplementedError

    def _least_noise(self) -> Tensor:
        """`[..., K]`: each regime's smallest standard deviation, in units of its scale."""
        raise NotImplementedError

    def _shape(self, name: str, own: bool, *shape: int) -> tuple[int, ...]:
        """That of a new quantity, with an axis of regimes if each has its `own`."""
        self._own += [name] * own
        return (self.regimes,) * own + shape

    def _by_regime(self, name: str, *shape: int) -> Tensor:
        """A quantity's value as `[..., K, *shape]`."""
        x, sets = self._quantity(name).value, self.chances.raw.shape[:-2]
        return x.reshape(*sets, -1, *shape).expand(*sets, self.regimes, *shape)

    def _as_held(self, name: str, value: Tensor) -> Tensor:
        """The reverse, which averages what the regimes share."""
        raw, axis = self._quantity(name).raw, int(self.num_series is not None)
        return (value if name in self._own else value.mean(axis)).reshape(raw.shape).to(raw)

    def _order(self) -> Tensor | None:
        """None if the regimes are in order, or if values that the user gave fix their labels."""
        if not all(self._quantity(name).given.isnan().all() for name in self._own):
            return None
        order = self._rank().argsort(stable=True)
        return order if (order.diff() < 0).any() else None

    def _reordered(self, values: dict[str, Tensor], order: Tensor) -> dict[str, Tensor]:
        found = dict(values)
        for name in values.keys() & self._own:
            index = order.reshape(*order.shape, *[1] * (values[name].ndim - order.ndim))
            found[name] = values[name].take_along_dim(index, order.ndim - 1)
        return found | {"chances": found["chances"].take_along_dim(order[..., None, :], -1)}

    def _start_at(self, values: dict[str, Tensor], scales: dict[str, Tensor]) -> None:
        """From values `[..., K, *shape]`, with the regimes put in order."""
        scales = {k: self._as_held(k, scales[k].expand_as(x)) for k, x in values.items()}
        values = {name: self._as_held(name, x) for name, x in values.items()}
        for _ in range(2):
            for name, value in values.items():
                self._quantity(name).start(value, scales[name])
            if (order := self._order()) is None:
                break
            values, scales = self._reordered(values, order), self._reordered(scales, order)
