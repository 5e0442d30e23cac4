"""Tables laid out for the eye, brought to one row for each series and time."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, check_size, listing, show
from torchgm._data.messages import option, say
from torchgm._data.names import distinct_names, is_unnamed
from torchgm._data.options import Options
from torchgm._reading.calendar_parts import whole_numbers
from torchgm._reading.cells import as_plain, as_text, plain, sample
from torchgm._reading.date_codes import dotted_periods
from torchgm._reading.dates import are_dates, holds_dates, is_date, month_number
from torchgm._reading.numerals import holds_numbers, rough_numbers
from torchgm._reading.table import Table
from torchgm._reading.times import is_time_name, time_unit

_YEAR = r"(?:1[6-9]|2[01])\d\d"
# A time, without what programs put around it: "X1990", "X1.22.20", "1990 [YR1990]", "2023*".
_DRESSED = re.compile(r"(?:[xyf]|yr)(?=\d)|(?: ?\[.*\]| ?\(.\)|\*+|(?<=\d{4}) ?[pre])$")


def unpivot(table: Table, options: Options, notes: list[str]) -> Table:
    """The long form, if time runs across the columns. Otherwise the table as it is."""
    frame = table.frame
    if options.series_in != "columns" and not _names_columns(frame, options):
        forced = options.series_in == "rows"
        said: list[str] = []
        if (long := _seasons_across(frame, said)) is not None:
            if table.is_sheet or forced:
                notes += said
                return Table(fill_down(long, notes), table.separator)
            # A program chose the frame's columns, and its model may count on them.
            notes.append(
                say("each column is read as a series ({series_in:rows} joins the seasons)")
            )
            return table
        if (pivoted := _series_in_rows(table, forced, notes)) is not None:
            return pivoted
    return replace(table, frame=fill_down(frame, notes)) if table.is_sheet else table


def time_run(names: Sequence[str]) -> range:
    """The positions of the names that are times, if most from the first of them on are."""
    times = _bare_times(names)
    years = [bool(re.fullmatch(_YEAR, time)) for time in times]
    run = _longest([year or is_date(time) for year, time in zip(years, times, strict=True)])
    if len(run) < 4 or 2 * len(run) <= sum(map(bool, names[run.start :])):
        return range(0)
    if not all(years[i] for i in run):
        return run if are_dates([times[i] for i in run if not years[i]]) else range(0)
    steps = np.diff([int(times[i]) for i in run])
    even = (steps == np.median(steps)).mean() > 0.75 and 0 < abs(np.median(steps)) <= 10
    return run if even and (steps * steps[0] > 0).all() else range(0)


def counted_run(names: Sequence[str]) -> range:
    """The positions of the names that count, as "V2, V3, ..." do, if most from the first on do."""
    found = [re.fullmatch(r"(\D*)(\d{1,9})", name) for name in names]
    pairs = pairwise(found)
    follows = [
        bool(a and b and a[1] == b[1] and 0 < abs(int(b[2]) - int(a[2])) <= 2) for a, b in pairs
    ]
    run = _longest(follows)
    return range(run.start, run.stop + 1) if 2 * len(run) > len(names) - run.start else range(0)


def _bare_times(names: Sequence[str]) -> list[str]:
    times = [_DRESSED.sub("", plain(name)) for name in names]
    dotted = [time for time in times if re.fullmatch(rf"{_YEAR}\.\d\d?", time)]
    spelt = dict(zip(dotted, dotted_periods(dotted) or [], strict=False))
    return [spelt.get(time, time) for time in times]


def _longest(mask: list[bool]) -> range:
    edges = np.flatnonzero(np.diff([False, *mask, False]))
    return max(map(range, edges[::2], edges[1::2]), key=len, default=range(0))


def _names_columns(frame: pd.DataFrame, options: Options) -> bool:
    """Whether the options pick values or times from the columns as they stand."""
    names = {name.casefold() for name in frame.columns}
    if names.intersection(x.casefold() for x in (options.columns or []) + (options.inputs or [])):
        return True
    timed = options.time is not None and names.issuperset(x.casefold() for x in options.time)
    return timed and options.series_in is None


def _series_in_rows(table: Table, forced: bool, notes: list[str]) -> Table | None:
    frame = table.frame
    names = list(frame.columns)
    run = time_run(names) or _steps_across(frame, forced)
    dated = bool(time_run(names))
    if not run or not (forced or _runs_along_rows(table, run, dated, notes)):
        return None
    text = "{} run across the columns, so each row is a series ({} if each column is)"
    notes.append(say(text, "times" if dated else "steps", option("series_in", "columns")))
    times: Any = _bare_times(names)[run.start : run.stop] if dated else np.arange(1, len(run) + 1)
    if not dated and counted_run(names):  # in the order of their numbers
        times = np.argsort(np.argsort([int(re.sub(r"\D", "", names[i])) for i in run])) + 1
    keys, cells = _keys(frame, run), frame.iloc[:, run.start : run.stop]
    labels = _labels(keys)
    if labels:  # a row of units has neither a name nor a number
        named = np.any([as_text(keys[name]) != "" for name in labels], axis=0)
        named[~named] = np.isfinite(rough_numbers(cells[~named])).any(1)
        keys, cells = keys[named], cells[named]
    if labels[1:] and as_text(keys.iloc[:, 1]).duplicated().mean() >= 0.5:
        keys = fill_down(keys.join(cells.iloc[:, :1]), notes)[keys.columns]
    roles = {}
    if not labels and len(keys) > 1:
        labels = roles["id"] = [name for name in keys if keys[name].is_unique][:1] or ["row"]
        keys = keys if labels[0] in keys else keys.assign(row=np.arange(1, len(keys) + 1))
    if unused := [
        name for name in frame.columns.difference(cells.columns, sort=False) if name not in labels
    ]:
        notes.append(f"columns not used: {listing(unused)}")
    if labels and (as_plain(keys[labels[0]]) == "total").any():
        notes.append("the row of totals is read as one more series")

    months = [name for name in labels if dated and _names_months(keys[name])]
    time = "year" if months else "time" if dated else "step"
    *_, time, value = distinct_names([*keys, time, "value"])
    check_size(cells.size, f"a table of {len(cells):,} rows and {len(run):,} columns")
    long = keys.iloc[np.arange(len(keys)).repeat(len(run))]
    long = long.assign(**{time: np.tile(times, len(keys)), value: cells.to_numpy().ravel()})
    roles |= {"time": [time, *months[:1]], "columns": [value]}
    return Table(long, table.separator, roles=roles)


def _keys(frame: pd.DataFrame, run: range) -> pd.DataFrame:
    """The columns that tell of each row: those before the run, or else those after it."""
    return frame.iloc[:, : run.start] if run.start else frame.iloc[:, run.stop :]


def _labels(keys: pd.DataFrame) -> list[str]:
    return [name for name in keys if sample(keys[name]) and not holds_numbers(keys[name])]


def _names_months(column: pd.Series) -> bool:
    return {month_number(cell) for cell in sample(column)} == set(range(1, 13))


def _steps_across(frame: pd.DataFrame, forced: bool) -> range:
    """The columns that would be steps: those with numbers in them and no real names."""
    names = list(frame.columns)
    run = counted_run(names) or range(len(names) if forced else 0)
    if not forced and len(run) < 4:
        return range(0)
    # The column of the series' names may be numbered like the others.
    worded = {i for i in (*run[:20], *run[-3:]) if _labels(frame.iloc[:, [i]])}
    run = _longest([i in run and i not in worded for i in range(len(names))])
    if forced and not run:
        raise DataError(say("{series_in:rows} needs columns of numbers beside the series' names"))
    return run


def _runs_along_rows(table: Table, run: range, dated: bool, notes: list[str]) -> bool:
    """Whether rows look like series: they have names and no times, and neighbours are alike."""
    frame = table.frame
    keys = _keys(frame, run)
    timed = [(is_time_name(name), holds_dates(keys[name])) for name in keys]
    if dated and table.is_sheet:
        return not any(map(all, timed))
    labels = _labels(keys)
    if len(run) < 4 or any(map(any, timed)):
        return False
    named = bool(labels) and not keys[labels].duplicated().any()
    if dated or (not named and len(run) <= len(frame)):
        return named
    cells = rough_numbers(frame.iloc[:200, run.start : run.stop].iloc[:, :200])
    along, down = (_typical(np.diff(cells, axis=axis)) for axis in (1, 0))
    # The taller the table, the more evidence it takes.
    wide = len(run) >= min(len(frame), 24)
    evidence = (2 * along < down) + (not 2 * down < along) + (len(run) >= 8) + wide
    if named and evidence >= 3:
        return True
    # A frame's rows are steps by convention, so only a file is turned without names for them.
    if table.is_sheet and len(run) >= max(12, 4 * len(frame)) and not 2 * along >= down:
        return True
    notes.append(say("each column is read as a series ({series_in:rows} if each row is one)"))
    return False


def _typical(changes: np.ndarray) -> float:
    known = abs(changes[np.isfinite(changes)])
    return float(np.median(known) or known.mean()) if len(known) else np.nan


def _seasons_across(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame | None:
    """The long form of a table with a row for each year and a column for each month or quarter."""
    unit, run, numbers = _seasons(list(frame.columns))
    if not run:
        return None
    keys, cells = _keys(frame, run), frame.iloc[:, run.start : run.stop]
    if any(time_unit(name) not in (None, "year") and keys[name].nunique() > 1 for name in keys):
        return None
    if not month_number(plain(cells.columns[0])) and not _alike(cells):
        return None
    # Lines such as the span of years above the table, or the code for a missing value below it.
    filled = np.sum([as_text(cells[name]) != "" for name in cells], axis=0)
    stray = filled == 0
    stray[0] |= is_unnamed(frame.columns[0]) and filled[0] == 1 and frame.iloc[:2, 0].nunique() == 1
    keys, cells = keys[~stray], cells[~stray]
    years = [name for name in keys if _holds_years(keys[name])]
    if not years or stray.all():
        return None
    text = "{}s run across the columns, so they are joined into one series"
    notes.append(say(text + " ({series_in:columns} if each column is one)", unit))
    if stray.any():
        notes.append(f"skipped for want of values: row {listing(frame.index[stray])}")
    if unused := [name for name in frame.columns if name not in keys and name not in cells]:
        notes.append(f"columns not used: {listing(unused)}")
    year = next((name for name in years if time_unit(name) == "year"), years[-1])
    long = keys.iloc[np.arange(len(keys)).repeat(len(run))].rename(columns={year: "year"})
    return long.assign(**{unit: np.tile(numbers, len(keys)), "value": cells.to_numpy().ravel()})


def _holds_years(column: pd.Series) -> bool:
    """Under any name but a time's, most must follow one another, as amounts near 2000 do not."""
    years = np.unique(whole_numbers(column))
    if not len(years) or not (years >= 1000).all():
        return False
    follow = years[0] >= 1500 and years[-1] < min(2200, years[0] + 2 * len(years))
    return bool(follow or time_unit(str(column.name)))


