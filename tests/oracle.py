"""The dense joint Gaussian of all states and observations. It shares no code with torchgm.

Every variable is written out as `mean + noise @ e + flat @ delta`, and conditioned in one go.
All of it is differentiable by plain autograd.
"""

import itertools
import math
from typing import NamedTuple

import torch

AXES = {"y": 1, "Phi": 2, "Q_sqrt": 2, "u": 1, "C": 2, "R_sqrt": 2, "R_std": 1, "d": 1}
PRIOR_AXES = {"mean": 1, "cov_sqrt": 2, "flat_basis": 2}


class Conditioned(NamedTuple):
    log_likelihood: torch.Tensor
    x_mean: torch.Tensor  # [T + 1, n], from x_0 on
    x_cov: torch.Tensor  # [T + 1, n, T + 1, n]
    x_free: torch.Tensor  # [T + 1, n], true where a flat direction still moves the entry
    y_mean: torch.Tensor  # [T, m]
    y_cov: torch.Tensor  # [T, m, T, m]
    y_free: torch.Tensor


def per_step(cov, lag=0):
    """`[T, d, T, d]` to the blocks `Cov(z_t, z_{t - lag})`."""
    return cov.diagonal(-lag, 0, 2).permute(2, 0, 1)


def batch_shape(p):
    shapes = [x.shape[: -AXES[k] - 1] for k, x in p.items() if k in AXES and x is not None]
    shapes += [x.shape[: -PRIOR_AXES[k]] for k, x in p.items() if k in PRIOR_AXES and x is not None]
    return torch.broadcast_shapes(*shapes)


def each_series(p):
    """The tensors of each series, in float64, with a full time axis."""
    batch, T = batch_shape(p), p["y"].shape[-2]
    full = {}
    for name, x in p.items():
        if x is not None:
            leading = (*batch, T) if name in AXES else batch
            full[name] = x.double().expand(*leading, *x.shape[-(AXES | PRIOR_AXES)[name] :])
    for index in itertools.product(*map(range, batch)):
        yield {name: x[index] for name, x in full.items()}


def over_batch(function, p):
    """Stack `function` of each series, which gives a tensor or a tuple of them."""
    results, batch = [function(s) for s in each_series(p)], batch_shape(p)

    def stacked(parts):
        return torch.stack(parts).reshape(batch + parts[0].shape)

    if isinstance(results[0], tuple):
        return tuple(map(stacked, zip(*results, strict=True)))
    return stacked(results)


def _written_out(s, prior_on):
    """`[mean, flat, noise]` of x_0..x_T and of y_1..y_T, and the number of flat columns."""
    (T, m), n = s["y"].shape, len(s["mean"])
    R_sqrt = s["R_sqrt"] if "R_sqrt" in s else torch.diag_embed(s["R_std"])
    basis = s.get("flat_basis", s["mean"].new_zeros(n, 0))
    u, d = s.get("u", torch.zeros(T, n)), s.get("d", torch.zeros(T, m))
    noises = torch.block_diag(s["cov_sqrt"], *s["Q_sqrt"], *R_sqrt)
    q = basis.shape[1]

    def fresh(offset, start, size):
        return torch.cat([offset[:, None], noises.new_zeros(size, q), noises[start:][:size]], 1)

    x = [torch.cat([s["mean"][:, None], basis, noises[:n]], 1)]
    for t in range(T):
        skip = t == 0 and prior_on == "x1"
        x.append(x[0] if skip else s["Phi"][t] @ x[-1] + fresh(u[t], n * (t + 1), n))
    y = [s["C"][t] @ x[t + 1] + fresh(d[t], n * (T + 1) + m * t, m) for t in range(T)]
    return torch.cat(x + y), q


def condition(s, until=None, prior_on="x0"):
    """One series given its first `until` steps. Free flat directions are held at zero."""
    (T, m), n = s["y"].shape, len(s["mean"])
    rows, q = _written_out(s, prior_on)
    seen = ~s["y"].isnan()
    seen[T if until is None else until :] = False
    data = rows[n * (T + 1) :][seen.flatten()]

    L = torch.linalg.cholesky(data[:, 1 + q :] @ data[:, 1 + q :].T)
    shifted = torch.cat([s["y"][seen][:, None] - data[:, :1], data[:, 1:]], 1)
    white = torch.linalg.solve_triangular(L, shifted, upper=False)
    z, X, W = white[:, 0], white[:, 1 : 1 + q], white[:, 1 + q :]
    gain = rows[:, 1 + q :] @ W.T
    flat, noise = rows[:, 1 : 1 + q] - gain @ X, rows[:, 1 + q :] - gain @ W

    _, values, right = torch.linalg.svd(X.detach())
    rank = int((values > 1e-9).sum())
    span = torch.linalg.qr(X.T @ X @ right[:rank].T).Q if 0 < rank < q else right[:rank].T
    root = torch.linalg.cholesky((X @ span).T @ (X @ span))
    spread = torch.linalg.solve_triangular(root, span.T, upper=False).T
    delta = spread @ spread.T @ X.T @ z
    log_likelihood = (
        -((z - X @ delta).square().sum() + (len(z) - rank) * math.log(2 * math.pi)) / 2
        - L.diagonal().log().sum()
        - root.diagonal().log().sum()
    )
    mean, factor = rows[:, 0] + gain @ z + flat @ delta, torch.cat([noise, flat @ spread], 1)
    free = ((flat @ right[rank:].T).abs() > 1e-9).any(1)

    def part(index, steps, d):
        cov = (factor[index] @ factor[index].T).reshape(steps, d, steps, d)
        return mean[index].reshape(steps, d), cov, free[index].reshape(steps, d)

    split = n * (T + 1)
    return Conditioned(
        log_likelihood, *part(slice(split), T + 1, n), *part(slice(split, None), T, m)
    )


def log_prob(p, prior_on="x0"):
    """`[*batch]`. `p` maps the names of `AXES` and `PRIOR_AXES` to tensors."""
    return over_batch(lambda s: condition(s, prior_on=prior_on).log_likelihood, p)


def smooth(p, prior_on="x0"):
    """The means and covariances of x_0..x_T, and the T lag-one covariances."""

    def one(s):
        c = condition(s, prior_on=prior_on)
        return c.x_mean, per_step(c.x_cov), per_step(c.x_cov, 1)

    return over_batch(one, p)


def filter(p, lag=0, prior_on="x0"):
    """Each step given the data up to `lag` steps before it.

    The fields are those of `Conditioned`, with one block for each of the T steps.
    """

    def one(s):
        steps = []
        for t in range(1, len(s["y"]) + 1):
            c = condition(s, t - lag, prior_on)
            x = (c.x_mean[t], c.x_cov[t, :, t], c.x_free[t])
            y = (c.y_mean[t - 1], c.y_cov[t - 1, :, t - 1], c.y_free[t - 1])
            steps.append((c.log_likelihood, *x, *y))
        return tuple(map(torch.stack, zip(*steps, strict=True)))

    return Conditioned(*over_batch(one, p))
