"""The engine for the blind spot: a forward filter, then a backward pass over its innovations.

Given `delta`, the filter's error `e` and its whitened innovation `nu` are driven by the step's
standard noise `xi`::

    e_t = F e_{t-1} + E xi_t        nu_t = J e_{t-1} + W xi_t

The smoothed mean is the filtered one plus `P_t rho_t`, where `rho_{t-1} = F^T rho_t + J^T nu_t`.
All of it runs through `F`, which is stable even where `Phi` is not.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..._algebra.arrays import eye, hstack, pad
from ..._algebra.flat import LOG_2PI
from ..._algebra.gaussian import Gaussian
from ..._algebra.likelihood import Likelihood
from ..._algebra.linalg import compress, lq, solve_transposed
from ..._algebra.linear_gaussian import LinearGaussian
from ..._algebra.steps import as_transition, integrate
from ..chain import Chain, flip, repeat, take, tree_map
from ..problem import EVERYWHERE, Evaluated, Moving, Problem, Smoothed
from . import augmented, gradient, parallel, sequential
from .backward_forward import BackwardForward, smoothed, undetermined
from .gradient import Columns, columns_of, in_first_column
from .scan import affine

filter = BackwardForward(sequential).filter  # which runs forward already


class Innovations:
    """Both passes over one problem. Tensors are time first, over `t = 0..T` or `t = 1..T`."""

    def __init__(self, problem: Problem, batch: torch.Size) -> None:
        self.batch, self.chain = batch, Chain.of(problem, batch)
        self.start, prior = self._split_prior()
        filtered = augmented.run(sequential, self.chain, self.start)
        self.laws, self.steps, array, gathered, scale = filtered
        scale = scale[-1] + prior.C_bar.sum(-2)
        self.delta = integrate(take(gathered, -1) * prior, scale)
        self.verdict = (
            self.delta.log_integral.expand(batch),
            augmented.conditioning(self.delta, scale) * augmented.growth(self.chain, self.laws),
            undetermined(self.delta, self.chain.initial, batch),
        )

        Phi, Q_sqrt, _ = self.chain.transition._parts()
        K, W = self.steps.K, lq(array)[1]
        n, k = Q_sqrt.shape[-2:]
        v = W.shape[-1] - n - k  # the columns of W belong to e, to w and to v
        self.W = W[..., n:]
        self.J = self.steps.G @ Phi
        self.F, self.E = Phi - K @ self.J, pad(Q_sqrt, right=v) - K @ self.W

    def _split_prior(self) -> tuple[LinearGaussian, Likelihood]:
        """`x_0` given `delta`, and the prior of `delta`.

        Most of a proper prior goes into `delta` too, since a wide `P_0` would cost the smoothed
        covariance its digits. The last column is a spare, so that there always is one.
        """
        basis, cov_sqrt, mean = as_transition(self.chain.initial)._parts()
        q, j, factors = basis.shape[-1], cov_sqrt.shape[-1] + 1, pad(cov_sqrt, right=1)
        flat = augmented.flat_noise(self.chain, basis)
        proper = augmented.resolution(self.chain, factors).clamp(max=math.sqrt(0.5))
        self.noise_share = hstack(flat, proper)
        self.delta_share = hstack(torch.ones_like(flat), (1 - proper.square()).sqrt())
        both = hstack(basis, factors)
        log_c = mean.new_full((), -j * LOG_2PI / 2)
        prior = Likelihood(pad(eye(j, mean), left=q), mean.new_zeros(j), log_c)
        return LinearGaussian(both * self.delta_share, both * self.noise_share, mean), prior

    def _rho(self, nu: Tensor) -> Tensor:
        inputs = self.J.mT @ nu
        return flip(affine(torch.zeros_like(inputs[0]), *flip((self.F.mT, inputs))))

    def _rho_cov_sqrt(self, noise: Tensor) -> Tensor:
        """The factors of a recursion like that of `rho`, driven by independent `noise`."""
        links = repeat(LinearGaussian(self.F.mT, noise), self.chain.length)
        zero = torch.zeros_like(self.F[0])
        return flip(parallel.marginals(Gaussian(zero[..., 0], zero), flip(links)).cov_sqrt)

    def _P(self, X: Tensor) -> Tensor:
        L = self.laws.noise_sqrt
        return L @ (L.mT @ X)

    @cached_property
    def _columns(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """`delta`, the filtered mean, `nu` and `rho`, as columns under the posterior of `delta`."""
        delta = columns_of(Gaussian(self.delta.mean, self.delta.cov_sqrt))
        (A, _, a), h, count = self.laws._parts(), self.steps.likelihood, delta.shape[-1]
        nu = in_first_column(h.y_bar, count) - h.C_bar @ delta
        return delta, A @ delta + in_first_column(a, count), nu, self._rho(nu)

    @cached_property
    def _means(self) -> Tensor:
        _, filtered, _, rho = self._columns
        return filtered + self._P(rho)

    @cached_property
    def _M(self) -> Tensor:
        """A factor of `N`, the covariance of `rho`."""
        return self._rho_cov_sqrt(self.J.mT)

    @cached_property
    def _kept(self) -> Tensor:
        """`I - P N`: the share of the filter's error that the future leaves."""
        return eye(self.F.shape[-1], self.F) - self._P(self._M) @ self._M.mT

    def marginals(self) -> Gaussian:
        """The smoothed laws, with each covariance as a sum of squares rather than `P - P N P`."""
        M = self._M[1:]
        # rho = N e + omega, where omega is independent of e.
        omega = self._rho_cov_sqrt(self.J.mT @ self.W + self.F.mT @ M @ (M.mT @ self.E))
        parts = hstack(self._means[..., 1:], self._kept @ self.laws.noise_sqrt, self._P(omega))
        return Gaussian(self._means[..., 0], compress(parts))

    def lag_one_cov(self) -> Tensor:
        """`Cov(x_t, x_{t-1} | y)` for `t = 1..T`."""
        spread, L = self._means[..., 1:], self.laws.noise_sqrt[:-1]
        return spread[1:] @ spread[:-1].mT + self._kept[1:] @ self.F @ L @ L.mT

    def draw(self, count: int) -> Tensor:
        """Posterior paths `[T, *batch, n, count]`: the smoothed mean, plus a simulated error."""

        def normal(*leading: int, size: int) -> Tensor:
            shape = (*leading, *self.batch, size, count)
            return torch.randn(shape, dtype=self.F.dtype, device=self.F.device)

        xi = normal(self.chain.length, size=self.E.shape[-1])
        e = affine(self.laws.noise_sqrt[0] @ normal(size=self.F.shape[-1]), self.F, self.E @ xi)
        error = e - self._P(self._rho(self.J @ e[:-1] + self.W @ xi))
        mean, spread = self._means[..., :1], self._means[..., 1:]
        return (mean + spread @ normal(size=spread.shape[-1]) + error)[1:]

    def score(self) -> Problem:
        """The gradient of each series and step."""
        delta, filtered, nu, rho = self._columns
        (m, n), count = self.J.shape[-2:], delta.shape[-1]
        signs = gradient.signs(count, m + n, nu)
        nu, rho = hstack(nu, pad(eye(m, nu), right=n)), hstack(rho, pad(self._M, left=m))
        e = nu - self.steps.K.mT @ rho[1:]
        r = rho[1:] + self.steps.G.mT @ e
        L = self.laws.noise_sqrt[:-1]
        x = pad(filtered[:-1], right=m + n) + L @ ((self.chain.transition.matrix @ L).mT @ r)
        columns = Columns(x, r, solve_transposed(self.steps.S, e), signs)
        after = hstack(filtered[1:], pad(self.steps.K, right=n)) + self._P(rho)[1:]

        first = Columns(pad(delta, right=m + n), rho[0], rho[0], signs)
        d_matrix, d_noise, d_mean = gradient.prior_terms(self.start, first)
        both = (d_matrix * self.delta_share + d_noise * self.noise_share)[..., :-1]
        q = both.shape[-1] - self.chain.initial.cov_sqrt.shape[-1]
        prior_terms = (both[..., :q], both[..., q:], d_mean)
        return gradient.score(self.chain, self.batch, columns, after, prior_terms)


def log_likelihood(
    problem: Problem, batch: torch.Size, wanted: tuple[bool, ...], moving: Moving = EVERYWHERE
) -> Evaluated:
    """The value, with a pullback if any gradient is `wanted`."""
    passes = Innovations(tree_map(Tensor.detach, problem), batch)
    pullback = gradient.pullback(passes.score(), problem, wanted) if any(wanted) else None
    return Evaluated(*passes.verdict, pullback)


def score(problem: Problem, batch: torch.Size) -> Problem:
    """The gradient of each series and step."""
    return Innovations(problem, batch).score()


def smooth(problem: Problem, batch: torch.Size, transitions: bool) -> Smoothed:
    """The smoothed laws. The forward transitions are explosive here, and never returned."""
    passes = Innovations(problem, batch)
    return smoothed(passes.verdict, passes.marginals(), batch)
