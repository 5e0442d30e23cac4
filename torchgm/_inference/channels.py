"""`Channels` in the autograd graph: the fused kernel on the CPU, and elsewhere the scan.

A trace holds the kernel as an operator. An eager call goes round it, since a first call of any
custom operator imports the compiler, which takes seconds.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._algebra.internals import operator
from .._algebra.transforms import batched, materialized, tracing, transformed
from .._engines import dispatch
from .._engines.channels import Channels, Estimates, check, estimate_shapes
from .._engines.plain import elementwise


def _channels(tensors: Sequence[Tensor]) -> Channels:
    """From the fields that are present."""
    y, precision, *control, Phi, Q, mean, cov = tensors
    return Channels(y, precision, control[0] if control else None, Phi, Q, mean, cov)


def _forward(tensors: list[Tensor], smooth: bool, engine: str) -> list[Tensor]:
    x = _channels(tensors)
    found = dispatch.fused(engine, lambda kernel: kernel.estimate(x, smooth))
    found = found or elementwise.estimate(x, smooth)
    check(x, found)
    return [z.contiguous() for z in found]


def _by_scan(tensors: Sequence[Tensor], by: Sequence[Tensor], smooth: bool) -> list[Tensor]:
    def scan(*inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(elementwise.estimate(_channels(inputs), smooth))

    return [z.contiguous() for z in torch.func.vjp(scan, *tensors)[1](tuple(by))]


def _backward(
    tensors: list[Tensor], by: list[Tensor], smooth: bool, engine: str, scored: bool = True
) -> list[Tensor]:
    x, used = _channels(tensors), [*by[:2], by[2] if scored else None, *by[3:]]
    found = dispatch.fused(engine, lambda kernel: kernel.pull_back(x, smooth, used))
    return found or _by_scan(tensors, by, smooth)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, smooth: bool, engine: str, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.options = smooth, engine
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        return tuple(_forward(list(tensors), smooth, engine))

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> Any:
        tensors = list(ctx.saved_tensors)
        pairs = zip(given, estimate_shapes(_channels(tensors)), strict=True)
        zero = tensors[0].new_zeros(())
        by = [zero.expand(shape) if x is None else materialized(x) for x, shape in pairs]
        smooth, engine = ctx.options
        if torch.is_grad_enabled() or any(map(batched, by)):
            return None, None, *_by_scan(tensors, by, smooth)
        return None, None, *_backward(tensors, by, smooth, engine, given[2] is not None)


_OPTIONS = "bool smooth, str engine"
_operator = operator("channels", _forward, f"Tensor[] tensors, {_OPTIONS}")
_adjoint = operator("channels_backward", _backward, f"Tensor[] tensors, Tensor[] by, {_OPTIONS}")
_operator.register_fake(lambda x, *_: [x[0].new_empty(z) for z in estimate_shapes(_channels(x))])
_adjoint.register_fake(lambda x, *_: [z.new_empty(z.shape) for z in x])


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.options = inputs[1:]
    ctx.save_for_backward(*inputs[0])


_operator.register_autograd(
    lambda ctx, by: (_adjoint(list(ctx.saved_tensors), by, *ctx.options), None, None),
    setup_context=_remember,
)


def estimate(x: Channels, smooth: bool, engine: str) -> Estimates:
    """On the CPU bad numbers raise, unless the scan is traced. Elsewhere they give NaN."""
    if x.y.is_cpu and engine != "parallel" and not transformed() and x.y.shape[0] != 0:
        tensors = [z for z in x if z is not None]
        if tracing():
            return Estimates(*_operator(tensors, smooth, engine))
        return Estimates(*_Fused.apply(smooth, engine, *tensors))
    found = elementwise.estimate(x, smooth)
    if x.y.is_cpu and not tracing():
        check(x, found)
    return found
