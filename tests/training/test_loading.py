"""Checkpoints, and finished runs on new data."""

import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchgm as gm
from tests.training.support import (
    NETWORK,
    Network,
    checkpoint,
    predict,
    refusal,
    resume,
    train,
)
from torchgm._training.checkpoint import write_checkpoint

# torchgm-train data=nile model=local_level trainer.max_epochs=3. Never write it again.
FORMAT_1 = Path(__file__).parent / "format_1.pt"
ESTIMATES = {"level.variance": 3503.09301168373, "noise.variance": 12459.596098094173}
LOG_LIKELIHOOD = -633.190277947741


@pytest.fixture(scope="module")
def separate(tmp_path_factory, shops):
    folder = tmp_path_factory.mktemp("separate")
    arguments = ["model=local_level", "trainer.max_epochs=3", "forecast.horizon=2"]
    train(f"data.path={shops}", *arguments, "forecast.quantiles=0.9", folder=folder)
    return folder


def altered(change):
    content = torch.load(FORMAT_1, weights_only=True)
    change(content)
    Path("theirs").mkdir(exist_ok=True)
    torch.save(content, "theirs/checkpoint.pt")
    return "theirs"


def test_format_1_opens_and_resumes():
    run = gm.load(FORMAT_1)
    estimates = {name: value.item() for name, value in run.model.estimates().items()}
    assert estimates == pytest.approx(ESTIMATES, rel=1e-9)
    assert run.apply().log_likelihood == pytest.approx(LOG_LIKELIHOOD, abs=1e-8)
    assert run.apply().stop_reason == "max_epochs"
    Path("old").mkdir()
    shutil.copy(FORMAT_1, "old/checkpoint.pt")
    found = resume("old", "trainer.max_epochs=100", "plots=false", "standard_errors=false")
    assert found["log_likelihood"] == pytest.approx(-632.5456, abs=1e-4)


def test_an_interrupted_adam_run_of_format_1_resumes_to_the_result_of_its_release():
    Path("old").mkdir()
    shutil.copy(FORMAT_1.with_name("format_1_adam.pt"), "old/checkpoint.pt")
    expected = {"level.variance": 855.3099587757179, "noise.variance": 915.5460725905083}
    assert resume("old")["parameters"] == pytest.approx(expected, rel=1e-10)


def test_format_2_opens_and_resumes():
    # data=nile model=local_level optimizer=adam validation=0.2 trainer.max_epochs=6
    Path("old").mkdir()
    shutil.copy(FORMAT_1.with_name("format_2.pt"), "old/checkpoint.pt")
    assert gm.load("old").model.estimates()["level.variance"].item() == pytest.approx(4474.4405243)
    found = resume("old", "trainer.max_epochs=8", "plots=false")
    assert (found["steps"], found["best_epoch"]) == (8, 1)
    assert found["val_loss"] == pytest.approx(6.283376966257441)


def test_format_3_keeps_its_calendar_without_the_file_of_holidays():
    # data.path=sales.csv data.holidays=fairs.csv model=structural model.period=7
    # trainer.max_epochs=3, with fairs on the days that sell 30 more, and on 2024-03-13
    days, t = pd.bdate_range("2024-01-01", periods=50), pd.RangeIndex(50)
    sales = 100 + t // 4 + t * t % 7 + 30 * t.isin([8, 21, 39])
    pd.DataFrame({"day": days, "sales": sales}).to_csv("sales.csv", index=False)
    Path("old").mkdir()
    shutil.copy(FORMAT_1.with_name("format_3.pt"), "old/checkpoint.pt")
    assert checkpoint("old")["format_version"] == 3
    ahead = gm.load("old").apply().forecast(6)
    assert list(ahead.day) == list(pd.bdate_range("2024-03-11", periods=6))
    assert list(ahead["mean"][1:3]) == pytest.approx([116.931932, 144.990641], abs=1e-4)
    assert resume("old", "trainer.max_epochs=4")["steps"] == 4


