"""Data as a model takes them, and new data as a fitted model does.

In messages, `owner` is what the user calls the holder of that model: a "fit" or a "run".
"""

import inspect
import re
from typing import Any

from torchgm._data.clock import Clock
from torchgm._data.errors import DataError, listing, show
from torchgm._data.panel import Panel
from torchgm.nn._base import StateSpaceModel

Record = dict[str, Any]


def in_python(text: str) -> str:
    """A message of the reader's, with its overrides spelt as keyword arguments."""
    return re.sub(r"\bdata\.(?=\w+=)", "", text)


def suit(panel: Panel, model: StateSpaceModel) -> Panel:
    """The data as this model takes them."""
    name = type(model).__name__
    if not model.continuous_time:
        panel.require_regular(name)
    if model.obs_dim == 1:
        panel = panel.univariate()
    if hasattr(model, "num_embeddings"):
        panel = panel.indexed()
    sizes = {"obs_dim": (panel.values.shape[2], "value columns")}
    if model.num_series is not None:
        sizes["num_series"] = len(panel), "series"
    if not hasattr(model, "num_embeddings"):
        sizes["input_dim"] = len(panel.input_names), "inputs"
    family_inputs = getattr(getattr(model, "_family", None), "input_dim", 0)
    if family_inputs and not panel.input_names:
        raise DataError(
            f"{panel.source}: this {name} reads the exposure or the trials from the last input, "
            "but the data have no inputs: name that column with inputs= (or data.inputs=)"
        )
    for argument, (size, what) in sizes.items():
        if getattr(model, argument) != size:
            raise ValueError(
                f"this {name} has {argument}={getattr(model, argument)}, "
                f"but the number of {what} in the data is {size}"
                + "".join(f". Note: {in_python(note)}" for note in panel.notes)
            )
    if found := model._outside(panel.values, panel.inputs):
        (row, step, column), problem = found
        name = panel.names[row] if panel.ids else panel.columns[column]
        time = panel._as_written(panel.times[row][step : step + 1])[0]
        raise DataError(
            f"{panel.source}: {show(name)} at {panel.time_name} {show(time)} (row {step + 1} of "
            f"the series) {problem}"
        )
    return panel


def asks_for_dt(model: Any) -> bool:
    """Whether any module wants `dt` even where the steps are evenly spaced."""
    dt = inspect.signature(model.forward).parameters.get("dt") if model is not None else None
    return bool(getattr(model, "continuous_time", False) or (dt and dt.default is dt.empty))


def outline(panel: Panel) -> Record:
    """What it takes to read other data as these were read, and to see that they are alike."""
    return {
        "options": panel.options,
        "names": list(panel.names),
        "columns": list(panel.columns),
        "inputs": list(panel.given_inputs),
        "time_unit": panel.clock.unit,
        "time_step": float(panel.clock.step),
        "season": panel.season,
    }


def match(
    model: StateSpaceModel, record: Record, panel: Panel, owner: str
) -> tuple[StateSpaceModel, Panel]:
    """A trained model and new data, each as the other takes it. Series are matched by name."""
    _check_clock(model, record, panel, owner)
    names = record["names"]
    if model.obs_dim == 1:
        panel = panel.univariate()
    else:
        check_order("columns", record["columns"], panel.columns, panel, owner)
    check_order("inputs", record["inputs"], panel.given_inputs, panel, owner)
    if model.num_series is not None and list(panel.names) != names:
        rows = {name: row for row, name in enumerate(names)}
        if unknown := [name for name in panel.names if name not in rows]:
            shared = "model.num_series=null" if owner == "run" else "num_series=None"
            raise DataError(
                f"{panel.source}: the {owner} has parameters for {listing(names, 3)}, but none for "
                f"{listing(unknown, 3)}. Train on these series, or with {shared} "
                "for one set that serves any series"
            )
        model = model.select([rows[name] for name in panel.names])
    panel = suit(panel, model)
    return model, panel.indexed(names) if hasattr(model, "num_embeddings") else panel


def _check_clock(model: StateSpaceModel, record: Record, panel: Panel, owner: str) -> None:
    trained, clock = Clock(record["time_unit"], record["time_step"]), panel.clock
    if panel.time_name == "step" and clock == Clock("number", 1) and not model.continuous_time:
        return  # no times at all, as in an array
    if model.continuous_time or not clock.regular:
        if (trained.unit == "number") != (clock.unit == "number"):
            kinds = ("numbers", "dates") if trained.unit == "number" else ("dates", "numbers")
            raise DataError(
                f"{panel.source}: the {owner}'s times were {kinds[0]}, and these are {kinds[1]}"
            )
    elif trained.unit != clock.unit or abs(trained.step / clock.step - 1) > 0.02:
        raise DataError(
            f"{panel.source}: the {owner}'s steps were {trained.name}, and these are "
            f"{clock.name}. If they are the same with gaps, say so with data.frequency="
        )


def check_order(
    role: str, trained: list[str], found: tuple[str, ...], panel: Panel, owner: str
) -> None:
    """Columns may have new names, but not each other's."""
    moved = any(name in trained and trained.index(name) != i for i, name in enumerate(found))
    if moved or len(found) != len(trained):
        raise DataError(
            f"{panel.source}: the {owner}'s {role} are {listing(trained) or 'none'}, in that "
            f"order, and these are {listing(found) or 'none'} (data.{role}=)"
        )
