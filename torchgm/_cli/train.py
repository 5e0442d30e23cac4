"""`torchgm-train`: one run, a sweep of them, or the rest of a run that was stopped."""

import sys
from functools import partial
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_original_cwd

from torchgm._cli.arguments import quote_free_text, with_overrides
from torchgm._cli.command import INTERRUPTED, brief_errors, run_task
from torchgm._cli.own_classes import without_leftovers
from torchgm._cli.resuming import Resumption
from torchgm._fitting.stopping import Stop
from torchgm._training import jobs, requeue
from torchgm._training.outputs import shown
from torchgm._training.processes import writes_outputs
from torchgm._training.settings import Settings

# Every process of a launcher such as torchrun starts here, and only the first gets a folder.
_NO_FOLDER = ["hydra.run.dir=.", "hydra.output_subdir=null"]


def main(argv: list[str] | None = None) -> None:
    """Run the command line `argv`, or that of this process."""
    with brief_errors():
        arguments = quote_free_text(sys.argv[1:] if argv is None else argv)
        if resumption := Resumption.asked_by(arguments):
            arguments = resumption.arguments
        if not writes_outputs():
            arguments = with_overrides(arguments, _NO_FOLDER)
        run_task("train", arguments, partial(_task, resumption), table=True)


def _task(resumption: Resumption | None, settings: Settings, folder: Path) -> jobs.Summary | None:
    if resumption:
        summary = jobs.train(resumption.settings(settings), folder, resumption.checkpoint)
    elif settings["resume"] is not None:
        raise ValueError("resume= belongs on the command line")
    else:
        about = HydraConfig.get()
        note = requeue.note_for(get_original_cwd(), about.job.config_name, *about.overrides.task)
        summary = jobs.train(without_leftovers(settings), folder, note=note)
    if summary and summary["stop_reason"] == Stop.INTERRUPTED:
        print(f"To go on, run again with resume={shown(folder)}")
        raise SystemExit(INTERRUPTED)
    return summary
