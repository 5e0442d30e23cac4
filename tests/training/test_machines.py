"""Full disks, Slurm, Windows and other devices, by mocks."""

import errno
import itertools
import os
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser

import torchgm as gm
from tests.training.support import ROOT, checkpoint, refusal, resume, summary, train
from torchgm._algebra import devices
from torchgm._cli.arguments import quote_free_text
from torchgm._training import disk
from torchgm._training.learner import Learner

NILE = ["data=nile", "model=local_level"]


def files(folder):
    return {x.name: x.read_bytes() for x in Path(folder).iterdir() if x.is_file()}


def fill_disk(patch, after):
    """Each write from the `after`th on fails, where a file system reports it at the latest."""
    writes = itertools.count()

    def sync(_):
        if next(writes) >= after:
            raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(os, "fsync", sync)


@pytest.mark.parametrize("extended", [False, True])
def test_a_full_disk_at_any_write_of_a_resume_loses_nothing(extended, monkeypatch, capsys):
    train(*NILE, "trainer.max_epochs=2", "logger=none", folder="finished")
    before, more = files("finished"), ["trainer.max_epochs=3"] * extended
    weights = checkpoint("finished")["state_dict"]
    for after in itertools.count():
        folder = shutil.copytree("finished", Path(f"run{after}"))
        with monkeypatch.context() as patch:
            fill_disk(patch, after)
            try:
                resume(folder, *more)
                break
            except SystemExit:
                assert f"cannot write {folder.absolute()}" in capsys.readouterr().err
        kept = folder if (folder / "summary.json").exists() else folder / disk.ASIDE
        found = files(kept)
        assert all(found[name] == before[name] for name in before if name != "checkpoint.pt")
        torch.testing.assert_close(
            checkpoint(kept)["state_dict"], weights, rtol=0, atol=0, equal_nan=True
        )
        assert not list(folder.rglob(".partial*")) and gm.load(folder)
    assert after > 5 and files(folder).keys() == before.keys()
    assert not (folder / disk.ASIDE).exists()


def test_the_users_own_copy_of_a_run_outlives_a_resume():
    train(*NILE, "trainer.max_epochs=1")
    copy = files(shutil.copytree("run", "run/previous_run"))
    resume("run", "trainer.max_epochs=2")
    assert files("run/previous_run") == copy


def test_a_new_run_on_a_full_disk_does_not_look_finished(monkeypatch, capsys):
    with monkeypatch.context() as patch:
        fill_disk(patch, after=4)
        assert "resume=" in refusal(capsys, train, *NILE)
    assert "summary.json" not in files("run")
    assert resume("run")["log_likelihood"] == pytest.approx(-632.5456, abs=0.01)


def test_under_slurm_only_our_checkpoint_counts_and_a_requeue_resumes(monkeypatch, capsys):
    for name, value in {"JOB_ID": "7", "NTASKS": "1", "JOB_NAME": "fit"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    Path("run").mkdir()
    torch.save({"state_dict": {}}, "run/hpc_ckpt_1.ckpt")
    whole = train(*NILE)
    assert whole["log_likelihood"] == pytest.approx(-632.5456, abs=0.01)

    def preempted(learner):
        if len(learner.losses) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Learner, "on_train_epoch_start", preempted)
        train(*NILE, folder="first")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert train(*NILE, folder="second")["log_likelihood"] == whole["log_likelihood"]
    assert "goes on after epoch 2" in capsys.readouterr().out


def test_a_network_path_stays_as_typed():
    for path in (r"\\server\share\sales.csv", r"\\server\my share\sales (1).csv"):
        (override,) = OverridesParser.create().parse_overrides(
            quote_free_text([f"data.path={path}"])
        )
        assert override.value() == path


def test_a_checkpoint_that_is_open_elsewhere_is_replaced_later_or_skipped(monkeypatch, capsys):
    replace, calls = os.replace, itertools.count()

    def refuse_at_times(source, target):  # once, and then for longer than the retries last
        if Path(target).name == "checkpoint.pt" and next(calls) in (0, 2, 3):
            raise PermissionError(errno.EACCES, "in use by another process")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse_at_times)
    monkeypatch.setattr(disk, "_WAITS", [0])
    train(*NILE, "checkpoint_seconds=0")
    assert summary("run")["stop_reason"] == "converged"
    assert "a checkpoint was skipped" in capsys.readouterr().err


def test_a_device_without_float64_is_refused_with_the_setting_that_works(monkeypatch, capsys):
    monkeypatch.setattr("torchgm._training.launch.has_float64", lambda _: False)
    assert "trainer.precision=32-true" in refusal(capsys, train, *NILE)
    assert "trainer.accelerator=cpu" in refusal(capsys, train, "data=nile", "model=auto")
    assert train(*NILE, "trainer.precision=32-true", "trainer.max_epochs=1")["steps"] == 1
    monkeypatch.setitem(devices._HAS_FLOAT64, "cpu", False)
    with pytest.raises(ValueError, match="needs float64.*Use the CPU"):
        gm.load("run").apply().forecast(1)


@pytest.mark.skipif(os.name != "posix", reason="./run is for bash")
def test_run_refuses_an_old_python_and_then_takes_the_one_that_is_named():
    def python(path, script):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(f"#!/bin/sh\n{script}\n")
        Path(path).chmod(0o755)

    def run(chosen):
        variables = os.environ | {"PYTHON": chosen}
        return subprocess.run(["./run", "train.py"], env=variables, capture_output=True, text=True)

    for name in ("run", "pyproject.toml"):
        shutil.copy(ROOT / name, name)
    for path in ("old", ".venv/bin/python"):
        python(path, "case $2 in *print*) echo 3.9 ;; *) exit 1 ;; esac")
    python("new", '[ "$2" != venv ] || cp "$0" "$4/bin/python"; echo "new $1"')
    refused = run("./old")
    (message,) = refused.stderr.splitlines()
    assert refused.returncode == 1 and "./old is 3.9" in message and "PYTHON=" in message
    assert run("./new").stdout.endswith("new train.py\n")
