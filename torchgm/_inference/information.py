"""The entropy of a posterior and its KL divergence, with every recursion on the kernel.

Each function gives None where its formula would lose digits, as it does when `R` is singular.
`path_density.py` then takes over.
"""

import torch
from torch import Tensor

from .._algebra.arrays import cat, diagonal, hstack, matvec
from .._algebra.density import Density, regular_root
from .._algebra.flat import LOG_2PI
from .._algebra.gaussian import Gaussian
from .._algebra.linalg import log_det, solve
from .._algebra.steps import observed
from .._engines.chain import cast
from .._engines.dispatch import Request
from .._engines.problem import Problem, Started
from .._engines.risk import HARMLESS, exceeds
from . import loss
from .deferred import field
from .filtering import has_flat_prior
from .moments import Moments, Reference
from .path_density import prior_links


def own_divergence(request: Request, started: Started, reference: Reference) -> Tensor | None:
    """From the posterior's own prior, `[*batch]`: that is `E[log p(y | x)] - log p(y)`."""
    with torch.no_grad():
        known = started.passes.compute(request.problem, "divergence", "divergence_risk", "mean")
    if exceeds(known["divergence_risk"], HARMLESS[request.problem.y.dtype]):
        wide = request.widened()
        return None if wide is None else own_divergence(wide, started, reference)
    started, names = started._replace(known=known), ("divergence",)
    return Moments(request, started, reference, names, smoothed_mean=known["mean"])["divergence"]


def _entropies(L: Tensor) -> tuple[Tensor, Tensor | int]:
    """Of `N(0, L L^T)` on its support, and the dimension of that."""
    if (root := regular_root(L)) is not None:
        return log_det(root) + L.shape[-2] * (LOG_2PI + 1) / 2, L.shape[-2]
    density = Density(L)
    return density.entropy(), density.rank


def _log_peaks(problem: Problem) -> Tensor | None:
    """`log p(y_t | x_t)` at its highest, `[..., T]`."""
    seen = ~problem.y.isnan()
    constant = -LOG_2PI / 2 * seen.sum(-1).double()
    if problem.R_std is not None:
        peaks = constant - problem.R_std.where(seen, 1).abs().double().log().sum(-1)
        return peaks if peaks.isfinite().all() else None
    root = regular_root(observed(problem.observation(), problem.y, not seen.all()).N)
    return None if root is None else constant - log_det(root)


def _first_entropy(problem: Problem) -> tuple[Tensor, Tensor | int] | None:
    """`_entropies` for the prior of `x_1`, `[..., 1]`. A flat direction counts as of length one."""
    first = problem.window(slice(1))
    noise = hstack(first.Phi @ problem.cov_sqrt.unsqueeze(-3), first.Q_sqrt)
    if not has_flat_prior(problem):
        return _entropies(noise)
    basis = first.Phi @ problem.initial().flat_basis.unsqueeze(-3)  # type: ignore[union-attr]
    root = regular_root(hstack(noise, basis))  # noise along a flat direction changes nothing
    seen = None if root is None else regular_root(solve(root, basis.double()).mT)
    if root is None or seen is None:
        return None
    n, q = basis.shape[-2:]
    return log_det(root) + log_det(seen) + (n + (n - q) * LOG_2PI) / 2, n


def entropy(request: Request) -> tuple[Tensor, bool] | None:
    """`[*batch]`, and whether the path has full rank.

    Bayes' rule at the mode gives the posterior's peak, and with it the entropy. The data do not
    matter to that, so zeros stand in for them.
    """
    problem = request.problem
    problem = problem._replace(y=0 * problem.y.detach(), u=None, d=None, mean=0 * problem.mean)
    peaks, first = _log_peaks(problem), _first_entropy(problem)
    if peaks is None or first is None:
        return None
    steps, n = problem.y.shape[-2], problem.Phi.shape[-1]
    later, rank = _entropies(problem.window(slice(1, None)).Q_sqrt)
    prior = first[0].sum(-1) + (later * later.new_ones(steps - 1)).sum(-1)
    full = all(bool((torch.as_tensor(x) == n).all()) for x in (first[1], rank))
    return prior - peaks.sum(-1) + loss.log_likelihood(request._replace(problem=problem)), full


def cross_entropy(prior: Problem, x: Gaussian, lag_one_cov: Tensor) -> Tensor | None:
    """`-E[log prior(x_1..x_T)]` under these smoothed moments, `[*batch]`."""
    Phi, Q_sqrt, u = prior_links(cast(prior, torch.float64))._parts()
    if (root := regular_root(Q_sqrt)) is None:
        return None
    mean, cov, precision = x.mean.double(), field(x, "cov").double(), torch.cholesky_inverse(root)
    # The first link takes nothing from the state before it, so any may stand there.
    before = cat([mean[..., :1, :], mean[..., :-1, :]], -2)
    cov_before = cat([cov[..., :1, :, :], cov[..., :-1, :, :]], -3)
    with torch.no_grad():
        spread = diagonal(cov).sqrt() + matvec(Phi.abs(), diagonal(cov_before).sqrt())
        size = spread.square() + (mean.abs() + matvec(Phi.abs(), before.abs())) * spread
        if exceeds((diagonal(precision) * size).amax(), HARMLESS[x.mean.dtype]):
            return None
    error = mean - matvec(Phi, before) - u
    cov_error = cov + (Phi @ cov_before - 2 * lag_one_cov.double()) @ Phi.mT
    squares = (precision * cov_error).sum((-2, -1)) + (error * matvec(precision, error)).sum(-1)
    return (log_det(root) + (squares + mean.shape[-1] * LOG_2PI) / 2).sum(-1)
