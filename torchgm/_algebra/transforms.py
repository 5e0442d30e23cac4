"""What the code must know about autograd, `torch.func` and autocast to stay right under them."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import internals
from .devices import FULL_PRODUCTS, autocast_devices, explain

P = ParamSpec("P")
R = TypeVar("R")

# While this is set nothing is read back from the device, and every check is taken to pass.
UNREAD = ContextVar("unread", default=False)


def autocasting() -> bool:
    """Whether autocast is on for any device."""
    return internals.autocasting()


def full_precision(x: Any) -> Any:
    """`x` in float32 if it is a tensor of half precision, such as autocast produces."""
    half = isinstance(x, Tensor) and x.dtype in (torch.float16, torch.bfloat16)
    return x.float() if half else x


def as_written(function: Callable[P, R]) -> Callable[P, R]:
    """Keep autocast, TF32 and `torch.compile` out of a public function, and say what MPS lacks.

    The first two would round its products, and the last would unroll its time loops.
    """

    def unrounded(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            if not FULL_PRODUCTS.needed():
                return function(*args, **kwargs)
            with FULL_PRODUCTS:
                return function(*args, **kwargs)
        except (TypeError, NotImplementedError) as error:
            explain(error)
            raise

    uncompiled = internals.disable_compiler(unrounded)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        run: Callable[..., R] = uncompiled if "torch._dynamo" in sys.modules else unrounded
        if not autocasting():
            return run(*args, **kwargs)
        with ExitStack() as stack:
            for device in autocast_devices():
                stack.enter_context(torch.autocast(device, enabled=False))
            named = {name: full_precision(value) for name, value in kwargs.items()}
            return run(*map(full_precision, args), **named)

    return wrapper


def transformed() -> bool:
    """Whether a `torch.func` transform or forward mode is active."""
    return internals.under_functorch() or getattr(forward_ad, "_current_level", 0) >= 0


def tracing() -> bool:
    """Whether `torch.compile`, `torch.export`, `make_fx` or `torch.jit.trace` records this call."""
    return torch.compiler.is_dynamo_compiling() or _recorded()


def _recorded() -> bool:
    return internals.jit_tracing() or bool(
        (internals.dispatch_modes() or internals.function_modes())
        and internals.recording_operations()
    )


def refuse_tracing() -> None:
    """Raise under `torch.jit.trace`, `make_fx` and `torch.export`, which would keep one answer."""
    if _recorded():
        raise NotImplementedError(
            "torchgm cannot be traced: it chooses its method from the numbers, so a trace would "
            "be right for the example alone. Call it eagerly or under torch.compile, or give a "
            "GaussMarkov on_error='nan'"
        )


def materialized(cotangent: Tensor) -> Tensor:
    """In memory, if it is one of the symbolic zeros that some of torch's derivatives give."""
    return cotangent.clone() if internals.is_symbolic_zero(cotangent) else cotangent


def batched(cotangent: Tensor) -> bool:
    """Whether a backward pass runs under `vmap`, old or new."""
    return transformed() or internals.under_old_vmap(cotangent)


def differentiated(*tensors: Tensor | None) -> bool:
    """Whether anyone may ask for a derivative in one of `tensors`."""
    return transformed() or (
        torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors)
    )


@contextmanager
def forward_rule(ctx: Any) -> Iterator[Sequence[Any]]:
    """The saved tensors, for a `jvp` that an outer forward mode can differentiate.

    torch runs a `jvp` with forward mode off, so `jacfwd(jacfwd(f))` would be silently zero.
    """
    levels = internals.active_transforms()
    if levels.count("Jvp") < 2:
        yield ctx.saved_tensors
        return
    if levels[-1] == "Vmap":
        raise NotImplementedError("torch cannot nest forward mode around vmap: use jacfwd(jacrev)")
    with forward_ad._set_fwd_grad_enabled(True):
        yield [x if x is None else forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]


class _AnySample(torch.autograd.Function):
    @staticmethod
    def forward(mask: Tensor) -> Tensor:
        return mask.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], mask: Tensor) -> tuple[Tensor, None]:
        return _AnySample.apply(mask.any(in_dims[0])), None


def peek(mask: Tensor) -> Tensor:
    """`mask` in a form that Python may branch on: under `vmap`, true where any sample is."""
    return _AnySample.apply(mask) if transformed() else mask


def anywhere(mask: Tensor) -> bool:
    """`mask.any()` as a Python value, under `vmap` too."""
    return not UNREAD.get() and bool(peek(mask.any()))


class _LastDerivative(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, source: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(
            "torchgm differentiates log_prob twice, and its other results once (JumpMarkov's "
            "log_prob too, and discretize with singular noise); a higher derivative was asked for"
        )

    jvp = backward


def last_derivative(value: Tensor, source: Tensor) -> Tensor:
    """`value`, which depends on `source` in a way not recorded: differentiating it raises."""
    return _LastDerivative.apply(value, source) if differentiated(source) else value
