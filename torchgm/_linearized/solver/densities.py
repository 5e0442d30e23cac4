"""Log-densities where torch's own are too slow for a loop, or lose their digits."""

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Binomial, Distribution, Gamma, NegativeBinomial, Poisson
from torch.nn.functional import logsigmoid
from torch.overrides import TorchFunctionMode

from ..._algebra.flat import LOG_2PI

R = TypeVar("R")


class _AllValid(TorchFunctionMode):
    """Passes the checks of `torch.distributions` in this thread. Their own switch is global."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        check = func is getattr(torch, "_is_all_true", None) or (
            func is Tensor.all  # which older torch checks with
            and sys._getframe(1).f_globals.get("__name__") == "torch.distributions.distribution"
        )
        return True if check else func(*args, **(kwargs or {}))


def unchecked(function: Callable[[Tensor], R], x: Tensor) -> R:
    """`function(x)`, where a distribution gives NaN for a bad trial point, and does not raise."""
    try:
        return function(x)
    except ValueError:  # rare, and the mode slows every operation
        with _AllValid():
            return function(x)


def beyond_stirling(x: Tensor) -> Tensor:
    """`lgamma(x)` less Stirling's `(x - 1/2) log x - x + log(2 pi) / 2`."""
    low, high = x.clamp(max=50), x.clamp(min=50).reciprocal()
    series = high * (1 / 12 - high.square() * (1 / 360 - high.square() / 1260))
    return torch.where(x > 50, series, low.lgamma() - (low - 0.5) * low.log() + low - LOG_2PI / 2)


def _compact(x: Tensor) -> Tensor:
    """`x` without the copies that broadcasting made."""
    return x[tuple(slice(None if stride else 1) for stride in x.stride())]


class Observed:
    """Data `y`, with no gaps, whose log-density is wanted under one law after another.

    `filled` marks where there were gaps. The result there means nothing.
    """

    def __init__(self, y: Tensor, filled: Tensor | None = None) -> None:
        self.y, self._filled = y, filled

    def log_density(self, law: Distribution) -> Tensor:
        """Of each entry."""
        y = self.y
        if type(law) is Poisson:  # whose own spends most of its time on the factorials
            return self.poisson(law.rate)
        if type(law) is NegativeBinomial:  # whose own cancels as it nears a Poisson
            size, logits = _compact(law.total_count), law.logits
            ways = (size - 0.5) * (y / size).log1p() + y * (size / self._nonzero).log1p()
            ways = ways + beyond_stirling(size + y) - beyond_stirling(size) + self._poisson_peak
            return y * logsigmoid(logits) + size * logsigmoid(-logits) + ways
        if type(law) is Binomial:  # whose own rounds the part that moves to the size of log(n!)
            rest, logits = law.total_count - y, law.logits
            ways = (law.total_count + 1).lgamma() - (rest + 1).lgamma() - (y + 1).lgamma()
            return y * logsigmoid(logits) + rest * logsigmoid(-logits) + ways
        if type(law) is Gamma and self._filled is not None:  # of no exposure, its rate is infinite
            law = Gamma(law.concentration, law.rate.masked_fill(self._filled, 1), False)
        return unchecked(law.log_prob, y)

    def poisson(self, rate: Tensor) -> Tensor:
        if not self._large:
            return (self._less_factorial - rate).addcmul_(self.y, rate.log())
        # About its peak, since terms of the size of `y log y` would drown the changes.
        excess = rate - self.y
        near = excess.abs() < self.y / 2
        ratio = (excess / self._nonzero).where(near, 0).log1p()
        ratio = ratio.where(near, (rate / self._nonzero).log())
        return self.y * ratio - excess + self._poisson_peak

    @cached_property
    def _large(self) -> bool:
        return bool(self.y.numel() and self.y.amax() > 1000)

    @cached_property
    def _less_factorial(self) -> Tensor:
        """`-log y!`, for which a table is quicker."""
        if self.y.requires_grad:
            return -(self.y + 1).lgamma()
        return torch.arange(1, 1002).to(self.y).lgamma().neg().take(self.y.long())

    @cached_property
    def _nonzero(self) -> Tensor:
        return self.y.where(self.y > 0, 1)

    @cached_property
    def _poisson_peak(self) -> Tensor:
        """The log-density at a rate of `y`."""
        y = self._nonzero
        return (-(y.log() + LOG_2PI) / 2 - beyond_stirling(y)).where(self.y > 0, 0)
