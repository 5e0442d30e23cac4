"""Single steps. Every recursion in torch is made of these, and each takes any batch shape."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .arrays import cat, eye, hstack, matmul, matvec, pad, row_norms, vstack
from .flat import LOG_2PI, FlatPosterior, clean_product, integrate_flat
from .gaussian import Gaussian
from .likelihood import Likelihood
from .linalg import compress, eliminate, log_det, solve, triangularize
from .linear_gaussian import LinearGaussian
from .transforms import differentiated


class Evidence(NamedTuple):
    """That `z = H x + N v` was seen, with `v` standard normal. `N` may be singular."""

    H: Tensor  # [..., r, n]
    z: Tensor  # [..., r]
    N: Tensor  # [..., r, l]
    log_c: Tensor  # [...]


def observed(observation: LinearGaussian, y: Tensor, gaps: bool) -> Evidence:
    """The evidence in `y`, `[..., m]`. With `gaps`, a NaN becomes a row that says nothing."""
    C, R_sqrt, d = observation._parts()
    seen = ~y.isnan()
    log_c = -LOG_2PI / 2 * seen.to(y.dtype).sum(-1)
    if not gaps:
        return Evidence(C, y - d, R_sqrt, log_c)
    rows = seen.unsqueeze(-1)
    N = hstack(R_sqrt.where(rows, 0), torch.diag_embed((~seen).to(y.dtype)))
    return Evidence(C.where(rows, 0), y.where(seen, 0) - d.where(seen, 0), N, log_c)


def as_evidence(h: Likelihood) -> Evidence:
    """A likelihood is an observation with unit noise."""
    return Evidence(h.C_bar, h.y_bar, eye(h.y_bar.shape[-1], h.y_bar), h.log_c)


def trimmed(h: Likelihood) -> Likelihood:
    """A compressed likelihood with its last row, `[0, e]`, moved into `c`, as in the paper.

    Below full rank those zeros have a derivative, so the row stays if one may be asked for.
    """
    if differentiated(h.C_bar, h.y_bar):
        return h
    log_c = h.log_c - h.y_bar[..., -1].square() / 2
    return Likelihood(h.C_bar[..., :-1, :], h.y_bar[..., :-1], log_c)


def stacked(now: Evidence, future: Likelihood) -> Evidence:
    """An observation of a state, above the compressed likelihood of all that follows it."""
    later = as_evidence(trimmed(future))
    N = vstack(pad(now.N, right=later.N.shape[-1]), pad(later.N, left=now.N.shape[-1]))
    return Evidence(vstack(now.H, later.H), cat([now.z, later.z], -1), N, now.log_c + later.log_c)


def noise_array(law: LinearGaussian, evidence: Evidence) -> Tensor:
    """`[H Q^{1/2}, N]`, a factor of the covariance of `z` given the input of `law`."""
    # In this order QR keeps the digits of a narrow posterior under a wide prior.
    return hstack(matmul(evidence.H, law.noise_sqrt), evidence.N)


def _whitened(law: LinearGaussian, evidence: Evidence, S: Tensor) -> tuple[Tensor, Likelihood]:
    (Phi, _, u), (H, z, _, log_c) = law._parts(), evidence
    G = solve(S, H)
    y_bar = solve(S, (z - matvec(H, u)).unsqueeze(-1)).squeeze(-1)
    return G, Likelihood(matmul(G, Phi), y_bar, log_c - log_det(S))


def pull_back(law: LinearGaussian, evidence: Evidence) -> Likelihood:
    """Evidence on the output of `law`, as a likelihood of its input."""
    return _whitened(law, evidence, triangularize(noise_array(law, evidence)))[1]


class Update(NamedTuple):
    """Bayes' rule for the output of a `LinearGaussian`, given its input."""

    likelihood: Likelihood  # of the input
    posterior: LinearGaussian  # of the output, given the input and the evidence
    S: Tensor  # [..., r, r], the lower triangular factor of `noise_array`
    G: Tensor  # [..., r, n], S^-1 H
    K: Tensor  # [..., n, r], the gain of the whitened residual


def condition(law: LinearGaussian, evidence: Evidence) -> Update:
    """The paper's array step: `pull_back`, and the posterior with it."""
    Phi, Q_sqrt, u = law._parts()
    array = noise_array(law, evidence)
    S, K, noise_sqrt = eliminate(array, pad(Q_sqrt, right=evidence.N.shape[-1]))
    G, h = _whitened(law, evidence, S)
    posterior = LinearGaussian(Phi - K @ h.C_bar, noise_sqrt, u + matvec(K, h.y_bar))
    return Update(h, posterior, S, G, K)


def compose(first: LinearGaussian, second: LinearGaussian) -> LinearGaussian:
    """One map after the other. The noise factors stand side by side, not compressed."""
    (A, L, a), (Phi, Q_sqrt, u) = first._parts(), second._parts()
    return LinearGaussian(Phi @ A, hstack(Phi @ L, Q_sqrt), matvec(Phi, a) + u)


def compressed(law: LinearGaussian) -> LinearGaussian:
    """The same law, with a square and triangular noise factor."""
    return LinearGaussian(law.matrix, compress(law.noise_sqrt), law.offset)


def propagate(x: Gaussian, law: LinearGaussian) -> Gaussian:
    """The marginal of the output of `law`, when its input is `x`."""
    Phi, Q_sqrt, u = law._parts()
    basis = None if x.flat_basis is None else clean_product(Phi, x.flat_basis)
    return Gaussian(matvec(Phi, x.mean) + u, compress(hstack(Phi @ x.cov_sqrt, Q_sqrt)), basis)


def as_transition(prior: Gaussian) -> LinearGaussian:
    """A prior is a transition from `delta`, its flat coordinates, of which it may have none."""
    basis = prior.cov_sqrt[..., :0] if prior.flat_basis is None else prior.flat_basis
    return LinearGaussian(basis, prior.cov_sqrt, prior.mean)


def integrate(h: Likelihood, scale: Tensor) -> FlatPosterior:
    """`integrate_flat` for a likelihood of `delta`, with its constant."""
    if h.C_bar.shape[-1] == 0:
        mean, nothing = h.y_bar[..., :0], h.C_bar[..., :0, :]
        value = h.log_prob(mean)
        nullity = torch.zeros_like(value, dtype=torch.long)
        return FlatPosterior(value, mean, nothing, nothing, nullity)
    delta = integrate_flat(h.C_bar, h.y_bar, scale)
    return delta._replace(log_integral=delta.log_integral + h.log_c)


def column_scale(G: Tensor, basis: Tensor) -> Tensor:
    """The column norms that `G basis` would have if nothing cancelled, `[..., q]`."""
    terms = G.detach().abs() @ basis.detach().abs()
    # The squares may leave the range of floats where the terms do not.
    unit = terms.amax(-2, keepdim=True).clamp(torch.finfo(G.dtype).tiny, math.inf)
    return row_norms((terms / unit).mT) * unit.squeeze(-2)


class Bayes(NamedTuple):
    """Bayes' rule for a Gaussian prior that may have flat directions."""

    posterior: Gaussian  # of least norm in the flat directions that stay undetermined
    delta: FlatPosterior  # its log_integral is the log marginal likelihood
    update: Update


def bayes(prior: Gaussian, h: Likelihood) -> Bayes:
    """Multiply `prior` by `h`, and normalise."""
    law = as_transition(prior)
    update = condition(law, as_evidence(h))
    delta = integrate(update.likelihood, column_scale(update.G, law.matrix))
    return Bayes(propagate(Gaussian(delta.mean, delta.cov_sqrt), update.posterior), delta, update)
