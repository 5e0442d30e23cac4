"""Made-up numbers, in the layouts that data publishers and common programs write."""

import numpy as np
import pytest

from tests.data.layouts import DAYS, NAMES, Y, across, assert_holds, by_year, lines
from torchgm._data import DataError
from torchgm._reading import read

YEARS = "2001,51\n2002,52\n2003,53\n"
STACKED = (
    YEARS
    + "".join(f"{2001 + i // 4} Q{i % 4 + 1},{i}\n" for i in range(12))
    + lines("{t:%Y %b},{y}").upper()
)
MONTHLY = {
    "a thirteenth month for the year": (
        "YYYYMM,y\n" + lines("{t:%Y%m},{y}") + "200113,600\n200213,610\n200313,620\n",
        "y",
    ),
    "a unit that speaks of a year": (
        'Title,Prices\nUnit,"Index, base year = 100"\nRelease date,17-01-2024\n' + STACKED,
        "Prices",
    ),
    "footnotes as wide as the table": (
        "month,y\n" + lines("{t:%Y-%m},{y}") + "\n1,Provisional figures\n2,A break in the series\n",
        "y",
    ),
    "comments that do not line up": (
        '# A 5" gauge\n# Values in units, see notes\n#    decimal   monthly\n#    date   mean\n'
        + lines(" {t.year} {t.month:3} {mid:10.4f} {y:6} 1.5"),
        "column 4",
    ),
    "a sentence with a word for each column": (
        "# Readings of the gauge\n" + lines("{t.year} {t.month} {y} 1.5"),
        "column 3",
    ),
    "names in a comment": ("# made up\n# year month y\n" + lines("{t.year} {t.month} {y}"), "y"),
    "names with commas over spaces": (
        "% Notes\n%\n% Year, Month,  Anomaly, Unc.\n \n" + lines("  {t.year} {t.month:4} {y} 0.1"),
        "Anomaly",
    ),
    "comments between and after": (
        "date,y\n#2000-12,9\n" + lines("{t:%Y-%m},{y}") + "# 36 rows, 1 column\n",
        "y",
    ),
    "a decimal date beside its parts": (
        "# a, b\nyear,month,decimal date,y\n" + lines("{t.year},{t.month},{mid:.4f},{y}"),
        "y",
    ),
    "no header": (lines("{t:%Y;%m};{mid:.3f}; {y};  -1;1"), "column 4"),
    "no header and a mark": (lines("{t:%Y %m} {mid:.3f} {y}")[:-1] + " *\n", "column 4"),
    "a station before the year": (lines("A7 {t:%Y %m} {y}"), "column 4"),
    "short names, units and remarks": (
        "Town\nLocation: 4509E 2072N, Lat 51.761 Lon -1.262, 63 metres amsl\n"
        "Missing data (more than 2 days missing in month) is marked by  ---.\n"
        "   yyyy  mm   tmax     sun\n              degC   hours\n"
        + lines("   {t.year} {t.month:3} {y:6}*    ---")[:-4]
        + "9.5#  Provisional\nSite closed\n",
        "tmax",
    ),
    "an empty cell between spaces": (
        "year month  rain     y\n"
        + lines("{t.year} {t.month:5}   1.5 {y:5}").replace("   1.5", " " * 6, 3),
        "y",
    ),
    "names of two words": (
        "Month    Mean level   Rain\n" + lines("{t:%Y-%m}  {y}  2.5"),
        "Mean level",
    ),
    "periods with a letter": ("Series,Year,Period,y\n" + lines("X1,{t.year},M{t:%m},{y}(P)"), "y"),
    "a thirteenth month": (
        "Year,Period,y\n2001,M13,9\n" + lines("{t.year},M{t:%m},{y}"),
        "y",
    ),
    "seasons by their initials": (
        "SEAS YR y\n"
        + "".join(f"{'DJFMAMJJASONDJ'[i % 12 :][:3]} {2001 + i // 12} {Y[i]}\n" for i in range(36)),
        "y",
    ),
    "a stamp in every row": ("Updated,Year,Month,y\n" + lines("1/2/24,{t:%Y,%m},{y}"), "y"),
    "a remark after the numbers": ("date y\n" + lines("{t:%F} {y}")[:-1] + " # at 3 pm\n", "y"),
    "one name for a date and an hour": ("date y\n" + lines("{t} {y}"), "y"),
    "no name for the dates": ("y z\n" + lines("{t:%F} {y} 1.5"), "y"),
    "month before year": ("Mon,Yr,y\n" + lines("{t:%b,%Y},{y}"), "y"),
    "details of the series": (
        "Title,Rate\nCDID,AB12\nPreUnit,\nUnit,%\nRelease date,15-01-2005\nNotes,\n" + STACKED,
        "Rate",
    ),
    "details above the names": (
        "Title:      Made-up rate\nDate Range: 2001-01-01 to 2003-12-01\nNotes:      See page 4, "
        "and 5.\n\nDATE       VALUE\n" + lines("{t:%Y-%m-%d}  {y}"),
        "VALUE",
    ),
    "a second table of years": (
        "Made from the 2004 files.\n\n,y,z\n"
        + lines("{t:%Y%m}, {y}, 1.5")
        + "\n Annual Factors: January-December\n,y,z\n"
        + YEARS.replace("\n", ",2\n")
        + "\nCopyright 2004\n",
        "y",
    ),
    "wide footnotes": (
        f"   Index in 0.01 degrees\n\nYear {' '.join(NAMES)} J-D Year\n"
        + by_year(" ", " **** 2001")
        + f"Year {' '.join(NAMES)} J-D Year\n\nDivide by 100 to get degrees.\n"
        "Example -- Table Value : 40\n change : 0.40 deg-C or 0.72 deg-F\n" + "word " * 20 + "7\n",
        "value",
    ),
    "numbered footnotes": (
        "date,y\n" + lines("{t:%Y-%m},{y}") + "1,Revised in May,see page,4\nSource: ours,2004\n",
        "y",
    ),
    "years by twelve, without names": (
        " 2001 2003\n" + by_year("  ") + "  -99.99\n Made-up index\n from 5N to 5S\n",
        "value",
    ),
    "numbered months": ("Year,1,2,3,4,5,6,7,8,9,10,11,12\n" + by_year(","), "value"),
    "years across and months down": (
        "Month,2000,2001,2002,2003\n"
        + "".join(f"{name},,{Y[i]},{Y[i + 12]},{Y[i + 24]}\n" for i, name in enumerate(NAMES)),
        "value",
    ),
    "times across, with flags": (
        f"freq,geo\\TIME\t{across('{t:%Y-%m} ', chr(9))}\nM,AT\t{across('{y} ep', chr(9))}\n",
        "value",
    ),
    "times across, with a total": (
        f"shop,{across('{t:%b-%y}')},Total\nA,{across('{y}')},9\n",
        "value",
    ),
    "tickers above prices": (
        "Ticker,ZZ,ZZ\nPrice,Open,Close\nDate,,\n" + lines("{t:%F},1,{y}"),
        "ZZ Close",
    ),
    "merged names": (
        ",North,,South,\ndate,in,out,in,out\n" + lines("{t:%F},1,2,{y},4"),
        "South in",
    ),
    "JSON records": ("[" + across('{{"date": "{t:%F}", "y": {y}}}') + "]", "y"),
    "JSON lines": (lines('{{"date": "{t:%F}", "y": {y}}}'), "y"),
    "JSON in a wrapper": (
        '{"count": 36, "observations": ['
        + across('{{"start": "2020-01-01", "date": "{t:%F}", "y": "{y}"}}')
        + "]}",
        "y",
    ),
    "JSON after a page of details": (
        '[{"page": 1}, ['
        + across('{{"area": {{"id": "X"}}, "date": "{t:%YM%m}", "y": {y}}}')
        + "]]",
        "y",
    ),
    "JSON by date": (
        '{"about": {"a": "b"}, "series": {' + across('"{t:%F}": {{"y": "{y}"}}') + "}}",
        "y",
    ),
    "JSON rows": ('[["date", "y"],' + across('["{t:%F}", {y}]') + "]", "y"),
}


