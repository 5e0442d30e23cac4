"""From a file, a frame or an array to a `Panel`."""

import copy
import os
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchgm._data.errors import DataError, count, listing, show
from torchgm._data.grid import Grid, lay_out
from torchgm._data.holidays import Holidays
from torchgm._data.messages import option, say
from torchgm._data.names import is_unnamed
from torchgm._data.options import Options, Settled
from torchgm._data.panel import Panel, Track, pad
from torchgm._data.rows import Rows
from torchgm._reading import checks
from torchgm._reading.advice import for_repeats
from torchgm._reading.arrays import from_array
from torchgm._reading.cells import as_plain
from torchgm._reading.files import open_file
from torchgm._reading.holidays import read_holidays
from torchgm._reading.inputs import check_inputs, read_inputs
from torchgm._reading.mixed import one_frequency
from torchgm._reading.pivots import unpivot
from torchgm._reading.roles import find_id, find_values, number_series
from torchgm._reading.table import Table, from_pandas
from torchgm._reading.times import find_time, parse_time, time_hint, with_finer_parts
from torchgm._reading.zones import in_zone
from torchgm.nn._open_times import in_open_steps


def read(source: Any, settled: Settled | None = None, /, **options: Any) -> Panel:
    """Read a path, a DataFrame, a Series or an array, finding out whatever `options` leave open.

    An array is `[T]`, `[T, m]` or `[B, T, m]`, and its `inputs` are an array too. What is `settled`
    by an earlier reading is kept.

    Raises:
        DataError: If the data are faulty or ambiguous.
    """
    notes: list[str] = []
    settled = copy.deepcopy(settled or Settled())
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_table(from_pandas(source), Options.parse(options), settled, notes)
    if not isinstance(source, str | os.PathLike):
        inputs = options.pop("inputs", None)
        return from_array(source, inputs, Options.parse(options))
    path = Path(source).expanduser()
    try:
        parsed = Options.parse(options)
        opened = open_file(path, parsed, notes)
        if isinstance(opened, Table):
            return replace(_from_table(opened, parsed, settled, notes), source=path.name)
        return replace(from_array(opened, None, parsed), source=path.name)
    except DataError as error:
        raise DataError(say("{}: {}", source, error)) from None


def _from_table(table: Table, options: Options, settled: Settled, notes: list[str]) -> Panel:
    if table.frame.empty:
        raise DataError("there are no rows of data")
    table = unpivot(table, options, notes)
    table = table.calling(options.columns or [], "columns").calling(options.inputs or [], "inputs")
    given = _given_roles(table, options)
    taken = [name for names in given.values() for name in names]
    time = given["time"] if "time" in given else _find_time(table, given, notes)
    coarse = time
    if "time" not in given and options.duplicates is None:
        time = _finer_time(table.frame, table.frame.drop(columns=taken), time, given.get("id"))
    if time:
        table = _without_empty_rows(table, time)
        table = replace(table, frame=one_frequency(table.frame, time, options, notes))
        times = parse_time(table, time, options, notes)
        times = in_zone(times, table.frame[time[-1]], options, settled, notes)
        checks.check_scatter(times, options)
    elif options.absent == "zero":
        raise DataError(say("{absent:zero} needs times, and these data have none ({time})"))
    frame = table.frame
    free = frame.drop(columns=taken + time)
    ids = given["id"] if "id" in given else find_id(free, times) if time else []
    if not time:
        times = _row_order(table, ids, notes)
    series, names = (
        number_series(frame[ids], times, notes) if ids else (np.zeros(len(frame), int), ())
    )
    inputs = given.get("inputs", [])
    columns = given.get("columns") or find_values(
        free.drop(columns=ids, errors="ignore"), times if time else None, notes
    )
    if not time and table.is_sheet:
        checks.check_untimed(frame, columns, options)
    cells, own, kinds, unseen = read_inputs(table, columns, inputs, options, settled, notes)
    checks.apply_status(
        cells[:, : len(columns)], free.drop(columns=ids + columns, errors="ignore"), options, notes
    )

    period = times.freqstr if isinstance(times, pd.PeriodIndex) else None
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    rows = Rows(frame.index.to_numpy(), series, times.rename(None), cells, len(columns), kinds)
    rows = rows[~checks.events(rows.times, cells, notes)]
    if (empty := np.isnan(rows.cells[:, : rows.width]).all(0)).any():
        raise DataError(f"column {show(columns[empty.argmax()])} has no values")
    check_inputs(rows, own)

    def advise() -> str:
        advice = for_repeats(frame, time, ids, options)
        return advice if time == coarse else say("{}, and keep {time}", advice, time=time)

    grid = lay_out(rows, options, settled, advise, notes)
    values, tracks = _split(grid, names, len(columns), notes)
    holidays = _holidays(tracks, values, grid, options, settled, notes)
    counted = _counted(time, times)
    return Panel(
        values=torch.from_numpy(pad(values, np.nan)),
        tracks=tuple(tracks),
        clock=grid.clock,
        columns=tuple(columns),
        given_inputs=(*holidays, *own),
        time_name=time[0] if len(time) == 1 else "time" if time else "step",
        id_name=" / ".join(ids) or None,
        seasons=tuple(_seasons(grid, counted, max(map(len, values)), options)),
        period=period,
        counted=counted,
        unevenness=grid.unevenness,
        remedy=grid.remedy,
        durations=bool(time) and frame[time[0]].dtype.kind == "m",
        notes=tuple(notes),
        options=_repeatable(options, time=time, id=ids, columns=columns, inputs=inputs),
        settled=settled,
        unseen=unseen,
    )


