"""The forecasting archives' own formats, a series to a line: Monash's .tsf and GluonTS's JSON."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, check_size, listing
from torchgm._data.messages import say
from torchgm._data.options import Options
from torchgm._data.spacing import named_clock
from torchgm._reading.dates import parse_dates, period_of
from torchgm._reading.table import Table

_STEPS = {"minutely": "1min", "half_hourly": "30min"}
_STEPS |= {"h": "hourly", "d": "daily", "b": "weekdays", "w": "weekly", "m": "monthly"}
_STEPS |= {"q": "quarterly", "y": "yearly", "a": "yearly"}


def from_tsf(text: str, options: Options, notes: list[str]) -> Table:
    head, _, body = re.split(r"(?im)^(@data)\s*$", text, maxsplit=1)
    kinds = dict(re.findall(r"(?im)^@attribute\s+(\S+)\s+(\S+)", head))
    lines = [x.strip().split(":") for x in body.split("\n") if x.strip() and x[0] != "#"]
    if not lines or any(len(line) != len(kinds) + 1 for line in lines):
        raise DataError(f"each line after @data must have {listing(kinds)} and then the values")
    keys = pd.DataFrame([line[:-1] for line in lines], columns=list(kinds))
    dated = [name for name in keys if kinds[name] == "date"]
    starts = (
        keys[dated[0]].str.replace(r" (\d\d)-(\d\d)-", r" \1:\2:", regex=True) if dated else None
    )
    stated = re.search(r"(?im)^@frequency\s+(\S+)", head)
    values = [{"value": line[-1].split(",")} for line in lines]
    return _long(keys.drop(columns=dated), starts, values, stated and stated[1], options, notes)


def is_gluonts(document: Any) -> bool:
    records = document if isinstance(document, list) else [document]
    return bool(records) and all(
        isinstance(x, dict) and "start" in x and isinstance(x.get("target"), list) for x in records
    )


def from_gluonts(document: Any, options: Options, notes: list[str]) -> Table:
    frame = pd.DataFrame(document if isinstance(document, list) else [document])
    if unused := frame.columns.difference(["start", "target", "item_id", "freq"]).tolist():
        notes.append(f"fields not used: {listing(unused)}")
    values = [
        {f"target {i + 1}": x for i, x in enumerate(y)} if np.ndim(y[:1]) > 1 else {"target": y}
        for y in frame["target"]
    ]
    spelt = period_of(str(frame["start"][0]).casefold())  # a day may start steps of any length
    stated = frame["freq"][0] if "freq" in frame else None if spelt == "daily" else spelt
    return _long(frame.filter(["item_id"]), frame["start"], values, stated, options, notes)


def _long(
    keys: pd.DataFrame,
    starts: pd.Series | None,
    values: list[dict[str, list[Any]]],
    stated: str | None,
    options: Options,
    notes: list[str],
) -> Table:
    """A row for each value, at steps of the `stated` length from each series' start."""
    if any(len(set(map(len, x.values()))) > 1 for x in values):
        raise DataError("the columns of a series' target differ in length")
    lengths = np.array([len(next(iter(x.values()))) for x in values])
    check_size(lengths.sum(), "this file")
    if keys.empty or keys.duplicated().any():
        keys = keys.assign(line=np.arange(1, len(keys) + 1))
    rows = np.arange(len(keys)).repeat(lengths)
    steps = np.arange(len(rows)) - (lengths.cumsum() - lengths)[rows]
    times: Any = steps + 1
    word = str(stated or "").casefold()
    word = re.sub(r"^1(?=[a-z]\b)|(?<=^[mqya])[se]\b|-[a-z]{3}$", "", word)  # "1H", "MS", "W-SUN"
    if starts is not None and (
        step := _STEPS.get(word, word.replace("_", "")) or options.frequency
    ):
        first = parse_dates(starts.astype(str).rename("start"), options, notes)
        first = first.to_timestamp() if isinstance(first, pd.PeriodIndex) else first
        times = named_clock(step, first, np.zeros(len(first) - 1, bool)).after(first[rows], steps)
    elif starts is not None:
        notes.append(say("the file names no step, so the values are numbered ({frequency})"))
    cells = pd.concat([pd.DataFrame(x) for x in values], ignore_index=True)
    frame = keys.iloc[rows].reset_index(drop=True).assign(time=times).join(cells)
    named = [name for name in keys if keys[name].is_unique][:1] or list(keys)
    roles = {"time": ["time"], "id": named, "columns": list(cells)}
    return Table(frame.set_axis(rows + 1), ",", roles=roles)
