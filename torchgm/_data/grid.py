"""Lay rows out on steps: sorted, with repeats settled and skipped times as gaps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchgm._data.clock import Clock, split_index
from torchgm._data.errors import DataError, check_size, count, show
from torchgm._data.messages import option, say
from torchgm._data.options import Options
from torchgm._data.spacing import find_clock, named_clock, nearest_frequency


@dataclass(frozen=True)
class Rows:
    """For each row: its number in the file, its series (from 0), its time and its numbers."""

    numbers: np.ndarray
    series: np.ndarray
    times: pd.Index
    cells: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "Rows":
        return Rows(self.numbers[index], self.series[index], self.times[index], self.cells[index])

    @property
    def within(self) -> np.ndarray:
        """Whether each row but the first continues the series of the one before."""
        return self.series[1:] == self.series[:-1]

    def at(self, position: int | np.integer) -> str:
        return f"row {self.numbers[position]} ({show(self.times[int(position)])})"


@dataclass(frozen=True)
class Grid:
    """For each series, its times and its `[steps, columns]` numbers, with NaN at gaps."""

    clock: Clock
    times: list[pd.Index]
    cells: list[np.ndarray]
    unevenness: str = ""  # where the spacing first breaks, if it does
    remedy: str = ""  # the overrides that would make it even


def lay_out(rows: Rows, options: Options, advise: Callable[[], str], notes: list[str]) -> Grid:
    """`advise` says what to do about repeated times."""
    rows = rows[np.lexsort((pd.factorize(rows.times, sort=True)[0], rows.series))]
    if options.frequency is None:
        clock = find_clock(rows.times, rows.within)
        if clock.regular:
            _refuse_stray_time(rows, clock)
    else:
        clock = named_clock(options.frequency, rows.times, rows.within)
    first = np.flatnonzero(np.append(True, ~rows.within))
    snapped = clock.regular and not clock.fits(rows.times, rows.within)
    if snapped:
        notes.append(f"times were moved onto steps ({clock.name})")
        clock = replace(clock, day=1, second_day=16, rule=None)
        rows = replace(rows, times=_snap(rows.times, clock))
    steps = _steps(rows, clock, first)
    rows, steps = _settle_repeats(rows, steps, options, advise, notes)
    _check_span(rows, steps)

    lengths = steps[np.append(~rows.within, True)] + 1
    ends = np.cumsum(lengths)
    at = (ends - lengths)[rows.series] + steps
    filled = np.full((ends[-1], rows.cells.shape[1]), np.nan)
    filled[at] = rows.cells
    times = rows.times
    if len(skipped := np.setdiff1d(np.arange(ends[-1]), at, assume_unique=True)):
        series = ends.searchsorted(skipped, side="right")
        added = clock.after(times[steps == 0][series], skipped - (ends - lengths)[series])
        times = times.append(added)[np.argsort(np.append(at, skipped))]
        widest = np.diff(steps).argmax()
        notes.append(
            f"gaps at {count(len(skipped), 'skipped time')}; the longest follows {rows.at(widest)}"
        )
    parts = split_index(times, ends), np.split(filled, ends[:-1])
    if clock.regular:
        return Grid(clock, *parts)
    return Grid(clock, *parts, _unevenness(rows, clock), _remedy(rows, clock))


def _snap(times: pd.Index, clock: Clock) -> pd.Index:
    """Each time's own day, week, month, quarter or year; for finer steps, the nearest one."""
    ratio = clock.ticks(times) / clock.step
    steps = np.round(ratio) if clock.unit in ("second", "number") else np.floor(ratio)
    if not isinstance(times, pd.DatetimeIndex):
        return clock.after(pd.Index([0]), steps)
    zero = pd.DatetimeIndex(["1970-01-05" if clock.unit in ("day", "weekday") else "1970-01-01"])
    if times.tz and clock.unit == "second" and not clock.local:
        return clock.after(zero.tz_localize("UTC").tz_convert(times.tz), steps)
    return clock.after(zero.tz_localize(times.tz), steps)


