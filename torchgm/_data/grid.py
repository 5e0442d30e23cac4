"""Lay rows out on steps: sorted, with repeats settled and skipped times as gaps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchgm._data.calendars import on_calendar, unfinished
from torchgm._data.clock import Clock, is_real, split_index
from torchgm._data.errors import DataError, check_size, count, listing, show
from torchgm._data.messages import option, say
from torchgm._data.options import Options, Settled
from torchgm._data.rows import Rows
from torchgm._data.spacing import find_clock, named_clock, nearest_frequency
from torchgm._engines.diagnosis import warn


@dataclass(frozen=True)
class Grid:
    """For each series, its times and its `[steps, columns]` numbers, with NaN at gaps."""

    clock: Clock
    times: list[pd.Index]
    cells: list[np.ndarray]
    unevenness: str = ""  # where the spacing first breaks, if it does
    remedy: str = ""  # the overrides that would make it even; none if `unevenness` has its own


def lay_out(
    rows: Rows, options: Options, settled: Settled, advise: Callable[[], str], notes: list[str]
) -> Grid:
    """`advise` says what to do about repeated times. What `settled` lacks is found and added."""
    rows = rows[np.lexsort((pd.factorize(rows.times, sort=True)[0], rows.series))]
    if ties := _ties(rows, options, settled, advise, notes):
        clock = named_clock("irregular", rows.times, rows.within)
    elif options.frequency is None:
        clock = find_clock(rows.times, rows.within)
        if clock.regular:
            _refuse_stray_time(rows, clock)
    else:
        clock = named_clock(options.frequency, rows.times, rows.within)
    if clock.regular and not clock.fits(rows.times, rows.within):
        notes.append(f"times were moved onto steps ({clock.name})")
        clock = replace(clock, day=1, second_day=16, rule=None)
        rows = _onto_steps(rows, clock, options, settled, notes)
    if not ties:
        rows = _settle_repeats(rows, _steps(rows, clock), options, settled, advise, notes)
        rows, clock = on_calendar(rows, clock, options, settled, notes)
    if options.absent == "zero" and not clock.regular:
        text = "{absent:zero} needs even steps, but {}: give them with {frequency}"
        raise DataError(say(text, _unevenness(rows, clock)))
    parts = _fill(rows, clock, options, settled, notes)
    if clock.regular or ties:
        return Grid(clock, *parts, ties)
    return Grid(clock, *parts, _unevenness(rows, clock), _remedy(rows, clock))


def _fill(
    rows: Rows, clock: Clock, options: Options, settled: Settled, notes: list[str]
) -> tuple[list[pd.Index], list[np.ndarray]]:
    """Each series' times and cells. Zeros for absent rows reach as far as any series' values."""
    first, steps = rows.first, _steps(rows, clock)
    if not clock.regular:
        steps = np.arange(len(steps)) - first[rows.series]
    before, spans = np.zeros((2, len(first)), np.int64)
    if options.absent == "zero":
        ticks = clock.ticks(rows.times) / clock.step
        reach = [ticks[first] - ticks[rows.seen].min(), ticks[rows.seen].max() - ticks[first]]
        before, spans = np.floor(np.clip(reach, [[0], [-1]], 2.0**61) + 0.05).astype(np.int64)
        steps, spans = steps + before[rows.series], before + spans + 1
    lengths = np.maximum(steps[np.append(~rows.within, True)] + 1, spans)
    _check_span(rows, steps, lengths.max())

    ends = np.cumsum(lengths)
    at = (ends - lengths)[rows.series] + steps
    filled = np.full((ends[-1], rows.cells.shape[1]), np.nan)
    filled[at] = rows.cells
    times = rows.times
    if len(skipped := np.setdiff1d(np.arange(ends[-1]), at, assume_unique=True)):
        series = ends.searchsorted(skipped, side="right")
        step = skipped - (ends - lengths)[series]
        added = clock.after(times[first][series], step - before[series])
        times = times.append(added)[np.argsort(np.append(at, skipped))]
        real = is_real(added, clock)
        zero = real & (step < spans[series])
        for row in skipped[~real]:
            filled[row, rows.width :] = filled[row - 1, rows.width :]
        inputs = range(rows.cells.shape[1] - rows.width)
        amounts = [rows.width + i for i in inputs if i not in settled.get("averaged", inputs)]
        filled[np.ix_(skipped[zero], [*range(rows.width), *rows.kinds, *amounts])] = 0
        if zero.any():
            notes.append(f"zeros at {count(zero.sum(), 'time')} with no row")
        elif real.any():
            longest = rows.at(np.diff(steps).argmax())
            notes.append(
                f"gaps at {count(real.sum(), 'skipped time')}; the longest follows {longest}"
            )
            if options.absent is None and "released" not in settled:
                _warn_of_zeros(rows, options, int(real.sum()))
    return split_index(times, ends), np.split(filled, ends[:-1])


def _warn_of_zeros(rows: Rows, options: Options, gaps: int) -> None:
    y = rows.cells[:, : rows.width]
    summed = options.duplicates == "sum"
    counts = ((y > 0) & (y % 1 == 0) | np.isnan(y)).all(0)
    if gaps and ((summed | counts) & ~(y == 0).any(0)).any():
        text = (
            "these {} are never zero, and there is no row for {}. If no row means none, set "
            "{absent:zero}, or the forecast will be too high; if not, set {absent:missing}"
        )
        warn(say(text, "sums" if summed else "counts", count(gaps, "time")), UserWarning)


def _onto_steps(
    rows: Rows, clock: Clock, options: Options, settled: Settled, notes: list[str]
) -> Rows:
    """Sums are over whole periods, so one that the data cover in part is left out."""
    summed = options.duplicates == "sum" and "released" not in settled
    ratio = clock.ticks(rows.times) / clock.step
    # Readings that are a little early belong to the next step, but events to the one they are in.
    spread = np.mean(abs(ratio - ratio.round()) > 0.1) > 0.25
    moved = replace(rows, times=_snap(rows.times, clock, summed and bool(spread)))
    if not summed or (clock.unit in ("second", "number") and not spread):
        return moved
    apart, filled = options.absent != "zero", ~np.isnan(rows.cells[:, : rows.width])
    out = np.zeros_like(filled)
    # Columns that start or stop on their own are series with edges of their own.
    own = np.flatnonzero(apart & (filled != rows.seen[:, None]).any(0))
    for mask, columns in (rows.seen[:, None], None), (filled[:, own], own):
        column, at = np.nonzero(mask.T)
        series = column * (rows.series[-1] + 1) + rows.series[at]
        found = unfinished(rows.times[at], moved.times[at], series, clock, apart) if len(at) else []
        for side, row, cut in found:
            where = at[cut], slice(None) if columns is None else columns[column[cut]]
            periods = moved.times[at[cut]].unique()
            if not out[where].all():
                notes.append(
                    f"the period from {listing(periods, 3)} is unfinished, as the rows {side} at "
                    f"{show(rows.times[at[row]])}, and was left out. If it is whole, add a row of "
                    f"0 at its {side}"
                )
            out[where] = True
    if out[filled].all():
        raise DataError(
            say("the rows cover no whole step of {frequency}", frequency=options.frequency)
        )
    # One that rows of the future follow keeps its inputs.
    followed = np.isin(rows.series, rows.series[np.append(~rows.within, True) & ~rows.seen])
    moved.cells[:, : rows.width][out] = np.nan
    return moved.without(out.all(1) & ~followed)


def _snap(times: pd.Index, clock: Clock, down: bool = False) -> pd.Index:
    """Each time's own day, week, month, quarter or year; for finer steps, the nearest one."""
    ratio = clock.ticks(times) / clock.step
    nearest = clock.unit in ("second", "number") and not down
    steps = np.round(ratio) if nearest else np.floor(ratio + 1e-9 * down)
    if not isinstance(times, pd.DatetimeIndex):
        return clock.after(pd.Index([0]), steps)
    zero = pd.DatetimeIndex(["1970-01-05" if clock.unit in ("day", "weekday") else "1970-01-01"])
    if times.tz and clock.unit == "second" and not clock.local:
        return clock.after(zero.tz_localize("UTC").tz_convert(times.tz), steps)
    return clock.after(zero.tz_localize(times.tz), steps)


