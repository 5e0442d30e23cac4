"""Where did it come from? The example of Tronarp's "The two filter formula reconsidered".

An object's acceleration is a Wiener process, and nothing is known of its first state. Its position
is measured from time 127 to 256, and is wanted from time 0.

python examples/unknown_origin.py
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchgm as gm

FIRST_SEEN, LAST = 127, 256
JERK = torch.tensor([2e-4, 1e-4], dtype=torch.float64)  # sigma, for each axis of the plane
NOISE_STD = torch.tensor([2.0, 1.0], dtype=torch.float64)
# The state is position, velocity and acceleration, each in the plane.
ORIGIN = torch.tensor([0.0, 0.0, 0.9, -0.3, -0.005, 0.003], dtype=torch.float64)


def model(initial: gm.Gaussian | gm.Flat) -> gm.GaussMarkov:
    identity = torch.eye(6, dtype=torch.float64)
    drift = identity.new_ones(4).diag(2)
    transition = gm.discretize(drift, identity[:, 4:] * JERK, dt=1.0)
    return gm.GaussMarkov(initial, transition, gm.LinearGaussian.diagonal(identity[:2], NOISE_STD))


def simulate(*tracks: int) -> tuple[Tensor, Tensor]:
    """Positions at times 0 to 256, `[*tracks, 257, 2]`, and measurements at times 1 to 256."""
    states, y = model(gm.Gaussian(ORIGIN, ORIGIN.new_zeros(6, 1))).simulate(LAST, tracks)
    y[..., : FIRST_SEEN - 1, :] = math.nan
    return torch.cat([ORIGIN.expand(*tracks, 1, 6), states], -2)[..., :2], y


def positions(at_zero: gm.Gaussian, later: gm.Gaussian) -> gm.Gaussian:
    """The position's law at times 0 to 256, from those of the states."""
    mean = torch.cat([at_zero.mean.unsqueeze(-2), later.mean], -2)
    cov_sqrt = torch.cat([at_zero.cov_sqrt.unsqueeze(-3), later.cov_sqrt], -3)
    return gm.Gaussian(mean[..., :2], cov_sqrt[..., :2, :])


def smoothed(y: Tensor) -> gm.Gaussian:
    """The posterior under a flat prior, by the backward-forward recursion."""
    posterior = model(gm.Flat(6)).smooth(y)
    return positions(posterior.initial, gm.Gaussian(posterior.mean, posterior.cov_sqrt))


def most_likely(y: Tensor) -> gm.Gaussian:
    """Each state as a parameter, estimated from the measurements at its time and after."""
    future = model(gm.Flat(6)).future_likelihoods(y)
    return positions(future.initial.maximum_likelihood(), future.inclusive.maximum_likelihood())


def plot(title: str, truth: Tensor, y: Tensor, estimate: gm.Gaussian) -> Figure:
    """Each coordinate over time, and below it the errors, magnified where there are data."""
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    grid = figure.subplots(2, 2, height_ratios=[3, 2])
    time = torch.arange(LAST + 1)
    for axis, (whole, close) in enumerate(grid.T):
        true, mean, band = truth[:, axis], estimate.mean[:, axis], 2 * estimate.stddev[:, axis]
        for axes, base in (whole, 0 * true), (close, true):
            centre = mean - base
            axes.fill_between(time, centre - band, centre + band, alpha=0.3, label=r"$\pm 2\sigma$")
            axes.plot(time[1:], y[:, axis] - base[1:], ".", c="tab:red", ms=2, label="measured")
            axes.plot(time, true - base, c="black", lw=1, label="true")
        whole.set(xlim=(0, LAST), ylabel=f"$p_{axis + 1}$")
        reach = 4 * NOISE_STD[axis].item()
        close.set(xlim=(100, LAST), ylim=(-reach, reach), xlabel="time", ylabel="error")
    grid[0, 0].legend(frameon=False)
    figure.suptitle(title)
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="folder for the figures")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    arguments.out.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(arguments.seed)
    truth, y = simulate()
    estimates = {"smoother": smoothed(y), "maximum likelihood": most_likely(y)}
    for name, estimate in estimates.items():
        path = arguments.out / f"origin_{name.replace(' ', '_')}.png"
        plot(name.capitalize(), truth, y, estimate).savefig(path, dpi=90)
        pairs = zip(estimate.mean[0].tolist(), estimate.stddev[0].tolist(), strict=True)
        origin = ", ".join(f"{mean:.1f} +- {2 * std:.1f}" for mean, std in pairs)
        print(f"{name}: the origin (0, 0) is put at ({origin}); see {path}")


if __name__ == "__main__":
    main()
