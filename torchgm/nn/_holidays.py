"""Holidays as effects that are shrunk, and room in a model for inputs that a reader has counted.

Holidays are a model's first inputs. The prior of their effects is `variance * (I + 1 1')`: what
they have in common, and as much again for each. So one that is seen once is drawn towards the
others as far as the noise warrants, and one that was never seen gets their common effect.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._algebra.arrays import eye
from . import _statistics as statistics
from ._additive import Additive
from ._component import Block, Component, Listed
from ._entrywise import Variance
from ._regression import DriftingRegression, Regression

_MOST_STATES = 128  # beyond which a model of many columns takes holidays as plain regressors
_FEWEST_CYCLES = 3  # of a season that can be told from holidays by its means alone
_NEARBY = 4  # cycles on each side, which give the usual value


class Holidays(Component, as_declared=True):
    """`effects . inputs_t`, where the effects are constant states of a learned `variance`."""

    continuous_time = True

    def __init__(self, input_dim: int, obs_dim: int = 1) -> None:
        super().__init__()
        self.input_dim, self.obs_dim = input_dim, obs_dim
        self.variance = Variance(*(obs_dim,) * (obs_dim > 1))

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        assert inputs is not None  # the model has checked
        std, k, m = self.variance.sqrt(), self.input_dim, self.obs_dim
        stds = (std if m > 1 else std[..., None]).repeat_interleave(k, -1)
        shape = torch.kron(eye(m, std), _prior_sqrt(k, std))
        loading = (eye(m, std)[:, :, None] * inputs[..., None, None, :]).flatten(-2)
        return Block(eye(m * k, std), loading=loading, initial_sqrt=stds[..., None] * shape)

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        self.variance.start(statistics.spread(y).square().squeeze(-1))

    def _moving(self) -> Listed:
        return (), (), ()


def _prior_sqrt(count: int, like: Tensor) -> Tensor:
    """The symmetric square root of `I + 1 1'`."""
    return eye(count, like) + ((count + 1) ** 0.5 - 1) / count


def shrinks_holidays(model: nn.Module) -> bool:
    """Whether `make_room` can add holidays to it. A subclass may count on its inputs' places."""
    own = getattr(model, "_as_declared", False) or not getattr(model, "input_dim", 0)
    return hasattr(model, "num_holidays") and (own or bool(model.num_holidays))


def make_room(model: Any, holidays: int, own: int | None = None, named: int | None = None) -> None:
    """Let a model take so many `holidays` before its `own` inputs, in place, if it can.

    Its user counted the columns that they `named`, of which one of words has since become several.
    """
    if not shrinks_holidays(model):
        return
    has = model.input_dim - model.num_holidays
    if isinstance(model, Additive) and own is not None and has == named != own:
        has += _widen(model, own - has)
    if own not in (None, has) or holidays == model.num_holidays:
        return
    if isinstance(model, Additive):
        if holidays * model.obs_dim > _MOST_STATES:
            _widen(model, holidays)
            return
        if "holidays" in model._names and not model.num_holidays:
            raise ValueError("no component may be called 'holidays' in a model that is given some")
        _put(model, "holidays", Holidays(holidays, model.obs_dim) if holidays else None)
    model.input_dim, model.num_holidays = has + holidays, holidays


def _widen(model: Additive, more: int) -> int:
    """Give the regressions more inputs, unless that would lose what the user set. Says how many."""
    parts = model._parts()
    readers = {
        name: part
        for name, part in parts.items()
        if isinstance(part, Regression) or (part.input_dim and not isinstance(part, Holidays))
    }
    given = (x for name, x in model.quantities().items() if name.split(".")[0] in readers)
    known = all(type(part) in (Regression, DriftingRegression) for part in readers.values())
    if not known or not all(x.given.isnan().all() for x in given):
        return 0
    size = more + max((part.input_dim for part in readers.values()), default=0)
    drifting = any(isinstance(part, DriftingRegression) for part in readers.values())
    if size < 1 or (not readers and "regression" in parts):
        return 0
    for name in readers or ["regression"]:
        part = readers.get(name)
        if isinstance(part, DriftingRegression):
            _put(model, name, DriftingRegression(size))
        elif not drifting or (part and part.input_dim):
            intercept = getattr(part, "intercept", None) is not None
            _put(model, name, Regression(size, intercept=intercept, obs_dim=model.obs_dim))
    model.input_dim += more
    return more