def _steps(rows: Rows, clock: Clock) -> np.ndarray:
    """Each row's step in its series, from 0."""
    if clock.regular:
        moves = np.round(np.diff(clock.ticks(rows.times)) / clock.step)
    else:
        moves = np.asarray(rows.times[1:] != rows.times[:-1], dtype=float)
    total = np.append(0, np.cumsum(np.where(rows.within, moves, 0)))
    return np.minimum(total - total[rows.first][rows.series], 2.0**62).astype(np.int64)


def _ties(
    rows: Rows, options: Options, settled: Settled, advise: Callable[[], str], notes: list[str]
) -> str:
    """If rows at one time are kept as further readings, the refusal for a model of even steps."""
    repeat = np.append(False, rows.within & (rows.times[1:] == rows.times[:-1]))
    uneven = str(options.frequency or "irregular").lower() == "irregular"
    if options.duplicates == "keep" and not uneven:
        raise DataError(
            say("{duplicates:keep} cannot go with {frequency}, which has one row a step")
        )
    copies = (rows.cells[repeat] == rows.cells[np.roll(repeat, -1)]).all(1).any()
    few = settled.get("ties") and uneven and repeat.mean() <= 1 / 8 and not copies
    if not repeat.any() or not (options.duplicates == "keep" or (few and not options.duplicates)):
        return ""
    notes.append(f"{count(repeat.sum(), 'repeated time')}, for a continuous-time model to take")
    return _same_time(rows, repeat, advise)


