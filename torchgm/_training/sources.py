"""A run's data: where they come from, what the model takes from them, and whether others match."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchgm._data import OPTIONS, DataError, Panel, embedded, read
from torchgm._data.clock import Clock
from torchgm._data.errors import listing
from torchgm._fitting.fit import _suit
from torchgm._training.blueprint import Blueprint, Trusted, build_model
from torchgm.nn import StateSpaceModel

Record = dict[str, Any]


def read_source(data: dict[str, Any]) -> Panel:
    """The panel that the `data` settings name: a file, or else an embedded series."""
    options = {name: data[name] for name in OPTIONS if data.get(name) is not None}
    if data.get("path") is not None:
        return read(str(data["path"]), **options)
    if data.get("name") is None:
        raise DataError("there are no data: give data.path=FILE")
    panel = read(embedded(data["name"]), **options)
    return replace(panel, source=data["name"])


def with_absolute_path(data: dict[str, Any]) -> dict[str, Any]:
    """The same settings, for use from any folder."""
    if data["path"] is None:
        return data
    return data | {"path": str(Path(str(data["path"])).expanduser().absolute()), "name": None}


def model_for(
    config: Blueprint, panel: Panel, trusted: Trusted, seed: int
) -> tuple[Blueprint, StateSpaceModel, Panel]:
    """Fill in each `auto` of a model's config. Returns it, the model, and the data to suit."""

    def attempt(shaped: Panel) -> tuple[Blueprint, StateSpaceModel]:
        blueprint = _fill(config, _sizes(shaped))
        torch.manual_seed(seed)
        return blueprint, build_model(blueprint, trusted)

    joint = config.get("obs_dim", 1) != 1
    blueprint, model = attempt(panel if joint else panel.univariate())
    if model.obs_dim > 1 and not joint:  # a class that fixes its own `obs_dim`
        blueprint, model = attempt(panel)
    return blueprint, model, _suit(panel, model)


def record_of(panel: Panel) -> Record:
    """What a checkpoint keeps of the data: no values, but enough to know them again."""
    digest = hashlib.sha256()
    for x in (
        panel.values.nan_to_num(torch.inf),
        panel.inputs,
        None if panel.regular else panel.dt,
    ):
        digest.update(b"" if x is None else x.numpy().tobytes())
    return {
        "options": panel.options,
        "names": list(panel.names),
        "columns": list(panel.columns),
        "inputs": list(panel.given_inputs),
        "time_unit": panel.clock.unit,
        "time_step": float(panel.clock.step),
        "season": panel.season,
        "sha256": digest.hexdigest(),
    }


def match(model: StateSpaceModel, record: Record, panel: Panel) -> tuple[StateSpaceModel, Panel]:
    """A trained model and new data, each as the other takes it. Series are matched by name."""
    _check_clock(model, record, panel)
    names = record["names"]
    if model.obs_dim == 1:
        panel = panel.univariate()
    else:
        _check_order("columns", record["columns"], panel.columns, panel)
    _check_order("inputs", record["inputs"], panel.given_inputs, panel)
    if model.num_series is not None and list(panel.names) != names:
        rows = {name: row for row, name in enumerate(names)}
        if unknown := [name for name in panel.names if name not in rows]:
            raise DataError(
                f"{panel.source}: the run has parameters for {listing(names, 3)}, but none for "
                f"{listing(unknown, 3)}. Train on these series, or with model.num_series=null "
                "for one set that serves any series"
            )
        model = model.select([rows[name] for name in panel.names])
    panel = _suit(panel, model)
    return model, panel.indexed(names) if hasattr(model, "num_embeddings") else panel


def _check_clock(model: StateSpaceModel, record: Record, panel: Panel) -> None:
    trained, clock = Clock(record["time_unit"], record["time_step"]), panel.clock
    if panel.time_name == "step" and clock == Clock("number", 1) and not model.continuous_time:
        return  # no times at all, as in an array
    if model.continuous_time or not clock.regular:
        if (trained.unit == "number") != (clock.unit == "number"):
            kinds = ("numbers", "dates") if trained.unit == "number" else ("dates", "numbers")
            raise DataError(
                "{}: the run's times were {}, and these are {}".format(panel.source, *kinds)
            )
    elif trained.unit != clock.unit or abs(trained.step / clock.step - 1) > 0.02:
        raise DataError(
            f"{panel.source}: the run's steps were {trained.name}, and these are {clock.name}. "
            "If they are the same with gaps, say so with data.frequency="
        )


def _check_order(role: str, trained: list[str], found: tuple[str, ...], panel: Panel) -> None:
    """Columns may have new names, but not each other's."""
    moved = any(name in trained and trained.index(name) != i for i, name in enumerate(found))
    if moved or len(found) != len(trained):
        raise DataError(
            f"{panel.source}: the run's {role} are {listing(trained) or 'none'}, in that order, "
            f"and these are {listing(found) or 'none'} (data.{role}=)"
        )


def _sizes(panel: Panel) -> dict[str, Any]:
    return {
        "obs_dim": len(panel.columns),
        "input_dim": len(panel.given_inputs),
        "num_series": len(panel) if len(panel) > 1 else None,
        "num_embeddings": len(panel),
        "period": panel.season,
    }


def _fill(item: Any, sizes: dict[str, Any]) -> Any:
    if isinstance(item, list):
        return [_fill(entry, sizes) for entry in item]
    if not isinstance(item, dict):
        return item
    return {
        key: sizes[key] if value == "auto" and key in sizes else _fill(value, sizes)
        for key, value in item.items()
    }
