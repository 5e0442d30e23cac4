"""`KalmanLayer` beside the loop that users write and `nn.GRU`, and the loss with `discretize`.

python benchmarks/layer.py [speed] [scaling] [compile] [discretize]

All is in float32, with gradients. The figures for memory need Linux.
"""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from torch import Tensor

import torchgm as gm

SIZES = (32, 256, 64), (16, 1024, 256)
Job = Callable[[], object]


def loop(layer: torch.nn.Module, y: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """The layer's means and variances from a time loop, with each matrix entry written out."""
    initial, law = layer.laws()
    Phi, Q, P = (
        x.flatten(1).T.contiguous().unbind()
        for x in (law.matrix, law.noise_sqrt @ law.noise_sqrt.mT, initial.cov)
    )
    steps, means, variances = zip(y.unbind(1), precision.unbind(1), strict=True), [], []
    if layer.states == 1:
        (a,), (q,), (v,), m, square = Phi, Q, P, 0, Phi[0] ** 2
        for y_t, w in steps:
            m, v = a * m, square * v + q
            v = v / (1 + v * w)
            m = m + v * w * (y_t - m)
            means.append(m)
            variances.append(v)
        return torch.stack(means, 1)[..., None], torch.stack(variances, 1)[..., None]
    (a, b, c, d), (p, s, _, v), m, k = Phi, P, 0, 0
    for y_t, w in steps:
        m, k = a * m + b * k, c * m + d * k
        e, f, g, h = a * p + b * s, a * s + b * v, c * p + d * s, c * s + d * v
        p, s, v = e * a + f * b + Q[0], e * c + f * d + Q[1], g * c + h * d + Q[3]
        shrink = 1 / (1 + p * w)
        weight = w * shrink
        pull = weight * (y_t - m)
        m, k, p, s, v = m + p * pull, k + s * pull, p * shrink, s * shrink, v - s * s * weight
        means.append(torch.stack([m, k], -1))
        variances.append(torch.stack([p, v], -1))
    return torch.stack(means, 1), torch.stack(variances, 1)


def job(kind: str, size: tuple[int, int, int], states: int = 1) -> Job:
    """A forward pass, and the gradient of a fixed weighting of its results."""
    torch.manual_seed(0)
    inputs = [torch.randn(size).requires_grad_(), torch.rand(size).requires_grad_()]
    module = gm.nn.KalmanLayer(size[-1], states, engine="parallel" if kind == "scan" else "auto")
    weights = [torch.randn(*size, states)] * 2
    if kind == "GRU":
        module = torch.nn.GRU(size[-1], size[-1], batch_first=True)
        inputs, weights = inputs[:1], [torch.randn(size)]
    forward = torch.compile(module, fullgraph=True) if kind == "fullgraph" else module

    def run() -> object:
        results = loop(module, *inputs) if kind == "loop" else forward(*inputs)[: len(weights)]
        return results, torch.autograd.grad(results, [*inputs, *module.parameters()], weights)

    return run


def milliseconds(*jobs: Job, turns: int = 5) -> list[float]:
    """The median of each job. They take turns, after one call that does not count."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(turns + 1):
        for run, found in zip(jobs, times, strict=True):
            start = time.perf_counter()
            run()
            found.append(1e3 * (time.perf_counter() - start))
    return [statistics.median(x[1:]) for x in times]


def _measured(kind: str, size: tuple[int, int, int], states: int) -> tuple[float, float]:
    def megabytes(field: str) -> float:
        return int(Path("/proc/self/status").read_text().split(field)[1].split()[0]) / 1024

    job(kind, (2, 2, 8), states)()  # loads the code
    run = job(kind, size, states)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = megabytes("VmRSS:")
    run()
    peak = megabytes("VmHWM:") - before
    return milliseconds(run, turns=1 if kind == "loop" else 3)[0], peak


def speed() -> None:
    for size in SIZES:
        kinds = [("layer", 1), ("loop", 1), ("layer", 2), ("loop", 2), ("GRU", 1), ("scan", 1)]
        jobs = [job(kind, size, states) for kind, states in kinds]
        for ours, theirs in jobs[:2], jobs[2:4]:
            for a, b in zip(sum(map(list, ours()), []), sum(map(list, theirs()), []), strict=True):
                assert (a - b).abs().max() < 2e-3 * b.abs().max()
        *times, gru, scan = milliseconds(*jobs)
        for states, ours, theirs in (1, *times[:2]), (2, *times[2:]):
            print(
                f"{size}, {states} states: {ours:.1f} ms; loop {theirs:.0f}, {theirs / ours:.1f}x; "
                f"GRU {gru:.0f}, {gru / ours:.1f}x" + f"; scan {scan:.0f}" * (states == 1)
            )


def scaling() -> None:
    B, T, C = SIZES[0]
    cases = [("layer", x, 1) for x in [(10 * B, T, C), (B, 10 * T, C), (B, T, 10 * C)]]
    pairs = [(kind, size, n) for size in SIZES for n in (1, 2) for kind in ("layer", "loop")]
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchgm"])
    for case in pairs + cases:
        with ProcessPoolExecutor(1, context) as process:
            print(*case, "{:.1f} ms, {:.0f} MB".format(*process.submit(_measured, *case).result()))


def dense(read: Callable[..., Tensor], fullgraph: bool) -> Job:
    """A `GaussMarkov` of 64 series, 200 steps and 8 states, with noise from an encoder."""
    torch.manual_seed(0)
    unit, y = torch.eye(8), torch.randn(64, 200, 4)
    inputs = [x.requires_grad_() for x in (0.9 * unit, torch.rand_like(y) + 0.5)]

    def loss(Phi: Tensor, std: Tensor) -> Tensor:
        laws = gm.LinearGaussian(Phi, unit), gm.LinearGaussian.diagonal(unit[:4], std)
        return read(gm.GaussMarkov(gm.Gaussian(unit[0], unit), *laws, on_error="nan"), y).sum()

    forward = torch.compile(loss, fullgraph=True) if fullgraph else loss
    return lambda: torch.autograd.grad(forward(*inputs), inputs)


def compiled() -> None:
    pairs = {str(size): [job(kind, size) for kind in ("layer", "fullgraph")] for size in SIZES}
    reads = {"log_prob": gm.GaussMarkov.log_prob, "smooth": lambda ssm, y: ssm.smooth(y).mean}
    pairs |= {name: [dense(read, x) for x in (False, True)] for name, read in reads.items()}
    for name, jobs in pairs.items():
        print(name, "eager {:.1f} ms, fullgraph {:.1f}".format(*milliseconds(*jobs, turns=15)))


def irregular(B: int, n: int) -> Job:
    """The loss of `B` series of 100 steps, no two of the same length."""
    torch.manual_seed(0)
    unit, dt, y = torch.eye(n), torch.empty(B, 100).exponential_(), torch.randn(B, 100, 2)
    drift = (torch.randn(n, n) / n**0.5 - unit).requires_grad_()
    diffusion = (torch.randn(n, n) / n**0.5 / 2 + unit).requires_grad_()
    initial, seen = gm.Gaussian(torch.zeros(n), unit), gm.LinearGaussian(unit[:2], unit[:2, :2])

    def run() -> object:
        ssm = gm.GaussMarkov(initial, gm.discretize(drift, diffusion, dt), seen)
        return torch.autograd.grad(ssm.log_prob(y).sum(), [drift, diffusion])

    return run


def discretize() -> None:
    for B, n in (64, 8), (32, 16):
        print(f"{B} x 100 steps, {n} states: {milliseconds(irregular(B, n))[0]:.1f} ms")


if __name__ == "__main__":
    parts = {"speed": speed, "scaling": scaling, "compile": compiled, "discretize": discretize}
    for name in sys.argv[1:] or parts:
        parts[name]()
