"""The spacing of times: numbering the steps, and carrying on into the future."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

YEAR = 365.25
DAY = 86_400.0
# NumPy 2.5 deprecates adding bare integers to dates.
ONE_DAY, ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
# The cycles of the calendar, in each unit.
_CYCLES = {
    "second": (DAY, 7 * DAY, YEAR * DAY),
    "day": (7, YEAR),
    "weekday": (5, YEAR * 5 / 7),
    "month": (12,),
    "half-month": (24,),
}
_COUNTED = {"year": (1,), "quarter": (4,), "month": (12,), "week": (YEAR / 7,), "hour": (24, 168)}
NAMED = {
    "yearly": ("month", 12, "y|ys|ye|a|years?|annual"),
    "quarterly": ("month", 3, "q|qs|qe|quarters?"),
    "monthly": ("month", 1, "m|ms|me|months?"),
    "twice-monthly": ("half-month", 1, "sm|sms|sme|semi-?monthly"),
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
        unit: "number", or for dates "second", "day", "weekday", "half-month" or "month".
        day: The day of the month on which monthly steps fall; 31 is the last.
        second_day: With `day`, where half-monthly steps fall.
        rule: Or else weekdays, and which of them: `("Fri", -1)` is the last Friday.
        local: Whether seconds are counted on the wall clock, which jumps twice a year.
        open: The `numbers` in the first week that are steps, if the others are closed.
    """

    unit: str
    step: float
    regular: bool = True
    day: int = 1
    second_day: int = 16
    rule: tuple[str, int] | None = None
    local: bool = False
    open: tuple[int, ...] | None = None

    @property
    def steps_a_day(self) -> int:
        """Closed ones included; 0 unless they divide a day into seconds or more."""
        if self.unit == "second" and self.regular and self.step >= 1 and DAY % self.step == 0:
            return int(DAY / self.step)
        return int((self.unit, self.step) == ("day", 1))

    @property
    def skips(self) -> bool:
        """Whether steps fall in the hour that the clocks skip. They get the instant before it."""
        return self.local and self.steps_a_day >= 24

    @property
    def name(self) -> str:
        if not self.regular:
            return "irregular"
        for name, (unit, step, _) in NAMED.items():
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
        if self.open:
            periods = list(dict.fromkeys(x for _, x in self.open_periods()))
        # Years written with a few decimals give a step that is slightly off.
        if self.unit == "number":
            periods = [round(p) if abs(p - round(p)) < 0.01 else p for p in periods]
        return [float(period) for period in periods if period >= 2]

    def open_periods(self) -> list[list[float]]:
        """The day, the week and the year: each in steps, and in open steps."""
        if not self.open:
            return []
        day, week = self.steps_a_day, len(self.open)
        days, hours = (len(set(x)) for x in np.divmod(self.open, day))
        longer = [[length * day, length * week / 7] for length in (7, YEAR)]
        return longer if day == 1 else [[day, hours if days * hours == week else week], *longer]

    def numbers(self, times: pd.Index) -> np.ndarray:
        """Steps of a day or less, closed ones included, since the start of some Monday."""
        ticks = replace(self, open=None).ticks(times) + 3 * DAY * (self.unit == "second")
        return np.floor(ticks / self.step).astype(np.int64)

    def ticks(self, times: pd.Index) -> np.ndarray:
        """Times as numbers in this clock's unit. Calendar units drop the remainder."""
        if self.open:
            weeks, slots = np.divmod(self.numbers(times), 7 * self.steps_a_day)
            return (weeks * len(self.open) + np.searchsorted(self.open, slots)) * float(self.step)
        if not isinstance(times, pd.DatetimeIndex):
            return times.to_numpy(float)
        if self.unit == "second":
            return (times.tz_localize(None) if self.local else times).as_unit("us").asi8 / 1e6
        wall = times.tz_localize(None).to_numpy()
        if self.unit == "weekday":
            return np.busday_count("1970-01-05", wall.astype("datetime64[D]")).astype(float)
        if self.unit == "month":
            return wall.astype("datetime64[M]").astype(float)
        if self.unit == "half-month":
            late = times.day >= np.minimum(self.second_day, times.days_in_month)
            return 2 * wall.astype("datetime64[M]").astype(float) + late
        return wall.astype("datetime64[D]").astype(float) - 4  # so that weeks begin on Monday

    def after(self, time: pd.Index, steps: np.ndarray) -> pd.Index:
        """The times that lie these numbers of steps after `time`: one time, or one for each."""
        moves = steps * self.step
        time = time if len(time) == len(steps) else time.repeat(len(steps))
        if self.open:
            count = (self.ticks(time) / self.step + steps).round().astype(np.int64)
            weeks, places = np.divmod(count, len(self.open))
            numbers = weeks * 7 * self.steps_a_day + np.array(self.open)[places]
            return replace(self, open=None).after(time, numbers - self.numbers(time))
        if not isinstance(time, pd.DatetimeIndex):
            whole = time.dtype.kind == "i" and self.step % 1 == 0
            digits = 9 - math.floor(math.log10(self.step))
            return pd.Index(
                time.to_numpy() + moves.astype(int)
                if whole
                else (time.to_numpy() + moves).round(digits)
            )
        if self.unit == "second":
            start = time.tz_localize(None) if self.local else time
            moved = start + np.round(moves * 1e6).astype("timedelta64[us]")
            return _in_zone(moved, time, self.skips) if self.local else moved
        start = time.tz_localize(None).to_numpy()
        day, moves = start.astype("datetime64[D]"), moves.astype(int)
        if self.unit == "month":
            days = self.days_in(start.astype("datetime64[M]") + moves * ONE_MONTH, self.day)
        elif self.unit == "half-month":
            months, late = np.divmod(self.ticks(time).astype(int) + moves, 2)
            days = self.days_in(
                months.astype("datetime64[M]"), np.where(late, self.second_day, self.day)
            )
        elif self.unit == "weekday":
            days = np.busday_offset(day, moves, "forward")
        else:
            days = day + moves * ONE_DAY
        return _in_zone(pd.DatetimeIndex(days + (start - day)), time)

    def days_in(self, months: np.ndarray, day: int | np.ndarray) -> np.ndarray:
        """The date of the step in each month."""
        first, following = (x.astype("datetime64[D]") for x in (months, months + ONE_MONTH))
        if self.rule is None:
            return np.minimum(first + (day - 1) * ONE_DAY, following - ONE_DAY)
        weekdays, place = self.rule
        return np.busday_offset(first if place >= 0 else following, place, "forward", weekdays)

    def elapsed(self, times: pd.Index) -> np.ndarray:
        """The time from each step to the one before: in days, or in the numbers' own unit."""
        days = {"second": 1 / DAY, "month": YEAR / 12, "half-month": YEAR / 24}.get(self.unit, 1)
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
            if self.unit == "half-month":
                second = np.minimum(self.second_day, days + left)
                if not ((days == self.day) | (days == second)).all():
                    return False
        gaps = np.diff(self.ticks(times))[within]
        slack = 0.02 if self.unit == "number" and self.step % 1 else 1e-3 * (self.step < 1)
        return bool((abs(gaps / self.step - np.round(gaps / self.step)) <= slack).all())


def _in_zone(
    wall: pd.DatetimeIndex, like: pd.DatetimeIndex, back: bool = False
) -> pd.DatetimeIndex:
    if like.tz is None:
        return wall
    shift: Any = "shift_backward" if back else "shift_forward"
    return wall.tz_localize(like.tz, ambiguous=np.ones(len(wall), bool), nonexistent=shift)


def is_real(times: pd.Index, clock: Clock) -> np.ndarray:
    """False for the steps of `Clock.skips`."""
    if not clock.skips or not isinstance(times, pd.DatetimeIndex):
        return np.ones(len(times), bool)
    return np.asarray(times.microsecond != 999_999)


def split_index(times: pd.Index, ends: np.ndarray) -> list[pd.Index]:
    """The parts of `times` that end at these positions. Equal parts are one object."""
    raw = times.asi8 if isinstance(times, pd.DatetimeIndex) else times.to_numpy()
    known: dict[bytes, pd.Index] = {}
    parts = []
    for start, end in zip([0, *ends[:-1]], ends, strict=True):
        if (key := raw[start:end].tobytes()) not in known:
            known[key] = times[start:end]
        parts.append(known[key])
    return parts
