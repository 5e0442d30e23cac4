"""The share of this machine's multiply-add peak that the kernel reaches on gappy and deep.

python benchmarks/peak.py
"""

import ctypes
import time
from concurrent.futures import ThreadPoolExecutor

import llvmlite.binding as llvm
import torch
from contenders.torchgm import prepare
from workloads import WORKLOADS

from torchgm._engines.compiled.runtime import library

CHAINS, ROUNDS = 12, 10_000_000  # enough independent chains to hide the latency


def multiply_adds(n: int, m: int) -> int:
    """In one whitened step of the value and gradient, with a triangular `Q^{1/2}`."""
    columns = n + 1
    absorbing = m * (m + 1) // 2 * (m + columns) + sum(2 * (m + i) * i for i in range(1, n + 1))
    array = n**3 + sum(2 * (j + 2) * (2 * n - 1 - j) for j in range(n))
    whitening = n * (n + 1) // 2 * columns + 2 * n**3  # G and z', then C' and A
    moments = 2 * n * n + n**3 + sum(2 * (2 * n - j) * (n - 1 - j) for j in range(n))
    pulls = (2 * n * n + m * n + m * m) * columns  # e, r and lam
    outer = columns * (n * (n + m) + n * (n + 1) // 2 + m * (m + 1) // 2) + n**3 + m**3
    return absorbing + array + whitening + moments + pulls + outer


def best_time(call) -> float:
    times = []
    while sum(times) < 3:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def peak(dtype: torch.dtype, threads: int) -> float:
    """Multiply-adds a second, in a loop that does nothing else, in the kernel's registers."""
    width = library.kernel(dtype).width
    vector = f"<{width} x {'double' if dtype is torch.float64 else 'float'}>"
    chains = range(CHAINS)
    lines = [
        "define void @spin(ptr %at) {\nstart:",
        *(f"%s{i} = load volatile {vector}, ptr %at, align 4" for i in chains),
        f"%x = load {vector}, ptr %at, align 4\nbr label %loop\nloop:",
        "%i = phi i64 [0, %start], [%next, %loop]",
        *(f"%a{i} = phi {vector} [%s{i}, %start], [%b{i}, %loop]" for i in chains),
        *(f"%p{i} = fmul contract {vector} %a{i}, %x" for i in chains),
        *(f"%b{i} = fadd contract {vector} %p{i}, %x" for i in chains),
        f"%next = add i64 %i, 1\n%more = icmp slt i64 %next, {ROUNDS}",
        "br i1 %more, label %loop, label %end\nend:",
        *(f"store volatile {vector} %b{i}, ptr %at, align 4" for i in chains),
        "ret void\n}",
    ]
    machine = library._machine(*library._host())
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("\n".join(lines)), machine)
    engine.finalize_object()
    spin = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("spin"))
    data = torch.full((threads, width), 0.5, dtype=dtype)
    with ThreadPoolExecutor(threads) as pool:
        seconds = best_time(lambda: list(pool.map(spin, [row.data_ptr() for row in data])))
    return threads * ROUNDS * CHAINS * width / seconds


def main() -> None:
    threads = torch.get_num_threads()
    print(f"| Workload | Multiply-adds | G/s reached | G/s peak, {threads} threads | Share |")
    print("| --- |" + " ---: |" * 4)
    for name in ("gappy", "deep"):
        workload = WORKLOADS[name]
        count = workload.B * workload.T * multiply_adds(workload.n, workload.m)
        most = peak(getattr(torch, workload.dtype), threads)
        rate = count / best_time(prepare(workload.build(), "gradient")["auto"])
        figures = f"{count / 1e6:.0f} M | {rate / 1e9:.1f} | {most / 1e9:.1f} | {rate / most:.0%}"
        print(f"| {name} | {figures} |")


if __name__ == "__main__":
    main()
