"""Checks on what users hand to a model."""

import numbers
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Protocol

from torch import Tensor

from .._algebra.errors import expect_choice
from .._algebra.limits import check_named

check_choice = expect_choice


class Signature(Protocol):
    """What a model says of the data that it takes."""

    obs_dim: int
    input_dim: int
    num_series: int | None
    continuous_time: bool


def check_count(name: str, value: Any, least: int = 1) -> int:
    check_named(name, value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def as_list(value: Any, repeats: int = 1) -> list[Any]:
    """The items of a sequence, or a lone value repeated."""
    several = isinstance(value, Sequence) and not isinstance(value, str)
    return list(value) if several else [value] * repeats


def check_orders(name: str, value: Any, letters: str) -> list[int]:
    if len(as_list(value)) != len(letters.split(",")):
        raise ValueError(f"{name} must be ({letters}), got {value!r}")
    return [check_count(f"each of {name}", order, least=0) for order in value]


def check_data(model: Signature, y: Tensor) -> None:
    if not isinstance(y, Tensor) or not y.is_floating_point():
        got = y.dtype if isinstance(y, Tensor) else type(y).__name__
        raise TypeError(f"y must be a floating-point tensor, got {got}")
    if y.ndim < 2 or y.shape[-1] != model.obs_dim:
        raise ValueError(f"y must have shape [..., T, {model.obs_dim}], got {list(y.shape)}")
    if model.num_series is not None and y.shape[:-2] != (model.num_series,):
        raise ValueError(
            f"y must have shape [{model.num_series}, T, {model.obs_dim}], one series for each "
            f"set of parameters, got {list(y.shape)}"
        )


def check_use(model: Signature, inputs: Tensor | None, dt: Tensor | None) -> None:
    """Refuse `inputs` or `dt` that the model would ignore, and `inputs` that it cannot use."""
    name = type(model).__name__
    for argument, value in [("inputs", inputs), ("dt", dt)]:
        if value is not None and not isinstance(value, Tensor):
            raise TypeError(f"{argument} must be a tensor, got {type(value).__name__}")
    if dt is not None and not model.continuous_time:
        raise ValueError(
            f"dt was given, but this {name} needs evenly spaced steps: "
            "mark skipped steps with NaN, or use a continuous-time model"
        )
    if inputs is not None and not model.input_dim:
        raise ValueError(f"inputs were given, but this {name} was built with input_dim=0")
    if model.input_dim and (inputs is None or inputs.shape[-2:][1:] != (model.input_dim,)):
        got = "none" if inputs is None else list(inputs.shape)
        raise ValueError(f"inputs must have shape [..., T, {model.input_dim}], got {got}")


def check_steps(
    model: Signature, steps: int, horizon: int, inputs: Tensor | None, dt: Tensor | None
) -> None:
    """Require that `inputs` and `dt` cover the data and the horizon. A forecast may have spare."""
    needed = steps + horizon
    span = f"{needed} steps" + (f" ({steps} observed and {horizon} ahead)" if horizon else "")
    if model.input_dim and inputs is None:
        raise ValueError(f"inputs are missing: this model needs {model.input_dim} for {span}")
    check_use(model, inputs, dt)
    for name, value in [("inputs", inputs), ("dt", None if dt is None else dt[..., None])]:
        if value is None:
            continue
        length = value.shape[-2] if value.ndim > 1 else 0
        if length < needed or (length > needed and not horizon):
            raise ValueError(f"{name} must cover {span}, got {length}")
        bad = ~value[..., :needed, :].isfinite()
        if bad.any():
            step = int(bad.nonzero()[0, -2])
            raise ValueError(f"{name} must be finite for {span}, but time index {step} is not")


def place(index: Sequence[int]) -> str:
    """An index into `y`, in words."""
    *series, step, _ = index
    return f"time index {step}" + "".join(f" of series {i}" for i in series[-1:])


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real)
