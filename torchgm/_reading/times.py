"""Find the column or columns that hold the time, and read them."""

import re
from contextlib import nullcontext, suppress

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, first_cell, listing
from torchgm._data.messages import say
from torchgm._data.names import is_unnamed
from torchgm._data.options import Options
from torchgm._reading.calendar_parts import (
    PARTS,
    SEASONS,
    from_parts,
    from_weeks,
    parts_by_content,
    whole_numbers,
)
from torchgm._reading.cells import as_plain, as_text, sample
from torchgm._reading.date_codes import (
    coded_dates,
    fiscal_years,
    from_decimal_years,
    looks_run_together,
    run_together,
)
from torchgm._reading.dates import holds_dates, is_time_of_day, parse_dates
from torchgm._reading.numerals import holds_numbers, parse_numbers, rough_numbers
from torchgm._reading.table import Table

_NAMES = {
    "date": "date|datetime|date time|timestamp|time stamp|ds|datum|fecha|дата|日期|日付|epoch",
    "year": "years?|yr|yyyy|jahr|année|annee|año|ano|anno|jaar|år|год|年|decimal date",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "months?|monat|mois|mes|mese|maand|月",
    "week": "weeks?|woche|kw|semaine|semana",
    "day": "days?|tag|jour|día|dia|日",
    "hour": "hours?|hr|stunde",
    "minute": "minutes?",
    "time": "time|t|step|time ?step|(time )?period|seconds?|elapsed|zeit|uhrzeit|temps|tiempo",
}
# These name a part of the date only beside a year: "mm" may be rain, and "min" the lowest value.
_SHORT = {
    "year": "yy",
    "quarter": "q|qq",
    "month": "mm|mo|mon|mth|mnth|m",
    "week": "wk|ww|week ?of ?(the )?year|woy",
    "yearday": "doy|ddd|yday|day ?of ?(the )?year|julian ?day|jday",
    "day": "dd|dy|da|d",
    "hour": "hh|h",
    "minute": "mn|mi|min|mm",
}
_WEEK = r"(\d{4})[- ]?w(\d\d?)"
_WITHIN_DAY = r"(.*[_ ])?(hh|he|hhmm|lst|utc|hours?|time|period|interval)( ?[(\[].*| ending)?"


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
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|^(?i:yyyy.+)", lambda m: "date" if m[0] else " ", name)
    units = {time_unit(word) for word in re.findall(r"[^\W\d_]{3,}", spaced)} - {None}
    return time_unit(name) or ("date" if len(units) > 1 else next(iter(units), None))


def is_time_name(name: str) -> bool:
    return time_unit(name) is not None


def find_time(frame: pd.DataFrame, ids: pd.DataFrame, alone: bool, notes: list[str]) -> list[str]:
    """The names of the columns that together give the time; none if rows just follow in order.

    Args:
        frame: The columns that have no other role.
        ids: The columns that the user gave for the series' names.
        alone: Whether taking a column for the time would leave none for the values.
    """
    units = {time_unit(name): name for name in reversed(frame.columns)}
    dated = [name for name in frame.columns if holds_dates(frame[name])]
    if units.keys() & {"year", "time"}:  # then one date in every row is a stamp, such as "Updated"
        dated = [
            name
            for name in dated
            if is_time_name(name) or frame[name].nunique() > 1 or _has_hours(frame)
        ]
    if dated:
        best = max(
            dated,
            key=lambda name: (frame[name].nunique() > 1, _is_full(frame[name]), is_time_name(name)),
        )
        if len(dated) > 1:
            notes.append(say("{} all hold dates; {time} chooses another", listing(dated)))
        hours = [name for name in frame.columns if _holds_times_of_day(frame[name])]
        if not units.get("hour", "s").casefold().endswith("s"):  # "hours" are an amount
            hours += [units["hour"]] * bool(frame[best].duplicated().any())
        return [best] if _has_clock(sample(frame[best])) else [best, *hours[:1]]
    for parts in PARTS:
        if all(part in units for part in parts):
            return _with_later_parts(frame, [units[part] for part in parts])
    if parted := _unspelled_parts(frame):
        return parted
    if spelt := [name for name in frame if re.fullmatch(r"(?i)y{4}.?mm.?dd", name)]:
        return spelt[:1]
    if named := [units[unit] for unit in ("date", "time", *_NAMES) if unit in units]:
        # Alone, "hours" may be what was measured. A run of years is a file that lost its values.
        return [] if alone and not (_counts(frame[named[0]]) and "year" in units) else named[:1]
    if alone:
        return []
    labels = [name for name in frame.columns if not holds_numbers(frame[name])]
    keys = pd.concat([ids, frame[labels[:3]]], axis=1)
    numeric = frame.drop(columns=labels)
    for name in numeric.columns:
        if time_hint(name) and (_advances(frame[name]) or _is_axis(frame[name], keys, 8)):
            return [name]
    for name in numeric.columns[:1]:
        column, first = frame[name], name == frame.columns[0]
        if first and _counts(column):
            return [name]
        repeated = column.duplicated().mean() > 0.3 and _is_axis(column, keys, 4)
        ramp = is_unnamed(name) and _advances(column) and _is_axis(column, keys, 4)
        if repeated or (first and (ramp or looks_run_together(column))):
            notes.append(say("{} is taken for the time ({time:false} if it is not)", repr(name)))
            return [name]
    return []


