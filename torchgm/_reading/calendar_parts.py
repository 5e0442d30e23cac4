"""Times that are spread over several columns, such as a year and a month."""

import re
from datetime import date

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, first_cell
from torchgm._data.messages import say
from torchgm._data.names import tidy
from torchgm._data.options import Options
from torchgm._reading.cells import STRING, as_plain, each_cell, plain
from torchgm._reading.dates import month_number, parse_dates

PARTS = (
    ("year", "month", "day", "hour", "minute"),
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "month"),
    ("year", "yearday", "hour", "minute"),
    ("year", "yearday", "hour"),
    ("year", "yearday"),
    ("year", "quarter"),
    ("year", "week"),
)
# Seasons by the initials of their months, such as "djf", and the month in their middle.
SEASONS = {"djfmamjjasondj"[i : i + 3]: i + 1 for i in range(12)}
_RANGES = {"quarter": 4, "month": 12, "week": 53, "yearday": 366}
_LATER = {"day": (1, 31), "hour": (0, 24), "minute": (0, 59)}


def whole_numbers(column: pd.Series) -> np.ndarray:
    """A part as numbers, from "3", "03", "M03", "Q3" or "March". NaN where it is none."""

    def digits(cell: object) -> str:
        text = re.sub(r"^(?:q|qtr|m|w) ?(?=\d)|[*#]+$", "", plain(tidy(cell)))
        text = re.sub(r"^([12])[,. '](\d{3})$", r"\1\2", text)  # the year 2,001
        return str(SEASONS.get(text) or month_number(text) or text)

    numbers = pd.to_numeric(each_cell(column, digits), errors="coerce").to_numpy(float)
    return np.where(np.isfinite(numbers) & (numbers == np.floor(numbers)), numbers, np.nan)


def parts_by_content(columns: list[pd.Series]) -> int:
    """How many of the first columns look like a year, a part of it, and so on. 0 for under two."""
    if len(columns) < 2 or not _within(years := whole_numbers(columns[0]), 1500, 2200):
        return 0
    numbers = whole_numbers(columns[1])
    size = _RANGES.get(_part_of_year(columns[1]) or "", 0)
    if not size or len(np.unique(years)) > len(years) / 2:
        return 0
    # Parts of a year take most of their values, or in a short table a run of them.
    steps = np.unique(years * size + numbers)
    if len(np.unique(numbers)) <= size / 2 and len(steps) <= max(2, np.ptp(steps) / 2):
        return 0
    keys = pd.DataFrame({"year": years, "part": numbers})
    later = list(_LATER.items())[size == 366 :] if size != 53 else []
    for (unit, (low, high)), column in zip(later, columns[2:], strict=False):
        finer = keys.assign(**{unit: whole_numbers(column)})
        if not _within(finer[unit].to_numpy(), low, high):
            break
        if finer.duplicated().sum() >= keys.duplicated().sum() * 0.99:
            break
        keys = finer
    return keys.shape[1]


