"""Holidays as inputs, which the times alone give."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd

from torchgm._data.clock import ONE_DAY, ONE_MONTH, Clock
from torchgm._data.errors import DataError, listing
from torchgm._data.messages import say

_MOST = 100
_TO_EASTER = {"Good Friday": 2, "Easter Sunday": 0, "Easter Monday": -1}


@dataclass(frozen=True)
class Holidays:
    """Plain values, which a run stores.

    Attributes:
        regions: Codes of the `holidays` package, such as "US" or "DE-BY".
        dates: The user's own, by name, as ISO text.
        names: Those that are inputs, in order.
        ending: Whether a step of several days ends on its date, and does not begin on it.
    """

    regions: list[str]
    dates: dict[str, list[str]]
    names: list[str]
    ending: bool = False

    def days(self, first: int, last: int) -> dict[str, np.ndarray]:
        """The sorted dates of each holiday in these years, and all of the user's."""
        found: dict[str, list[date | str]] = {name: [*x] for name, x in self.dates.items()}
        for region in self.regions:
            for year in range(first, last + 1):
                for day, name in _of_region(region, year):
                    found.setdefault(name, []).append(day)
        return {name: np.unique(np.array(x, "datetime64[D]")) for name, x in found.items()}

    def columns(self, times: pd.Index, clock: Clock) -> np.ndarray:
        """`[T, names]`: how many days of each holiday a step covers."""
        assert isinstance(times, pd.DatetimeIndex)
        start = times.tz_localize(None).to_numpy().astype("datetime64[D]")
        end = start + ONE_DAY
        if clock.unit == "day":
            start = start - self.ending * (int(clock.step) - 1) * ONE_DAY
            end = start + int(clock.step) * ONE_DAY
        elif "month" in clock.unit:  # a quarter that is named by its last day lies before it
            months = max(1, int(clock.step))
            month = start.astype("datetime64[M]") - (clock.day == 31) * (months - 1) * ONE_MONTH
            start, end = (x.astype("datetime64[D]") for x in (month, month + months * ONE_MONTH))
            if clock.unit == "half-month":
                late = clock.ticks(times) % 2 == 1
                middle = start + 15 * ONE_DAY
                start, end = np.where(late, middle, start), np.where(late, end, middle)
        known = self.days(times.year.min() - 1, times.year.max() + 1)
        each = [known.get(name, start[:0]) for name in self.names]
        counts = [x.searchsorted(end) - x.searchsorted(start) for x in each]
        return np.array(counts, float).reshape(-1, len(times)).T

    def chosen(self, times: list[pd.Index], values: list[np.ndarray], clock: Clock) -> Holidays:
        """With the names that these series, or their next year, can show."""
        whole = pd.DatetimeIndex(times[0].append(times[1:]).unique()).tz_localize(None)
        first = np.datetime64(whole.min().date()) - 6 * ONE_DAY
        weekdays = set(whole.day_of_week)
        daily = clock.regular and (clock.unit == "weekday" or clock.open is not None)

        def shows(days: pd.DatetimeIndex) -> bool:
            if clock.unit == "month":  # what keeps its month is part of the season
                return len(days) == 1 or len(set((days.month - 1) // clock.step)) > 1
            return bool(weekdays & set(days.day_of_week)) if daily else len(days) > 0

        known = self.days(whole.year.min(), whole.year.max() + 1)
        names = [x for x, days in known.items() if shows(pd.DatetimeIndex(days[days >= first]))]
        if len(names) > _MOST:
            text = "{holidays} has {} names, such as {}, and the limit is {}: let some share one"
            raise DataError(say(text, len(names), listing(names, 3), _MOST))
        begins = replace(self, names=names)
        if clock.unit != "day" or clock.step == 1 or weekdays == {0}:
            return begins
        ends = replace(begins, ending=True)
        scores = [x._evidence(times[:20], values, clock) for x in (begins, ends)]
        usual = weekdays <= {4, 5}  # a week that is named by a Friday or a Saturday ends there
        return (
            (ends, begins)[usual]
            if scores[not usual] > scores[usual] + 10
            else (begins, ends)[usual]
        )

    def _evidence(self, times: list[pd.Index], values: list[np.ndarray], clock: Clock) -> float:
        """How far the holidays' steps stand out from their neighbours, as a chi-square."""
        total = 0.0
        for own, y in zip(times, values, strict=False):
            bend = np.nan_to_num(np.diff(y, 2, axis=0))
            x = np.diff(self.columns(own[: len(y)], clock), 2, axis=0)
            fitted = x @ np.linalg.lstsq(x, bend)[0]
            noise = ((bend - fitted) ** 2).sum(0) + np.finfo(float).tiny ** 0.5
            total += len(y) * np.log1p((fitted**2).sum(0) / noise).sum()
        return total


@cache
def _of_region(region: str, year: int) -> list[tuple[date, str]]:
    """Days off in place of a holiday share one name. Easter Sunday is there if Easter is kept."""
    import holidays  # which takes long

    country, _, part = region.partition("-")
    try:
        kind = holidays.country_holidays(country, subdiv=part or None)
    except (NotImplementedError, TypeError) as error:
        text = "{holidays} is no file, and no country or region such as US or DE-BY: {}"
        raise DataError(say(text, error, holidays=region)) from None
    # The package would follow the machine's locale, and a run must keep its names.
    language = "en_US" if "en_US" in kind.supported_languages else kind.default_language

    def listed(**more: object) -> list[tuple[date, str]]:
        days = type(kind)(years=year, subdiv=part or None, language=language, **more)  # type: ignore[arg-type]
        pairs = ((day, name) for day in sorted(days) for name in days.get_list(day))
        return [(day, re.sub(r" \(estimated\)", "", x)) for day, x in pairs if x != "Sunday"]

    proper = listed(observed=False)
    proper = [(day, name) for day, name in proper if "substituted" not in name]
    moved = {day for day, _ in listed()} - {day for day, _ in proper}
    kept = listed(observed=False, categories=kind.supported_categories)
    easter = {day + timedelta(_TO_EASTER[name]) for day, name in kept if name in _TO_EASTER}
    added = [(day, "Easter Sunday") for day in easter] + [(day, "Day in lieu") for day in moved]
    return sorted({*proper, *added})