def with_finer_parts(frame: pd.DataFrame, time: list[str]) -> list[str]:
    """`time`, and the columns that their names and numbers show to tell its repeats apart."""
    if not time or not frame[time].duplicated().any():
        return time
    units = {time_unit(name): name for name in reversed(frame.columns)}
    if time == [units.get("month")] and "day" in units and "year" not in units:
        time = [units["month"], units["day"]]
    elif not names_days(frame, time):
        return time
    for name in frame.columns.drop(time):
        if re.fullmatch(_WITHIN_DAY, name.casefold()) and divides_days(frame[name]):
            days, steps = (len(frame[x].drop_duplicates()) for x in (time, [*time, name]))
            if 2 * steps >= days * frame[name].nunique():  # most days have most of them
                return [*time, name]
    return time


def names_days(frame: pd.DataFrame, time: list[str]) -> bool:
    """Whether these columns give whole days."""
    if len(time) > 1:
        return _parts_named(time)[-1] in ("day", "yearday")
    cells = sample(frame[time[0]])
    coded = time_hint(time[0]) == "date" and all(re.fullmatch(r"\d{5}|\d{8}", x) for x in cells)
    return coded or holds_dates(frame[time[0]]) and not _has_clock(cells)


def divides_days(column: pd.Series) -> bool:
    return _minutes(whole_numbers(column)) is not None


def _minutes(numbers: np.ndarray) -> np.ndarray | None:
    """Since midnight, from hours, from a day's numbered periods, or from digits such as 1430."""
    if not (numbers >= 0).all() or len(np.unique(numbers)) < 3:
        return None
    low, high = numbers.min(), numbers.max()
    if high <= 24:
        return 60 * numbers if high >= 12 else None
    periods = {50: 48, 100: 96}.get(high - low + 1, high - low + 1)  # autumn's day of 25 hours
    if low <= 1 and periods in (48, 96, 144, 288, 1440):
        return (numbers - low) * 1440 / periods
    clock = 100 <= high <= 2400 and (numbers % 100 < 60).all()
    return numbers // 100 * 60 + numbers % 100 if clock else None


def _has_clock(cells: list[str]) -> bool:
    return any(re.search(r":(?!00)|[1-9]\d?:", cell) for cell in cells)


def _is_full(column: pd.Series) -> bool:
    return bool((column.notna() if column.dtype.kind == "M" else as_plain(column) != "").all())


def _part_named(name: str, before: list[str | None]) -> str | None:
    """The part of a date that a name gives, after the parts `before` it."""
    word = re.sub(r"[(\[].*", "", name.casefold()).replace("_", " ").strip("# ")
    short = (x for x, names in _SHORT.items() if x not in before and re.fullmatch(names, word))
    return time_unit(name) or next(short, None)


def _parts_named(names: list[str]) -> list[str | None]:
    units: list[str | None] = []
    for name in names:
        units.append(_part_named(name, units))
    return units


