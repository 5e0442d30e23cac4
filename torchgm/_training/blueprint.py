"""Models from their description in plain values, importing only what the user has vouched for.

A blueprint is a model's config: `_target_` names a class, and the other keys are its arguments,
which may be blueprints too. Hydra's `instantiate` is not used, because it would call any name in
a stored run, and expand any `${...}` in it.
"""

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

_TARGET = "_target_"
_OURS = "torchgm.nn."


def targets(blueprint: Any) -> Iterator[str]:
    """Every class that a blueprint names."""
    if isinstance(blueprint, dict):
        if _TARGET in blueprint:
            yield str(blueprint[_TARGET])
        blueprint = list(blueprint.values())
    if isinstance(blueprint, list):
        for item in blueprint:
            yield from targets(item)


def build_model(blueprint: Blueprint, trusted: Trusted = None) -> ours.StateSpaceModel:
    """The model of a blueprint. Classes outside `torchgm.nn` must be listed in `trusted`."""
    listed = [trusted] if isinstance(trusted, str | type) else list(trusted or ())
    classes = {name: _find_class(name, listed) for name in targets(blueprint)}

    def build(item: Any) -> Any:
        if isinstance(item, list):
            return [build(entry) for entry in item]
        if not isinstance(item, dict):
            return item
        arguments = {key: build(value) for key, value in item.items() if key != _TARGET}
        return _construct(classes[item[_TARGET]], arguments) if _TARGET in item else arguments

    model = build(blueprint)
    if not isinstance(model, ours.StateSpaceModel):
        raise ValueError(
            f"model._target_ must name a torchgm.nn.StateSpaceModel, not {blueprint.get(_TARGET)}"
        )
    return model


def _find_class(name: str, trusted: list[str | type]) -> Any:
    if name.startswith(_OURS):
        short = name.removeprefix(_OURS)
        found = getattr(ours, short) if short in ours.__all__ else None
        if not (isinstance(found, type) and issubclass(found, nn.Module)):
            raise ValueError(f"torchgm.nn has no model or layer called {short!r}")
        return found
    for item in trusted:
        if isinstance(item, type) and name == f"{item.__module__}.{item.__qualname__}":
            return item
    if name not in trusted:
        raise ValueError(
            f"this run names {name!r}, which is not part of torchgm, and loading it would run "
            f"that code. If it is yours, pass trusted={name} (in Python, trusted=[{name!r}])"
        )
    # An installed command, unlike a script, does not have the user's folder on its path.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot import {name}: {error}") from error


def _construct(kind: Any, arguments: dict[str, Any]) -> Any:
    try:
        return kind(**arguments)
    except TypeError as error:
        known = list(inspect.signature(kind).parameters)
        hint = "".join(suggestion(key, known) for key in arguments.keys() - known)
        raise ValueError(f"cannot build the model: {error}{hint}") from error
