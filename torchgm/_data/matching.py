"""Data as a model takes them, and new data as a fitted model does.

In messages, `owner` is what the user calls the holder of that model: a "fit" or a "run".
"""

import inspect
from dataclasses import replace
from typing import Any

from torchgm._data.clock import Clock
from torchgm._data.errors import DataError, listing, show
from torchgm._data.messages import Message, option, say
from torchgm._data.options import RELEASED, Settled
from torchgm._data.panel import Panel
from torchgm._engines.diagnosis import warn
from torchgm.nn import Auto
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._holidays import make_room
from torchgm.nn._open_times import count_open_steps, follows_open_steps, in_open_steps
from torchgm.nn._traits import traits_of

Record = dict[str, Any]


def suit(panel: Panel, model: StateSpaceModel) -> Panel:
    """The data as this model takes them."""
    name = type(model).__name__
    if not model.continuous_time:
        panel.require_regular(name)
    if model.obs_dim == 1:
        panel = panel.univariate()
    adapt(model, panel.settled or RELEASED, len(panel.own_inputs))
    traits = traits_of(model)
    if traits.keyed_by_series and panel.tracks[0].number is None:
        panel = panel.indexed()
    sizes = {"obs_dim": (panel.values.shape[2], "value columns")}
    if model.num_series is not None:
        sizes["num_series"] = len(panel), "series"
    if not traits.keyed_by_series:
        sizes["input_dim"] = len(panel.input_names), "inputs"
    if traits.last_input and not panel.input_names:
        need = f"{panel.source}: this {name} reads {traits.last_input} from the last input"
        raise DataError(say("{}, but the data have none: name that column with {inputs}", need))
    for argument, (size, what) in sizes.items():
        if getattr(model, argument) != size:
            has = f"this {name} has {argument}={getattr(model, argument)}"
            text = "{}, but the number of {} in the data is {}" + ". Note: {}" * len(panel.notes)
            raise ValueError(say(text, has, what, size, *panel.notes))
    if found := model.outside_support(panel.values, panel.inputs):
        (row, step, column), problem = found
        name = panel.names[row] if panel.ids else panel.columns[column]
        time = panel._as_written(panel.times[row][step : step + 1])[0]
        raise DataError(
            f"{panel.source}: {show(name)} at {panel.time_name} {show(time)} (row {step + 1} of "
            f"the series) {problem}"
        )
    return panel


def adapt(model: Any, settled: Settled, own: int | None = None) -> None:
    """Change a model for what its user could not count: holidays, kinds and open steps."""
    holidays = len(settled.get("holidays", {}).get("names", ()))
    if "released" not in settled:
        make_room(model, holidays, own, len(settled.get("kinds", ())))
        count_open_steps(model, settled.get("periods", ()))


def needs_every_step(model: Any, panel: Panel) -> bool:
    """Whether to read again with the closed times, which this model may count. Warns if so."""
    if not (cycles := panel.clock.open_periods()) or "open_times" in panel.options:
        return False
    periods = model.periods if isinstance(model, Auto) else list(panel.seasons)
    follows = isinstance(model, Auto) or follows_open_steps(model, cycles)
    if follows and in_open_steps(periods, cycles) == periods:
        return False
    text = (
        "the model may count closed times, so they stay as steps, whose forecasts mean nothing. "
        "Set {open_times:true} for a week of {} steps, or {open_times:false} to keep them"
    )
    warn(say(text, len(panel.clock.open or ())), UserWarning)
    return True


def settled_in(record: Record) -> Settled:
    return record.get("reading", RELEASED)


def asks_for_dt(model: Any) -> bool:
    """Whether any module wants `dt` even where the steps are evenly spaced."""
    dt = inspect.signature(model.forward).parameters.get("dt") if model is not None else None
    return bool(getattr(model, "continuous_time", False) or (dt and dt.default is dt.empty))


def outline(panel: Panel) -> Record:
    """What it takes to read other data as these were read, and to see that they are alike."""
    if panel.origin:
        return panel.origin
    record = {
        "options": panel.options,
        "names": list(panel.names),
        "columns": list(panel.columns),
        "inputs": list(panel.given_inputs),
        "time_unit": panel.clock.unit,
        "time_step": float(panel.clock.step),
        "season": panel.season,
    }
    record |= {"reading": panel.settled} if panel.settled else {}
    keys = {x.number: name for x, name in zip(panel.tracks, panel.names, strict=True)}
    if None not in keys and list(keys) != list(range(len(panel))):  # a keyed model knows others
        record["keys"] = [keys.get(i, "") for i in range(1 + max(filter(None, keys)))]
    return record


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
            text = (
                "{}: the {} has parameters for {}, but none for {}. "
                "Train on these series, or with {} for one set that serves any series"
            )
            lists = listing(names, 3), listing(unknown, 3)
            shared = Message("num_series=None", "model.num_series=null")
            raise DataError(say(text, panel.source, owner, *lists, shared))
        model = model.select([rows[name] for name in panel.names])
        names = list(panel.names)
    keys = record.get("keys", record["names"])
    if traits_of(model).keyed_by_series:
        panel = panel.indexed(keys)
    # Other data are matched to what the model was trained on, but read as these were.
    options = panel.options or record["options"]
    origin = record | {"names": names, "keys": keys, "options": options, "season": panel.season}
    return model, replace(suit(panel, model), origin=origin)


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
        were = f"{panel.source}: the {owner}'s steps were {trained.name}"
        text = "{}, and these are {}. If they are the same with gaps, say so with {frequency}"
        raise DataError(say(text, were, clock.name))
    elif tuple(settled_in(record).get("open") or ()) != (clock.open or ()):
        text = "{}: the {}'s data were open at other times than these: set {open_times:false}"
        raise DataError(say(text, panel.source, owner))


def check_order(
    role: str, trained: list[str], found: tuple[str, ...], panel: Panel, owner: str
) -> None:
    """Columns may have new names, but not each other's."""
    moved = any(name in trained and trained.index(name) != i for i, name in enumerate(found))
    if moved or len(found) != len(trained):
        were = f"{panel.source}: the {owner}'s {role} are {listing(trained) or 'none'}"
        text = "{}, in that order, and these are {} ({})"
        raise DataError(say(text, were, listing(found) or "none", option(role)))
