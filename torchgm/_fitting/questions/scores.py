"""Scores for an outlier, a step and a change of slope at every step of a linear Gaussian model.

Each is a regressor, added to the data. For a local level, their scores are the standardised
smoothed disturbances. Tensors of events are `[B, T, m, 3]`, by kind.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgm._algebra.arrays import cat
from torchgm._algebra.gaussian import Gaussian
from torchgm._algebra.linear_gaussian import LinearGaussian
from torchgm._inference.model import GaussMarkov
from torchgm.nn._matrices import block_diagonal

KINDS = ("outlier", "level", "slope")
_FAINT = 1e-7  # of the data's usual step: a noise that changes nothing


class Regressors(NamedTuple):
    """The events of `y`, `[B, T, m]`, under `ssm`. `dt` is `[B, T, 1]`."""

    ssm: GaussMarkov
    y: Tensor
    dt: Tensor

    @property
    def unit(self) -> Tensor:
        """`[B, 1, m]`: how far the data move."""
        spread = (self.y - self.y.nanmean(1, keepdim=True)).abs().nanmean(1)
        steps = self.y.diff(dim=1).abs().nanmean(1)
        return steps.where(steps > 0, spread.where(spread > 0, 1))[:, None]

    def pattern(self, sizes: Tensor) -> Tensor:
        """What events of these sizes add to the data."""
        outlier, level, slope = sizes.unbind(-1)
        return outlier + (level + self.dt * (slope.cumsum(1) - slope)).cumsum(1)

    @torch.enable_grad()
    def scores(self, added: Tensor | float = 0.0) -> Tensor:
        """The derivative of the log-likelihood of `y + added` in the size of each event."""
        sizes = self.y.new_zeros(*self.y.shape, 3, requires_grad=True)
        value = self.ssm.log_prob(self.y + added - self.pattern(sizes))
        return torch.autograd.grad(value.sum(), sizes)[0]

    @torch.enable_grad()
    def variances(self, scores: Tensor) -> Tensor:
        """Those of the scores.

        Events are given states of their own, driven by a faint noise. The derivative of the
        log-likelihood in its standard deviation is `std (score^2 - variance)`.
        """
        span = pad(self.dt.sum(1, keepdim=True), (2, 0), value=1.0)  # a slope's reach
        stds = _FAINT * self.unit[..., None] / span[:, None] / self.y.shape[1] ** 0.5
        stds = stds.expand_as(scores).clone().requires_grad_()
        for column in range(self.y.shape[2]):
            self._with_events(column, stds[:, :, column]).log_prob(self.y).sum().backward()
        assert stds.grad is not None
        return scores.square() - stds.grad / stds.detach()

    def _with_events(self, column: int, std: Tensor) -> GaussMarkov:
        y, move, see, first = self.y, self.ssm.transition, self.ssm.observation, self.ssm.initial
        loading, dt = y.new_zeros(y.shape[2], 3), self.dt if (self.dt != 1).any() else y.new_ones(1)
        loading[column, :2] = 1
        own = y.new_tensor([0, 1, 1]).diag() + pad(dt[..., None], (2, 0, 1, 1))
        if not isinstance(first, Gaussian):
            unit = torch.eye(first.n, dtype=y.dtype, device=y.device)
            first = Gaussian(0 * unit[0], unit[:, :0], unit)
        flat = None if first.flat_basis is None else _taller(first.flat_basis)
        return GaussMarkov(
            Gaussian(pad(first.mean, (0, 3)), _taller(first.cov_sqrt), flat),
            LinearGaussian(
                block_diagonal([move.matrix, own]),
                block_diagonal([move.noise_sqrt, std.diag_embed()]),
                None if move.offset is None else pad(move.offset, (0, 3)),
            ),
            LinearGaussian(cat([see.matrix, loading], -1), see.noise_sqrt, see.offset),
            prior_on=self.ssm.prior_on,
        )


def _taller(x: Tensor) -> Tensor:
    """With three rows of zeros below. Older torch cannot `pad` a matrix that has no columns."""
    return torch.cat([x, x.new_zeros(*x.shape[:-2], 3, x.shape[-1])], -2)
