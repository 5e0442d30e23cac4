"""The laws of what was not seen: the future, and gaps."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .._algebra.arrays import cat, eye, matvec, pad, vstack, widen
from .._algebra.errors import NumericalError
from .._algebra.gaussian import Gaussian
from .._algebra.linalg import entrywise
from .._algebra.predictive import Unsupported
from .._algebra.steps import compose
from .._algebra.transforms import anywhere, as_written
from .._engines import diagnosis
from .._engines.chain import cast
from .._engines.dispatch import Request
from .._engines.problem import Problem
from . import filtering, one_step, paths
from .deferred import Deferred, field, propagated
from .posterior import Posterior
from .results import Result

Paths = Callable[[Sequence[int]], tuple[Tensor, Tensor]]


class Forecast:
    """The law of the next `H` steps, given `y`.

    Args:
        states: The law of each future state, over `[..., H]`, or None if there are no states.
        observations: The law of each future observation, its noise included, over `[..., H]`.
        paths: Does the work of `rsample`, if there are joint paths.
    """

    def __init__(
        self, states: Gaussian | None, observations: Gaussian, paths: Paths | None = None
    ) -> None:
        self.observations, self._paths = observations, paths
        if states is not None:
            self.states = states

    def __repr__(self) -> str:
        states = f"states={self.states}, " if hasattr(self, "states") else ""
        return f"Forecast({states}observations={self.observations})"

    @as_written
    def rsample(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """Joint paths of states, `[*sample_shape, ..., H, n]`, and of observations."""
        if self._paths is None:
            raise Unsupported("this forecast has no joint paths: use observations.rsample()")
        return self._paths(sample_shape)


def forecast(request: Request, horizon: int) -> Forecast:
    """`request` ends in `horizon` missing steps, through which the filter only predicts."""
    try:
        last = one_step.last_law(request._replace(problem=request.problem.window(slice(-horizon))))
        future = cast(request.problem.window(slice(-horizon, None)), last.mean.dtype)
        ahead = filtering.going_on(future, last)
        _, stretches = filtering.run(request._replace(problem=ahead))
    except NumericalError:
        diagnosis.check_finite(request.problem)  # which counts the steps from the first
        raise
    x = filtering.without_absent(paths.joined([stretch.states for stretch in stretches]))
    y, dtype = propagated(x, cast(future, x.mean.dtype).observation()), request.problem.y.dtype
    states, observations = (Result(request.batch, dtype)._law(law, horizon) for law in (x, y))
    if anywhere(free := ~observations.determined):
        diagnosis.warn_undetermined(free.flatten(-2).any(-1), "its variance is infinite")
    return Forecast(states, observations, partial(_draw, last, ahead, request.batch, dtype))


def _draw(
    last: Gaussian, ahead: Problem, batch: torch.Size, dtype: torch.dtype, shape: Sequence[int]
) -> tuple[Tensor, Tensor]:
    sampler = paths.Sampler(shape, batch, ahead.y.shape[-2])
    last = Gaussian(last.mean, entrywise(last.cov_sqrt), last.flat_basis)
    x = sampler.states(last, ahead.transition())
    y = sampler.observations(x, ahead.observation())
    return sampler.public(x).to(dtype), sampler.public(y).to(dtype)


def project(matrix: Tensor, offset: Tensor | None, mean: Tensor, cov_sqrt: Tensor) -> Gaussian:
    """The law of `matrix x + offset`."""
    mean = matvec(matrix, mean)
    return Gaussian(mean if offset is None else mean + offset, matrix @ cov_sqrt)


def impute(request: Request) -> Gaussian:
    """The law of each `y_t` given all that was seen, by smoothing the joint state `[x_t; y_t]`."""
    problem = request.problem
    diagnosis.check_finite(problem)
    (Phi, Q_sqrt, u), (m, n) = problem.transition()._parts(), problem.C.shape[-2:]
    A, N, b = compose(problem.transition(), problem.observation())._parts()

    def taller(factor: Tensor) -> Tensor:
        return pad(factor.mT, right=m).mT

    joint = problem._replace(
        Phi=pad(vstack(Phi, A), right=m),
        Q_sqrt=vstack(widen(Q_sqrt, N.shape[-1]), N),
        u=cat([u, b], -1),
        C=pad(eye(m, Phi), left=n),
        R_sqrt=Phi.new_zeros(m, 0),
        R_std=None,
        d=None,
        mean=pad(problem.mean, right=m),
        cov_sqrt=taller(problem.cov_sqrt),
        flat_basis=None if problem.flat_basis is None else taller(problem.flat_basis),
    )
    smoothed, missing = Posterior(request._replace(problem=joint), False), problem.y.isnan()
    x, rows = smoothed._states, missing.unsqueeze(-1)
    functions = {
        "cov_sqrt": lambda: x.cov_sqrt[..., n:, :].where(rows, 0),
        "cov": lambda: field(x, "cov")[..., n:, n:].where(rows & rows.mT, 0),
        "variance": lambda: field(x, "variance")[..., n:].where(missing, 0),
    }
    return Deferred(torch.where(missing, x.mean[..., n:], problem.y), functions)
