"""Dates as people write them."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, first_cell
from torchgm._data.messages import say
from torchgm._data.names import tidy
from torchgm._data.options import Options
from torchgm._reading.cells import as_plain, as_text, by_distinct, sample
from torchgm._reading.numerals import is_number

# How the names begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = [
    "jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "may|mai|mag|mei",
    "jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out", "nov",
    "dec|dez|déc|dic",
]  # fmt: skip
# A date has a whole name, or its start: "Market 10" is none. The last line is of other languages.
_FULL = """
    january february march april may june july august september october november december januar
    jänner februar märz maerz mrz mai juni juli oktober dezember janvier février fevrier mars avril
    juin juillet août aout septembre octobre novembre décembre decembre enero febrero marzo abril
    mayo junio julio agosto septiembre setiembre octubre noviembre diciembre gennaio febbraio aprile
    maggio giugno luglio settembre ottobre dicembre janeiro fevereiro março marco maio junho julho
    setembro outubro novembro dezembro januari februari maart mrt mei augustus
    marts maret augusti januarie februarie martie aprilie septembrie octombrie decembrie
"""
_STARTS = {name[:size] for name in _FULL.split() for size in range(3, len(name) + 1)} - {"jui"}
_NAME = rf"(?P<name>{'|'.join(sorted(_STARTS, key=len, reverse=True))})\.?"
_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"'?(?P<year>\d{4}|\d{2})"
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_GAP = r"(?: de |[-/., ]{0,2})"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}[-/._ 年년] ?{_MONTH}[-/._ 月월] ?{_DAY}[.日일]?",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)[-/.] ?{_ANY_YEAR}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
        rf"{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}(?:[-/年]|[- ]?m){_MONTH}月?",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_YEAR}[-/ ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/ ]?{_ANY_YEAR}",
        rf"(?P<quarter>[1-4])q[-/ ]?{_ANY_YEAR}",
        rf"{_YEAR}[- ]?w(?P<week>\d\d?)",
    )
]
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?"
# Spellings that are rewritten to one of the forms above, in this order.
_RESPELLED = [
    (re.compile(spelling), usual)
    for spelling, usual in (
        (rf"^'(?=\d)|^{_WEEKDAY},? |,? \(?{_WEEKDAY}\)?$", ""),
        (r"([ap])\. ?m\.$", r"\1m"),
        (r" at ", " "),
        (r"(?<=\w) ?(?:[*#†‡]+|\([pre]\)|\[[a-z\d ,]+\])$|(?<=\d) [pre]$", ""),  # footnote marks
        (r"^([a-z]+ \d\d?) (\d\d:.*) (\d{4})$", r"\1 \3 \2"),  # as C and Unix print it
        (r"^(\d{8})[t ](\d\d)(\d\d)(\d\d)(z?)$", r"\1 \2:\3:\4\5"),
        (r"^(\d{8}):(\d\d):?(\d\d)$", r"\1 \2:\3"),
        (r"^(\d{4})(\d\d)(\d\d)(?=[t ]\d\d?:)", r"\1-\2-\3"),
    )
]
_TIME_OF_DAY = re.compile(
    r"(?:^|t|,? )(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?P<second>:\d\d(?:[.,]\d+)?)?|(?= ?[ap]m))"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_NUMBERED = re.compile(r"q\d+")  # "Q120" is the first quarter of 2020, or the 120th series
_ISO = r"\d{4}-\d\d-\d\d(?:[t ][01]\d:\d\d(?::\d\d(?:\.\d+)?)?|[t ]2[0-3]:\d\d(?::\d\d)?)?"


@dataclass(frozen=True)
class _Written:
    """The fields of one date, as written."""

    fields: dict[str, str]
    seconds: float
    offset: int | None  # minutes east of Greenwich


def month_number(text: str) -> int | None:
    """1 for a name of January, and so on."""
    return next((i for i, names in enumerate(_MONTHS, 1) if re.match(names, text)), None)


def is_date(text: str) -> bool:
    return _split(text) is not None


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(text))


def is_data(text: str) -> bool:
    """Whether plain text is a number or a time, and so no name."""
    has_digit = any(map(str.isdigit, text)) and not _NUMBERED.fullmatch(text)
    return has_digit and (is_number(text) or is_date(text) or is_time_of_day(text))


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "iufbM" or isinstance(column.dtype, pd.PeriodDtype):
        return column.dtype.kind in "MO"
    cells = sample(column)
    if cells and all(map(_NUMBERED.fullmatch, cells)):
        return are_dates([cell for cell in as_plain(column).unique() if cell])
    return sum(map(is_date, cells)) > len(cells) / 2 and not are_labels(cells)


def are_dates(cells: list[str]) -> bool:
    """Whether all are dates. Those such as "Q120" must also follow one another as quarters."""
    if not all(map(is_date, cells)) or are_labels(cells):
        return False
    if not all(map(_NUMBERED.fullmatch, cells)):
        return True
    quarters = sorted({4 * int(cell[2:]) + int(cell[1]) for cell in cells})
    return len(quarters) < 400 and bool(np.mean(np.diff([quarters[0] - 1, *quarters]) == 1) > 0.8)


def are_labels(cells: list[str]) -> bool:
    """Whether all are one word and a number, as "Set 10" is, though it could be a month."""
    words = {re.sub(r" ?\d\d$", "", cell) for cell in cells}
    return len(words) == 1 and words < {"set", "out", "gen", "mag", "lug", "marco", "julio", "ago"}


def period_of(text: str) -> str:
    """The frequency that a date's spelling implies, or "" if it is no date."""
    fields = date.fields if (date := _split(text)) else {}
    if fields.keys() & {"day", "first"}:
        return "daily"
    return (
        "weekly"
        if "week" in fields
        else "quarterly"
        if "quarter" in fields
        else "monthly" * bool(fields)
    )