def _with_later_parts(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """`names`, and the columns after them that short names show to be finer parts of the date."""
    for name in frame.columns[frame.columns.get_loc(names[-1]) + 1 :][:4]:
        longer = [*names, name]
        finer = frame[longer].duplicated().sum() < frame[names].duplicated().sum()
        if tuple(_parts_named(longer)) not in PARTS or not finer:
            break
        names = longer
    return names


def _unspelled_parts(frame: pd.DataFrame) -> list[str]:
    """A year and its parts, under short names or none. The numbers must bear that out."""
    names = list(frame.columns)
    for first, name in enumerate(names[:6]):
        if is_unnamed(name):
            size = parts_by_content([frame[x] for x in names[first : first + 5] if is_unnamed(x)])
            if size:
                return names[first : first + size]
        elif _part_named(name, []) == "year":
            for other in names[first + 1 : first + 3] + names[max(first - 2, 0) : first]:
                unit = _part_named(other, ["year"])
                cell = "".join(sample(frame[other])[:1])
                coded = re.fullmatch(r"[mq]\d\d?", cell) or cell in SEASONS
                if unit in ("quarter", "month", "week", "yearday", "day") or coded:
                    numbers = whole_numbers(frame[other])
                    plausible = len(other) > 1 and (numbers >= 1).all() and unit != "day"
                    if parts_by_content([frame[name], frame[other]]) or (
                        plausible and frame[name].duplicated().any()
                    ):
                        return _with_later_parts(frame, [name, other])
    return []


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
    if options.date_format and options.date_format.count(" ") == len(columns) - 1:
        with suppress(DataError) if len(columns) == 2 else nullcontext():  # it may be the first's
            return parse_dates(_joined(columns, options.date_format), options, notes)
    units = _parts_named(names)
    dated = len(columns) == 2 and (options.date_format or names_days(table.frame, names[:1]))
    odd = len(columns) > 2 and units[-1] not in PARTS[0] and names_days(table.frame, names[:-1])
    if dated or (len(columns) == 2 and holds_dates(columns[0])) or odd:
        days = parse_time(table, names[:-1], options, notes)
        days = days.to_timestamp() if isinstance(days, pd.PeriodIndex) else days
        return days + _since_midnight(columns[-1])
    return from_parts(columns, units, notes)


def _joined(columns: list[pd.Series], form: str) -> pd.Series:
    """The cells with spaces between, and with the leading zeros that numbers lose."""
    parts = []
    for column, own in zip(columns, form.split(" "), strict=True):
        width = len(pd.Timestamp(2000, 10, 10).strftime(own))
        text = as_text(column)
        parts.append(text.mask(text.str.isdigit(), text.str.zfill(width)))
    return parts[0].str.cat(parts[1:], " ").rename(", ".join(str(x.name) for x in columns))


def _has_hours(frame: pd.DataFrame) -> bool:
    return any(_holds_times_of_day(frame[name]) for name in frame.columns)


def _holds_times_of_day(column: pd.Series) -> bool:
    cells = sample(column) if column.dtype.kind == "O" else []
    return sum(map(is_time_of_day, cells)) > len(cells) / 2


def _counts(column: pd.Series) -> bool:
    """Whether a column with an unknown name counts rows or years."""
    numbers = rough_numbers(column.to_frame())[:, 0]
    steps = np.diff(np.sort(numbers))
    if len(steps) < 3 or not (numbers % 1 == 0).all():
        return False
    if numbers.min() >= 1500 and numbers.max() <= 2100:
        moves = np.diff(np.unique(numbers))
        return bool((moves == 1).sum() > 0.9 * len(moves)) and (
            bool((steps > 0).all() or np.mean(abs(np.diff(numbers)) <= 1) > 0.8)
        )
    return bool((np.diff(numbers) == 1).all())


def _advances(column: pd.Series) -> bool:
    """Whether numbers move one way, mostly by one amount, as times do and running totals do not."""
    steps = np.diff(rough_numbers(column.to_frame())[:, 0])
    one_way = len(steps) >= 3 and ((steps > 0).all() or (steps < 0).all())
    return bool(one_way and np.isclose(steps, np.median(steps), rtol=0.05).mean() > 0.6)


def _is_axis(column: pd.Series, keys: pd.DataFrame, least: int) -> bool:
    """Whether numbers lie on even steps, each once for each of `keys`, whatever the rows' order."""
    numbers = rough_numbers(column.to_frame())[:, 0]
    steps = np.diff(np.unique(numbers))
    if len(steps) < least - 1 or np.isnan(numbers).any():
        return False
    cells = {i: as_text(keys[name]).to_numpy() for i, name in enumerate(keys.columns)}
    groups = len(pd.DataFrame(cells).drop_duplicates()) if cells else 1
    if pd.DataFrame(cells | {-1: numbers}).duplicated().any():
        return False
    even = np.isclose(steps, np.median(steps), rtol=0.15).mean() > 0.75
    return bool(even and len(numbers) > groups * len(steps) / 2)


def _single(column: pd.Series, table: Table, options: Options, notes: list[str]) -> pd.Index:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return pd.Index(column)
    if column.dtype.kind == "m":
        return pd.Index(column.dt.total_seconds())
    if not options.date_format and _holds_times_of_day(column):
        return pd.Index(_since_midnight(column).total_seconds())
    if not options.date_format and (years := fiscal_years(column, notes)) is not None:
        return years
    if not options.date_format and re.fullmatch(_WEEK, next(iter(sample(column)), "")):
        years, weeks = as_plain(column).str.extract(f"^{_WEEK}$").to_numpy(float, na_value=0).T
        if years.min() > 0 < weeks.min() and weeks.max() == 53:
            return from_weeks(years.astype(int), weeks.astype(int), notes)
    if options.date_format or holds_dates(column) or not holds_numbers(column):
        return parse_dates(column, options, notes)
    unit = time_hint(str(column.name))
    if (dates := run_together(column, unit, options, notes)) is not None:
        return dates
    plainly = Options(decimal=options.decimal, missing=[])
    try:
        numbers = parse_numbers([column], plainly, table.separator, [])[:, 0]
    except DataError as error:
        if not error.fault:
            raise
        # A time cannot be called missing.
        raise DataError(f"{error.fault}; correct it or remove the row") from None
    dates = from_decimal_years(numbers, options.frequency, notes)
    return coded_dates(numbers, unit, notes) if dates is None else dates


def _since_midnight(column: pd.Series) -> pd.TimedeltaIndex:
    if (minutes := _minutes(whole_numbers(column))) is not None:
        return pd.to_timedelta(minutes, unit="min")
    text = as_plain(column).str.replace(r"^(\d\d?)$", r"\1:00", regex=True)
    if (bad := ~text.map(is_time_of_day)).any():
        raise DataError(
            f"{first_cell(column, bad)} is not a time of day; correct it or remove the row"
        )
    times = pd.DatetimeIndex(parse_dates("2000-01-01 " + text, Options(), []))
    return times.tz_localize(None) - pd.Timestamp("2000-01-01")
