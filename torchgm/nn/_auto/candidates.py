"""The models that `Auto` fits."""

import torch
from torch import Tensor

from .._additive import Additive
from .._arima import ARIMA, ARMA
from .._component import Block, Component
from .._entrywise import Bounded, Variance
from .._patterns import Level, Noise, Seasonal, Trend
from .._regression import Regression
from .._statistics import spread

# A longer season would cost too many states. It gets a few harmonics, and a fixed profile.
LONGEST_EXACT = 24
_FEW_HARMONICS = 6

DESCRIPTIONS = {
    "drift": "a level with a constant slope",
    "log_drift": "a constant slope, for the logarithm",
    "damped": "a slope that dies away",
    "level_ar": "a level, and an AR(2) part that returns to it",
    "linear": "a slope that wanders",
    "seasonal_arima": "ARIMA on the change over a season, with a drift",
    "log_drift_ar": "a constant slope and an AR(1) part, for the logarithm",
}


class FadingSeasonal(Seasonal, as_declared=True):
    """A season that may be weak or absent.

    The first harmonic starts with variance `size`, not with the flat prior, so the data decide how
    much of a season there is. The start and the steps of harmonic `j` are smaller by `j^-decay`.
    """

    def __init__(self, period: float) -> None:
        super().__init__(period, int(period // 2) if period <= LONGEST_EXACT else _FEW_HARMONICS)
        self.size = Variance()
        self.decay = Bounded(lower=-0.5, upper=2.0)

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        block, decay = super().block(inputs, dt), self.decay()
        assert block.loading is not None
        states = torch.arange(block.loading.shape[-1], device=decay.device)
        fading = (states // 2 + 1).to(decay) ** -decay[..., None]
        return block._replace(
            noise_sqrt=(self.variance.sqrt()[..., None] * fading).diag_embed(),
            initial_sqrt=(self.size.sqrt()[..., None] * fading).diag_embed(),
            flat_basis=None,
        )

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        super().start(y, inputs, dt)
        self.size.start(spread(y)[..., 0].square() / 4)
        self.decay.start(0.75)


def build(periods: list[float], input_dim: int, num_series: int | None) -> dict[str, Additive]:
    """The candidates by name. Those called "log_..." are meant for the logarithm of the data."""
    # The low harmonics of a week of hours say little: its pattern lies in how the days differ.
    harmonic = [p for p in periods if p == periods[0] or p <= LONGEST_EXACT or p % periods[0]]

    def structural(trend: Component, order: int = 0) -> Additive:
        parts: dict[str, Component] = {"trend": trend}
        for i, period in enumerate(harmonic, 1):
            parts["seasonal" if i == 1 else f"seasonal_{i}"] = FadingSeasonal(period)
        if order:
            parts["arma"] = ARMA(order)
        if input_dim:
            parts["regression"] = Regression(input_dim)
        return Additive(parts | {"noise": Noise()}, num_series=num_series)

    found = {
        "drift": structural(Trend(drift=True)),
        "log_drift": structural(Trend(drift=True)),
        "damped": structural(Trend(damped=True)),
        "level_ar": structural(Level(), 2),
    }
    if periods:
        found["log_drift_ar"] = structural(Trend(drift=True), 1)
    if periods and periods[0] <= LONGEST_EXACT and periods[0].is_integer():
        rich = int(periods[0] > 12)  # hourly series are long enough for two more terms
        found["seasonal_arima"] = ARIMA(
            (1 + rich, 0, 1),
            seasonal_order=(rich, 1, 1),
            period=periods[0],
            constant=True,
            input_dim=input_dim,
            num_series=num_series,
        )
    else:
        found["linear"] = structural(Trend())
    return found
