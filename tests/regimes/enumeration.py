"""Every sequence of regimes, each with its dense joint Gaussian."""

import itertools
from types import SimpleNamespace

import torch

import torchgm as gm


def problem(seed, K=2, n=2, m=2, T=5, kind="general", varying=False):
    """Tensors over `[T, K]`. If "seen" the data fix the state, and if "memoryless" it forgets."""
    random = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(*shape, generator=random, dtype=torch.float64)

    def each(*shape):
        return draw(T if varying else 1, K, *shape)

    p = {"logits": each(K) + 1.5 * torch.eye(K), "mean": draw(n), "L": draw(n, n)}
    p |= {"Phi": each(n, n) * 0.7 / n**0.5 * (kind != "memoryless"), "Q": each(n, n) / 2}
    p |= {"u": each(n) / 2, "C": each(m, n), "R": each(m, m) / 2 * (kind != "seen")}
    return SimpleNamespace(**p, d=each(m) / 2)


def model(p, **options):
    def laws(*parts):
        return [gm.LinearGaussian(*(x[:, k] for x in parts)) for k in range(p.Phi.shape[1])]

    prior = gm.Gaussian(p.mean, p.L)
    return gm.JumpMarkov(
        p.logits.softmax(-1), prior, laws(p.Phi, p.Q, p.u), laws(p.C, p.R, p.d), **options
    )


def log_chances(chances, paths):
    """Of each path, `[N, T]`, from a stationary start. `chances` is `[T or 1, K, K]`."""
    chances = chances.expand(paths.shape[1], -1, -1)
    first = torch.linalg.matrix_power(chances[0], 1024)[0, paths[:, 0]]
    later = chances[torch.arange(1, paths.shape[1]), paths[:, :-1], paths[:, 1:]]
    return first.log() + later.log().sum(-1)


def exact(p, y):
    """Given the values of `y`, `[T, m]`, that are not NaN. `each` has a row for each sequence."""
    (T, m), K, n = y.shape, p.Phi.shape[1], len(p.mean)
    paths = torch.tensor([*itertools.product(range(K), repeat=T)])
    noises = torch.eye(n + T * (n + m), dtype=y.dtype)
    # A variable is its mean in the last column, and its weights on all the noises before that.
    unit = torch.nn.functional.pad(noises, (0, 1))
    x = torch.cat([p.L @ noises[:n], p.mean[:, None]], -1)
    states, outputs, last = [], [], 1 - unit.sum(0)
    for t in range(T):
        Phi, Q, u, C, R, d = (a[t % len(a), paths[:, t]] for a in (p.Phi, p.Q, p.u, p.C, p.R, p.d))
        w, v = unit[n + t * (n + m) :][: n + m].split([n, m])
        states.append(x := Phi @ x + Q @ w + u[..., None] * last)
        outputs.append(C @ x + R @ v + d[..., None] * last)
    seen, both = ~y.flatten().isnan(), torch.cat(states + outputs, -2)
    Y = torch.cat(outputs, -2)[:, seen]
    cov, error = Y[..., :-1] @ Y[..., :-1].mT, y.flatten()[seen] - Y[..., -1]
    fit = torch.distributions.MultivariateNormal(0 * error, cov).log_prob(error)
    joint = log_chances(p.logits.softmax(-1), paths) + fit
    cross = both[..., :-1] @ Y[..., :-1].mT
    gain = torch.linalg.solve(cov, cross.mT).mT
    means = both[..., -1] + (gain @ error[..., None])[..., 0]
    variances = both[..., :-1].square().sum(-1) - (gain * cross).sum(-1)
    weights = joint.softmax(0)
    mean = weights @ means
    variance = weights @ (variances + (means - mean).square())
    return SimpleNamespace(
        log_likelihood=joint.logsumexp(0),
        probabilities=torch.einsum("s,stk->tk", weights, torch.eye(K).to(y)[paths]),
        likeliest=paths[joint.argmax()],
        mean=mean[: T * n].view(T, n),
        variance=variance[: T * n].view(T, n),
        each=(weights, *(a[:, T * n :].view(-1, T, m) for a in (means, variances))),
    )
