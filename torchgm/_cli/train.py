"""`torchgm-train`: one run, a sweep of them, or the rest of a run that was stopped."""

import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from torchgm._cli.arguments import quote_free_text, with_overrides
from torchgm._cli.command import INTERRUPTED, MISTAKES, brief_errors, complain, run_task
from torchgm._cli.own_classes import without_leftovers
from torchgm._cli.resuming import Resumption
from torchgm._fitting.stopping import Stop
from torchgm._reports.summary import align
from torchgm._training import jobs
from torchgm._training.outputs import shown
from torchgm._training.processes import writes_outputs
from torchgm._training.settings import Settings

# Every process of a launcher such as torchrun starts here, and only the first gets a folder.
_NO_FOLDER = ["hydra.run.dir=.", "hydra.output_subdir=null"]


def main(argv: list[str] | None = None) -> None:
    """Run the command line `argv`, or that of this process."""
    swept: list[tuple[str, dict[str, Any] | None]] = []

    def task(settings: Settings, folder: Path) -> None:
        sweeping = HydraConfig.get().mode == RunMode.MULTIRUN
        label = f"{folder.name}: {' '.join(HydraConfig.get().overrides.task)}"
        if settings["resume"] is not None and not resumption:
            raise ValueError("resume= belongs on the command line")
        try:
            if resumption:
                summary = jobs.train(resumption.settings(settings), folder, resumption.checkpoint)
            else:
                summary = jobs.train(without_leftovers(settings), folder)
        except MISTAKES as error:
            if not sweeping:
                raise
            complain(error)  # and go on: one job's failure must not cost the others
            return swept.append((label, None))
        if summary and summary["stop_reason"] == Stop.INTERRUPTED:
            print(f"To go on, run again with resume={shown(folder)}")
            raise SystemExit(INTERRUPTED)
        if summary and sweeping:
            swept.append((label, summary))

    with brief_errors():
        arguments = quote_free_text(sys.argv[1:] if argv is None else argv)
        if resumption := Resumption.asked_by(arguments):
            arguments = resumption.arguments
        if not writes_outputs():
            arguments = with_overrides(arguments, _NO_FOLDER)
        run_task("train", arguments, task)
    if swept:
        print("\n" + _compare(swept))
    if any(summary is None for _, summary in swept):
        raise SystemExit(1)


def _compare(swept: list[tuple[str, dict[str, Any] | None]]) -> str:
    """The jobs of a sweep side by side, each labelled by the overrides that set it apart."""
    common = set.intersection(*(set(label.split()[1:]) for label, _ in swept))
    figures = [_figures(summary) if summary else {} for _, summary in swept]
    names = list(dict.fromkeys(name for found in figures for name in found))
    rows = [["job", "stop reason", *names]]
    for (label, summary), found in zip(swept, figures, strict=True):
        cells = [f"{found[name]:.3f}" if name in found else "-" * bool(summary) for name in names]
        own = " ".join(word for word in label.split() if word not in common)
        rows.append([own, summary["stop_reason"] if summary else "failed", *cells])
    return align(rows)


def _figures(summary: dict[str, Any]) -> dict[str, float]:
    """Those that a job has."""
    found = {
        "log-likelihood": summary["log_likelihood"],
        "AIC": summary["aic"],
        "held-out MASE": summary["holdout"] and summary["holdout"]["model"]["mase"],
        "loss": summary["loss"] if summary["log_likelihood"] is None else None,
        "val_loss": summary["val_loss"],
    }
    return {name: x for name, x in (found | (summary["test"] or {})).items() if x is not None}
