"""Forecasts and simulations on the scale of the data."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..._algebra.arrays import matvec
from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..._engines.chain import cast
from ..._inference.prediction import Forecast
from ..laws import GeneralizedLinear
from ..solver.mode_problem import ModeProblem
from ..solver.rollouts import WindowedLaw
from ..solver.stand_in import StandIn, blank
from .mixture import Mixture
from .tails import mend, warn_of_runaway


def forecast(problem: ModeProblem, model: StandIn, horizon: int) -> Forecast:
    """`problem` ends in `horizon` missing steps, and `model` is its stand-in at the mode."""
    model = mend(problem, model, last_only=True)
    linear, law = model.ssm.forecast(model.y[..., :-horizon, :], horizon), problem.observation
    observations: Gaussian
    if isinstance(law, GeneralizedLinear):
        signal = signal_law(law, linear.states, slice(-horizon, None))
        observations = Mixture(law.family, model.blank(signal, 2), problem.y, problem.dtype)
        warn_of_runaway(observations, problem.y)
    else:
        observations = cast(model.blank(linear.observations, 2), problem.dtype)
    paths = partial(_paths, problem, linear.states[..., 0], horizon, model.lost)
    return Forecast(cast(model.blank(linear.states, 2), problem.dtype), observations, paths)


def _paths(
    problem: ModeProblem, first: Gaussian, count: int, lost: Tensor | None, shape: Sequence[int]
) -> tuple[Tensor, Tensor]:
    x, y = simulate(problem, first, count, True, shape)
    return blank(x, lost, 2), blank(y, lost, 2)


def signal_law(law: GeneralizedLinear, states: Gaussian, steps: slice) -> Gaussian:
    """The law of the signal at these steps, from that of their states."""
    C, _, d = WindowedLaw(_signal_map(law), states.mean).tangent(states.mean, steps).law._parts()
    basis = None if states.flat_basis is None else C @ states.flat_basis
    if basis is not None:  # a flat direction that the signal does not see leaves rounding error
        assert states.flat_basis is not None
        basis = basis * (basis.abs() > 1e-9 * (C.abs() @ states.flat_basis.abs()))
    return Gaussian(matvec(C, states.mean) + d, C @ states.cov_sqrt, basis)


def _signal_map(law: GeneralizedLinear) -> LinearGaussian:
    return LinearGaussian(law.matrix, law.matrix.new_zeros(law.matrix.shape[-2], 0), law.offset)


def simulate(
    problem: ModeProblem, first: Gaussian, count: int, on_first: bool, sample_shape: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """The last `count` steps. `first` is the law of their first state, or of the one before."""
    T, law = problem.y.shape[-2], problem.observation
    if first.batch_shape != problem.batch:
        first = Gaussian(first.mean.expand(*problem.batch, -1), first.cov_sqrt, first.flat_basis)
    like = first.mean.detach()[..., None, :].expand(*problem.batch, T, -1)

    def draw(law: WindowedLaw, x: Tensor, steps: slice) -> Tensor:
        return Gaussian(law.mean(x, steps), law.noise_sqrt(x, steps)).rsample()

    transition, x = WindowedLaw(problem.transition, like), first.rsample(sample_shape)[..., None, :]
    path = [x] if on_first else []
    for t in range(T - count + on_first, T):
        x = draw(transition, x, slice(t, t + 1))
        path.append(x)
    x, steps = torch.cat(path, -2), slice(T - count, T)
    if isinstance(law, GeneralizedLinear):
        signal = WindowedLaw(_signal_map(law), like).mean(x, steps)
        y = Mixture.draw(law.family, signal, T)
    else:
        y = draw(WindowedLaw(law, like), x, steps)
    return x.to(problem.dtype), y.to(problem.dtype)
