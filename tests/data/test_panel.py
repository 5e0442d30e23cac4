"""Long form, inputs, and the way back to tables."""

import csv

import numpy as np
import pandas as pd
import pytest
import torch

from torchgm._data import DataError, write_csv
from torchgm._reading import read

LONG = """Shop,Month,Sales,Price
b 10,2024-02,20,2
b 2,2024-01,1,5
b 2,2024-02,2,6
b 10,2024-03,30,3
b 2,2024-04,4,8
b 2,2024-05,,9
b 10,2024-04,,4
"""
nan = np.nan


@pytest.fixture
def shops(load):
    return load(LONG, inputs="price")


def test_long_form_of_unequal_lengths(shops):
    assert (shops.ids, shops.columns) == (("b 2", "b 10"), ("Sales",))
    assert (shops.lengths.tolist(), shops.future_steps) == ([4, 2], 1)
    np.testing.assert_array_equal(shops.values[..., 0], [[1, 2, nan, 4], [20, 30, nan, nan]])
    assert shops.inputs[..., 0].tolist() == [[5, 6, 6, 8], [2, 3, 0, 0]]


def test_ids_in_another_letter_case(load):
    assert load(LONG.replace("b 2,2024-02", " B 2,2024-02")).ids == ("b 2", "b 10")
    assert load("id,t,y\na,1,1\na,2,2\nA,1,3\nA,2,4\nNA,1,5\n", id="id").ids == ("A", "a", "NA")


def test_ids_from_numbers_and_from_two_columns(load):
    rows = [f"{store},{item},{t},1.5" for store in (7, 8) for item in "xy" for t in (1, 2, 3)]
    panel = load("\n".join(["store_id,kind,t,y", *rows]))
    assert (panel.ids, panel.columns) == (("7 / x", "7 / y", "8 / x", "8 / y"), ("y",))


def test_a_remark_does_not_turn_a_repeated_time_into_a_series(load):
    rows = [f"{t},{t}.5,ok" for t in range(1, 9)]
    with pytest.raises(DataError, match="rows 9 and 10 have the same time"):
        load("\n".join(["t,y,remark", *rows, "8,9.5,corrected"]))


def test_the_future_follows_each_series_own_end(shops):
    ahead = shops.extend(1)
    assert ahead.tail(ahead.inputs, 1).flatten().tolist() == [9, 4]
    frame = ahead.table({"mean": torch.tensor([[[5.0]], [[40.0]]])}, last=1)
    assert frame.astype(str).to_dict("list") == {
        "Shop": ["b 2", "b 10"],
        "Month": ["2024-05", "2024-04"],
        "column": ["Sales", "Sales"],
        "mean": ["5.0", "40.0"],
    }
    with pytest.raises(DataError, match="3 steps needs as many rows with 'Price'.*'b 2' has 1"):
        shops.extend(3)


def test_a_value_needs_its_inputs(load):
    with pytest.raises(DataError, match=r"row 4 \(2024-02-01\) has a value but no input 'Price'"):
        load(LONG.replace("2,6", "2,"), inputs="price")


def test_a_holdout_hides_values_but_not_times_or_inputs(shops):
    again = shops.holdout(1).extend(1)
    assert again.tail(again.values, 1).isnan().all()
    assert shops.tail(shops.values, 1).flatten().tolist() == [4, 30]
    assert torch.equal(again.inputs, shops.inputs) and torch.equal(again.dt, shops.dt)
    with pytest.raises(DataError, match="leaves no values of 'b 10'"):
        shops.holdout(2)


def test_columns_as_series(load):
    panel = load(LONG).univariate()
    assert panel.names == ("b 2 / Sales", "b 2 / Price", "b 10 / Sales", "b 10 / Price")
    np.testing.assert_array_equal(panel.select([2, 3]).values[..., 0], [[20, 30, nan], [2, 3, 4]])


def test_indexed_series_share_a_calendar(shops):
    inputs = shops.indexed(["b 10", "other", "b 2"]).extend(1).inputs
    assert inputs[:, 0, 0].tolist() == [2, 0]
    assert (inputs[:, :3, 1] % 12).tolist() == [[0, 1, 2], [1, 2, 3]]
    with pytest.raises(DataError, match="not trained on 'b 2'"):
        shops.indexed(["b 10"])


def test_stored_options_pick_the_same_columns(load, shops):
    other = load(
        LONG.replace(",", ";").upper().replace("\n", ";1\n").replace(";1", ";N", 1), **shops.options
    )
    torch.testing.assert_close(other.values, shops.values, equal_nan=True)


def test_frames_series_and_arrays():
    index = pd.MultiIndex.from_product([["a", "b"], pd.period_range("2020Q1", periods=3, freq="Q")])
    panel = read(pd.DataFrame({"y": pd.array([1, None, 3, 4, 5, 6], "Int64")}, index))
    assert (panel.ids, panel.frequency) == (("a", "b"), "quarterly")
    np.testing.assert_array_equal(panel.values[..., 0], [[1, nan, 3], [4, 5, 6]])
    assert list(read(pd.Series([1.0, 2.0], [1990, 1992])).times[0]) == [1990, 1992]
    assert read(pd.DataFrame({"a": [3, 1, 4, 1, 5], "b": 1.5})).columns == ("a", "b")
    assert read(torch.ones(2, 5, 3), inputs=np.ones((7, 1))).extend(2).inputs.shape == (2, 7, 1)
    with pytest.raises(DataError, match=" with id=; if not, set duplicates="):
        read(pd.DataFrame({"t": [1, 1], "y": [1.0, 2.0]}))


def test_names_are_not_formulas(tmp_path):
    frame = pd.DataFrame({"=id": ["=1+1", "@x", "-2+3", "é"], "mean": [-1.5, 0, 1, nan]})
    write_csv(frame, tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))
    assert rows == [
        ["'=id", "mean"],
        ["'=1+1", "-1.5"],
        ["'@x", "0.0"],
        ["'-2+3", "1.0"],
        ["é", ""],
    ]
