"""The likelihood by importance sampling from the stand-in's posterior."""

import math

import torch
from torch import Tensor

from ..._algebra.linear_gaussian import LinearGaussian
from ..._engines.diagnosis import warn
from ..._inference.model import GaussMarkov
from ..._inference.posterior import Posterior
from ..laws import ApproximationWarning
from .fixed_point import name_series
from .stand_in import StandIn

_AT_ONCE = 2**22  # numbers in one block of draws


def log_weights(model: StandIn, posterior: Posterior, count: int) -> Tensor:
    """`[count, ...]`. Draws come in mirrored pairs, which cancels the skew of the weights."""
    with_first = model.prior_on == "x0" and model.transition.tangent.at is not None
    mean, blocks = posterior.mean, []
    pairs, most = (count + 1) // 2, max(_AT_ONCE // max(mean.numel(), 1), 1)
    for done in range(0, pairs, most):
        x = posterior.rsample((min(most, pairs - done),))
        x = torch.stack([x, 2 * mean - x], 1).flatten(0, 1)
        first = _state_before(model.ssm, x[..., :1, :]) if with_first else x[..., :1, :]
        path = torch.cat([first, x], -2)
        ratio = model.transition.log_ratio(path) + model.observation.log_ratio(path)
        blocks.append(x.new_zeros(x.shape[:-2]) + ratio)
    found = torch.cat(blocks)[:count]
    return found.masked_fill(found.isnan(), -math.inf)  # outside the domain


def _state_before(ssm: GaussMarkov, x: Tensor) -> Tensor:
    """A draw of `x_0` given `x_1`: a model of one step, which observes the first transition."""
    Phi, Q_sqrt, u = ssm.transition._parts()
    first = LinearGaussian(
        Phi[..., :1, :, :], Q_sqrt[..., :1, :, :] if Q_sqrt.ndim > 2 else Q_sqrt, u[..., :1, :]
    )
    return GaussMarkov(ssm.initial, first, first, ssm.engine, prior_on="x1").smooth(x).rsample()


def log_mean(log_weights: Tensor) -> Tensor:
    """The logarithm of the mean weight."""
    return log_weights.logsumexp(0) - math.log(len(log_weights))


def _effective_size(log_weights: Tensor) -> Tensor:
    return 1 / log_weights.detach().softmax(0).square().sum(0)


def collapsed(log_weights: Tensor) -> Tensor:
    """`[...]`: whether a few draws carry all the weight."""
    return ~(_effective_size(log_weights) >= min(1 + (len(log_weights) - 1) / 20, 200))


def warn_of_collapse(log_weights: Tensor) -> None:
    if (series := collapsed(log_weights)).any():
        least = _effective_size(log_weights).nan_to_num().min()
        warn(
            f"the importance weights collapsed{name_series(series)}: {len(log_weights)} draws "
            f"count as {least:.1f}, so the estimate is noisy and likely too low",
            ApproximationWarning,
        )
