"""What devices lack, and the settings by which they would round or refuse."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import backends, nn

_HAS_FLOAT64 = {"cpu": True, "cuda": True, "mps": False}
_LACKING = re.compile(r"MPS Tensor to (float64)|(aten::[\w.]+)'? is not .*implemented for the MPS")


class DeviceError(ValueError):
    """The device cannot do what was asked."""

    @classmethod
    def lacking(cls, device: str, what: str) -> "DeviceError":
        return cls(
            f"this needs {what}, which {device} lacks. Use the CPU: call .cpu() on the model and "
            "the data, or give Lightning's Trainer accelerator='cpu'"
        )


def has_float64(device: torch.device) -> bool:
    """False for Apple's MPS, which also lacks much of linear algebra."""
    if device.type not in _HAS_FLOAT64:
        try:
            torch.empty(1, dtype=torch.float64, device=device)
            _HAS_FLOAT64[device.type] = True
        except (TypeError, RuntimeError):
            _HAS_FLOAT64[device.type] = False
    return _HAS_FLOAT64[device.type]


def require_float64(device: torch.device) -> None:
    if not has_float64(device):
        raise DeviceError.lacking(device.type, "float64")


def explain(error: Exception) -> None:
    """Raise a `DeviceError` if `error` is torch's way to say what MPS lacks."""
    if found := _LACKING.search(str(error)):
        raise DeviceError.lacking("mps", found[1] or found[2]) from error


@contextmanager
def explained() -> Iterator[None]:
    """`explain` what is raised inside. It is a decorator too."""
    try:
        yield
    except (TypeError, NotImplementedError) as error:
        explain(error)
        raise


def autocast_devices() -> list[str]:
    """The kinds of device for which autocast is on."""
    added = getattr(torch._C, "_get_privateuse1_backend_name", lambda: "cpu")  # by an extension
    kinds = {"cpu", "cuda", "mps", "xpu", added()}
    return [x for x in kinds if torch.amp.is_autocast_available(x) and torch.is_autocast_enabled(x)]


def _matmul_precision() -> str | None:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # it was set for each backend, and torch refuses a mix of the two ways
        return None


class _FullProducts:
    """Keeps TF32 out of products. All threads share the setting, so the last out restores it."""

    def __init__(self) -> None:
        self._lock, self._inside, self._used = threading.Lock(), 0, False
        self._before: tuple[str | None, list[tuple[Any, str]]] = "highest", []

    def needed(self) -> bool:
        """Asked in this order, as "highest" may be another thread's doing."""
        return _matmul_precision() != "highest" or self._used

    def __enter__(self) -> None:
        with self._lock:
            self._used, self._inside = True, self._inside + 1
            if (overall := _matmul_precision()) == "highest" or self._inside > 1:
                return
            kinds = [getattr(x, "matmul", None) for x in (backends.cuda, backends.mkldnn)]
            each = [
                (x, x.fp32_precision) for x in kinds if x and hasattr(backends, "fp32_precision")
            ]
            self._before = overall, each
            if overall:
                torch.set_float32_matmul_precision("highest")
            for backend, _ in each:
                backend.fp32_precision = "ieee"

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside or self._before[0] == "highest":
                return
            (overall, each), self._before = self._before, ("highest", [])
            if overall:
                torch.set_float32_matmul_precision(overall)
            for backend, value in each:
                backend.fp32_precision = "none"  # it may have been inherited
                if backend.fp32_precision != value:
                    backend.fp32_precision = value


FULL_PRODUCTS = _FullProducts()


@contextmanager
def recurrent_gradients(model: nn.Module) -> Iterator[None]:
    """Let cuDNN differentiate recurrent layers in evaluation mode. They still drop nothing."""
    layers = {x: x.dropout for x in model.modules() if isinstance(x, nn.RNNBase) and not x.training}
    for layer in layers:
        layer.training, layer.dropout = True, 0.0
    try:
        yield
    finally:
        for layer, dropout in layers.items():
            layer.training, layer.dropout = False, dropout
