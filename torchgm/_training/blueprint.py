"""Models from their description in plain values, importing only what the user has vouched for.

A blueprint is a model's config: `_target_` names a class, and the other keys are its arguments,
which may be blueprints too. Hydra's `instantiate` is not used, because it would call any name in
a stored run, and expand any `${...}` in it.
"""

import functools
import inspect
import os
import pkgutil
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from torch import nn

import torchgm.nn as ours
from torchgm._training.settings import suggestion

Blueprint = dict[str, Any]
Trusted = str | type | Iterable[str | type] | None

TARGET = "_target_"
_OURS = "torchgm.nn."


def targets(blueprint: Any) -> Iterator[str]:
    """Every class that a blueprint names."""
    if isinstance(blueprint, dict):
        if TARGET in blueprint:
            yield str(blueprint[TARGET])
        blueprint = list(blueprint.values())
    if isinstance(blueprint, list):
        for item in blueprint:
            yield from targets(item)


def build_model(blueprint: Blueprint, trusted: Trusted = None) -> nn.Module:
    """The model of a blueprint. Classes outside `torchgm.nn` must be listed in `trusted`."""
    model = build(blueprint, trusted, "model")
    parts = ours.Component, ours.InitialLayer, ours.TransitionLayer, ours.ObservationLayer
    if not isinstance(model, nn.Module) or isinstance(model, parts):
        raise ValueError(
            "model._target_ must name a torch.nn.Module whose forward gives the log-likelihood "
            f"of each series, not {blueprint.get(TARGET)}"
        )
    return model


def build(blueprint: Blueprint, trusted: Trusted, what: str) -> Any:
    """Whatever a blueprint describes. `what` is its name in a message."""
    require_trust(blueprint, trusted)
    classes = {name: find_class(name, trusted) for name in targets(blueprint)}

    def make(item: Any) -> Any:
        if isinstance(item, list):
            return [make(entry) for entry in item]
        if not isinstance(item, dict):
            return item
        arguments = {key: make(value) for key, value in item.items() if key != TARGET}
        return _construct(classes[item[TARGET]], arguments, what) if TARGET in item else arguments

    return make(blueprint)


def takes(blueprint: Blueprint, argument: str, trusted: Trusted) -> bool:
    """Whether the class of a blueprint has an argument of this name."""
    return argument in inspect.signature(find_class(blueprint[TARGET], trusted)).parameters


def untrusted(blueprint: Any, trusted: Trusted) -> list[str]:
    """The classes in a blueprint that are neither ours nor vouched for."""
    names = dict.fromkeys(targets(blueprint))
    return [x for x in names if not x.startswith(_OURS) and x not in _by_name(trusted)]


def require_trust(blueprint: Any, trusted: Trusted, optional: Any = None) -> None:
    """Refuse code of unknown origin, and list all that the blueprint and `optional` would take."""
    if strange := untrusted(blueprint, trusted):
        names = untrusted([blueprint, optional], None)
        raise ValueError(
            f"this run names {strange[0]!r}, which is not part of torchgm, and loading it would "
            f"run that code. If it is yours, pass trusted={','.join(names)} "
            f"(in Python, trusted={names!r})"
        )


def find_class(name: str, trusted: Trusted) -> Any:
    """The class of this name, if it is ours or trusted."""
    if name.startswith(_OURS):
        short = name.removeprefix(_OURS)
        found = getattr(ours, short) if short in ours.__all__ else None
        if not (isinstance(found, type) and issubclass(found, nn.Module)):
            raise ValueError(f"torchgm.nn has no model or layer called {short!r}")
        return found
    require_trust({TARGET: name}, trusted)
    if isinstance(found := _by_name(trusted)[name], type):
        return found
    see_users_folder()
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot import {name}: {error}") from error


def see_users_folder(folder: str | None = None) -> None:
    """An installed command, unlike a script, does not have the user's folder on its path."""
    if (folder := folder or os.getcwd()) not in sys.path:
        sys.path.append(folder)


def listed(trusted: Trusted) -> list[str | type]:
    """`trusted` as a list, which can be read more than once."""
    return [trusted] if isinstance(trusted, str | type) else list(trusted or ())


def _by_name(trusted: Trusted) -> dict[str, Any]:
    found: dict[str, Any] = {x: x for x in listed(trusted) if isinstance(x, str)}
    kinds = (x for x in listed(trusted) if isinstance(x, type))
    return found | {f"{x.__module__}.{x.__qualname__}": x for x in kinds}


def _construct(kind: Any, arguments: dict[str, Any], what: str) -> Any:
    """`_args_` and `_partial_` mean what they do to Hydra. Arguments are always plain values."""
    positional, partial = arguments.pop("_args_", ()), arguments.pop("_partial_", False)
    arguments.pop("_convert_", None)
    if partial:
        return functools.partial(kind, *positional, **arguments)
    try:
        return kind(*positional, **arguments)
    except TypeError as error:
        known = list(inspect.signature(kind).parameters)
        hint = "".join(suggestion(key, known) for key in arguments.keys() - known)
        raise ValueError(f"cannot build the {what}: {error}{hint}") from error
