"""The file that holds a run: tensors and plain values only, under a format version."""

import io
import os
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchgm._training import disk

FORMAT = 3  # 2 lacks `reading` in its data, for which `settled_in` has the rules of that time
FILE_NAME = "checkpoint.pt"
_SECTIONS = ("settings", "data", "model", "state_dict", "training")


def progress(
    weights: dict[str, Any],
    losses: list[float],
    stop_reasons: list[str],
    steps: list[int],
    resume: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The sections that change as training goes on. `resume` is the optimiser's own."""
    training = {"losses": list(losses), "stop_reasons": [*map(str, stop_reasons)], "steps": steps}
    training |= _unvalidated() | {"failure": None, "resume": resume}
    return {"state_dict": weights, "training": training}


def _unvalidated() -> dict[str, Any]:
    return {"val_losses": [], "best": None, "per_value": False}


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """It had no validation and no windows. Any settings of those names were the user's own."""
    settings = content["settings"] | {"validation": None, "early_stopping": None}
    settings["data"] = settings["data"] | {"window": None, "stride": None, "split": None}
    training = content["training"] | _unvalidated()
    return content | {"format_version": 2, "settings": settings, "training": training}


def write_checkpoint(folder: Path, sections: dict[str, Any], displaced: Sequence[str] = ()) -> None:
    """Save a run in `folder`. A crash at any point leaves the checkpoint before it intact.

    Args:
        displaced: Results of that checkpoint, which are set aside with it.
    """
    content = io.BytesIO()  # torch's writer would hide a full disk behind an error of its own
    torch.save({"format_version": FORMAT, **sections}, content)
    with disk.Draft(folder) as draft:
        draft.write(FILE_NAME, lambda path: path.write_bytes(content.getbuffer()))
        disk.set_aside(folder, displaced, copied=FILE_NAME)
        draft.publish()


def find_checkpoint(run: str | os.PathLike[str]) -> Path:
    """The checkpoint of a run that is named by its folder, or by the file itself."""
    path = Path(run).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"there is no run at {path}")
    if path.is_dir() and not (path / FILE_NAME).is_file():
        inside = max([*path.glob(f"*/{FILE_NAME}"), *path.glob(f"*/*/{FILE_NAME}")], default=None)
        hint = f"; name one run, such as {inside.parent}" if inside else ""
        raise FileNotFoundError(f"{path} holds no {FILE_NAME}{hint}")
    return path / FILE_NAME if path.is_dir() else path


def read_checkpoint(run: str | os.PathLike[str]) -> dict[str, Any]:
    """The sections of a run's checkpoint, on the CPU. No code in the file is run."""
    path = find_checkpoint(run)
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":  # before 2.6, torch ran code from its older format
            raise ValueError(f"{path} is not a torchgm checkpoint")
        file.seek(0)
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} is not a torchgm checkpoint, which holds only tensors and plain values"
            ) from error
        except Exception as error:  # torch raises a different type for each kind of damage
            raise ValueError(f"{path} is damaged, or is not a torchgm checkpoint") from error
    version = content.get("format_version") if isinstance(content, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(
            f"{path} has checkpoint format {version}, and this torchgm reads up to {FORMAT}: "
            "upgrade torchgm"
        )
    if version not in (1, 2, FORMAT) or any(section not in content for section in _SECTIONS):
        raise ValueError(f"{path} is not a torchgm checkpoint")
    return _from_format_1(content) if version == 1 else content
