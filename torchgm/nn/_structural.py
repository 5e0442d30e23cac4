"""The usual sums of components, from plain values."""

import math
from collections.abc import Sequence
from typing import Any

from ._additive import Additive
from ._arima import ARMA
from ._base import Values
from ._checks import as_list, check_choice, check_orders
from ._component import Component
from ._patterns import Cycle, Level, Noise, Seasonal, Trend
from ._regression import DriftingRegression, Regression


class Structural(Additive, as_declared=True):
    """`y_t = trend + seasonal + cycle + arma + regression + noise`, for one value at each step.

    Args:
        trend: "level", "drift", "linear", "damped", or None for a constant `regression.intercept`.
        period: The season in steps, several seasons, or None. One is called "seasonal", and
            several "seasonal_7", "seasonal_365" and so on.
        harmonics: How many for each period; see `Seasonal` for the default.
        cycle: Whether to add a `Cycle`.
        arma: The orders `(p, q)` of an `ARMA` component, if one is wanted.
        input_dim: The number of inputs: the regressors, then any exposure or trials.
        drifting: Whether their coefficients are random walks.
        noise: Whether there is Gaussian observation noise. A family takes its place.
        log, family, exposure, trials, num_series, values, frozen: As for `Additive`.
    """

    def __init__(
        self,
        trend: str | None = "linear",
        *,
        period: float | Sequence[float] | None = None,
        harmonics: int | Sequence[int | None] | None = None,
        cycle: bool = False,
        arma: Sequence[int] | None = None,
        input_dim: int = 0,
        drifting: bool = False,
        noise: bool = True,
        log: bool = False,
        family: str | None = None,
        exposure: bool = False,
        trials: int | bool | None = None,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        check_choice("trend", trend, ["level", "drift", "linear", "damped", None])
        if exposure is True or trials is True:
            input_dim = max(input_dim - 1, 0)
        parts: dict[str, Component] = {}
        if trend == "level":
            parts["level"] = Level()
        elif trend is not None:
            parts["trend"] = Trend(damped=trend == "damped", drift=trend == "drift")
        if period is not None:
            parts |= _seasonals(period, harmonics)
        if cycle:
            parts["cycle"] = Cycle()
        if arma is not None:
            parts["arma"] = ARMA(*check_orders("arma", arma, "p, q"))
        if drifting:
            parts["drifting_regression"] = DriftingRegression(input_dim)
        if trend is None or (input_dim and not drifting):
            parts["regression"] = Regression(0 if drifting else input_dim, intercept=trend is None)
        if noise and family in (None, "gaussian"):
            parts["noise"] = Noise()
        super().__init__(
            parts,
            log=log,
            family=family,
            exposure=exposure,
            trials=trials,
            num_series=num_series,
            values=values,
            frozen=frozen,
        )


def _seasonals(period: Any, harmonics: Any) -> dict[str, Seasonal]:
    """One component for each period. A frequency that two share is left to the shorter."""
    periods = as_list(period)
    counts = as_list(harmonics, len(periods))
    if len(counts) != len(periods):
        raise ValueError(f"harmonics must have one entry for each of {periods}, got {counts}")
    parts = sorted(map(Seasonal, periods, counts), key=lambda part: part.period)
    for i, part in enumerate(parts):
        taken = [f for other in parts[:i] for f in other.frequencies]
        part.frequencies = [
            f for f in part.frequencies if not any(math.isclose(f, other) for other in taken)
        ]
        if not part.frequencies or round(part.period) in [round(x.period) for x in parts[:i]]:
            raise ValueError(f"period {part.period:g} repeats another of {periods}")
    return {f"seasonal_{round(x.period)}" if parts[1:] else "seasonal": x for x in parts}