def parse_dates(column: pd.Series, options: Options, notes: list[str]) -> pd.Index:
    """A `DatetimeIndex`, or a `PeriodIndex` if the column names whole months or quarters."""
    if options.date_format:
        return _with_format(column, options.date_format)
    text = as_plain(column)
    if by_distinct(text, lambda cells: cells.str.fullmatch(_ISO)).all():
        dates = pd.to_datetime(text.str.upper(), format="ISO8601", errors="coerce")
        if not dates.hasnans:  # before version 3, pandas has no years before 1677
            return pd.DatetimeIndex(dates)

    codes, distinct = pd.factorize(text)
    split = [_split(cell) for cell in distinct]
    _refuse(column, np.array([date is None for date in split])[codes])
    written = [date for date in split if date]
    readings = {order: _assemble(written, order)[codes] for order in _orders(written, options)}
    if "month" in readings and "day" in readings and _is_dotted(written):
        # With dots the day is first, unless that scatters times that are otherwise even.
        day, month = readings["day"], readings["month"]
        if month.hasnans or day.hasnans or _spread(day) < 100 * _spread(month):
            del readings["month"]
    times = _choose(column, readings, notes)
    if any(len(date.fields["year"]) == 2 for date in written):
        notes.append(f"two-digit years read as {times.year.min()} to {times.year.max()}")
    if not any(date.fields.keys() & {"day", "first", "week"} for date in written):
        return times.to_period("Q" if "quarter" in written[0].fields else "M")
    if all(date.offset is None for date in written):
        return times
    return _zoned(times, [written[code].offset for code in codes], column)


def _split(text: str) -> _Written | None:
    if text.lstrip("-").replace(".", "", 1).isdigit():
        return None
    seconds, offset = 0.0, None
    for spelling, usual in _RESPELLED:
        text = spelling.sub(usual, text)
    if clock := _TIME_OF_DAY.search(text):
        text = text[: clock.start()]
        hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
        if hour > 24 or minute > 59:
            return None
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"] == "pm")
        seconds = 3600 * hour + 60 * minute + float((clock["second"] or ":0")[1:].replace(",", "."))
        if zone := clock["zone"]:
            digits = re.sub(r"\D", "", zone).ljust(4, "0")
            offset = (60 * int(digits[:2]) + int(digits[2:])) * (-1 if zone[0] == "-" else 1)
    for form in _FORMS:
        if match := form.fullmatch(text):
            return _Written({k: v for k, v in match.groupdict().items() if v}, seconds, offset)
    return None


def _orders(written: list[_Written], options: Options) -> list[str]:
    """The ways to read dates such as 01/02/03 that are still open."""
    unclear = [date.fields for date in written if "first" in date.fields]
    if options.dayfirst is not None or not unclear:
        return ["day" if options.dayfirst else "month"]
    could_lead = all(len(f["year"]) == len(f["first"]) == len(f["second"]) == 2 for f in unclear)
    return ["day", "month", *["year"] * could_lead]


def _is_dotted(written: list[_Written]) -> bool:
    unclear = [date.fields for date in written if "first" in date.fields]
    return all(fields["mark"] == "." and int(fields["second"]) <= 12 for fields in unclear)


def _assemble(written: list[_Written], order: str) -> pd.DatetimeIndex:
    """The wall-clock times if `order` comes first, and NaT where there is no such date."""
    roles = {"day": "day month year", "month": "month day year", "year": "year month day"}[order]
    rows = [
        dict(zip(roles.split(), (f["first"], f["second"], f["year"]), strict=True))
        if "first" in f
        else f
        for f in (date.fields for date in written)
    ]
    start = _first_year({int(row["year"]) for row in rows if len(row["year"]) == 2})
    days = np.array([_day(row, start) for row in rows], dtype="datetime64[us]")
    micros = np.array([round(date.seconds * 1e6) for date in written], dtype="timedelta64[us]")
    return pd.DatetimeIndex(days + micros)


