"""Runs an unrolled program on tensors. Each set of sizes has its own code, kept on disk."""

import ctypes
from array import array
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np
import torch
from torch import Tensor

from ...problem import PRIOR_AXES, Unavailable
from ..runtime import library
from ..runtime.gate import check_shape, inspect
from ..runtime.plan import Layout, Shape, strides
from ..runtime.threads import run_in_threads
from ..toolchain.passes import optimised
from . import filter, smoother
from .tracer import Header, Place, Slot, Tracer

THREAD_STEPS = 4000  # over all series, for which it pays to wake a thread

_PROGRAMS = {"smooth": smoother.run, "filter": filter.run}
# The axes of each tensor after the batch. Steps are `t`, or `p` with that of `x_0`, or `s` for
# their sum. The prior has no axis for them, and `*` is any size.
_AXES = {
    **{"y": "tm", "C": "tmn", "C_at": "tn", "R_sqrt": "tm*", "R_std": "tm", "d": "tm"},
    **{"Phi": "tnn", "Phi_at": "tn", "Q_sqrt": "tn*", "u": "tn", "tilt": "pn", "S": "pnn"},
    **{"mean": "1n", "cov_sqrt": "1n*", "flat_basis": "1n*"},
    **{"path": "pn", "stddev": "pn", "factor": "pnn", "variance": "sn", "risk": "11"},
    **{"value": "11", "S_move": "pn"},
}


class _Code(NamedTuple):
    run: Callable[[int], None]
    row_bytes: int  # of the tape
    width: int
    owner: llvm.ExecutionEngine


class _Plan(NamedTuple):
    code: _Code
    places: list[int]  # a `Place` for each tensor, but for its address
    results: list[Layout]


@cache
def _announce(sizes: Shape) -> None:
    library.say("compiling for models of sizes n={1} and m={0}, once".format(*sizes))


@lru_cache(maxsize=64)
def _code(program: str, on_first: bool, slots: tuple[tuple[str, Slot], ...]) -> _Code | str:
    """Or why there is none, so that what has failed is not tried again."""

    def build(width: int, machine: llvm.TargetMachine) -> bytes:
        _announce(dict(slots)["C"].shape)
        source = Tracer(dict(slots), width).trace(partial(_PROGRAMS[program], on_first=on_first))
        return machine.emit_object(optimised(llvm.parse_assembly(source), machine))

    try:
        key = program, on_first, slots
        owner, width = library.machine_code("unrolled", torch.float64, build, *key)
    except Exception as error:  # another llvmlite can fail in any way
        return f"its code does not load ({type(error).__name__}: {error})"
    run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(owner.get_function_address("run"))
    row_bytes = ctypes.CFUNCTYPE(ctypes.c_int64)(owner.get_function_address("row_bytes"))()
    return _Code(run, row_bytes, width, owner)


@lru_cache(maxsize=1024)
def _plan(
    program: str, on_first: bool, layouts: tuple[tuple[str, Layout], ...], results: tuple[str, ...]
) -> _Plan:
    given = dict(layouts)
    (series, T, m), n = given["y"][0], given["mean"][0][-1]
    sizes = {"t": T, "p": T + 1, "s": 1, "1": 1, "m": m, "n": n}
    slots, places, outputs = dict[str, Slot](), list[int](), list[Layout]()
    for name, layout in layouts:
        shape, timed = layout[0], name not in PRIOR_AXES
        steps, *inner = (sizes.get(axis, shape[-1]) for axis in _AXES[name])
        check_shape(name, shape, (series, steps)[: 1 + timed], *inner)
        slots[name] = Slot(tuple(inner), len(shape) > len(inner) + timed, False)
        outer, rest = strides(layout, len(inner), timed, (series,))
        places += Place(0, *outer, *rest)
    for name in results:
        if name in _AXES:
            axis, inner = _AXES[name][0], [sizes[x] for x in _AXES[name][1:]]
        else:  # a gradient, which is summed over the steps unless its tensor varies
            of = name.removeprefix("d_")
            inner, shape = list(slots[of].shape), given[of][0]
            axis = "t" if of not in PRIOR_AXES and shape[: -len(inner)][-1:] == (T,) else "s"
        # Time is innermost, for the sake of what torch does with them.
        x = torch.empty(series, *inner, sizes[axis], device="meta").movedim(-1, 1)
        slots[name] = Slot(tuple(inner), True, axis == "s")
        places += Place(0, *(*x.stride(), 0)[:4])
        outputs.append((x.shape, x.stride()))
    if isinstance(code := _code(program, on_first, tuple(slots.items())), str):
        raise Unavailable(code)
    return _Plan(code, places, outputs)


def _on_one_axis(name: str, x: Tensor, batch: Shape) -> Tensor:
    axes = len(_AXES[name]) - (name in PRIOR_AXES)
    if x.ndim <= axes and name != "y":
        return x
    return x.expand(*batch, *x.shape[-axes:]).reshape(np.prod(batch, dtype=int), *x.shape[-axes:])


def launch(program: str, on_first: bool, given: dict[str, Tensor], *results: str) -> list[Tensor]:
    """The `results` of "smooth" or "filter", from tensors in float64. `y` has every batch axis.

    Args:
        on_first: Whether the prior is on `x_1`.
    """
    inspect(given.items(), torch.float64)
    batch, T = given["y"].shape[:-2], given["y"].shape[-2]
    given = {name: x.resolve_neg() for name, x in given.items()}
    if len(batch) != 1:
        given = {name: _on_one_axis(name, x, batch) for name, x in given.items()}
    layouts = tuple([(name, (x.shape, x.stride())) for name, x in given.items()])
    (code, places, wanted), series = _plan(program, on_first, layouts, results), batch.numel()
    found = [given["y"].new_empty_strided(*layout) for layout in wanted]

    threads = max(1, min(torch.get_num_threads(), series // code.width, series * T // THREAD_STEPS))
    tape = np.empty(threads * (T + 1) * code.row_bytes + 64, np.uint8)
    header = Header(0, 0, threads, series, T, tape.ctypes.data + 63 & -64)
    tensors = [*given.values(), *found]
    table = array("q", [*header, *places])
    table[len(header) :: len(Place._fields)] = array("q", map(Tensor.data_ptr, tensors))
    run_in_threads(code.run, table.buffer_info()[0], threads, (table, tape, tensors, code))
    return found if len(batch) == 1 else [x.view(*batch, *x.shape[1:]) for x in found]
