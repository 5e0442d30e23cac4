"""`model=auto` from the command line."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchgm as gm
from tests.training.support import assert_same_run, checkpoint, predict, refusal, resume, train
from torchgm._data import embedded

STORED = Path(__file__).parent / "format_2_auto.pt"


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


def test_a_stored_run_opens_and_resumes():
    Path("old").mkdir()
    shutil.copy(STORED, "old/checkpoint.pt")
    ahead = gm.load("old").apply().forecast(10)[:2]
    # The release gave these. Its candidates are kept, but not its way of combining them.
    assert ahead["q0.5"].tolist() == pytest.approx([774.972444, 765.701396], rel=0.1)
    before = checkpoint("old")["state_dict"]["drift.noise.variance.raw"]
    assert resume("old", "trainer.max_epochs=null")["stop_reason"] == "finished"
    assert checkpoint("old")["state_dict"]["drift.noise.variance.raw"] == before


@pytest.mark.parametrize("setting", ["optimizer=adam", "validation=0.2"])
def test_ways_of_training_that_it_would_ignore_are_refused(setting, capsys):
    message = refusal(capsys, train, "data=nile", "model=auto", setting)
    assert f"takes no {setting.removesuffix('=0.2')}" in message