def test_what_is_no_checkpoint_of_ours_is_refused():
    with pytest.raises(ValueError, match="format 4.*upgrade torchgm"):
        gm.load(altered(lambda content: content.update(format_version=4)))
    with pytest.raises(ValueError, match="only tensors and plain values"):
        gm.load(altered(lambda content: content.update(extra=Path("x"))))
    with pytest.raises(ValueError, match="not a torchgm checkpoint"):
        gm.load(altered(lambda content: content.pop("model")))
    Path("half.pt").write_bytes(FORMAT_1.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        gm.load("half.pt")
    with pytest.raises(FileNotFoundError, match="such as theirs"):
        gm.load(".")


def test_a_write_that_fails_leaves_the_last_checkpoint():
    shutil.copy(FORMAT_1, "checkpoint.pt")
    with pytest.raises(Exception, match="pickle|local object"):
        write_checkpoint(Path(), {"state_dict": torch.ones(1000), "model": lambda: None})
    assert [path.name for path in Path().iterdir()] == ["checkpoint.pt"]
    assert Path("checkpoint.pt").read_bytes() == FORMAT_1.read_bytes()


@pytest.mark.parametrize(
    "model",
    [
        {"_target_": "theirs_module.Model"},
        {"_target_": "torchgm.nn.Structural", "values": {"x": [{"_target_": "theirs_module.f"}]}},
        {"_target_": "torchgm.nn._base.torch.save", "obj": 1, "f": "ran"},
    ],
)
def test_code_that_a_run_names_is_not_run(model, capsys):
    Path("theirs_module.py").write_text("open('ran', 'w').close()")
    folder = altered(lambda content: content.update(model=model))
    with pytest.raises(ValueError, match="not part of torchgm|no model or layer"):
        gm.load(folder, trusted=["something.Else"])
    refusal(capsys, predict, f"run={folder}")
    refusal(capsys, resume, folder)
    assert not Path("ran").exists() and "theirs_module" not in sys.modules


def test_stored_settings_name_no_code_and_trust_no_one(capsys):
    touch = {"_target_": "builtins.open", "file": "ran", "mode": "w"}

    def plant(content):
        content["settings"]["trainer"] |= {"callbacks": [touch], "accelerator": "${oc.env:HOME}"}
        content["settings"] |= {"logger": "builtins.open", "trusted": [NETWORK]}

    assert resume(altered(plant), "plots=false", "standard_errors=false")["steps"] == 3
    assert not Path("ran").exists()
    folder = altered(lambda content: [plant(content), content.update(model={"_target_": NETWORK})])
    assert "trusted=" in refusal(capsys, resume, folder)


def test_own_classes_load_once_they_are_trusted():
    found = train(
        "data=nile", f"model._target_={NETWORK}", "optimizer=adam", "trainer.max_epochs=1"
    )
    for trusted in (Network, NETWORK, [NETWORK]):
        assert gm.load("run", trusted=trusted).apply().log_likelihood == found["log_likelihood"]
    assert found["aic"] == pytest.approx(
        2 * (10 + 1) - 2 * found["log_likelihood"]
    )  # one flat state


def test_new_series_are_matched_by_name(separate, shops):
    data = pd.read_csv(shops)
    data[data.shop.isin(["b", "e"])][::-1].to_csv("some.csv", index=False, sep=";", decimal=",")
    before = checkpoint(separate)
    found = predict(f"run={separate}", "data.path=some.csv")
    assert found["stop_reason"] == "not_fitted"
    whole = pd.read_csv(separate / "forecast.csv")
    assert list(whole.columns) == ["shop", "quarter", "column", "mean", "std", "q0.9"]
    expected = whole[whole.shop.isin(["b", "e"])].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv("prediction/forecast.csv"), expected, rtol=1e-10)
    assert checkpoint(separate)["training"]["losses"] == before["training"]["losses"]


def test_data_that_the_run_does_not_describe_are_refused(separate, shops, capsys):
    run, data = gm.load(separate), pd.read_csv(shops)
    with pytest.raises(ValueError, match="none for 'z'"):
        run.apply(data.replace({"a": "z"}))
    months = pd.period_range("2020-01", periods=len(data), freq="M").astype(str)
    with pytest.raises(ValueError, match="were quarterly, and these are monthly"):
        run.apply(data.assign(quarter=months))
    renamed = data.rename(columns={"sales": "units"})
    with pytest.raises(ValueError, match="comes from the run"):
        run.apply(renamed)
    assert run.apply(renamed, columns="units").log_likelihood == run.apply(data).log_likelihood
    assert "train first" in refusal(capsys, predict)
    assert "holds a run" in refusal(capsys, lambda: predict(f"run={separate}", folder=separate))


def test_a_shared_model_takes_any_series_or_array():
    run = gm.load(FORMAT_1)
    series = run.apply().smooth().set_index("year").observed
    for data in (series, series.rename("volume").to_frame(), series.to_numpy()):
        assert run.apply(data).log_likelihood == pytest.approx(LOG_LIKELIHOOD, abs=1e-8)


def test_columns_of_a_joint_model_cannot_change_places():
    train("data=macrodata", "data.columns=realgdp,realinv", "model=var", "trainer.max_epochs=1")
    with pytest.raises(ValueError, match="in that order"):
        gm.load("run").apply(columns=["realinv", "realgdp"])


def test_the_model_outlives_its_data():
    run = gm.load(altered(lambda content: content["settings"]["data"].update(path="gone.csv")))
    assert run.model.initialized
    with pytest.raises(ValueError, match="no longer at gone.csv"):
        run.apply()
