"""Trying every candidate and rule on the same origins, and weighing them by their errors."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._additive import Additive
from . import rules
from .backtest import backtest
from .history import History, Scaled
from .record import Origins, Trial
from .shapes import erratic, levelled

RULES = {"recent_mean": "the mean of the last few values", "long_mean": "a mean with a long memory"}
_MEMORIES = 1 / 0.15, 24  # theirs, in steps. The second is at least half the longest season
# Log weights before the record is seen: of the two candidates that carry a short run furthest,
# without a season; of the rules; and of the rules for intermittent or erratic series.
_BOLD, _RULE, _SPARSE_RULE = {"log_drift": -1.0, "linear": -3.0}, -0.5, 3.0
_LEVELLING, _SLOPED = ("damped", "level_ar"), -4.0  # that of all others, once a launch levels off
_MOST_ENTRIES = 2**23  # of a tensor, for the series that are filtered together
_STATES = 24  # about the most that a candidate has


class Offer(NamedTuple):
    """A candidate, the rows of the series that it suits, and its scale."""

    model: Additive
    rows: Tensor
    scale: Scaled


class Judgement(NamedTuple):
    """The `trials` are of the candidates, the rules and the last value, which has no error."""

    weights: Tensor  # `[B, trials]`
    errors: Tensor
    trials: list[Trial]
    shifts: list[Tensor | None]  # of each one's `Scale`


def judge(
    offers: dict[str, Offer], history: History, horizon: int, lengths: Tensor, window: int
) -> Judgement:
    """`lengths`, `[B]`, are those of the series without their padding."""
    size, cycle = len(history.y), max(history.periods, default=0)

    def attempt(forecast: Callable[[Tensor, Origins], Trial], rows: Tensor, scale: Scaled) -> Trial:
        """Series that are not in `rows` get NaN."""
        shapes = [(size, horizon)] * 4 + [(size,)] * 5
        trial = Trial(*(scale.z.new_full(shape, torch.nan) for shape in shapes))
        steps, states = min(window, scale.z.shape[1]), _STATES if cycle else 4
        columns = max(states, 0 if scale.inputs is None else scale.inputs.shape[2])
        entries = max(steps * states * columns, steps * 4 * min(steps, horizon), states * horizon)
        for some in rows.split(max(1, _MOST_ENTRIES // entries)) if len(rows) else ():
            origins = Origins(*scale.select(some).last(window, lengths[some]), horizon, cycle)
            for whole, found in zip(trial, forecast(some, origins), strict=True):
                whole[some] = found
        return trial

    def fitted(model: Additive, rows: Tensor, origins: Origins) -> Trial:
        return backtest(model.select(rows).double(), origins)

    def rule(memory: float, _: Tensor, origins: Origins) -> Trial:
        return rules.running_mean(memory, origins)

    trials = [attempt(partial(fitted, x.model), x.rows, x.scale) for x in offers.values()]
    rows = torch.cat([offer.rows for offer in offers.values()]).unique()
    for memory in _MEMORIES[0], max(_MEMORIES[1], cycle / 2):
        trials.append(attempt(partial(rule, memory), rows, history.adjusted))
    priors = history.y.new_tensor([0 if cycle else _BOLD.get(name, 0) for name in offers])
    sloped = priors.new_tensor([_SLOPED * (name not in _LEVELLING) for name in offers])
    noisy = history.intermittent
    if history.periods and history.plain.inputs is None:  # inputs may explain the swings
        noisy = noisy | erratic(history.y, history.periods[0])
    of_rules = torch.where(noisy, _SPARSE_RULE, _RULE)[:, None].to(priors)
    priors = torch.cat([priors + sloped * levelled(history.y)[:, None], of_rules, of_rules], 1)
    weights, errors = _weigh(trials, priors, history)
    return Judgement(
        torch.cat([weights, 1 - weights.sum(1, keepdim=True).round()], 1),
        errors,
        [*trials, rules.last_value(history, horizon, lengths)],
        [*(offer.scale.shift for offer in offers.values()), None, None, None],
    )


def _weigh(trials: list[Trial], priors: Tensor, history: History) -> tuple[Tensor, Tensor]:
    """Weights `[B, K]` that go as `error^(-n/2)`, for `n` independent errors; and those errors.

    Near the best, the record says little and the weights stay even. Past twice its error they fall
    fast, however short the record. Intermittent series are judged by squared errors, as absolute
    ones would favour zero, and those are mostly noise, so that each origin counts.
    """
    each = Trial(*(torch.stack(x, 1) for x in zip(*trials, strict=True)))
    usable = (each.mean + each.std).isfinite().all(2)
    sparse = history.intermittent[:, None]
    errors = each.root_squared_error.where(sparse, each.absolute_error)
    errors = errors.where(usable, torch.nan)
    ratios = errors.clamp(min=torch.finfo(errors.dtype).tiny)
    ratios = (ratios / ratios.nan_to_num(torch.inf).amin(1, keepdim=True)).clamp(max=1e9)
    # Where the best one's errors do not grow with the lead, they overlap less, and say more.
    growth = each.growth.gather(1, ratios.nan_to_num(torch.inf).argmin(1, keepdim=True))
    count = each.origins.where(sparse, each.separate * (1 + 3 * bool(history.periods) / growth**4))
    scores = -count / 2 * ratios.log() - 2 * (ratios - 2).clamp(min=0)
    scores = (scores.nan_to_num(0) + priors).where(usable, -torch.inf)
    return scores.softmax(1).nan_to_num(0), errors
