"""Runs one native function in several threads.

After each of torch's operations its OpenMP threads spin for a while, and would take the cores
from any others. So the kernel borrows them where it can, and has a pool of its own for the rest.
"""

import ctypes
import os
import threading
from collections.abc import Callable
from concurrent import futures
from functools import cache
from pathlib import Path
from typing import Any

import torch

_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process


@cache
def _openmp(process: int) -> Any:
    """`GOMP_parallel`, unless torch has none or this may be a fork, in which it would hang."""
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError, IndexError, ValueError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel if flags and not flags & _FORKED_WITHOUT_EXEC else None


@cache
def _pool(process: int) -> futures.Executor:
    """It starts threads only as they are needed. A fork does not inherit them."""
    return futures.ThreadPoolExecutor(1024, "torchgm")


def run_in_threads(
    function: Callable[[int], None], argument: int, count: int, keep: object
) -> None:
    """Call `function(argument)` in about `count` threads. `keep` lives until all have returned."""
    if count == 1:
        function(argument)
    elif parallel := _openmp(os.getpid()):
        parallel(function, argument, torch.get_num_threads(), 0)  # a smaller team ends threads
    else:
        # After a Ctrl-C the others are still at work, so each holds on to the memory.
        others = []
        try:
            for _ in range(count - 1):
                others.append(_pool(os.getpid()).submit(lambda _: function(argument), keep))
        except RuntimeError:
            # Pools close when the main thread ends. This thread then takes all the shares.
            if threading.main_thread().is_alive() and not getattr(threading, "_SHUTTING_DOWN", 0):
                raise
        function(argument)
        for other in others:
            other.result()
