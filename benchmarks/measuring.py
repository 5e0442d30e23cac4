"""Time one library in a process of its own, and compare what two libraries computed."""

import importlib
import multiprocessing
import os
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from contenders import Call
from workloads import WORKLOADS

Job = tuple[str, str]  # task, workload
SLOW = 4.0  # seconds; warming up no longer matters to a call that takes this long
THREAD_COUNTS = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NPROC"  # last: XLA


class Measurement(NamedTuple):
    seconds: float
    results: dict[str, np.ndarray]


class Method(NamedTuple):
    budget: float  # seconds for each figure
    one_core: bool  # CPU time on one thread, which other work on the machine disturbs far less


def measure(library: str, jobs: list[Job], method: Method) -> dict[Job, Measurement]:
    """Run the jobs that `library` can do. Its threads end with its process, and slow no other."""
    if method.one_core:
        os.environ.update(dict.fromkeys(THREAD_COUNTS, "1"))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure_here, library, jobs, method).result()


def disagreement(ours: Measurement, theirs: Measurement) -> float:
    """The largest difference in any result, relative to its largest entry; infinite for NaN."""
    pairs = [(ours.results[name], result) for name, result in theirs.results.items()]
    worst = np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs])
    return float(np.nan_to_num(worst, nan=np.inf))


def _measure_here(library: str, jobs: list[Job], method: Method) -> dict[Job, Measurement]:
    if library == "cuthbert":
        os.environ["NPROC"] = "1"  # on a batch, its gradient deadlocks XLA's pool of two threads
    contender = importlib.import_module(f"contenders.{library}")
    fastest: dict[Job, Measurement] = {}
    for job in jobs:
        task, workload = job
        for variant, call in contender.prepare(WORKLOADS[workload].build(), task).items():
            # A first call of ours may compile, so it is never the one that counts.
            seconds, results = _time(call, method, always_warm=library == "torchgm")
            line = f"{library:12}{task:10}{workload:12}{variant:14}{seconds * 1e3:12.3f} ms"
            print(line, file=sys.stderr, flush=True)
            if job not in fastest or seconds < fastest[job].seconds:
                fastest[job] = Measurement(seconds, _comparable(results))
    return fastest


def _time(call: Call, method: Method, always_warm: bool) -> tuple[float, dict[str, Any]]:
    """The median of the warm calls that fill the budget: three or more, unless they are slow."""
    clock = time.process_time if method.one_core else time.perf_counter
    start = clock()
    results = call()
    first = clock() - start
    if first > SLOW and not always_warm:
        return first, results
    times: list[float] = []
    spent = 0.0
    while spent < method.budget or (len(times) < 3 and spent < SLOW):
        start = clock()
        call()
        times.append(clock() - start)
        spent += times[-1]
    return statistics.median(times), results


def _comparable(results: dict[str, Any]) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(result).astype(float) for name, result in results.items()}
    arrays["value"] = arrays["value"].sum()
    if "cov_sqrt" in arrays:
        factor = arrays.pop("cov_sqrt")
        arrays["cov"] = factor @ factor.mT
    for name in arrays.keys() & {"Q_sqrt", "R_sqrt"}:  # some libraries read only this triangle
        arrays[name] = np.tril(arrays[name])
    return arrays
