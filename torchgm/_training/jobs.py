"""The two jobs from end to end: training on a file, and applying a run to one."""

import json
from pathlib import Path
from typing import Any

import torch

from torchgm._algebra.errors import NumericalError
from torchgm._data import OPTIONS, DataError, Panel, embedded
from torchgm._fitting.result import Fit
from torchgm._fitting.tables import arguments
from torchgm._training import outputs, sources
from torchgm._training.blueprint import targets
from torchgm._training.checkpoint import FILE_NAME, progress, read_checkpoint, write_checkpoint
from torchgm._training.holdout import training_part
from torchgm._training.processes import writes_outputs
from torchgm._training.run import Run
from torchgm._training.settings import DTYPES, Settings, check_shared, check_training
from torchgm.nn import StateSpaceModel

Summary = dict[str, Any]


def train(
    settings: Settings, folder: Path, resumed: dict[str, Any] | None = None
) -> Summary | None:
    """Fit, or go on with the `resumed` checkpoint. Only the first process returns the summary."""
    check_training(settings)
    outputs.protect(settings["data"]["path"], folder)
    first = writes_outputs()
    found = sources.read_source(settings["data"])
    if first:
        print(found.describe(), end="\n\n", flush=True)
    # The user has named a new run's classes, but a stored run's could be anyone's.
    trusted = settings["trusted"] if resumed else list(targets(settings["model"]))
    config = resumed["model"] if resumed else settings["model"]
    blueprint, model, whole = sources.model_for(config, found, trusted, settings["seed"])
    panel = training_part(whole, settings["data"]["holdout"] or 0)
    outputs.choose_horizon(settings, whole)
    header = _header(settings, blueprint, panel)

    tensors = arguments(model.to(DTYPES[settings["trainer"]["precision"]]), panel)
    if resumed is None:
        _start(model, *tensors)
    elif resumed["data"]["sha256"] == header["data"]["sha256"]:
        model = Run(resumed, trusted).model
    else:
        raise DataError(f"{found.source} has changed since this run began: start a new run")

    if model.num_free_parameters:
        from torchgm._training.launch import optimise  # Lightning takes long to import

        optimise(model, tensors, settings, folder, header, resumed and resumed["training"])
    elif first:
        outputs.clear(folder)
        write_checkpoint(
            folder, header | progress(dict(model.state_dict()), [], ["converged"], [0])
        )
    return _report(settings, folder, trusted, panel, whole) if first else None


def predict(settings: Settings, run: Run, folder: Path) -> Summary:
    """Smooth and forecast the data that `settings` name, or else the run's own."""
    usual = run.settings["forecast"]
    if run._record["inputs"] or not usual["horizon"]:  # then the data at hand decide
        usual = usual | {"horizon": None}
    check_shared(settings)
    given = {key: value for key, value in settings["forecast"].items() if value is not None}
    settings = settings | {"forecast": usual | given}
    data = settings["data"]
    options = {name: data[name] for name in OPTIONS if data[name] is not None}
    source: Any = None if data["path"] is None else str(data["path"])
    if source is None and data["name"] is not None:
        source = embedded(data["name"])
    found = run._read(source, options)
    print(found.describe(), end="\n\n", flush=True)
    fit = run._fit(found)
    outputs.choose_horizon(settings, fit._panel)
    if (folder / FILE_NAME).exists():
        raise ValueError(f"{outputs.shown(folder)} holds a run: set another hydra.run.dir=")
    outputs.protect(run.settings["data"]["path"] if source is None else data["path"], folder)
    outputs.clear(folder)
    return outputs.write_results(folder, settings, run._blueprint, fit, fit, [])


def _header(settings: Settings, blueprint: dict[str, Any], panel: Panel) -> dict[str, Any]:
    """The sections of the checkpoint that training leaves alone."""
    kept = {key: value for key, value in settings.items() if key not in ("resume", "trusted")}
    kept["data"] = sources.with_absolute_path(settings["data"])
    kept["logger"] = (settings.get("logger") or {}).get("_target_")
    header = {"settings": kept, "data": sources.record_of(panel), "model": blueprint}
    return json.loads(json.dumps(header))  # NumPy's numbers and strings would not load


def _start(model: StateSpaceModel, y: torch.Tensor, inputs: Any, dt: Any) -> None:
    model.initialize(y, inputs=inputs, dt=dt)
    try:
        with torch.no_grad():
            model(y, inputs=inputs, dt=dt)
    except NumericalError as error:
        raise NumericalError(f"the loss is not finite at the starting values: {error}") from error


def _report(settings: Settings, folder: Path, trusted: Any, panel: Panel, whole: Panel) -> Summary:
    """Results come from the file, so they are those of the saved model whatever happened."""
    run = Run(read_checkpoint(folder), trusted)
    training = run._training
    if training["failure"]:
        advice = "Try other starting values, with +model.values"
        if training["losses"] and "lr" in settings["optimizer"]:
            advice = f"Go on from it with resume={outputs.shown(folder)} and a lower optimizer.lr"
        raise NumericalError(
            f"training stopped in epoch {len(training['losses']) + 1}: {training['failure']}\n"
            f"The last good checkpoint is {outputs.shown(folder / FILE_NAME)}. {advice}."
        )
    fitted = Fit(run.model, panel, training["stop_reasons"], training["steps"])
    on_all = fitted if panel is whole else Fit(run.model, whole)
    return outputs.write_results(
        folder, settings, run._blueprint, fitted, on_all, training["losses"]
    )