@pytest.mark.parametrize("kind", MONTHLY)
def test_monthly_layouts(load, kind):
    text, name = MONTHLY[kind]
    panel = load(text)
    assert_holds(panel, name)
    assert (panel.frequency, panel.season) == ("monthly", 12)
    assert_holds(load(text, **panel.options), name)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("YEAR,DOY,y\n" + lines("{t:%Y,%j},{y}", DAYS), {}),
        ("year,day,y\n" + lines("{t:%Y,%j},{y}", DAYS), {}),
        ("YEAR,MO,DY,y\n" + lines("{t:%Y,%m,%d},{y}", DAYS), {}),
        ("#YY MM DD y\n#yr mo dy m/s\n" + lines("{t:%Y %m %d} {y}", DAYS), {}),
        (lines("{t:%Y;%m;%d};{mid:.3f};{y}", DAYS), {}),
        (lines("{t:%Y %j} {y}", DAYS), {"time": ["column 1", "column 2"]}),
        ("a,b,y\n" + lines("{t:%Y,%j},{y}", DAYS), {"time": ["a", "b"]}),
        (lines("{mid:.4f} {y}", DAYS), {"frequency": "daily"}),
    ],
    ids=range(8),
)
def test_daily_layouts(load, text, options):
    panel = load(text, **options)
    assert_holds(panel, panel.columns[0], DAYS)


