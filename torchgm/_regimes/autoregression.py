"""A switching autoregression. The regimes alone are hidden, so its likelihood is an exact sum."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._algebra.arrays import broadcast, diagonal, eye, hstack, vstack
from .._algebra.errors import NumericalError
from .._algebra.flat import LOG_2PI
from .._algebra.gaussian import Gaussian
from .._algebra.linalg import solve, triangularize
from .._algebra.transforms import anywhere, as_written
from .._engines.diagnosis import where
from . import chain, kim
from .mixture import RegimeMixture


def complete(y: Tensor, lags: range) -> Tensor:
    """`[..., T]`: whether every value at these lags was observed."""
    seen = pad(~y.isnan().any(-1), (lags.stop, 0))
    return seen.unfold(-1, len(lags), 1)[..., 1 : 1 + y.shape[-2], :].all(-1)


@cache
@torch.inference_mode(False)
def _picks(K: int, order: int) -> Tensor:
    """`[K, 1, order, K ** order, 1, 1]`: whether a history had a regime at a lag, oldest first."""
    digits = np.stack(np.unravel_index(range(K**order), [K] * order))
    return torch.from_numpy(digits == np.arange(K)[:, None, None, None])[..., None, None]


class SwitchingAutoregression(NamedTuple):
    """`y_t = level[s_t] + sum_i ar[s_t, i] d_{t-i} + noise_sqrt[s_t] e_t`.

    `d_t` is `y_t - level[s_t]` if `centred`, and else `y_t`. A step counts only if the `p` before
    it are complete, so the law is conditional on the first `p`, and on those after each gap.
    """

    chances: Tensor  # [..., K, K]
    level: Tensor  # [..., T or 1, K, m]
    ar: Tensor  # [..., K, p, m, m]
    noise_sqrt: Tensor  # [..., K, m, m], lower triangular
    centred: bool

    def _means(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """That of `y_t` given the past, `[..., T, older regimes, K, m]`, and where it is known."""
        level, (K, order) = self.level[..., : y.shape[-2], :, :], self.ar.shape[-4:-2]
        mean = level[..., None, :, :]
        if order:
            past = y.nan_to_num()[..., None, :]
            past = pad(past - level if self.centred else past, (0, 0, 0, 0, order, 0))
            lags = past[..., :-1, :, :].unfold(-3, order, 1).flatten(-3)  # [..., T, (a, m, lag)]
            picks = _picks(K, order).to(y) if self.centred else 1
            ar = self.ar.flip(-3).permute(*range(self.ar.ndim - 4), -1, -3, -4, -2)
            weights = picks * ar[..., None, :, :, None, :, :]
            added = lags @ weights.flatten(-3).flatten(-4, -2)
            mean = mean + added.unflatten(-1, (-1, K, y.shape[-1]))
        return mean, complete(y, range(1, order + 1))

    def _densities(self, errors: Tensor, seen: Tensor) -> Tensor:
        L = self.noise_sqrt[..., None, None, :, :, :]
        if anywhere(seen.any(-1) & ~seen.all(-1)):
            L = triangularize(hstack(L * seen[..., None], (~seen).to(L).diag_embed()))
        white = torch.einsum("...ij,...j->...i", solve(L, eye(L.shape[-1], L)), errors * seen)
        peak = -diagonal(L).abs().log().sum(-1) - seen.to(L).sum(-1) * (LOG_2PI / 2)
        return (peak - white.square().sum(-1) / 2).flatten(-2)

    def terms(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What the sums of `chain` take."""
        mean, known = self._means(y)
        seen = ~y.isnan() & known[..., None]
        gaps = anywhere(~seen)
        y = y.where(seen, 0) if gaps else y
        if y.shape[-1] > 1:
            densities = self._densities(y[..., None, None, :] - mean, seen[..., None, None, :])
        else:  # With time as the last axis, the arithmetic is several times as fast.
            std = self.noise_sqrt[..., None, :, 0, :]
            z = (y.mT[..., None, :] - mean[..., 0].movedim(-3, -1)) * (1 / std)
            peak = -std.abs().log() - LOG_2PI / 2
            densities = torch.add(peak, z * z, alpha=-0.5).flatten(-3, -2).mT
        densities = densities.where(seen.any(-1, keepdim=True), 0) if gaps else densities
        batch = broadcast(densities.shape[:-2], self.chances.shape[:-2])
        first, switches = map(chain.logarithm, (chain.stationary(self.chances), self.chances))
        return first, switches, densities.expand(*batch, -1, -1)

    @as_written
    def log_prob(self, y: Tensor) -> Tensor:
        return chain.finite(chain.log_likelihood(*self.terms(y)))

    @as_written
    @torch.no_grad()
    def smoothed(self, y: Tensor) -> Tensor:
        """The chances of each history given all of `y`, `[..., T, older regimes, K]`."""
        chances = chain.finite(chain.smoothed(*self.terms(y))[2], 2)
        return (chances / chances.sum(-1, keepdim=True)).unflatten(-1, (-1, self.ar.shape[-4]))

    def _mixture(self, y: Tensor, log_weights: Tensor, noise_sqrt: Tensor) -> RegimeMixture:
        mean, known = self._means(y)
        x = Gaussian(mean.expand(*log_weights.shape, -1), noise_sqrt[..., None, None, :, :, :])[...]
        flat = kim.Belief(log_weights, x.mean, x.cov_sqrt).flat()
        return RegimeMixture(flat[0], Gaussian(*flat[1:]), None if known.all() else known)

    @torch.no_grad()
    def signal(self, y: Tensor) -> RegimeMixture:
        return self._mixture(y, chain.logarithm(self.smoothed(y)), 0 * self.noise_sqrt[..., :1])

    @as_written
    def residuals(self, y: Tensor) -> Tensor:
        first, switches, densities = self.terms(y)
        filtered = chain.filtered(first, switches, densities)
        K, H = first.shape[-1], filtered.shape[-1]
        start = pad(first, (0, H - K), value=chain.NEVER)[..., None, :]
        ahead = chain.extended(vstack(start, filtered[..., :-1, :]), switches[..., None, :, :])
        ahead = ahead.logsumexp(-2, keepdim=True) if densities.shape[-1] == K else ahead
        return self._mixture(y, ahead, self.noise_sqrt).normal_scores(y)

    @as_written
    def forecast(self, y: Tensor, horizon: int) -> kim.RegimeForecast:
        """From the last `p` complete steps on, it is Kim's filter on a state of `p` lags."""
        T, (K, order) = y.shape[-2], self.ar.shape[-4:-2]
        ends = (complete(y, range(order)) * torch.arange(1, T + 1, device=y.device)).amax(-1) - 1
        if anywhere(ends < 0):
            place = where(ends < 0, timed=False)
            raise NumericalError(f"a forecast needs {order} values in a row, but y has none{place}")
        weights, switches = chain.filtered(*self.terms(y)), chain.logarithm(self.chances)
        past = y.nan_to_num()[..., None, :] - self.level[..., :T, :, :] * self.centred
        histories = torch.arange(weights.shape[-1], device=y.device)

        def exact(t: int) -> kim.Belief:
            lags = [past[..., max(t - i, 0), histories // K**i % K, :] for i in range(order or 1)]
            mean = torch.cat(lags, -1).expand(*weights.shape[:-2], -1, -1)
            return kim.Belief(weights[..., t, :], mean, mean.new_zeros(*mean.shape, mean.shape[-1]))

        steps = kim.steps_of(switches[..., None, :, :], self._laws(), None, T + horizon)
        belief = exact(since := int(ends.min()))
        for t in range(since + 1, T):
            found = zip(exact(t), kim.advance(belief, steps[t], y[..., t, :])[1], strict=True)
            masks = ((t <= ends).reshape(*ends.shape, *[1] * i) for i in (1, 2, 3))
            belief = kim.Belief(*(a.where(x, b) for (a, b), x in zip(found, masks, strict=True)))
        return kim.RegimeForecast(belief, steps[T:])

    def _laws(self) -> list[Tensor]:
        """The companion form, as `kim.steps_of` takes it."""
        m, level = self.level.shape[-1], self.level
        n = m * max(self.ar.shape[-3], 1)
        top = self.ar.transpose(-3, -2).flatten(-2)
        Phi = vstack(pad(top, (0, n - top.shape[-1])), eye(n, level)[: n - m])
        Q_sqrt, u = pad(self.noise_sqrt, (0, 0, 0, n - m)), pad(level, (0, n - m))
        C = eye(n, level)[:m].expand(1, level.shape[-2], m, n)
        moves = [Phi.unsqueeze(-4), Q_sqrt.unsqueeze(-4), u * (not self.centred)]
        return [*moves, C, 0 * C[..., :1], level * self.centred]
