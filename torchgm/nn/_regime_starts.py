"""Where to start a switching model: a few rounds of EM, from many guesses in one batch."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.arrays import diagonal, eye, hstack
from .._regimes import chain
from .._regimes.autoregression import SwitchingAutoregression, complete
from . import _statistics as statistics

_GUESSES = 16  # for each regime beyond the first
_ROUNDS = (4, 4, 6)  # likewise; after each of them, the better half goes on
_MOST_STEPS, _MOST_REALS = 5000, 2**24
_KEPT, _BEHIND = 3, 10  # how many peaks are worth a search, and how far below the best


class Peak(NamedTuple):
    """The fields have the same leading axes."""

    value: Tensor  # the log-likelihood
    probabilities: Tensor  # [..., T, K]
    chances: Tensor  # [..., K, K]; NaN for a peak that is not worth a search
    level: Tensor  # [..., K, m]
    coefficients: Tensor  # [..., K, m, k]
    ar: Tensor  # [..., K, p, m, m]
    noise_sqrt: Tensor  # [..., K, m, m]

    def take(self, index: Tensor) -> "Peak":
        """Some of the guesses, which lie along the second axis."""
        return Peak(*(x[torch.arange(len(x))[:, None], index] for x in self))


def shortened(y: Tensor, inputs: Tensor | None) -> tuple[Tensor, Tensor]:
    """Enough of the data to start from, in float64 on the CPU, without long runs of gaps."""
    both = (y if inputs is None else hstack(y, inputs.nan_to_num())).cpu().double()
    there = (~y.isnan()).any(-1).reshape(-1, y.shape[-2]).any(0).cpu()
    both = both[..., there | there.roll(1), :]
    if both.shape[-2] > _MOST_STEPS:  # stretches from all over, each ending in a gap
        firsts = torch.linspace(0, both.shape[-2] - 250, _MOST_STEPS // 250).long()
        both = both[..., (firsts[:, None] + torch.arange(250)).flatten(), :]
        both[..., 249::250, : y.shape[-1]] = torch.nan
    return both[..., : y.shape[-1]], both[..., y.shape[-1] :]


def regress(y: Tensor, x: Tensor, weights: Tensor, own: list[bool]) -> tuple[Tensor, Tensor]:
    """Weighted least squares in each regime: `[..., K, m, d]`, and the errors `[..., K, T, m]`.

    `weights` is `[..., T, K]`. Regimes share the coefficients of the columns that are not `own`.
    """
    K, d = weights.shape[-1], x.shape[-1]
    size = statistics.magnitude(x)[..., None, None, :]
    x, y = x[..., None, :, :] / size, y[..., None, :, :]
    places = torch.arange(d) + d * torch.arange(K)[:, None] * torch.tensor(own, dtype=torch.long)
    spread = eye(K * d, x)[places]
    weighted = (x * weights.mT[..., None]).mT
    gram = (spread.mT @ (weighted @ x) @ spread).sum(-3)
    cross = (spread.mT @ (weighted @ y)).sum(-3)
    # The ridge only settles regimes with no data, and columns that are collinear.
    ridge = 1e-13 * (weights.sum((-2, -1))[..., None, None] + 1e-100) * eye(K * d, x)
    found = spread @ torch.linalg.solve(gram + ridge, cross)[..., None, :, :]
    return found.mT / size, y - x @ found


def noise_of(errors: Tensor, weights: Tensor, own: bool, floor: Tensor) -> Tensor:
    """Factors `[..., K, m, m]`. Two steps' worth of the pooled one keep each from collapsing."""
    sums, counts = (errors * weights.mT[..., None]).mT @ errors, weights.sum(-2)[..., None, None]
    pooled = sums.sum(-3, keepdim=True) / counts.sum(-3, keepdim=True).clamp(min=1)
    cov = (sums + 2 * pooled) / (counts + 2) if own else pooled.expand_as(sums)
    return torch.linalg.cholesky(cov + (1e-8 * diagonal(cov) + floor.square()).diag_embed())


