import re

import numpy as np
import pytest

from torchgm._data import DataError


def table(cells, separator=";"):
    return f"t{separator}y\n" + "".join(f'{t}{separator}"{c}"\n' for t, c in enumerate(cells, 1))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "2"], [1234.5, 2]),
        (["1.234,5", "1.000"], [1234.5, 1000]),
        (["1\u202f234,5", "1\xa0000"], [1234.5, 1000]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1.5E+03", ".5", "+2."], [1500, 0.5, 2]),
        (["$1,200.50", "-$3", "($4.50)"], [1200.5, -3, -4.5]),
        (["12,5 €", "−3 €", "4-"], [12.5, -3, -4]),
        (["$1.50", " $ -   ", "$3"], [1.5, 0, 3]),
        (["5%", "0", "7.5 %"], [5, 0, 7.5]),
        (["１２．５", "3"], [12.5, 3]),
        (["0.1234567890123456789", "1"], [0.1234567890123456789, 1]),
        *[
            (["1", word, "3"], [1, np.nan, 3])
            for word in (
                "NA",
                "n/a",
                "NULL",
                "-",
                "#DIV/0!",
                ".",
                "No data",
                "#N/A N/A",
                "***",
                ": c",
                "[x]",
            )
        ],
    ],
)
def test_spellings(load, cells, expected):
    np.testing.assert_array_equal(load(table(cells)).values[0, :, 0], expected)


@pytest.mark.parametrize(
    ("cells", "message", "override", "expected"),
    [
        (["1.234", "987"], "row 2, column 'y': '1.234' could", {"decimal": "comma"}, [1234, 987]),
        (["1,234", "987"], "decimal='point' or", {"decimal": "point"}, [1234, 987]),
        (["low", "6", "7"], "row 2, column 'y': 'low' is not", {"missing": "low"}, [np.nan, 6, 7]),
        (["5", "inf", "7"], "'inf' is infinite", {"missing": [np.inf]}, [5, np.nan, 7]),
        (["5", "-999.0", "7"], "missing=['-999']", {"missing": [-999]}, [5, np.nan, 7]),
        (["5", "-999", "7"], "missing=[] if", {"missing": []}, [5, -999, 7]),
    ],
)
def test_doubt_is_settled_by_the_override(load, cells, message, override, expected):
    with pytest.raises(DataError, match=re.escape(message)):
        load(table(cells))
    np.testing.assert_array_equal(load(table(cells), **override).values[0, :, 0], expected)


@pytest.mark.parametrize("cells", [["1.5", "2.5", "3,5"], ["$1", "$2", "€3"], ["1%", "2%", "0.03"]])
def test_mixed_conventions_are_refused(load, cells):
    with pytest.raises(DataError, match="row 4, column 'y'"):
        load(table(cells))


@pytest.mark.parametrize("flag", ["*", "#", " p", " bep", "r", " (P)", " [note 1]", "†", " **"])
def test_flags_are_dropped_with_a_note(load, flag):
    panel = load(table(["1,5", "2,5" + flag, "-3" + flag]))
    assert panel.values.flatten().tolist() == [1.5, 2.5, -3]
    assert "flags were dropped from 2 values, such as row 3" in panel.describe()


@pytest.mark.parametrize("cell", ["5k", "5 m", "5 bn", "5B", "5 cr", "5 kg", "5-6"])
def test_what_may_change_a_number_is_no_flag(load, cell):
    with pytest.raises(DataError, match="row 4.* is not a number") as refusal:
        load(table(["1", "2", cell]))
    assert "missing" not in str(refusal.value)


def test_bounds_get_a_note(load):
    panel = load(table(["<1", "6", ">90"]))
    assert panel.values.flatten().tolist() == [0.5, 6, 90] and "'<1'" in panel.describe()
    assert load(table(["<1", "6"]), missing="<1").values[0, 0].isnan()


def test_a_possible_code_gets_a_note(load):
    assert "data.missing=[-1]" in load(table([-1, 40, 0, -1, 95])).describe()
    assert not load(table([-1, 4, -2, -1, 3])).notes
    assert "data.missing=[x,-999]" in load(table([5, "x", -999, 7]), missing="x").describe()


def test_the_rest_of_the_file_shows_the_decimal_mark(load):
    assert load("t;a;b\n1;1.234;0,5\n2;987;1,5\n").values[0, 0].tolist() == [1234, 0.5]
    assert load(table(["1.234", "987"], ",")).values[0, 0].item() == 1.234
    assert load(table(["1,234", "987"], ",")).values[0, 0].item() == 1234
