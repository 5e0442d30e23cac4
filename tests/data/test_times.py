"""Spellings of time, and the spacing that is found in them."""

import re

import numpy as np
import pandas as pd
import pytest

from torchgm._data import DataError
from torchgm._reading import read


def table(times, name="date"):
    return f"{name};y\n" + "".join(f"{time};{i}.5\n" for i, time in enumerate(times))


def series(times):
    return pd.Series(np.arange(len(times), dtype=float), index=times)


DAYS = pd.date_range("1999-12-25", periods=30)
HOURS = pd.date_range("2024-01-12 20:00", periods=30, freq="h")
MONTHS = pd.date_range("1949-01", periods=30, freq="MS")
SPELLINGS = {
    "%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%Y/%m/%d|%Y%m%d|%d %b %Y|%B %d, %Y|%d-%b-%y|%m/%d/%y": DAYS,
    "%y-%m-%d|%d-%m-%y|%a, %d %b %Y|%Y年%m月%d日|%Y-%m-%d 00:00:00|%d%b%Y": DAYS,
    "%Y-%m-%dT%H:%M:%S|%m/%d/%Y %I:%M %p|%d.%m.%Y %H:%M|%Y-%m-%d %H:%M:%S.%f": HOURS,
    "%Y-%m|%b %Y|%b-%y|%m/%Y|%YM%m|%Y%m|%Y %B|%d/%m/%Y|%m/%d/%Y|%m.%Y": MONTHS,
    "%d%m%Y|%m%d%Y|%y%m%d|%m.%d.%Y|%Y_%m_%d|%Y %m %d|%Y-%m-%d (%a)|'%Y-%m-%d": DAYS,
    "%Y%m%d%H|%Y%m%d%H%M|%Y%m%d%H%M%S|%Y%m%dT%H%M%S|%Y%m%d %H:%M": HOURS,
    "%a %b %d %H:%M:%S %Y|%b %d, %Y at %I:%M %p": HOURS,
}


@pytest.mark.parametrize(
    ("form", "times"),
    [(form, times) for forms, times in SPELLINGS.items() for form in forms.split("|")],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_spellings(load, form, times):
    assert list(load(table(times.strftime(form))).times[0]) == list(times)


@pytest.mark.parametrize(
    ("text", "first", "frequency"),
    [
        (table(["2020Q4", "2021-Q1", "Q2 2021"]), "2020-10-01", "quarterly"),
        (table(["2020-W52", "2020-W53", "2021-W01"]), "2020-12-21", "weekly"),
        (table(["März 2020", "Apr. 2020", "Mai 2020"]), "2020-03-01", "monthly"),
        (table([202052, 202053, 202101], "week"), "2020-12-21", "weekly"),
        (table(["2024-01-31 11:00 a.m.", "2024-01-31 12:00 p.m."]), "2024-01-31 11:00", "hourly"),
        (table(range(45292, 45296), "Order Date"), "2024-01-01", "daily"),
        (table(range(20240101, 20240105), "DateKey"), "2024-01-01", "daily"),
        (table(range(202401, 202405), "yyyymm"), "2024-01-01", "monthly"),
        (table(range(1704067200, 1704067500, 60), "unix_time"), "2024-01-01", "every minute"),
        (table([45292, 45293, 45294]), "2024-01-01", "daily"),
        (table([1704067200, 1704067260, 1704067320], "timestamp"), "2024-01-01", "every minute"),
        (table(["2020;Nov", "2020;Dec", "2021;Jan"], "Year;Month"), "2020-11-01", "monthly"),
        (
            table(["2020;2;28;6", "2020;2;28;12"], "year;month;day;hour"),
            "2020-02-28 6:00",
            "every 6 hours",
        ),
        (
            table(["13.1.2020;23:45", "14.1.2020;0:00"], "Datum;Zeit"),
            "2020-01-13 23:45",
            "every 15 minutes",
        ),
        (table(["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"]), "2024-03-31 0:00Z", "hourly"),
        (table(["2024-03-31 00:00+01:00", "2024-04-01 00:00+02:00"]), "2024-03-31", "daily"),
    ],
    ids=lambda value: value[:24],
)
def test_other_ways_to_give_the_time(load, text, first, frequency):
    panel = load(text)
    assert (panel.times[0][0], panel.frequency) == (pd.Timestamp(first), frequency)
    assert panel.columns == ("y",)


def test_day_or_month_first(load):
    text = table([f"0{day}/02/2024" for day in range(1, 6)])
    with pytest.raises(DataError, match="row 2, column 'date': '01/02/2024'.*dayfirst=True"):
        load(text)
    assert load(text, dayfirst=True).frequency == "daily"
    assert load(text, dayfirst=False).frequency == "monthly"


def test_a_format_can_be_given(load):
    panel = load(table(["2024_032", "2024_033"]), date_format="%Y_%j")
    assert panel.times[0][0] == pd.Timestamp("2024-02-01")


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2023-02-27", "2023-02-28", "2023-02-29"], "row 4, column 'date': '2023-02-29' is not"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 4, column 'date'"),
        (["2024-01-01", "", "2024-01-03"], "row 3 has no time"),
        (["2024-01-01", "2024-01-02", "2024-01-01"], "rows 2 and 4 have the same time, 2024-01-01"),
        ([*DAYS.date, "2200-01-24"], "row 32 (2200-01-24) is 73,050 steps from"),
        (["2024-01-01 0:00:01", "2024-01-01 0:00:02", "2204-01-01 0:00:03"], "the limit is"),
    ],
)
def test_faulty_times_name_the_row(load, times, message):
    with pytest.raises(DataError, match=re.escape(message)):
        load(table(times))


