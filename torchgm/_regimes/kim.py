"""Kim's filter, and what builds on it. A belief holds one Gaussian for each history of regimes."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.arrays import eye, matvec, row_norms
from .._algebra.flat import LOG_2PI
from .._algebra.gaussian import Gaussian
from .._algebra.kalman import time_update
from .._algebra.likelihood import Likelihood, shortened
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.steps import observed, pull_back, stacked
from .._inference.prediction import Forecast
from .._linearized.filters.linear import predicted, updated
from .chain import NEVER, extended
from .mixture import RegimeMixture, choose, moments, picked

_MOST, _KEPT = 128, 8  # components of a forecast, and those of each regime that a merger leaves


class Step(NamedTuple):
    """The laws of one step. Their last two batch axes are `[1, K]`: a history, and a regime."""

    switches: Tensor  # [..., K, K], logarithms
    transition: LinearGaussian
    observation: LinearGaussian
    feedback: Tensor | None = None  # [..., K, n]


class Belief(NamedTuple):
    """Over histories `[..., H]`, or over those with the regime that follows, `[..., H, K]`."""

    log_weights: Tensor
    mean: Tensor
    cov_sqrt: Tensor

    def before_regimes(self) -> Gaussian:
        return Gaussian(self.mean[..., None, :], self.cov_sqrt[..., None, :, :])

    def flat(self) -> "Belief":
        """From `[..., H, K]` to histories that are one regime longer."""
        return Belief(*(x.flatten(-2 - i, -1 - i) for i, x in enumerate(self)))

    def swapped(self) -> "Belief":
        return Belief(*(x.transpose(-2 - i, -1 - i) for i, x in enumerate(self)))

    def mixture(self) -> RegimeMixture:
        return RegimeMixture(self.log_weights, Gaussian(self.mean, self.cov_sqrt))

    def through(self, law: LinearGaussian) -> "Belief":
        """From `[..., H, K]`, the output of `law` for each of the longer histories."""
        y = time_update(Gaussian(self.mean, self.cov_sqrt), law)[...]
        return Belief(self.log_weights.expand(y.batch_shape), y.mean, y.cov_sqrt).flat()


def over_time(beliefs: Sequence[Belief]) -> Belief:
    """With an axis of steps before the histories, of which the fewer get weightless copies."""
    index = torch.arange(max(x.mean.shape[-2] for x in beliefs), device=beliefs[0].mean.device)

    def filled(x: Belief) -> Sequence[Tensor]:
        if (count := x.log_weights.shape[-1]) == len(index):
            return x
        weights, *rest = (part.index_select(-1 - i, index % count) for i, part in enumerate(x))
        return weights.where(index < count, NEVER), *rest

    columns = zip(*map(filled, beliefs), strict=True)
    return Belief(*(torch.stack(x, -2 - i) for i, x in enumerate(columns)))


def _switches(step: Step, states: Tensor) -> Tensor:
    """`[..., K, K]`, or with feedback from the `states`, `[..., H, n]`, a row for each history."""
    if step.feedback is None:
        return step.switches
    rows = extended(torch.zeros_like(states[..., 0]), step.switches)
    return (rows + states @ step.feedback.mT).log_softmax(-1)


def branch(belief: Belief, step: Step) -> Belief:
    """The prediction of each history under each regime."""
    x = predicted(belief.before_regimes(), step.transition)
    return Belief(extended(belief.log_weights, _switches(step, belief.mean)), x.mean, x.cov_sqrt)


def _merged(log_weights: Tensor, mean: Tensor, cov_sqrt: Tensor) -> Belief:
    """The Gaussian with a mixture's moments. A step that moves nothing makes its factor square."""
    still = eye(mean.shape[-1], mean)
    wide = Gaussian(*moments(log_weights.log_softmax(-1), mean, cov_sqrt))
    x = predicted(wide, LinearGaussian(still, still.new_zeros(len(still), 1)))
    return Belief(log_weights.logsumexp(-1), x.mean, x.cov_sqrt)


def collapse(pairs: Belief) -> Belief:
    """Merge the histories `[..., H, K]` that differ in their oldest regime alone."""
    H, K = pairs.log_weights.shape[-2:]
    if H > K:
        pairs = Belief(*(x.unflatten(-1 - i, (K, H)) for i, x in enumerate(pairs.flat())))
    return _merged(*pairs.swapped())


def _thinned(pairs: Belief) -> Belief:
    """Merge the histories `[..., H, K]` that are most alike, into `_KEPT` for each regime."""
    x = pairs.swapped()
    mean, std = x.mean.detach(), row_norms(x.cov_sqrt.detach())
    unit = (std + (mean - mean[..., :1, :]).abs()).amax(-2, keepdim=True)
    mean, std = (part / unit.where(unit > 0, 1) for part in (mean, std))
    std, nearest, distances = std + 1e-6, torch.ones_like(x.log_weights), []
    for _ in range(_KEPT):  # The next centre is the heaviest of those far from all the others.
        centre = (x.log_weights + nearest.log()).argmax(-1)
        middle, width = (picked(part, centre, 1)[..., None, :] for part in (mean, std))
        apart = (mean - middle).square() / (std * width) + (std / width).log().square()
        distances.append(apart.sum(-1))
        nearest = nearest.minimum(distances[-1])
    members = eye(_KEPT, mean)[torch.stack(distances).argmin(0)].movedim(-1, -3) > 0
    weights, *rest = (part.unsqueeze(-3 - i) for i, part in enumerate(x))
    return _merged(weights.where(members, NEVER), *rest).flat()


