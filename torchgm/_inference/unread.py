"""Results under `on_error="nan"`, for which nothing is read back from a device."""

import math
from collections.abc import Callable
from contextlib import suppress
from operator import is_
from typing import TypeVar

from torch import Tensor

from .._algebra.errors import NumericalError
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.steps import observed, pull_back
from .._algebra.transforms import UNREAD
from .._engines.dispatch import Request
from .._engines.problem import Started
from . import information
from .posterior import _OF_THE_STATES, Posterior, Prior, _reference_divergence

R = TypeVar("R")


def or_nan(task: Callable[[], R], on_cpu: bool) -> R:
    """To read is free on the CPU, so there only bad numbers leave the usual path."""
    if on_cpu:
        with suppress(NumericalError):
            return task()
    token = UNREAD.set(True)
    try:
        return task()
    finally:
        UNREAD.reset(token)


def own_divergence(posterior: Posterior) -> Tensor:
    """From the prior that it came from: `E[log p(y | x)] - log p(y)`."""
    request, result = posterior._request, posterior._result
    if isinstance(posterior, _Unread):
        L, problem = posterior._x.cov_sqrt, request.problem
        seen = observed(problem.observation(), problem.y, gaps=True)
        h = pull_back(LinearGaussian(L, L[..., :0], posterior._x.mean), seen)
        terms = h.log_c - (h.y_bar.square().sum(-1) + h.C_bar.square().sum((-2, -1))) / 2
        return terms.sum(-1) - result.value
    if isinstance(result, Started):
        own = information.own_divergence(request, result, _reference_divergence)
        if own is not None:
            return own
    return posterior._path.kl_divergence(request.problem)


class _Unread(Posterior):
    def _divergence(self, prior: Prior) -> Tensor:
        same = all(map(is_, prior._state_tensors(), self._sources or ()))
        if not same or (prior.prior_on == "x1") != self._prior_on_first:
            return super()._divergence(prior)
        now, value = or_nan(lambda: prior._problem(self._given.y), False), own_divergence(self)
        for name in _OF_THE_STATES:
            if (x := getattr(now, name)) is not None:  # an optimiser may have moved it since
                value = value.masked_fill(
                    (x - getattr(self._given, name)).nan_to_num().any(), math.nan
                )
        return value


def posterior(
    request: Request, first: bool, two_filter: bool = False, model: Prior | None = None
) -> Posterior:
    """Of the kind that the present mode needs."""
    if UNREAD.get():
        return _Unread(request, first, False, model)
    return Posterior(request, first, two_filter, model)
