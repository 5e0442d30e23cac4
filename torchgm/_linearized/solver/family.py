"""Observations from a family of distributions, by Laplace's approximation."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import Distribution, Poisson
from torch.nn.functional import avg_pool1d

from ..._algebra.flat import LOG_2PI
from ..._algebra.linear_gaussian import LinearGaussian
from ..._engines.diagnosis import where
from ..._inference.deferred import GradMode
from ..._inference.posterior import Posterior
from ..derivatives.calculus import is_exponential, two_derivatives
from ..laws import GeneralizedLinear
from .densities import Observed
from .layout import matvec
from .points import ExpansionPoint
from .terms import Expansion, Line, Tangent, Term, total


class FamilyTerm(Term):
    """Where the log-density has slope `g` and curvature `-w` at the signal `s`, the stand-in
    observes `s + g / w` with variance `1 / w`. The sites are the signal.

    Args:
        y: `[..., T, m]`, with every batch axis.
        probe: The family at any signal of that shape.
    """

    def __init__(self, law: GeneralizedLinear, y: Tensor, probe: Distribution) -> None:
        self.law, self.y, self.missing = law, y, y.isnan()
        self.has_gaps = bool(self.missing.any())
        self.filled = _within_support(probe, y, self.missing)
        self._data = Observed(self.filled, self.missing if self.has_gaps else None)
        self._typical: Tensor | None = None
        self.discrete = bool(getattr(_support(probe), "is_discrete", False))
        self.log_link = type(probe) is Poisson and is_exponential(self._rate, y)

    def signal(self, states: Tensor) -> Tensor:
        """`[..., T, n]` to `[..., T, m]`."""
        signal = matvec(self.law.matrix, states)
        return signal if self.law.offset is None else signal + self.law.offset

    def observed(self, x: Tensor, otherwise: float = 0.0) -> Tensor:
        """`x`, with `otherwise` in the gaps."""
        return x.masked_fill(self.missing, otherwise) if self.has_gaps else x

    def log_density(self, signal: Tensor) -> Tensor:
        """Of each entry, and anything in the gaps."""
        law = self.law.family(self.observed(signal, 1.0))  # far into a gap, the signal may overflow
        return self._data.log_density(law)

    def derivatives(self, signal: Tensor) -> tuple[Callable[[], Tensor], Tensor, Tensor]:
        """A way to the log-density, its slope, and minus its second derivative."""
        if self.log_link:  # autograd would take five times as long
            rate = self._rate(self.observed(signal, 1.0))
            return lambda: self._data.poisson(rate), self.filled - rate, rate
        # Autograd finds no curvature at a kink that cancels, as Binomial has at logits of zero.
        value, slope, second = two_derivatives(self.log_density, signal + 1e-30)
        return lambda: value, slope, -second

    def _rate(self, signal: Tensor) -> Tensor:
        return cast(Poisson, self.law.family(signal)).rate

    def sites_on(self, states: Tensor) -> Tensor:
        """The sites that go with a path `[..., T, n]`."""
        return self.observed(self.signal(states))

    def first_sites(self) -> Tensor:
        """A signal that suits the data, if the link is a logarithm or the identity."""
        one = self.law.family(torch.ones_like(self.y))
        attempts: list[tuple[str, Callable[[Tensor], Tensor]]] = [
            ("mean", torch.log),
            ("mean", torch.positive),
            ("variance", torch.log),
        ]
        for moment, link in attempts:
            with suppress(NotImplementedError):
                target = self._local_average(self.y if moment == "mean" else self.y.square())
                if link is torch.log:
                    least = target.mean(-2, keepdim=True).clamp(max=1) / 10
                    target = target.where(target > 0, least.where(least > 0, 0.1))
                if self.log_link:
                    return self.observed(1 + (target / one.mean).log())
                two = self.law.family(torch.full_like(self.y, 2.0))
                a, b, target = link(getattr(one, moment)), link(getattr(two, moment)), link(target)
                signal = self.observed(1 + (target - a) / (b - a))
                miss = link(getattr(self.law.family(signal), moment)) - target
                if (self.observed(miss.abs() - 1e-3 * (1 + target.abs())) <= 0).all():
                    return signal
        return torch.zeros_like(self.y)

    def _local_average(self, y: Tensor) -> Tensor:
        """A mean over each value's neighbours in which it counts most, and anything in the gaps."""

        def pooled(x: Tensor) -> Tensor:
            return avg_pool1d(x.mT.reshape(-1, x.shape[-2]), 15, 1, 7).reshape(x.mT.shape).mT

        values = y.nan_to_num()
        return (pooled(values) / pooled((~y.isnan()).to(y)).clamp(min=0.01)).lerp(values, 0.1)

    def typical_curvature(self, curvature: Tensor | None = None) -> Tensor:
        """`[..., 1, m]`, from the first expansion."""
        if self._typical is None:
            assert curvature is not None
            mean = self.observed(curvature.detach().abs()).mean(-2, keepdim=True)
            self._typical = mean.where((mean > 0) & mean.isfinite(), 1)
        return self._typical

    def unit(self, sites: Tensor) -> Tensor:
        """A change in the sites that matters."""
        return self.typical_curvature().rsqrt().minimum(1 + sites.abs().amax(-2, keepdim=True))

    def expand(self, point: ExpansionPoint) -> Expansion:
        assert point.sites is not None
        return Parabola(self, point.sites)


