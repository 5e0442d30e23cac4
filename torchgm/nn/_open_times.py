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
    parts = list(model.children()) if cycles and isinstance(model, Additive) else []
    seasons = [x for x in parts if isinstance(x, Seasonal)]
    old = [x.period for x in seasons]
    for part, period in zip(seasons, new := in_open_steps(old, cycles), strict=True):
        count = round(part.frequencies[-1] * part.period)
        usual = count == len(Seasonal(part.period).frequencies)
        if new != old:
            part.set_period(max(period, 2), None if usual else min(count, int(period / 2) or 1))
    if new != old:
        share_frequencies(seasons)
    for arma in (x for x in parts if isinstance(x, ARMA)):
        arma.period = round(in_open_steps([arma.period], cycles)[0])
        arma.lags = tuple(map(round, in_open_steps(arma.lags, cycles)))
