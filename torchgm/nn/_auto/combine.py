"""From the weighted forecasts to one law."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .._scale import Scale
from .._statistics import average
from .blend import KNOTS, Shape
from .history import History
from .record import Trial
from .spikes import previous
from .weights import Judgement

# Real errors have heavier tails than any of the models. Past the 80% interval, quantiles spread
# faster by this factor, which puts the 95% interval where Student's t with 5 degrees has it.
_TAILS = 1.4
# For its variance, such a law is narrower in the middle. That counts once a series is long.
_PEAKED, _LONG = 0.1, 100
_STEEPEST = 1.0  # in logs, how far above the median a quantile still grows exponentially
_LASTING = 1.3  # steady candidates dilute how much of a surprise lasts, which totals depend on
_NEW_LEVEL = 5  # the largest factor by which a last value is more likely that than an error


def combine(
    judgement: Judgement, history: History, steps: Tensor, floored: Tensor
) -> tuple[Shape, Tensor, Tensor]:
    """The law at `steps`, `[B, H]`, and the `response` and `shared` that join its paths."""
    weight, trials = judgement.weights.T[..., None, None], judgement.trials

    def mean(each: Iterable[Tensor]) -> Tensor:
        terms = [(w * x).where(w > 0, 0) for w, x in zip(weight, each, strict=True)]
        return sum(terms[1:], terms[0])

    middles, offsets = zip(*map(_in_units, trials, judgement.shifts), strict=True)
    middle, knots = mean(middles), weight.new_tensor(KNOTS)
    # In a geometric mean, a light candidate with a vast interval counts for little.
    widths = mean(x.abs().log() for x in offsets).exp()
    within = ((widths[..., 1:2] + widths[..., -2:-1]) / (2 * KNOTS[-2])).square()
    between = mean((x - middle).square() for x in middles)
    widths = widths * (1 - _PEAKED * (history.count[:, None, None] / _LONG).clamp(max=1))
    quantiles = middle + widths * knots.sign() * (1 + between / within).sqrt().where(within > 0, 1)
    quantiles = quantiles + _last_jump(history, middle[:, :1], knots)
    disputed = between + history.jump.square() / 4

    sparse, floored = (history.intermittent & floored)[:, None, None], floored[:, None, None]
    sizes, chance = _sparse(history, middle)
    chance = chance.where(sparse, 1) * history.zeros.chance_open(steps)
    whole = sparse & history.whole[:, None, None]
    floor = whole.to(middle).where(floored | (chance < 1), -torch.inf)
    shared = mean(x.shared[..., None] for x in trials)
    shared = shared + (1 - shared) * (disputed / (within + disputed)).nan_to_num()
    response = mean(x.response[..., None] for x in trials)
    response[:, 1:] *= _LASTING
    return Shape(sizes.where(sparse, quantiles), chance, floor, whole), response, shared.sqrt()


def _in_units(trial: Trial, shift: Tensor | None) -> tuple[Tensor, Tensor]:
    """The median, `[B, H, 1]`, and how far from it the quantiles at `KNOTS` lie."""
    middle, knots = Scale(shift).values(trial.mean[..., None]), trial.mean.new_tensor(KNOTS)
    scores = knots + (_TAILS - 1) * (knots - knots.clamp(KNOTS[1], KNOTS[-2]))
    offsets = trial.std[..., None] * scores
    if shift is not None:
        bent = offsets.clamp(max=_STEEPEST)
        offsets = (middle + shift) * (bent.expm1() + bent.exp() * (offsets - bent))
    return middle, offsets


def _last_jump(history: History, level: Tensor, knots: Tensor) -> Tensor:
    """A last value that was left out is an error or a new level: the 80% interval holds both.

    The median follows it, unless it is vast or the series has had spikes before.
    """
    ratio, first = 1 + history.jump / level, history.outliers.sum(1, keepdim=True) == 1
    lasts = first & (ratio > 1 / _NEW_LEVEL) & (ratio < _NEW_LEVEL)
    scores = knots * history.jump.sign() + torch.where(lasts, 1, 1 - KNOTS[-2])
    return history.jump * scores.clamp(0, 1)


def _sparse(history: History, mean: Tensor) -> tuple[Tensor, Tensor]:
    """For an intermittent series with this `mean`, the quantiles of a sale, and the chance of one.

    Orders come at a rate that rises with the mean, and is the less certain the fewer there were.
    """
    y, usual = history.y, average(history.y)[:, None]
    sales, count = y.where(y > 0, torch.nan), (y > 0).sum(1, keepdim=True).to(y)
    mean, certainty = mean.maximum(0.01 * usual), 0.5 + count / 10
    rate = -(-count / history.count[:, None, None]).log1p() * mean / usual
    chance = (1 - (1 + rate / certainty) ** -certainty).nan_to_num()
    # A gamma law, by Wilson and Hilferty's cube. Successive sales tell its spread, trend apart.
    before = previous(sales)
    changes = (sales - before).square().nansum(1, True) / (2 * sales * before).nansum(1, True)
    ninth = ((changes.nan_to_num() * (count - 1) + 1) / (count + 1)).clamp(max=4) / 9
    cube = (1 - ninth + mean.new_tensor(KNOTS) * ninth.sqrt()).clamp(min=0) ** 3
    return (mean / chance).nan_to_num() * cube, chance
