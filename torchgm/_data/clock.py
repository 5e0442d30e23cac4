"""The spacing of times: finding it, numbering the steps, and carrying on into the future."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, show

_YEAR = 365.25
_DAY = 86_400.0
# The cycles of the calendar, in each unit.
_CYCLES = {
    "second": (_DAY, 7 * _DAY, _YEAR * _DAY),
    "day": (7, _YEAR),
    "weekday": (5, _YEAR * 5 / 7),
    "month": (12,),
}
_COUNTED = {"year": (1,), "quarter": (4,), "month": (12,), "week": (_YEAR / 7,), "hour": (24, 168)}
_NAMED = {
    "yearly": ("month", 12, "y|ys|ye|a|years?|annual"),
    "quarterly": ("month", 3, "q|qs|qe|quarters?"),
    "monthly": ("month", 1, "m|ms|me|months?"),
    "weekly": ("day", 7, "w|weeks?"),
    "daily": ("day", 1, "d|days?"),
    "weekdays": ("weekday", 1, "b|weekday"),
    "hourly": ("second", 3600, "h|hours?"),
    "every minute": ("second", 60, "min|minutes?"),
    "every second": ("second", 1, "s|seconds?"),
}


@dataclass(frozen=True)
class Clock:
    """Steps of `step` units. If times are not `regular`, that is the typical step.

    Attributes:
        unit: "number", or for dates "second", "day", "weekday" or "month".
        day: The day of the month on which monthly steps fall; 31 is the last.
    """

    unit: str
    step: float
    regular: bool = True
    day: int = 1

    @property
    def name(self) -> str:
        if not self.regular:
            return "irregular"
        for name, (unit, step, _) in _NAMED.items():
            if (unit, step) == (self.unit, self.step):
                return name
        if self.unit == "second" and self.step % 60 == 0:
            hours = self.step % 3600 == 0
            return (
                f"every {self.step / (3600 if hours else 60):g} {'hours' if hours else 'minutes'}"
            )
        return f"every {self.step:g}" + ("" if self.unit == "number" else f" {self.unit}s")

    def seasons(self, counted: str | None) -> list[float]:
        """The calendar's cycles in steps. `counted` is what plain numbers count, if known."""
        cycles = _CYCLES.get(self.unit) or (_COUNTED | {"day": _CYCLES["day"]}).get(
            counted or "", ()
        )
        periods = [cycle / self.step for cycle in cycles if self.regular]
        # Years written with a few decimals give a step that is slightly off.
        if self.unit == "number":
            periods = [round(p) if abs(p - round(p)) < 0.01 else p for p in periods]
        return [float(period) for period in periods if period >= 2]

    def ticks(self, times: pd.Index) -> np.ndarray:
        """Times as numbers in this clock's unit. Calendar units drop the remainder."""
        if not isinstance(times, pd.DatetimeIndex):
            return times.to_numpy(float)
        if self.unit == "second":
            return times.as_unit("us").asi8 / 1e6
        wall = times.tz_localize(None).to_numpy()
        if self.unit == "weekday":
            return np.busday_count("1970-01-05", wall.astype("datetime64[D]")).astype(float)
        if self.unit == "month":
            return wall.astype("datetime64[M]").astype(float)
        return wall.astype("datetime64[D]").astype(float) - 4  # so that weeks begin on Monday

    def after(self, time: pd.Index, steps: np.ndarray) -> pd.Index:
        """The times that lie these numbers of steps after `time`, an index of length one."""
        moves = steps * self.step
        if not isinstance(time, pd.DatetimeIndex):
            whole = time.dtype.kind == "i" and self.step % 1 == 0
            digits = 9 - math.floor(math.log10(self.step))
            return pd.Index(
                time[0] + moves.astype(int) if whole else (time[0] + moves).round(digits)
            )
        if self.unit == "second":
            return time.repeat(len(steps)) + np.round(moves * 1e6).astype("timedelta64[us]")
        start = time.tz_localize(None).to_numpy()[0]
        day, moves = start.astype("datetime64[D]"), moves.astype(int)
        if self.unit == "month":
            months = start.astype("datetime64[M]") + moves
            last = (months + 1).astype("datetime64[D]") - 1
            days = np.minimum(months.astype("datetime64[D]") + self.day - 1, last)
        else:
            days = (
                np.busday_offset(day, moves, "forward") if self.unit == "weekday" else day + moves
            )
        wall = pd.DatetimeIndex(days + (start - day))
        summer = np.ones(len(wall), dtype=bool)
        return wall.tz_localize(time.tz, ambiguous=summer, nonexistent="shift_forward")

    def elapsed(self, times: pd.Index) -> np.ndarray:
        """The time from each step to the one before: in days, or in the numbers' own unit."""
        days = {"second": 1 / _DAY, "month": _YEAR / 12}.get(self.unit, 1)
        if not isinstance(times, pd.DatetimeIndex):
            gaps = np.diff(times.to_numpy()).astype(float)
        else:
            wall = times.tz_convert(None) if times.tz and self.unit == "second" else times
            gaps = np.diff(wall.tz_localize(None).to_numpy()) / np.timedelta64(1, "D")
        return np.concatenate([[self.step * days], gaps])

    def fits(self, times: pd.Index, within: np.ndarray) -> bool:
        """Whether all times lie on steps. `within[i]` says that rows i and i + 1 share a series."""
        if isinstance(times, pd.DatetimeIndex) and self.unit != "second":
            wall = times.tz_localize(None)
            if np.diff((wall - wall.normalize()).to_numpy())[within].any():
                return False
            if self.unit == "weekday" and (wall.day_of_week > 4).any():
                return False
            # Such as the first Monday or the last working day of each month.
            days, left = wall.day.to_numpy(), (wall.days_in_month - wall.day).to_numpy()
            if self.unit == "month" and min(np.ptp(days), np.ptp(left)) > 6:
                return False
        gaps = np.diff(self.ticks(times))[within]
        slack = 0.02 if self.unit == "number" and self.step % 1 else 1e-3 * (self.step < 1)
        return bool((abs(gaps / self.step - np.round(gaps / self.step)) <= slack).all())


