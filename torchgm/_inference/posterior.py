"""The smoother's result: the posterior over paths, as a forward Markov chain."""

import math
from collections.abc import Sequence
from operator import is_
from types import SimpleNamespace
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from .._algebra.arrays import eye
from .._algebra.conventions import takes_value
from .._algebra.errors import expect_axes
from .._algebra.gaussian import Gaussian
from .._algebra.linalg import compress, entrywise
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.transforms import as_written, differentiated
from .._engines import dispatch
from .._engines.chain import batch_first
from .._engines.dispatch import Request, require_backward, warn_if_undetermined
from .._engines.plain import blind_spot
from .._engines.problem import Problem, Smoothed, Started
from . import futures, information, paths
from .deferred import field
from .moments import Moments
from .path_density import PathDensity
from .perturbation import perturbed
from .results import Marginals, lazy
from .shapes import check_alike

_DIFFERENTIABLE = (
    *("log_likelihood", "mean", "variance", "cov", "lag_one_cov"),
    *("initial.mean", "initial.cov"),
)
_OF_THE_STATES = ("Phi", "Q_sqrt", "u", "mean", "cov_sqrt", "flat_basis")


@runtime_checkable
class Prior(Protocol):
    """What a posterior needs of a `GaussMarkov`."""

    @property
    def prior_on(self) -> str: ...

    def _initial(self) -> Gaussian: ...

    def _state_tensors(self) -> tuple[Tensor | None, ...]: ...

    def _problem(self, y: Tensor) -> Problem: ...

    def _without_data(self, steps: int, reason: str) -> Problem: ...


def _reference(request: Request) -> "Posterior":
    return Posterior(request, False)


def _reference_divergence(request: Request) -> Any:
    return SimpleNamespace(divergence=_reference(request)._path.kl_divergence(request.problem))


