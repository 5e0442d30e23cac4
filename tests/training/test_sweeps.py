"""What Hydra's sweepers and launchers get from a job."""

import math
import pickle

import pytest
from hydra._internal.hydra import Hydra

from tests.training.support import QUICK, refusal, summary, train
from torchgm._cli import sweeps
from torchgm._cli.train import main

NILE = ["data=nile", "model=local_level", *QUICK, "hydra.sweep.dir=sweep"]


@pytest.fixture
def returned(monkeypatch):
    """The values that the launcher hands to the sweeper."""
    values, multirun = [], Hydra.multirun

    def watched(*arguments, **options):
        (jobs,) = multirun(*arguments, **options)
        values.extend(job.return_value for job in jobs)

    monkeypatch.setattr(Hydra, "multirun", watched)
    return values


def test_a_job_returns_its_held_out_score_or_else_val_loss_or_else_its_loss(returned):
    main(["-m", *NILE, "data.holdout=0,10", "validation=null,0.2", "trainer.max_epochs=2"])
    plain, validated, *held_out = (summary(f"sweep/{job}") for job in range(4))
    scores = [x["holdout"]["model"]["mase"] for x in held_out]
    assert returned == [plain["loss"], validated["val_loss"], *scores]


def test_a_job_returns_the_metrics_that_are_asked_for(returned, capsys):
    main(["-m", *NILE, "metric=log_likelihood,[aic,bic]"])
    assert returned[0] == pytest.approx(-632.5456, abs=0.01)
    assert returned[1] == [summary("sweep/1")[name] for name in ("aic", "bic")]
    assert "did you mean aic?" in refusal(capsys, train, *NILE, "metric=aicc")


def test_a_sweeper_that_chooses_is_never_left_without_a_number():
    constant = {"holdout": {"model": {"mase": None, "mae": 0.5}}, "test": None, "loss": 3.0}
    assert sweeps.returned(constant, None, None, needed=False) is None
    with pytest.raises(ValueError, match="metric=mase is no number.*it has mae, loss"):
        sweeps.returned(constant, None, None, needed=True)


def test_a_mistyped_metric_keeps_the_table(capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["-m", *NILE, "metric=aicc"])
    assert "-632.546" in capsys.readouterr().out.splitlines()[-1]


def test_the_table_tells_small_scores_apart():
    sweeps.OUTCOMES.clear()
    for job, score in enumerate([2.5e-4, 3.1e-5]):
        sweeps.Outcome(job, f"{job}: seed={job}", "converged", {"mse": score})
    assert [row.split()[-1] for row in sweeps.compare().splitlines()[1:]] == ["0.00025", "3.1e-05"]


def test_a_failed_trial_is_the_worst_and_is_known_wherever_it_is_unpickled():
    failed = sweeps.Outcome(7, "7: lr=1", "failed", {})
    sent = pickle.dumps(sweeps.worst(["minimize", "maximize"], failed))
    sweeps.OUTCOMES.clear()
    assert pickle.loads(sent) == [math.inf, -math.inf] and failed == sweeps.OUTCOMES[7]


def test_a_joblib_sweep_outlives_a_job_that_fails_and_exits_1(capfd):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    from joblib.externals.loky import get_reusable_executor

    # With nothing to train, the workers need not import Lightning.
    frozen = ["+model.frozen.level.variance=1469.1", "+model.frozen.noise.variance=15099"]
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    with pytest.raises(SystemExit, match="1"):
        main(["-m", *NILE, *frozen, *launcher, "forecast.horizon=-1,2"])
    printed = capfd.readouterr()
    get_reusable_executor(reuse=True).shutdown()
    assert "forecast.horizon must be" in printed.err
    failed, passed = (line.split() for line in printed.out.splitlines()[-2:])
    assert failed == ["0:", "forecast.horizon=-1", "failed"]
    assert passed[:4] == ["1:", "forecast.horizon=2", "converged", "-632.546"]
    assert summary("sweep/1")["log_likelihood"] == pytest.approx(-632.5456, abs=0.01)
