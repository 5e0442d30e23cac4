"""One candidate's forecasts from the end of its series and from past origins, by one filter."""

from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._algebra.arrays import cat
from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..._inference.model import GaussMarkov
from .._additive import Additive
from .._scale import Scale
from .._statistics import average, spread
from .history import Scaled

_HORIZONS = 8  # how far back the origins go
_RECENT = 12  # the least number of recent errors that rescale the intervals, and the model's say
# In units of the series' spread. A wide prior gives the flat one's forecasts, and at a fraction
# of its cost; a trace of noise keeps a model that fits exactly from being singular.
_WIDE, _TRACE = 1e5, 1e-9
_MOST_ENTRIES = 2**23  # of a tensor, for the series that are filtered together


class Trial(NamedTuple):
    """The forecast on the candidate's own scale, `[B, H, 1]`, and its record, `[B]`."""

    mean: Tensor
    std: Tensor  # infinite where the data leave it open
    absolute_error: Tensor  # in the data's units; NaN if there is no origin to judge by
    root_squared_error: Tensor
    evidence: Tensor  # the number of whole horizons that the judged values would fill


def backtest(
    model: Additive, rows: Tensor, scale: Scaled, lengths: Tensor, horizon: int, warm_up: int
) -> Trial:
    """Try the series in `rows`, which end after `lengths` steps. The others get NaN.

    An origin counts once `warm_up` values have been seen.
    """
    size, steps, _ = scale.z.shape
    shapes = [(size, horizon, 1)] * 2 + [(size,)] * 3
    trial = Trial(*(scale.z.new_full(shape, torch.nan) for shape in shapes))
    inputs = None if scale.inputs is None else scale.inputs[:, :1]
    states = cast(GaussMarkov, model.distribution(inputs=inputs)).transition.matrix.shape[-1]
    most = max(1, _MOST_ENTRIES // (steps * max(states**2, 4 * horizon)))
    for some in rows.split(most) if len(rows) else ():
        part = model.select(some).double(), scale.select(some), lengths[some]
        for whole, found in zip(trial, _trial(*part, horizon, warm_up), strict=True):
            whole[some] = found
    return trial


def _trial(model: Additive, scale: Scaled, lengths: Tensor, horizon: int, warm_up: int) -> Trial:
    ssm, steps = cast(GaussMarkov, model.distribution(inputs=scale.inputs)), scale.z.shape[1]
    # Every candidate has a flat level, which takes up the centring.
    effect = torch.zeros_like(scale.profile)
    if ssm.observation.offset is not None:
        effect = effect + ssm.observation.offset
    centre = average(scale.z - effect[:, :steps])[:, None]
    z, known = scale.z - effect[:, :steps] - centre, effect + centre + scale.profile
    count = min(steps, max(_HORIZONS * horizon, _RECENT) + 1)
    origins = (lengths[:, None] + torch.arange(-count, 0, device=z.device)).clamp(min=0)
    at_origins = torch.arange(len(z), device=z.device)[:, None], origins
    means, next_std, std = _predict(ssm, z, at_origins, horizon)

    def ahead(x: Tensor) -> Tensor:
        """From `[B, T + H, 1]`, what follows each origin: `[B, origins, H]`."""
        return x[:, 1:, 0].unfold(1, horizon, 1)[at_origins]

    warm, known = ((~z.isnan()).cumsum(1) >= warm_up)[at_origins], ahead(known)
    actual = ahead(pad(z, (0, 0, 0, horizon), value=torch.nan)).where(warm, torch.nan)
    errors = Scale(scale.shift).values(actual + known) - Scale(scale.shift).values(means + known)

    # The parameters were estimated, and the noise may have changed since: allow for both.
    spare = (~z.isnan()).sum((1, 2)).double() - model.num_flat_states
    size = model.num_free_parameters // (model.num_series or 1)
    estimated = (spare + size) / (spare - size).clamp(min=1)
    recent = ((actual - means)[..., 0] / next_std)[:, -max(_RECENT, 2 * horizon) - 1 :].square()
    changed = (recent.nansum(1) + _RECENT) / ((~recent.isnan()).sum(1) + _RECENT)
    std = std.where(std < 1e-2 * _WIDE * spread(z), torch.inf)
    return Trial(
        (means + known)[:, -1, :, None],
        (std * (estimated * changed).sqrt()[:, None])[..., None],
        errors.abs().nanmean((1, 2)),
        errors.square().nanmean((1, 2)).sqrt(),
        (~errors.isnan()).sum((1, 2)).double() / horizon**2,
    )


def _predict(
    ssm: GaussMarkov, z: Tensor, at_origins: tuple[Tensor, Tensor], horizon: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The means, `[B, origins, H]`, and the standard deviations along their first and last edge.

    Those are one step from each origin, `[B, origins]`, and each step from the last, `[B, H]`.
    """
    initial, unit = ssm.initial, spread(z)[..., None]
    assert isinstance(initial, Gaussian) and initial.flat_basis is not None
    (Phi, Q_sqrt, u), (C, R_sqrt, _) = ssm.transition._parts(), ssm.observation._parts()
    noise = torch.hypot(R_sqrt[..., 0], _TRACE * unit)
    prior = Gaussian(initial.mean, cat([initial.cov_sqrt, _WIDE * unit * initial.flat_basis], -1))
    filtered = GaussMarkov(prior, ssm.transition, LinearGaussian.diagonal(C, noise)).filter(z)
    mean, cov_sqrt = filtered.mean[at_origins], filtered.cov_sqrt[at_origins]

    loadings = [C.expand(len(z), 1, *C.shape[-2:])]
    for _ in range(horizon):
        loadings.append(loadings[-1] @ Phi)
    powers = torch.cat(loadings, 2)  # `C Phi^h`, `[B, 1, H + 1, n]`
    added = (powers[:, :, :-1] @ Q_sqrt).square().sum(-1).cumsum(-1) + noise.square()
    means = mean @ powers[:, 0, 1:].mT
    if u is not None:
        means = means + (powers[:, :, :-1] * u[..., None, :]).sum(-1).cumsum(-1)
    first = (powers[:, :, 1:2] @ cov_sqrt).square().sum((2, 3)) + added[..., 0]
    last = (powers[:, 0, 1:] @ cov_sqrt[:, -1]).square().sum(-1) + added[:, 0]
    return means, first.sqrt(), last.sqrt()