class Parabola(Expansion):
    """The log-density of each entry, to second order about `signal`."""

    def __init__(self, term: FamilyTerm, signal: Tensor) -> None:
        self.term, self.signal, self._mode = term, signal, GradMode()
        self._value, slope, curvature = self._derivatives()
        self.slope = term.observed(slope)
        typical, curvature = term.typical_curvature(curvature), term.observed(curvature, 1.0)
        self.weight = self._floored(curvature, typical)
        law, y = self._stand_in()
        # A rate of zero has a finite slope, and any other family may be undefined and have one.
        check = curvature.amin((-2, -1)).log() if term.log_link else total(self.value.detach())
        self.sound = (total(y.detach()) + check).isfinite()
        super().__init__(Tangent(law), self._with_gaps(y))

    def _derivatives(self) -> tuple[Callable[[], Tensor], Tensor, Tensor]:
        return self.term.derivatives(self.signal)

    @cached_property
    def value(self) -> Tensor:
        """The log-density of each entry, which most passes do without."""
        return self._mode.run(lambda: self.term.observed(self._value()))

    def _floored(self, curvature: Tensor, typical: Tensor) -> Tensor:
        # A Gaussian needs some curvature. The first floor keeps half the digits of the likelihood,
        # from which `slope^2 / weight` cancels. The second keeps a signal that runs off to
        # infinity moving, where rounding would halt it as if at a mode.
        slope, share = self.slope.detach(), torch.finfo(curvature.dtype).eps ** 0.5
        if slope.numel() and curvature.amin() > share * max(map(abs, slope.aminmax())) ** 2 + 1e-10:
            return curvature
        floor = (share * slope.square()).minimum(typical.clamp(min=1))  # vast counts, far off
        floor += 1e-10 * typical.clamp(max=1)
        self.newton = not (curvature.detach() < -floor).any()
        return torch.maximum(curvature, floor)

    def _stand_in(self) -> tuple[LinearGaussian, Tensor]:
        """Its law, and what it observes, with anything finite in the gaps."""
        law = self.term.law
        z = torch.addcdiv(self.signal, self.slope, self.weight)
        return LinearGaussian.diagonal(law.matrix, self.weight.rsqrt(), law.offset), z

    def _with_gaps(self, y: Tensor) -> Tensor:
        return self.term.observed(y, torch.nan)

    def next_sites(self, posterior: Posterior) -> Tensor | None:
        return self.term.sites_on(posterior.mean)

    def sites_from(self, score: Tensor) -> Tensor:
        """`next_sites`, given the gradient of the stand-in's log-likelihood in its data."""
        return self.term.observed(torch.addcdiv(self.signal, self.slope + score, self.weight))

    def correction(self, posterior: Posterior | None) -> Tensor:
        stand_in = self.weight.log() - self.slope.square() / self.weight - LOG_2PI
        return total(self.value - self.term.observed(stand_in) / 2)

    def _beyond_parabola(self, signal: Tensor, value: Tensor) -> Tensor:
        step = self.term.observed(signal - self.signal)
        return total(value - self.value - step * (self.slope - self.weight * step / 2))

    def log_ratio(self, path: Tensor) -> Tensor:
        signal = self.term.signal(path[..., 1:, :])
        value = self.term.observed(self.term.log_density(signal))
        return self.correction(None) + self._beyond_parabola(signal, value)

    def along(self, step: ExpansionPoint) -> Line:
        def surprise(there: Expansion, share: Tensor) -> Tensor:
            assert isinstance(there, Parabola)
            return self._beyond_parabola(there.signal, there.value)

        assert step.sites is not None
        return Line(total(self.weight * step.sites.square()), surprise)


def _support(probe: Distribution) -> Any:
    with suppress(NotImplementedError):
        return probe.support


def _within_support(probe: Distribution, y: Tensor, missing: Tensor) -> Tensor:
    """`y`, checked, with a value in each gap that the family can take."""
    if (support := _support(probe)) is None:
        return y.masked_fill(missing, 1.0)
    outside = ~(support.check(y) | missing)
    if outside.any():
        raise ValueError(
            f"y is {y[outside][0].item():g}{where(outside.any(-1))}, which is outside the support "
            f"of {type(probe).__name__}; use NaN for a missing value"
        )
    for value in (0.5, 1.0, 0.0, 2.0) if missing.any() else ():
        y = y.masked_fill(y.isnan() & support.check(y.new_tensor(value)), value)
    return y.where(~y.isnan(), probe.sample()) if y.isnan().any() else y
