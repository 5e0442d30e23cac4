"""A weighted sum of Gaussians."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._algebra.arrays import broadcast, hstack, row_norms
from .._algebra.conventions import select, takes_value
from .._algebra.gaussian import Gaussian
from .._algebra.predictive import NonGaussian

_FAR = -80  # the logarithm of a chance that float32 still holds


def moments(log_weights: Tensor, mean: Tensor, cov_sqrt: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and a wide factor of a mixture, from `[..., C]`, `[..., C, d]`, `[..., C, d, k]`."""
    roots = (log_weights / 2).exp()[..., None]
    centre = (roots.square() * mean).sum(-2)
    columns = hstack(cov_sqrt, (mean - centre[..., None, :])[..., None]) * roots[..., None]
    return centre, columns.transpose(-3, -2).flatten(-2)


def choose(log_weights: Tensor) -> Tensor:
    """A random index along the last axis."""
    return (log_weights - torch.empty_like(log_weights).exponential_().log()).argmax(-1)


def picked(x: Tensor, index: Tensor, axes: int) -> Tensor:
    """Entry `index`, `[...]`, along the axis of `x` that comes before its last so many."""
    x = x.expand(*index.shape, *x.shape[x.ndim - axes - 1 :])
    place = index.reshape(*index.shape, *[1] * (axes + 1))
    return x.take_along_dim(place, index.ndim).squeeze(index.ndim)


class RegimeMixture(NonGaussian):
    """The law of a draw from one of the `components`, which lie along their last batch axis.

    Its draws carry no gradient, since the choice of a component has none. Where `known`, `[...]`,
    is false, it is undetermined.
    """

    def __init__(self, log_weights: Tensor, components: Gaussian, known: Tensor | None = None):
        shape = broadcast(log_weights.shape, components.batch_shape)
        self.components = x = Gaussian(components.mean.expand(*shape, -1), components.cov_sqrt)[...]
        self._log_weights, self._known = log_weights.expand(shape), known
        mean, cov_sqrt = moments(log_weights, x.mean, x.cov_sqrt)
        free = None if known is None else (~known)[..., None].expand_as(mean).to(mean).diag_embed()
        super().__init__(mean, cov_sqrt, free)

    @property
    def probabilities(self) -> Tensor:
        """Those of the components, `[..., C]`."""
        return self._log_weights.exp()

    def __getitem__(self, index: Any) -> "RegimeMixture":
        given = (self._log_weights, self.components.mean, self.components.cov_sqrt)
        weights, *rest = (select(x, i, self.batch_shape, index) for i, x in enumerate(given, 1))
        known = None if self._known is None else select(self._known, 0, self.batch_shape, index)
        return RegimeMixture(weights, Gaussian(*rest), known)

    def _tail(self, x: Tensor, sign: Tensor | int, std: Tensor) -> Tensor:
        """The chance that each entry is at most `x`, or where `sign` is -1 at least."""
        gap = (self.components.mean - x[..., None, :]) * sign
        share = torch.erfc(gap / (std + (std == 0)) / math.sqrt(2)) / 2
        return (self.probabilities[..., None] * share.where(std > 0, gap <= 0)).sum(-2)

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        """The quantiles of each entry, by bisection between those of the components."""
        own, std = self.components.quantile(p), row_norms(self.components.cov_sqrt)
        levels = torch.as_tensor(p, dtype=torch.float64, device="cpu")
        levels = levels.reshape(*levels.shape, *[1] * self.mean.ndim)
        # The nearer tail has more digits.
        sign, wanted = (1 - 2 * (levels > 0.5)).to(own), levels.minimum(1 - levels).to(own)
        with torch.no_grad():
            low, high = own.aminmax(dim=-2)
            for _ in range(-round(math.log2(torch.finfo(own.dtype).eps))):
                middle = (low + high) / 2
                above = sign * (self._tail(middle, sign[..., None], std) - wanted) >= 0
                low, high = low.where(above, middle), middle.where(above, high)
        # Only a component with no spread puts mass on one point, and then that point is exact.
        inside = (low[..., None, :] <= own) & (own <= high[..., None, :])
        atom = own.where(inside & (std == 0), -math.inf).amax(-2)
        if own.requires_grad or self._log_weights.requires_grad:  # by the implicit function
            z = (high[..., None, :] - self.components.mean) / std
            heights = (self._log_weights[..., None] - z.square() / 2).exp() / std
            density = heights.detach().nansum(-2) / math.sqrt(2 * math.pi)
            below = self._tail(high, 1, std)
            high = high - (below - below.detach()) / density.where(density > 0, math.inf)
        return atom.where(atom > -math.inf, high).where(self.determined, -sign * math.inf)

    def normal_scores(self, x: Tensor) -> Tensor:
        """The standard normal value that has the same rank as each entry of `x`."""
        # In logarithms, as the rank of an outlier underflows. Not every device has these functions.
        z = (x.nan_to_num()[..., None, :] - self.components.mean) / self.components.stddev
        each = (torch.special.log_ndtr(side.cpu()) for side in (z, -z))
        below, above = ((self._log_weights[..., None].cpu() + x).logsumexp(-2) for x in each)
        tail = below.minimum(above)
        far = -(-2 * tail.clamp(max=_FAR)).sqrt()
        for _ in range(6):  # Newton's method, with the slope's limit
            far = far + (torch.special.log_ndtr(far) - tail.clamp(max=_FAR)) / (far + 1 / far)
        size = torch.special.ndtri(tail.clamp(min=_FAR).exp()).where(tail > _FAR, far)
        score = size.where(below < above, -size).to(x.device)
        return score.where(self.determined & ~x.isnan(), math.nan)

    @torch.no_grad()
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        self._require_proper("samples")
        x, weights = self.components, self._log_weights
        k = choose(weights.expand(*sample_shape, *weights.shape))
        return Gaussian(picked(x.mean, k, 1), picked(x.cov_sqrt, k, 2)).rsample()

    @takes_value
    def log_prob(self, x: Tensor) -> Tensor:
        self._require_proper("density")
        return (self._log_weights + self.components.log_prob(x[..., None, :])).logsumexp(-1)