def from_parts(columns: list[pd.Series], named: list[str | None], notes: list[str]) -> pd.Index:
    """Dates from the columns. `named` is the part that each one's name gives, if any."""
    if named[:2] == ["month", "day"] and "year" not in named and None not in named:
        leap = ((whole_numbers(columns[0]) == 2) & (whole_numbers(columns[1]) == 29)).any()
        year = pd.Series(2000 if leap else 2001, columns[0].index, name="year")
        notes.append(f"no column gives the year, so it is taken to be {year.iloc[0]}")
        return from_parts([year, *columns], ["year", *named], notes)
    parts = dict(zip(_units(columns, named), columns, strict=True))
    units = next((units for units in PARTS if set(units) == set(parts)), None)
    if units is None or len(units) != len(columns):
        text = (
            "{time} takes one column; a date and a time of day; a year and a quarter, month, "
            "week or day of the year; or a year, month, day, hour and minute, in that order. "
            "For any others, add a {date_format} with a part for each, such as '%Y %j %H%M'"
        )
        raise DataError(say(text))
    if any(unit not in _RANGES | _LATER | {"year": 0} for unit in named):
        said = ", ".join(f"{parts[unit].name!r} the {unit}" for unit in units)
        notes.append(f"the time is in parts: {said.replace('yearday', 'day of the year')}")
    numbers = {unit: whole_numbers(parts[unit]) for unit in units}
    for unit, values in numbers.items():
        low, high = _LATER.get(unit, (1, _RANGES.get(unit, 9999)))
        if (bad := ~((low <= values) & (values <= high))).any():
            raise DataError(
                f"{first_cell(parts[unit], pd.Series(bad))} is no {unit.replace('yeard', 'd')}; "
                "correct it or remove the row"
            )
    if units[1] == "week":
        return from_weeks(numbers["year"].astype(int), numbers["week"].astype(int), notes)
    name = ", ".join(str(parts[unit].name) for unit in units)
    year, second, *rest = (
        pd.Series(values.astype(int), columns[0].index, name=name) for values in numbers.values()
    )
    text = year.astype(STRING) + "-"
    text += (
        "q" + second.astype(STRING) if units[1] == "quarter" else second.astype(STRING).str.zfill(2)
    )
    if units[1] == "yearday":
        dates = parse_dates(text, Options(date_format="%Y-%j"), [])
    else:
        text += "-" + rest.pop(0).astype(STRING).str.zfill(2) if rest else ""
        dates = parse_dates(text, Options(), [])
    for part, unit in zip(rest, ("h", "m"), strict=False):
        dates += pd.TimedeltaIndex(part.to_numpy().astype(f"timedelta64[{unit}]"))
    return dates


def from_weeks(years: np.ndarray, weeks: np.ndarray, notes: list[str]) -> pd.DatetimeIndex:
    """Mondays of ISO's weeks, or consecutive ones where other years than ISO's have a week 53."""
    starts = np.append(True, (np.diff(years) != 0) | (np.diff(weeks) != 0))
    y, w = years[starts], weeks[starts]
    # The last week of a year may be listed under the next, in which it ends.
    early = np.zeros(len(y), bool)
    early[1:-1] = (w[1:-1] >= 52) & (w[2:] == 1) & (y[:-2] < y[1:-1]) & (y[1:-1] == y[2:])
    years = years - early[starts.cumsum() - 1]
    span = np.arange(years.min(), years.max() + 2)
    firsts = np.array([date.fromisocalendar(min(x, 9999), 1, 1) for x in span], "datetime64[D]")
    long = np.isin(span[:-1], years[weeks == 53])
    if (long & (np.diff(firsts).astype(int) < 53 * 7)).any():
        notes.append("the weeks are not ISO's, so they are dated one after another from the first")
        firsts = firsts[0] + 7 * np.append(0, np.cumsum(52 + long))
    mondays = firsts[years - span[0]] + (weeks - 1) * np.timedelta64(7, "D")
    return pd.DatetimeIndex(mondays.astype("datetime64[us]"))


def _units(columns: list[pd.Series], named: list[str | None]) -> list[str | None]:
    """Names come first. A column without one is the next part that its numbers can be."""
    units: list[str | None] = []
    for column, unit in zip(columns, named, strict=True):
        if unit == "day" and "month" not in named + units:
            unit = "yearday"
        elif unit not in _RANGES | _LATER | {"year": 0}:
            if "year" not in named + units and _within(whole_numbers(column), 1000, 9999):
                unit = "year"
            elif not _RANGES.keys() & {*named, *units}:
                unit = _part_of_year(column)
                unit = "month" if unit == "quarter" and columns[2:] else unit
            else:
                unit = next(
                    (x for x in list(_LATER)["yearday" in units :] if x not in named + units), None
                )
        units.append(unit)
    return units


def _part_of_year(column: pd.Series) -> str | None:
    numbers, first = whole_numbers(column), as_plain(column.iloc[:1]).iloc[0]
    if month_number(first) or first[:1] == "m" or first in SEASONS:
        return "month"
    return next((unit for unit, size in _RANGES.items() if _within(numbers, 1, size)), None)


def _within(numbers: np.ndarray, low: int, high: int) -> bool:
    return bool(((low <= numbers) & (numbers <= high)).all())
