"""Any module on any data, from the command line."""

import signal
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchgm as gm
from tests.fitting.own import Hamilton, OwnLaw, two_regimes
from tests.lightning.models import Mean, StructuredVAE, Switching, autoregression
from tests.lightning.support import trainer
from tests.training import own
from tests.training.support import (
    QUICK,
    assert_same_run,
    checkpoint,
    exit_codes,
    predict,
    refusal,
    resume,
    start,
    train,
)
from torchgm._data import embedded
from torchgm._training import sources
from torchgm.lightning import LikelihoodModule, SeriesDataModule

Y = autoregression(1, 300)
ADAM = ["optimizer=adam", "trainer.max_epochs=3"]
EXPERIMENT = """# @package _global_
defaults:
  - override /optimizer: adam
model: {{_target_: {}, hidden: 3}}
data: {{path: y.npy, window: 20}}
optimizer: {{batch_size: 4}}
validation: 0.2
"""


def name(kind):
    return f"{kind.__module__}.{kind.__qualname__}"


def model(kind):
    return f"model._target_={name(kind)}"


def files(folder="run"):
    return {path.name for path in Path(folder).iterdir() if path.is_file()}


def experiment(kind):
    np.save("y.npy", Y.numpy())
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/deep.yaml").write_text(EXPERIMENT.format(name(kind)))
    return ["experiment=deep", "--config-dir", "mine"]


@pytest.mark.parametrize("kind", [Switching, StructuredVAE])
def test_a_deep_model_stops_early_and_loads_at_its_best(kind, capsys):
    found = train("early_stopping=2", "optimizer.lr=1", "trainer.max_epochs=40", *experiment(kind))
    curve = pd.read_csv("run/logs/metrics.csv", index_col="step").val_loss
    assert found["stop_reason"] == "early_stopping"
    assert found["best_epoch"] == curve.idxmin() == len(curve) - 2
    assert found["val_loss"] == pytest.approx(curve.min())

    before, after = capsys.readouterr().out.split("epoch 1/", 1)
    assert "Skipping forecast" in before and "Skipping log-likelihood, AIC" in before
    assert "AIC" not in after.partition("Results are in")[0]
    assert found["aic"] is found["log_likelihood"] is None and "forecast" in found["skipped"]
    assert files() == {"checkpoint.pt", "summary.json"}

    with pytest.raises(ValueError, match=f"trusted={name(kind)}"):
        gm.load("run")
    loaded = gm.load("run", trusted=kind).model
    last = checkpoint("run")["training"]["resume"]["state_dict"]
    assert type(loaded) is kind and not loaded.log_noise.equal(last["log_noise"])
    if kind is Switching:
        data = SeriesDataModule(Y, window=20, validation=0.2)
        again = trainer().validate(LikelihoodModule(loaded), data, verbose=False)
        assert again == [{"val_loss": pytest.approx(curve.min(), rel=1e-10)}]
    assert "neither forecast nor smooth" in refusal(
        capsys, predict, "run=run", f"trusted={name(kind)}"
    )


def test_a_killed_run_with_validation_resumes_to_the_same_bits():
    arguments = ["checkpoint_seconds=0", "trainer.max_epochs=5", *experiment(own.Doomed)]
    process = start([[*QUICK, "hydra.run.dir=killed", *arguments]], KILL_AT="8")
    whole = train(*arguments)
    assert exit_codes(process) == [-signal.SIGKILL]
    assert len(checkpoint("killed")["training"]["val_losses"]) == 2
    assert resume("killed", f"trusted={name(own.Doomed)}") == whole
    assert_same_run("killed", "run")
    assert Path("killed/logs/metrics.csv").read_text() == Path("run/logs/metrics.csv").read_text()


def test_a_plain_module_gives_what_it_has_methods_for():
    found = train("data=nile", model(own.Forecaster), "data.holdout=5", "plots=true")
    ours = train("data=nile", "model=local_level", "data.holdout=5", folder="ours")
    assert found["stop_reason"] == "converged"
    assert found["loss"] == pytest.approx(-ours["log_likelihood"] / 95)
    assert found["holdout"]["model"] == pytest.approx(ours["holdout"]["model"], rel=1e-3)
    drawn = {"forecast.png", "holdout.png", "training.png"}
    tables = {"forecast.csv", "holdout.csv", "total.csv"}
    assert files() == {"checkpoint.pt", "summary.json", *tables, *drawn}
    predict("run=run", f"trusted={name(own.Forecaster)}")
    assert Path("prediction/forecast.csv").read_text() == Path("run/forecast.csv").read_text()
    fit = gm.load("run", trusted=own.Forecaster).apply()
    assert "AIC" not in str(fit) + repr(fit)
    with pytest.raises(ValueError, match="not known to be an exact"):
        print(fit.log_likelihood)


@pytest.mark.parametrize(("kind", "tables"), [(own.Bound, False), (own.Penalised, True)])
def test_a_subclass_with_its_own_forward_claims_no_likelihood(kind, tables):
    found = train("data=nile", model(kind), *ADAM, "standard_errors=true")
    assert found["log_likelihood"] is found["aic"] is found["standard_errors"] is None
    assert ("smoothed.csv" in files()) == tables and "parameters.csv" not in files()
    assert np.isnan(gm.load("run", trusted=kind).apply().apply(embedded("nile")).aic)


@pytest.mark.parametrize("kind", [Hamilton, OwnLaw])
def test_a_likelihood_of_ones_own_gets_estimates_and_standard_errors(kind, capsys):
    np.save("y.npy", two_regimes(60))
    found = train("data.path=y.npy", model(kind), "standard_errors=true", "plots=true")
    fit, table = gm.fit(kind(), two_regimes(60)), pd.read_csv("run/parameters.csv")
    assert found["aic"] == pytest.approx(fit.aic) and "Skipping forecast" in capsys.readouterr().out
    for column in "estimate", "standard_error":
        assert table[column].tolist() == pytest.approx(fit.parameter_table()[column].tolist())


