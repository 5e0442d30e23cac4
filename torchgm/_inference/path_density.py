"""The density of a posterior path, link by link. It takes noise of any rank, in plain torch."""

import torch
from torch import Tensor

from .._algebra.arrays import hstack, matvec, pad, row_norms
from .._algebra.density import Density
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.steps import propagate
from .._engines.chain import cast
from .._engines.problem import Problem
from . import paths
from .deferred import field


def _from_first_state(first: Gaussian, transition: LinearGaussian, steps: int) -> LinearGaussian:
    """The chain `x_1..x_T` alone: its first link is the marginal of `x_1`."""
    nothing = first.mean.new_zeros(first.event_shape * 2)
    return paths.with_first_law(
        LinearGaussian(nothing, first.cov_sqrt, first.mean), transition, steps
    )


def prior_links(problem: Problem) -> LinearGaussian:
    """The chain `x_1..x_T` under a proper prior."""
    start = paths.one_step(Gaussian(problem.mean, problem.cov_sqrt))
    first = paths.at(propagate(start, problem.window(slice(1)).transition()), 0)
    return _from_first_state(first, problem.transition(), problem.y.shape[-2])


class PathDensity:
    """From the smoothed laws of `x_0` and `x_1..x_T`, and the posterior's transitions."""

    def __init__(self, problem: Problem, x0: Gaussian, x: Gaussian, links: LinearGaussian) -> None:
        steps, self.x0, self.x = problem.y.shape[-2], x0, x
        self.links = _from_first_state(paths.at(x, 0), links, steps)
        # A state that the data pin down keeps rounding errors of the size that it had before.
        first = problem.window(slice(1))
        before = first.Phi.abs() @ paths.one_step(x0).cov_sqrt.abs()
        scale = row_norms(hstack(before, first.Q_sqrt)).squeeze(-2)
        self.scale = paths.with_first(scale, row_norms(problem.Q_sqrt), 1, steps)
        self.noise = Density(self.links.noise_sqrt, self.scale)

    def log_prob(self, path: Tensor) -> Tensor:
        """`[..., T, n]` to `[...]`. The support allows for the rounding of the path's own dtype."""
        (Phi, _, u), x = self.links._parts(), path.to(self.links.matrix.dtype)
        before = pad(x.mT, left=1).mT[..., :-1, :]
        size = x.abs() + matvec(Phi.abs(), before.abs())
        return self.noise.log_prob(x - matvec(Phi, before) - u, size.to(path.dtype)).sum(-1)

    def entropy(self) -> Tensor:
        """`[...]`."""
        return self.noise.entropy().sum(-1)

    def kl_divergence(self, prior: Problem) -> Tensor:
        """From the states of a model, `[...]`."""
        links = prior_links(cast(prior, self.links.matrix.dtype))
        return self._divergence(links, Density(links.noise_sqrt), prior.y.dtype)

    def between(self, other: "PathDensity", dtype: torch.dtype) -> Tensor:
        """The KL divergence from another posterior, `[...]`."""
        links = cast(other.links, self.links.matrix.dtype)
        noise = Density(links.noise_sqrt, other.scale.to(links.matrix.dtype))
        return self._divergence(links, noise, dtype)

    def _divergence(self, links: LinearGaussian, noise: Density, dtype: torch.dtype) -> Tensor:
        """The support allows for the rounding of `dtype`, in which the user gave the laws."""
        (A, _, a), (Phi, _, u) = self.links._parts(), links._parts()
        before, gap = paths.previous(self.x0, self.x), A - Phi
        mean_gap = matvec(gap, before.mean) + a - u
        shift = hstack(mean_gap.unsqueeze(-1), gap @ field(before, "factor"))
        size = matvec(Phi.abs(), before.mean.abs() + before.stddev) + self.x.mean.abs()
        return self.noise.kl_divergence(noise, shift, size.to(dtype)).sum(-1)
