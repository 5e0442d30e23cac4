"""The linear Gaussian model that takes the place of the true one about a point."""

from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..._engines.chain import tree_map
from ..._inference.model import GaussMarkov
from ..._inference.posterior import Posterior
from .terms import Expansion


def blank(x: Any, lost: Tensor | None, axes: int, value: Tensor | float = torch.nan) -> Any:
    """A tensor or a Gaussian with so many axes after the batch's, as NaN in the `lost` series."""
    if lost is None:
        return x
    if isinstance(x, Gaussian):
        return Gaussian(blank(x.mean, lost, axes), blank(x.cov_sqrt, lost, axes + 1), x.flat_basis)
    return x.where(~lost.reshape(*lost.shape, *[1] * axes), value)


class StandIn:
    """The expansions of both sides, and the model that they make.

    Attributes:
        lost: `[...]`, the series that have no mode, if any. Their stand-in is finite, and no more.
    """

    lost: Tensor | None = None

    def __init__(
        self,
        initial: Gaussian,
        transition: Expansion,
        observation: Expansion,
        engine: str,
        prior_on: Literal["x0", "x1"],
    ) -> None:
        assert observation.y is not None
        self.initial, self.transition, self.observation = initial, transition, observation
        self.y, self.engine, self.prior_on = observation.y, engine, prior_on

    @cached_property
    def ssm(self) -> GaussMarkov:
        laws = self.transition.law, self.observation.law
        return GaussMarkov(self.initial, *laws, self.engine, prior_on=self.prior_on)

    @cached_property
    def sound(self) -> Tensor:
        """`[...]`, false for a series where a side is not finite."""
        everywhere = self.y.new_ones(self.y.shape[:-2], dtype=torch.bool)
        return everywhere & self.transition.sound & self.observation.sound

    def blank(self, x: Any, axes: int = 0) -> Any:
        return blank(x, self.lost, axes)

    def smooth(self) -> Posterior:
        """For use at once: it lacks the copies that let a posterior outlive an optimiser's step."""
        return Posterior(self.ssm._request(self.y), self.prior_on == "x1")

    def path(self, posterior: Posterior) -> Tensor:
        """Its means of `x_0..x_T`, `[..., T + 1, n]`, with `x_1` twice if the prior is on it."""
        first = posterior.initial.mean if self.prior_on == "x0" else posterior.mean[..., 0, :]
        return torch.cat([first[..., None], posterior.mean.mT], -1).mT

    def score(self) -> Tensor:
        """The log-likelihood's gradient in the data, where the observation's noise is diagonal."""
        seen = self.observation.law
        initial, transition, parts = tree_map(
            Tensor.detach,
            (self.initial, self.transition.law, (seen.matrix, seen._noise, seen.offset)),
        )
        observation = LinearGaussian.diagonal(*parts)
        ssm = GaussMarkov(initial, transition, observation, self.engine, prior_on=self.prior_on)
        with torch.enable_grad():
            y = self.y.detach().requires_grad_()
            return torch.autograd.grad(ssm.log_prob(y).sum(), y)[0]