@pytest.mark.parametrize("offset", [0, 0.5])
@pytest.mark.parametrize("digits", [2, 4])
def test_decimal_years_as_months(load, offset, digits):
    rows = (f"{2001 + (i + offset) / 12:.{digits}f},{y}\n" for i, y in enumerate(Y[:36]))
    assert_holds(load("year,y\n" + "".join(rows), frequency="monthly"), "y")


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("comments", ["# ", "#", "% ", ""])
def test_numpy_savetxt(tmp_path, delimiter, comments):
    table = np.c_[np.arange(90) / 2, Y, 10 * Y]
    header = "A made-up run\n" + delimiter.join(["t", "temp", "pressure"])
    np.savetxt(
        tmp_path / "a",
        table,
        delimiter=delimiter,
        header=header,
        comments=comments,
        footer="the end",
    )
    panel = read(tmp_path / "a", columns="temp")
    assert (panel.values.flatten().tolist(), list(panel.times[0])) == (list(Y), list(table[:, 0]))


@pytest.mark.parametrize(
    ("text", "ids", "columns"),
    [
        ("#,date,y\n" + lines("{i},{t:%F},{y}"), None, ("y",)),
        ("# of sales,date\n" + lines("{y},{t:%F}"), None, ("# of sales",)),
        ("#Passengers,date\n" + lines("{y},{t:%F}"), None, ("#Passengers",)),
        ("% change,date\n" + lines("{y},{t:%F}"), None, ("% change",)),
        ("y,date\n#N/A,2000-12-01\n" + lines("{y},{t:%F}"), None, ("y",)),
        ("tag,date,y\n" + lines("#a,{t:%F},{y}") + lines("b,{t:%F},{y}"), ("#a", "b"), ("y",)),
        ("tag,date,y\n" + lines("#1,{t:%F},{y}") + lines("#2,{t:%F},{y}"), ("#1", "#2"), ("y",)),
    ],
    ids=range(7),
)
def test_not_every_mark_starts_a_comment(load, text, ids, columns):
    panel = load(text)
    assert (panel.ids, panel.columns) == (ids, columns) and "comment" not in panel.describe()


def test_a_frequency_picks_among_stacked_rows(load):
    assert "12 quarterly rows and 3 yearly rows" in load(STACKED).describe()
    assert load(STACKED, frequency="quarterly").values.flatten().tolist() == [*range(12)]
    assert load(STACKED, frequency="annual").values.flatten().tolist() == [51, 52, 53]
    yearly = load(MONTHLY["a thirteenth month for the year"][0], frequency="yearly")
    assert (yearly.values.flatten().tolist(), len(yearly.times[0])) == ([600, 610, 620], 3)


def test_one_row_of_a_name_picks_columns(load):
    text = "Price,Close,Close,Volume\nTicker,YY,ZZ,YY\nDate,,,\n" + lines("{t:%F},1,{y},3")
    assert (load(text).time_name, load(text, time="Price").time_name) == ("Date", "Date")
    assert load(text, columns="close").columns == ("Close YY", "Close ZZ")
    # A stored run knows its columns by the names that it asks for.
    assert_holds(load(text, columns="zz"), "ZZ")
    panel = load(text, time="Price", columns="ZZ", inputs="Volume")
    assert (panel.columns, panel.given_inputs) == (("ZZ",), ("Volume",))
    assert_holds(load("# y,date\n" + lines("{y},{t:%F}"), columns="# y"), "# y")


def test_a_lone_minus_99_9_is_a_value_with_a_note(load):
    text = "date,y\n" + lines("{t:%F},{y}") + "2004-01-01,-99.9\n"
    assert load(text).values[0, -1] == -99.9 and "data.missing=[-99.9]" in load(text).describe()
    with pytest.raises(DataError, match="looks like a code"):
        load(text + "2004-02-01,-99.9\n")


def test_values_are_not_offered_as_the_names_of_series(load):
    text = by_year(" ") + "".join(f"{year}{' 80' * 12}\n" for year in (2001, 2002, 2003))
    with pytest.raises(DataError, match="if not, set duplicates="):
        load(text)
    assert_holds(load(text, duplicates="first"), "value")
