"""Check and time the single steps, the one-pass filters and the particles, beside their peers.

python benchmarks/filters.py FOLDER [steps peers likelihoods throughput memory well relu]

FOLDER holds pendulum.csv.gz, turn.csv.gz, kitagawa.csv and pound_dollar.csv. The part `peers` needs
dynamax, and `throughput` the package `particles`.
"""

import math
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from nonlinear import main, milliseconds, table  # isort: skip  # first, since it sets one thread

import numpy as np
import pandas as pd
import torch
from approximate import tracking
from torch.distributions import Normal

import torchgm as gm


def steps(folder):
    torch.manual_seed(0)
    eye = torch.eye(4)
    F, C, Q, R = eye + 0.1 * torch.ones(2).diag(2), eye[:2], 0.1 * eye, 0.5 * eye[:2, :2]
    motion, sensor, track = gm.LinearGaussian(F, Q), gm.LinearGaussian(C, R), torch.randn(1000, 2)
    rows, arrays = track.unbind(), [x.numpy() for x in (F, C, Q @ Q, R @ R, track)]

    def stream():
        x = gm.Gaussian(torch.zeros(4), eye)
        for y in rows:
            x, _ = gm.update(gm.predict(x, motion), sensor, y)

    def in_numpy():
        (F, C, Q, R, track), m, P = arrays, np.zeros(4), np.eye(4)
        for y in track:
            m, P = F @ m, F @ P @ F.T + Q
            S = C @ P @ C.T + R
            K = np.linalg.solve(S, C @ P).T
            m, P = m + K @ (y - C @ m), P - K @ S @ K.T

    W, data = (0.1 * torch.randn(4, 16)).float().requires_grad_(), torch.randn(100, 32, 2).float()
    F, C, Q, R = (x.float() for x in (F, C, Q, R))

    def matrix(mean):
        return F + 0.1 * (mean @ W).tanh().unflatten(-1, (4, 4))

    def by_steps():
        x, sensor, total = (
            gm.Gaussian(torch.zeros(32, 4).float(), 10 * Q),
            gm.LinearGaussian(C, R),
            0,
        )
        for y in data:
            x, value = gm.update(gm.predict(x, gm.LinearGaussian(matrix(x.mean), Q)), sensor, y)
            total = total + value
        return torch.autograd.grad(total.sum(), W)[0]

    def textbook():
        m, P, QQ, RR, total = torch.zeros(32, 4, 1).float(), 10 * Q, Q @ Q, R @ R, 0
        for y in data:
            A = matrix(m[..., 0])
            m, P = A @ m, A @ P @ A.mT + QQ
            CP, error = C @ P, y[..., None] - C @ m
            root = torch.linalg.cholesky(CP @ C.T + RR)
            K, white = (torch.linalg.solve_triangular(root, x, upper=False) for x in (CP, error))
            m, P = m + K.mT @ white, P - K.mT @ K
            total = total - white.square().sum() / 2 - root.diagonal(0, -2, -1).log().sum()
        return torch.autograd.grad(total, W)[0]

    torch.testing.assert_close(by_steps(), textbook(), rtol=1e-2, atol=1e-2)
    jobs = {
        "1,000 steps of one track, beside NumPy": milliseconds(stream, in_numpy),
        "32 x 100 with gradients, beside a loop in torch": milliseconds(by_steps, textbook),
    }
    found = [[job, f"{a:.1f}", f"{b:.1f}", f"{a / b:.2f}"] for job, (a, b) in jobs.items()]
    table("Single steps, ms", ["Job", "torchgm", "Textbook", "Ratio"], *found)


def peers(folder):
    rows = []
    for name, system in tracking.SYSTEMS.items():
        y, theta = tracking.read(folder, name)[1], torch.tensor([system.parameter, 1, 1])
        for method, (value, mean) in tracking.filtered(system, y).items():
            points = (3**0.5, 2, 1) if method == "sigma" else None  # dynamax's
            found = tracking.ours(system, theta).filter(y, method=method, sigma_points=points)
            misses = found.log_likelihood / value - 1, (found.mean - mean) / mean.abs().max()
            rows.append([name, method, *(f"{x.abs().max():.0e}" for x in misses)])
    table("Relative difference from dynamax", ["Model", "Method", "Likelihood", "Means"], *rows)


def volatility(folder):
    y = torch.tensor(pd.read_csv(folder / "pound_dollar.csv").return_percent.to_numpy())[:, None]
    one = torch.eye(1)
    prior = gm.Gaussian(torch.zeros(1), 0.1726 / (1 - 0.9731**2) ** 0.5 * one)
    family = gm.GeneralizedLinear(one, lambda s: Normal(0, 0.6338 * (s / 2).exp()))
    motion = gm.LinearGaussian(0.9731 * one, 0.1726 * one)
    return gm.Linearized(prior, motion, family, prior_on="x1"), y - y.mean()


def kitagawa(folder, repeats=1):
    y = torch.tensor(pd.read_csv(folder / "kitagawa.csv").y.to_numpy()).repeat(repeats)[:, None]
    one, push = torch.eye(1), 8 * torch.cos(1.2 * (torch.arange(len(y)) - 1))[:, None]
    motion = gm.NonlinearGaussian(lambda x: x / 2 + 25 * x / (1 + x * x) + push, 10**0.5 * one)
    sensor = gm.NonlinearGaussian(lambda x: x * x / 20, one)
    return gm.Linearized(gm.Gaussian(torch.zeros(1), 2 * one), motion, sensor, prior_on="x1"), y


