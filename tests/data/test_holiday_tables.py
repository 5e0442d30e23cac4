"""Holidays become inputs, from a country or from a table."""

import pickle

import numpy as np
import pandas as pd
import pytest

import torchgm as gm
from tests.data.business import DAYS, level, noise
from torchgm._data import DataError
from torchgm._reading import read


def dates_of(panel, name):
    column = panel.inputs[0, :, panel.input_names.index(name)].numpy()
    return list(panel.times[0][column > 0].strftime("%F").unique())


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ("D", ["2023-04-09", "2024-03-31"]),
        ("6h", ["2023-04-09", "2024-03-31"]),
        ("W-MON", ["2023-04-03", "2024-03-25"]),
        ("W-FRI", ["2023-04-14", "2024-04-05"]),
        ("MS", ["2023-04-01", "2024-03-01"]),
    ],
)
def test_holidays_fall_on_the_steps_that_cover_them_and_need_no_rows(step, expected):
    times = pd.date_range("2023", "2024-02", freq=step)
    panel = read(pd.Series(noise(len(times)), times), holidays="US")
    assert dates_of(panel.extend(len(times) // 2), "Easter Sunday") == expected
    assert ("Christmas Day" in panel.input_names) == (step != "MS")


@pytest.mark.parametrize("lag", [0, 6])
def test_the_data_show_whether_a_week_begins_or_ends_on_its_date(lag):
    sundays = pd.date_range("2019", "2023", freq="W-SUN")
    begins = sundays - pd.Timedelta(days=lag)
    peak = (begins.month == 11) & (begins.day >= 18) & (begins.day <= 24)  # Thanksgiving's week
    peak = peak if lag == 0 else (begins.month == 11) & (begins.day >= 19) & (begins.day <= 25)
    panel = read(pd.Series(10 * peak + noise(len(peak)), sundays), holidays="US")
    assert dates_of(panel, "Thanksgiving Day") == list(sundays[peak].strftime("%F"))


def test_every_form_of_a_table_of_holidays_is_read_alike(tmp_path):
    days, names = ["2024-01-15", "2024-02-20", "2024-02-25"], ["fair", "fair", "match"]
    frame = pd.DataFrame({"holiday": names, "ds": pd.to_datetime(days)})
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_csv(tmp_path / "b.csv", index=False, header=False, date_format="%d.%m.%Y", sep=";")
    by_name = {"fair": days[:2], "match": days[2]}
    forms = frame, frame.set_index("ds").holiday, dict(zip(days, names, strict=True)), by_name
    forms += (frame.assign(holiday=["fair", "Fair", "match"], kind="local"),)
    data = pd.Series(noise(70), DAYS)
    for form in (*forms, tmp_path / "a.csv", str(tmp_path / "b.csv"), ["US", frame]):
        panel = read(data, holidays=form)
        assert (dates_of(panel, "fair"), dates_of(panel, "match")) == (days[:2], days[2:])
    for form in days, set(days):
        assert dates_of(read(data, holidays=form), "Holiday") == days
    eves = read(data, holidays=frame.assign(lower_window=-1, upper_window=0))
    assert dates_of(eves, "match -1") == ["2024-02-24"]


@pytest.mark.parametrize(
    ("data", "holidays", "message"),
    [
        (pd.Series(1.0, DAYS), "Narnia", "holidays='Narnia' is no file, and no country"),
        (pd.Series(1.0, DAYS), "US-XX", "XX"),
        (pd.Series(1.0, DAYS), "none.csv", "none.csv of holidays="),
        (pd.Series(1.0, DAYS), pd.DataFrame({"a": [1]}), "one column of dates"),
        (pd.Series(1.0, DAYS), pd.Series(DAYS.day == 5, DAYS), "a row for every day"),
        (pd.Series(1.0, DAYS), pd.Series(1 * (DAYS.day == 5), DAYS), "a row for every day"),
        (pd.Series(1.0, DAYS), pd.DataFrame({"d": DAYS[:2], "a": "x", "b": "z"}), "call one"),
        (pd.Series([1.0, 2, 3]), "US", "needs dates"),
        ([1.0, 2, 3], "US", "needs a table"),
    ],
)
def test_faulty_holidays_are_refused(data, holidays, message):
    with pytest.raises(DataError, match=message):
        read(data, holidays=holidays)


@pytest.mark.parametrize(
    "model",
    [
        lambda: level(log=True),
        lambda: gm.nn.ARIMA((0, 1, 1)),
        lambda: gm.nn.VAR(2),
        lambda: gm.nn.GaussianProcess(gm.nn.Matern(0.5)),
        lambda: level(family="poisson"),
    ],
)
def test_a_model_makes_room_for_holidays(model):
    days = pd.date_range("2024-01-01", periods=100)
    fair = days.day == 5
    frame = pd.DataFrame((100 + 80 * fair + noise((2, 100), 2)).round().T, days, ["a", "b"])[:-8]
    fit = gm.fit(model(), frame, holidays={"fair": list(days[fair])})
    ahead = pickle.loads(pickle.dumps(fit)).apply(frame).forecast(8)
    np.testing.assert_allclose(ahead["mean"], 100 + 80 * (ahead.time.dt.day == 5), rtol=0.06)
