"""A run's data: where they come from, what the model takes from them, and whether others match."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgm._data import OPTIONS, DataError, Panel, embedded
from torchgm._data.errors import MAX_BYTES, MAX_CELLS
from torchgm._data.matching import outline, settled_in, suit
from torchgm._data.options import Settled
from torchgm._fitting.abilities import takes_columns, wrap
from torchgm._forecasting.result import AUTO_CYCLES
from torchgm._reading import read
from torchgm._training.blueprint import TARGET, Blueprint, Trusted, build_model
from torchgm.nn import StateSpaceModel
from torchgm.nn._holidays import shrinks_holidays

Record = dict[str, Any]
SIZES = ("obs_dim", "input_dim", "num_series", "num_embeddings", "period")


def read_source(data: dict[str, Any], record: Record | None = None, /, **changes: Any) -> Panel:
    """The panel that the `data` settings name: a file, or else an embedded series.

    The `record` of a run keeps its reading, and has its holidays, whose file may be gone.
    """
    data = data | ({"holidays": None} if record else {}) | changes
    settled = settled_in(record) if record else Settled(ties=True)
    options = {name: data[name] for name in OPTIONS if data.get(name) is not None}
    if data.get("path") is not None:
        return read(str(data["path"]), settled, **options)
    if data.get("name") is None:
        raise DataError("there are no data: give data.path=FILE")
    panel = read(embedded(data["name"]), settled, **options)
    return replace(panel, source=data["name"])


def is_stream(data: dict[str, Any]) -> bool:
    """Whether the data are the user's own class, or a `.npy` file that is too large to load."""
    if TARGET in data:
        return True
    path = Path(str(data["path"])).expanduser()
    if path.suffix.lower() != ".npy" or not path.is_file():
        return False
    try:
        return path.stat().st_size > MAX_BYTES or np.load(path, mmap_mode="r").size > MAX_CELLS
    except (ValueError, EOFError):
        return False  # the reader says what is wrong with it


def with_absolute_path(data: dict[str, Any]) -> dict[str, Any]:
    """The same settings, for use from any folder."""
    if TARGET in data or data["path"] is None:
        return data
    return data | {"path": str(Path(str(data["path"])).expanduser().absolute()), "name": None}


def with_seasons(config: Blueprint, panel: Panel) -> Panel:
    """With those that the model will get."""
    return panel.seasons_from(AUTO_CYCLES) if config.get(TARGET) == "torchgm.nn.Auto" else panel


def model_for(
    config: Blueprint, panel: Panel, trusted: Trusted, seed: int, dtype: torch.dtype
) -> tuple[Blueprint, StateSpaceModel, Panel]:
    """Fill in each `auto` of a model's config. Returns it, the model, and the data to suit.

    A plain module comes wrapped.
    """

    def attempt(shaped: Panel) -> tuple[Blueprint, Any]:
        blueprint = fill(config, _sizes(shaped) | {"input_dim": len(inputs)})
        torch.manual_seed(seed)
        return blueprint, build_model(blueprint, trusted).to(dtype)

    panel = with_seasons(config, panel)
    inputs = panel.given_inputs
    if panel.num_holidays and shrinks_holidays(attempt(panel)[1]):
        inputs = panel.own_inputs  # `suit` adds the holidays
    joint = config.get("obs_dim", 1) != 1
    blueprint, model = attempt(panel if joint else panel.univariate())
    if not isinstance(model, StateSpaceModel):
        if not joint and len(panel.columns) > 1:
            if takes_columns(attempt(panel)[1], panel):
                blueprint, model = attempt(panel)
            else:
                panel = panel.univariate()
        return blueprint, wrap(model, panel), panel
    if model.obs_dim > 1 and not joint:  # a class that fixes its own `obs_dim`
        blueprint, model = attempt(panel)
    return blueprint, model, suit(panel, model)


def record_of(panel: Panel) -> Record:
    """What a checkpoint keeps of the data: no values, but enough to know them again."""
    digest = hashlib.sha256()
    for x in (
        panel.values.nan_to_num(torch.inf),
        panel.inputs,
        None if panel.regular else panel.dt,
    ):
        digest.update(b"" if x is None else x.numpy().tobytes())
    return outline(panel) | {"sha256": digest.hexdigest()}


def _sizes(panel: Panel) -> dict[str, Any]:
    return {
        "obs_dim": len(panel.columns),
        "input_dim": len(panel.given_inputs),
        "num_series": len(panel) if len(panel) > 1 else None,
        "num_embeddings": len(panel),
        "period": panel.season,
    }


def fill(item: Any, sizes: dict[str, Any]) -> Any:
    """A config with `sizes` in place of each `auto`."""
    if isinstance(item, list):
        return [fill(entry, sizes) for entry in item]
    if not isinstance(item, dict):
        return item
    for key in (key for key in SIZES if item.get(key) == "auto" and key not in sizes):
        raise ValueError(f"model.{key}=auto cannot be found from these data: give a number")
    return {
        key: sizes[key] if value == "auto" and key in sizes else fill(value, sizes)
        for key, value in item.items()
    }
