"""Finding a run again when Slurm restarts its job.

The command is the same, but the folder may be named after the time. So each run leaves a note of
its folder, at a place that all processes of the job can work out.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchgm._training.checkpoint import read_checkpoint


def note_for(directory: str, *command: Any) -> Path | None:
    """The note of a command that was typed in `directory`; None outside Slurm."""
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return None
    digest = hashlib.sha256(repr(command).encode()).hexdigest()[:12]
    return Path(directory, "outputs", ".slurm", f"{job}-{digest}")


def leave(note: Path | None, folder: Path) -> None:
    """Say that `folder` now holds the run's checkpoint."""
    if note:
        with suppress(OSError):  # a directory that is read-only must not end the run
            note.parent.mkdir(parents=True, exist_ok=True)
            note.write_bytes(os.fsencode(folder))


def checkpoint_for(note: Path | None, header: dict[str, Any]) -> dict[str, Any] | None:
    """That of this job before its restart, if it is of the same model, data and optimiser."""
    if not note or os.environ.get("SLURM_RESTART_COUNT", "0") == "0":
        return None
    try:
        found = read_checkpoint(os.fsdecode(note.read_bytes()))
    except (OSError, ValueError):  # it had not got so far
        return None
    return found if _identity(found) == _identity(header) else None


def _identity(sections: dict[str, Any]) -> list[Any]:
    shaping = ("data", "optimizer", "validation", "seed")
    return [sections["model"], sections["data"], *map(sections["settings"].get, shaping)]
