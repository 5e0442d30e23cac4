"""Running the commands, and models that misbehave on cue."""

import contextlib
import json
import multiprocessing
import os
import runpy
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchgm as gm
from torchgm._cli import predict as predict_command
from torchgm._cli import train as train_command

ROOT = Path(__file__).parents[2]
QUICK = ["plots=false", "standard_errors=false"]
ADAM = ["optimizer=adam", "optimizer.batch_size=2", "trainer.max_epochs=4"]
NETWORK = "tests.training.support.Network"


def train(*arguments, folder="run"):
    train_command.main([f"hydra.run.dir={folder}", *QUICK, *arguments])
    return summary(folder)


def resume(folder, *arguments):
    train_command.main([f"resume={folder}", *arguments])
    return summary(folder)


def predict(*arguments, folder="prediction"):
    predict_command.main([f"hydra.run.dir={folder}", "plots=false", *arguments])
    return summary(folder)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def checkpoint(folder):
    return torch.load(Path(folder, "checkpoint.pt"), weights_only=True)


def refusal(capsys, command, *arguments):
    """The message of a command that must fail as a user's mistake does."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        command(*arguments)
    message = capsys.readouterr().err
    assert stop.value.code == 1
    assert message.startswith("error: ") and len(message.splitlines()) <= 2, message
    return message


def assert_same_run(one, other, tolerance=0):
    one, other = checkpoint(one), checkpoint(other)
    limits = {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
    torch.testing.assert_close(one["state_dict"], other["state_dict"], **limits)
    losses = (torch.tensor(x["training"]["losses"], dtype=torch.float64) for x in (one, other))
    torch.testing.assert_close(*losses, **limits)
    assert one["training"]["stop_reasons"] == other["training"]["stop_reasons"]


def write_panel(path, lengths=(16, 12, 16, 12, 14)):
    random, frames = np.random.default_rng(0), []
    for number, length in enumerate(lengths):
        quarters = pd.period_range(end="2023Q4", periods=length, freq="Q").astype(str)
        sales = 50 + random.normal(0, 2, length).cumsum() + random.normal(0, 2, length)
        frames.append(pd.DataFrame({"shop": "abcde"[number], "quarter": quarters, "sales": sales}))
    pd.concat(frames, ignore_index=True).drop(index=5).to_csv(path, index=False)
    return path


def start(command_lines, folder=".", **variables):
    """A process that runs train.py on each command line in `folder`, and prints to printed.txt."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytorch_lightning", "torch._dynamo", "pandas", "pytest"])
    arguments = command_lines, Path(folder).absolute(), variables
    process = context.Process(target=_run_script, args=arguments, daemon=True)
    process.start()
    return process


def exit_codes(*processes):
    for process in processes:
        process.join(timeout=300)
        process.kill()
    return [process.exitcode for process in processes]


def _run_script(command_lines, folder, variables):
    os.chdir(folder)
    os.environ.update(variables)
    torch.set_num_threads(1)
    with open("printed.txt", "w") as file, contextlib.redirect_stdout(file):
        for arguments in command_lines:
            sys.argv[1:] = arguments
            runpy.run_path(str(ROOT / "train.py"), run_name="__main__")


class Network(gm.nn.StateSpaceModel):
    """A local level whose noise passes through dropout. KILL_AT kills its process in that step."""

    steps = 0

    def __init__(self, **_):
        super().__init__()
        self.level, self.noise = gm.nn.Variance(), gm.nn.Variance()
        self.weights = torch.nn.Parameter(0.1 * torch.randn(8))

    def distribution(self, *, inputs=None, dt=None):
        if torch.is_grad_enabled() and self.training:
            Network.steps += 1
            if Network.steps == int(os.environ.get("KILL_AT", 0)):
                os.kill(os.getpid(), signal.SIGKILL)
        factor = torch.nn.functional.dropout(self.weights, 0.5, self.training).mean().exp()
        one = self.weights.new_ones(1, 1)
        return gm.GaussMarkov(
            gm.Flat(1),
            gm.LinearGaussian(one, one * self.level.sqrt()),
            gm.LinearGaussian(one, one * self.noise.sqrt() * factor),
        )
