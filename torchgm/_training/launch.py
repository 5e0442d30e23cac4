"""Setting up Lightning's Trainer, on one process or many."""

import logging
import multiprocessing
import os
import re
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.trainer.connectors.checkpoint_connector import _CheckpointConnector
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch import nn
from torch.multiprocessing.spawn import ProcessExitedException, ProcessRaisedException

from torchgm._algebra.devices import DeviceError, has_float64
from torchgm._training import callbacks
from torchgm._training.adam import AdamLearner
from torchgm._training.auto import AutoLearner
from torchgm._training.lbfgs import LBFGSLearner
from torchgm._training.processes import (
    check_slurm,
    launched_outside,
    slurm_tasks,
    torchrun_layout,
    writes_outputs,
)
from torchgm._training.settings import Settings
from torchgm._training.trainer_options import callbacks_in, check_options, instantiated
from torchgm.lightning import LikelihoodModule, SeriesDataModule
from torchgm.nn._checks import as_list

_LEARNERS = {"lbfgs": LBFGSLearner, "adam": AdamLearner, "auto": AutoLearner}
_ON_CPU = "trainer.accelerator=cpu"
# On one machine, Gloo need not go by the host's name, which may not resolve.
_LOOPBACK = {"linux": "lo", "darwin": "lo0"}


def optimise(
    method: str,
    model: nn.Module,
    data: pl.LightningDataModule,
    tensors: tuple[Any, ...] | None,
    settings: Settings,
    saving: callbacks.Saving,
    saved: dict[str, Any] | None,
) -> None:
    """Train. The result is the checkpoint of `saving`, whoever wrote it. See `Learner`."""
    _hush()
    learner = _LEARNERS[method](model, settings, tensors, saved)
    folder = saving.folder
    trainer = _trainer(settings, folder, [callbacks.Stopping(), saving])
    _check_device(trainer.strategy.root_device, method, settings)
    epochs: Any = trainer.fit_loop.epoch_progress.current  # which loaders and callbacks go by
    epochs.ready = epochs.started = epochs.processed = epochs.completed = len(learner.losses)
    if trainer.world_size == 1 and not writes_outputs():
        raise ValueError(
            f"this is one of several processes{' that Slurm started' * bool(slurm_tasks())}: "
            "set trainer.devices and trainer.num_nodes"
        )
    with callbacks.signals_kept():
        if trainer.world_size > 1 and not launched_outside():
            callbacks.on_signal(_stop_workers)
        try:
            trainer.fit(learner, datamodule=data, weights_only=True)
        except DeviceError as error:
            raise ValueError(f"{str(error).partition('. ')[0]}: use {_ON_CPU}") from error
        except MisconfigurationException as error:
            raise ValueError(f"trainer: {error}") from error
        except ProcessRaisedException as error:
            kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
            if kind.endswith("OSError") and (code := re.match(r"\[Errno (\d+)\] (.*)", message)):
                raise OSError(int(code[1]), code[2]) from error
            if kind.endswith(("ValueError", "DataError", "NumericalError", "OSError")):
                raise ValueError(message) from error
            raise
        except RuntimeError as error:
            if "conditioned on metric" not in str(error):
                raise
            advice = "; validation=0.2 logs val_loss" * ("`val_loss` which" in str(error))
            raise ValueError(f"trainer.callbacks: {error}{advice}") from error
        except ProcessExitedException as error:
            if error.exit_code in (130, -signal.SIGINT, -signal.SIGTERM):
                raise KeyboardInterrupt from None
            raise OSError(f"{error}. To go on, run again with resume={folder}") from error


def _check_device(device: torch.device, method: str, settings: Settings) -> None:
    if not has_float64(device) and (
        method == "auto" or settings["trainer"]["precision"] == "64-true"
    ):
        other = ", or trainer.precision=32-true" * (method != "auto")
        raise ValueError(f"this needs float64, which {device.type} lacks: use {_ON_CPU}{other}")