class Posterior(Marginals):
    """The law of the path `x_1..x_T` given `y`.

    Where noise is singular the path lies on a subspace, and each step's density is taken there.

    Attributes:
        log_likelihood: `[...]`.
    """

    has_rsample = True

    def __init__(
        self,
        request: Request,
        prior_on_first: bool,
        two_filter: bool = False,
        model: Prior | None = None,
    ) -> None:
        super().__init__(request.batch, request.problem.y.dtype)
        self._prior_on_first, self._steps = prior_on_first, request.problem.y.shape[-2]
        self._given, self._sources = request.problem, model._state_tensors() if model else None
        self._autograd = differentiated(*request.problem)
        result, engine, self._request = dispatch.smooth(request)
        warn_if_undetermined(result)
        self._result, self._blind = result, engine is blind_spot
        self._moments: Moments | None = None
        if isinstance(result, Started):
            self._moments = Moments(self._request, result, _reference, _DIFFERENTIABLE)
            self._x0: Gaussian = self._moments.law("initial.")
            self._x: Gaussian = self._moments.law()
            self.log_likelihood = self._public(self._moments["log_likelihood"])
        else:
            self._x0 = Gaussian(result.initial_mean, result.initial_cov_sqrt)
            self._x = Gaussian(result.mean, result.cov_sqrt)
            self.log_likelihood = self._public(result.value)
        if two_filter and not self._blind and result.undetermined is None:
            self._x = futures.two_filter(self._request)
        self._states = self._law(self._x, self._steps)

    @lazy
    def initial(self) -> Gaussian:
        """The law of `x_0`."""
        return paths.at(self._states, 0) if self._prior_on_first else self._law(self._x0)

    @property
    def batch_shape(self) -> torch.Size:
        """`[...]`."""
        return self._batch

    @property
    def event_shape(self) -> torch.Size:
        """`[T, n]`."""
        return self.mean.shape[-2:]

    @lazy
    def _innovations(self) -> blind_spot.Innovations:
        return blind_spot.Innovations(self._request.problem, self._batch)

    @lazy
    def _in_torch(self) -> "Posterior | None":
        """The same, for the derivatives of the transitions, which the kernel lacks."""
        return _reference(self._request.in_torch()) if self._moments and self._autograd else None

    @lazy
    def _links(self) -> LinearGaussian:
        if self._in_torch is not None:
            return self._in_torch._links
        parts: Any
        if self._moments is not None:
            names = (f"transitions.{name}" for name in ("matrix", "noise_sqrt", "offset"))
            risk, parts = self._result.risk, self._moments.values(*names)
        elif isinstance(self._result, Smoothed) and self._result.transitions is not None:
            return LinearGaussian(*self._result.transitions)
        else:
            result = self._request.torch_engine().smooth(self._request.problem, self._batch, True)
            risk, parts = result.risk, result.transitions
        require_backward(self._request, risk, "the posterior's forward transitions")
        Phi, Q_sqrt, u = parts
        return LinearGaussian(Phi, compress(Q_sqrt), u)

    @lazy
    def transitions(self) -> LinearGaussian:
        """The law of `x_t` given `x_{t-1}` and `y`. Its matrix is `[..., T, n, n]`."""
        Phi, Q_sqrt, u = self._links._parts()
        links = LinearGaussian(Phi, entrywise(Q_sqrt), u)
        if self._prior_on_first:
            identity = eye(Phi.shape[-1], Phi)
            links = paths.with_first_law(LinearGaussian(identity, 0 * identity), links, self._steps)
        return self._public(links)

    @lazy
    def _lag_one_cov(self) -> Tensor:
        if self._moments is not None:
            return self._moments["lag_one_cov"]
        if self._blind:
            return batch_first(self._innovations.lag_one_cov(), self._batch)
        L = field(paths.previous(self._x0, self._x), "factor")
        return self._links.matrix @ L @ L.mT

    @lazy
    def lag_one_cov(self) -> Tensor:
        """`Cov(x_t, x_{t-1} | y)`, `[..., T, n, n]`. The first is with the state of `initial`."""
        cov = self._lag_one_cov
        if self._prior_on_first:
            cov = paths.with_first(field(self._x, "cov")[..., 0, :, :], cov, 2, self._steps)
        return self._public(cov)

    @as_written
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable paths, `[*sample_shape, ..., T, n]`."""
        sampler = paths.Sampler(sample_shape, self._batch, self._steps)
        if self._moments is not None:
            result, _, request = dispatch.smooth(perturbed(self._request, math.prod(sample_shape)))
            if isinstance(result, Started):
                columns = Moments(request, result, _reference, ("mean",))["mean"].movedim(-3, -1)
            else:
                columns = result.mean.movedim(-3, -1)
        elif self._blind:
            columns = batch_first(self._innovations.draw(sampler.count), self._batch)
        else:
            columns = sampler.states(self.initial, self.transitions)
        return sampler.public(columns).to(self._dtype)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """`rsample`, without derivatives."""
        with torch.no_grad():
            return self.rsample(sample_shape)

    @lazy
    def _path(self) -> PathDensity:
        if self._in_torch is not None:
            return self._in_torch._path
        return PathDensity(self._request.problem, self._x0, self._x, self._links)

    @takes_value
    @as_written
    def log_prob(self, x: Tensor) -> Tensor:
        """The log-density of paths: `[..., T, n]` to `[...]`."""
        expect_axes("x", x, *self.event_shape)
        check_alike("x", x, self.mean)
        return self._path.log_prob(x).to(self._dtype)

    @lazy
    def _kernel_entropy(self) -> tuple[Tensor, bool] | None:
        determined = self._moments is not None and self._result.undetermined is None
        return information.entropy(self._request) if determined else None

    @as_written
    def entropy(self) -> Tensor:
        """The entropy of the path, `[...]`."""
        found = self._kernel_entropy
        return self._public(found[0].clone() if found else self._path.entropy())

    def _is_own(self, prior: Prior) -> bool:
        """Whether `prior` has the very tensors that this came from, and they have not moved."""
        tensors = prior._state_tensors()
        if (
            self._sources is None
            or not all(map(is_, tensors, self._sources))
            or (prior.prior_on == "x1") != self._prior_on_first
        ):
            return False
        problem = prior._problem(self._given.y)
        pairs = [(getattr(problem, name), getattr(self._given, name)) for name in _OF_THE_STATES]
        return all(
            (now.dtype, now.device, differentiated(now)) == (x.dtype, x.device, differentiated(x))
            and torch.equal(now, x)
            for now, x in pairs
            if now is not None
        )

    def _divergence(self, prior: Prior) -> Tensor:
        kernel = self._request.may_compile()
        if isinstance(self._result, Started) and kernel and self._is_own(prior):
            own = information.own_divergence(self._request, self._result, _reference_divergence)
            if own is not None:
                return own
        problem = prior._without_data(self._steps, "the posterior has that many")
        expect_axes("prior.transition.matrix", problem.Phi, *self.event_shape[-1:])
        check_alike("the posterior", self.mean, problem.Phi)
        entropy, full_rank = self._kernel_entropy or (None, False)
        if full_rank and entropy is not None and kernel:
            cross_entropy = information.cross_entropy(problem, self._x, self._lag_one_cov)
            if cross_entropy is not None:
                return cross_entropy - entropy
        return self._path.kl_divergence(problem)

    @as_written
    def kl_divergence(self, prior: "Prior | Posterior") -> Tensor:
        """`KL(self || prior)` over `x_1..x_T`, `[...]`.

        It is infinite unless the two paths lie on the same subspace.

        Args:
            prior: A `GaussMarkov`, for the law of its states, or another posterior. The quickest
                is one that has the very tensors from which this posterior came.
        """
        if isinstance(prior, Posterior):
            expect_axes("the second posterior's mean", prior.mean, *self.event_shape)
            check_alike("the second posterior", prior.mean, self.mean)
            return self._path.between(prior._path, self._dtype).to(self._dtype)
        if not isinstance(prior, Prior):
            raise TypeError(
                f"prior must be a torchgm.GaussMarkov or its posterior, got {type(prior).__name__}"
            )
        prior._initial()._require_proper("KL divergence")
        return self._divergence(prior).to(self._dtype)
