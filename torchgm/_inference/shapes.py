"""Checks on shapes, dtypes and devices, which cost no pass over the numbers."""

from functools import lru_cache

import torch
from torch import Tensor

from .._algebra.arrays import broadcast
from .._engines.problem import ARGUMENTS, PRIOR_AXES, STEP_AXES, Problem

PARAMETERS = Problem._fields[1:]
_HINT = "A matrix for each series is [B, 1, d, n], and an offset for each series [B, 1, d]."

Shapes = tuple[torch.Size | None, ...]  # of the PARAMETERS


def check_alike(field: str, x: Tensor, like: Tensor) -> None:
    """Require the dtype and the device of `like`, the transition's matrix."""
    for attribute in ("dtype", "device"):
        got, expected = getattr(x, attribute), getattr(like, attribute)
        if got != expected:
            raise (TypeError if attribute == "dtype" else ValueError)(
                f"{ARGUMENTS.get(field, field)} has {attribute} {got}, but transition.matrix has "
                f"{expected}; move all tensors to one {attribute} with .to()"
            )


def check_parameters(parameters: tuple[Tensor | None, ...], Phi: Tensor) -> None:
    """Require one floating dtype and one device."""
    dtype, device = Phi.dtype, Phi.device
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"transition.matrix must be float32 or float64, got {dtype}")
    for field, x in zip(PARAMETERS, parameters, strict=True):
        if x is not None and (x.dtype != dtype or x.device != device):
            check_alike(field, x, Phi)


def _check_sizes(given: dict[str, torch.Size]) -> None:
    n = given["Phi"][-1]
    expected = {"Phi": (n, n), "C": (given["C"][-2], n), "mean": (n,)}
    for field, sizes in expected.items():
        if given[field][-len(sizes) :] != sizes or 0 in sizes:
            form = ", ".join(map(str, sizes))
            raise ValueError(
                f"{ARGUMENTS[field]} must have shape [..., {form}] and no empty axis, for the "
                f"{n} states of transition.matrix; got {list(given[field])}"
            )
    if given.get("flat_basis", (0,))[-1] > n:
        raise ValueError(
            f"initial.flat_basis must have at most {n} columns, got {list(given['flat_basis'])}"
        )


def _leading(field: str, shape: torch.Size) -> tuple[int, ...]:
    """The axes that broadcast against `(*batch, T)`."""
    if field in PRIOR_AXES:
        return (*shape[: -PRIOR_AXES[field]], 1)
    return tuple(shape[: -STEP_AXES[field]]) or (1,)


@lru_cache(maxsize=256)
def model_shape(shapes: Shapes) -> tuple[torch.Size, int]:
    """The batch shape of a model, and its number of steps: one if nothing varies in time."""
    given = {f: shape for f, shape in zip(PARAMETERS, shapes, strict=True) if shape is not None}
    _check_sizes(given)
    leading = torch.Size([1])
    for field, shape in given.items():
        try:
            leading = broadcast(leading, _leading(field, shape))
        except ValueError:
            raise ValueError(
                f"{ARGUMENTS[field]} has shape {list(shape)}, whose leading axes do not broadcast "
                f"against the (*batch, T) = {tuple(leading)} of the other parameters. {_HINT}"
            ) from None
    return leading[:-1], leading[-1]


def traced_shape(shapes: Shapes) -> tuple[torch.Size, int]:
    """`model_shape` for sizes that may be symbolic. The checks wait until the trace runs."""
    pairs = zip(PARAMETERS, shapes, strict=True)
    leading = torch.broadcast_shapes(*[_leading(f, x) for f, x in pairs if x is not None])
    return leading[:-1], leading[-1]


def check_steps(shapes: Shapes, steps: int, reason: str) -> None:
    """Require that all that varies in time has so many steps."""
    for field, shape in zip(PARAMETERS, shapes, strict=True):
        if shape is not None and _leading(field, shape)[-1] not in (1, steps):
            raise ValueError(
                f"{ARGUMENTS[field]} has shape {list(shape)}, so {_leading(field, shape)[-1]} "
                f"steps, but needs {steps}: {reason}. {_HINT}"
            )


@lru_cache(maxsize=256)
def data_batch(shapes: Shapes, y: torch.Size, horizon: int) -> torch.Size:
    """The batch shape of a model with its data, where the model runs `horizon` steps past them."""
    batch, _ = model_shape(shapes)
    m = shapes[PARAMETERS.index("C")][-2]  # type: ignore[index]
    if len(y) < 2 or y[-1] != m or y[-2] == 0:
        hint = "; one channel is y.unsqueeze(-1)" if m == 1 and y[-1:] != (1,) else ""
        raise ValueError(
            f"y must have shape [..., T, {m}] with T >= 1, for the {m} rows of "
            f"observation.matrix; got {list(y)}{hint}"
        )
    reason = f"y has {y[-2]}" + (f" and the horizon adds {horizon}" if horizon else "")
    check_steps(shapes, y[-2] + horizon, reason)
    try:
        return broadcast(batch, y[:-2])
    except ValueError:
        raise ValueError(
            f"y has shape {list(y)}, whose batch axes do not broadcast against the model's "
            f"batch shape {list(batch)}"
        ) from None
