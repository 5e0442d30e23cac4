"""Runs the kernel on tensors, in as many threads as torch may use."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..problem import Problem
from .call import DONE, GAPS_DIFFER
from .library import kernel
from .plan import TAPE_BYTES, Output, Plan, Request, plan

FIRST_BYTES = 2**16  # enough for the kernel to work out how much it needs
KEPT_BYTES = 2 * TAPE_BYTES  # fresh pages are slow, so each thread keeps so much between calls


class _Memory(threading.local):
    def __init__(self) -> None:
        self.resize(FIRST_BYTES)

    def resize(self, size: int) -> None:
        block = np.empty(size // 8 + 9, np.int64)
        self.words = block[-block.ctypes.data % 64 // 8 :]
        self.address, self.size = self.words.ctypes.data, self.words.nbytes


_memory = _Memory()


@cache
def _pool() -> ThreadPoolExecutor:
    """It starts threads only as they are needed."""
    return ThreadPoolExecutor(1024, "torchgm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _addresses(tensors: list[Tensor]) -> list[int]:
    addresses = [x.data_ptr() for x in tensors]
    if 0 in addresses and any(x.numel() and not x.data_ptr() for x in tensors):
        raise TypeError(
            "the compiled engine needs tensors that hold their numbers in memory; "
            "for others, such as fake tensors, pass engine='parallel'"
        )
    return addresses


def _run_share(entry: Callable[[int], int], chosen: Plan, index: int, tensors: list[Tensor]) -> int:
    memory, addresses = _memory, _addresses(tensors)
    while True:
        words = memory.words
        words[: len(chosen.call)] = chosen.call
        words[chosen.addresses] = addresses
        words[0], words[1] = chosen.shares[index]
        words[2] = memory.size
        outcome = entry(memory.address)
        if outcome <= DONE:
            break
        memory.resize(outcome)
    if memory.size > KEPT_BYTES:
        memory.resize(FIRST_BYTES)
    return outcome


def _new(output: Output, dtype: torch.dtype) -> Tensor:
    # NumPy is quicker at this than torch, and wakes no threads that would spin beside ours.
    make = np.zeros if output.adds else np.empty
    return torch.from_numpy(make(output.shape, "d" if dtype is torch.float64 else "f"))


def _run(
    entry: Callable[[int], int], chosen: Plan, inputs: list[Tensor]
) -> tuple[int, list[Tensor]]:
    dtype = inputs[0].dtype
    outputs = [_new(output, dtype) for output in chosen.outputs]
    if len(chosen.shares) == 1:
        return _run_share(entry, chosen, 0, inputs + outputs), outputs

    others = []
    for index in range(1, len(chosen.shares)):
        pairs = zip(outputs, chosen.outputs, strict=True)
        own = [_new(output, dtype) if output.copies else x for x, output in pairs]
        others.append((own, _pool().submit(_run_share, entry, chosen, index, inputs + own)))
    outcomes = [_run_share(entry, chosen, 0, inputs + outputs)]
    for own, future in others:
        outcomes.append(future.result())
        for total, part in zip(outputs, own, strict=True):
            if part is not total:
                total += part
    return GAPS_DIFFER if GAPS_DIFFER in outcomes else min(outcomes), outputs


def launch(
    task: int,
    problem: Problem,
    batch: torch.Size,
    wanted: tuple[bool, ...],
    results: tuple[str, ...],
    extras: dict[str, Tensor],
) -> tuple[int, list[Tensor]]:
    """The outcome, and a list of the `wanted` gradients and then the `results`."""
    compiled = kernel(problem.y.dtype)
    inputs = [x for x in problem if x is not None]
    if any(map(Tensor.is_neg, inputs)):  # a view whose sign is not yet in its memory
        problem = Problem._make(x if x is None else x.resolve_neg() for x in problem)
        return launch(task, problem, batch, wanted, results, extras)
    inputs += extras.values()
    layouts = tuple([None if x is None else (x.shape, x.stride()) for x in problem])
    more = tuple([(name, (x.shape, x.stride())) for name, x in extras.items()])
    for may_share in (True, False):
        threads = torch.get_num_threads()
        chosen = plan(
            Request(task, batch, layouts, more, wanted, results, may_share, threads, compiled.width)
        )
        entry = compiled.across_series if chosen.across_series else compiled.along_rows
        outcome, outputs = _run(entry, chosen, inputs)
        if outcome != GAPS_DIFFER:
            break
    return outcome, outputs