def _guesses(y: Tensor, errors: Tensor, K: int, count: int) -> Tensor:
    """Chances `[B, count, T, K]` that split the steps by level, by error, by its size or by lot."""
    T, random, guesses = y.shape[-2], torch.Generator().manual_seed(0), []
    y, errors = (x / statistics.spread(x)[..., None, :] for x in (statistics.centred(y), errors))
    for i in range(count):
        lot = torch.randn(T, 1, generator=random, dtype=y.dtype, device="cpu").expand_as(y)
        score = (y, errors, errors.abs(), lot)[min(i % 5, 3)][..., i // 5 % y.shape[-1]]
        reach = (0, 3, 10)[i % 3]
        score = torch.avg_pool1d(score.nan_to_num(), 2 * reach + 1, 1, reach)
        cuts = torch.rand(K - 1, generator=random, dtype=y.dtype, device="cpu") * 0.8 + 0.1
        cuts = torch.arange(1, K).to(y) / K if i < 3 else cuts
        edges = score.where(~y[..., 0].isnan(), torch.nan).nanquantile(cuts, -1).T
        guesses.append((score[..., None] > edges[:, None]).sum(-1))
    return 0.02 / K + 0.98 * eye(K, y)[torch.stack(guesses, 1)]


def peaks(y: Tensor, inputs: Tensor, K: int, order: int, switching: Collection[str]) -> list[Peak]:
    """The best few of a `MarkovSwitching`, the best first, for data from `shortened`."""
    count = max(_GUESSES * (K - 1), 1)
    width = max(K ** (1 + order * ("mean" in switching)), K * (order + 1)) * y.shape[-1]
    rows = max(_MOST_REALS // (count * y.shape[-2] * width), 1)
    chunks = (x.reshape(y.shape[:-2].numel(), 1, *x.shape[-2:]).split(rows) for x in (y, inputs))
    found = [_climb(a, b, K, order, switching, count) for a, b in zip(*chunks, strict=True)]
    joined = map(torch.cat, zip(*found, strict=True))
    fields = [x.reshape(*y.shape[:-2], *x.shape[1:]) for x in joined]
    each = map(Peak._make, zip(*(x.unbind(y.ndim - 2) for x in fields), strict=True))
    return [x for i, x in enumerate(each) if not (i and x.chances.isnan().all())]


def _climb(y: Tensor, inputs: Tensor, K: int, p: int, switching: Collection[str], N: int) -> Peak:
    m, k, centred = y.shape[-1], inputs.shape[-1], "mean" in switching
    used, lags = complete(y, range(p + 1))[..., None], range(1, p + 1)
    centre, floor = statistics.average(y)[..., None, :], statistics.spread(y)[..., None, :]
    # So few values that they are fitted exactly say nothing of the noise.
    floor = floor.where(used.sum(-2, keepdim=True) <= K + k + p * m, 1e-7 * floor)
    y, u = y - centre, hstack(torch.ones_like(y[..., :1]), inputs)
    own = [centred or "intercept" in switching] + ["coefficients" in switching] * k
    own_ar = ["ar" in switching] * (p * m)
    # A shared intercept is not shared about the centre, if the lags' coefficients switch.
    shift = centre * (not own[0] and "ar" in switching)
    y, centre = y + shift, centre - shift
    z, x = y.nan_to_num(), hstack(u, statistics.lagged(y, lags))

    def improved(probabilities: Tensor, counts: Tensor, precision: Tensor) -> tuple[Peak, Tensor]:
        weights = probabilities * used
        if centred:  # the regimes' own means stand in for theirs given the lags
            W, errors = regress(z, u, weights * precision, own)
            d = (errors * probabilities.mT[..., None]).sum(-3)
            A, errors = regress(d, statistics.lagged(d, lags), weights * precision, own_ar)
        else:
            W, errors = regress(z, x, weights * precision, own + own_ar)
            W, A = W.split([1 + k, p * m], -1)
        A = A.unflatten(-1, (p, m)).movedim(-2, -3)
        noise = noise_of(errors, weights, "variance" in switching, floor)
        chances = (counts + 0.1) / (counts + 0.1).sum(-1, keepdim=True)
        level = (u[..., None, :, :] @ W.mT).transpose(-3, -2)
        law = SwitchingAutoregression(chances, level, A, noise, centred)
        value, counts, histories = chain.smoothed(*law.terms(y))
        kept = centre if centred else centre - (A.sum(-3) @ centre[..., None])[..., 0]
        probabilities = histories.unflatten(-1, (-1, K)).sum(-2)
        return Peak(value, probabilities, chances, W[..., 0] + kept, W[..., 1:], A, noise), counts

    errors = regress(z, x, used.to(y), [False] * x.shape[-1])[1][:, 0, 0]
    start = _guesses(y[:, 0], errors.where(used[:, 0], torch.nan), K, N)
    peak, counts = improved(start, start[..., :-1, :].mT @ start[..., 1:, :], y.new_ones(()))
    for rounds in _ROUNDS:
        for _ in range(rounds * (K - 1)):
            precision = diagonal(peak.noise_sqrt).log().mean(-1).mul(-2).softmax(-1)
            peak, counts = improved(peak.probabilities, counts, precision[..., None, :])
        # A guess that has come to the same peak as a better one goes to the back.
        value, ranks = peak.value.nan_to_num(-torch.inf).sort(dim=1, descending=True, stable=True)
        again = value.diff(dim=1, prepend=value[:, :1] + 1) > -0.01
        again[:, 0] = False
        keep = again.int().argsort(dim=1, stable=True)[:, : max(len(value[0]) // 2, _KEPT)]
        idle = (again | (value < value[:, :1] - _BEHIND)).gather(1, keep)
        index = ranks.gather(1, keep)
        peak, counts = peak.take(index), counts[torch.arange(len(y))[:, None], index]
    peak = peak._replace(chances=peak.chances.where(~idle[..., None, None], torch.nan))
    return Peak(*(x[:, :_KEPT] for x in peak))
