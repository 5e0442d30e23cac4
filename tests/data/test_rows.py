"""Tables whose time runs across, and those that only look so."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.data.layouts import DAYS, NAMES, Y, across, assert_holds, lines
from torchgm._reading import read


@pytest.mark.parametrize(
    ("header", "lead", "ids"),
    [
        (
            "V1," + ",".join(f"V{i}" for i in range(2, 22)) + "\n",
            "Q1{}0,",
            ("Q110", "Q120", "Q130"),
        ),
        (
            "id,size," + ",".join(f"d_{i}" for i in range(1, 21)) + "\n",
            "s{},7,",
            ("s1", "s2", "s3"),
        ),
        ("name," + ",".join(map(str, range(1, 21))) + "\n", "s{},", ("s1", "s2", "s3")),
        ("id," + ",".join(f"t{i}" for i in range(20)) + "\n", "{}5,", ("15", "25", "35")),
        ("", "s{},", ("s1", "s2", "s3")),
        ("", "", ("1", "2", "3")),
    ],
    ids=range(6),
)
def test_a_series_in_each_row(load, header, lead, ids):
    rows = [Y[: 21 - i] * 10**i for i in (1, 2, 3)]
    text = header + "".join(
        lead.format(i) + ",".join(map(str, x)) + "\n" for i, x in enumerate(rows, 1)
    )
    for source in [load(text)] + [read(pd.read_csv(io.StringIO(text)))] * lead.startswith(
        "s"
    ) * bool(header):
        assert (source.ids, source.lengths.tolist()) == (ids, [20, 19, 18])
        assert source.values[2, :18, 0].tolist() == list(rows[2])
        assert "series_in=columns" in source.describe()
    assert load(text, series_in="columns").values.shape[:2] == (1, 3)


def test_either_way_can_be_asked_for(load):
    text = "who,low,mid,high\nAnn,1,2,3\nBo,4,5,6\n"
    assert load(text).columns == ("low", "mid", "high")
    assert load(text, series_in="rows").values[..., 0].tolist() == [[1, 2, 3], [4, 5, 6]]
    text = "V1,V2,V3,V4,V5\na,1,2,3,4\nb,11,12,13,14\n"
    assert load(text).ids == ("a", "b")
    assert load(text, columns="V3").values.flatten().tolist() == [2, 12]


def test_numbered_columns_beside_a_time_are_series(load):
    names = tuple(f"Q{i}" for i in range(1, 428))
    assert load(f"date,{','.join(names)}\n" + lines("{t:%F}" + ",{y}" * 427)).columns == names


def test_names_such_as_q120_are_dates_only_if_they_follow_one_another(load):
    rows = [(f"Q{i}", t, 1.5) for i in range(1, 428) for t in (1, 2, 3)]
    panel = read(pd.DataFrame(rows, columns=["series", "quarter", "y"]))
    assert (len(panel), panel.notes) == (427, ())
    assert load("when,y\nQ319,1\nQ419,2\nQ120,3\nQ220,4\n").frequency == "quarterly"


@pytest.mark.parametrize("form", ["{}", "{0} [YR{0}]", "X{}"])
def test_years_across_under_details_and_above_footnotes(load, form):
    years = ",".join(form.format(year) for year in range(1990, 2010, 5))
    panel = load(
        f'"Source","Made up",\n\n"Updated","2024-06-28",\n\nName,Code,Indicator,{years},\n'
        '"Aa, The",AAA,GDP,..,2,3,4,\nTotal,BBB,GDP,5,6,7,8,\n'
        "Cc,CCC,GDP,,,,,\n,,\nUpdated: 06/28/2024\n"
    )
    assert (panel.ids, list(panel.times[1])) == (("AAA", "BBB"), [1990, 1995, 2000, 2005])
    np.testing.assert_array_equal(panel.values[..., 0], [[np.nan, 2, 3, 4], [5, 6, 7, 8]])


def test_places_with_and_without_a_province(load):
    places = [",Aa,1.5,2.5", "North,Bb,3.5,4.5", "South,Bb,5.5,6.5", ",Cc,7.5,8.5"]
    header = f"Province,Country,Lat,Long,{across('{t.month}/{t.day}/{t:%y}', times=DAYS)}\n"
    panel = load(header + "".join(f"{place},{across('{y}', times=DAYS)}\n" for place in places))
    assert panel.ids == ("Aa", "Bb / North", "Bb / South", "Cc")
    assert_holds(panel.select([2]), "value", DAYS)


def test_quarters_across_and_years_in_a_comment(load):
    panel = load("Year,Q1,Q2,Q3,Q4\n2001,11,12,13,14\n2002,15,16,17,18\n")
    assert (panel.frequency, panel.values.flatten().tolist()) == ("quarterly", [*range(11, 19)])
    panel = load("#place,2001,2002,2003,2004\nAa,1,2,3,4\nBb,5,6,7,8\n")
    assert (panel.ids, list(panel.times[0])) == (("Aa", "Bb"), [2001, 2002, 2003, 2004])


@pytest.mark.parametrize(("width", "apart"), [(4, 0.01), (8, 1)])
def test_a_tall_table_with_labelled_rows_is_not_turned(load, width, apart):
    noise = np.random.default_rng(0).normal(size=(60, width + 1))
    frame = pd.DataFrame(noise[:, :1] * (apart < 1) + apart * noise[:, 1:])
    frame = frame.add_prefix("x").add_prefix("visit ", axis=0)
    for panel in (read(frame), load(frame.to_csv())):
        np.testing.assert_allclose(panel.values[0], frame)


def test_a_frames_seasons_are_joined_on_request():
    frame = pd.DataFrame(Y[:36].reshape(3, 12), pd.Index([2001, 2002, 2003], name="year"), NAMES)
    assert read(frame).columns == tuple(NAMES) and "series_in=rows" in read(frame).describe()
    assert_holds(read(frame, series_in="rows"), "value")


def test_amounts_in_the_thousands_are_not_years(load):
    rows = "".join(f"{1000 + 37 * i % 900}{f',{y}' * 12}\n" for i, y in enumerate(Y))
    assert load(rows).values.shape == (1, 90, 13)
