"""Runs the programs of `channels.py`. One code serves every `B`, `T` and `C`."""

import ctypes
import math
import weakref
from array import array
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial

import llvmlite.binding as llvm
import numpy as np
import torch
from torch import Tensor

from ...channels import Channels, Estimates, estimate_shapes
from ...problem import Unavailable
from ..runtime import library
from ..runtime.gate import check_shape, inspect
from ..runtime.threads import run_in_threads
from ..toolchain.passes import optimised
from . import channels
from .sweeps import Entries, Header, Sweeper

_RECYCLED = range(2**17, 2**27 + 1)  # bytes in a block, and at most in all blocks of a size
THREAD_STEPS = 30_000  # over all channels, for which it pays to wake a thread

_MATRICES = ("Phi", "Q", "first_cov", "last_cov")
_STATES_LAST = ("control", "mean", "variance")
_SCALARS = ("y", "precision", "log_likelihood")
_WRITTEN_ONCE = ("mean", "variance", "d_y", "d_precision")  # all other results start at zero


def _entries(name: str, n: int) -> Entries:
    name = name.removeprefix("d_")
    return Entries((n,) * ((name not in _SCALARS) + (name in _MATRICES)), name not in _STATES_LAST)


@cache
def _code(
    names: tuple[str, ...], n: int, smooth: bool, dtype: torch.dtype
) -> tuple[Callable[[int], None], int, llvm.ExecutionEngine] | str:
    """The function, the channels in a register and the code's owner. Or why there is none."""

    def build(width: int, machine: llvm.TargetMachine) -> bytes:
        program = channels.pull_back if "d_y" in names else channels.estimate
        if n > 2:  # fewer take well under a second
            library.say(f"compiling a kernel for channels of {n} states, once")
        slots = {name: _entries(name, n) for name in names}
        code = Sweeper(slots, n * (n + 3) // 2, 8 * dtype.itemsize, width)
        source = code.trace(partial(program, smooth=smooth))
        return machine.emit_object(optimised(llvm.parse_assembly(source), machine))

    try:
        owner, width = library.machine_code("unrolled", dtype, build, names, n, smooth)
    except Exception as error:  # another llvmlite can fail in any way
        return f"its code does not load ({type(error).__name__}: {error})"
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(owner.get_function_address("run")), width, owner


def _readable(x: Tensor, entries: Entries, padding: int) -> Tensor:
    """With whole registers of channels, and each step in one piece. What is shared stays so."""
    if not padding and x.is_contiguous():
        return x.resolve_neg()
    x = x[tuple(slice(None if step else 1) for step in x.stride()[:2])].resolve_neg()
    if padding:
        return torch.nn.functional.pad(
            x, (0, 0) * (not entries.channels_last) + (0, padding)
        ).contiguous()
    return x if x[0, 0].is_contiguous() else x.contiguous()


def _memory(shape: Sequence[int], real: np.dtype) -> np.ndarray:
    """The last few large blocks are used again: fresh pages cost as much as the filter."""
    size = math.prod(shape) * real.itemsize
    if size not in _RECYCLED:
        return np.empty(shape, real)
    try:
        raw = _spare(size).pop()
    except IndexError:
        raw = np.empty(size + 64, np.uint8)
    x = raw[-raw.ctypes.data % 64 :][:size].view(real).reshape(shape)
    weakref.finalize(x, _spare(size).append, raw)
    return x


@lru_cache(maxsize=4)
def _spare(size: int) -> deque[np.ndarray]:
    return deque(maxlen=min(8, _RECYCLED.stop // size))


def _launch(
    given: dict[str, Tensor], wanted: dict[str, tuple[int, ...]], smooth: bool
) -> list[Tensor]:
    (B, T, C), n, dtype = given["y"].shape, given["Phi"].shape[-2], given["y"].dtype
    inspect(given.items(), dtype)
    if isinstance(code := _code((*given, *wanted), n, smooth, dtype), str):
        raise Unavailable(code)
    run, width, _ = code
    groups, real = -(-C // width), np.dtype(f"f{dtype.itemsize}")
    padding, tensors, results = groups * width - C, [], []
    for name, x in given.items():
        entries = _entries(name, n)
        inner = (*entries.shape, C) if entries.channels_last else (C, *entries.shape)
        check_shape(name, x.shape, (B, T), *inner)
        tensors.append(_readable(x, entries, padding))
    for name, shape in wanted.items():
        axis, sizes = -1 if _entries(name, n).channels_last else -2, list(shape)
        sizes[axis] += padding
        x = torch.from_numpy((_memory if name in _WRITTEN_ONCE else np.zeros)(sizes, real))
        tensors.append(x)
        results.append(x.narrow(axis, 0, C) if padding else x)

    threads = max(1, min(torch.get_num_threads(), B * groups, B * T * C // THREAD_STEPS))
    span = -(-groups // -(-threads // B))
    rows = (T + 2) * (smooth + ("d_y" in wanted)) + 1
    tape = _memory([threads, rows, span, width, n * (n + 3) // 2], real)
    header = Header(0, 0, threads, B, T, groups, span, -(-groups // span), tape.ctypes.data, rows)
    table = array("q", header)
    for x in tensors:
        table.extend([x.data_ptr(), *(x.stride(i) * (x.shape[i] > 1) for i in (0, 1))])
    run_in_threads(run, table.buffer_info()[0], threads, (table, tape, tensors, code))
    # Autograd forbids writing into a view that a Function returns.
    return [x.clone(memory_format=torch.contiguous_format) for x in results] if padding else results


def _named(x: Channels) -> dict[str, Tensor]:
    return {name: z for name, z in zip(x._fields, x, strict=True) if z is not None}


def estimate(x: Channels, smooth: bool) -> Estimates:
    """Without derivatives."""
    wanted = dict(zip(Estimates._fields, estimate_shapes(x), strict=True))
    return Estimates(*_launch(_named(x), wanted, smooth))


def pull_back(x: Channels, smooth: bool, by: Sequence[Tensor | None]) -> list[Tensor]:
    """The gradient in each tensor of `x`. That of a covariance is in its lower triangle."""
    given = _named(x)
    wanted = {f"d_{name}": (len(x.y), *z.shape[1:]) for name, z in given.items()}
    cotangents = {
        f"d_{name}": z for name, z in zip(Estimates._fields, by, strict=True) if z is not None
    }
    found = _launch(given | cotangents, wanted, smooth)
    return [d.sum_to_size(z.shape) for d, z in zip(found, given.values(), strict=True)]