def test(
    model: nn.Module, data: pl.LightningDataModule, settings: Settings, folder: Path
) -> dict[str, float] | None:
    """What is logged on the DataModule's test data, by this process alone; None if it has none."""
    ours = isinstance(data, SeriesDataModule)
    base = SeriesDataModule if ours else pl.LightningDataModule
    if not (is_overridden("test_dataloader", data, base) or (ours and "test" in data._parts)):  # type: ignore[attr-defined]
        return None
    given = instantiated(settings["trainer"])
    kept = ("accelerator", "precision", "callbacks", "limit_test_batches", "inference_mode")
    options = {key: given[key] for key in kept if key in given}
    options["callbacks"] = [x for x in callbacks_in(given) if not isinstance(x, Checkpoint)]
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    alone = {"devices": 1, "plugins": [LightningEnvironment()], "default_root_dir": folder}
    torch.manual_seed(settings["seed"])
    module = LikelihoodModule(model)
    results = _new_trainer(options | quiet | alone).test(module, datamodule=data, verbose=False)
    return {name: value for result in results for name, value in result.items()}


def _trainer(settings: Settings, folder: Path, ours: list[pl.Callback]) -> pl.Trainer:
    check_options(settings)
    options = instantiated(settings["trainer"])
    logger = instantiated(settings["logger"]) if settings.get("logger") else False
    theirs = callbacks_in(options)
    if options["enable_progress_bar"]:
        ours = [*ours, callbacks.ProgressLine()]
    options = {"enable_model_summary": False, "default_root_dir": folder} | options
    options |= torchrun_layout() | {
        "callbacks": [*ours, *theirs],
        "logger": logger,
        "max_epochs": -1,  # the learner keeps its own count, across resumptions
        "enable_checkpointing": any(isinstance(x, Checkpoint) for x in theirs),
        "enable_progress_bar": False,
    }
    if options["devices"] != 1 or options["num_nodes"] != 1:
        # Spawned workers run no command line again, so sweeps and installed commands work too.
        start = "popen" if launched_outside() else "spawn"
        options["strategy"] = DDPStrategy(start_method=start, broadcast_buffers=False)  # type: ignore[arg-type]
        options["callbacks"].append(_Worker())
        if start == "spawn" and options["num_nodes"] == 1 and sys.platform in _LOOPBACK:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", _LOOPBACK[sys.platform])
    alone = "strategy" not in options
    # A job's one task may start processes of its own, and its script may use one task of many.
    if (slurm_tasks() > 1) if alone else (slurm_tasks() == 1 == options["num_nodes"]):
        options["plugins"] = [*as_list(options.get("plugins") or []), LightningEnvironment()]
    else:
        check_slurm(options["devices"], options["num_nodes"])
    return _new_trainer(options)


def _new_trainer(options: dict[str, Any]) -> pl.Trainer:
    try:
        trainer = pl.Trainer(**options)
    except Exception as error:  # Lightning raises many types for a bad argument
        raise ValueError(f"trainer: {error}") from error
    trainer._checkpoint_connector = _NoRestoring(trainer)
    return trainer


class _NoRestoring(_CheckpointConnector):
    """Under Slurm, Lightning would go on from any `hpc_ckpt_1.ckpt` that lies in the folder."""

    _hpc_resume_path = None


class _Worker(pl.Callback):
    """Gives a spawned process its share of the threads, and the parent's quiet."""

    def __init__(self) -> None:
        self.threads = None if launched_outside() else torch.get_num_threads()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _hush()

    def setup(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if self.threads:
            torch.set_num_threads(max(1, self.threads // trainer.num_devices))


def _stop_workers(*_: Any) -> None:
    for worker in multiprocessing.active_children():
        if worker.name.startswith("SpawnProcess") and os.name == "posix":
            worker.terminate()


def _hush() -> None:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
        warnings.filterwarnings("ignore", module=name)
