"""Business calendars: absent rows, unfinished periods, open times and clocks."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchgm as gm
from tests.data.business import DAYS, SUMS, level, noise, noted
from torchgm._data import DataError
from torchgm._data.options import RELEASED
from torchgm._reading import read


@pytest.fixture(scope="module")
def lines():
    """Sales of two items, of which one starts late and stops early."""
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 120 * 1440, 90), "min")
    frame = pd.DataFrame({"time": times, "item": "pen", "units": rng.integers(1, 9, 90)})
    frame.loc[frame.time.between("2024-02-01", "2024-03-20") & (frame.units > 3), "item"] = "ink"
    return frame


def test_absent_rows_as_zeros_give_the_forecast_of_the_full_table(lines):
    days = lines.pivot_table("units", lines.time.dt.floor("D"), "item", "sum")
    full = days.asfreq("D").fillna(0).stack().rename("units").reset_index()
    ours = gm.fit(level(), lines, id="item", absent="zero", **SUMS).forecast(5)
    pd.testing.assert_frame_equal(ours, gm.fit(level(), full).forecast(5), check_exact=True)


def test_sums_and_counts_that_are_never_zero_warn_of_absent_rows(lines):
    weeks = pd.Series([1, 2, 1, 1, 3], pd.date_range("2024", periods=7, freq="7D").delete([2, 4]))
    for data, options in [(lines.drop(columns="item"), SUMS), (weeks, {})]:
        with pytest.warns(UserWarning, match="absent='zero'"):
            read(data, **options)
    with warnings.catch_warnings(action="error"):
        assert read(weeks, absent="missing").values.isnan().sum() == 2
        read(weeks - 1), read(weeks + 0.5)


def test_an_empty_cell_and_the_future_are_no_zeros():
    days = pd.date_range("2024", periods=9).delete([2, 7])
    frame = pd.DataFrame({"date": days, "y": [1, None, 2, 3, 4, None, None], "x": range(7)})
    panel = read(frame, inputs="x", absent="zero")
    np.testing.assert_array_equal(panel.values.flatten(), [1, np.nan, 0, 2, 3, 4])
    assert panel.future_steps == 1


@pytest.mark.parametrize(
    ("start", "end", "step", "frequency", "first", "last"),
    [
        ("2023-01-01", "2023-06-06", "D", "monthly", "2023-01-01", "2023-05-01"),
        ("2023-01-02", "2023-06-30", "D", "monthly", "2023-02-01", "2023-06-01"),
        ("2023-01-02", "2023-09-29", "B", "monthly", "2023-01-01", "2023-09-01"),
        ("2023-01-03", "2023-03-30", "B", "weekly", "2023-01-09", "2023-03-20"),
        ("2023-01-02", "2023-05-22", "7D", "monthly", "2023-01-01", "2023-04-01"),
        ("2020-02-01", "2023-11-01", "MS", "quarterly", "2020-04-01", "2023-07-01"),
        ("2023-01-01", "2023-01-09 22:00", "h", "daily", "2023-01-01", "2023-01-08"),
        (
            "2023-01-01 00:30",
            "2023-01-01 09:30",
            "30min",
            "hourly",
            "2023-01-01 01:00",
            "2023-01-01 09:00",
        ),
    ],
)
def test_unfinished_periods_are_left_out_and_named(start, end, step, frequency, first, last):
    data = pd.Series(1.0, pd.date_range(start, end, freq=step))
    panel = read(data, frequency=frequency, duplicates="sum")
    assert list(panel.times[0][[0, -1]]) == [pd.Timestamp(first), pd.Timestamp(last)]
    assert noted(panel, "unfinished") == (panel.values.sum() < len(data))
    assert read(data, RELEASED, frequency=frequency, duplicates="sum").values.sum() == len(data)


@pytest.mark.parametrize(("days", "months"), [(181, 6), (187, 6), (200, 6)])
def test_lines_at_any_time_show_an_unfinished_month(days, months):
    minutes = np.random.default_rng(1).integers(0, days * 1440, 2 * days)
    data = pd.Series(1.0, pd.Timestamp("2023") + pd.to_timedelta(minutes, "min"))
    panel = read(data, frequency="monthly", duplicates="sum")
    assert panel.values.flatten().tolist() == data.resample("MS").sum()[:months].tolist()


def test_a_day_of_few_orders_is_whole():
    data = pd.Series(1.0, pd.date_range("2024-03-01 09:00", periods=24, freq="9h"))
    assert read(data, **SUMS).values.sum() == 24


def test_a_price_on_each_line_is_not_summed():
    days = pd.date_range("2024", periods=4).repeat([1, 3, 2, 2])
    frame = pd.DataFrame({"date": days, "y": 1, "price": days.day, "spent": range(8)})
    with pytest.warns(UserWarning, match="sum of 1 input"):
        inputs = read(frame, inputs=["price", "spent"], **SUMS).inputs[0].T
    assert inputs.tolist() == [[1, 2, 3, 4], [0, 6, 9, 13]]


def open_hours(weeks, zone=None, saturday=False):
    times = pd.date_range("2024-03-04", periods=weeks * 168, freq="h", tz=zone)
    day, hour = times.day_of_week, times.hour
    return times[(hour >= 9) & ((day < 5) & (hour < 17) | saturday & (day == 5) & (hour < 13))]


@pytest.mark.parametrize(
    ("times", "seasons"),
    [
        (open_hours(8), (8, 40)),
        (open_hours(3), (8, 40)),
        (open_hours(5, "Europe/Berlin"), (8, 40)),
        (open_hours(8, saturday=True), (44,)),
        (open_hours(8) + pd.Timedelta("30min"), (8, 40)),
        (DAYS[DAYS.day_of_week < 6], (6,)),
        (DAYS[DAYS.day_of_week < 4], (4,)),
        (DAYS[DAYS.day_of_week.isin([0, 2, 4])], (3,)),
    ],
)
def test_steps_follow_the_open_times(times, seasons):
    ahead = int(seasons[-1])
    panel = read(pd.Series(noise(len(times)), times)[:-ahead].drop(times[5]))
    assert panel.clock.seasons(None)[: len(seasons)] == list(seasons)
    assert list(panel.extend(ahead).times[0]) == list(times)


def test_chance_gaps_close_nothing():
    for seed in range(20):
        kept = np.random.default_rng(seed).random(35) < 0.5
        assert read(pd.Series(0.5, DAYS[:35][kept]), frequency="daily").clock.open is None


@pytest.mark.parametrize(
    "model",
    [
        lambda day, week: level(period=[day, week]),
        lambda day, week: gm.nn.ARIMA((0, 0, 0), seasonal_order=(0, 1, 1), period=day),
        lambda day, week: gm.nn.Structural("level", period=day, arma=(1, 0)),
    ],
)
def test_a_period_that_counts_closed_hours_means_the_same_cycle(model):
    times = open_hours(4)
    true = 100 + 60 * np.exp(-((times.hour - 12.5) ** 2) / 3)
    calls = pd.Series(true + noise(160, 2), times)[:-8]
    fit = gm.fit(model(24, 168), calls)
    pd.testing.assert_frame_equal(fit.forecast(8), gm.fit(model(8, 40), calls).forecast(8))
    np.testing.assert_allclose(fit.forecast(8)["mean"], true[-8:], atol=4)
    assert fit.apply(calls[:19]).forecast(6).time.iloc[-1] == times[24]
    with pytest.raises(DataError, match=r"Monday to Friday.*2024-03-30.*open_times=False"):
        fit.apply(pd.concat([calls, pd.Series(1.0, [pd.Timestamp("2024-03-30 10:00")])]))
    assert read(calls, open_times=False).seasons == (24, 168)


def test_a_model_that_is_fitted_again_counts_the_new_data_s_steps():
    model, data = level(period=7), pd.Series(noise(70), DAYS)
    gm.fit(model, data[DAYS.day_of_week < 6], holidays="US")
    assert gm.fit(model, data).log_likelihood == pytest.approx(
        gm.fit(level(period=7), data).log_likelihood
    )


def office(times):
    return 100.0 + 80 * ((times.hour >= 8) & (times.hour < 17))


@pytest.mark.parametrize(
    "end", ["2024-03-30 23:00", "2024-10-26 20:00", "2024-04-03", "2024-10-30"]
)
def test_seasons_keep_the_local_clock(end):
    times = pd.date_range(end=end, periods=240, freq="h", tz="Europe/Berlin")
    fit = gm.fit(level(period=24, harmonics=12), pd.Series(office(times) + noise(240), times))
    ahead, future = fit.forecast(30), pd.date_range(times[-1], periods=31, freq="h")[1:]
    assert list(ahead.time) == list(future) and "local clock of Europe/Berlin" in str(fit)
    np.testing.assert_allclose(ahead["mean"], office(future), atol=3)
    assert fit.smooth().time.isin(times).all() and fit.num_observations >= 239


def test_the_data_or_the_option_choose_the_clock(load):
    times = pd.date_range("2024-03-24", periods=300, freq="h", tz="Europe/Berlin")
    local, sun = (
        pd.Series(office(x) + noise(300), times) for x in (times, times.tz_convert("UTC"))
    )
    assert read(local).clock.local and not read(sun).clock.local
    assert read(sun, clock="local").clock.local and not read(local, clock="utc").clock.local
    assert not read(local, RELEASED).clock.local
    for panel in load(local.to_csv()), read(local.tz_convert("UTC"), clock="Europe/Berlin"):
        torch.testing.assert_close(panel.values, read(local).values, equal_nan=True)
    with pytest.raises(DataError, match="clock='Berlin' is unknown"):
        read(local, clock="Berlin")


def test_inputs_reach_over_the_hour_that_the_clocks_skip():
    times = pd.date_range("2024-03-29", periods=60, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"y": np.r_[noise(40), [np.nan] * 20], "x": noise(60, seed=1)}, times)
    assert list(gm.fit(level(input_dim=1), frame, inputs="x").forecast().time) == list(times[40:])


def test_two_readings_at_one_time_are_a_step_of_zero():
    time = np.sort(np.random.default_rng(0).uniform(0, 100, 40))
    time[11] = time[10]
    frame = pd.DataFrame({"time": time, "y": np.sin(time / 6) + noise(40, 0.1)})
    fit = gm.fit(gm.nn.GaussianProcess(gm.nn.Matern(1.5)), frame)
    y, dt = torch.tensor(frame.y)[:, None], torch.tensor(np.diff(time, prepend=0))
    assert fit.log_likelihood == pytest.approx(fit.model(y, dt=dt).item())
    assert fit.num_observations == 40
    with pytest.raises(DataError, match="rows 10 and 11 have the same time"):
        gm.fit(level(), frame)
    assert read(pd.concat([frame, frame]), duplicates="keep").values.shape[1] == 80


def test_a_short_saturday_keeps_the_daily_pattern():
    times = open_hours(5, saturday=True)
    true = 100 + 60 * np.exp(-((times.hour - 12.5) ** 2) / 3)
    calls = pd.Series(true + noise(len(times)), times)[:-12]
    for period in 24, [24, 168], read(calls).season:
        ahead = gm.fit(level(period=period), calls, max_steps=200).forecast(12)
        assert list(ahead.time) == list(times[-12:])
        np.testing.assert_allclose(ahead["mean"], true[-12:], atol=4)


class Own(gm.nn.Structural):
    """It may count steps in ways that we cannot see."""


@pytest.mark.parametrize("model", [lambda: level(period=14), lambda: Own("level", period=7)])
def test_a_model_that_may_count_closed_days_keeps_them(model):
    data = pd.Series(noise(70), DAYS).where(DAYS.day_of_week < 6)[:-1]
    with pytest.warns(UserWarning, match="open_times=True"):
        fit = gm.fit(model(), data.dropna())
    assert fit.log_likelihood == pytest.approx(gm.fit(model(), data.to_numpy()).log_likelihood)
    assert fit.apply(data.dropna()).log_likelihood == pytest.approx(fit.log_likelihood)


def test_an_array_gets_the_period_that_the_user_gave():
    model = level(period=7)
    gm.fit(model, pd.Series(noise(70), DAYS)[DAYS.day_of_week < 6])
    assert model.seasonal.period == 6
    assert gm.fit(model, noise(70)).model.seasonal.period == 7


def test_a_hole_hides_no_unfinished_month_and_a_column_has_its_own():
    days = pd.date_range("2023", "2023-06-06")
    options = {"frequency": "monthly", "duplicates": "sum"}
    assert len(read(pd.Series(1.0, days.delete(range(35, 55))), **options).times[0]) == 5
    panel = read(pd.DataFrame({"a": 1, "b": pd.Series(1, days[:100])}, days), **options)
    np.testing.assert_array_equal(panel.values[0, 2:], [[31, 31], [30, np.nan], [31, np.nan]])
    assert noted(panel, "2023-04-01") and noted(panel, "2023-06-01")


def test_an_input_that_is_summed_is_zero_where_there_is_no_row():
    frame = pd.DataFrame({"date": DAYS[[0, 0, 2]], "y": 1, "price": [4, 4, 5], "spent": [1, 2, 4]})
    with pytest.warns(UserWarning, match="sum of 1 input"):
        panel = read(frame, inputs=["price", "spent"], absent="zero", **SUMS)
    assert panel.inputs[0].T.tolist() == [[4, 4, 5], [3, 0, 4]]


def test_clocks_may_change_at_midnight():
    times = pd.date_range("2024-09-01", periods=240, freq="h", tz="America/Santiago")
    data = pd.Series(office(times) + noise(240), times).drop(times[171:173])
    assert noted(read(data), "2024-09-08 03:00")