def _same_time(rows: Rows, repeat: np.ndarray, advise: Callable[[], str]) -> str:
    at = int(repeat.argmax())
    pair = f"rows {rows.numbers[at - 1]} and {rows.numbers[at]}"
    return say("{} have the same time, {}. {}", pair, show(rows.times[at]), advise())


def _settle_repeats(
    rows: Rows,
    steps: np.ndarray,
    options: Options,
    settled: Settled,
    advise: Callable[[], str],
    notes: list[str],
) -> Rows:
    repeat = np.append(False, rows.within & (np.diff(steps) == 0))
    if not repeat.any():
        return rows
    if options.duplicates in (None, "keep"):
        raise DataError(_same_time(rows, repeat, advise))
    groups = pd.DataFrame(rows.cells).groupby(np.cumsum(~repeat))
    merged = groups.agg(options.duplicates).where(groups.count() > 0)
    notes.append(f"took the {options.duplicates} at repeated times ({count(repeat.sum(), 'row')})")
    if options.duplicates == "sum" and merged.shape[1] > rows.width:
        # A price or a flag that each line repeats is no amount.
        low, high = (x[groups.size() > 1] for x in (groups.min(), groups.max()))
        same = ((low == high) & (high != 0)).sum() > 9 * (low < high).sum()
        found = sorted({*np.flatnonzero(same).tolist(), *rows.kinds} - {*range(rows.width)})
        known = settled.setdefault("averaged", [i - rows.width for i in found])
        if (summed := merged.shape[1] - rows.width - len(known)) and "released" not in settled:
            text = (
                "took the sum of {} too, as the rows of a step differ. That suits an amount; for a "
                "price or a flag, write the step's one value in each of its rows"
            )
            warn(text.format(count(summed, "input")), UserWarning)
        if averaged := [rows.width + i for i in known]:
            merged[averaged] = groups.mean()[averaged]
            notes.append(
                f"took the mean of {count(len(averaged), 'input')} that the rows of a step share"
            )
    return replace(rows[~repeat], cells=merged.to_numpy())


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


def _check_span(rows: Rows, steps: np.ndarray, longest: int) -> None:
    cause = f"{rows.series[-1] + 1:,} series of up to {longest:,} steps"
    if len(steps) > 1 and np.diff(steps).max() > 1:
        widest = np.diff(steps).argmax()
        cause = f"the gap from {rows.at(widest)} to {rows.at(widest + 1)}, in {cause},"
    check_size((rows.series[-1] + 1.0) * longest * rows.cells.shape[1], cause)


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
