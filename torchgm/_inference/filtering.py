"""The forward filter and its result."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._algebra.arrays import cat, hstack
from .._algebra.errors import UndeterminedWarning
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.steps import as_transition, observed, pull_back
from .._algebra.transforms import anywhere, differentiated
from .._engines import diagnosis, dispatch
from .._engines.chain import batch_first, take
from .._engines.dispatch import Request
from .._engines.plain import augmented
from .._engines.problem import Problem, Started
from . import paths
from .deferred import field, propagated
from .moments import Moments
from .results import Marginals, lazy

# A flat prior is exchanged for a proper one once `delta` is known this evenly. Any sooner, its
# huge variances would cost later steps their digits.
WELL_CONDITIONED = 1e4
# Beyond these, a flat prior leaves fewer than about six (three) digits.
LOSES_DIGITS = {torch.float32: 1e3, torch.float64: 1e8}

_DIFFERENTIABLE = ("mean", "variance", "cov", "log_likelihoods", "final.cov")


class Span(NamedTuple):
    """Steps that were filtered in one go."""

    problem: Problem
    states: Gaussian
    log_likelihoods: Tensor
    last: Gaussian
    moments: Moments | None = None  # where the kernel ran


def _proper(request: Request) -> Span:
    result, request = dispatch.filter(request)
    if isinstance(result, Started):
        moments = Moments(request, result, Filter, _DIFFERENTIABLE)
        states = moments.law()
        last = moments.law("final.", states.mean[..., -1, :])
        return Span(request.problem, states, moments["log_likelihoods"], last, moments)
    laws = Gaussian(result.mean, result.cov_sqrt)
    return Span(request.problem, laws, result.log_likelihoods, paths.at(laws, -1))


def _flat(request: Request) -> tuple[Span, Tensor, Tensor]:
    """The filter with a flat prior throughout, its last `conditioning`, and where it fails."""
    chain = request.chain()
    basis, cov_sqrt, mean = as_transition(chain.initial)._parts()
    noise = hstack(cov_sqrt, basis * augmented.flat_noise(chain, basis))
    start = LinearGaussian(basis, noise, mean)
    passes = augmented.run(request.torch_engine().recursions, chain, start)
    states, delta = augmented.collapse(chain, passes, basis)
    states, terms = batch_first(
        (take(states, slice(1, None)), delta.log_integral.diff(dim=0)), request.batch
    )
    head = Span(request.problem, states, terms, paths.at(states, -1))
    conditioning, n = augmented.conditioning(delta, passes.scale)[-1], basis.shape[-2]
    lost = conditioning * augmented.growth(chain, passes.laws) > LOSES_DIGITS[basis.dtype]
    if chain.length > n:
        # A singular Phi ends a free direction within n steps. Any later, it has only faded.
        free = delta.nullity[-1] > (basis == 0).all(-2).sum(-1)
        known = states.determined.all(-1)
        lost = lost | (free & known[..., -1] & ~known[..., n])
    return head, conditioning, lost


def going_on(problem: Problem, last: Gaussian) -> Problem:
    """`problem`, with `last` for its prior."""
    return problem._replace(mean=last.mean, cov_sqrt=last.cov_sqrt, flat_basis=last.flat_basis)


def run(request: Request) -> tuple[Request, list[Span]]:
    """The problem as it was run, and its steps: those that need the flat prior, then the rest."""
    if not has_flat_prior(request.problem):
        return request, [_proper(request)]
    diagnosis.check(request.problem, request.batch)
    request = request.widened() or request  # the rank decisions need the digits
    problem = request.problem
    steps = 16 + 2 * problem.Phi.shape[-1]
    while True:
        head, conditioning, lost = _flat(request._replace(problem=problem.window(slice(steps))))
        if steps >= problem.y.shape[-2]:
            diagnosis.check_result(head.log_likelihoods.sum(-1))
            break
        if not (anywhere(~head.last.determined) or anywhere(conditioning > WELL_CONDITIONED)):
            break
        steps *= 4
    if anywhere(lost):
        diagnosis.warn(
            "the filter has lost digits to the flat prior"
            f"{diagnosis.where(lost, timed=False)}: transition.matrix stretches or shrinks its "
            "directions for long before y determines them. Cut off the leading gap, or use a "
            "proper prior",
            UndeterminedWarning,
        )
    if steps >= problem.y.shape[-2]:
        return request, [head]
    rest = going_on(problem.window(slice(steps, None)), without_absent(head.last))
    return request, [head, _proper(request._replace(problem=rest))]


def has_flat_prior(problem: Problem) -> bool:
    """Whether its basis has any column."""
    return problem.flat_basis is not None and problem.flat_basis.shape[-1] > 0


def without_absent(x: Gaussian) -> Gaussian:
    """`x`, with no flat basis if that is all zeros."""
    absent = x.flat_basis is not None and not anywhere(~x.determined)
    return Gaussian(x.mean, x.cov_sqrt) if absent else x


def _predicted(span: Span) -> tuple[Gaussian, Gaussian]:
    problem = span.problem
    x = propagated(paths.previous(problem.initial(), span.states), problem.transition())
    return x, propagated(x, problem.observation())


def _residuals(span: Span) -> Tensor:
    y = span.problem.y
    if span.moments is not None and not differentiated(*span.problem):
        return span.moments["residuals"].masked_fill(y.isnan(), math.nan)
    x, predicted = _predicted(span)
    y = y.where(predicted.determined, math.nan)
    seen = observed(span.problem.observation(), y, gaps=True)
    h = pull_back(as_transition(Gaussian(x.mean, field(x, "factor"))), seen)
    return h.y_bar.masked_fill(y.isnan(), math.nan)


class Filter(Marginals):
    """The law of each `x_t` given `y_1..y_t`.

    Under a flat prior a state may still be undetermined. Its variance is then infinite, and its
    entries of `mean` and `cov_sqrt` say nothing.

    Attributes:
        log_likelihoods: `log p(y_t | y_1..y_{t-1})`, `[..., T]`. They add up to `log_prob`.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request.batch, request.problem.y.dtype)
        self._steps = request.problem.y.shape[-2]
        self._spans = run(request)[1]
        laws = paths.joined([x.states for x in self._spans], with_basis=False)
        self._states = self._law(laws, self._steps)
        terms = [x.log_likelihoods for x in self._spans]
        self.log_likelihoods = self._public(terms[0] if len(terms) == 1 else cat(terms, -1))

    @property
    def log_likelihood(self) -> Tensor:
        """`[...]`."""
        return self.log_likelihoods.sum(-1)

    @property
    def determined(self) -> Tensor:
        """`[..., T, n]`: whether the data so far have determined each state."""
        return cat([x.states.determined for x in self._spans], -2).expand(self.mean.shape)

    @lazy
    def final(self) -> Gaussian:
        """The law of `x_T`: the prior with which to go on into the next chunk of data."""
        return self._law(without_absent(self._spans[-1].last))

    @lazy
    def _predictions(self) -> list[Gaussian]:
        return list(map(paths.joined, zip(*map(_predicted, self._spans), strict=True)))

    @lazy
    def predicted_states(self) -> Gaussian:
        """The law of `x_t` given `y_1..y_{t-1}`, over `[..., T]`."""
        return self._law(self._predictions[0], self._steps)

    @lazy
    def predicted_observations(self) -> Gaussian:
        """The law of `y_t` given `y_1..y_{t-1}`, over `[..., T]`."""
        return self._law(self._predictions[1], self._steps)

    @lazy
    def residuals(self) -> Tensor:
        """Standardised one-step errors, `[..., T, m]`; NaN where missing or undetermined.

        Each is given the entries before it in its row too, so under the model all are independent.
        """
        return self._public(cat(list(map(_residuals, self._spans)), -2))
