"""Time and peak memory at ten times the series and ten times the steps, each in a new process.

python benchmarks/scaling.py
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from contenders.torchgm import prepare
from workloads import WORKLOADS, Workload

TASKS = ("gradient", "value")
SCALED = [
    ("panel", {}),
    ("panel", {"B": 2560}),
    ("panel", {"T": 2000}),
    ("gappy", {}),
    ("gappy", {"B": 2560}),
    ("gappy", {"T": 2000}),
    ("deep", {}),
    ("deep", {"B": 640}),
    ("deep", {"T": 1000}),
    ("long", {"T": 100_000}),
    ("long", {"T": 1_000_000}),
    ("long-gappy", {"T": 100_000}),
    ("long-gappy", {"T": 1_000_000}),
]


def megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def measure(case, dtype: str, task: str) -> tuple[float, float]:
    """The best time in ms, and the peak in MB beyond the model, the data and the loaded kernel."""
    prepare(Workload(2, 2, 1, 1, dtype=dtype).build(), task)["auto"]()
    call = prepare(case, task)["auto"]
    Path("/proc/self/clear_refs").write_text("5")  # Linux forgets the peak so far
    before, times = megabytes("VmRSS"), []
    while sum(times) < 1 or len(times) < 3:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times) * 1e3, megabytes("VmHWM") - before


def main() -> None:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["contenders.torchgm"])
    print("| Workload | B | T | With gradient, ms | MB | Value alone, ms | MB |")
    print("| --- |" + " ---: |" * 6)
    for name, sizes in SCALED:
        workload, cells = WORKLOADS[name]._replace(**sizes), []
        case = workload.build()
        for task in TASKS:
            with ProcessPoolExecutor(1, context) as process:
                ms, peak = process.submit(measure, case, workload.dtype, task).result()
            cells += [f"{ms:,.1f}", f"{peak:,.0f}"]
        print(f"| {name} | {workload.B:,} | {workload.T:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
