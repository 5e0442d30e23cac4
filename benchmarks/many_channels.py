"""Time Laplace's likelihood and its gradient for many Poisson channels, beside plain torch.

python benchmarks/many_channels.py
"""

import statistics
import time

import torch
from torch.distributions import Poisson

import torchgm as gm

SERIES, STEPS, CHANNELS, STATES = 64, 100, 100, 10


def linearized(y, Phi, std, C, d):
    unit = torch.eye(STATES)
    return gm.Linearized(
        gm.Gaussian(0 * unit[0], unit),
        gm.LinearGaussian(Phi, std.diag()),
        gm.GeneralizedLinear(C, lambda s: Poisson(s.exp()), d),
        prior_on="x1",
    ).log_prob(y)


def block_tridiagonal(y, Phi, std, C, d):
    """Newton's method on the path, as one would write it for this model alone."""
    precision, products = std.pow(-2).diag(), (C[:, :, None] * C[:, None]).flatten(1)
    link, unit = precision @ Phi, torch.eye(STATES)

    def newton(x):
        signal = x @ C.mT + d
        rate, noise = signal.exp(), x[:, 1:] - x[:, :-1] @ Phi.mT
        slope = (y - rate) @ C - torch.cat([x[:, :1], noise @ precision], 1)
        slope = slope + torch.cat([noise @ link, 0 * x[:, :1]], 1)
        value = (y * signal - rate).sum((1, 2)) - (STEPS - 1) * std.log().sum()
        value = value - (x[:, 0].square().sum(1) + (noise / std).square().sum((1, 2))) / 2
        blocks, sweep = (rate @ products).unflatten(-1, unit.shape).unbind(1), []
        for t, (block, b) in enumerate(zip(blocks, slope[..., None].unbind(1), strict=True)):
            block = block + (precision if t else unit) + (t < STEPS - 1) * Phi.mT @ link
            if t:
                block, b = block - link @ sweep[-1][0], b + link @ sweep[-1][1]
            root = torch.linalg.cholesky(block)
            both = torch.cholesky_solve(torch.cat([link.mT.expand_as(block), b], -1), root)
            sweep.append((both[..., :-1], both[..., -1:]))
            value = value - root.diagonal(0, 1, 2).log().sum(1)
        steps = [sweep[-1][1]]
        for gain, step in sweep[-2::-1]:
            steps.append(step + gain @ steps[-1])
        return torch.stack(steps[::-1], 1)[..., 0], value

    x = torch.zeros(SERIES, STEPS, STATES)
    with torch.no_grad():
        while (step := newton(x)[0]).abs().max() > 1e-6:
            x = x + step
    return newton(x + newton(x)[0])[1] - (y + 1).lgamma().sum((1, 2))


def problem():
    torch.manual_seed(0)
    Phi, std = 0.95 * torch.linalg.qr(torch.randn(STATES, STATES)).Q, torch.full((STATES,), 0.3)
    C, d = 0.5 * torch.randn(CHANNELS, STATES) / STATES**0.5, torch.full((CHANNELS,), -0.5)
    x = [torch.randn(SERIES, STATES)]
    for _ in range(STEPS - 1):
        x.append(x[-1] @ Phi.mT + std * torch.randn_like(x[0]))
    y = torch.poisson((torch.stack(x, 1) @ C.mT + d).exp())
    return y, *(p.requires_grad_() for p in (Phi, std, C, d))


def main():
    torch.set_default_dtype(torch.float64)
    y, *parameters = problem()
    results = []
    for method in linearized, block_tridiagonal:
        times = []
        for _ in range(6):
            start = time.perf_counter()
            value = method(y, *parameters)
            gradients = torch.autograd.grad(value.sum(), parameters)
            times.append(time.perf_counter() - start)
        results.append((value, *gradients))
        print(f"{method.__name__}: {1000 * statistics.median(times[1:]):.0f} ms")
    errors = [(a - b).abs().max() / b.abs().max() for a, b in zip(*results, strict=True)]
    print(f"largest relative difference in the value or a gradient: {max(errors):.0e}")


if __name__ == "__main__":
    main()
