"""`model=auto` from the command line."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchgm as gm
from tests.training.support import assert_same_run, checkpoint, predict, refusal, resume, train
from torchgm._data import embedded

STORED = Path(__file__).parent / "format_2_auto.pt"
# The mean and the std of each of its candidates ten steps on, as the release gave them.
RELEASED = {
    "drift": [748.566314, 198.411091],
    "log_drift": [6.63005936, 0.192467816],
    "damped": [596.966522, 424.852149],
    "level_ar": [768.853589, 269.556917],
    "linear": [679.303125, 265.163578],
}


def test_no_held_out_value_reaches_a_choice(shops, capsys):
    """The other tail has negative values, zeros and a spike, each of which would change one."""
    data = pd.read_csv(shops)
    tail = data.groupby("shop").tail(3).index
    data.loc[tail, "sales"] = np.resize([-40, 1e4, 0], len(tail))
    data.to_csv("other.csv", index=False)
    common = "model=auto", "data.holdout=3"
    found = train(f"data.path={shops}", *common, "plots=true")
    other = train("data.path=other.csv", *common, folder="other")
    assert_same_run("run", "other")
    assert found["candidates"] == other["candidates"] and found["series"] == other["series"]
    assert any(row["weight"] for row in found["candidates"] if row["candidate"] == "log_drift")
    one, two = (
        pd.read_csv(f"{name}/holdout.csv").drop(columns="observed") for name in ("run", "other")
    )
    pd.testing.assert_frame_equal(one, two)

    printed = capsys.readouterr().out
    assert "mean weight" in printed and found["holdout"]["verdict"] in printed
    assert "try model=auto" not in printed
    assert found["log_likelihood"] is found["holdout"]["log_likelihood"] is found["loss"] is None
    drawn = {path.stem for path in Path("run").glob("*.png")}
    assert drawn == {"fit", "forecast", "holdout", "components", "residuals"}


def test_a_resumed_run_a_prediction_and_the_python_call_agree():
    assert train("data=nile", "model=auto", "trainer.max_epochs=2")["stop_reason"] == "max_epochs"
    found = resume("run", "trainer.max_epochs=null")
    assert (found["stop_reason"], found["steps"]) == ("finished", 5)
    predict("run=run")
    expected = gm.fit_auto(embedded("nile")).forecast()["q0.9"]
    for folder in "run", "prediction":
        assert np.allclose(pd.read_csv(f"{folder}/forecast.csv")["q0.9"], expected, rtol=1e-9)


def test_the_season_that_is_printed_is_the_one_that_is_used(capsys):
    months, y = pd.period_range("2020-01", periods=20, freq="M"), np.sin(np.arange(20))
    pd.DataFrame({"month": months, "sales": 9 + y}).to_csv("short.csv", index=False)
    train("data.path=short.csv", "model=auto")
    predict("run=run")
    assert capsys.readouterr().out.count("season 12 steps") == 2
    assert gm.load("run").model.periods == [12]


def test_a_stored_run_opens_and_resumes():
    Path("old").mkdir()
    shutil.copy(STORED, "old/checkpoint.pt")
    run, y = gm.load("old"), torch.tensor(pd.read_csv(embedded("nile")).to_numpy(float)[:, -1:])
    assert list(run.model.candidates) == list(RELEASED) and run.model.suited.all()
    for name, model in run.model.candidates.items():
        law = model.forecast(y.log() if name == "log_drift" else y, 10).observations
        assert [law.mean[-1].item(), law.stddev[-1].item()] == pytest.approx(RELEASED[name], 1e-6)
    # The release gave these too, by another way of combining the same candidates.
    ahead = run.apply().forecast(10)[:2]
    assert ahead["q0.5"].tolist() == pytest.approx([774.972444, 765.701396], rel=0.1)
    before = checkpoint("old")["state_dict"]["drift.noise.variance.raw"]
    assert resume("old", "trainer.max_epochs=null")["stop_reason"] == "finished"
    assert checkpoint("old")["state_dict"]["drift.noise.variance.raw"] == before


@pytest.mark.parametrize("setting", ["optimizer=adam", "validation=0.2"])
def test_ways_of_training_that_it_would_ignore_are_refused(setting, capsys):
    message = refusal(capsys, train, "data=nile", "model=auto", setting)
    assert f"takes no {setting.removesuffix('=0.2')}" in message
