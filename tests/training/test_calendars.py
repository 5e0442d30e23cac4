"""A run keeps its calendar."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchgm as gm
from tests.training.support import assert_same_run, checkpoint, predict, resume, train

DAYS = pd.date_range("2024-01-01", periods=84)
OPEN = DAYS[DAYS.day_of_week < 6]


@pytest.fixture(autouse=True)
def _files(_in_empty_folder):
    rng = np.random.default_rng(0)
    offer = rng.choice(["", "bundle", "gift"], len(OPEN))
    y = 50 + 9 * (OPEN.day_of_week == 5) + 30 * (OPEN.day == 20) + 5 * (offer == "gift")
    sales = pd.DataFrame({"date": OPEN, "y": y + rng.normal(size=len(y)), "offer": offer})
    sales.assign(y=sales.y[:-6]).to_csv("sales.csv", index=False)
    pd.DataFrame({"date": DAYS[DAYS.day == 20], "name": "fair"}).to_csv("fairs.csv", index=False)
    return sales


def test_resuming_predicting_and_applying_agree_without_the_file_of_holidays(_files):
    settings = (
        "data.path=sales.csv",
        "data.inputs=offer",
        "data.holidays=fairs.csv",
        "model.period=7",
    )
    train(*settings, folder="whole")
    train(*settings, "trainer.max_epochs=2")
    Path("fairs.csv").unlink()
    resume("run", "trainer.max_epochs=1000")
    assert_same_run("run", "whole")
    predict("run=run")
    ahead = pd.read_csv("run/forecast.csv")
    pd.testing.assert_frame_equal(ahead, pd.read_csv("prediction/forecast.csv"))
    np.testing.assert_allclose(ahead["mean"], _files.y[-6:], atol=4)
    run = gm.load("run")
    np.testing.assert_allclose(
        run.apply(pd.read_csv("sales.csv")).forecast()["mean"], ahead["mean"]
    )
    moved = run.apply(holidays={"fair": ["2024-01-20", "2024-02-20", "2024-03-21"]}).forecast()
    np.testing.assert_allclose((moved["mean"] - ahead["mean"])[2:4], [-30, 30], atol=3)


def test_a_model_that_is_no_sum_takes_holidays_as_plain_inputs():
    train("data.path=sales.csv", "data.holidays=fairs.csv", "model=dense", "trainer.max_epochs=2")
    assert gm.load("run").model.input_dim == 1


def test_a_run_that_stored_no_reading_keeps_its_closed_days():
    train("data.path=sales.csv", "data.open_times=false", "model=local_level")
    stored = checkpoint("run") | {"format_version": 2}
    del stored["data"]["reading"], stored["data"]["options"]["open_times"]
    del stored["settings"]["data"]["open_times"]
    torch.save(stored, "run/checkpoint.pt")
    for data in None, "sales.csv":
        assert list(gm.load("run").apply(data).forecast(2).date) == list(DAYS[-8:-6])
    assert resume("run")["stop_reason"] == "converged"


def test_a_period_that_is_no_week_keeps_the_closed_days(capsys):
    train("data.path=sales.csv", "model.period=14", "trainer.max_epochs=2")
    assert "data.open_times=true" in capsys.readouterr().err
    assert resume("run", "trainer.max_epochs=1000")["stop_reason"] == "converged"
    assert list(gm.load("run").apply("sales.csv").forecast(2).date) == list(DAYS[-8:-6])
