"""Dates that look like numbers, and years that look like dates."""

import re

import numpy as np
import pandas as pd

from torchgm._data.options import Options
from torchgm._data.spacing import frequency_name
from torchgm._reading.cells import STRING, as_plain, sample
from torchgm._reading.dates import parse_dates

_YEAR, _MONTH, _DAY = r"(1[6-9]\d\d|2[01]\d\d)", "(0[1-9]|1[0-2])", r"([0-3]\d)"
_RECENT = r"((?:19|20)\d\d)"  # ten digits that begin with 16 to 18 are Unix time
_HOUR, _SIXTY = r"([01]\d|2[0-4])", r"([0-5]\d)"
_ANY = ("date", "month", "day", "hour", "time", None)
# The digits, the same with separators, and what the column's name must say for them to be a date.
_RUN_TOGETHER = [
    (_YEAR + _MONTH + _DAY, r"\1-\2-\3", (*_ANY, "week")),
    (_YEAR + r"\.?" + _MONTH, r"\1-\2", _ANY),
    (_RECENT + _MONTH + _DAY + _HOUR, r"\1-\2-\3 \4:00", _ANY),
    (_RECENT + _MONTH + _DAY + _HOUR + _SIXTY, r"\1-\2-\3 \4:\5", _ANY),
    (_RECENT + _MONTH + _DAY + _HOUR + _SIXTY * 2, r"\1-\2-\3 \4:\5:\6", _ANY),
    (_RECENT + _SIXTY, r"\1-w\2", ("week",)),
    (r"(0?[1-9]|1[0-2])\." + _RECENT, r"\1/\2", ("date", "month")),
    (r"([0-3]?\d)" + _DAY + _RECENT, r"\1/\2/\3", ("date",)),
    (r"(\d\d)" + _DAY + r"(\d\d)", r"\1/\2/\3", ("date",)),
]
_FISCAL = r"^(?:fy ?)?(\d{4})(?: ?[-/–] ?(?:\d\d)?(\d\d))?$"


def run_together(
    column: pd.Series, unit: str | None, options: Options, notes: list[str]
) -> pd.Index | None:
    """The dates of a column of digits such as 20240131, if it is one."""
    text = as_plain(column)
    if text.iloc[0][4:5] == "." and (dotted := dotted_periods(text.tolist())):
        notes.append(f"times such as {text.iloc[0]} are read as {dotted[0].upper()}")
        return parse_dates(pd.Series(dotted, column.index, STRING, column.name), options, notes)
    for digits, separated, units in _RUN_TOGETHER:
        if (
            unit in units
            and re.fullmatch(digits, text.iloc[0])
            and text.str.fullmatch(digits).all()
        ):
            dates = text.str.replace(f"^{digits}$", separated, regex=True)
            return parse_dates(dates, options, notes)
    return None


def dotted_periods(cells: list[str]) -> list[str] | None:
    """Months such as 2001.01, where a spreadsheet makes October 2001.1; or quarters, to 2001.4."""
    found = [re.fullmatch(_YEAR + r"\.(0?[1-9]|1[0-2])", cell) for cell in cells]
    pairs = [match.groups() for match in found if match]
    parts = {part for _, part in pairs}
    if len(pairs) < max(len(cells), 4):
        return None
    if parts == {"1", "2", "3", "4"} and len(set(pairs)) > 4:
        return [f"{year}q{part}" for year, part in pairs]
    if any(part[0] == "0" for part in parts) and not parts & set("23456789"):
        return [f"{year}-{part:0<2}" for year, part in pairs]
    return [f"{year}-{part:0>2}" for year, part in pairs] if {"9", "10"} <= parts else None


def looks_run_together(column: pd.Series) -> bool:
    """Whether a column with no telling name holds a run of dates such as 202401 or 20240131."""
    cells = sample(column)
    dates = [cell for cell in cells if re.fullmatch(f"{_YEAR}{_MONTH}{_DAY}?", cell)]
    return len(set(dates)) >= 6 and len(dates) > 0.8 * len(cells)


def from_decimal_years(years: np.ndarray, frequency: object, notes: list[str]) -> pd.Index | None:
    """Dates for years such as 2001.042, if `frequency` names a part of the year."""
    name = frequency_name(frequency)
    if name in (None, "yearly") or not 1000 <= years.min() <= years.max() < 3000:
        return None
    if not (years % 1).any():
        return None
    notes.append(f"times such as {years[0]:.8g} are read as decimal years")
    if per_year := {"quarterly": 4, "monthly": 12}.get(str(name)):
        months = _periods(years * per_year) * (12 // per_year) - 1970 * 12
        return pd.DatetimeIndex(months.astype("datetime64[M]")).to_period(name[0].upper())
    whole = (np.floor(years).astype(int) - 1970).astype("datetime64[Y]")
    start, end = (x.astype("datetime64[D]") for x in (whole, whole + np.timedelta64(1, "Y")))
    days = start.astype(float) + years % 1 * (end - start).astype(float)
    if name in ("weekly", "daily", "weekdays"):
        return pd.DatetimeIndex(_periods(days).astype("datetime64[D]"))
    return pd.DatetimeIndex(np.round(days * 86_400).astype(int).astype("datetime64[s]"))


def _periods(counts: np.ndarray) -> np.ndarray:
    """The period of each time, whether times mark the starts of periods or their middles."""
    phase = np.exp(2j * np.pi * counts).mean()
    offset = (np.angle(phase) / (2 * np.pi) + 0.25) % 1 - 0.25 if abs(phase) > 0.5 else 0.5
    return np.floor(counts - offset + 0.5).astype(int)


def fiscal_years(column: pd.Series, notes: list[str]) -> pd.Index | None:
    """The first years of a column such as 2001/02, 2002/03 or FY2001, if it is one."""
    few = pd.Series(sample(column, 20), dtype=STRING)
    if few.nunique() < 2 or few.str.isdigit().all() or not few.str.match(_FISCAL).all():
        return None
    first, second = as_plain(column.drop_duplicates()).str.extract(_FISCAL).to_numpy(float).T
    if np.isnan(first).any() or not (np.isnan(second) | (second == (first + 1) % 100)).all():
        return None
    notes.append(f"{few[0]!r} and the like are read as the year {few[0].strip('fy ')[:4]}")
    return pd.Index(first.astype(int)[pd.factorize(column)[0]])


def coded_dates(numbers: np.ndarray, unit: str | None, notes: list[str]) -> pd.Index:
    """Dates, if the name and the range both say so; otherwise the numbers as they are."""
    low, high = numbers.min(), numbers.max()
    if unit in ("date", "month", "week") and low > 10_000 and high < 80_000:
        notes.append("times read as spreadsheet serial numbers, in days since 1899-12-30")
        return pd.to_datetime(np.round((numbers - 25_569) * 86_400).astype(int), unit="s")
    for per_second in (1, 1e3, 1e6, 1e9) if unit in ("date", "time") else ():
        if low > 3e8 * per_second and high < 5e9 * per_second:
            notes.append("times read as Unix time, in UTC")
            return pd.to_datetime(np.round(numbers * (1e6 / per_second)).astype(int), unit="us")
    whole = (numbers % 1 == 0).all() and max(-low, high) < 2**53
    return pd.Index(numbers.astype(int) if whole else numbers)
