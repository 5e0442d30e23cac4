"""What each fast path earns: how much slower a job that it serves is with that path switched off.

python benchmarks/fast_paths.py
"""

import argparse
import gc
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from contenders.torchgm import prepare
from fit_cases import simulated
from workloads import WORKLOADS, Workload

import torchgm as gm
from torchgm._engines.compiled.runtime import plan

Job = Callable[[], object]
NEVER = 10**9
ENGINES = "torchgm._engines"
PLAN = f"{ENGINES}.compiled.runtime.plan"


def on(workload: Workload, task: str) -> Job:
    return prepare(workload.build(), task)["auto"]


def seasonal(steps: int, seasons: dict[float, int]) -> tuple[gm.nn.Structural, torch.Tensor]:
    model = gm.nn.Structural(period=[*seasons], harmonics=[*seasons.values()]).double()
    return model, torch.from_numpy(simulated(steps, seasons)).unsqueeze(-1)


def hourly_loss() -> Job:
    model, y = seasonal(2000, {24: 10, 168: 6})
    return lambda: model(y).sum().backward()


def hourly_forecast() -> Job:
    model, y = seasonal(2000, {24: 10, 168: 6})
    return torch.no_grad()(lambda: model.forecast(y, 12))


def monthly_fit() -> Job:
    y = simulated(144, {12: 5})
    return lambda: str(gm.fit(gm.nn.Structural(period=12), y))


def many_channels() -> Job:
    y, Phi, Q_sqrt, C, _ = map(torch.from_numpy, Workload(2, 400, 4, 100, False, 0.1).build())
    prior, std = gm.Gaussian(0 * Phi[0], Q_sqrt), torch.ones_like(C[:, 0]).requires_grad_()
    laws = gm.LinearGaussian(Phi, Q_sqrt), gm.LinearGaussian.diagonal(C, std)
    return lambda: gm.GaussMarkov(prior, *laws).log_prob(y).sum().backward()


def nonlinear() -> Job:
    y = torch.from_numpy(Workload(64, 500, 2, 1).build().y)
    unit, pace = torch.eye(2, dtype=y.dtype), torch.tensor(0.1, dtype=y.dtype, requires_grad=True)
    transition = gm.NonlinearGaussian(lambda x: 0.8 * x + pace * x.flip(-1).sin(), 0.5 * unit)
    laws = gm.Gaussian(0 * unit[0], unit), transition, gm.LinearGaussian(unit[:1], unit[:1, :1])
    return lambda: gm.Linearized(*laws).log_prob(y).sum().backward()


def draws() -> Job:
    y, Phi, Q_sqrt, C, R_sqrt = map(torch.from_numpy, Workload(64, 100, 8, 4, False, 0.2).build())
    Phi.requires_grad_()
    laws = gm.LinearGaussian(Phi, Q_sqrt), gm.LinearGaussian(C, R_sqrt)
    ssm = gm.GaussMarkov(gm.Gaussian(0 * C[0], Q_sqrt), *laws)
    return lambda: ssm.smooth(y).rsample((32,)).square().sum().backward()


def nothing(*_: object) -> None:
    return None


class Path(NamedTuple):
    job: str
    prepare: Callable[[], Job]
    off: dict[str, Any]  # the values that switch it off, by their dotted names


PATHS = {
    "Sparse kernel": Path(
        "Loss and gradient, 34 states",
        hourly_loss,
        {f"{ENGINES}.compiled.sparse.engine.is_quicker": nothing},
    ),
    "Its last law": Path(
        "Forecast, 34 states", hourly_forecast, {f"{ENGINES}.dispatch.MANY_STATES": NEVER}
    ),
    "Masks of moving entries": Path(
        "Loss and gradient, 34 states", hourly_loss, {"torchgm.nn._additive.FEWEST_STATES": NEVER}
    ),
    "Stacked Hessian points": Path(
        "Fit and summary, 144 months",
        monthly_fit,
        {"torchgm._fitting.stacking.can_stack": nothing},
    ),
    "Unrolled programs": Path(
        "`Linearized` loss and gradient, 64 series",
        nonlinear,
        {f"{ENGINES}.dispatch.UNROLLED_ROWS": 0},
    ),
    "A series in each lane": Path(
        "Loss and gradient, deep",
        partial(on, WORKLOADS["deep"], "gradient"),
        {f"{PLAN}.LANE_ROWS": 0},
    ),
    "Matrices shared by draws": Path(
        "Gradient through 32 draws", draws, {f"{PLAN}.SHORTEST_ROW": NEVER}
    ),
    "A channel at a time": Path(
        "Loss and gradient, 100 channels", many_channels, {f"{PLAN}.SPARE_ROWS": NEVER}
    ),
    "Whitened step": Path(
        "Loss and gradient, gappy",
        partial(on, WORKLOADS["gappy"], "gradient"),
        {f"{PLAN}.WHITENED_ROWS": NEVER},
    ),
    "Factors written with the filter": Path(
        "Filter, deep",
        partial(on, WORKLOADS["deep"], "filter"),
        {f"{ENGINES}.compiled.moments.EAGER_REALS": 0},
    ),
    "KL divergence on the kernel": Path(
        "ELBO and gradient, deep",
        partial(on, WORKLOADS["deep"], "elbo"),
        {"torchgm._inference.information.own_divergence": nothing},
    ),
    "Torch's own threads": Path(
        "Gradient through the smoother, panel",
        partial(on, WORKLOADS["panel"], "smooth-gradient"),
        {f"{ENGINES}.compiled.runtime.threads._openmp": nothing},
    ),
}


@contextmanager
def switched(values: dict[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(patch(name, value))
        plan.plan.cache_clear()  # it remembers the choices of earlier calls
        yield


def milliseconds(job: Job, values: dict[str, Any]) -> float:
    with switched(values):
        job()
        start = time.perf_counter()
        job()
        return 1000 * (time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=9, help="of each setting; the median counts")
    turns = parser.parse_args().turns
    gc.freeze()  # or a collection of all that was imported would fall on one side
    print("| Path | Job | On, ms | Off, ms | Slow-down |\n| --- | --- | ---: | ---: | ---: |")
    for name, path in PATHS.items():
        job = path.prepare()
        times = [[milliseconds(job, values) for values in ({}, path.off)] for _ in range(turns)]
        fast, slow = map(statistics.median, zip(*times, strict=True))
        print(f"| {name} | {path.job} | {fast:.1f} | {slow:.1f} | {slow / fast:.1f}x |", flush=True)


if __name__ == "__main__":
    main()
