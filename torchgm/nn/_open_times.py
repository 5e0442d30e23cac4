"""Seasons for data whose steps skip the closed days and hours.

`cycles` are those of the calendar, each a pair: in steps, and in open steps. Where the days' hours
differ, the day has the week's length.
"""

import math
from collections.abc import Sequence
from typing import Any

from torch import nn

from ._additive import Additive
from ._arima import ARMA
from ._patterns import Cycle, Seasonal
from ._quantity import Quantity
from ._traits import as_declared

Cycles = Sequence[Sequence[float]]
_MOST_HARMONICS = 48  # of a week that also carries its days' patterns


def in_open_steps(periods: Sequence[float], cycles: Cycles) -> list[float] | None:
    """The same cycles in open steps, or None if one is no cycle of the calendar, or too short."""

    def among(side: int) -> list[float]:
        return [next((c[1] for c in cycles if abs(x / c[side] - 1) < 1e-3), 0) for x in periods]

    if not cycles or all(among(1)):
        return list(periods)
    found = [a or b for a, b in zip(among(0), among(1), strict=True)]
    return found if min(found) >= 2 else None


def follows_open_steps(model: nn.Module, cycles: Cycles) -> bool:
    """Whether all that the model counts in steps is known, and can be counted in open ones."""
    if (timed := getattr(model, "continuous_time", False)) or not as_declared(model):
        return timed
    if isinstance(model, Additive):
        free = all(x.period.given.isnan().all() for x in model.children() if isinstance(x, Cycle))
        return free and _changes(model, cycles) is not None
    periods = getattr(model, "_periods", [])  # which a network has learned with, and cannot change
    free = all(x.given.isnan().all() for x in model.modules() if isinstance(x, Quantity))
    nested = any(isinstance(x, Additive) for x in model.modules())
    return free and not nested and in_open_steps(periods, cycles) == periods


def count_open_steps(model: nn.Module, cycles: Cycles) -> None:
    """A period of 7 days means a week, which may have six steps. No parameter changes its shape."""
    if not isinstance(model, Additive) or list(cycles) == list(model.open_cycles):
        return
    for part in model.children():
        vars(part).update(vars(part).pop("_as_given", {}))  # from before an earlier fit
    for part, new in (_changes(model, cycles) or {}).items():
        vars(part).update(new, _as_given={name: getattr(part, name) for name in new})
    model.open_cycles = cycles


def _changes(model: Additive, cycles: Cycles) -> dict[nn.Module, dict[str, Any]] | None:
    """The new attributes of each part that has a period, unless one cannot follow."""
    changes: dict[nn.Module, dict[str, Any]] = {}

    def given(part: nn.Module, name: str) -> Any:
        return vars(part).get("_as_given", {}).get(name, getattr(part, name))

    parts = list(model.children()) if cycles else []
    for arma in (x for x in parts if isinstance(x, ARMA)):
        each = given(arma, "period"), *given(arma, "lags")
        lags = [round((in_open_steps([x], cycles) or [0])[0]) if x > 1 else 1 for x in each]
        if 0 in lags:
            return None
        changes[arma] = {"period": lags[0], "lags": tuple(lags[1:])}
    seasons = [x for x in parts if isinstance(x, Seasonal)]
    old = [given(x, "period") for x in seasons]
    if (new := in_open_steps(old, cycles)) is None:
        return None
    taken: list[float] = []
    for part, before, period in sorted(
        zip(seasons, old, new, strict=True), key=lambda x: (x[2], -x[1])
    ):
        count: int | None = round(given(part, "frequencies")[-1] * before)
        usual = count == len(Seasonal(before).frequencies)
        has_days = period == cycles[0][1] == cycles[1][1] and before == min(old)
        if has_days and (usual or before == cycles[0][0]):
            count = _MOST_HARMONICS
        elif usual:
            count = None
        like = Seasonal(period, count and min(count, int(period / 2)))
        own = [f for f in like.frequencies if not any(math.isclose(f, x) for x in taken)]
        if not own:
            return None
        taken += own
        if new != old or has_days:
            changes[part] = {x: getattr(like, x) for x in ("period", "lags", "_lags_are_exact")}
            changes[part]["frequencies"] = own
    return changes
