"""Time the first loss and gradient of a process: with an empty cache, and then with a full one.

python benchmarks/startup.py
"""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

from contenders.torchgm import prepare
from workloads import WORKLOADS


def first_call() -> tuple[float, float]:
    call = prepare(WORKLOADS["tiny"].build(), "gradient")["auto"]
    wall, cpu = time.perf_counter(), time.process_time()
    call()
    return time.perf_counter() - wall, time.process_time() - cpu


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TORCHGM_CACHE_DIR"] = folder
        for label in ("compiling", "from the cache"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                wall, cpu = process.submit(first_call).result()
            print(f"{label}: {wall:.2f} s ({cpu:.2f} s of CPU time)")


if __name__ == "__main__":
    main()
