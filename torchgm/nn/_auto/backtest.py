"""One candidate's forecasts from the end of its series and from past origins, by one filter."""

from typing import cast

import torch
from torch import Tensor

from ..._algebra.arrays import cat
from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..._inference.model import GaussMarkov
from .._additive import Additive
from .._patterns import Trend
from .._statistics import average, centred, input_spread, spread
from .history import Scaled
from .record import Origins, Trial

# In units of the series' spread. A wide prior gives the flat one's forecasts, and at a fraction
# of its cost; a trace of noise keeps a model that fits exactly from being singular.
_WIDE, _TRACE = 1e5, 1e-9
_UNSEEN = 2  # the effect that an input may have, where the data say nothing of it
_LIFE = 30  # the steps that a slope of one standard error lasts
_STEADY = 20  # the standard errors at which growth is halfway from adding to compounding


class Filter:
    """A candidate, run over `z` less the inputs' effect and less its centre."""

    def __init__(self, model: Additive, scale: Scaled) -> None:
        ssm = cast(GaussMarkov, model.distribution(inputs=scale.inputs))
        steps, effect = scale.z.shape[1], torch.zeros_like(scale.doubt)
        if ssm.observation.offset is not None:
            effect = effect + ssm.observation.offset
        # Every candidate has a flat level, which takes up the centring.
        self.offset = effect + average(scale.z - effect[:, :steps])[:, None]
        self.z, self._inputs = scale.z - self.offset[:, :steps], scale.inputs
        start, unit = ssm.initial, spread(self.z)[..., None]
        assert isinstance(start, Gaussian) and start.flat_basis is not None
        C, R_sqrt, _ = ssm.observation._parts()
        self.noise = torch.hypot(R_sqrt[..., 0], _TRACE * unit)
        wide = Gaussian(start.mean, cat([start.cov_sqrt, _WIDE * unit * start.flat_basis], -1))
        self.ssm = GaussMarkov(wide, ssm.transition, LinearGaussian.diagonal(C, self.noise))

    def powers(self, horizon: int) -> Tensor:
        """`C Phi^h` from `h = 0` to `horizon`: `[B, H + 1, n]`."""
        C, step = self.ssm.observation.matrix, self.ssm.transition.matrix
        found = C.expand(len(self.z), 1, *C.shape[-2:])
        while found.shape[2] <= horizon:
            found, step = torch.cat([found, found @ step], 2), step @ step
        return found[:, 0, : horizon + 1]

    def regression(self) -> tuple[Tensor, Tensor, Tensor]:
        """By generalised least squares, a factor of the coefficients' covariance, `[B, k, k]`.

        With it come the centred inputs, and the states that each alone would leave, `[k, B, T, n]`.
        """
        assert self._inputs is not None
        steps, (Phi, Q_sqrt, _) = self.z.shape[1], self.ssm.transition._parts()
        past = self._inputs[:, :steps].where(~self.z.isnan(), torch.nan)
        ssm = GaussMarkov(self.ssm.initial, LinearGaussian(Phi, Q_sqrt), self.ssm.observation)
        each = centred(past).permute(2, 0, 1)[..., None]
        surprises = ssm.residuals(each)[..., 0].permute(1, 2, 0).nan_to_num()
        prior = (input_spread(past) / (_UNSEEN * spread(self.z))).diag_embed()
        root = torch.linalg.qr(torch.cat([surprises, prior], 1), mode="r").R
        return root.inverse(), self._inputs - average(past)[:, None], ssm.filter(each).mean


def backtest(model: Additive, origins: Origins) -> Trial:
    """Forecast from each origin, with a slope that does not last for ever."""
    run, horizon, reach = Filter(model, origins.scale), origins.horizon, origins.reach
    filtered = run.ssm.filter(run.z)
    state, cov_sqrt = filtered.mean[origins.at], filtered.cov_sqrt[origins.at]
    powers, (_, Q_sqrt, u) = run.powers(horizon), run.ssm.transition._parts()
    span, trend = origins.seen[:, None].to(powers), getattr(model, "trend", None)
    if undamped := isinstance(trend, Trend) and trend.damping is None:
        powers[..., 1] = _bounded(powers[..., 1], span)

    def means(first: int, steps: int) -> Tensor:
        """From the origins from `first` on."""
        x, loading = state[:, first:], powers[:, 1 : steps + 1]
        found = x @ loading.mT
        if u is not None:
            leads = torch.arange(1, steps + 1, device=x.device).to(x)
            drift = (powers[:, :steps] * u).sum(-1).cumsum(-1)
            found = found + (drift * _bounded(leads, span) / leads)[:, None]
        if undamped:
            slope, leads = x[..., 1:2], loading[:, None, :, 1]
            score = slope / cov_sqrt[:, first:, 1].norm(dim=-1, keepdim=True)
            rise = _rise(slope, score, leads, in_logs=origins.scale.shift is not None)
            found = found + rise - slope * leads
        return found

    fresh, old = (powers[:, None, :-1] @ Q_sqrt)[:, 0], powers[:, 1:] @ cov_sqrt[:, -1]
    added = fresh.square().sum(-1).cumsum(-1) + run.noise[..., 0].square()
    variance = old.square().sum(-1) + added
    first = (powers[:, None, 1:2] @ cov_sqrt).square().sum((2, 3)) + added[:, :1]
    stds = (first[..., None] * (variance / variance[:, :1])[:, None, :reach]).sqrt()
    response = ((old * old[:, :1]).sum(-1) + (fresh * fresh[:, :1]).sum(-1)) / variance[:, :1]
    response[:, 0] = 1

    of_inputs = torch.zeros_like(variance)
    if model.input_dim:
        factor, inputs, states = run.regression()
        last = states[:, origins.at[0][:, 0], origins.at[1][:, -1]].permute(1, 2, 0)
        of_inputs = ((origins.future(inputs) - powers[:, 1:] @ last) @ factor).square().sum(-1)
    # The variances were estimated too.
    spare, size = span - model.num_flat_states, model.num_free_parameters // (model.num_series or 1)
    estimated = (spare + size) / (spare - size).clamp(min=1)
    variance = variance.where(variance.sqrt() < 1e-2 * _WIDE * spread(run.z), torch.inf)
    mean = means(-1, horizon)[:, 0] + origins.future(run.offset)[..., 0]
    forecast = mean, estimated * variance, response, estimated * of_inputs
    return origins.trial(means(0, reach) + origins.ahead(run.offset), stds, forecast)


def _rise(slope: Tensor, score: Tensor, steps: Tensor, in_logs: bool) -> Tensor:
    """How far a slope goes that is `score` standard errors from zero.

    A doubtful one dies away. Growth in logs compounds only as far as it has been steady.
    """
    evidence = score.square().nan_to_num(0).clamp(1e-9, 1e15)
    rise, adding = slope * _fading(steps, _LIFE * evidence), 1 / (1 + (evidence / _STEADY**2) ** 2)
    return ((adding * rise).log1p() / adding).where(rise > 0, rise) if in_logs else rise


def _fading(steps: Tensor, life: Tensor) -> Tensor:
    """How far a slope of one goes in so many steps, if it dies away in `life`."""
    return -life * (-steps / life).expm1()


def _bounded(steps: Tensor, span: Tensor) -> Tensor:
    """The same, if it lasts for the `span` of the data and then dies away in as long."""
    return steps.minimum(span) + _fading((steps - span).clamp(min=0), span)