def _given_roles(table: Table, options: Options) -> dict[str, list[str]]:
    """The columns for each role that the user, or else the layout, has settled."""
    given = {
        role: table.find(names, role)
        for role in ("time", "id", "inputs", "columns")
        if (names := getattr(options, role)) is not None
    }
    taken = Counter(name for names in given.values() for name in names)
    if twice := [name for name, times in taken.items() if times > 1]:
        roles = [option(role) for role, names in given.items() if twice[0] in names]
        raise DataError(say("column {} is named by both {} and {}", show(twice[0]), *roles[:2]))
    return {role: x for role, x in table.roles.items() if not taken.keys() & x} | given


def _find_time(table: Table, given: dict[str, list[str]], notes: list[str]) -> list[str]:
    free = table.frame.drop(columns=[name for names in given.values() for name in names])
    alone = free.shape[1] == 1 and not given.get("columns")
    index = [] if table.steps is None or table.steps.name not in free else [str(table.steps.name)]
    return find_time(free, table.frame[given.get("id", [])], alone, notes) or index


def _finer_time(
    frame: pd.DataFrame, free: pd.DataFrame, time: list[str], ids: list[str] | None
) -> list[str]:
    """With the hour, unless series explain the repeats: then "hours" is what was measured."""
    if (finer := with_finer_parts(free, time)) == time:
        return time
    ids = ids or find_id(free.drop(columns=finer), pd.Index(frame.groupby(time).ngroup()))
    return finer if frame[time + ids].duplicated().mean() > 0.1 else time


def _counted(time: list[str], times: pd.Index) -> str | None:
    """What the times count, if they are numbers."""
    if time and is_unnamed(time[0]) and times.dtype.kind == "f":
        return "year" if times.min() >= 1500 and times.max() <= 2200 else None
    return time_hint(time[0]) if time else None


def _without_empty_rows(table: Table, time: list[str]) -> Table:
    frame = table.frame
    empty = frame[time[0]].isna().to_numpy().copy()
    if frame[time[0]].dtype.kind == "O":
        empty = (as_plain(frame[time[0]]) == "").to_numpy().copy()
    if not empty.any():
        return table
    for name in frame.columns:
        empty[empty] = (as_plain(frame[name][empty]) == "").to_numpy()
    if empty.all():
        raise DataError("there are no rows of data")
    return replace(table, frame=frame[~empty])


