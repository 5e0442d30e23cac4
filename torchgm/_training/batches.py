"""A run's DataModule, and runs whose data are known only as batches."""

from __future__ import annotations

import copy
import hashlib
import warnings
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from torchgm._algebra.errors import NumericalError
from torchgm._data import OPTIONS
from torchgm._fitting.abilities import check_start, default_dtype
from torchgm._training import blueprint as blueprints
from torchgm._training import sources
from torchgm._training.blueprint import TARGET, Blueprint, Trusted
from torchgm._training.settings import DTYPES, WINDOWING, Settings
from torchgm.lightning import SeriesDataModule
from torchgm.lightning._arguments import cast, observed
from torchgm.lightning._module import needs_start, start
from torchgm.lightning._scoring import score


@dataclass
class StreamRun:
    """A run on batches alone: those of a Dataset, a DataModule or a mapped file."""

    settings: Settings
    blueprint: Blueprint
    model: nn.Module
    data: Any
    record: dict[str, Any]
    tensors = None

    @classmethod
    def of(cls, settings: Settings, config: Blueprint, trusted: Trusted) -> StreamRun:
        torch.manual_seed(settings["seed"])  # a Dataset may be drawn at random
        data, digest = _open(settings, trusted), None
        sizes: dict[str, Any] = {"input_dim": 0, "num_series": None, "period": None}
        if isinstance(data, SeriesDataModule):
            items = data.predict_dataloader().dataset
            first = items[0]
            inputs = first.get("inputs") if isinstance(first, dict) else None
            sizes["obs_dim"] = torch.atleast_1d(observed(default_collate([first]))[0]).shape[-1]
            sizes["input_dim"] = 0 if inputs is None else inputs.shape[-1]
            # A Dataset may give other values each time, so only a file's are a fingerprint.
            ends = [] if TARGET in settings["data"] else [first, items[-1]]
            parts = [str(len(items)).encode(), *(x.numpy().tobytes() for x in ends)]
            digest = hashlib.sha256(b"".join(parts)).hexdigest()
        if TARGET not in settings["data"]:
            sizes["period"] = settings["data"].get("season") or None
        blueprint = sources.fill(config, sizes)
        torch.manual_seed(settings["seed"])
        model = blueprints.build_model(blueprint, trusted)
        model.to(DTYPES[settings["trainer"]["precision"]])
        return cls(settings, blueprint, model, data, {"sha256": digest})

    def datamodule(self) -> Any:
        return self.data

    def begin(self, resumed: nn.Module | None) -> None:
        if resumed is not None:
            self.model = resumed
        if isinstance(self.data, SeriesDataModule):  # any other is Lightning's to set up
            self.data._divide(self.model)
            if resumed is None:
                start_model(self.model, self.data, self.settings)
            try_batch(self.model, self.data, self.settings)


def describe(data: Any) -> str:
    """What is trained on, and what is held out."""
    if not isinstance(data, SeriesDataModule):
        return f"Batches come from {type(data).__name__}, which chooses their size."
    parts, noun = data._parts, f"windows of {data.window:,} steps" if data.window else "series"
    text = f"Training on {len(parts['train']):,} {noun}"
    if "validation" in parts:
        held = "from the end of each series" if data._by == "time" else "from other series"
        held = held if "validation" in data._shares else "that were given for it"
        number = f"{len(parts['validation']):,} {held}"
        whole_ends = data._by == "time" and not data.window and "validation" in data._shares
        text += f", and validating on {'the end of each' if whole_ends else number}"
    return f"{text}."


def _open(settings: Settings, trusted: Trusted) -> Any:
    data, lbfgs = settings["data"], settings["optimizer"]["name"] == "lbfgs"
    if TARGET not in data:
        for name in ("holdout", *OPTIONS):
            if data.get(name) and name != "season":
                raise ValueError(f"data.{name} is not for a file so large that it is mapped")
        if lbfgs:
            raise _needs_adam("this file is too large for that")
        return series_data(data["path"], settings)
    config = {key: x for key, x in data.items() if not (key in WINDOWING and x is None)}
    wanted = blueprints.takes(config, "validation", trusted) and "validation" not in config
    if wanted and settings["validation"]:
        config["validation"] = settings["validation"]
    built = blueprints.build(config, trusted, "data")
    if isinstance(built, Dataset) and not isinstance(built, IterableDataset):
        return series_data(built, settings | {"data": dict.fromkeys(WINDOWING)})
    if not isinstance(built, pl.LightningDataModule | IterableDataset):
        raise ValueError(
            f"data._target_ must name a Dataset or a LightningDataModule, not {data[TARGET]}"
        )
    if lbfgs:
        raise _needs_adam(f"{type(built).__name__} gives it in batches")
    if isinstance(built, IterableDataset):
        built = _Stream(built, settings["optimizer"]["batch_size"])
    if settings["validation"] and not wanted:
        if not is_overridden("val_dataloader", built):
            raise ValueError(
                f"validation= cannot split {data[TARGET]}: name a LightningDataModule that has "
                "a val_dataloader, or a Dataset with a length"
            )
        warnings.warn(f"validation= is not used: {data[TARGET]} has its own", stacklevel=1)
    return built


class _Stream(pl.LightningDataModule):
    def __init__(self, dataset: IterableDataset, batch_size: int) -> None:
        super().__init__()
        self.dataset, self.batch_size = dataset, batch_size

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.dataset, self.batch_size)


def series_data(source: Any, settings: Settings, model: Any = None, **given: Any) -> Any:
    data = SeriesDataModule(
        source,
        batch_size=settings["optimizer"].get("batch_size"),
        validation=settings["validation"],
        seed=settings["seed"],
        **{name: settings["data"][name] for name in WINDOWING},
        **given,
    )
    data._divide(model)
    return data


def start_model(model: nn.Module, data: Any, settings: Settings) -> None:
    if needs_start(model):
        dtype = DTYPES[settings["trainer"]["precision"]]
        with default_dtype(dtype):
            start(model, data.train_dataloader(), dtype)


def try_batch(model: nn.Module, data: Any, settings: Settings) -> None:
    """Refuse a model that cannot take the first batch, or that L-BFGS cannot search."""
    dtype = DTYPES[settings["trainer"]["precision"]]
    model, loader = copy.deepcopy(model).eval(), data.train_dataloader()
    with default_dtype(dtype), torch.random.fork_rng([]):
        batch = cast(next(iter(loader)), dtype)
        first, again = (check_start(lambda: score(model, batch, loader)[0]) for _ in range(2))
        if not first.isfinite().all():
            gaps = (
                ". The values have NaN, which marks a gap or padding: the model must allow for it"
            )
            raise NumericalError(
                f"{type(model).__name__}.forward is not finite at the starting values"
                + gaps * bool(observed(batch).isnan().any())
            )
        lbfgs = settings["optimizer"]["name"] == "lbfgs"
        if lbfgs and not torch.allclose(first, again, rtol=1e-12, atol=0):
            raise _needs_adam(
                f"needs the same loss each time, but {type(model).__name__} is random"
            )


def _needs_adam(reason: str) -> ValueError:
    return ValueError(
        f"L-BFGS takes all the data at each step, and {reason}: "
        "use optimizer=adam optimizer.lr=0.01"
    )
