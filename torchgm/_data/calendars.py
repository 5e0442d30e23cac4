"""What a business's times show: when it is open, its clock, and where an export stops."""

from dataclasses import replace
from datetime import timezone

import numpy as np
import pandas as pd

from torchgm._data.clock import Clock
from torchgm._data.errors import DataError, count
from torchgm._data.messages import say
from torchgm._data.options import Options, Settled
from torchgm._data.rows import Rows
from torchgm._data.spacing import find_clock

_CHANCE = 0.01  # that times which are never seen are open after all
_DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def on_calendar(
    rows: Rows, clock: Clock, options: Options, settled: Settled, notes: list[str]
) -> tuple[Rows, Clock]:
    """With steps at the open times only, and on the local clock. No two rows share a step."""
    times, seen = rows.times, rows.seen
    if not isinstance(times, pd.DatetimeIndex):
        return rows, clock
    hourly = times.tz is not None and clock.steps_a_day >= 24 and options.clock != "utc"
    if clock.steps_a_day and "zone" not in settled:
        y = rows.cells[:, : rows.width]
        local = hourly and (
            options.clock is not None
            or open_slots(times[seen], replace(clock, local=True)) is not None
            or keeps_local_clock(times, rows.series, y, clock.steps_a_day)
        )
        settled["zone"] = str(times.tz) if local else None
    if hourly and settled.get("zone"):
        clock = replace(clock, local=True)
        again = pd.MultiIndex.from_arrays([rows.series, times.tz_localize(None)]).duplicated()
        lost = f"; the hour that it repeats is fitted once, without {count(again.sum(), 'row')}"
        text = "seasons keep the local clock of {}{} ({clock:utc} if they do not)"
        if not isinstance(times.tz, timezone):
            notes.append(say(text, times.tz, lost * bool(again.any())))
        rows = rows[~again]
        rows = rows[np.lexsort((clock.ticks(rows.times), rows.series))]
    elif hourly and "released" not in settled and offsets(times).any():
        notes.append(say("seasons ignore any change of the clocks ({clock})"))
    return _when_open(rows, clock, options, settled, notes)


def _when_open(
    rows: Rows, clock: Clock, options: Options, settled: Settled, notes: list[str]
) -> tuple[Rows, Clock]:
    days, plain, seen = Clock("day", 1), clock, rows.seen
    guessed = options.frequency is None
    if guessed and (clock.unit == "weekday" or not clock.regular or settled.get("open")):
        plain = days if clock.unit != "day" and days.fits(rows.times, rows.within) else clock
    wanted = options.absent != "zero" if options.open_times is None else options.open_times
    if "open" not in settled:
        found = open_slots(rows.times[seen], plain, 0.9 * (not clock.regular)) if wanted else None
        # Weekdays have a clock of their own, and to name daily steps is to ask for the weekends.
        asked = not (guessed or options.duplicates or options.open_times)
        usual = plain == days and found == [*range(5)] and (clock.unit == "weekday" or asked)
        settled["open"] = None if usual else found
    if not (slots := settled["open"]) or not plain.steps_a_day:
        return rows, clock
    clock = replace(plain, open=tuple(slots))
    closed = ~np.isin(clock.numbers(rows.times) % (7 * clock.steps_a_day), slots)
    if (closed & seen).any() or not wanted:
        where = f", but {rows.at((closed & seen).argmax())} has a value" * bool(
            (closed & seen).any()
        )
        text = "the model's steps are {}{}. For others, fit it again with {open_times:false}"
        raise DataError(say(text, open_in_words(clock), where))
    settled["periods"] = clock.open_periods()
    text = "steps follow the open times, {}, so a week has {} ({open_times:false} keeps them all)"
    notes.append(say(text, open_in_words(clock), len(slots)))
    return rows.without(closed), clock