@pytest.mark.parametrize(
    ("freq", "zone", "name", "season"),
    [
        ("YE", None, "yearly", None),
        ("QS", None, "quarterly", 4),
        ("ME", None, "monthly", 12),
        ("W-WED", None, "weekly", 365.25 / 7),
        ("28D", None, "every 28 days", 365.25 / 28),
        ("B", None, "weekdays", 5),
        ("D", "Europe/Berlin", "daily", 7),
        ("h", "Europe/Berlin", "hourly", [24, 168]),
        ("30min", None, "every 30 minutes", 48),
        ("100ms", None, "every 0.1 seconds", None),
    ],
)
def test_gaps_and_future_times_match_pandas(freq, zone, name, season):
    times = pd.date_range("2024-03-25", periods=400, freq=freq, tz=zone, unit="us")
    skipped = [1, 50, 51, 147]
    panel = read(series(times)[:390].drop(times[skipped]))
    assert (panel.frequency, panel.season) == (name, season)
    assert panel.values[0, :, 0].isnan().nonzero().flatten().tolist() == skipped
    assert list(panel.extend(10).times[0]) == list(times)


def test_months_that_end_on_a_working_day():
    assert read(series(pd.date_range("2020", periods=30, freq="BME"))).season == 12


def test_decimal_years(load):
    panel = load(table([f"{1990 + (i + 0.5) / 12:.4f}" for i in range(36)], "year"))
    assert (panel.season, panel.values.shape[1]) == (12, 36)


def test_a_season_needs_two_cycles_unless_it_is_given():
    assert read(series(MONTHS[:23])).season is None
    assert read(series(MONTHS[:23]), season=6).season == 6
    assert read(series(MONTHS), season=False).season is None


def test_irregular_times(load):
    panel = load(table([0.0, 1.0, 2.0, 2.7, 5.1], "time (s)"))
    np.testing.assert_allclose(panel.dt[0], [1, 1, 1, 0.7, 2.4])
    assert panel.extend(1).times[0][-1] == pytest.approx(6.1)
    with pytest.raises(DataError, match=r"arima needs evenly spaced .* row 5 \(2.7\).*frequency="):
        panel.require_regular("arima")


def test_dt_is_in_days_whether_or_not_dates_are_regular():
    assert read(series(HOURS)).dt[0].tolist() == pytest.approx([1 / 24] * 30)
    panel = read(series(HOURS.delete(2)), frequency="irregular")
    assert (24 * panel.dt[0, :4]).tolist() == pytest.approx([1, 1, 2, 1])


def test_a_frequency_gathers_rows_as_pandas_does():
    data = series(DAYS[:1].append(pd.date_range("2000-02-03", periods=200, freq="31h")))
    for ours, theirs in (("monthly", "MS"), ("quarterly", "QS"), ("daily", "D")):
        panel = read(data, frequency=ours, duplicates="mean")
        expected = data.resample(theirs).mean()
        np.testing.assert_array_equal(panel.values[0, :, 0], expected)
        assert list(panel.times[0]) == list(expected.index)
        panel = read(data, frequency=ours, duplicates="sum", absent="missing")
        whole = data.resample(theirs).sum(min_count=1)[panel.times[0]]
        np.testing.assert_array_equal(panel.values[0, :, 0], whole)


@pytest.mark.parametrize("form", ["{}/{:02}", "{}-{:02}", "{}-20{:02}", "FY{}"])
def test_fiscal_years_are_not_months(load, form):
    panel = load(table([form.format(year, year - 1999) for year in range(2001, 2008)], "year"))
    assert (list(panel.times[0]), panel.frequency) == ([*range(2001, 2008)], "yearly")


def test_a_word_in_a_name_makes_times_only_of_numbers_that_advance_evenly(load):
    panel = load(table([1950, 1955, 1960, 1965], "Census year"))
    assert (list(panel.times[0]), panel.columns) == ([1950, 1955, 1960, 1965], ("y",))
    for amounts in ([3, 5, 4, 6, 9], [3, 5, 10, 11, 19]):
        assert load(table(amounts, "Lead time")).columns == ("Lead time", "y")


def test_years_alone_are_not_values(load):
    with pytest.raises(DataError, match="no column of numbers was found beside the time"):
        load("year\n1871\n1872\n1873\n1874\n")
    assert load("years\n31\n52\n18\n44\n").values.flatten().tolist() == [31, 52, 18, 44]
