"""Checks on standardised residuals `[..., T]`, with NaN for gaps."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgm.nn._base import StateSpaceModel
from torchgm.nn._stable import Autoregressive, MovingAverage, Stable
from torchgm.nn._traits import traits_of

_FEWEST = 8  # residuals; the tests are asymptotic


def default_lags(count: int, season: float | None) -> int:
    """Ten lags or two seasons, but no more than a fifth of the residuals."""
    wanted = 10 if season is None else max(10, round(2 * season))
    return max(1, min(wanted, count // 5))


def lag_terms(model: StateSpaceModel) -> Tensor:
    """`[sets]`: the free AR and MA terms by which a column depends on its own past."""
    sets = model.num_series or 1
    count = torch.zeros(sets, dtype=torch.long, device="cpu")
    for name, x in model.quantities().items():
        free = ~x.frozen.cpu().reshape(sets, *x.shape)
        if isinstance(x, Autoregressive | MovingAverage):
            count += free.sum(1)
        elif isinstance(x, Stable) and x.shape[1:] == (model.obs_dim, model.obs_dim):
            count += free.diagonal(0, 2, 3).any(2).sum(1)
        elif name == "ar" and (lags := traits_of(model).given_lags):  # perhaps for each regime
            free = free.reshape(sets, -1, lags, model.obs_dim, model.obs_dim)
            count += free.diagonal(0, 3, 4).any(3).any(1).sum(1)
    return count


def autocorrelations(residuals: Tensor, lags: int) -> tuple[Tensor, Tensor]:
    """Those at lags 1 to `lags`, and how many pairs each rests on. Both are `[..., lags]`."""
    seen = (~residuals.isnan()).to(residuals)
    centred = (residuals - residuals.nanmean(-1, keepdim=True)).nan_to_num()

    def lagged_products(x: Tensor) -> Tensor:
        later = pad(x, (0, lags)).unfold(-1, x.shape[-1], 1)[..., 1:, :]
        # NumPy reads these overlapping rows where they lie, and torch would copy them.
        products = np.einsum("...kt,...t->...k", later.numpy(force=True), x.numpy(force=True))
        return torch.from_numpy(products).to(x.device)

    return lagged_products(centred) / centred.square().sum(-1, keepdim=True), lagged_products(seen)


def residual_checks(
    residuals: Tensor, season: float | None = None, fitted: Tensor | int = 0
) -> dict[str, Tensor]:
    """Three tests, each with its statistic and p-value, `[...]`; NaN where data are too few.

    `fitted` counts the AR and MA terms that were fitted to each series. They come off the degrees
    of freedom of Ljung-Box, which gets at least three lags more.
    """
    residuals = residuals.double()
    count = (~residuals.isnan()).sum(-1)
    lags = count.new_tensor([default_lags(n, season) for n in count.flatten().tolist()])
    fitted = torch.as_tensor(fitted, dtype=count.dtype, device=count.device)
    lags = lags.reshape(count.shape).maximum((fitted + 3) * (fitted > 0))
    ljung_box, ljung_box_p = _ljung_box(residuals, count, lags, fitted)
    jarque_bera, jarque_bera_p = _jarque_bera(residuals, count)
    variance_ratio, variance_ratio_p = _variance_ratio(residuals, count)
    tests = {
        "ljung_box": ljung_box,
        "ljung_box_p": ljung_box_p,
        "jarque_bera": jarque_bera,
        "jarque_bera_p": jarque_bera_p,
        "variance_ratio": variance_ratio,
        "variance_ratio_p": variance_ratio_p,
    }
    tests = {name: value.where(count >= _FEWEST, math.nan) for name, value in tests.items()}
    return {"count": count, "lags": lags} | tests


def _ljung_box(
    residuals: Tensor, count: Tensor, lags: Tensor, fitted: Tensor
) -> tuple[Tensor, Tensor]:
    correlations, pairs = autocorrelations(residuals, int(lags.max()))
    lag = torch.arange(1, pairs.shape[-1] + 1, device=pairs.device)
    used = (lag <= lags[..., None]) & (pairs > 0)
    statistic = count * (count + 2) * (correlations.square() / pairs).where(used, 0).sum(-1)
    degrees = used.sum(-1) - fitted
    return statistic, _chi_square_tail(statistic, degrees).where(degrees > 0, math.nan)


def _jarque_bera(residuals: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    centred = residuals - residuals.nanmean(-1, keepdim=True)
    variance, third, fourth = ((centred**k).nanmean(-1) for k in (2, 3, 4))
    statistic = count * (third**2 / variance**3 / 6 + (fourth / variance**2 - 3) ** 2 / 24)
    return statistic, _chi_square_tail(statistic, 2)


def _variance_ratio(residuals: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The mean square of the last third over that of the first, judged by Bartlett's test."""
    third = (count.double() / 3).round()
    rank, squares = (~residuals.isnan()).cumsum(-1), residuals.nan_to_num().square()
    first = (squares * (rank <= third[..., None])).sum(-1)
    last = (squares * (rank > (count - third)[..., None])).sum(-1)
    ratio = last / first
    statistic = third * ((1 + ratio) ** 2 / (4 * ratio)).log() / (1 + 1 / (2 * third))
    return ratio, _chi_square_tail(statistic.clamp(min=0), 1)


def _chi_square_tail(statistic: Tensor, degrees: Tensor | int) -> Tensor:
    degrees = torch.as_tensor(degrees, dtype=statistic.dtype, device=statistic.device)
    return torch.special.gammaincc(degrees / 2, statistic / 2)