def _seasons(names: list[str]) -> tuple[str, range, list[int]]:
    """Whether months or quarters have a column each, where those are, and their numbers."""
    if len(names) in (13, 14) and all(map(is_unnamed, names)):
        return "month", range(1, 13), [*range(1, 13)]
    texts = [plain(name) for name in names]
    for unit, least, most, form in (
        ("month", 11, 12, None),
        ("month", 12, 12, r"m?(\d{1,9})"),
        ("quarter", 4, 4, r"(?:q|qtr|quarter) ?(\d{1,9})"),
    ):
        found = [re.fullmatch(form, text) for text in texts] if form else []
        numbers = [int(x[1]) if x else None for x in found] or [*map(month_number, texts)]
        run = _longest([number is not None for number in numbers])
        own = [numbers[i] or 0 for i in run]
        if form and len(own) != most:
            continue
        for start in range(len(own) - least + 1):  # a name such as "Market" may stand before
            part = own[start : start + most]
            ordered = sorted(set(part)) in (part, part[::-1])
            if ordered and min(part) >= 1 and max(part) <= most:
                return unit, run[start : start + most], part
    return "", range(0), []


def _alike(cells: pd.DataFrame) -> bool:
    """Whether columns are of like size or like spread, as seasons are and quantities are not."""
    numbers = pd.DataFrame(rough_numbers(cells.iloc[:400]))
    size, spread = numbers.abs().median(), numbers.diff().abs().median()
    return bool(size.max() < 2 * size.min() or spread.max() < 8 * spread.min())


def fill_down(body: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Repeat the first column's labels where each is written once for its rows, as merged cells.

    The evidence is that the second column repeats itself, but never under one label.
    """
    if body.shape[1] < 3 or body.empty:
        return body
    name = body.columns[0]
    blank = (as_text(body[name]) == "").to_numpy()
    if blank[0] or blank.mean() < 0.5 or (holds_numbers(body[name]) and not is_time_name(name)):
        return body
    keys = pd.DataFrame({"label": np.cumsum(~blank), "next": as_text(body.iloc[:, 1]).to_numpy()})
    if keys["next"].duplicated().mean() < 0.25 or keys.duplicated().any():
        return body
    notes.append(f"empty cells in {show(name)} take the label above them")
    return body.assign(**{name: body[name].array[np.flatnonzero(~blank)[np.cumsum(~blank) - 1]]})
