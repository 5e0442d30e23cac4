"""What both commands share: running a task under Hydra, and ending a mistake in a line or two."""

import atexit
import gc
import io
import itertools
import logging
import os
import re
import sys
import traceback
import warnings
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from hydra.utils import get_original_cwd
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchgm._cli import sweeps
from torchgm._data.messages import for_command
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

Task = Callable[[Settings, Path], sweeps.Summary | None]


def run_task(name: str, arguments: list[str], task: Task, table: bool = False) -> None:
    """Call `task` with the settings and the folder of each job that `arguments` ask for.

    It returns the job's summary. With `table`, the jobs of a sweep are compared at its end.
    """
    mistakes: list[Exception] = []

    def job(config: DictConfig) -> Any:
        """A launcher may pickle this, and call it in another process."""
        about = HydraConfig.get()
        folder, sweeping = Path(about.runtime.output_dir), about.mode == RunMode.MULTIRUN
        label = f"{folder.name}: {' '.join(about.overrides.task)}"
        direction, cells = about.sweeper.get("direction") if sweeping else None, {}
        try:
            settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            with _brief_warnings(), _collecting_seldom():
                summary = task(_from_original_folder(settings), folder)
            if summary is None:
                return None
            metric, outcome = settings.get("metric"), None
            if sweeping:
                cells = sweeps.figures(summary, metric)
                outcome = sweeps.Outcome(about.job.num, label, summary["stop_reason"], cells)
            return sweeps.returned(summary, metric, outcome, direction is not None)
        except MISTAKES as error:
            if not sweeping:
                return mistakes.append(error)  # past Hydra, which would add lines of its own
            complain(error)
        except Exception:
            if not sweeping:
                raise
            traceback.print_exc()
        failed = sweeps.Outcome(about.job.num, label, "failed", cells)
        return sweeps.worst(direction, failed)  # it must not cost the others

    sweeps.OUTCOMES.clear()
    OmegaConf.register_new_resolver("new_folder", partial(_new_folder, {}), replace=True)
    before = sys.argv, os.environ.get(_FULL_ERROR, "")
    sys.argv = [sys.argv[0], *arguments]
    os.environ[_FULL_ERROR] = "1"  # so that Hydra raises its errors, and prints none
    # From Python 3.14 on, argparse refuses the lazy help text of one of Hydra's flags.
    lenient = mock.patch.object(ArgumentParser, "_check_help", lambda *_: None, create=True)
    try:
        with lenient, _collecting_seldom():
            hydra.main(str(CONFIGS), name, version_base="1.3")(job)()
    finally:
        sys.argv, os.environ[_FULL_ERROR] = before
        if table and sweeps.OUTCOMES:
            print("\n" + sweeps.compare(), flush=True)
    if mistakes:
        raise mistakes[0]
    if any(outcome.ending == "failed" for outcome in sweeps.OUTCOMES.values()):
        raise SystemExit(1)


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


def _new_folder(claimed: dict[str, str], name: str) -> str:
    """Claim `name`, or `name-2` and so on, so that runs started in one second stay apart."""
    numbers = itertools.count(1)
    while name not in claimed:
        folder = Path(name if (number := next(numbers)) == 1 else f"{name}-{number}")
        folder.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            folder.mkdir()
            claimed[name] = str(folder)
    return claimed[name]


@contextmanager
def _brief_warnings() -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Any, *_: Any) -> None:
        if str(message).startswith("Glyph "):  # matplotlib would list them one by one
            message = (
                "the plots' font lacks some letters; font.family in a matplotlibrc sets another"
            )
        if str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {for_command(message)}", file=sys.stderr)

    logging.getLogger("matplotlib").setLevel(logging.WARNING)  # Hydra shows every library's notes
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # no name may cost a run its results
    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextmanager
def brief_errors() -> Iterator[None]:
    """Show warnings and mistakes without a traceback, unless HYDRA_FULL_ERROR=1."""
    try:
        with _brief_warnings():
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
