"""Checks on a run's settings, made before any time is spent on it."""

import difflib
import math
from collections.abc import Iterable
from typing import Any

import torch

from torchgm._data import OPTIONS
from torchgm.nn._checks import as_list, check_choice, check_count

Settings = dict[str, Any]

DTYPES = {"64-true": torch.float64} | dict.fromkeys(
    ["32-true", "bf16-mixed", "16-mixed"], torch.float32
)
WINDOWING = ("window", "stride", "split")

_KEYS = {
    "data": ("path", "name", "holdout", "origins", *WINDOWING, *OPTIONS),
    "forecast": ("horizon", "quantiles"),
    "lbfgs": ("name", "tolerance"),
    "adam": ("name", "lr", "batch_size", "weight_decay", "clip"),
}


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about a name that is not among the `known`."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f"; did you mean {close[0]}?" if close else ""


def misplaced(name: str) -> str:
    """The end of a message about a setting that belongs to another group, if it does."""
    for group, keys in (_KEYS | {"trainer": ("max_epochs", "devices", "precision")}).items():
        if name in keys and name != "name":
            chosen = f"optimizer={group} optimizer" if group in ("lbfgs", "adam") else group
            return f"; did you mean {chosen}.{name}=?"
    return ""


def check_shared(settings: Settings) -> None:
    """Check what both commands take."""
    for key in settings:  # others may be there for `${...}` to read
        if key not in WINDOWING and (hint := misplaced(key)):
            raise ValueError(f"there is no setting {key}{hint}")
    data = settings.get("data")
    if not (isinstance(data, dict) and "_target_" in data):  # whose keys are its own
        _check_keys("data", data, _KEYS["data"], optional=("origins", *WINDOWING, *OPTIONS))
        if settings["data"]["path"] == "":
            raise ValueError("data.path= needs the name of a file")
        check_count("data.holdout", settings["data"]["holdout"] or 0, least=0)
        if origins(settings) > 1 and not settings["data"]["holdout"]:
            raise ValueError("data.origins needs data.holdout=, the steps to forecast from each")
    _check_keys("forecast", settings.get("forecast"), _KEYS["forecast"])
    check_count("forecast.horizon", settings["forecast"]["horizon"] or 0, least=0)
    for level in quantiles(settings):
        if not (_is_number(level) and 0 < level < 1):
            raise ValueError(f"forecast.quantiles must lie between 0 and 1, got {level!r}")
    check_choice("plots", settings["plots"], [True, False])


def check_training(settings: Settings) -> None:
    """Check all of `torchgm-train` but the model and the trainer, which check their own."""
    check_shared(settings)
    for group in ("model", "optimizer", "trainer"):
        if not isinstance(settings.get(group), dict):
            raise ValueError(f"{group} is missing: choose one with {group}=NAME")
    check_choice("standard_errors", settings["standard_errors"], [True, False, None])
    check_count("seed", settings["seed"], least=0)
    _check_number("checkpoint_seconds", settings["checkpoint_seconds"], zero=True)
    trainer, optimizer = settings["trainer"], settings["optimizer"]
    check_choice("trainer.precision", trainer["precision"], DTYPES)
    if trainer["max_epochs"] is not None:
        check_count("trainer.max_epochs", trainer["max_epochs"])
    if settings["early_stopping"] is not None:
        check_count("early_stopping, the epochs to wait for a gain,", settings["early_stopping"])
    if settings["validation"] is not None:
        _check_number("validation", settings["validation"], zero=True)
    check_choice("optimizer.name", optimizer.get("name"), ["lbfgs", "adam"])
    _check_keys("optimizer", optimizer, _KEYS[optimizer["name"]])
    if optimizer["name"] == "lbfgs":
        if "mixed" in trainer["precision"]:
            raise ValueError(f"trainer.precision={trainer['precision']} needs optimizer=adam")
        return _check_number("optimizer.tolerance", optimizer["tolerance"])
    _check_number("optimizer.lr", optimizer["lr"])
    _check_number("optimizer.weight_decay", optimizer["weight_decay"], zero=True)
    check_count("optimizer.batch_size", optimizer["batch_size"])
    if optimizer["clip"] is not None:
        _check_number("optimizer.clip", optimizer["clip"])


def check_auto(settings: Settings, on_table: bool) -> None:
    """Refuse the ways of training that `model=auto` would ignore."""
    given = {
        "optimizer=adam": settings["optimizer"]["name"] == "adam",
        "validation": settings["validation"],
        "early_stopping": settings["early_stopping"],
        "data.window": settings["data"].get("window"),
    }
    for name in filter(given.get, given):
        raise ValueError(
            f"model=auto fits and judges its candidates itself, so it takes no {name}. "
            "To score it, use data.holdout="
        )
    if not on_table:
        raise ValueError("model=auto needs whole series from a table: give data.path=FILE")


def origins(settings: Settings) -> int:
    """How many forecasts the holdout scores. Older runs do not have the setting."""
    given = settings["data"].get("origins")
    return 1 if given is None else check_count("data.origins", given)


def held_out_steps(settings: Settings) -> int:
    """The steps at the end of each series that training does not see."""
    return (settings["data"]["holdout"] or 0) * origins(settings)


def quantiles(settings: Settings) -> list[float]:
    """The levels of the forecast, of which the user may have given one or none."""
    levels = settings["forecast"]["quantiles"]
    return [] if levels is None else as_list(levels)


def _check_keys(
    group: str, given: Any, known: tuple[str, ...], optional: Iterable[str] = ()
) -> None:
    if not isinstance(given, dict):
        raise ValueError(f"{group} is a group of settings, such as {group}.{known[0]}")
    for key in given.keys() - known:
        hint = suggestion(key, known) or f"; there are {', '.join(known)}"
        raise ValueError(f"there is no setting {group}.{key}{hint}")
    for key in known - given.keys() - set(optional):
        raise ValueError(f"the setting {group}.{key} is missing")


def _check_number(name: str, value: Any, zero: bool = False) -> None:
    if not (_is_number(value) and (value > 0 or (zero and value == 0))):
        raise ValueError(f"{name} must be {'zero or ' * zero}a positive number, got {value!r}")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
