"""Seasons for data whose steps skip the closed days and hours."""

from collections.abc import Sequence

from torch import nn

from ._additive import Additive
from ._arima import ARMA
from ._patterns import Seasonal
from ._structural import share_frequencies


def in_open_steps(periods: Sequence[float], cycles: Sequence[Sequence[float]]) -> list[float]:
    """With `cycles` of the calendar, each a pair: in steps, and in open steps."""
    new = [next((b for a, b in cycles if abs(x / a - 1) < 1e-3), x) for x in periods]
    already = all(x == y or x in [b for _, b in cycles] for x, y in zip(periods, new, strict=True))
    return list(periods) if already else new


def count_open_steps(model: nn.Module, cycles: Sequence[Sequence[float]]) -> None:
    """A period of 7 days means a week, which may have six steps. No parameter changes its shape."""
    if not isinstance(model, Additive) or list(cycles) == list(model.open_cycles):
        return
    _change_periods(model, [pair[::-1] for pair in model.open_cycles])  # from an earlier fit
    model.open_cycles = cycles if _change_periods(model, cycles) else ()


def _change_periods(model: Additive, cycles: Sequence[Sequence[float]]) -> bool:
    parts = list(model.children())
    seasons = [x for x in parts if isinstance(x, Seasonal)]
    old = [x.period for x in seasons]
    for part, period in zip(seasons, new := in_open_steps(old, cycles), strict=True):
        count = round(part.frequencies[-1] * part.period)
        usual = count == len(Seasonal(part.period).frequencies)
        if new != old:
            part.set_period(max(period, 2), None if usual else min(count, int(period / 2) or 1))
    if changed := new != old:
        share_frequencies(seasons)
    for arma in (x for x in parts if isinstance(x, ARMA)):
        lags = [arma.period, *arma.lags]
        found = [round(in_open_steps([lag], cycles)[0]) if lag > 1 else 1 for lag in lags]
        arma.period, arma.lags, changed = found[0], tuple(found[1:]), changed or found != lags
    return changed
