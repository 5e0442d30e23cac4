"""Check `gm.Linearized` against published values, and time it beside dynamax's EKF.

python benchmarks/nonlinear.py FOLDER [laplace tracking speed simulated]

FOLDER holds van.csv, boat.csv, discoveries.csv, nile.csv, pound_dollar.csv, ukgas.csv,
pendulum.csv.gz and turn.csv.gz. docs/families.md and nonlinear.md say where they come from.
"""

import argparse
import os
import statistics
import time
import warnings
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", NPROC="1", JAX_PLATFORMS="cpu")  # before the libraries load

import torch  # noqa: E402
from approximate import published, simulated, tracking  # noqa: E402

DRAWS, REPEATS = 2000, 20


def table(title, *rows):
    print(f"\n{title}\n")
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def maximise(value, start):
    raw = torch.tensor(start, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [raw], max_iter=50, tolerance_change=1e-7, line_search_fn="strong_wolfe"
    )

    def closure():
        optimizer.zero_grad()
        loss = -value(raw)
        loss.backward()
        return loss

    optimizer.step(closure)
    return raw.detach()


def laplace(folder):
    rows, cases = [], published.cases(folder)
    for name, case in cases.items():
        torch.manual_seed(0)
        raw = torch.tensor(case.at, requires_grad=True)
        value = case.model(raw).log_prob(case.y)
        miss = (torch.autograd.grad(value, raw)[0] - torch.tensor(case.gradient)).abs().max()
        best = case.model(torch.tensor(case.optimum)).log_prob(case.y)
        reached = case.model(published.fitted(name, case.y, folder)).log_prob(case.y)
        sampled = torch.stack(
            [case.model(raw.detach()).log_prob(case.y, DRAWS) for _ in range(REPEATS)]
        )
        errors = (value - case.laplace, miss, reached - best)
        rows.append([
            name, *(f"{abs(x.item()):.0e}" for x in errors),
            f"{sampled.mean():.4f} ± {sampled.std() / REPEATS**0.5:.4f}", case.true,
        ])  # fmt: skip
    head = ["Series", "Error of the value", "of the gradient", "of the maximum", "Sampled", "True"]
    table("Laplace's approximation beside KFAS", head, *rows)

    def sampled_boat(raw):
        torch.manual_seed(0)  # the same draws at each step
        return cases["boat"].model(raw).log_prob(cases["boat"].y, 10 * DRAWS)

    variance = maximise(sampled_boat, cases["boat"].optimum).exp().item()
    print(f"\nThe boat race's variance by importance sampling: {variance:.3f} (true 0.313)")
    value = published.gas().log_prob(published.column(folder, "ukgas").log())
    print(f"UK gas with Student-t noise: {value:.2f} (true 90.48, Laplace 85.22)")


def track(folder):
    rows = []
    for name, system in tracking.SYSTEMS.items():
        (x, y), theta = tracking.read(folder, name), torch.tensor([system.parameter, 1, 1])
        means = {"ours": tracking.ours(system, theta).smooth(y).mean} | tracking.smoothed(system, y)

        def value(theta, system=system, y=y):
            return tracking.ours(system, theta).log_prob(y[:8]).sum()

        gradient = torch.autograd.functional.jacobian(value, theta)
        slopes = torch.stack([value(theta + h) - value(theta - h) for h in 1e-5 * torch.eye(3)])
        miss = (slopes / 2e-5 / gradient - 1).abs().max()
        errors = (f"{tracking.error(system, mean, x):.4f}" for mean in means.values())
        rows.append([name, *errors, f"{miss:.0e}"])
    head = [
        "Model",
        "Smoother's error",
        "dynamax EKF",
        "dynamax UKF",
        "Gradient against differences",
    ]
    table("Nonlinear models", head, *rows)
    system, (_, y) = tracking.SYSTEMS["pendulum"], tracking.read(folder, "pendulum")

    def per_series(g):
        return tracking.ours(system, torch.cat([g, torch.ones(2)])).log_prob(y).mean()

    print()
    for start in (0.7 * 9.81, 1.3 * 9.81):
        print(f"g from {start:.2f}: {maximise(per_series, [start]).item():.3f} (true 9.81)")


def milliseconds(*calls):
    """The median CPU time of each call. They take turns."""
    times = [[] for _ in calls]
    for _ in range(6):
        for call, found in zip(calls, times, strict=True):
            start = time.process_time()
            call()
            found.append(1000 * (time.process_time() - start))
    return [statistics.median(found[1:]) for found in times]


def speed(folder):
    rows = []
    for name, system in tracking.SYSTEMS.items():
        y = tracking.read(folder, name)[1]
        cold, warm, peer = milliseconds(*tracking.gradient_calls(system, y))
        rows.append(
            [
                name,
                *(f"{x:.0f}" for x in (cold, warm, peer)),
                f"{cold / peer:.2f}",
                f"{warm / peer:.2f}",
            ]
        )
    head = ["Model", "Cold", "From the last path", "dynamax EKF", "Cold / EKF", "Warm / EKF"]
    table("Value and gradient on 64 series of 500 steps, ms", head, *rows)
    rows = []
    for name, model in simulated.count_models().items():
        counts, gaussian = milliseconds(*simulated.gradient_calls(model))
        rows.append([name, f"{counts:.1f}", f"{gaussian:.1f}", f"{counts / gaussian:.1f}"])
    head = ["Model", "Poisson", "Gaussian, a noise for each series and step", "Ratio"]
    table("Value and gradient on 256 series of 200 counts, ms", head, *rows)


def simulations(folder):
    errors = simulated.outliers()
    table(
        "The level's error, with 5% gross outliers",
        list(errors),
        [f"{x:.3f}" for x in errors.values()],
    )
    share, losses = simulated.zeros()
    table(
        f"Held-out quantile loss, with {share:.0%} zeros",
        list(losses),
        [f"{x:.4f}" for x in losses.values()],
    )
    found = simulated.as_a_candidate()
    table("The negative binomial under the rule of model=auto", list(found), list(found.values()))


PARTS = {"laplace": laplace, "tracking": track, "speed": speed, "simulated": simulations}


def main(description, parts):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", DeprecationWarning)
    for part in arguments.parts or parts:
        parts[part](arguments.folder)


if __name__ == "__main__":
    main(__doc__, PARTS)
