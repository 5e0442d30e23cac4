"""Where the search starts: for a nonlinear model, an extended filter that takes long strides.

A path that ignores the data leads to a false mode, and a filter that linearises at every step is
slow in Python. This one rolls the dynamics out over a window, filters the window in one call,
and keeps as much of it as the tangents were good for.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..._algebra.arrays import row_norms
from ..._algebra.errors import NumericalError, expect_axes
from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..._engines.diagnosis import undetermined_allowed
from ..laws import GeneralizedLinear, NonlinearGaussian, noise_at
from ..predictive.posterior import ApproximatePosterior, as_start
from . import unrolled_passes
from .family import FamilyTerm
from .layout import along_time
from .mode_problem import ModeProblem
from .points import ExpansionPoint
from .rollouts import WindowedLaw
from .search import ModeSearch
from .stand_in import StandIn, blank
from .terms import Expansion, Term

Start = Tensor | ApproximatePosterior | None
_FIRST_STRIDE, _LONGEST_STRIDE = 8, 128
_TOLERATED = 3.0  # standard deviations of error in a tangent


def find_mode(
    problem: ModeProblem, start: Start, tolerance: float, most: int
) -> tuple[ModeSearch, StandIn]:
    """The search, and its stand-in after at `most` so many passes."""
    search = problem.search()
    point = _first_point(problem, search.observation, start)
    other = partial(blind_path, problem) if start is None else None
    tracked = problem.tracked and torch.is_grad_enabled()
    return search, search.solve(point, other, tolerance, most, tracked)


@torch.no_grad()
def _first_point(problem: ModeProblem, term: Term, start: Start) -> ExpansionPoint:
    law, y = problem.observation, problem.y
    needs_path = any(isinstance(x, NonlinearGaussian) for x in (problem.transition, law))
    if start is None and not problem.batch.numel():
        start = y.new_zeros(y.shape[-2], problem.initial.mean.shape[-1])
    if start is not None:
        path = _given_path(problem, start)
        sites = term.sites_on(path[..., 1:, :]) if isinstance(term, FamilyTerm) else None
        return ExpansionPoint(path if needs_path else None, sites)
    point = ExpansionPoint(None, term.first_sites() if isinstance(term, FamilyTerm) else None)
    if not needs_path:
        return point
    if isinstance(law, GeneralizedLinear):
        expansion = term.expand(point)
        assert expansion.y is not None
        law, y = expansion.law, expansion.y
    return ExpansionPoint(first_path(problem, law, y), point.sites)


def _given_path(problem: ModeProblem, start: Tensor | ApproximatePosterior) -> Tensor:
    first = problem.initial.mean
    if isinstance(start, ApproximatePosterior):
        first, start = as_start(start)
    shape = (*problem.y.shape[:-1], first.shape[-1])
    expect_axes("start", start, *shape[-2:])
    try:
        path = start.to(problem.y).expand(shape)
    except RuntimeError:
        raise ValueError(
            f"start must broadcast to shape {list(shape)}, got {list(start.shape)}"
        ) from None
    first = path[..., 0, :] if problem.frame.prior_on == "x1" else first.to(path)
    return torch.cat([first[..., None, :].expand_as(path[..., :1, :]), path], -2)


def _filter(model: StandIn, steps: int) -> tuple[Tensor, Tensor, Callable[[int], Gaussian | None]]:
    """The means and deviations, and a way to the law after so many steps where that is known."""
    suits = model.initial.flat_basis is None and unrolled_passes.suits(model, steps)
    if suits and (filtered := unrolled_passes.filter(model)):
        mean, stddev, L = filtered
        return mean, stddev, lambda t: Gaussian(mean[..., t - 1, :], L[..., t - 1, :, :])
    with undetermined_allowed():
        found = model.ssm.filter(model.y)

    def law(t: int) -> Gaussian | None:
        if t == model.y.shape[-2]:
            return found.final  # no other comes with its flat directions
        known = found.determined[..., t - 1, :].all()
        return (
            Gaussian(found.mean[..., t - 1, :], found.cov_sqrt[..., t - 1, :, :]) if known else None
        )

    return found.mean, found.stddev, law


def first_path(
    problem: ModeProblem, observation: LinearGaussian | NonlinearGaussian, y: Tensor
) -> Tensor:
    """`x_0..x_T`, as `[..., T + 1, n]`, and NaN in a series that leaves a function's domain.

    `observation` and `y` stand in for a family's.
    """
    T, law, prior_on = y.shape[-2], problem.initial, problem.frame.prior_on
    # A little off the prior's mean, which a symmetry can make a saddle that no step would leave.
    like = law.mean[..., None, :].expand(*y.shape[:-2], T, -1)
    noise = row_norms(noise_at(problem.transition, like))
    spread = row_norms(law.cov_sqrt) + (noise[..., 0, :] if noise.ndim > 1 else noise)
    nudge = spread.where(law.determined, 1) * torch.linspace(0.01, 0.02, spread.shape[-1]).to(y)
    like = (law.mean + nudge)[..., None, :].expand_as(like)
    f, h = (WindowedLaw(side, like) for side in (problem.transition, observation))
    path, done, stride = [like[..., :1, :]], 0, _FIRST_STRIDE
    lost = None
    while done < T:
        steps, on = slice(done, min(done + stride, T)), "x0" if done else prior_on
        x = along_time(f.rollout(path[-1][..., -1:, :], steps, on == "x1", problem.rounding))
        x = x if lost is None else blank(x, lost, 2, x[~lost][0])  # to stay finite
        forward = f.tangent(x[..., :-1, :], steps, x[..., 1:, :])
        seen = h.tangent(x[..., 1:, :], steps, y[..., steps, :])
        sides = Expansion(forward, None), Expansion(seen, y[..., steps, :])
        try:
            mean, stddev, law_after = _filter(StandIn(law, *sides, problem.frame.engine, on), T)
        except NumericalError as error:
            if steps.stop - done > 1:
                stride = 1
                continue
            a, b = (z.law._parts()[2] + z.law.matrix.sum(-1) for z in (forward, seen))
            bad = ~(a.sum(-1) + b.sum(-1)).sum(-1).isfinite().expand(y.shape[:-2])
            fresh = bad.any() and (lost is None or not (bad & lost).any())
            if fresh and not (lost := bad if lost is None else bad | lost).all():
                continue
            raise NumericalError(
                f"no first path could be found past step {done}; give one as start. In the "
                f"linearised model of the next step, {error}"
            ) from None

        before = torch.cat([x[..., :1, :].mT, mean[..., :-1, :].mT], -1).mT
        drift = f.defect(forward, before, steps).mT.cumsum(-1).mT.abs()
        excess = [drift - _TOLERATED * stddev - 1e-6 * mean.abs()]
        if seen.at is not None:
            miss = h.defect(seen, mean, steps).abs().masked_fill(y[..., steps, :].isnan(), 0)
            excess.append(miss - _TOLERATED * row_norms(seen.law.noise_sqrt))
        excess = [blank(x, lost, 2, 0) for x in excess]
        good = torch.cat([x.mT.flatten(0, -2) for x in excess]).amax(0) <= 0
        kept = max(int(good.cumprod(0).sum()), 1)
        if (after := law_after(kept)) is None:
            stride = kept
            continue
        path.append(mean[..., :kept, :])
        law, done = after, done + kept
        stride = min(2 * kept if kept == len(good) else kept, _LONGEST_STRIDE)
    if prior_on == "x1":
        path[0] = path[1][..., :1, :]
    return blank(torch.cat([x.mT for x in path], -1).mT, lost, 2)


def blind_path(problem: ModeProblem) -> Tensor:
    """`x_0..x_T` from the dynamics alone, for where the first data lead the filter astray."""
    like = problem.initial.mean[..., None, :].expand(*problem.y.shape[:-1], -1)
    steps, on_first = slice(0, like.shape[-2]), problem.frame.prior_on == "x1"
    return WindowedLaw(problem.transition, like).rollout(like[..., :1, :], steps, on_first, None)
