"""The two jobs from end to end: training on a file, and applying a run to one."""

import json
from pathlib import Path
from typing import Any

import torch

from torchgm._algebra.errors import NumericalError
from torchgm._data import OPTIONS, DataError, embedded
from torchgm._data.matching import needs_every_step
from torchgm._fitting.abilities import METHODS, Wrapped, unwrapped
from torchgm._fitting.report import brief_dict
from torchgm._fitting.stopping import Ending, Stop
from torchgm._forecasting.result import report_kind
from torchgm._training import disk, outputs, requeue, sources
from torchgm._training.blueprint import require_trust, targets
from torchgm._training.checkpoint import FILE_NAME, progress, read_checkpoint, write_checkpoint
from torchgm._training.processes import writes_outputs
from torchgm._training.run import Run
from torchgm._training.settings import Settings, check_auto, check_shared, check_training
from torchgm._training.table_run import TableRun
from torchgm.nn import Auto

Summary = dict[str, Any]

_LOGS = ("metrics.csv", "hparams.yaml")  # which Lightning's loggers wipe as they start


def train(
    settings: Settings,
    folder: Path,
    resumed: dict[str, Any] | None = None,
    note: Path | None = None,
) -> Summary | None:
    """Fit, or go on with the `resumed` checkpoint. Only the first process returns the summary.

    Args:
        note: From `requeue.note_for`.
    """
    check_training(settings)
    first = writes_outputs()
    config = resumed["model"] if resumed else settings["model"]
    # The user has named a new run's classes, but a stored run's could be anyone's.
    named = [config, settings["data"]]
    trusted = settings["trusted"] if resumed else list(targets(named))
    require_trust(named, trusted)
    job = _prepare(settings, config, trusted, folder, resumed and resumed["data"])
    method, table = settings["optimizer"]["name"], isinstance(job, TableRun)
    if isinstance(job.model, Auto):
        check_auto(settings, table)
        method = "auto"
    header = _header(settings, job.blueprint, job.record)
    if earlier := requeue.checkpoint_for(note, header):
        resumed = earlier
        if first:
            epochs = len(earlier["training"]["losses"])
            print(f"Slurm restarted this job, which goes on after epoch {epochs}.\n")
    if resumed and resumed["data"]["sha256"] != header["data"]["sha256"]:
        source = job.whole.source if isinstance(job, TableRun) else "the data"
        raise DataError(f"{source} has changed since this run began: start a new run")
    job.begin(Run(resumed, trusted).model if resumed else None)

    model = unwrapped(job.model)
    omitted = outputs.skipped(job.abilities) if table else outputs.NO_TABLE
    if table and "forecast" not in omitted:
        outputs.choose_horizon(settings, job.whole)
    if brief_dict(model, Ending())["num_free_parameters"]:
        from torchgm._training import batches, callbacks, launch  # Lightning takes long to import

        data = job.datamodule()
        if first and job.tensors is None:
            print(batches.describe(data), end="\n" * (1 + (not omitted)), flush=True)
        if first:
            outputs.announce(omitted)
        saved = resumed and resumed["training"]
        saving = callbacks.Saving(folder, header, settings["checkpoint_seconds"], note)
        with disk.advising(folder), disk.restoring(folder / "logs", _LOGS if first else ()):
            launch.optimise(method, model, data, job.tensors, settings, saving, saved)
    elif job.tensors is None:
        raise ValueError(f"this {type(model).__name__} has no parameters to train")
    elif first:
        sections = header | progress(dict(model.state_dict()), [], [Stop.CONVERGED], [0])
        write_checkpoint(folder, sections, [] if resumed else outputs.earlier_results(folder))
    with disk.advising(folder):
        return _report(settings, folder, trusted, job) if first else None


def predict(settings: Settings, run: Run, folder: Path) -> Summary:
    """Smooth and forecast the data that `settings` name, or else the run's own."""
    usual = run.settings["forecast"]
    if run._record.get("inputs") or not usual["horizon"]:  # then the data at hand decide
        usual = usual | {"horizon": None}
    check_shared(settings)
    given = {key: value for key, value in settings["forecast"].items() if value is not None}
    settings = settings | {"forecast": usual | given}
    data = settings["data"]
    options = {name: data[name] for name in OPTIONS if data.get(name) is not None}
    source: Any = None if data["path"] is None else str(data["path"])
    if source is None and data["name"] is not None:
        source = embedded(data["name"])
    found = run._read(source, options)
    print(found.describe(), end="\n\n", flush=True)
    report = run._report(found)
    abilities = report.abilities
    if len(abilities.lacking) == len(METHODS):
        raise ValueError(
            f"this {type(run.model).__name__} can neither forecast nor smooth: "
            "call gm.load(run).model in Python"
        )
    abilities.check_holdout(data["holdout"])
    outputs.announce(outputs.skipped(abilities))
    if "forecast" not in abilities.lacking:
        outputs.choose_horizon(settings, report.panel)
    if (folder / FILE_NAME).exists():
        raise ValueError(f"{outputs.shown(folder)} holds a run: set another hydra.run.dir=")
    outputs.protect(run.settings["data"]["path"] if source is None else data["path"], folder)
    return outputs.write_results(folder, settings, run._blueprint, report, report)


def _prepare(
    settings: Settings, config: dict[str, Any], trusted: Any, folder: Path, record: Any
) -> Any:
    """A `TableRun` or a `StreamRun`. The `record` is that of a run that is resumed."""
    if sources.is_stream(settings["data"]):
        from torchgm._training.batches import StreamRun

        return StreamRun.of(settings, config, trusted)
    outputs.protect(settings["data"]["path"], folder)
    found = sources.read_source(settings["data"], record)
    if found.clock.open and not record:
        model = sources.model_for(config, found, trusted, settings["seed"], torch.float64)[1]
        if needs_every_step(model, found):
            found = sources.read_source(settings["data"], open_times=False)
    if writes_outputs():
        print(sources.with_seasons(config, found).describe(), end="\n\n", flush=True)
    return TableRun.of(settings, config, trusted, found)


def _header(settings: Settings, blueprint: dict[str, Any], record: Any) -> dict[str, Any]:
    """The sections of the checkpoint that training leaves alone."""
    kept = {key: value for key, value in settings.items() if key not in ("resume", "trusted")}
    kept["data"] = sources.with_absolute_path(settings["data"])
    kept["logger"] = (settings.get("logger") or {}).get("_target_")
    header = {"settings": kept, "data": record, "model": blueprint}
    return json.loads(json.dumps(header))  # NumPy's numbers and strings would not load


def _report(settings: Settings, folder: Path, trusted: Any, job: Any) -> Summary:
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
    ending = Ending.of_run(training, settings)
    if not isinstance(job, TableRun):
        from torchgm._training import launch

        interrupted = ending.reason == Stop.INTERRUPTED
        test = None if interrupted else launch.test(run.model, job.data, settings, folder)
        return outputs.write_brief(folder, run, ending, test, settings["plots"])
    model = run.model
    if isinstance(job.model, Wrapped):
        model, job.model.module = job.model, run.model
    fitted = report_kind(model)(model, job.panel, ending, job.abilities)
    fitted.warn_of_unseen()
    whole = fitted if job.panel is job.whole else fitted.on(model, job.whole)
    return outputs.write_results(folder, settings, run._blueprint, fitted, whole, ending)
