"""The option `holidays`: regions, and tables of dates and names."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchgm._data.errors import DataError, listing
from torchgm._data.holidays import Holidays
from torchgm._data.messages import option, say
from torchgm._data.options import Options
from torchgm._reading.cells import as_plain, as_text
from torchgm._reading.dates import holds_dates, parse_dates
from torchgm._reading.files import open_file
from torchgm._reading.numerals import holds_numbers
from torchgm._reading.table import Table, from_pandas

_WINDOWS = ["lower_window", "upper_window"]


def read_holidays(options: Options) -> Holidays:
    """From a region, a table, a mapping, dates, or a list of any of these."""
    given = options.holidays
    regions, dates = [], dict[str, list[str]]()
    given = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    for item in given if isinstance(given, list | tuple) else [given]:
        if hasattr(item, "subdiv") and not len(item):  # the package's own, which fills on demand
            item = "-".join(
                filter(None, [getattr(item, "market", None) or item.country, item.subdiv])
            )
        code = re.fullmatch(r"([A-Za-z]+)(?:[-_](\w+))?", item) if isinstance(item, str) else None
        if code and not os.path.isfile(item):
            parts = (x.upper() if len(x) < 4 else x for x in code.groups() if x)
            regions.append("-".join(parts))
            continue
        try:
            for name, day in _entries(_frame(item), options):
                dates.setdefault(name, []).append(day)
        except DataError as error:
            place = item if isinstance(item, str | os.PathLike) else "the table"
            text = "{} of {holidays}: {}. It takes a country such as US, or a table of dates"
            raise DataError(say(text, place, error)) from None
    return Holidays(regions, dates, [])


def _frame(item: Any) -> pd.DataFrame:
    if isinstance(item, str | os.PathLike) and not re.fullmatch(r"[\d/.-]+", str(item)):
        item = open_file(Path(item).expanduser(), Options(), [])
    if isinstance(item, Mapping):  # dates by name, or names by date
        item = pd.Series(item.values(), list(item), object).explode().reset_index()
    if isinstance(item, pd.DataFrame | pd.Series):
        item = from_pandas(item)
    return item.frame if isinstance(item, Table) else pd.Series(item).to_frame("date")


def _entries(frame: pd.DataFrame, options: Options) -> Iterator[tuple[str, str]]:
    """Names and dates. Columns `lower_window` and `upper_window` add the days around."""
    dated = [name for name in frame if holds_dates(frame[name])]
    if len(dated) != 1:
        raise DataError(
            f"it must have one column of dates, a row for each day; it has {len(dated)}"
        )
    column = frame[dated[0]]
    notes: list[str] = []
    plainly = Options(dayfirst=options.dayfirst)
    days = column if column.dtype.kind == "M" else parse_dates(column, plainly, notes)
    if any("spaces them evenly" in note for note in notes):  # which holidays need not be
        text = "its dates could have the day or the month first: set {dayfirst:true} or {}"
        raise DataError(say(text, option("dayfirst", False)))
    if isinstance(days, pd.PeriodIndex) or days.hasnans:
        raise DataError("each row must have a date, with its day")
    worded = [name for name in frame if name not in dated and not holds_numbers(frame[name])]
    for form in "name|holiday|event", ".*name", ".*(holiday|event).*":
        worded = [name for name in worded if re.fullmatch(form, name.casefold())] or worded
    if worded[1:]:
        raise DataError(f"any of {listing(worded)} could name the days: call one of them 'name'")
    flags = frame.drop(columns=[*dated, *_WINDOWS], errors="ignore").apply(as_plain)
    every_day = len(frame) >= 28 and (pd.Series(days).sort_values().diff().max().days == 1)
    if every_day and flags.isin(["", "0", "0.0", "false", "no", "n"]).any(axis=None):
        raise DataError("it has a row for every day: keep only those of the holidays")
    names = as_text(frame[worded[0]]) if worded else pd.Series([""] * len(frame))
    names = names.groupby(names.str.casefold()).transform("first")
    windows = frame.reindex(columns=_WINDOWS).apply(pd.to_numeric, errors="coerce")
    for name, day, (before, after) in zip(
        names, days, windows.fillna(0).to_numpy(int), strict=True
    ):
        for shift in range(-min(abs(before), 366), min(after, 366) + 1):
            label = (name or "Holiday") + f" {shift:+}" * bool(shift)
            yield label, (day.date() + pd.Timedelta(days=shift)).isoformat()
