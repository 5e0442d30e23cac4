"""Seeded random problems, as dicts of tensors named like the fields of `Problem`."""

import math
import random

import torch

import torchgm as gm

ENGINES = ["compiled", "sequential", "parallel"]


def build(p, engine="auto", **options):
    """The `GaussMarkov` of a case."""
    if p.get("R_std") is None:
        observation = gm.LinearGaussian(p["C"], p["R_sqrt"], p.get("d"))
    else:
        observation = gm.LinearGaussian.diagonal(p["C"], p["R_std"], p.get("d"))
    initial = gm.Gaussian(p["mean"], p["cov_sqrt"], p.get("flat_basis"))
    transition = gm.LinearGaussian(p["Phi"], p["Q_sqrt"], p.get("u"))
    return gm.GaussMarkov(initial, transition, observation, engine, **options)


def _normal(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)


def standard(seed=0, batch=(2,), T=5, n=3, m=2, q=0, constant=False):
    """Unequal sizes, dense factors, offsets, new parameters each step and partly missing rows."""
    normal, lead = _normal(seed), () if constant else (*batch, T)
    p = {
        "y": 2 * normal(*batch, T, m),
        "Phi": 0.8 * normal(*lead, n, n) / math.sqrt(n),
        "Q_sqrt": 0.3 * normal(*lead, n, n) + 0.7 * torch.eye(n),
        "u": normal(*lead, n),
        "C": normal(*lead, m, n),
        "R_sqrt": 0.2 * normal(*lead, m, m) + 0.8 * torch.eye(m),
        "d": normal(*lead, m),
        "mean": normal(*lead[:-1], n),
        "cov_sqrt": normal(*lead[:-1], n, n),
    }
    p["y"][normal(*batch, T, m) > 0.9] = math.nan
    if q:
        p["flat_basis"] = normal(*lead[:-1], n, q)
    return p


def random_case(seed):
    """One draw from all that `GaussMarkov` takes: sizes, sharing, ranks, gaps and priors.

    It is well conditioned, since the oracle forms covariances. The data may leave flat
    directions undetermined.
    """
    pick, normal = random.Random(seed), _normal(seed)
    batch = pick.choice([(), (1,), (3,), (3,), (2, 2)])
    T, n, m = pick.choice([1, 2, 3, 5, 6, 7]), pick.randint(1, 4), pick.randint(1, 4)

    def series():
        return tuple(size if pick.random() < 0.8 else 1 for size in batch)

    def lead():
        return pick.choice([(), (T,), (*series(), 1), (*series(), T)])

    def factor(leading, rows, columns, rank):
        """Singular values near one, and zero beyond `rank`."""
        if not columns:
            return normal(*leading, rows, 0)
        U, S, Vh = torch.linalg.svd(normal(*leading, rows, columns), full_matrices=False)
        S = (0.5 + 0.5 * S.tanh()) * (torch.arange(S.shape[-1]) < rank)
        return U * S[..., None, :] @ Vh

    noise = pick.choice(["full", "full", "diagonal", "small", "singular", "zero"])
    if noise in ("small", "singular", "zero"):
        m, k, Q_rank = min(m, n), n + pick.randint(0, 1), n
    else:
        k, Q_rank = pick.randint(0, n + 1), pick.randint(0, n + 1)
    prior = pick.choice(["proper", "proper", "flat", "mixed"])
    Phi_rank = n - 1 if prior == "proper" and pick.random() < 0.4 else n
    j = 0 if prior == "flat" else pick.randint(1, n + 1)
    p = {
        "y": 2 * normal(*batch, T, m),
        "Phi": 1.05 * factor(lead(), n, n, Phi_rank),
        "Q_sqrt": factor(lead(), n, k, Q_rank),
        "C": factor(lead(), m, n, n),
        "mean": normal(*pick.choice([(), series()]), n),
        "cov_sqrt": 2 * factor(pick.choice([(), series()]), n, j, pick.randint(0, n + 1)),
    }
    if noise == "diagonal":
        p["R_std"] = normal(*lead(), m).sign() * pick.uniform(0.3, 1.5)
    else:
        size = {"small": 1e-7, "zero": 0}.get(noise, 1)
        p["R_sqrt"] = size * factor(lead(), m, m + pick.randint(0, 1), m - (noise == "singular"))
    for name, size in (("u", n), ("d", m)):
        if pick.random() < 0.8:
            p[name] = normal(*lead(), size)
    if prior != "proper":
        q = n if prior == "flat" else pick.randint(1, n)
        p["flat_basis"] = factor(pick.choice([(), series()]), n, q, q)

    gaps = pick.choice(["none", "entries", "entries", "rows", "padding"])
    if gaps in ("entries", "rows"):
        missing = normal(*batch, T, m if gaps == "entries" else 1) > 0.7
        p["y"] = p["y"].masked_fill(missing, math.nan)
    elif gaps == "padding":
        padded = torch.arange(T)[:, None] >= T * (0.4 + normal(*batch, 1, 1).abs() / 2)
        p["y"] = p["y"].masked_fill(padded, math.nan)
    return p


def tracked(p):
    """A copy whose tensors all require gradients."""
    return {name: x.detach().clone().requires_grad_() for name, x in p.items()}


def gradients(outputs, p):
    """The gradient in `p` of a fixed random combination of `outputs`."""
    normal = _normal(1)
    total = sum((x * normal(*x.shape).to(x.dtype)).sum() for x in outputs)
    grads = torch.autograd.grad(total, list(p.values()), retain_graph=True, materialize_grads=True)
    return dict(zip(p, grads, strict=True))


def assert_close(actual, expected, tolerance=1e-9):
    """Equal to within `tolerance`, relative to the largest entry of each tensor, or to one."""
    if isinstance(expected, dict):
        actual, expected = {k: actual[k] for k in expected}, expected
    else:
        pairs = zip(actual, expected, strict=True) if isinstance(expected, tuple | list) else None
        pairs = list(pairs or [(actual, expected)])
        actual, expected = (
            dict(enumerate(a for a, _ in pairs)),
            dict(enumerate(e for _, e in pairs)),
        )
    for name, want in expected.items():
        scale = max([1, *want.detach().abs().nan_to_num(0, 0, 0).flatten().tolist()])
        torch.testing.assert_close(
            actual[name].double(),
            want.double(),
            rtol=0,
            atol=tolerance * scale,
            equal_nan=True,
            msg=lambda message, name=name: f"{name}: {message}",
        )


def assert_matches(actual, expected, p, tolerance=1e-9):
    """`assert_close` for two tuples of results, and for their derivatives in `p`."""
    assert_close(actual, expected, tolerance)
    assert_close(gradients(actual, p), gradients(expected, p), tolerance)
