"""Runs `kalman.py` on tensors. A step is so short that all but the addresses is planned once."""

import ctypes
import math
from array import array
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import torch
from torch import Tensor

from ...._algebra.arrays import broadcast
from ...._algebra.transforms import batched, last_derivative, materialized
from ...problem import Unavailable
from ..runtime import library
from ..runtime.gate import check_shape, inspect
from ..toolchain.passes import optimised
from . import kalman
from .tracer import Header, Place, Slot

_MOST_WORK = 4000  # products in a gradient; beyond it, compiling takes many seconds
_GIVEN = ("mean", "L", "A", "N", "b", "y")
_COTANGENTS = ("by_mean", "by_L", "by_value")
_ZERO = array("d", [0])  # stands for every entry of an absent tensor


class _Plan(NamedTuple):
    run: Callable[[int], None]
    table: list[int]
    results: list[tuple[int, ...]]
    copies: dict[int, tuple[int, ...]]  # the full shape of each tensor whose batch has no stride
    owner: llvm.ExecutionEngine


@lru_cache(maxsize=64)
def _code(slots: tuple[tuple[str, Slot], ...], single: bool) -> llvm.ExecutionEngine | None:
    def build(width: int, machine: llvm.TargetMachine) -> bytes:
        library.say("compiling a filter's step for a {} x {} law, once".format(*slots[2][1].shape))
        source = kalman.StepTracer(dict(slots), width, single).trace(kalman.run)
        return machine.emit_object(optimised(llvm.parse_assembly(source), machine))

    try:
        return library.machine_code("unrolled", torch.float64, build, "step", slots, single)[0]
    except Exception:  # another llvmlite can fail in any way, and torch then takes the step
        return None


def _series_stride(shape: Sequence[int], stride: Sequence[int], batch: Sequence[int]) -> int | None:
    """The one stride with which leading axes run through the whole batch, if there is one."""
    own = [s * (size > 1) for size, s in zip(shape, stride, strict=True)]
    axes = [x for x in zip(batch, [0] * (len(batch) - len(own)) + own, strict=True) if x[0] > 1]
    even = all(outer == size * s for (_, outer), (size, s) in zip(axes, axes[1:], strict=False))
    return None if not even else axes[-1][1] if axes else 0


@lru_cache(maxsize=1024)
def _plan(layouts: Any, update: bool, diagonal: bool, single: bool) -> _Plan | None:
    j, (d, n), k = layouts[1][0][-1], layouts[2][0][-2:], layouts[3][0][-1]
    rows, width = (d + n, j + k + d) if update else (d, j + k)
    if not (d and n and j) or rows * width * (rows + width) > _MOST_WORK:
        return None
    given = [(n,), (n, j), (d, n), (d,) if diagonal else (d, k), (d,), (d,)][: 5 + update]
    outputs = [(n,), (n, n), ()] if update else [(d,), (d, d)]
    inputs = dict(zip(_GIVEN, given, strict=False))
    if len(layouts) > len(given):
        results = {f"d_{name}": shape for name, shape in inputs.items()}
        inputs |= zip(_COTANGENTS, outputs, strict=False)
    else:
        results = dict(zip(("new_mean", "new_L", "value"), outputs, strict=False))
    pairs = list(zip(layouts, inputs.items(), strict=True))
    batch = broadcast(*(x[0][: len(x[0]) - len(inner)] for x, (_, inner) in pairs if x))

    def packed(inner: tuple[int, ...]) -> Place:
        return Place(0, math.prod(inner), 0, math.prod(inner[1:]), 1)

    table, copies = list(Header(0, 0, 1, batch.numel(), 1, 0)), {}
    for i, (layout, (name, inner)) in enumerate(pairs):
        shape, stride = layout or (inner, (0, 0)[: len(inner)])
        check_shape(name, shape, batch, *inner)
        axes = len(shape) - len(inner)
        if (series := _series_stride(shape[:axes], stride[:axes], batch)) is None:
            copies[i] = (*batch, *inner)
        table += packed(inner) if series is None else (0, series, 0, *stride[axes:], 0, 0)[:5]
    table += [word for inner in results.values() for word in packed(inner)]
    slots = tuple((name, Slot(inner, True, False)) for name, inner in (inputs | results).items())
    if (owner := _code(slots, single)) is None:
        return None
    run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(owner.get_function_address("run"))
    return _Plan(run, table, [(*batch, *inner) for inner in results.values()], copies, owner)


def _launch(tensors: Any, update: bool, diagonal: bool) -> list[Tensor]:
    like = tensors[0]
    inspect([("a tensor of the step", x) for x in tensors if x is not None], like.dtype)
    layouts = tuple([None if x is None else (x.shape, x.stride()) for x in tensors])
    plan = _plan(layouts, update, diagonal, like.itemsize == 4)
    if plan is None or any([x.is_neg() for x in tensors if x is not None]):
        raise Unavailable("no program suits this step")
    tensors, found = list(tensors), [like.new_empty(shape) for shape in plan.results]
    for i, shape in plan.copies.items():
        tensors[i] = tensors[i].expand(shape).contiguous()
    table, zero = array("q", plan.table), _ZERO.buffer_info()[0]
    addresses = [zero if x is None else x.data_ptr() for x in tensors + found]
    table[len(Header._fields) :: len(Place._fields)] = array("q", addresses)
    plan.run(table.buffer_info()[0])
    return found


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, diagonal: bool, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        ctx.diagonal = diagonal
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        return tuple(_launch(tensors, len(tensors) == len(_GIVEN), diagonal))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        tensors = ctx.saved_tensors
        if any([batched(x) for x in cotangents if x is not None]):
            raise NotImplementedError(
                "the gradient of a compiled step does not run under vmap: use vectorize=False, or "
                "torch.func.jacrev"
            )
        by = [x if x is None else materialized(x).resolve_neg() for x in cotangents]
        found = _launch((*tensors, *by), len(tensors) == len(_GIVEN), ctx.diagonal)
        if torch.is_grad_enabled():
            source = torch.stack([x.sum() for x in (*tensors, *by) if x is not None])
            found = [last_derivative(x, source) for x in found]
        # Autograd sums each over the axes along which its tensor was broadcast.
        pairs = zip(found, ctx.needs_input_grad[1:], strict=True)
        return None, *[x if wanted else None for x, wanted in pairs]


def step(tensors: tuple[Tensor | None, ...], diagonal: bool) -> Sequence[Tensor] | None:
    """The new mean and factor, and for an update the log-density; or None if no program serves.

    Args:
        tensors: The belief's mean and factor; the law's matrix, noise and offset; and maybe `y`.
        diagonal: Whether the noise is a vector of standard deviations.
    """
    try:
        if torch.is_grad_enabled() and any([x is not None and x.requires_grad for x in tensors]):
            return _Step.apply(diagonal, *tensors)
        return _launch(tensors, len(tensors) == len(_GIVEN), diagonal)
    except Unavailable:
        return None