def _row_order(table: Table, ids: list[str], notes: list[str]) -> pd.Index:
    frame = table.frame
    if table.steps is not None and table.steps.dtype.kind in "iu" and not ids:
        return table.steps.astype(int)
    notes.append(say("no time column, so the rows are taken in order ({time})"))
    if ids:
        return pd.Index(frame.groupby(ids, dropna=False).cumcount().to_numpy() + 1)
    # In a lone column, an empty line is how a missing value is saved.
    if frame.shape[1] == 1 and (np.diff(frame.index) == 1).any():
        return pd.Index(frame.index.to_numpy() - frame.index[0] + 1)
    return pd.RangeIndex(1, len(frame) + 1)


def _holidays(
    tracks: list[Track],
    values: list[np.ndarray],
    grid: Grid,
    options: Options,
    settled: Settled,
    notes: list[str],
) -> list[str]:
    """Their names. New dates for a fitted model go to the names that it has."""
    found = Holidays(**settled["holidays"]) if "holidays" in settled else None
    if found is None and options.holidays is None:
        return []
    times = [track.times for track in tracks]
    if not isinstance(times[0], pd.DatetimeIndex):
        raise DataError(say("{holidays} needs dates, and these data have none ({time})"))
    given = found if found and options.holidays is None else read_holidays(options)
    own = given.chosen(times, values, grid.clock)
    found = replace(own, names=found.names, ending=found.ending) if found else own
    settled["holidays"] = asdict(found)
    shown = listing(found.names, 3) or "none would differ from the season"
    notes.append(f"{count(len(found.names), 'holiday')}: {shown}")
    if grid.clock.unit == "day" and grid.clock.step > 1:
        notes.append(f"for holidays, each step {'ends' if found.ending else 'begins'} on its date")
    if found.dates:
        notes.append(f"the last of your own holidays is on {max(map(max, found.dates.values()))}")
    if new := [name for name in own.names if name not in found.names]:
        notes.append(f"holidays that the model has no effect for: {listing(new, 3)}")
    return found.names


def _split(
    grid: Grid, names: tuple[str, ...], width: int, notes: list[str]
) -> tuple[list[np.ndarray], list[Track]]:
    """End each series at its last value. Later rows give the times and inputs of the future."""
    values, tracks, empty, carried = [], [], [], False
    for number, (times, cells) in enumerate(zip(grid.times, grid.cells, strict=True)):
        observed = np.flatnonzero(~np.isnan(cells[:, :width]).all(1))
        if not len(observed):
            empty.append(names[number])
            continue
        length, inputs = int(observed[-1]) + 1, cells[:, width:]
        if np.isnan(inputs[:length]).any():
            inputs[:length], carried = pd.DataFrame(inputs[:length]).ffill().bfill(), True
        known = int((~np.isnan(inputs).any(1)).cumprod().sum())
        values.append(cells[:length, :width])
        tracks.append(Track(names[number] if names else None, length, times, inputs[:known]))
    if empty:
        notes.append(f"series with no values were left out: {listing(empty)}")
    lone = [track.id for track in tracks if track.length == 1]
    if lone and 2 * len(lone) < len(tracks):
        notes.append(f"series of one row, perhaps from a mistyped name: {listing(lone)}")
    if carried:
        notes.append("in gaps, inputs keep their last value")
    return values, tracks


def _seasons(grid: Grid, counted: str | None, longest: int, options: Options) -> list[float]:
    if options.season is not None:
        found = in_open_steps(options.season, grid.clock.open_periods())
        return list(dict.fromkeys(found or options.season))
    return [period for period in grid.clock.seasons(counted) if 2 * period <= longest][:2]


def _repeatable(options: Options, **roles: list[str]) -> dict[str, Any]:
    """The options that read another file for the same model. How it is saved may differ."""
    chosen = vars(options) | roles | dict.fromkeys(["encoding", "separator", "header", "sheet"])
    chosen["holidays"] = None  # their dates are settled
    return {name: value for name, value in chosen.items() if value is not None}
