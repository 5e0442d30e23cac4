"""Setting up Lightning's Trainer, on one process or many."""

import inspect
import logging
import multiprocessing
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.strategies import DDPStrategy
from torch.multiprocessing.spawn import ProcessExitedException

from torchgm._training import callbacks
from torchgm._training.batches import SeriesData
from torchgm._training.learners import LEARNERS
from torchgm._training.processes import launched_outside, torchrun_layout, writes_outputs
from torchgm._training.settings import Settings, suggestion
from torchgm.nn import StateSpaceModel

# Arguments of the Trainer that would be ignored or break a run, and what to use in their place.
_MANAGED = {
    "accumulate_grad_batches": "optimizer.batch_size",
    "enable_checkpointing": "checkpoint_seconds",
    "fast_dev_run": "trainer.max_epochs=1",
    "gradient_clip_val": "optimizer.clip",
    "limit_train_batches": "optimizer.batch_size",
    "logger": "logger=",
    "overfit_batches": "optimizer.batch_size",
    "strategy": "trainer.devices and trainer.num_nodes",
}
# On one machine, Gloo need not go by the host's name, which may not resolve.
_LOOPBACK = {"linux": "lo", "darwin": "lo0"}


def optimise(
    model: StateSpaceModel,
    tensors: tuple[Any, ...],
    settings: Settings,
    folder: Path,
    header: dict[str, Any],
    saved: dict[str, Any] | None,
) -> None:
    """Train on `y, inputs, dt`. The result is the checkpoint in `folder`, whoever wrote it."""
    _hush()
    learner = LEARNERS[settings["optimizer"]["name"]](model, settings, saved)
    y, inputs, dt = tensors
    data = SeriesData(y, inputs, dt, settings["optimizer"].get("batch_size"), settings["seed"])
    saving = callbacks.Saving(folder, header, settings["checkpoint_seconds"])
    trainer = _trainer(settings, folder, [callbacks.Stopping(), saving])
    if trainer.world_size == 1 and not writes_outputs():
        raise ValueError(
            "this is one of several processes: set trainer.devices and trainer.num_nodes"
        )
    with callbacks.signals_kept():
        if trainer.world_size > 1 and not launched_outside():
            callbacks.on_signal(_stop_workers)
        try:
            # Under Slurm, Lightning opens any checkpoint of its own that is in the folder.
            trainer.fit(learner, datamodule=data, weights_only=True)
        except ProcessExitedException as error:
            if error.exit_code in (130, -signal.SIGINT, -signal.SIGTERM):
                raise KeyboardInterrupt from None
            raise OSError(f"{error}. To go on, run again with resume={folder}") from error


def _trainer(settings: Settings, folder: Path, ours: list[pl.Callback]) -> pl.Trainer:
    known = inspect.signature(pl.Trainer).parameters
    for key in settings["trainer"]:
        if key in _MANAGED:
            raise ValueError(f"trainer.{key} cannot be set: use {_MANAGED[key]}")
        if key not in known:
            raise ValueError(f"there is no setting trainer.{key}{suggestion(key, known)}")
    try:
        options = instantiate(settings["trainer"], _convert_="all")
        logger = instantiate(settings["logger"]) if settings.get("logger") else False
    except InstantiationException as error:
        cause = error.__cause__ or error
        if "tensorboard" in str(cause) and isinstance(cause, ImportError):
            raise ValueError(
                "logger=tensorboard needs one more package: pip install tensorboard"
            ) from None
        raise ValueError(f"cannot set up the trainer or its logger: {cause}") from error
    if options["enable_progress_bar"]:
        ours = [*ours, callbacks.Progress()]
    options = {"enable_model_summary": False, "default_root_dir": folder} | options
    options |= torchrun_layout() | {
        "callbacks": [*ours, *(options.get("callbacks") or [])],
        "logger": logger,
        "max_epochs": -1,  # the learner keeps its own count, across resumptions
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "use_distributed_sampler": False,
    }
    if options["devices"] != 1 or options["num_nodes"] != 1:
        # Spawned workers run no command line again, so sweeps and installed commands work too.
        start = "popen" if launched_outside() else "spawn"
        options["strategy"] = DDPStrategy(start_method=start, broadcast_buffers=False)  # type: ignore[arg-type]
        options["callbacks"].append(_Worker())
        if start == "spawn" and options["num_nodes"] == 1 and sys.platform in _LOOPBACK:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", _LOOPBACK[sys.platform])
    try:
        return pl.Trainer(**options)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise ValueError(f"trainer: {error}") from error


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
