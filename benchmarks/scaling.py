"""Time and peak memory at ten times the series and ten times the steps.

python benchmarks/scaling.py
"""

import gc
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from timeit import Timer

from contenders.torchgm import prepare
from workloads import WORKLOADS, Case, Workload

TASKS = ("gradient", "value")
SCALED = [  # a workload, the size that grows, and its value after that
    ("panel", "B", 2560),
    ("panel", "T", 2000),
    ("gappy", "B", 2560),
    ("gappy", "T", 2000),
    ("deep", "B", 640),
    ("deep", "T", 1000),
    ("wide", "B", 40),
    ("wide", "T", 5000),
    ("long", "T", 100_000),
    ("long", "T", 1_000_000),
    ("long-gappy", "T", 100_000),
    ("long-gappy", "T", 1_000_000),
]


def megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def peak(case: Case, task: str) -> float:
    """In a new process: the MB beyond the model, the data and the loaded kernel."""
    prepare(Workload(2, 2, 1, 1, dtype=case.y.dtype.name).build(), task)["auto"]()
    call = prepare(case, task)["auto"]
    Path("/proc/self/clear_refs").write_text("5")  # Linux forgets the peak so far
    before = megabytes("VmRSS")
    call()
    return megabytes("VmHWM") - before


def growth(small: Case, large: Case, task: str) -> float:
    """How many times as long the large one takes. It takes turns with ten of the small one."""
    short, long = (Timer(prepare(case, task)["auto"], gc.enable) for case in (small, large))
    ratios, end = [], time.perf_counter() + 3
    while len(ratios) < 5 or time.perf_counter() < end:
        seconds = short.timeit(10) / 10
        ratios.append(long.timeit(1) / seconds)
    return statistics.median(ratios)


def main() -> None:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["contenders.torchgm"])
    print("| Workload | Ten times | Time with gradient | MB | Time of the value | MB |")
    print("| --- | --- |" + " ---: |" * 4)
    for name, axis, size in SCALED:
        small, large = (WORKLOADS[name]._replace(**{axis: x}).build() for x in (size // 10, size))
        cells = []
        for task in TASKS:
            peaks = []
            for case in small, large:
                with ProcessPoolExecutor(1, context) as process:
                    peaks.append(process.submit(peak, case, task).result())
            cells += [f"{growth(small, large, task):.1f}x", "{:,.0f} to {:,.0f}".format(*peaks)]
        print(f"| {name} | {axis}, to {size:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