def test_a_model_without_named_parameters_gets_no_empty_table(capsys):
    found = train("data=nile", model(own.Unnamed), "standard_errors=null")
    assert found["aic"] == pytest.approx(2 * 632.5456 + 2 * 3, abs=1e-3)
    assert "estimate" not in capsys.readouterr().out and "parameters.csv" not in files()


@pytest.mark.parametrize("extra", [["validation=0.2"], ["validation=3", "data.window=6"]])
def test_lbfgs_saves_its_best_iteration_too(extra, shops):
    arguments = [f"data.path={shops}", "model=local_level", "standard_errors=null", *extra]
    found = train(*arguments, "trainer.max_epochs=5")
    curve = checkpoint("run")["training"]["val_losses"]
    assert (found["val_loss"], found["best_epoch"]) == (min(curve), np.argmin(curve) + 1)
    assert found["standard_errors"] is None and "forecast.csv" in files()
    train(*arguments, "trainer.max_epochs=5", "+trainer.max_steps=2", folder="short")
    assert resume("short") == found


@pytest.mark.parametrize(
    "extra",
    [
        [f"data._target_={name(own.Items)}", "+data.count=8", "validation=0.25", model(Mean)],
        [f"data._target_={name(own.Items)}", "model=local_level", "validation=2", *ADAM],
        [f"data._target_={name(own.Stream)}", model(Switching), "trainer.precision=64-true", *ADAM],
    ],
)
def test_any_dataset_trains(extra):
    found = train(*extra)
    losses = checkpoint("run")["training"]["losses"]
    if model(Mean) in extra:  # one step finds the mean of the six series that it trains on
        means = [torch.stack(six).mean().item() for six in combinations(own.Items(8).y, 6)]
        assert pytest.approx(gm.load("run", trusted=Mean).model.mean.item(), abs=1e-6) in means
    else:
        assert losses[-1] < losses[0] < 3
    assert (found["val_loss"] is None) == ("Stream" in extra[0])


def test_a_datamodule_is_tested_at_the_best_epoch_with_the_users_callback(capsys):
    arguments = [f"data._target_={name(own.Loaders)}", model(Mean), "optimizer=adam"]
    arguments += [f"+trainer.callbacks=[{{_target_:{name(own.Report)}}}]", "optimizer.lr=0.8"]
    found = train(*arguments, "trainer.max_epochs=6")
    mean, y = gm.load("run", trusted=Mean).model.mean.item(), autoregression(9, 10)[7:] + 1
    expected = {"test_loss": (y - mean).square().mean().item() / 2, "mean": mean}
    assert found["test"] == pytest.approx(expected) and "report.txt" in files()

    train(*arguments, "trainer.max_epochs=6", "+trainer.max_steps=6", folder="short")
    needed = f"trusted={name(Mean)},{name(own.Loaders)},{name(own.Report)}"
    assert needed in refusal(capsys, resume, "short")
    assert resume("short", needed) == found


def test_a_file_too_large_for_the_reader_is_mapped(monkeypatch, capsys):
    monkeypatch.setattr(sources, "MAX_CELLS", 100)
    np.save("y.npy", Y.float().numpy())
    arguments = ["data.path=y.npy", "model=local_level", "data.window=30", "validation=0.1"]
    assert "optimizer=adam" in refusal(capsys, train, *arguments)
    limits = ["optimizer.batch_size=2", "+trainer.limit_train_batches=4"]
    found = train(*arguments, *ADAM, *limits, "+trainer.accumulate_grad_batches=2")
    assert np.isfinite(found["val_loss"]) and "forecast" in found["skipped"]
    assert len(gm.load("run").apply(Y[0, :50]).forecast(3)) == 3
    np.save("y.npy", -Y.float().numpy())
    assert "has changed" in refusal(capsys, resume, "run")


def test_lightnings_own_checkpoints_and_mixed_precision():
    saving = "{_target_:pytorch_lightning.callbacks.ModelCheckpoint,monitor:val_loss,dirpath:ckpt}"
    extra = [f"+trainer.callbacks=[{saving}]", "trainer.precision=bf16-mixed", *ADAM]
    train(*extra, *experiment(Switching))
    (path,) = Path("ckpt").iterdir()
    module = LikelihoodModule.load_from_checkpoint(path, model=Switching(3))
    torch.testing.assert_close(dict(module.model.state_dict()), checkpoint("run")["state_dict"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([model(StructuredVAE)], "StructuredVAE is random: use optimizer=adam"),
        ([model(Mean), "data.holdout=3"], "data.holdout needs forecast()"),
        ([model(Mean), "+model.hidden=3"], "cannot build the model"),
        ([model(torch.nn.Identity), "data=nile"], "no parameters to train"),
        ([model(own.Careless)], "NaN, which marks"),
        ([f"data._target_={name(Mean)}"], "a Dataset or a LightningDataModule"),
        ([f"data._target_={name(own.Loaders)}"], "use optimizer=adam"),
        ([f"data._target_={name(own.Stream)}", "validation=0.2", *ADAM], "cannot split"),
        (["validation=1.5"], "a share between 0 and 1"),
        (["early_stopping=true"], "the epochs to wait"),
        (["data.split=series", "validation=0.2"], "there is 1 series"),
    ],
)
def test_a_mistake_is_named_before_any_training(arguments, words, capsys):
    assert words in refusal(capsys, train, *arguments)
    assert not Path("run/checkpoint.pt").exists()
