"""Files on which a guess could go wrong give the right table, or a refusal that is true."""

import bz2
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.data.misread import lines
from torchgm._data import DataError, write_csv
from torchgm._reading import read

MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


def values(panel):
    return panel.values.flatten().tolist()


def ends(panel):
    return [str(panel.times[0][i])[:16] for i in (0, -1)]


def by_year(title, last):
    head = "Year" + "".join(f"{x:>5}" for x in [*MONTHS.split(), "Mean"]) + "  Year"
    rows = [
        f"{y}" + "".join(f"{12 * (y - 2001) + m:5}" for m in range(13)) + f"  {y}"
        for y in (2001, 2002, 2003)
    ]
    return lines(title + head, [*rows, *last])


@pytest.mark.parametrize("title", ["", "   Lake level index in hundredths     ***** = missing\n\n"])
def test_stars_that_run_together_are_missing_and_a_title_is_no_name(load, title):
    panel = load(by_year(title, ["2004   36   37" + "*" * 55 + "  2004"]))
    assert values(panel) == [*range(38)] and ends(panel) == ["2001-01-01 00:00", "2004-02-01 00:00"]


@pytest.mark.parametrize("row", ["2004 36 37 2004", "2004 36 37*** *** 5"])
def test_a_short_row_that_cannot_be_placed_is_refused(load, row):
    with pytest.raises(DataError, match="row 5 has . cells for 15 columns"):
        load(by_year("", [row]))


@pytest.mark.parametrize("word", ["Market", "Decile", "Outlet", "Set", "Junction", "Octane"])
def test_numbered_names_are_no_months(load, word):
    names = [f"{word} {i}" for i in range(10, 15)]
    rows = [",".join(str(100 * k + i % 3) for k in range(5)) for i in range(30)]
    assert load(lines(",".join(names), rows)).columns == tuple(names)
    long = load(lines("name,t,y", [f"{x},{t},{t * t}" for x in names for t in range(1, 7)]))
    assert long.names == tuple(names)


