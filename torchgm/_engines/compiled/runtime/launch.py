"""Runs the kernel on tensors, in as many threads as torch may use."""

import threading
from array import array
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...problem import Problem
from .call import DONE, GAPS_DIFFER, GRADIENT, Schedule
from .gate import admit
from .plan import TAPE_BYTES, LaunchPlan, TaskLayout, plan
from .threads import run_in_threads

FIRST_BYTES = 2**16  # enough for a thread to work out how much it needs
KEPT_BYTES = 2 * TAPE_BYTES  # fresh pages are slow, so each thread keeps so much between calls
_MEMORY, _BYTES = map(Schedule._fields.index, ("memory", "bytes"))


class Memory:
    """So many blocks of so many bytes, on the boundaries of cache lines."""

    def __init__(self, count: int, size: int) -> None:
        self.count, self.size, self.owner = count, size, np.empty(count * size + 64, np.uint8)
        self.address = self.owner.ctypes.data + 63 & -64


_kept = threading.local()


def _run(entry: Callable[[int], None], chosen: LaunchPlan, tensors: list[Tensor]) -> int:
    addresses = list(map(Tensor.data_ptr, tensors))
    threads, shares = chosen.schedule.threads, chosen.schedule.shares
    # Taken out while in use: an interrupted call must not hand it to the next.
    memory = vars(_kept).pop("memory", None) or Memory(threads, FIRST_BYTES)
    if memory.count < threads:
        memory = Memory(threads, memory.size)
    while True:
        schedule = array("q", [*chosen.schedule, *addresses, *[DONE] * shares])
        schedule[_MEMORY], schedule[_BYTES] = memory.address, memory.size
        run_in_threads(
            entry, schedule.buffer_info()[0], threads, (schedule, memory, chosen, tensors)
        )
        outcomes = schedule[-shares:]
        if outcomes[0] <= DONE:
            break
        memory = Memory(memory.count, outcomes[0])
    if memory.size <= KEPT_BYTES:
        _kept.memory = memory
    return GAPS_DIFFER if GAPS_DIFFER in outcomes else min(outcomes)


def launch(
    task: int,
    problem: Problem,
    batch: torch.Size,
    wanted: tuple[bool, ...],
    results: tuple[str, ...],
    extras: dict[str, Tensor],
    shared: bool | None = None,
) -> tuple[int, list[Tensor], bool]:
    """The outcome, the `wanted` gradients and then the `results`, and whether they are `shared`.

    That is whether all series have the same matrices and gaps. With None, it is found out.
    """
    named = problem.named() | extras
    program = "adjoint" if task & GRADIENT and task != GRADIENT else "square_root"
    compiled, inputs = admit(named.items(), problem.y.dtype, program), list(named.values())
    if any(map(Tensor.is_neg, inputs)):  # a view whose sign is not yet in its memory
        problem = Problem._make(x if x is None else x.resolve_neg() for x in problem)
        extras = {name: x.resolve_neg() for name, x in extras.items()}
        return launch(task, problem, batch, wanted, results, extras, shared)
    layouts = tuple([None if x is None else (x.shape, x.stride()) for x in problem])
    more = tuple([(name, (x.shape, x.stride())) for name, x in extras.items()]) if extras else ()
    for known in (shared, False):
        threads = torch.get_num_threads()
        chosen = plan(
            TaskLayout(task, batch, layouts, more, wanted, results, known, threads, compiled.width)
        )
        entry = compiled.across_series if chosen.across_series else compiled.along_rows
        # For small sizes, NumPy makes and sums arrays far quicker than torch.
        arrays = [
            (np.zeros if adds else np.empty)(shape, compiled.real)
            for shape, adds, _ in chosen.outputs
        ]
        outputs = list(map(torch.from_numpy, arrays))
        outcome = _run(entry, chosen, inputs + outputs)
        if outcome != GAPS_DIFFER:
            break
    for i, output in enumerate(chosen.outputs if chosen.schedule.shares > 1 else ()):
        if output.copies:
            with np.errstate(all="ignore"):
                outputs[i] = torch.from_numpy(arrays[i].sum(0))
    return outcome, outputs, chosen.shared