def _put(model: Additive, name: str, part: Component | None) -> None:
    """Add, replace or remove a component."""
    if part is None:
        delattr(model, name)
        model._names = tuple(x for x in model._names if x != name)
        return
    model.add_module(name, part.to(next(model.parameters())).train(model.training))
    model._names += (name,) * (name not in model._names)
    for key, quantity in model.quantities().items():
        if model.num_series is not None and key.startswith(f"{name}."):
            quantity.repeat(model.num_series)


@torch.no_grad()
def holiday_effects(
    model: Additive, y: Tensor, inputs: Tensor, dt: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each effect given `y`, `[..., obs_dim, holidays]`."""
    ssm, z, _ = model._on_scale(y, inputs, dt)
    blocks = dict(zip(model._names, model._chain(inputs, dt)[1], strict=True))
    sizes = [0 if x.matrix is None else x.matrix.shape[-1] for x in blocks.values()]
    place, posterior = model._names.index("holidays"), ssm.smooth(z)
    own = slice(sum(sizes[:place]), sum(sizes[: place + 1]))
    mean, std = posterior.mean[..., -1, own], posterior.cov_sqrt[..., -1, own, :].norm(dim=-1)
    return mean.unflatten(-1, (model.obs_dim, -1)), std.unflatten(-1, (model.obs_dim, -1))


def holiday_part(
    z: Tensor, inputs: Tensor, holidays: int, periods: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """What holidays add to `z`, and its variance, at each step of `inputs`: `[B, steps, 1]`."""
    if not holidays:
        return (z.new_zeros(len(z), inputs.shape[1], 1),) * 2
    mean, std, size = _amounts_or_shares(z, inputs, holidays, periods)
    x = inputs[..., :holidays] * size
    return x @ mean[..., None], x.square() @ std[..., None].square()


def shrunk_effects(
    z: Tensor, inputs: Tensor, holidays: int, periods: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """As `holiday_effects` without a model, `[B, holidays]`, for `z` of `[B, T, 1]`.

    An effect that scales with the usual value is given at the level of the last cycle.
    """
    if not holidays:
        return z[:, :0, 0], z[:, :0, 0]
    mean, std, size = _amounts_or_shares(z, inputs, holidays, periods)
    left = (~z.isnan()).flip(1).cumsum(1).flip(1)
    last = (left > 0) & (left <= max(_whole(periods, z.shape[1]), default=1))
    level = statistics.average(size[:, : z.shape[1]].where(last, torch.nan))
    return mean * level, std * level


def _amounts_or_shares(
    z: Tensor, inputs: Tensor, holidays: int, periods: Sequence[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """The effects' means and standard deviations, and what they multiply, `[B, steps, 1]`.

    That is one, or in proportion to the usual value if that fits better.
    """
    steps, x = z.shape[1], inputs[..., :holidays]
    usual = _usual_size(z.masked_fill(x[:, :steps].any(2, True), torch.nan), x.shape[1], periods)
    (*added, first), (*scaled, second) = (
        _regress(z, torch.cat([each, inputs[..., holidays:]], 2)[:, :steps], holidays, periods)
        for each in (x, x * usual)
    )
    scales = ((second > first) & ~(z < 0).any((1, 2)))[:, None]
    mean, std = (a.where(scales, b) for a, b in zip(scaled, added, strict=True))
    return mean, std, usual.where(scales[..., None], 1)


def _regress(
    z: Tensor, inputs: Tensor, holidays: int, periods: Sequence[float]
) -> tuple[Tensor, Tensor, Tensor]:
    """The effects' means and standard deviations, and the log of the evidence, `[B]`.

    It is a regression of what is left beside the local level, the seasons and the other inputs.
    The prior's scale over the noise's is half-Cauchy, and is averaged out on a grid.
    """
    both = _local_deviations(torch.cat([z, inputs.expand(len(z), -1, -1)], 2), periods)
    both, others = both[..., : 1 + holidays], both[..., 1 + holidays :]
    if others.shape[-1]:
        both = both - others @ statistics.least_squares(both, others).mT
    root = _prior_sqrt(holidays, z)
    left, x = both[..., :1], both[..., 1:] @ root
    sizes, axes = torch.linalg.eigh(x.mT @ x)
    sizes, scores = sizes.clamp(min=0)[:, None], (left.mT @ x) @ axes  # [B, 1, k]
    ratios = torch.logspace(-4, 6, 61).to(z)[:, None]  # of the prior's variance to the noise's
    gains, back = ratios / (1 + ratios * sizes), (root @ axes).mT
    total, count = left.square().sum(1), statistics.length(z)[:, None]
    noise = (total - (gains * scores.square()).sum(2)).clamp(min=torch.finfo(z.dtype).tiny) / count
    misfit = count * noise.log() + (ratios * sizes).log1p().sum(2)
    evidence = (ratios.sqrt() / (1 + ratios)).log().T - misfit / 2
    weights, means = evidence.softmax(1)[..., None], (gains * scores) @ back
    mean = (weights * means).sum(1, keepdim=True)
    variances = gains @ back.square() * noise[..., None] + (means - mean).square()
    return mean[:, 0], (weights * variances).sum(1).sqrt(), evidence.logsumexp(1)


def _whole(periods: Sequence[float], steps: int) -> list[int]:
    return [int(p) for p in periods if p % 1 == 0 and _FEWEST_CYCLES * p <= steps]


def _usual_size(z: Tensor, steps: int, periods: Sequence[float]) -> Tensor:
    """The mean at the same point of the nearby cycles, over that of all `z`: `[B, steps, 1]`."""
    period = max(_whole(periods, z.shape[1]), default=1)
    z = pad(z, (0, 0, 0, steps + -steps % period - z.shape[1]), value=torch.nan)
    cycles = (z / statistics.average(z)[:, None]).reshape(len(z), -1, period, 1)
    own = torch.cat([cycles.nan_to_num(0, 0, 0), cycles.isfinite().to(z)], 3)
    totals = pad(own, (0, 0, 0, 0, _NEARBY + 1, _NEARBY)).cumsum(1)
    sums = totals[:, 2 * _NEARBY + 1 :] - totals[:, : -2 * _NEARBY - 1]
    at = torch.arange(own.shape[1], device=z.device)[:, None, None]
    last = (at * own[..., 1:].long()).amax(1, keepdim=True)  # whose neighbours serve the future
    sums = sums.take_along_dim(at.minimum(last), 1).flatten(1, 2)[:, :steps]
    return (sums[..., :1] / sums[..., 1:]).where(sums[..., 1:] > 0, 1)


def _local_deviations(x: Tensor, periods: Sequence[float]) -> Tensor:
    """Each column less its seasonal and its moving means; zero where the first is missing."""
    seen, steps = ~x[..., :1].isnan(), torch.arange(x.shape[1], device=x.device)
    whole = _whole(periods, len(steps))
    reach = max(3, max(whole, default=0))

    def less_means(x: Tensor, period: int | None) -> Tensor:
        own = torch.cat([x.where(seen, 0), seen.to(x)], 2)
        if period is None:
            totals = pad(own, (0, 0, reach + 1, reach)).cumsum(1)
            sums = totals[:, 2 * reach + 1 :] - totals[:, : -2 * reach - 1]
        else:
            sums = own.new_zeros(len(x), period, own.shape[2]).index_add(1, steps % period, own)
            sums = sums[:, steps % period]
        return (x - sums[..., :-1] / sums[..., -1:].clamp(min=1)).where(seen, 0)

    for period in [None, *whole]:
        x = less_means(x, period)
    return x
