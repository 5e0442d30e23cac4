"""The files that a command leaves in its folder."""

import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from torchgm._data import Panel, write_csv
from torchgm._data.errors import show
from torchgm._data.messages import for_command
from torchgm._data.splits import usual_horizon
from torchgm._fitting.abilities import METHODS, Abilities
from torchgm._fitting.report import Report, brief_dict, brief_text
from torchgm._fitting.result import fit_of
from torchgm._fitting.stopping import Ending
from torchgm._reports.holdout import Holdout
from torchgm._reports.summary import align, plain, skipping
from torchgm._training import contents, disk
from torchgm._training.settings import Settings, origins, quantiles
from torchgm.nn import Structural

SUMMARY = "summary.json"
RESULTS = (
    SUMMARY,
    *(f"{name}.csv" for name in contents.TABLES),
    *(f"{name}.png" for name in contents.PLOTS),
)
NO_TABLE = dict.fromkeys(
    [*METHODS, "log-likelihood", "AIC", "parameters"],
    "the data come as batches, and not as a table",
)


def choose_horizon(settings: Settings, panel: Panel) -> int:
    """The steps to forecast. Raises now if the data cannot be carried that far."""
    horizon = settings["forecast"]["horizon"]
    if horizon is None:
        horizon = usual_horizon(panel)
    if horizon:
        panel.extend(panel.steps_for(horizon))
    return horizon


def protect(data_path: Any, folder: Path) -> None:
    """Refuse a folder in which a result would take the place of the user's data."""
    if data_path is not None:
        source = Path(str(data_path)).expanduser().resolve()
        if source in [(folder / name).resolve() for name in RESULTS]:
            raise ValueError(
                f"the results would overwrite the data in {source.name}: set another hydra.run.dir="
            )


def earlier_results(folder: Path) -> list[str]:
    """Those of a finished run in `folder`, the summary first. Without one, no file is ours."""
    return [x for x in RESULTS if (folder / x).exists()] if (folder / SUMMARY).exists() else []


def skipped(abilities: Abilities) -> dict[str, str]:
    """The outputs that the model cannot give, each with the reason."""
    return abilities.skipped("log-likelihood", "AIC", "parameters")


def announce(omitted: dict[str, str]) -> None:
    """Say which outputs there will not be, a line for each reason."""
    if omitted:
        print(*skipping(omitted), sep="\n", end="\n\n", flush=True)


def write_results(
    folder: Path,
    settings: Settings,
    blueprint: dict[str, Any],
    fitted: Report,
    whole: Report,
    ending: Ending | None = None,
) -> dict[str, Any]:
    """Print the summary, write it with the tables and plots, and return it.

    `fitted` is the model on the data that the summary speaks of, and `whole` on all the data.
    """
    omitted, steps = skipped(fitted.abilities), settings["data"]["holdout"]
    horizon = 0 if "forecast" in omitted else choose_horizon(settings, whole.panel)
    holdout = Holdout(whole.model, whole.panel, steps, origins(settings)) if steps else None
    fitted.horizon = steps or horizon or 1
    errors = settings.get("standard_errors", False)
    if errors is None:
        errors = fitted.errors_are_quick
    elif errors and fitted.why_no_errors:
        errors, omitted["standard errors"] = False, fitted.why_no_errors
    if "parameters" in omitted:
        text, summary = (
            brief_text(fitted.model, fitted.ending),
            brief_dict(fitted.model, fitted.ending),
        )
        summary["num_observations"] = int(fitted.counts.sum())
    else:
        text, summary = (
            fitted.as_text(errors and fitted.model.num_series is None),
            fitted.as_dict(errors),
        )
    print(text, *([holdout] if holdout else []), sep="\n\n", end="\n\n", flush=True)
    summary |= {"holdout": None, "model": blueprint, "data": _describe(whole.panel)}
    if holdout:
        scored = whole.on(holdout.model, holdout.panel)
        summary["holdout"] = holdout.to_dict(scored.log_likelihood_after(holdout.past))
    fit = fit_of(whole)
    with _results(folder) as draft:
        if "parameters" not in omitted and len(table := fitted.parameter_table(errors)):
            draft.write("parameters.csv", partial(write_csv, table.reset_index()))
        for name, table in contents.tables(fit, holdout, horizon, quantiles(settings), omitted):
            draft.write(f"{name}.csv", partial(write_csv, table))
        answers = contents.answers(fit, fitted, errors, horizon, quantiles(settings), omitted)
        for name, table in answers.items():
            draft.write(f"{name}.csv", partial(write_csv, table))
        if settings["plots"]:
            _save(draft, contents.figures(fit, holdout, horizon, omitted))
            _save(draft, contents.curve(ending))
        summary = _write_summary(draft, summary, ending, None, omitted)
    if (events := answers.get("outliers")) is not None and len(events):
        time = show(events.iloc[0, list(events).index("kind") - 2])
        print(f"Outliers and breaks: {len(events):,} in outliers.csv, the first listed at {time}.")
    if not horizon and settings["forecast"]["horizon"] is None and "forecast" not in omitted:
        print("No forecast: it needs rows with the inputs, and no value, after the last value.")
    usual = isinstance(fitted.model, Structural) and settings["data"]["path"] is not None
    lost = holdout is not None and holdout.beat(holdout.best_baseline) is False
    if ending and (usual or lost) and fitted.advice:
        print(fitted.advice)
    _sign_off(folder, omitted)
    return summary


