"""The regime models beside their peers, and their errors: `[JOB ...]`, all by default."""

import itertools
import sys
import time
from pathlib import Path

import numpy as np
import torch

import torchgm as gm

sys.path.append(str(Path(__file__).parents[1]))
from tests.regimes.enumeration import exact, model, problem


def plain_kim(p, y, smooth=False):
    """The textbook's filter on `y`, `[B, T, m]`, or its smoother's probabilities and means."""
    P, Phi, u, C, d = p.logits[0].softmax(-1), p.Phi[0], p.u[0], p.C[0], p.d[0]
    Q, R, K = p.Q[0] @ p.Q[0].mT, p.R[0] @ p.R[0].mT, len(P)
    w = torch.linalg.matrix_power(P, 1024)[0].expand(len(y), K)
    x, V = p.mean.expand(len(y), K, -1), (p.L @ p.L.T).expand(len(y), K, -1, -1)
    total, kept = 0, []
    for row in y.unbind(1):
        ahead = (Phi @ x[:, :, None, :, None])[..., 0] + u
        wide = Phi @ V[:, :, None] @ Phi.mT + Q
        error, cross = row[:, None, None] - (C @ ahead[..., None])[..., 0] - d, C @ wide
        root = torch.linalg.cholesky(cross @ C.mT + R)
        white = torch.linalg.solve_triangular(
            root, torch.cat([error[..., None], cross], -1), upper=False
        )
        z, gain = white[..., :1], white[..., 1:].mT
        fit = -z.square().sum((-2, -1)) / 2 - root.diagonal(0, -2, -1).log().sum(-1)
        joint, means = (w[..., None] * P + 1e-300).log() + fit, ahead + (gain @ z)[..., 0]
        shares, each = joint.softmax(1)[..., None], joint.logsumexp(1)
        x, w = (shares * means).sum(1), each.softmax(-1)
        gap = (means - x[:, None])[..., None]
        V = (shares[..., None] * (wide - gain @ gain.mT + gap * gap.mT)).sum(1)
        total = total + each.logsumexp(-1) - row.shape[-1] * np.log(2 * np.pi) / 2
        kept.append((w, x, V, ahead, wide))
    if not smooth:
        return total
    found = [(w, x)]
    for (w, x, V, *_), (*_, ahead, wide) in zip(kept[-2::-1], kept[:0:-1], strict=True):
        later, mean = found[-1]
        joint = w[..., None] * P * (later / (w @ P))[:, None] + 1e-300
        move = V[:, :, None] @ Phi.mT @ torch.linalg.solve(wide, (mean[:, None] - ahead)[..., None])
        shares = (joint / joint.sum(2, keepdim=True))[..., None]
        found.append((joint.sum(2), x + (shares * move[..., 0]).sum(2)))
    w, x = (torch.stack(part[::-1], 1) for part in zip(*found, strict=True))
    return w, (w[..., None] * x).sum(2)


def race(name, *jobs, rounds=3):
    """The least time of each job, in turns, after one call that is not counted."""
    times = np.zeros((rounds + 1, len(jobs)))
    for i, j in np.ndindex(times.shape):
        began = time.perf_counter()
        jobs[j]()
        times[i, j] = time.perf_counter() - began
    best = times[1:].min(0)
    print(f"{name}: {' and '.join(f'{1e3 * x:.1f}' for x in best)} ms, {best[-1] / best[0]:.1f}x")


def learnable(**sizes):
    p = problem(0, **sizes)
    for x in vars(p).values():
        x.requires_grad_()
    return p


def hamilton():
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

    gnp = np.array(rgnp)
    race(
        "Hamilton's fit and summary, beside statsmodels",
        lambda: str(gm.fit(gm.nn.MarkovSwitching(2, 4), gnp)),
        lambda: str(MarkovAutoregression(gnp, 2, 4, switching_ar=False).fit().summary()),
    )


def hmm():
    from pyro.distributions import DiscreteHMM, Normal

    for K, dtype in itertools.product([2, 3], [torch.float64, torch.float32]):
        y, ours = (
            torch.randn(256, 500, 1, dtype=dtype),
            gm.nn.MarkovSwitching(K, 0, ("mean", "variance")),
        )
        ours.assign({"mean": torch.arange(K)}).to(dtype)

        def pyro(ours=ours, y=y):
            logits, law = (
                ours.chances.value.log(),
                Normal(ours.mean.value, ours.variance.value.sqrt()),
            )
            first = torch.full_like(logits[0], -np.log(len(logits)))
            return DiscreteHMM(first, logits, law, validate_args=False).log_prob(y[..., 0])

        torch.testing.assert_close(ours(y), pyro(), rtol=1e-4, atol=0)
        jobs = (lambda f=f: f().sum().backward() for f in (lambda ours=ours, y=y: ours(y), pyro))
        race(f"256 x 500 steps, {K} regimes, {dtype}, beside Pyro", *jobs, rounds=6)


def kim():
    for series in 1, 32, 256:
        p = learnable(K=3, n=4)
        y = model(p).simulate(100, (series,))[2]
        torch.testing.assert_close(model(p).log_prob(y), plain_kim(p, y))
        race(
            f"{series} x 100 steps, 3 regimes, 4 states, beside Kim's filter in torch",
            lambda p=p, y=y: model(p).log_prob(y).sum().backward(),
            lambda p=p, y=y: plain_kim(p, y).sum().backward(),
            rounds=2,
        )


def scaling():
    p, mean = learnable(K=3, n=4), gm.nn.MarkovSwitching(2, 4).double()
    for name, f, m in ("JumpMarkov", lambda y: model(p).log_prob(y), 2), ("Hamilton", mean, 1):
        for shapes in [(4, 1000), (4, 10_000)], [(40, 100), (400, 100)]:
            data = (torch.randn(*shape, m, dtype=torch.float64) for shape in shapes)
            race(f"{name}, {shapes}", *(lambda f=f, y=y: f(y).sum().backward() for y in data))


def errors(count=100, T=8):
    found = {}
    for seed in range(count):
        y = (ssm := model(p := problem(seed, T=T))).simulate(T)[2]
        truth, ours, (chances, mean) = exact(p, y), ssm.smooth(y), plain_kim(p, y[None], True)
        unit = truth.variance.sqrt()
        for name, error in {
            "log-likelihood": ours.log_likelihood - truth.log_likelihood,
            "last filtered probability": ours.probabilities[-1] - truth.probabilities[-1],
            "smoothed probability": ours.probabilities - truth.probabilities,
            "  by Kim's smoother": chances - truth.probabilities,
            "smoothed mean, in standard deviations": (ours.mean - truth.mean) / unit,
            "  by Kim's smoother, likewise": (mean - truth.mean) / unit,
            "likeliest sequence is wrong": (ssm.likeliest(y) != truth.likeliest).any().double(),
        }.items():
            found.setdefault(name, []).append(error.abs())
    for name, x in found.items():
        print(f"{name}: mean {torch.stack(x).mean():.2g}, most {torch.stack(x).max():.2g}")


if __name__ == "__main__":
    torch.manual_seed(0)
    jobs = {job.__name__: job for job in (hamilton, hmm, kim, scaling, errors)}
    for name in sys.argv[1:] or jobs:
        jobs[name]()