def open_slots(times: pd.Index, clock: Clock, fill: float = 0) -> list[int] | None:
    """The steps of the week that have values, if the others' lack of them is beyond chance.

    `fill` is the least share of the open times that must have one.
    """
    if not clock.steps_a_day:
        return None
    numbers = np.unique(clock.numbers(times.unique()))

    def seen_in(cycle: int) -> np.ndarray | None:
        seen = np.bincount(numbers % cycle, minlength=cycle) > 0
        slots = np.arange(cycle)
        spanned = (numbers[-1] - slots) // cycle - (numbers[0] - 1 - slots) // cycle
        share = len(numbers) / (spanned[seen].sum() + 1)
        sure = not seen.all() and cycle * (1 - share) ** spanned[~seen].min() < _CHANCE
        return seen if sure and share >= fill else None

    day = clock.steps_a_day
    seen = seen_in(7 * day)
    if seen is None and day > 1:  # there is more to go by for the hours and the days apart
        days, hours = np.unique(numbers // day), seen_in(day)
        weekdays = np.isin(np.arange(7), days % 7) | (np.ptp(days) < 7)
        seen = None if hours is None else np.outer(weekdays, hours).ravel()
    return None if seen is None else np.flatnonzero(seen).tolist()


def open_in_words(clock: Clock) -> str:
    """Such as "Monday to Friday, 09:00 to 16:00"."""
    days, slots = np.divmod(np.array(clock.open), clock.steps_a_day)
    names = [_DAYS[day] for day in np.unique(days)]
    run = len(names) == np.ptp(days) + 1 > 2
    text = f"{names[0]} to {names[-1]}" if run else ", ".join(names)
    ends = pd.to_datetime([slots.min() * clock.step, slots.max() * clock.step], unit="s")
    hours = ", the steps from {:%H:%M} to {:%H:%M}".format(*ends)
    return text + hours * (clock.steps_a_day > 1)


def offsets(times: pd.DatetimeIndex) -> pd.Index:
    return times.tz_localize(None) - times.tz_convert(None)


def keeps_local_clock(times: pd.DatetimeIndex, series: np.ndarray, y: np.ndarray, day: int) -> bool:
    """Whether the hours of the local clock explain `y`, `[rows, columns]`, as well as UTC's do.

    Before the first change of the clocks nothing tells, and most patterns are people's.
    """
    if offsets(times).nunique() == 1:
        year = pd.date_range(times.max(), periods=13, freq="720h")
        return offsets(year).nunique() > 1
    some = series < 20
    times, series, frame = times[some], series[some], pd.DataFrame(y[some, :20])
    level = frame.groupby(series).rolling(day, 1, center=True).mean().to_numpy()
    left = frame - level

    def misfit(*keys: pd.Index) -> float:
        squares = ((left - left.groupby([series, *keys]).transform("mean")) ** 2).groupby(series)
        return float((squares.count() * np.log(squares.sum() + 1e-300)).to_numpy().sum())

    local, universal, neither = misfit(times.hour), misfit(times.tz_convert(None).hour), misfit()
    return local < min(universal + 10, neither - 48 * frame.shape[1] * len(set(series)))


def unfinished(
    times: pd.Index, periods: pd.Index, series: np.ndarray, clock: Clock, apart: bool
) -> list[tuple[str, int, np.ndarray]]:
    """Where the data "start" or "end" within a period: that word, the row, and the period's rows.

    `times` are sorted within `series`, and `periods` are the steps of `clock` that hold them.
    With `apart`, each series that has a row for nearly every time has edges of its own.
    """
    within = series[1:] == series[:-1]
    fine = find_clock(times, within)
    wall = replace(fine, local=fine.unit == "second")
    if fine.regular and (slots := open_slots(times, wall)):
        fine = replace(wall, open=tuple(slots))
    moves = np.round(np.diff(fine.ticks(times))[within] / fine.step)
    dense = fine.regular and (moves > 0).sum() >= 0.95 * moves.sum() > 0
    dense = dense and (fine.unit != "second" or fine.steps_a_day > 0)
    groups = pd.Series(times).groupby(series * (dense and apart))
    found = []
    for side, rows in (-1, groups.idxmin().to_numpy()), (1, groups.idxmax().to_numpy()):
        own = periods[rows]
        if dense:
            beyond = fine.after(times[rows], np.full(len(rows), side))
            cut = (beyond >= own) & (beyond < clock.after(own, np.ones(len(rows))))
        else:
            cut = np.array([_stops_short(times, periods, rows[0], side, clock)])
        if cut.any():
            group = groups.ngroup().to_numpy()
            out = cut[group] & (periods == own[group])
            found.append(("start" if side < 0 else "end", rows[cut][0], out))
    return found


def _stops_short(times: pd.Index, periods: pd.Index, row: int, side: int, clock: Clock) -> bool:
    """Whether the other periods have too many times in the part that this one lacks for chance."""
    edges = clock.after(periods, np.full(len(periods), side > 0))
    distance = abs(edges - times)
    inner = (periods > periods.min()) & (periods < periods.max()) & ~times.duplicated()
    counts = pd.Series(distance[inner] < distance[row]).groupby(periods[inner]).sum()
    if clock.steps_a_day or clock.unit == "weekday":  # a slow day is far likelier than a slow month
        return bool(counts.mean() > 3 * max(counts.std(), 1))
    return bool(
        counts.mean() > 2 * counts.std() or counts.median() >= 5 > 20 * (counts == 0).mean()
    )
