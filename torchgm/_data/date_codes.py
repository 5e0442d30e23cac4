"""Dates that look like numbers, and years that look like dates."""

import numpy as np
import pandas as pd

from torchgm._data.cells import as_plain, sample
from torchgm._data.dates import parse_dates
from torchgm._data.options import Options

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
    for digits, separated, units in _RUN_TOGETHER:
        if unit in units and text.str.fullmatch(digits).all():
            dates = text.str.replace(f"^{digits}$", separated, regex=True)
            return parse_dates(dates, options, notes)
    return None


def fiscal_years(column: pd.Series, notes: list[str]) -> pd.Index | None:
    """The first years of a column such as 2001/02, 2002/03 or FY2001, if it is one."""
    few = pd.Series(sample(column, 20), dtype="str")
    if few.nunique() < 2 or few.str.isdigit().all() or not few.str.match(_FISCAL).all():
        return None
    first, second = as_plain(column).str.extract(_FISCAL).to_numpy(float).T
    if np.isnan(first).any() or not (np.isnan(second) | (second == (first + 1) % 100)).all():
        return None
    notes.append(f"{few[0]!r} and the like are read as the year {few[0].strip('fy ')[:4]}")
    return pd.Index(first.astype(int))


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