def _first_year(short: set[int]) -> int:
    """Where two-digit years begin: after their widest gap, and not in the future."""
    first = max(short, key=lambda y: min((y - other - 1) % 100 for other in short), default=0)
    latest = datetime.date.today().year + 1
    return latest - (latest - first) % 100


def _day(fields: dict[str, str], first_year: int) -> datetime.date | None:
    year = int(fields["year"])
    if len(fields["year"]) == 2:
        year = first_year + (year - first_year) % 100
    month = month_number(fields.get("name", "")) or fields.get("month")
    try:
        if "week" in fields:
            return datetime.date.fromisocalendar(year, int(fields["week"]), 1)
        month = month or 3 * int(fields["quarter"]) - 2
        return datetime.date(year, int(month), int(fields.get("day", 1)))
    except ValueError:
        return None


def _choose(
    column: pd.Series, readings: dict[str, pd.DatetimeIndex], notes: list[str]
) -> pd.DatetimeIndex:
    """The one reading in which all dates exist, or else the one that is far more evenly spaced."""
    fewest = min(readings.values(), key=lambda times: np.asarray(times.isna()).sum())
    _refuse(column, np.asarray(fewest.isna()))
    valid = {order: times for order, times in readings.items() if not times.hasnans}
    spread = {order: _spread(times) for order, times in valid.items()}
    best = min(spread, key=lambda order: spread[order])
    rivals = [order for order in valid if not valid[order].equals(valid[best])]
    for order in rivals:
        first = first_cell(column, pd.Series(valid[order] != valid[best]))
        if spread[order] < 8 * spread[best] and "year" not in (order, best):
            text = "{} could have the day or the month first"
            raise DataError(say(text + "; set {dayfirst:true} or {dayfirst:false}", first))
        if spread[order] < 1.5 * spread[best]:
            cell = tidy(column.iloc[0])
            mark = re.sub(r"\d", "", cell)[0]
            clock = " %H:%M:%S"[: 3 * cell.count(":") + 3] if ":" in cell else ""
            text = "{} could have the year first or last; set {dayfirst:true}, {dayfirst:false}"
            form = f"%y{mark}%m{mark}%d{clock}"
            raise DataError(say(text + " or {date_format}", first, date_format=form))
    if rivals:
        notes.append(
            say("dates read with the {} first, which spaces them evenly ({dayfirst})", best)
        )
    return valid[best]


def _spread(times: pd.DatetimeIndex) -> float:
    gaps = np.diff(np.unique(times.to_numpy()))
    return float(gaps.max() / gaps.min()) if len(gaps) else 1.0


def _zoned(times: pd.DatetimeIndex, offsets: list[int | None], column: pd.Series) -> pd.Index:
    known = {offset for offset in offsets if offset is not None}
    if None in offsets:
        lacking = pd.Series([offset is None for offset in offsets])
        raise DataError(f"{first_cell(column, lacking)} has no time zone, but other rows do")
    if len(known) == 1:
        return times.tz_localize(datetime.timezone(datetime.timedelta(minutes=known.pop())))
    universal = times - pd.to_timedelta(np.array(offsets), unit="min")
    # Daily or six-hourly data stay so when the clocks change.
    hours = [len((x - x.normalize()).unique()) for x in (times, universal)]
    if hours[0] == 1 or (hours[0] <= 12 and hours[0] < hours[1] and 24 % hours[0] == 0):
        return times
    return universal.tz_localize("UTC")


def _with_format(column: pd.Series, form: str) -> pd.DatetimeIndex:
    try:
        dates = pd.to_datetime(as_text(column), format=str(form), errors="coerce", utc="%z" in form)
    except (ValueError, TypeError, re.error) as error:
        raise DataError(say("{date_format} cannot be used: {}", error, date_format=form)) from None
    if dates.isna().any():
        cell = first_cell(column, dates.isna())
        raise DataError(say("{} does not fit {date_format}", cell, date_format=form))
    return pd.DatetimeIndex(dates)


def _refuse(column: pd.Series, bad: np.ndarray) -> None:
    if not bad.any():
        return
    cell = first_cell(column, pd.Series(bad))
    if bad.mean() <= 0.5:
        raise DataError(f"{cell} is not a date like the others; correct it or remove the row")
    text = "{} is not a date in a known form. Give the form with {date_format} (such as %d.%m.%Y)"
    raise DataError(say(text + ", or take the rows in order with {time:false}", cell))
