"""A first path for a nonlinear model, from an extended Kalman filter that takes long strides.

A path that ignores the data leads to a false mode, and a filter that linearises at every step is
slow in Python. This one rolls the dynamics out over a window, filters the window in one call,
and keeps as much of it as the tangents were good for.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._algebra.arrays import row_norms
from ..._algebra.errors import NumericalError
from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..._engines.diagnosis import undetermined_allowed
from ..laws import NonlinearGaussian, noise_at
from . import unrolled_passes
from .layout import along_time
from .mode_problem import ModeProblem
from .rollouts import WindowedLaw
from .stand_in import StandIn
from .terms import Expansion

_FIRST_STRIDE, _LONGEST_STRIDE = 8, 128
_TOLERATED = 3.0  # standard deviations of error in a tangent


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
    """`x_0..x_T`, as `[..., T + 1, n]`. `observation` and `y` stand in for a family's."""
    T, law, prior_on = y.shape[-2], problem.initial, problem.frame.prior_on
    # A little off the prior's mean, which a symmetry can make a saddle that no step would leave.
    like = law.mean[..., None, :].expand(*y.shape[:-2], T, -1)
    noise = row_norms(noise_at(problem.transition, like))
    spread = row_norms(law.cov_sqrt) + (noise[..., 0, :] if noise.ndim > 1 else noise)
    nudge = spread.where(law.determined, 1) * torch.linspace(0.01, 0.02, spread.shape[-1]).to(y)
    like = (law.mean + nudge)[..., None, :].expand_as(like)
    f, h = (WindowedLaw(side, like) for side in (problem.transition, observation))
    path, done, stride = [like[..., :1, :]], 0, _FIRST_STRIDE
    while done < T:
        steps, on = slice(done, min(done + stride, T)), "x0" if done else prior_on
        x = along_time(f.rollout(path[-1][..., -1:, :], steps, on == "x1", problem.rounding))
        forward = f.tangent(x[..., :-1, :], steps, x[..., 1:, :])
        seen = h.tangent(x[..., 1:, :], steps, y[..., steps, :])
        sides = Expansion(forward, None), Expansion(seen, y[..., steps, :])
        try:
            mean, stddev, law_after = _filter(StandIn(law, *sides, problem.frame.engine, on), T)
        except NumericalError as error:
            if steps.stop - done > 1:
                stride = 1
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
    return torch.cat([x.mT for x in path], -1).mT


def blind_path(problem: ModeProblem) -> Tensor:
    """`x_0..x_T` from the dynamics alone, for where the first data lead the filter astray."""
    like = problem.initial.mean[..., None, :].expand(*problem.y.shape[:-1], -1)
    steps, on_first = slice(0, like.shape[-2]), problem.frame.prior_on == "x1"
    return WindowedLaw(problem.transition, like).rollout(like[..., :1, :], steps, on_first, None)
