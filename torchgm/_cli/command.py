"""What both commands share: running a task under Hydra, and ending a mistake in a line or two."""

import atexit
import functools
import gc
import io
import itertools
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.utils import get_original_cwd
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchgm._training.blueprint import see_users_folder
from torchgm._training.settings import Settings, misplaced, suggestion

_PACKAGE = Path(__file__).parents[1]
# Inside the package in a wheel, and beside it in a checkout.
CONFIGS = next(
    path for path in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if path.is_dir()
)

MISTAKES = (ValueError, OSError, HydraException, OmegaConfBaseException)
INTERRUPTED = 130
_FULL_ERROR = "HYDRA_FULL_ERROR"


def run_task(name: str, arguments: list[str], task: Callable[[Settings, Path], None]) -> None:
    """Call `task` with the settings and the folder of each job that `arguments` ask for."""

    mistakes: list[Exception] = []

    def job(config: DictConfig) -> None:
        try:
            settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            task(_from_original_folder(settings), Path(HydraConfig.get().runtime.output_dir))
        except MISTAKES as error:
            mistakes.append(error)  # past Hydra, which would add lines of its own

    logging.getLogger("matplotlib").setLevel(logging.WARNING)  # Hydra shows every library's notes
    OmegaConf.register_new_resolver("new_folder", functools.cache(_new_folder), replace=True)
    before = sys.argv, os.environ.get(_FULL_ERROR, "")
    sys.argv = [sys.argv[0], *arguments]
    os.environ[_FULL_ERROR] = "1"  # so that Hydra raises its errors, and prints none
    try:
        with _collecting_seldom():
            hydra.main(str(CONFIGS), name, version_base="1.3")(job)()
    finally:
        sys.argv, os.environ[_FULL_ERROR] = before
    if mistakes:
        raise mistakes[0]


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Imports make a million objects that last, which Python would look through again and again."""
    before = gc.get_threshold()
    gc.set_threshold(20_000, 10, 100)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _from_original_folder(settings: Settings) -> Settings:
    """Under `hydra.job.chdir`, paths and modules are still those of where the command was typed."""
    if (original := get_original_cwd()) != os.getcwd():
        see_users_folder(original)
        for group, key in [(settings, "run"), (settings.get("data"), "path")]:
            if isinstance(group, dict) and group.get(key) not in (None, ""):
                path = Path(str(group[key])).expanduser()
                if (original / path).exists() or not path.exists():
                    group[key] = str(original / path)
    return settings


def _new_folder(name: str) -> str:
    """Claim `name`, or `name-2` and so on, so that runs started in one second stay apart."""
    for number in itertools.count(1):
        folder = Path(name if number == 1 else f"{name}-{number}")
        folder.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return str(folder)


@contextmanager
def brief_errors() -> Iterator[None]:
    """Show warnings and mistakes without a traceback, unless HYDRA_FULL_ERROR=1."""
    seen: set[str] = set()

    def show(message: Any, *_: Any) -> None:
        if str(message).startswith("Glyph "):  # matplotlib would list them one by one
            message = (
                "the plots' font lacks some letters; font.family in a matplotlibrc sets another"
            )
        if str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # no name may cost a run its results
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    except KeyboardInterrupt:
        raise SystemExit(INTERRUPTED) from None
    except MISTAKES as error:
        if os.environ.get(_FULL_ERROR) == "1":
            raise
        complain(error)
        raise SystemExit(1) from None


def complain(error: Exception) -> None:
    """Print a mistake."""
    sys.stdout.flush()
    print(f"error: {_in_brief(error)}", file=sys.stderr, flush=True)


def _in_brief(error: Exception) -> str:
    if not isinstance(error, HydraException | OmegaConfBaseException):
        from torchgm._data.messages import for_command  # pandas takes long to import

        return for_command(error)
    text = str(error).strip().splitlines()[0]
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}. Write KEY=VALUE, as in data.path=sales.csv"
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).partition("/")
        hint = f". For a file, write data.path={name}" if group == "data" and "." in name else ""
        return f"there is no {group}={name}; choose from {', '.join(error.options)}{hint}"
    if unknown := re.match(r"Could not override '([^']+)'\.$", text):
        parent = getattr(error.__cause__, "parent_node", None)
        if not isinstance(parent, DictConfig):
            return _no_setting(unknown[1], [], foreign=False)
        # Where a whole dictionary was given, the key at fault is inside it.
        key = max(unknown[1], str(getattr(error.__cause__, "full_key", "")), key=len)
        foreign = not str(parent.get("_target_", "torchgm.")).startswith("torchgm.")
        return _no_setting(key, list(map(str, parent)), foreign)
    if ambiguous := re.match(r"Ambiguous value for argument '(.*?)=(.*)'", text):
        return f"write {ambiguous[1]}=[{ambiguous[2]}] for a list, or add --multirun to try each"
    return text


def _no_setting(key: str, siblings: list[str], foreign: bool) -> str:
    """`foreign`: the key is for a class that is not ours, which may take more than its config."""
    group, dot, name = key.rpartition(".")
    hint = suggestion(name, siblings).replace("mean ", f"mean {group}{dot}")
    open_ended = foreign or group == "trainer"
    if group.startswith(("model.values", "model.frozen")) or (open_ended and not hint):
        return f"{key} is not in the config: write +{key}= to add it"
    if group in ("model", "data") and not hint and not misplaced(name):
        hint = f"; {group} has {', '.join(x for x in siblings if x != '_target_')}"
        return f"there is no setting {key}{hint}. For a class of your own, write +{key}="
    listed = ", ".join(sibling for sibling in siblings if sibling != "_target_")
    others = f"; {group or 'the top level'} has {listed}" if listed else ""
    return f"there is no setting {key}{misplaced(name) or hint or others}"
