"""Student-t noise about the signal, by expectation propagation on the means.

Laplace's approximation fails here, since the log-density curves upwards at an outlier. The
stand-in instead observes `y` itself, with a precision for each step. That precision gives the
signal the mean that it has under the t density at this step and the stand-in at all the others.
It is always positive, and unlike a weight from the residual it does not reinforce itself.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Cauchy, Distribution, StudentT
from torch.nn.functional import pad

from ..._algebra.flat import LOG_2PI
from ..._algebra.linear_gaussian import LinearGaussian
from ..._inference.posterior import Posterior
from ..laws import GeneralizedLinear
from .densities import beyond_stirling, unchecked
from .family import FamilyTerm
from .points import ExpansionPoint
from .terms import Expansion, Tangent, total

_NODES = 48


def as_student(law: GeneralizedLinear, probe: Distribution) -> GeneralizedLinear | None:
    """The same law with the centre for its signal, if it is a t whose centre alone is affine in it.

    `probe` is the family at a signal of ones.
    """
    if not isinstance(probe, StudentT | Cauchy):
        return None
    others: list[Any] = [law.family(torch.full_like(probe.loc, x)) for x in (0.0, 2.7, -31.4)]
    (df, scale), shift = _shape(probe), others[0].loc
    slope = probe.loc - shift
    for other, x in zip(others[1:], (2.7, -31.4), strict=True):
        same = all(map(torch.equal, (df, scale), _shape(other)))
        if not (same and torch.allclose(other.loc, shift + x * slope)):
            return None
    if not (slope.requires_grad or shift.any()) and (slope == 1).all():
        return law
    offset = shift if law.offset is None else shift + slope * law.offset
    family = partial(unchecked, lambda s: StudentT(df, s, scale))
    return GeneralizedLinear(slope[..., None] * law.matrix, family, offset)


def _shape(law: Distribution) -> tuple[Tensor, Tensor]:
    assert isinstance(law, StudentT | Cauchy)
    return law.df if isinstance(law, StudentT) else torch.ones_like(law.scale), law.scale


def running_median(y: Tensor) -> Tensor:
    """Of five steps about each, for `[..., T, m]` with gaps."""
    return pad(y, (0, 0, 2, 2), value=torch.nan).unfold(-2, 5, 1).nanmedian(-1).values


class StudentTerm(FamilyTerm):
    """The sites are the logarithms of the precisions, in units of `1 / scale^2`."""

    newton = False
    needs_posterior = True

    def __init__(self, law: GeneralizedLinear, y: Tensor, probe: Distribution) -> None:
        super().__init__(law, y, probe)
        self.df, self.scale = (x.to(y.dtype) for x in _shape(probe))

    def _sites_about(self, signal: Tensor) -> Tensor:
        square = ((self.filled - signal) / self.scale).square()
        return self.observed(((self.df + 1) / (self.df + 1 + square)).log())

    def sites_on(self, states: Tensor) -> Tensor:
        return self._sites_about(self.signal(states))

    def first_sites(self) -> Tensor:
        # From equal weights, the first pass would follow each outlier, and blame its neighbours.
        return self._sites_about(running_median(self.y))

    def unit(self, sites: Tensor) -> Tensor:
        return self.y.new_ones(())

    def expand(self, point: ExpansionPoint) -> Expansion:
        assert point.sites is not None
        return _Reweighted(self, point.sites)


class _Reweighted(Expansion):
    def __init__(self, term: StudentTerm, log_precision: Tensor) -> None:
        self.term, self.log_precision = term, log_precision
        self.std = term.scale * (-log_precision / 2).exp()
        self.sound = total(self.std.detach().log()).isfinite()
        law = LinearGaussian.diagonal(term.law.matrix, self.std, term.law.offset)
        super().__init__(Tangent(law), term.y)

    def _over_precisions(self, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor]:
        """A t is a Gaussian whose precision `p` has a gamma law. Take a grid of `p` at each step.

        Returns `[..., T, m, nodes]`: `p`; the factor by which it would change the signal's
        precision; and the logarithm of its term in `E[t(y | s) / N(y; s, 1 / w)]`.
        """
        term, C = self.term, self.law.matrix
        residual = term.observed((term.filled - term.signal(posterior.mean)) / term.scale)
        variance = term.observed(((C @ posterior.cov) * C).sum(-1) / term.scale.square())
        square, variance = residual.square()[..., None], variance[..., None]
        half, log_w = term.df[..., None] / 2, self.log_precision[..., None]
        others = (1 - log_w.exp() * variance).clamp(min=1e-12)  # their share of the precision
        with torch.no_grad():
            # All peaks lie between the fixed points that this map reaches from zero and infinity.
            ends = torch.cat([torch.zeros_like(square), (1 + 0.5 / half).expand_as(square)], -1)
            for _ in range(4):
                factor = torch.addcmul(others, ends, variance)
                ends = (2 * half + 1) / (2 * half + (square / factor + variance) / factor)
            low = ends[..., :1].log() - 7 * half.rsqrt() - 12 / (half + 0.5)
            high = (ends[..., 1:] * (1 + 7 * half.rsqrt() + 20 / half)).log()
            log_p = torch.lerp(low, high, torch.linspace(0, 1, _NODES).to(low))
            log_step = ((high - low) / (_NODES - 1)).log()
        p = log_p.exp()
        factor = torch.addcmul(others, p, variance)
        constant = log_step + (half.log() - LOG_2PI - log_w) / 2 - beyond_stirling(half)
        ratio = log_p - factor.log() - (p - log_w.exp()) * square / factor
        return p, factor, ratio / 2 + half * (log_p + 1 - p) + constant

    def next_sites(self, posterior: Posterior) -> Tensor:
        p, factor, terms = self._over_precisions(posterior)
        weights = terms.softmax(-1) / factor
        return self.term.observed(((weights * p).sum(-1) / weights.sum(-1)).log())

    def correction(self, posterior: Posterior | None) -> Tensor:
        """Put the true density back at each step in turn, with the stand-in at all the others."""
        assert posterior is not None
        return total(self.term.observed(self._over_precisions(posterior)[2].logsumexp(-1)))

    def log_ratio(self, path: Tensor) -> Tensor:
        term = self.term
        signal = term.signal(path[..., 1:, :])
        stand_in = -(((term.filled - signal) / self.std).square() + LOG_2PI) / 2 - self.std.log()
        return total(term.observed(term.log_density(signal) - stand_in))
