"""What goes wrong with numbers, and the checks on shapes that every layer shares."""

import math
from collections.abc import Collection, Sequence

from torch import Tensor

from .limits import check_limit, check_named


class NumericalError(ValueError):
    """The numbers given have no finite answer, or none that floating point can reach."""


class UndeterminedWarning(UserWarning):
    """The data say nothing about some direction in which the prior is flat."""


def expect_axes(name: str, value: object, *axes: str | int) -> None:
    """Require a tensor whose last axes are `axes`: a size, or a name that stands for any size."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")
    shape = value.shape
    if len(shape) >= len(axes):
        i = -len(axes)
        for axis in axes:
            if not isinstance(axis, str) and axis != shape[i]:
                break
            i += 1
        else:
            return
    raise ValueError(
        f"{name} must have shape [..., {', '.join(map(str, axes))}], got {list(shape)}"
    )


def expect_type(name: str, value: object, *types: type) -> None:
    """Require one of our own `types`."""
    if not isinstance(value, types):
        expected = " or ".join(f"a torchgm.{t.__name__}" for t in types)
        raise TypeError(f"{name} must be {expected}, got {type(value).__name__}")


def expect_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Require one of `choices`."""
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def expect_count(name: str, value: object) -> None:
    """Require a positive whole number."""
    check_named(name, value)
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}")


def expect_draws(num_steps: int, sample_shape: Sequence[int]) -> None:
    """Require paths of a length and a number that could be held."""
    expect_count("num_steps", num_steps)
    check_limit("draws", "num_steps times sample_shape", num_steps * math.prod(sample_shape))