def likelihoods(folder):
    torch.manual_seed(0)
    rows = []
    for case, count, true in (volatility, 100, -918.658477), (kitagawa, 1000, -264.8586214):
        ssm, y = case(folder)
        runs = [ssm.log_prob(y.expand(100, -1, -1), count, method="particles") for _ in range(4)]
        errors = torch.cat(runs) - true
        ratio = f"{errors.exp().mean():.3f} ± {errors.exp().std() / 20:.3f}"
        rows.append([case.__name__, count, ratio, f"{errors.std():.2f}"])
    head = ["Model", "Particles", "Likelihood / quadrature's", "Deviation of its log"]
    table("400 runs of particles", head, *rows)


def throughput(folder):
    import particles
    from particles import distributions, state_space_models

    class Kitagawa(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(scale=2)

        def PX(self, t, x):
            mean = x / 2 + 25 * x / (1 + x * x) + 8 * math.cos(1.2 * (t - 1))
            return distributions.Normal(mean, 10**0.5)

        def PY(self, t, before, x):
            return distributions.Normal(x * x / 20)

    (ssm, y), rows = kitagawa(folder), []
    model = state_space_models.Bootstrap(Kitagawa(), y[:, 0].numpy())
    for series, count in (32, 1000), (4, 10_000), (1, 1000):

        def ours(series=series, count=count):
            ssm.log_prob(y.expand(series, -1, -1), count, method="particles", guided=False)

        def theirs(series=series, count=count):
            for _ in range(series):
                particles.SMC(fk=model, N=count).run()

        rates = (f"{series * count * len(y) / x / 1e3:.1f}" for x in milliseconds(ours, theirs))
        rows.append([series, count, *rates])
    table("Million particle steps a second", ["Series", "Particles", "torchgm", "particles"], *rows)


def _peak(folder, repeats):
    torch.set_default_dtype(torch.float64)
    ssm, y = kitagawa(folder, repeats)
    with warnings.catch_warnings(action="ignore"):  # the repeats are out of phase
        ssm.log_prob(y, 20_000, method="particles", guided=False)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def memory(folder):
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        peaks = [fresh.submit(_peak, folder, repeats).result() for repeats in (1, 20)]
    table("Peak memory with 20,000 particles, MB", ["100 steps", "2,000 steps"], peaks)


def well(folder):
    """x' = a tanh(x) + q e, seen in unit noise."""
    one = torch.eye(1)

    def model(a, q):
        motion = gm.NonlinearGaussian(lambda x: a * x.tanh(), q * one)
        return gm.Linearized(gm.Gaussian(torch.zeros(1), one), motion, gm.LinearGaussian(one, one))

    torch.manual_seed(0)
    y, rows = model(1.5, 0.5).simulate(100, (32,))[1], []
    for method in "mode", "extended", "sigma", "particles":
        theta, found = torch.tensor([1.3, 0.6], requires_grad=True), []
        optimizer = torch.optim.Rprop([theta], 0.03, step_sizes=(5e-3, 0.05))
        for _ in range(22):
            optimizer.zero_grad()
            count = 200 if method == "particles" else None
            (-model(*theta).log_prob(y, count, method=method).nanmean()).backward()
            optimizer.step()
            found.append(theta.detach().clone())
        rows.append([method, *(f"{x:.3f}" for x in torch.stack(found[-6:]).mean(0))])
    table("The double well", ["Method", "a (true 1.5)", "q (true 0.5)"], *rows)


def relu(folder):
    torch.manual_seed(0)
    eye = torch.eye(2)

    def field(x):
        a, v = x.unbind(-1)
        return torch.stack([v, (1 - a * a) * v - a], -1)

    def model(field):
        motion = gm.NonlinearGaussian(lambda x: x + 0.1 * field(x), 0.05 * eye)
        sensor = gm.LinearGaussian(eye, 0.2 * eye)
        return gm.Linearized(gm.Gaussian(torch.zeros(2), 1.5 * eye), motion, sensor)

    (_, y), (x, held_out) = (model(field).simulate(40, (64,)) for _ in range(2))
    net = torch.nn.Sequential(torch.nn.Linear(2, 64), torch.nn.ReLU(), torch.nn.Linear(64, 2))
    optimizer = torch.optim.Adam(net.parameters(), 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for _ in range(400):
        optimizer.zero_grad()
        (-model(net).log_prob(y, method="extended").mean()).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        missed = (net(x) - field(x)).square().sum() / field(x).square().sum()
        values = (model(f).log_prob(held_out, method="extended").mean() / 40 for f in (net, field))
        head = ["Share of the field missed", "Held-out likelihood a step", "The true model's"]
        table("A ReLU network on Van der Pol's", head, [f"{x:.3f}" for x in (missed, *values)])


PARTS = {f.__name__: f for f in (steps, peers, likelihoods, throughput, memory, well, relu)}

if __name__ == "__main__":
    main(__doc__, PARTS)
