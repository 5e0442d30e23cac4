"""Find the column or columns that hold the time, and read them."""

import re

import numpy as np
import pandas as pd

from torchgm._data.cells import as_plain, as_text, sample
from torchgm._data.date_codes import coded_dates, fiscal_years, run_together
from torchgm._data.dates import holds_dates, is_time_of_day, month_number, parse_dates
from torchgm._data.errors import DataError, first_cell, listing
from torchgm._data.numerals import holds_numbers, parse_numbers
from torchgm._data.options import Options
from torchgm._data.table import Table

_NAMES = {
    "date": "date|datetime|date time|timestamp|time stamp|ds|datum|fecha|дата|日期|日付|epoch",
    "year": "years?|yr|jahr|année|annee|año|ano|anno|jaar|år|год|年|decimal date",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "months?|monat|mois|mes|mese|maand|月",
    "week": "weeks?|woche|kw|semaine|semana",
    "day": "days?|tag|jour|día|dia|日",
    "hour": "hours?|hr|stunde",
    "minute": "minutes?",
    "time": "time|t|step|time ?step|period|seconds?|elapsed|zeit|uhrzeit|temps|tiempo",
}
_PARTS = (
    ("year", "month", "day", "hour", "minute"),
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "week"),
)


def time_unit(name: str) -> str | None:
    """What a column's name says that it holds: "date", "year", "month", ... or "time"."""
    words = re.sub(r"[(\[].*|[_ ](s|sec|ms|utc)$", "", name.casefold()).replace("_", " ")
    return next(
        (unit for unit, names in _NAMES.items() if re.fullmatch(names, words.strip("# "))), None
    )