def advance(belief: Belief, step: Step, y: Tensor) -> tuple[Belief, Belief, Tensor]:
    """One step on `y`, `[..., m]`: the prediction, the new belief, and the log-density of `y`."""
    prior = branch(belief, step)
    x, fit = updated(Gaussian(prior.mean, prior.cov_sqrt), step.observation, y[..., None, None, :])
    weights, *rest = collapse(Belief(prior.log_weights + fit, x.mean, x.cov_sqrt))
    term = weights.logsumexp(-1)
    return prior, Belief(weights - term[..., None], *rest), term


def smooth(filtered: Sequence[Belief], steps: Sequence[Step], y: Tensor) -> tuple[Belief, Tensor]:
    """By the two-filter formula: the beliefs over `[..., T]`, and the likeliest sequence.

    The likelihood of the future, given a state and a regime, is a sum over the next regime. Only
    its largest term is carried back, scaled to the whole sum.
    """
    smoothed, pointers, (mean, gaps) = [filtered[-1]], [], (filtered[-1].mean, y.isnan().any())
    best = torch.zeros_like(mean[..., 0])
    C = mean.new_zeros(*mean.shape, mean.shape[-1] + 1).mT
    z, log_c = C[..., 0], best
    for t in reversed(range(1, len(steps))):
        before, step = filtered[t - 1], steps[t]
        future = Likelihood(C.unsqueeze(-4), z.unsqueeze(-3), log_c.unsqueeze(-2))
        now = observed(step.observation, y[..., t, None, None, :], bool(gaps))
        C, z, log_c = shortened(pull_back(step.transition, stacked(now, future)))._parts()
        x, fit = updated(before.before_regimes(), LinearGaussian(C, eye(z.shape[-1], z)), z)
        fit = fit + log_c + z.shape[-1] * LOG_2PI / 2
        paths = _switches(step, before.mean) + fit
        (total, *merged), largest = _merged(paths, x.mean, x.cov_sqrt), paths.argmax(-1)
        smoothed.append(Belief((before.log_weights + total).log_softmax(-1), *merged))
        log_c = picked(log_c - fit, largest, 0) + total - total.amax(-1, keepdim=True)
        C, z = picked(C, largest, 2), picked(z, largest, 1)
        best, pointer = (paths.log_softmax(-1) + best[..., None, :]).max(-1)
        best = best - best.amax(-1, keepdim=True)
        pointers.append(pointer)
    sequence = [(smoothed[-1].log_weights + best).argmax(-1)]
    for pointer in reversed(pointers):
        sequence.append(picked(pointer, sequence[-1], 0))
    return over_time(smoothed[::-1]), torch.stack(sequence, -1)


def _draw(law: LinearGaussian, regime: Tensor, x: Tensor) -> Tensor:
    parts = zip(law._parts(), (2, 2, 1), strict=True)
    A, noise_sqrt, b = (picked(part.squeeze(-2 - axes), regime, axes) for part, axes in parts)
    return Gaussian(matvec(A, x) + b, noise_sqrt).rsample()


@torch.no_grad()
def simulate(belief: Belief, steps: Sequence[Step], shape: Sequence[int]) -> list[Tensor]:
    """Regimes `[*shape, ..., T]`, states `[*shape, ..., T, n]` and observations."""
    k = choose(belief.log_weights.expand(*shape, *belief.log_weights.shape))
    x = Gaussian(picked(belief.mean, k, 1), picked(belief.cov_sqrt, k, 2)).rsample()
    k, drawn = k % steps[0].switches.shape[-1], []
    for step in steps:
        pull = 0 if step.feedback is None else matvec(step.feedback, x)
        k = choose(picked(step.switches, k, 1) + pull)
        x = _draw(step.transition, k, x)
        drawn.append((k, x, _draw(step.observation, k, x)))
    return [torch.stack(column, k.ndim) for column in zip(*drawn, strict=True)]


def _paths(belief: Belief, steps: Sequence[Step], shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    _, x, y = simulate(belief, steps, shape)
    return x, y


class RegimeForecast(Forecast):
    """Its laws are mixtures, and `probabilities`, `[..., H, K]`, are those of the regimes."""

    def __init__(self, last: Belief, steps: Sequence[Step]) -> None:
        pairs, K = [branch(last, steps[0])], steps[0].switches.shape[-1]
        for step in steps[1:]:
            crowded = pairs[-1].mean.shape[-3] * K * K > _MOST
            pairs.append(branch(_thinned(pairs[-1]) if crowded else pairs[-1].flat(), step))
        states = [x.flat() for x in pairs]
        observations = [x.through(step.observation) for x, step in zip(pairs, steps, strict=True)]
        x, y = (over_time(laws).mixture() for laws in (states, observations))
        super().__init__(x, y, partial(_paths, last, steps))
        self.probabilities = y.probabilities.unflatten(-1, (-1, K)).sum(-2)


def steps_of(
    switches: Tensor, laws: Sequence[Tensor], feedback: Tensor | None, count: int
) -> list[Step]:
    """From tensors over `[..., T]` or `[..., 1]`. `laws` has the three parts of each of two."""

    def each(x: Tensor, axes: int) -> Sequence[Tensor]:
        rows = x.unbind(-1 - axes)  # indexing would make the gradient's time quadratic
        return rows * count if len(rows) == 1 else rows

    parts = [each(x.unsqueeze(-2 - i), i + 2) for x, i in zip(laws, (2, 2, 1) * 2, strict=True)]
    pulls = [None] * count if feedback is None else each(feedback, 2)
    return [
        Step(chances, LinearGaussian(*x[:3]), LinearGaussian(*x[3:]), pull)
        for chances, pull, *x in zip(each(switches, 2), pulls, *parts, strict=True)
    ]
