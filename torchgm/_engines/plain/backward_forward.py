"""The paper's method as an engine, over the recursions of `sequential` or of `parallel`."""

from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ..._algebra.arrays import eye, hstack, pad
from ..._algebra.flat import FlatPosterior
from ..._algebra.gaussian import Gaussian
from ..._algebra.likelihood import Likelihood
from ..._algebra.linalg import solve
from ..._algebra.linear_gaussian import LinearGaussian
from ..._algebra.steps import (
    Bayes,
    Update,
    as_transition,
    bayes,
    compose,
    compressed,
    pull_back,
)
from ..._algebra.transforms import anywhere
from ..chain import Chain, batch_first, take, tree_map
from ..problem import EVERYWHERE, Evaluated, Filtered, Moving, Problem, Smoothed
from ..risk import peak, risk
from . import gradient
from .gradient import Columns, columns_of, in_first_column


class Recursions(Protocol):
    """The time loops. `sequential.py` says what each gives."""

    def backward(self, chain: Chain) -> tuple[Likelihood, Update]: ...

    def initial_likelihood(self, chain: Chain) -> tuple[Likelihood, Tensor]: ...

    def marginals(self, initial: Gaussian, transitions: LinearGaussian) -> Gaussian: ...

    def filtered(self, chain: Chain, start: LinearGaussian) -> LinearGaussian: ...


def undetermined(delta: FlatPosterior, prior: Gaussian, batch: torch.Size) -> Tensor | None:
    """How many flat directions of each series stay free, or None if none does."""
    if prior.flat_basis is None:
        return None
    count = delta.nullity - (prior.flat_basis == 0).all(-2).sum(-1)
    return count.expand(batch) if anywhere(count > 0) else None


def _verdict(
    chain: Chain, batch: torch.Size, start: Bayes, peaks: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    found = () if chain.initial.flat_basis is None else (columns_of(start.posterior),)
    return (
        start.delta.log_integral.expand(batch),
        risk(peaks, chain, *found),
        undetermined(start.delta, chain.initial, batch),
    )


def _columns(update: Update, before: Gaussian, m: int) -> Columns:
    """From the whitened residual `e = z' - C' x`, under the smoothed law `before` of `x`."""
    h, x = update.likelihood, columns_of(before)
    rows, count = h.C_bar.shape[-2], x.shape[-1]
    e = in_first_column(h.y_bar, count) - h.C_bar @ x
    A = hstack(update.G, solve(update.S, eye(rows, x)[:, :m])).mT  # e to [r; lam]
    r, lam = hstack(A @ e, A).split([update.G.shape[-1], m], -2)
    return Columns(pad(x, right=rows), r, lam, gradient.signs(count, rows, x))


class _Passes:
    """Both passes over one problem."""

    def __init__(self, recursions: Recursions, problem: Problem, batch: torch.Size) -> None:
        self.recursions, self.batch = recursions, batch
        self.chain = Chain.of(problem, batch)
        futures, self.steps = recursions.backward(self.chain)
        self.start = bayes(self.chain.initial, take(futures, 0))
        self.verdict = _verdict(self.chain, batch, self.start, peak(futures).amax(0))

    @cached_property
    def marginals(self) -> Gaussian:
        return self.recursions.marginals(self.start.posterior, self.steps.posterior)

    def score(self) -> Problem:
        delta = Gaussian(self.start.delta.mean, self.start.delta.cov_sqrt)
        prior = as_transition(self.chain.initial)
        prior_terms = gradient.prior_terms(prior, _columns(self.start.update, delta, 0))
        before = take(self.marginals, slice(-1))
        columns = _columns(self.steps, before, self.chain.y.shape[-1])
        spread = self.steps.posterior.matrix @ before.cov_sqrt
        after = hstack(self.marginals.mean[1:].unsqueeze(-1), spread, self.steps.K)
        return gradient.score(self.chain, self.batch, columns, after, prior_terms)


def smoothed(
    verdict: tuple[Tensor, Tensor, Tensor | None],
    marginals: Gaussian,
    batch: torch.Size,
    transitions: tuple[Tensor, Tensor, Tensor] | None = None,
) -> Smoothed:
    """An engine's result, from the time-first laws of `x_0..x_T`."""
    first, rest = take(marginals, 0), batch_first(take(marginals, slice(1, None)), batch)
    return Smoothed(*verdict, first.mean, first.cov_sqrt, rest.mean, rest.cov_sqrt, transitions)


class BackwardForward:
    """An engine in plain torch. All that it returns is differentiable, but for `Evaluated`."""

    def __init__(self, recursions: Recursions) -> None:
        self.recursions = recursions

    def log_likelihood(
        self,
        problem: Problem,
        batch: torch.Size,
        wanted: tuple[bool, ...],
        moving: Moving = EVERYWHERE,
    ) -> Evaluated:
        """The value, with a pullback if any gradient is `wanted`."""
        problem = tree_map(Tensor.detach, problem)
        if any(wanted):
            passes = _Passes(self.recursions, problem, batch)
            return Evaluated(*passes.verdict, gradient.pullback(passes.score(), problem, wanted))
        chain = Chain.of(problem, batch)
        h, peaks = self.recursions.initial_likelihood(chain)
        return Evaluated(*_verdict(chain, batch, bayes(chain.initial, h), peaks), None)

    def score(self, problem: Problem, batch: torch.Size) -> Problem:
        """The gradient of each series and step."""
        return _Passes(self.recursions, problem, batch).score()

    def smooth(self, problem: Problem, batch: torch.Size, transitions: bool) -> Smoothed:
        """The smoothed laws."""
        passes = _Passes(self.recursions, problem, batch)
        links = None
        if transitions:
            links = batch_first(compressed(passes.steps.posterior), batch)._parts()
        return smoothed(passes.verdict, passes.marginals, batch, links)

    def filter(self, problem: Problem, batch: torch.Size) -> Filtered:
        """The filtered laws, under a proper prior."""
        chain = Chain.of(problem, batch)
        laws = self.recursions.filtered(chain, as_transition(chain.initial))
        transition, seen = chain.step()
        h = pull_back(compose(take(laws, slice(-1)), transition), seen)
        terms = h.log_prob(h.y_bar[..., :0])
        _, cov_sqrt, mean = take(laws, slice(1, None))._parts()
        terms, mean, cov_sqrt = batch_first((terms, mean, cov_sqrt), batch)
        return Filtered(terms, terms.detach().sum(-1) * 0, mean, cov_sqrt)
