"""The one check before machine code. It reads bare addresses, and would believe anything."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from ...._algebra.transforms import refuse_tracing
from ...problem import ARGUMENTS, PRIOR_AXES, REALS, STEP_AXES, Unavailable, changed_dtype
from .library import Kernel, kernel


def _in_memory(x: Tensor) -> bool:
    """False for sparse, fake and zero tensors, for wrappers, and for storage that was freed."""
    try:
        return x.data_ptr() > x.storage_offset() * x.itemsize or not x.numel()
    except RuntimeError:
        return False


def inspect(tensors: Iterable[tuple[str, Tensor]], dtype: torch.dtype) -> None:
    """Require that these named tensors can be read. It raises `Unavailable` where torch could."""
    refuse_tracing()
    for name, x in tensors:
        if x.dtype != dtype or dtype not in REALS:
            raise changed_dtype(name, x, dtype)
        if not (x.is_cpu and _in_memory(x)):
            raise Unavailable(
                "it needs tensors that hold their numbers in memory on the CPU, and "
                f"{ARGUMENTS.get(name, name)} does not"
            )


def admit(tensors: Iterable[tuple[str, Tensor]], dtype: torch.dtype, program: str) -> Kernel:
    """The `program` for these named tensors, once they are inspected."""
    inspect(tensors, dtype)
    return kernel(dtype, program)


def check_shape(name: str, shape: tuple[int, ...], leading: tuple[int, ...], *sizes: int) -> None:
    """Require these last `sizes`, after axes that broadcast to `leading`.

    It depends on shapes alone, so it is called where a launch is planned, and kept with the plan.
    """
    outer, inner = shape[: len(shape) - len(sizes)], shape[len(shape) - len(sizes) :]
    pairs = zip(outer[::-1], leading[::-1], strict=False)
    if inner != sizes or len(outer) > len(leading) or any(a not in (1, b) for a, b in pairs):
        raise ValueError(
            f"{ARGUMENTS.get(name, name)} has shape {list(shape)}, which does not fit the "
            f"{[*leading, *sizes]} of the other tensors; if it was resized, build the model again"
        )


def checked_sizes(shapes: Mapping[str, tuple[int, ...]], batch: tuple[int, ...]) -> dict[str, int]:
    """`check_shape` for each field of a problem. Its sizes come under the kernels' names."""

    def columns(name: str) -> int:
        return shapes[name][-1] if name in shapes else 0

    (T, m), n = shapes["y"][-2:], columns("Phi")
    for name, shape in shapes.items():
        rows = m if name in ("y", "C", "R_sqrt", "R_std", "d") else n
        last = [n if name == "C" else columns(name)] * ((STEP_AXES | PRIOR_AXES)[name] - 1)
        check_shape(name, shape, (*batch, T) if name in STEP_AXES else batch, rows, *last)
    factors = {"k": columns("Q_sqrt"), "j": columns("cov_sqrt"), "q": columns("flat_basis")}
    return {"T": T, "n": n, "m": m, "R_columns": columns("R_sqrt") + ("R_std" in shapes)} | factors