def time_hint(name: str) -> str | None:
    """As `time_unit`, from any word of a name such as "Fiscal year" or "DateKey".

    "Lead time" has such a word too, so this needs evidence that the column holds times.
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|^(?i:yyyy.*)", lambda m: "date" if m[0] else " ", name)
    units = {time_unit(word) for word in re.findall(r"[^\W\d_]{3,}", spaced)} - {None}
    return time_unit(name) or ("date" if len(units) > 1 else next(iter(units), None))


def is_time_name(name: str) -> bool:
    return time_unit(name) is not None


def find_time(frame: pd.DataFrame, notes: list[str]) -> list[str]:
    """The names of the columns that together give the time; none if rows just follow in order."""
    units = {time_unit(name): name for name in reversed(frame.columns)}
    if dated := [name for name in frame.columns if holds_dates(frame[name])]:
        best = max(dated, key=lambda name: (frame[name].nunique() > 1, is_time_name(name)))
        if len(dated) > 1:
            notes.append(f"{listing(dated)} all hold dates; data.time= chooses another")
        hours = [name for name in frame.columns if _holds_times_of_day(frame[name])]
        hours += [units["hour"]] if "hour" in units and frame[best].duplicated().any() else []
        whole_days = not any(re.search(r":(?!00)|[1-9]\d?:", cell) for cell in sample(frame[best]))
        return [best, *hours[:1]] if whole_days else [best]
    for parts in _PARTS:
        if all(part in units for part in parts):
            return [units[part] for part in parts]
    if named := [units[unit] for unit in ("date", "time", *_NAMES) if unit in units]:
        # Alone, "hours" may be what was measured. A run of years is a file that lost its values.
        alone = frame.shape[1] == 1 and not (_counts(frame[named[0]]) and "year" in units)
        return [] if alone else named[:1]
    if frame.shape[1] == 1:
        return []
    hinted = [name for name in frame.columns if time_hint(name) and _advances(frame[name])]
    return hinted[:1] or [name for name in frame.columns[:1] if _counts(frame[name])]


def parse_time(table: Table, names: list[str], options: Options, notes: list[str]) -> pd.Index:
    """The time of each row: dates, periods or numbers."""
    columns = [table.frame[name] for name in names]
    for column in columns:
        empty = column.isna() if column.dtype.kind in "iufMm" else as_plain(column) == ""
        if empty.any():
            row = column.index[empty.to_numpy()][0]
            raise DataError(f"row {row} has no time in column {column.name!r}; fill or remove it")
    if len(columns) == 1:
        return _single(columns[0], table, options, notes)
    if holds_dates(columns[0]) and len(columns) == 2:
        days = _single(columns[0], table, options, notes)
        days = days.to_timestamp() if isinstance(days, pd.PeriodIndex) else days
        return days + _since_midnight(columns[1])
    return _from_parts(columns)


def _holds_times_of_day(column: pd.Series) -> bool:
    cells = sample(column) if column.dtype.kind == "O" else []
    return sum(map(is_time_of_day, cells)) > len(cells) / 2


def _counts(column: pd.Series) -> bool:
    """Whether a column with an unknown name counts rows or years."""
    numbers = pd.to_numeric(as_text(column), errors="coerce").to_numpy(float)
    steps = np.diff(np.sort(numbers))
    if len(steps) < 3 or not (numbers % 1 == 0).all():
        return False
    if numbers.min() >= 1500 and numbers.max() <= 2100:
        return bool(np.mean(np.diff(np.unique(numbers)) == 1) > 0.9) and (
            bool((steps > 0).all() or np.mean(abs(np.diff(numbers)) <= 1) > 0.8)
        )
    return bool((np.diff(numbers) == 1).all())


def _advances(column: pd.Series) -> bool:
    """Whether numbers move one way, mostly by one amount, as times do and running totals do not."""
    steps = np.diff(pd.to_numeric(as_text(column), errors="coerce").to_numpy(float))
    one_way = len(steps) >= 3 and ((steps > 0).all() or (steps < 0).all())
    return bool(one_way and np.isclose(steps, np.median(steps), rtol=0.05).mean() > 0.6)


def _single(column: pd.Series, table: Table, options: Options, notes: list[str]) -> pd.Index:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return pd.Index(column)
    if column.dtype.kind == "m":
        return pd.Index(column.dt.total_seconds())
    if not options.date_format and _holds_times_of_day(column):
        return pd.Index(_since_midnight(column).total_seconds())
    if not options.date_format and (years := fiscal_years(column, notes)) is not None:
        return years
    if options.date_format or holds_dates(column) or not holds_numbers(column):
        return parse_dates(column, options, notes)
    unit = time_hint(str(column.name))
    if (dates := run_together(column, unit, options, notes)) is not None:
        return dates
    numbers = parse_numbers([column], Options(decimal=options.decimal, missing=[]), table.separator)
    return coded_dates(numbers[:, 0], unit, notes)


def _since_midnight(column: pd.Series) -> pd.TimedeltaIndex:
    text = as_plain(column).str.replace(r"^(\d\d?)$", r"\1:00", regex=True)
    if (bad := ~text.map(is_time_of_day)).any():
        raise DataError(f"{first_cell(column, bad)} is not a time of day (data.time=)")
    times = pd.DatetimeIndex(parse_dates("2000-01-01 " + text, Options(), []))
    return times.tz_localize(None) - pd.Timestamp("2000-01-01")


def _from_parts(columns: list[pd.Series]) -> pd.Index:
    """Dates from columns such as year and quarter."""
    parts = {time_unit(str(column.name)): column for column in columns}
    units = next((units for units in _PARTS if set(units) == set(parts)), None)
    if units is None or len(units) != len(columns):
        raise DataError(
            "data.time= takes one column, a date and a time of day, or columns called year and "
            "quarter, year and week, or year, month, day, hour and minute"
        )
    year, second, *rest = (
        as_plain(parts[unit]).str.replace(r"^[qmw]0?(?=\d)|\.0$", "", regex=True) for unit in units
    )
    second = second.map(lambda cell: str(month_number(cell) or cell))
    text = year + {"month": "-", "quarter": "-q", "week": "-w"}[units[1]] + second
    if rest:
        text += "-" + rest[0]
    if rest[1:]:
        text += " " + rest[1] + ":" + (rest[2].str.zfill(2) if rest[2:] else "00")
    name = ", ".join(str(parts[unit].name) for unit in units)
    return parse_dates(text.rename(name), Options(), [])
