"""Rough statistics of series `[..., T, m]` with gaps, from which models start."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._algebra.arrays import eye


def end_to_end(y: Tensor) -> Tensor:
    """Join all series into one, with gaps so long that no lag reaches across them."""
    y = y.reshape(-1, *y.shape[-2:])
    return pad(y, (0, 0, 0, y.shape[1]), value=torch.nan).flatten(0, 1)[: -y.shape[1]]


def average(y: Tensor) -> Tensor:
    """The mean over time, `[..., m]`; zero where nothing is observed."""
    return y.nanmean(-2).nan_to_num()


def centred(y: Tensor) -> Tensor:
    return y - average(y)[..., None, :]


def magnitude(y: Tensor) -> Tensor:
    """The root mean square over time, `[..., m]`; one where that would be zero."""
    size = average(y.square()).sqrt()
    return torch.where(size > 0, size, 1)


def spread(y: Tensor) -> Tensor:
    """The standard deviation over time, `[..., m]`; the magnitude where the series is constant."""
    std, size = average(centred(y).square()).sqrt(), magnitude(y)
    return torch.where(std > 4 * torch.finfo(y.dtype).eps * size, std, size)


def rounding(x: Tensor) -> Tensor:
    """`[..., k]`: the size below which what is left of an input may be rounding error.

    That allows for errors that add up, and for values that were once held in float32 or written
    with six digits.
    """
    known = x.nan_to_num()
    single = (known.float() == known).all(-2) & (known != known.round()).any(-2)
    std = average(centred(x).square()).sqrt()
    return magnitude(x) * torch.where(single, 2.4e-7, 1e-11).to(x) + 1e-5 * std


def variation(x: Tensor, noise: Tensor, otherwise: Tensor) -> Tensor:
    """The root mean square of `x`, `[..., k]`, or `otherwise` where that is within `noise`."""
    size = average(x.square()).sqrt()
    return size.where(size > noise, otherwise)


def input_spread(x: Tensor) -> Tensor:
    """As `spread`, for inputs, of which rounding error is no variation."""
    return variation(centred(x), rounding(x), magnitude(x))


def length(y: Tensor) -> Tensor:
    """The number of steps with an observation, `[...]`; at least one."""
    return (~y.isnan()).any(-1).sum(-1).clamp(min=1).to(y.dtype)


def shifted(y: Tensor, lag: int) -> Tensor:
    """The values `lag` steps earlier."""
    return pad(y, (0, 0, min(lag, y.shape[-2]), 0), value=torch.nan)[..., : y.shape[-2], :]


def differenced(y: Tensor, lags: Iterable[int]) -> Tensor:
    """Differences at each lag in turn, but for a lag that would leave a series almost empty."""
    for lag in lags:
        change = y - shifted(y, lag)
        enough = (~change.isnan()).all(-1).sum(-1) >= 4
        y = torch.where(enough[..., None, None], change, y)
    return y


def lagged(y: Tensor, lags: Sequence[int]) -> Tensor:
    """The values at each lag side by side, `[..., T, len(lags) m]`, with zeros for gaps."""
    return torch.cat([y[..., :0], *(shifted(y, lag) for lag in lags)], -1).nan_to_num()


def least_squares(y: Tensor, x: Tensor) -> Tensor:
    """Coefficients `[..., m, k]` of `y` on `x` `[..., T, k]`. Gaps count as zeros."""
    x = torch.where(y.isnan().all(-1, keepdim=True), 0, x.nan_to_num())
    size = magnitude(x)[..., None, :]
    x = x / size
    # The ridge only settles regressors that are collinear.
    gram = x.mT @ x + x.shape[-2] * torch.finfo(x.dtype).eps ** 0.5 * eye(x.shape[-1], x)
    return torch.linalg.solve(gram, x.mT @ y.nan_to_num()).mT / size


def yule_walker(y: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """An autoregression about zero that is always stable: `[..., order, m, m]`, and residuals."""
    padded = pad(y.nan_to_num(), (0, 0, 0, order))
    past = lagged(padded, range(1, order + 1))
    coefficients = least_squares(padded, past)
    residuals = y - (past @ coefficients.mT)[..., : y.shape[-2], :]
    return coefficients.unflatten(-1, (order, -1)).movedim(-2, -3), residuals


def covariance_sqrt(y: Tensor) -> Tensor:
    """A lower factor `[..., m, m]` of the covariance about zero, kept clear of singular."""
    size = magnitude(y)
    z = (y / size[..., None, :]).nan_to_num()
    correlation = z.mT @ z / length(y)[..., None, None] + 1e-3 * eye(y.shape[-1], y)
    return size[..., None] * torch.linalg.cholesky(correlation)


def constant(y: Tensor) -> Tensor:
    """`[B, m]`: whether all the values of a column, two or more, are equal to rounding error."""
    high = y.nan_to_num(-torch.inf).amax(1)
    low = y.nan_to_num(torch.inf).amin(1)
    several = (~y.isnan()).sum(1) > 1
    return several & (high - low <= 8 * torch.finfo(y.dtype).eps * high.abs())