@pytest.mark.parametrize("form", ["{}.{:02}", "{}.{}", "float"])
@pytest.mark.parametrize("across", [False, True])
def test_a_year_and_a_month_with_a_dot(load, form, across):
    pairs = [(2001 + i // 12, i % 12 + 1) for i in range(24)]
    times = [str(float(f"{y}.{m:02}")) if form == "float" else form.format(y, m) for y, m in pairs]
    down = lines("Date,y", [f"{t},{i * i}" for i, t in enumerate(times)])
    wide = lines("name," + ",".join(times), ["a," + ",".join(str(i * i) for i in range(24))])
    panel = load(wide if across else down)
    assert values(panel) == [i * i for i in range(24)]
    assert ends(panel) == ["2001-01-01 00:00", "2002-12-01 00:00"]


def test_decimal_years_stay_numbers(load):
    panel = load(lines("t,y", [f"{2001 + i / 10:.1f},{i * i}" for i in range(1, 25)]))
    assert panel.times[0][0] == 2001.1 and len(values(panel)) == 24


def test_a_legend_above_names_in_a_comment(load):
    rows = [
        f"  111,2020010{1 + i // 24},{i % 24 + 1:5},{i * 7 % 11:5},{i % 3:5}" for i in range(48)
    ]
    legend = "T  = heat\nIX = kind (1=a, 2=b, 3=c, 4=d, 5=e)\n\n# STN,YYYYMMDD,   HH,    T,   VV\n"
    panel = load(lines(legend, rows))
    assert panel.columns == ("T", "VV") and ends(panel) == ["2020-01-01 01:00", "2020-01-03 00:00"]


HALF_HOURS = pd.date_range("2020-04-09", periods=96, freq="30min")


@pytest.mark.parametrize(
    "header, row, options",
    [
        ("Date,Period,y", "{serial},{period}", {}),
        ("Date,Settlement period,y", "{t:%F},{period}", {}),
        ("Year,DOY,LST,y", "{t.year},{t.day_of_year},{hhmm}", {}),
        ("time,y", "{t:%Y%m%d:%H%M}", {}),
        (
            "a,b,c,y",
            "{hhmm},{t:%y},{t.day_of_year}",
            {"time": [*"abc"], "date_format": "%H%M %y %j"},
        ),
        ("a,b,y", "{t:%d|%m|%Y},{hhmm}", {"time": [*"ab"], "date_format": "%d|%m|%Y %H%M"}),
        ("a,b,y", "{t:%d|%m|%Y},{t:%H:%M}", {"time": [*"ab"], "date_format": "%d|%m|%Y"}),
    ],
)
def test_a_time_in_several_columns(load, header, row, options):
    rows = [
        row.format(t=t, serial=43930 + i // 48, period=i % 48 + 1, hhmm=100 * t.hour + t.minute)
        + f",{i * i}"
        for i, t in enumerate(HALF_HOURS)
    ]
    panel = load(lines(header, rows), **options)
    assert list(panel.times[0]) == list(HALF_HOURS) and values(panel) == [i * i for i in range(96)]


def test_periods_are_still_merged_on_request(load):
    rows = [f"{t:%F},{i % 48 + 1},1" for i, t in enumerate(HALF_HOURS)]
    assert values(load(lines("Date,Period,y", rows), duplicates="sum")) == [48, 48]


def test_months_and_days_without_a_year(load):
    panel = load(
        lines("Month,Day,Hour,y", [f"1,{1 + i // 24},{i % 24},{i * i}" for i in range(72)])
    )
    assert panel.frequency == "hourly" and values(panel) == [i * i for i in range(72)]
    assert "taken to be 2001" in panel.notes[0]


@pytest.mark.parametrize(
    "weeks",
    [
        [(2021, 51), (2021, 52), (2021, 53), (2022, 1), (2022, 2)],
        [(2015, 51), (2015, 52), (2016, 53), (2016, 1), (2016, 2)],
        [(2016, 50), (2016, 51), (2017, 52), (2017, 1), (2017, 2)],
    ],
)
def test_weeks_of_other_calendars_follow_one_another(load, weeks):
    panel = load(lines("year,week,y", [f"{y},{w},{i * i}" for i, (y, w) in enumerate(weeks)]))
    assert panel.frequency == "weekly" and values(panel) == [0, 1, 4, 9, 16]


def test_a_loggers_events_leave_its_steps_even(load):
    times = pd.date_range("2022-05-06 20:00", periods=30, freq="15min")
    rows = [f"{t:%m.%d.%y %X},{i / 2}," for i, t in enumerate(times)] + [
        "05.07.22 03:21:09,,Logged"
    ]
    assert list(load(lines("time,y,event", rows)).times[0]) == list(times)


def test_tsf(load):
    head = (
        "@attribute series_name string\n@attribute start_timestamp date\n@frequency monthly\n@data"
    )
    panel = load(lines(head, ["T1:2020-01-01 00-00-00:1,?,3", "T2:2021-06-01 00-00-00:4,5"]))
    np.testing.assert_array_equal(values(panel), [1, np.nan, 3, 4, 5, np.nan])
    assert panel.names == ("T1", "T2") and str(panel.times[1][-1])[:10] == "2021-07-01"
    bare = load("@attribute series_name string\n@data\nT1:1,2,4\n")
    assert values(bare) == [1, 2, 4]


@pytest.mark.parametrize(
    "start, options, last",
    [
        ("2020-01", {}, "2020-03-01"),
        ("2020-01-06", {"frequency": "weekly"}, "2020-01-20"),
        ("2020-01-06", {}, "3"),
    ],
)
def test_gluonts(load, start, options, last):
    records = [{"start": start, "target": y} for y in ([1, "NaN", 3], [4, 5, 6])]
    panel = load("\n".join(map(json.dumps, records)), **options)
    np.testing.assert_array_equal(values(panel), [1, np.nan, 3, 4, 5, 6])
    assert ends(panel)[1][:10] == last


def test_the_description_of_nested_readings_is_not_modelled(load):
    readings = [{"value": i, "time": f"2021-03-0{i}"} for i in (1, 2, 3)]
    sites = [{"latitude": 10.5 + i, "depth": 3, "values": readings} for i in range(6)]
    with pytest.raises(DataError, match="keeps its readings nested"):
        load(json.dumps({"series": sites}))


@pytest.mark.parametrize(
    "text",
    [
        "town,y\nA,4\nB,2\nC,5\n\ntown,x,z\nA,2,8\nB,3,5\nC,3,7\n",
        lines(
            "200,M1,B1,S1,kWh",
            ["300,20200101,1,2,3", "300,20200102,4,5,6", "200,M1,E1,S1,kWh"]
            + ["300,20200101,1,2,3"] * 3,
        ),
    ],
)
def test_several_tables_get_no_advice_to_call_words_missing(load, text):
    with pytest.raises(DataError, match="several tables") as caught:
        load(text)
    assert not caught.value.options


def test_dashes_are_counted_and_may_be_zeros(load):
    text = "t,y\n1,5\n2,-\n3,-\n4,1\n"
    assert "2 cells of '-' read as missing (zeros=['-']" in load(text).notes[0]
    assert values(load(text, zeros="-")) == [5, 0, 0, 1]


def test_rows_marked_invalid_are_counted_and_may_be_left_out(load):
    text = "t,y,status\n1,5,valid\n2,0,invalid\n3,0,valid\n4,1,valid\n"
    assert "missing=['invalid']" in load(text).notes[-1]
    np.testing.assert_array_equal(values(load(text, missing="invalid")), [5, np.nan, 0, 1])


def test_a_hidden_sheet_loses_and_bare_formulas_are_counted(tmp_path):
    book = openpyxl.Workbook()
    for t in range(1, 30):
        book.active.append([t, 1000 + t * t])
    shown = book.create_sheet("shown")
    for row in [("t", "y"), (1, 5), (2, "=B2+1"), (3, 7), (4, 2)]:
        shown.append(row)
    book.active.sheet_state, book.active = "hidden", 1
    book.save(tmp_path / "a.xlsx")
    panel = read(tmp_path / "a.xlsx")
    np.testing.assert_array_equal(values(panel), [5, np.nan, 7, 2])
    assert "1 formula with no stored value" in panel.notes[0]


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_arrow_columns_are_read_as_numpys(tmp_path, zone):
    frame = pd.DataFrame({"date": pd.date_range("2024", periods=4, tz=zone), "y": [1, None, 3, 4]})
    arrow = frame.assign(shop="a").convert_dtypes(dtype_backend="pyarrow")
    arrow.to_parquet(tmp_path / "a.parquet")
    for source in (arrow, arrow.set_index("date"), tmp_path / "a.parquet"):
        np.testing.assert_array_equal(values(read(source)), frame.y)
        assert list(read(source).times[0]) == list(frame.date)


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(load, level):
    assert values(load(bz2.compress(b"t,y\n1,5\n2,7\n", level))) == [5, 7]


@pytest.mark.parametrize("name", ["a;=1+1", "\n=1+1", "a\n@b", "a\t+1", 'a;"=1', " =1"])
def test_no_part_of_a_name_runs_as_a_formula(tmp_path, name):
    write_csv(pd.DataFrame({"t": [1], name: [name]}), tmp_path / "a.csv")
    text = (tmp_path / "a.csv").read_text()
    for mark in ";\t\n":
        assert not [x for x in text.split(mark) if x.lstrip(' "').startswith(tuple("=+-@"))]


@pytest.mark.parametrize("name", ["hours", "lead time", "wait_time"])
@pytest.mark.parametrize("shops", [3, 40])
def test_hours_that_were_measured_are_no_time_of_day(name, shops):
    keys = pd.MultiIndex.from_product([pd.date_range("2024", periods=9), range(shops)])
    frame = keys.to_frame(False, ["date", "shop"]).assign(y=0.5)
    frame[name] = np.random.default_rng(0).integers(6, 15, len(frame))
    for options in {}, {"id": "shop"}:
        panel = read(frame, **options)
        assert panel.frequency == "daily" and len(panel) == shops


def test_a_day_of_fifty_half_hours_is_no_fifty_series(load):
    rows = [f"2024-10-{d},{p},{p / 2}" for d in (26, 27, 28) for p in range(1, 49 + 2 * (d == 27))]
    text = lines("date,period,y", rows)
    with pytest.raises(DataError, match=r"duplicates=.*keep time=\['date', 'period'\]"):
        load(text)
    assert load(text, time=["date", "period"], duplicates="last").values.shape == (1, 144, 1)


def test_a_week_53_that_is_not_iso_s_in_one_column(load):
    rows = [f"{y}-W{w:02},{w}" for y in (2021, 2022) for w in range(1, 53 + (y == 2021))]
    assert values(load(lines("week,y", rows))) == [*range(1, 54), *range(1, 53)]
