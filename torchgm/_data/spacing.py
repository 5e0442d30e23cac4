"""Find the clock that times keep, or make the one that the user names."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from torchgm._data.clock import DAY, NAMED, YEAR, Clock
from torchgm._data.errors import DataError, show
from torchgm._data.messages import say

# Monthly steps that keep to the week: the last or first working day, the third Friday and so on.
_WEEK = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_RULES = [(" ".join(_WEEK[:5]), place) for place in (-1, 0)]
_RULES += [(day, place) for place in (0, 1, 2, 3, -1) for day in _WEEK]


def find_clock(times: pd.Index, within: np.ndarray) -> Clock:
    """The coarsest grid that holds all the times, which are sorted within each series."""
    dated = isinstance(times, pd.DatetimeIndex)
    exact = Clock("second" if dated else "number", 1)
    moves = within & (times[1:] != times[:-1])
    if not moves.any():
        return Clock("day", 1) if dated else exact
    for unit_clock in _candidates(times):
        unit, gaps = unit_clock.unit, np.diff(unit_clock.ticks(times))[moves]
        if gaps.min() <= 0:
            continue
        shortest = gaps[gaps < 1.05 * gaps.min()] if gaps.min() % 1 else gaps[gaps == gaps.min()]
        step = round(shortest.mean(), 6) if dated else float(f"{shortest.mean():.9g}")
        clock = replace(unit_clock, step=step)
        # Weekdays need two weekends for evidence; and a grid that is mostly holes is no grid.
        if unit == "weekday" and (step > 1 or gaps.sum() < 10 or len(shortest) < len(gaps) / 2):
            continue
        if unit == "half-month" and (step > 1 or len(gaps) < 4):
            continue
        if step > 0 and len(shortest) >= len(gaps) / 5 and clock.fits(times, within):
            return _anchored(clock, times)
    return replace(exact, step=float(np.median(np.diff(exact.ticks(times))[moves])), regular=False)


def _candidates(times: pd.Index) -> Iterator[Clock]:
    """A clock of each unit that the times might keep, the coarsest first."""
    if not isinstance(times, pd.DatetimeIndex):
        yield Clock("number", 1)
        return
    yield from (Clock(unit, 1) for unit in ("month", "weekday", "day"))
    yield _anchored(Clock("half-month", 1), times)
    if _keeps_wall_clock(times):
        yield Clock("second", 1, local=True)
    yield Clock("second", 1)


def _keeps_wall_clock(times: pd.Index) -> bool:
    """Whether the times have fewer times of day on the local clock than in UTC."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is None:
        return False
    wall, universal = (
        len(np.unique(x.as_unit("s").asi8 % 86_400)) for x in (times.tz_localize(None), times)
    )
    return wall < universal and wall <= 12


def frequency_name(frequency: object) -> str | None:
    """The usual name of a frequency such as "M" or "annual", if it is a single calendar step."""
    text = str(frequency).strip().lower()
    return next(
        (name for name, (*_, x) in NAMED.items() if re.fullmatch(f"{name}|{x}", text)), None
    )


def nearest_frequency(times: pd.Index, step: float) -> str:
    """A `data.frequency` for irregular times whose typical gap is `step`."""
    if isinstance(times, pd.DatetimeIndex):
        seconds = {"month": YEAR * DAY / 12, "day": DAY, "second": 1}
        sizes = {name: seconds[u] * size for name, (u, size, _) in NAMED.items() if u in seconds}
    else:
        years = times.min() >= 1500 and times.max() <= 2200
        sizes = {"quarterly": 1 / 4, "monthly": 1 / 12, "daily": 1 / YEAR} if years else {}
    for name, size in sizes.items():
        if abs(step / size - 1) < 0.15:
            return name.removeprefix("every ")
    if not isinstance(times, pd.DatetimeIndex):
        return f"{float(f'{step:.2g}'):.12g}"
    unit, size = next(
        (x for x in (("days", DAY), ("h", 3600), ("min", 60)) if step >= x[1]), ("s", 1)
    )
    return f"{round(step / size) if step >= 1 else float(f'{step:.2g}')}{unit}"


def named_clock(frequency: str | float, times: pd.Index, within: np.ndarray) -> Clock:
    """The clock that `data.frequency` asks for."""
    text = str(frequency).strip().lower()
    dated = isinstance(times, pd.DatetimeIndex)
    if text == "irregular":
        found = find_clock(times, within)
        gaps = np.diff(Clock("second", 1).ticks(times))[within]
        step = float(np.median(gaps[gaps > 0])) if gaps.any() else found.step
        return Clock("second" if dated else "number", step, regular=False)
    match = re.fullmatch(r"(?:every )?([0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?)? ?([a-z][-a-z]*|)", text)
    number, word = (float(match[1] or 1), match[2]) if match and text else (0.0, "")
    if 0 < number < math.inf and not dated and not word:
        return Clock("number", number)
    for name, (unit, step, spellings) in NAMED.items():
        known = number > 0 and re.fullmatch(f"{name}|{spellings}", word)
        if known and dated and (unit == "second" or number % 1 == 0):
            local = unit == "second" and number * step > 3600 and _keeps_wall_clock(times)
            return _anchored(Clock(unit, number * step, local=local), times)
        if known and name == "yearly" and not dated:
            return Clock("number", number)
    expected = "such as hourly, daily, weekdays, weekly, monthly or 15min" if dated else "a number"
    text = "{frequency} does not suit times like {}: give a step ({}), or irregular"
    raise DataError(say(text, show(times[0]), expected, frequency=frequency))


def _anchored(clock: Clock, times: pd.Index) -> Clock:
    """With the days of the month on which the times fall."""
    if "month" not in clock.unit or not isinstance(times, pd.DatetimeIndex):
        return clock
    times = times.unique()

    def usual(some: pd.DatetimeIndex) -> int:
        return 31 if some.is_month_end.mean() > 0.5 else int(np.bincount(some.day).argmax())

    if clock.unit == "half-month":
        late = times.day > times.day.min() + 6
        days = (usual(times[~late]), usual(times[late])) if late.any() else (0, 0)
        return (
            replace(clock, day=days[0], second_day=days[1])
            if 13 <= days[1] - days[0] <= 17
            else clock
        )
    clock, some = replace(clock, day=usual(times)), times[:200].tz_localize(None).normalize()
    months = some.to_numpy().astype("datetime64[M]")

    def hits(candidate: Clock) -> float:
        return float((candidate.days_in(months, candidate.day) == some.to_numpy()).mean())

    if hits(clock) == 1:
        return clock
    best = max([clock, *(replace(clock, rule=rule) for rule in _RULES)], key=hits)
    return best if hits(best) > 0.8 else clock  # holidays move a few
