"""The user's own times: found however columns are named or rows ordered, and continued."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch

from torchgm._reading import read


def future(panel, steps):
    frame = panel.extend(steps).table({"mean": torch.zeros(1, steps, 1)}, last=steps)
    return list(frame[panel.time_name])


def on_the_wall(freq):
    return pd.date_range("2024-03-28", periods=60, freq=freq).tz_localize("Europe/London")


INDEXES = {
    "range": pd.RangeIndex(100, 160),
    "every fifth": pd.Index(np.arange(0, 300, 5)),
    "named numbers": pd.Index(np.arange(10, 610, 10), name="obs"),
    "timedeltas": pd.timedelta_range("1h", periods=60, freq="90min"),
    "short timedeltas": pd.timedelta_range(0, periods=60, freq="100ms", name="since"),
    "1st and 16th": pd.DatetimeIndex(
        [f"{2020 + i // 24}-{i // 2 % 12 + 1}-{1 + i % 2 * 15}" for i in range(60)]
    ),
    "six-hourly on the wall": on_the_wall("6h"),
    "two-hourly on the wall": on_the_wall("2h"),
    "six-hourly in UTC": pd.date_range("2024-03-28", periods=60, freq="6h", tz="Europe/London"),
    **{freq: pd.period_range("2020-01", periods=60, freq=freq) for freq in ("Q-MAR", "W", "Y")},
    **{
        freq: pd.date_range("2020-01-10", periods=60, freq=freq)
        for freq in ("BME", "BMS", "BQE", "BYE", "SMS", "SME", "WOM-3FRI", "2W")
    },
}


@pytest.mark.parametrize("kind", INDEXES)
def test_forecasts_continue_the_index(kind):
    index = INDEXES[kind]
    panel = read(pd.Series(np.sin(np.arange(45)), index[:45]))
    assert panel.regular and panel.values.shape == (1, 45, 1)
    assert future(panel, 15) == list(index[45:])


@pytest.mark.parametrize("kind", ["BME", "SME", "six-hourly on the wall"])
def test_gaps_get_the_missing_times(kind):
    index = INDEXES[kind]
    assert list(read(pd.Series(1.0, index.delete([4, 20, 21]))).times[0]) == list(index)


def test_local_times_in_a_file(load):
    panel = load(pd.Series(np.arange(60.0), on_the_wall("6h")).to_csv())
    assert (panel.frequency, panel.values.shape[1]) == ("every 6 hours", 60)


def test_an_index_left_by_filtering_is_no_time():
    for index in (pd.RangeIndex(4), [3, 4, 9, 11], [7, 5, 6, 4]):
        assert future(read(pd.Series(1.5, index)), 1) == [5]


@pytest.mark.parametrize("time", ["time", "t", "year", "Fiscal year", "week_no", "k"])
@pytest.mark.parametrize("shops", [["x"], ["x", "y", "z"]])
def test_shuffled_rows_give_one_panel_however_columns_are_named(time, shops):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(itertools.product(shops, range(2001, 2021)), columns=["shop", time])
    frame = frame.assign(a=rng.normal(size=len(frame)), b=rng.normal(size=len(frame))).drop(7)
    if len(shops) == 1:
        frame = frame.drop(columns="shop")
    roles = {"time": time, "columns": "a"} | ({"id": "shop"} if shops[1:] else {})
    expected = read(frame.drop(columns="b"), **roles)
    assert expected.values[0, 7].isnan()
    for size in range(len(roles) + 1):
        for named in itertools.combinations(roles, size):
            inputs = "b" if rng.random() < 0.5 else None
            table = frame.sample(frac=1, random_state=rng)
            table = table if inputs else table.drop(columns="b")
            panel = read(table, inputs=inputs, **{role: roles[role] for role in named})
            np.testing.assert_array_equal(panel.values, expected.values, str(named))
            assert (panel.ids, list(panel.times[0])) == (expected.ids, [*range(2001, 2021)])


def test_a_column_without_values_is_named():
    values = np.ones((9, 3))
    values[:, 1] = np.nan
    assert read(values).notes == ("columns with no values, only NaN: 'value 1'",)
    assert read(values.T[..., None]).notes == ("series with no values, only NaN: '1'",)
    panel = read(pd.DataFrame(values, columns=["a", "b", "c"]))
    assert "columns with no values were left out: 'b'" in panel.notes
