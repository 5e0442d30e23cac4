"""`torchgm-predict`: a finished run on its own data, or on new data."""

import sys
from pathlib import Path

from hydra.utils import get_original_cwd

from torchgm._cli.arguments import quote_free_text
from torchgm._cli.command import brief_errors, run_task
from torchgm._training import jobs
from torchgm._training.checkpoint import FILE_NAME
from torchgm._training.outputs import shown
from torchgm._training.run import load
from torchgm._training.settings import Settings


def main(argv: list[str] | None = None) -> None:
    """Run the command line `argv`, or that of this process."""
    with brief_errors():
        run_task("predict", quote_free_text(sys.argv[1:] if argv is None else argv), _task)


def _task(settings: Settings, folder: Path) -> jobs.Summary:
    path = _newest_run() if settings["run"] is None else str(settings["run"])
    run = load(path, trusted=settings["trusted"])
    print(f"Using the {type(run.model).__name__} in {path}\n", flush=True)
    return jobs.predict(settings, run, folder)


def _newest_run() -> Path:
    found = list(Path(get_original_cwd(), "outputs").glob(f"*/*/{FILE_NAME}"))
    if not found:
        raise FileNotFoundError("there is no run under outputs/: train first, or give run=FOLDER")
    return shown(max(found, key=lambda path: path.stat().st_mtime).parent)