def write_brief(
    folder: Path, run: Any, ending: Ending, test: dict[str, float] | None, plots: bool
) -> dict[str, Any]:
    """The same for a run on batches, which has its losses and whatever its test logged."""
    print(brief_text(run.model, ending), end="\n\n", flush=True)
    if test:
        rows = [["test", ""], *([name, f"{value:.6g}"] for name, value in test.items())]
        print(align(rows), end="\n\n", flush=True)
    summary = brief_dict(run.model, ending) | {"holdout": None, "model": run._blueprint}
    summary["data"] = {
        "source": run.settings["data"].get("_target_") or run.settings["data"]["path"]
    }
    with _results(folder) as draft:
        if plots:
            _save(draft, contents.curve(ending))
        summary = _write_summary(draft, summary, ending, test, NO_TABLE)
    _sign_off(folder, NO_TABLE)
    return summary


@contextmanager
def _results(folder: Path) -> Iterator[disk.Draft]:
    """Files that take the place of earlier results once all are written. The summary comes last."""
    with disk.Draft(folder) as draft:
        try:
            yield draft
        except BaseException:
            if not earlier_results(folder):
                draft.publish()  # those that are whole are better than none
            raise
        disk.set_aside(folder, earlier_results(folder))
        draft.publish()
    shutil.rmtree(folder / disk.ASIDE, ignore_errors=True)


def _write_summary(
    draft: disk.Draft, summary: dict[str, Any], ending: Ending | None, test: Any, omitted: Any
) -> dict[str, Any]:
    ending = ending or Ending()
    best = ending.best or {}
    summary = summary | plain(
        {
            "loss": ending.losses[-1] if ending.losses else None,
            "val_loss": best.get("val_loss"),
            "best_epoch": best.get("epoch"),
            "test": test,
            "skipped": omitted,
        }
    )
    draft.write(SUMMARY, lambda path: path.write_text(json.dumps(summary, indent=2) + "\n"))
    return summary


def _save(draft: disk.Draft, figures: Iterable[tuple[str, Any]]) -> None:
    for name, figure in figures:
        draft.write(f"{name}.png", figure.savefig)


def _sign_off(folder: Path, omitted: dict[str, str]) -> None:
    without = f" (skipped: {', '.join(omitted)})" if omitted else ""
    print(f"Results are in {shown(folder)}{without}", flush=True)


def shown(path: Path) -> Path:
    """A path as the user would type it."""
    return path.relative_to(Path.cwd()) if Path.cwd() in path.parents else path


def _describe(panel: Panel) -> dict[str, Any]:
    return {
        "source": panel.source,
        "time": panel.time_name,
        "frequency": panel.frequency,
        "season": panel.season,
        "columns": list(panel.columns),
        "inputs": list(panel.given_inputs),
        "notes": list(map(for_command, panel.notes)),
    }
