"""Regressions and autoregressions whose parameters switch."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from .._algebra.arrays import diagonal, row_norms
from .._regimes.autoregression import SwitchingAutoregression, complete
from . import _statistics as statistics
from ._base import Values
from ._centring import Centred
from ._checks import check_count, check_use
from ._entrywise import Real, Triangular, Variance
from ._quantity import Start
from ._regime_starts import Peak, peaks, shortened
from ._switching import WITH_REGIMES, Switching
from ._traits import Traits

_MOST_HISTORIES = 4096
_CHOICES = ("mean", "intercept", "ar", "coefficients", "variance")


class MarkovSwitching(Switching, as_declared=True):
    """An autoregression with inputs, in which a hidden Markov chain picks the parameters.

    With `level_t = intercept + coefficients @ inputs_t` in the regime of step `t`, it is
    `y_t = level_t + sum_i ar_i y_{t-i} + noise`. If "mean" switches it has Hamilton's form, in
    which `mean` takes the intercept's place, and the lags are `y_{t-i} - level_{t-i}`.

    The likelihood is exact, given the first `order` values and the `order` after each gap. The
    first regime is stationary. `chances[i, j]` is that of moving from `i` to `j`. A parameter that
    switches has a leading axis of regimes, which a fit orders by mean, or else by variance.
    Several columns have a triangular `factor` of the noise's covariance in place of its `variance`.

    Args:
        regimes: How many there are.
        order: The number of lags.
        switching: Any of "mean" or "intercept", "ar", "coefficients" and "variance".
        obs_dim, input_dim: The numbers of columns and of inputs.
        num_series: None to share the parameters, or the number of series with a set each.
        values: Starting values by name, as for `assign`.
        frozen: Fixed values by name, as for `freeze`.
    """

    def __init__(
        self,
        regimes: int = 2,
        order: int = 0,
        switching: str | Sequence[str] = ("mean",),
        *,
        obs_dim: int = 1,
        input_dim: int = 0,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        sizes = {"obs_dim": obs_dim, "input_dim": input_dim, "num_series": num_series}
        super().__init__(regimes, switching, _CHOICES, **sizes)
        self.order, own = check_count("order", order, least=0), self.switching
        if "mean" in own and "intercept" in own:
            raise ValueError("switching has 'mean' and 'intercept', which are one term: keep one")
        if "mean" in own and regimes ** (order + 1) > _MOST_HISTORIES:
            raise ValueError(
                f"a switching mean sums over regimes ** (order + 1) histories, and the limit is "
                f"{_MOST_HISTORIES:,}: lower the order, or switch the 'intercept'"
            )
        for name, size in ("ar", "order"), ("coefficients", "input_dim"):
            if name in own and not getattr(self, size):
                raise ValueError(f"switching has {name!r}, but there are none: {size} is 0")
        m = [obs_dim] * (obs_dim > 1)
        self._level = "mean" if "mean" in own else "intercept"
        self._noise = "factor" if m else "variance"
        for name, shape in ("coefficients", (*m, input_dim)), ("ar", (order, *m, *m)):
            if all(shape):
                self.add_module(name, Real(*self._shape(name, name in own, *shape)))
        shape = self._shape(self._level, self._level in own, *m)
        self.add_module(self._level, Centred(shape, input_dim + obs_dim, self._pull))
        shape = self._shape(self._noise, "variance" in own, *m, *m)
        noise = Triangular(*shape) if m else Variance(*shape)
        noise.start(torch.eye(obs_dim) if m else 1.0)
        self.add_module(self._noise, noise)
        self._others: list[dict[str, Tensor]] = []
        self.configure(values, frozen)

    @cached_property
    def traits(self) -> Traits:
        return Traits(self._known("exact"), WITH_REGIMES, given_lags=self.order)

    def distribution(  # type: ignore[override]
        self, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> SwitchingAutoregression:
        check_use(self, inputs, dt)
        m, level = self.obs_dim, self._by_regime(self._level, self.obs_dim).unsqueeze(-3)
        if inputs is not None:
            slopes = self._by_regime("coefficients", m, self.input_dim)
            level = level + torch.einsum("...kmi,...ti->...tkm", slopes, inputs)
        noise, centred = self._noise_sqrt(), self._level == "mean"
        none = noise.unsqueeze(-3)[..., :0, :, :]
        ar = self._by_regime("ar", self.order, m, m) if self.order else none
        return SwitchingAutoregression(self.chances.value, level, ar, noise, centred)

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        if not complete(y, range(run := self.order + 1)).any():
            raise ValueError(f"order={self.order} needs a run of {run} complete steps; y has none")
        y, inputs = shortened(y, inputs)
        peak, *others = peaks(y, inputs, self.regimes, self.order, self.switching)
        self._others = [self._named(x) for x in others]
        std = row_norms(peak.noise_sqrt)[..., None]
        scales = {
            "chances": std.new_tensor(0.25),
            self._level: std[..., 0],
            "coefficients": std / statistics.input_spread(inputs)[..., None, None, :],
            "ar": (std / statistics.spread(y)[..., None, None, :]).unsqueeze(-3),
            self._noise: std if self.obs_dim > 1 else std / 4,
        }
        level = cast(Centred, self._quantity(self._level))
        level.centre.copy_(statistics.average(torch.cat([inputs, y], -1)))
        self._start_at(self._named(peak), scales)

    def other_starts(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> list[Start]:
        """The lesser peaks that `start` found."""
        starts, level = [], cast(Centred, self._quantity(self._level))
        for other in self._others:
            if other["chances"].shape == self.chances.raw.shape:
                held = {name: self._as_held(name, x) for name, x in other.items()}
                move = self._pull(level.centre, held) - self._pull(level.centre)
                held[self._level] = held[self._level] + move
                starts.append({self._quantity(name): x for name, x in held.items()})
        return starts

    def estimates(self) -> dict[str, Tensor]:
        found = super().estimates()
        return {name: found[name] for name in ("chances", self._level)} | found

    def _pull(self, centre: Tensor, values: dict[str, Tensor] | None = None) -> Tensor:
        """What the slopes have come to add since their start, at the means of inputs and lags."""
        (m, k), sets = (self.obs_dim, self.input_dim), self.chances.raw.shape[:-2]
        slopes = {"coefficients": (1, centre[..., :k])} if k else {}
        if self.order and self._level != "mean":
            slopes["ar"] = self.order, centre[..., k:]
        total = centre.new_zeros(())
        for name, (lags, at) in slopes.items():
            x = self._quantity(name)
            move = (values[name] if values else x.value) - x.location
            move = move.reshape(*sets, -1, lags, m, at.shape[-1]) * at[..., None, None, None, :]
            total = total + move.sum((-3, -1))
        if slopes and self._level not in self._own:
            total = total.mean(-2)
        return total[..., 0] if slopes and m == 1 else total

    def _named(self, peak: Peak) -> dict[str, Tensor]:
        noise = peak.noise_sqrt if self.obs_dim > 1 else peak.noise_sqrt.square()
        found = peak._asdict() | {self._level: peak.level, self._noise: noise}
        return {name: found[name] for name in self.quantities()}

    def _noise_sqrt(self) -> Tensor:
        noise = self._by_regime(self._noise, self.obs_dim, self.obs_dim)
        return noise if self.obs_dim > 1 else noise.sqrt()

    def _probabilities(self, law: SwitchingAutoregression, y: Tensor) -> Tensor:
        return law.smoothed(y).sum(-2)

    def _rank(self) -> Tensor:
        name = next(x for x in (self._level, self._noise, "ar", "coefficients") if x in self._own)
        x = self._quantity(name).value.reshape(*self.chances.raw.shape[:-1], -1)
        return x.square().sum(-1) if name == "factor" else x[..., 0]

    def _least_noise(self) -> Tensor:
        noise = self._quantity(self._noise)
        scale = noise.scale.reshape(*self.chances.raw.shape[:-2], -1, self.obs_dim, self.obs_dim)
        return diagonal(self._noise_sqrt() / scale).abs().amin(-1)
