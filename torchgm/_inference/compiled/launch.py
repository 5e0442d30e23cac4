"""Runs the kernel on tensors, in as many threads as torch may use."""

import threading
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..problem import Problem
from .call import DONE, GAPS_DIFFER, HEADER_WORDS
from .library import kernel
from .plan import TAPE_BYTES, Output, Plan, Request, plan
from .threads import run_in_threads

FIRST_BYTES = 2**16  # enough for a share to work out how much it needs
KEPT_BYTES = 2 * TAPE_BYTES  # fresh pages are slow, so each share keeps so much between calls


class _Memory:
    """A header, and so many shares of so many bytes, all on the boundaries of cache lines."""

    def __init__(self, count: int, size: int) -> None:
        self.count, self.size = count, size
        block = np.empty(2 * HEADER_WORDS + count * size // 8, np.int64)
        words = block[-block.ctypes.data % 64 // 8 :]
        self.address, self.header = words.ctypes.data, words[:HEADER_WORDS]
        self.shares = list(words[HEADER_WORDS:][: count * size // 8].reshape(count, -1))


_kept = threading.local()


def _addresses(tensors: list[Tensor]) -> list[int]:
    addresses = [x.data_ptr() for x in tensors]
    if 0 in addresses and any(x.numel() and not x.data_ptr() for x in tensors):
        raise TypeError(
            "the compiled engine needs tensors that hold their numbers in memory; "
            "for others, such as fake tensors, pass engine='parallel'"
        )
    return addresses


def _run_shares(entry: Callable[[int], None], chosen: Plan, tensors: list[list[Tensor]]) -> int:
    count = len(tensors)
    # Taken out while in use: an interrupted call must not hand it to the next.
    memory = vars(_kept).pop("memory", None) or _Memory(count, FIRST_BYTES)
    if memory.count < count:
        memory = _Memory(count, memory.size)
    while True:
        header, shares = memory.header, memory.shares[:count]
        header[0], header[1], header[2] = 0, count, memory.size
        for words, series, own in zip(shares, chosen.shares, tensors, strict=True):
            words[: len(chosen.call)] = chosen.call
            words[chosen.addresses] = _addresses(own)
            words[1], words[2], words[3] = *series, memory.size
        run_in_threads(entry, memory.address, count, (memory, chosen, tensors))
        outcomes = [words.item(0) for words in shares]
        if outcomes[0] <= DONE:
            break
        memory = _Memory(memory.count, outcomes[0])
    if memory.size <= KEPT_BYTES:
        _kept.memory = memory
    return GAPS_DIFFER if GAPS_DIFFER in outcomes else min(outcomes)


def _new(output: Output, dtype: torch.dtype) -> Tensor:
    make = np.zeros if output.adds else np.empty  # for small sizes, far quicker than torch's
    return torch.from_numpy(make(output.shape, "d" if dtype is torch.float64 else "f"))


def _run(
    entry: Callable[[int], None], chosen: Plan, inputs: list[Tensor]
) -> tuple[int, list[Tensor]]:
    dtype = inputs[0].dtype
    outputs = [_new(output, dtype) for output in chosen.outputs]
    others = [
        [
            _new(output, dtype) if output.copies else x
            for x, output in zip(outputs, chosen.outputs, strict=True)
        ]
        for _ in chosen.shares[1:]
    ]
    outcome = _run_shares(entry, chosen, [inputs + own for own in (outputs, *others)])
    for own in others:
        for total, part in zip(outputs, own, strict=True):
            if part is not total:
                total += part
    return outcome, outputs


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
