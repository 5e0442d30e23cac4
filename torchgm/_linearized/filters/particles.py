"""Sequential Monte Carlo. Particles are `[N, ..., 1, n]`, since functions take a time axis."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.arrays import broadcast, eye
from ..._algebra.errors import NumericalError
from ..._algebra.linalg import solve
from ..._algebra.linear_gaussian import LinearGaussian
from ..._algebra.predictive import NonGaussian
from ..._engines.diagnosis import warn, where
from ..laws import (
    ApproximationWarning,
    GeneralizedLinear,
    Law,
    NonlinearGaussian,
    nearest,
    noise_at,
)
from ..solver.gaussian_noise import BELIEVABLE, cholesky, log_density, squared, warn_beyond_belief
from ..solver.mode_problem import ModeProblem
from .guide import Guide, times
from .sequence import Steps
from .steps import require_proper

_COLLAPSED = 1.05  # an effective size at which one particle has all but 2% of the weight
_LATELY = 8  # steps since it was resampled, within which the data count as informing a series
_NEVER = -1e30  # the log-weight of what cannot happen


class Generation(NamedTuple):
    """The particles of one step, before they are resampled."""

    states: Tensor  # [N, ..., 1, n]
    log_weights: Tensor  # [N, ..., 1], normalised
    parents: Tensor | None  # [N, ..., 1]: their places in the last generation, if any moved
    log_likelihood: Tensor  # [..., 1]: what this step adds
    size: Tensor  # [..., 1], the effective one
    scores: Tensor | None  # [..., 1, m]: the least residuals in deviations, if any is vast


def _mean(law: Law, x: Tensor) -> Tensor:
    if isinstance(law, NonlinearGaussian):
        return law.function(x)
    return times(law.matrix, x) if law.offset is None else times(law.matrix, x) + law.offset


def _white(like: Tensor, count: int, *shape: int) -> Tensor:
    """In mirrored pairs, and drawn in float32, which is several times as quick."""
    e = torch.randn((count + 1) // 2, *shape, dtype=torch.float32, device=like.device)
    return torch.stack([e, -e], 1).flatten(0, 1)[:count].to(like.dtype)


def _fanned(e: Tensor, resampled: Tensor) -> tuple[Tensor, Tensor]:
    """Wider noise for the series that were just `resampled`, and the log-weights that undo it.

    It costs a tenth of the effective size, and keeps a mode in the tails from being lost.
    """
    k = e.shape[-1]
    scale = 1 + 0.3 / max(k, 1) ** 0.5 * resampled.to(e)
    return scale[..., None] * e, torch.addcmul(k * scale.log(), squared(e), (1 - scale**2) / 2)


def _held(x: Tensor, mean: Tensor, noise: Tensor, informed: Tensor) -> tuple[Tensor, Tensor]:
    """Particles `x` whose derivative has moved to their log-weights, where that is steadier.

    Both gradients are consistent. One through the path explodes where the dynamics stretch it. One
    through the density does where the noise is small beside the cloud, or beside what the data
    can tell, so it is only for `informed` series.
    """
    n, k = noise.shape[-2:]
    with torch.no_grad():
        root, singular = cholesky(noise @ noise.mT)
        spread = squared(times(solve(root, eye(n, root)), mean - mean.mean(0)))
        held = informed & (spread.masked_fill(singular, math.inf).mean(0) < 200 * n)
    if not held.any():
        return x, x.new_zeros(())
    noise = noise.where(held[..., None, None], eye(k, noise)[:n])
    value = log_density("transition", x.detach() - mean, noise, None)[0]
    return x.detach().where(held[..., None], x), (value - value.detach()).where(held, 0)


def _first(problem: ModeProblem, guide: Guide | None, shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    """Draws from the prior, and their log-weights."""
    prior, given = problem.initial, problem.frame.initial
    mean, nothing = prior.mean[..., None, :], problem.y.new_zeros(shape)
    if isinstance(given, NonGaussian):  # the particles of an earlier chunk
        own = given.batch_shape
        if broadcast(own, problem.batch) != own:
            raise ValueError(f"initial must have the batch shape {list(problem.batch)} of the data")
        return given.rsample(shape[: -len(own) - 1]).to(mean)[..., None, :], nothing
    if guide is None:
        other = ", or use the guided particles of log_prob and smooth"
        L = require_proper(prior, "initial", "the bootstrap filter", other).cov_sqrt
        return mean + times(L[..., None, :, :], _white(L, *shape, L.shape[-1])), nothing
    N = guide.first_noise
    e, ratio = guide.first.draw(mean, _white(N, *shape, N.shape[-1]), guide.proper)
    return mean + times(N, e), ratio


def _systematic(weights: Tensor) -> Tensor:
    """Parents for `weights`, `[N, ...]`, by counting the points of a shifted comb under each."""
    count, total = len(weights), weights.cumsum(0)
    ends = torch.addcmul(torch.rand_like(total[0]), total, count / total[-1]).long()
    ends = ends.clamp_(max=count)
    passed = ends.new_zeros(count + 1, *ends.shape[1:])
    passed.scatter_add_(0, ends, ends.new_ones(()).expand_as(ends))
    return passed[:-1].cumsum(0).clamp_(max=count - 1)


def _weigh(steps: Steps, t: int, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """The log-density of the data of step `t`, and `Generation.scores`."""
    law, y = steps.observation(t), steps.y[t]
    mean, missing = _mean(law, x), y.isnan()
    if isinstance(law, GeneralizedLinear):
        return steps.density(t)(mean).sum(-1), None
    residual, gaps = y - nearest(law, mean, y), missing if missing.any() else None
    value, white = log_density("observation", residual, noise_at(law, x), gaps)
    some = white.detach()[:: len(x) // 64 + 1]  # which mostly settle it
    if isinstance(law, LinearGaussian) or (some.abs().amin(0) < BELIEVABLE).all():
        return value, None
    return value, white.detach().abs().amin(0)


def generations(
    problem: ModeProblem, steps: Steps, guide: Guide | None, count: int, *runs: int
) -> Iterator[Generation]:
    """Those of `count` particles for each series, in so many independent `runs`.

    A series is resampled when its effective size has halved. The new weights are equal in value,
    but keep the derivative of their parents' (Scibior and Wood), which makes gradients consistent.
    """
    x, log_weights = _first(problem, guide, (count, *runs, *problem.batch, 1))
    log_weights, parents = log_weights - math.log(count), None
    spent = torch.zeros_like(log_weights[0], dtype=torch.bool)
    last, blind = torch.full_like(log_weights[0], -math.inf), guide is None or ~guide.used
    places = torch.arange(count, device=x.device).reshape(-1, *[1] * (x.ndim - 2))
    for t in range(len(steps.y)):
        if t or not steps.on_first:
            law = steps.transition(t)
            assert not isinstance(law, GeneralizedLinear)
            mean, noise = _mean(law, x), noise_at(law, x)
            e = _white(x, *x.shape[:-1], noise.shape[-1])
            if parents is not None:
                e, ratio = _fanned(e, spent)
                log_weights = log_weights + ratio
            if guide is not None:
                mean = nearest(law, mean, guide.expected[t])
                e, ratio = guide.twists[t].draw(mean, e)
                log_weights = log_weights + ratio
            x = mean.addcmul(noise[..., 0], e) if e.shape[-1] == 1 else mean + times(noise, e)
            if x.requires_grad and (informed := blind & (t - last <= _LATELY)).any():
                x, zero = _held(x, mean, noise, informed)
                log_weights = log_weights + zero
        value, scores = _weigh(steps, t, x)
        ahead = 0.0 if guide is None else guide.look_ahead(t, x)
        log_weights = log_weights + (value if guide is None else value + ahead)
        # A particle outside the domain of the model gets no weight, and where all do, equal ones.
        log_weights = log_weights.nan_to_num(_NEVER, _NEVER, _NEVER)
        peak = log_weights.detach().amax(0)
        weights = (log_weights := log_weights - peak).exp()
        total, weights = weights.sum(0), weights.detach()
        size, total = total.detach().square() / (weights * weights).sum(0), total.log()
        log_weights, gain = (
            log_weights - total,
            (peak + total).masked_fill(peak < _NEVER / 2, -math.inf),
        )
        yield Generation(x, log_weights, parents, gain, size, scores)

        parents = None
        if (spent := size < count / 2).any():
            parents, last = _systematic(weights), last.masked_fill(spent, t)
            parents = parents if spent.all() else parents.where(spent, places)
            x = x.gather(0, parents[..., None].expand_as(x))
            if log_weights.requires_grad:
                log_weights = log_weights.gather(0, parents)
                even = log_weights - log_weights.detach() - math.log(count)
                log_weights = even.where(spent, log_weights)
            else:
                log_weights = log_weights.masked_fill(spent, -math.log(count))
            if isinstance(ahead, Tensor):
                ahead = ahead.gather(0, parents)
        if guide is not None:
            log_weights = log_weights - ahead


def checked(problem: ModeProblem, guide: Guide | None, count: int) -> Iterator[Generation]:
    """`generations`, with an error where no particle fits, and a warning where one alone does."""
    least, worst = problem.y.new_tensor(math.inf), problem.y.new_zeros(())
    for t, found in enumerate(generations(problem, Steps(problem), guide, count)):
        if (dead := found.log_likelihood.isinf()).any():
            raise NumericalError(
                f"no particle gives y a density{where(dead, first_step=t)}: the model rules that "
                "value out, or is not finite there. More num_samples may reach it"
            )
        least = least.minimum(found.size)
        worst = worst if found.scores is None else worst.fmax(found.scores)
        yield found
    warn_beyond_belief(problem.observation, worst)
    if count > 1 and (least < _COLLAPSED).any():
        warn(
            "at some step one particle carried all the weight, so the results are noisy and the "
            "likelihood is likely too low. Raise num_samples; effective_sample_size shows where",
            ApproximationWarning,
        )


def log_likelihood(problem: ModeProblem, guide: Guide | None, count: int) -> Tensor:
    """`[...]`. It keeps no particles."""
    terms = (x.log_likelihood[..., 0] for x in checked(problem, guide, count))
    return sum(terms, problem.y.new_zeros(())).to(problem.dtype)


@torch.no_grad()
def helps(problem: ModeProblem, guide: Guide, count: int) -> Tensor:
    """`[...]`: whether the guide does better than the dynamics in four small trial runs of each.

    Both are unbiased, so the mean logarithm is lower for the one that is noisier, or misses a mode.
    The steadier one gets a lead, well below the `log 2` that one mode of two is worth.
    """
    steps, count = Steps(problem), max(count // 4, 8)
    guided, blind = (
        reduce(torch.add, (x.log_likelihood for x in generations(problem, steps, way, count, 4)))
        for way in (guide, None)
    )
    lead = (blind.std(0) - guided.std(0)).nan_to_num().clamp(0, 0.3)
    return (guided.mean(0) + lead >= blind.mean(0))[..., 0]