def find_clock(times: pd.Index, within: np.ndarray) -> Clock:
    """The coarsest grid that holds all the times, which are sorted within each series."""
    dated = isinstance(times, pd.DatetimeIndex)
    exact = Clock("second" if dated else "number", 1)
    moves = within & (times[1:] != times[:-1])
    if not moves.any():
        return Clock("day", 1) if dated else exact
    for unit in ("month", "weekday", "day", "second") if dated else ("number",):
        gaps = np.diff(Clock(unit, 1).ticks(times))[moves]
        if gaps.min() <= 0:
            continue
        shortest = gaps[gaps < 1.05 * gaps.min()] if gaps.min() % 1 else gaps[gaps == gaps.min()]
        step = round(shortest.mean(), 6) if dated else float(f"{shortest.mean():.9g}")
        clock = _anchored(Clock(unit, step), times)
        # Weekdays need two weekends for evidence; and a grid that is mostly holes is no grid.
        if unit == "weekday" and (step > 1 or gaps.sum() < 10 or len(shortest) < len(gaps) / 2):
            continue
        if step > 0 and len(shortest) >= len(gaps) / 5 and clock.fits(times, within):
            return clock
    return replace(exact, step=float(np.median(np.diff(exact.ticks(times))[moves])), regular=False)


def named_clock(frequency: str | float, times: pd.Index, within: np.ndarray) -> Clock:
    """The clock that `data.frequency` asks for."""
    text = str(frequency).strip().lower()
    dated = isinstance(times, pd.DatetimeIndex)
    if text == "irregular":
        found = find_clock(times, within)
        gaps = np.diff(Clock("second", 1).ticks(times))[within]
        step = float(np.median(gaps[gaps > 0])) if gaps.any() else found.step
        return Clock("second" if dated else "number", step, regular=False)
    match = re.fullmatch(r"(?:every )?([0-9]*\.?[0-9]+(?:e-?[0-9]+)?)? ?([a-z]*)", text)
    number, word = (float(match[1] or 1), match[2]) if match and text else (0.0, "")
    if 0 < number < math.inf and not dated and not word:
        return Clock("number", number)
    for name, (unit, step, spellings) in _NAMED.items():
        known = number > 0 and re.fullmatch(f"{name}|{spellings}", word)
        if known and dated and (unit == "second" or number % 1 == 0):
            return _anchored(Clock(unit, number * step), times)
        if known and name == "yearly" and not dated:
            return Clock("number", number)
    expected = "such as hourly, daily, weekdays, weekly, monthly or 15min" if dated else "a number"
    raise DataError(
        f"data.frequency={frequency} does not suit times like {show(times[0])}: "
        f"give a step ({expected}), or irregular"
    )


def _anchored(clock: Clock, times: pd.Index) -> Clock:
    if clock.unit != "month" or not isinstance(times, pd.DatetimeIndex):
        return clock
    usual = 31 if times.is_month_end.mean() > 0.5 else int(np.bincount(times.day).argmax())
    return replace(clock, day=usual)