def _steps(rows: Rows, clock: Clock, first: np.ndarray) -> np.ndarray:
    """Each row's step in its series, from 0."""
    if clock.regular:
        moves = np.round(np.diff(clock.ticks(rows.times)) / clock.step)
    else:
        moves = np.asarray(rows.times[1:] != rows.times[:-1], dtype=float)
    total = np.append(0, np.cumsum(np.where(rows.within, moves, 0)))
    return np.minimum(total - total[first][rows.series], 2.0**62).astype(np.int64)


def _settle_repeats(
    rows: Rows, steps: np.ndarray, options: Options, advise: Callable[[], str], notes: list[str]
) -> tuple[Rows, np.ndarray]:
    repeat = np.append(False, rows.within & (np.diff(steps) == 0))
    if not repeat.any():
        return rows, steps
    if options.duplicates is None:
        at = int(repeat.argmax())
        pair = f"rows {rows.numbers[at - 1]} and {rows.numbers[at]}"
        raise DataError(say("{} have the same time, {}. {}", pair, show(rows.times[at]), advise()))
    groups = pd.DataFrame(rows.cells).groupby(np.cumsum(~repeat))
    merged = groups.agg(options.duplicates).where(groups.count() > 0)
    notes.append(f"took the {options.duplicates} at repeated times ({count(repeat.sum(), 'row')})")
    return replace(rows[~repeat], cells=merged.to_numpy()), steps[~repeat]


def _refuse_stray_time(rows: Rows, clock: Clock) -> None:
    """A mistyped year leaves a time or two further from the rest than the rest are long."""
    ticks, where = np.unique(clock.ticks(rows.times), return_index=True)
    if len(ticks) < 10:
        return
    gaps = np.diff(ticks)
    cut = int(gaps.argmax()) + 1
    if gaps.max() > max(gaps.sum() / 2, 20 * clock.step) and min(cut, len(ticks) - cut) <= 2:
        stray, near = (cut - 1, cut) if cut <= 2 else (cut, cut - 1)
        far = f"{rows.at(where[stray])} is {gaps.max() / clock.step:,.0f} steps from the nearest"
        text = "{} time, in {}. Correct it, or if it is right, confirm the step with {frequency}"
        step = clock.name.removeprefix("every ").replace(" ", "")
        raise DataError(say(text, far, rows.at(where[near]), frequency=step))


def _check_span(rows: Rows, steps: np.ndarray) -> None:
    cause = f"{rows.series[-1] + 1:,} series of up to {steps.max() + 1:,} steps"
    if len(steps) > 1 and np.diff(steps).max() > 1:
        widest = np.diff(steps).argmax()
        cause = f"the gap from {rows.at(widest)} to {rows.at(widest + 1)}, in {cause},"
    check_size((rows.series[-1] + 1.0) * (steps.max() + 1.0) * rows.cells.shape[1], cause)


def _remedy(rows: Rows, clock: Clock) -> str:
    frequency = nearest_frequency(rows.times, clock.step)
    remedy = option("frequency", frequency)
    if frequency.isalpha() and not isinstance(rows.times, pd.DatetimeIndex):
        return remedy
    snapped = _snap(rows.times, named_clock(frequency, rows.times, rows.within))
    if merged := int((rows.within & (snapped[1:] == snapped[:-1])).sum()):
        text = "{} and {duplicates:mean}, which merges {} with others"
        return say(text, remedy, count(merged, "row"))
    return remedy


def _unevenness(rows: Rows, clock: Clock) -> str:
    ratios = np.diff(clock.ticks(rows.times)) / clock.step
    off = rows.within & (abs(ratios - np.round(ratios)) > 0.02)
    if not off.any():
        off = rows.within & (ratios != 1)
    if not off.any():
        return say("{frequency:irregular} is set")
    at = off.argmax()
    return f"{rows.at(at + 1)} comes {ratios[at]:.3g} typical steps after {rows.at(at)}"
