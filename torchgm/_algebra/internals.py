"""What we ask of torch that is not public. Where a release lacks it, a safe answer stands in."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .devices import autocast_devices


def _yes(*_: Any) -> bool:
    return True


def _find(path: str, otherwise: Any) -> Any:
    try:
        return attrgetter(path)(torch)
    except AttributeError:
        return otherwise


autocasting: Callable[[], bool] = _find(
    "_C._is_any_autocast_enabled", lambda: bool(autocast_devices())
)
# The public one imports the compiler at once, which takes seconds.
disable_compiler = _find("_disable_dynamo", torch.compiler.disable)
jit_tracing: Callable[[], bool] = _find("_C._is_tracing", torch.jit.is_tracing)

# To each of these, yes leads to plain torch: slower, but right under any transform.
under_functorch: Callable[[], bool] = _find("_C._are_functorch_transforms_active", _yes)
under_old_vmap: Callable[[Tensor], bool] = _find("_C._functorch.is_legacy_batchedtensor", _yes)
is_symbolic_zero: Callable[[Tensor], bool] = _find("Tensor._is_zerotensor", _yes)
dispatch_modes: Callable[[], int] = _find("_C._len_torch_dispatch_stack", _yes)
function_modes: Callable[[], int] = _find("_C._len_torch_function_stack", _yes)


def recording_operations() -> bool:
    """Whether `make_fx` or `torch.export` is at work."""
    try:
        proxy = torch._C._TorchDispatchModeKey.PROXY
        return bool(
            torch._C._get_dispatch_mode(proxy) or torch._ops._get_dispatch_mode_pre_dispatch(proxy)
        )
    except AttributeError:
        from torch.fx.experimental.proxy_tensor import get_proxy_mode

        return get_proxy_mode() is not None


def active_transforms() -> list[str]:
    """Those of `torch.func`, such as "Jvp" and "Vmap", the outermost first."""
    try:
        return [level.key().name for level in torch._C._functorch.get_interpreter_stack() or []]
    except AttributeError:  # a guess could make a second derivative silently zero
        raise NotImplementedError(
            f"torchgm has no forward mode under torch {torch.__version__}: use reverse mode"
        ) from None


def storable(cls: type) -> None:
    """Let `torch.load` and a saved export hold this named tuple."""
    _find("serialization.add_safe_globals", _yes)([cls])
    register = _find("utils._pytree._register_namedtuple", lambda *_, **__: None)
    register(cls, serialized_type_name=f"torchgm.{cls.__name__}")


def operator(name: str, function: Any, arguments: str) -> Any:
    """A custom operator that gives a list of tensors. Older torch cannot infer its schema."""
    schema = f"({arguments}) -> Tensor[]"
    return torch.library.custom_op(f"torchgm::{name}", function, mutates_args=(), schema=schema)
