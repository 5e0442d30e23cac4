"""The Gaussian posterior that is nearest the true one in KL(q || p), for a family.

It is Laplace's, but for slopes and curvatures that are averaged over each signal's own law. So
it feels a bound that lies far from the mode, and keeps to its side of it.
"""

from collections.abc import Callable
from functools import cache

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from ..._algebra.arrays import row_norms
from ..._inference.posterior import Posterior
from .family import FamilyTerm, Parabola
from .points import ExpansionPoint
from .terms import Expansion, Line


@cache
def hermite() -> list[tuple[float, float]]:
    """Nodes and weights for a standard normal."""
    nodes, weights = hermegauss(48)
    return list(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


class VariationalTerm(FamilyTerm):
    """The sites are the signal's means, and beside them its standard deviations.

    Args:
        chosen: `[...]`. The other series keep Laplace's posterior.
    """

    newton = False
    needs_posterior = True

    def __init__(self, term: FamilyTerm, chosen: Tensor) -> None:
        vars(self).update(vars(term))
        self.chosen = chosen[..., None, None]

    def unit(self, sites: Tensor) -> Tensor:
        return self.y.new_ones(())

    def expand(self, point: ExpansionPoint) -> Expansion:
        assert point.sites is not None
        return _Averaged(self, *point.sites.chunk(2, -1))


class _Averaged(Parabola):
    term: VariationalTerm

    def __init__(self, term: VariationalTerm, signal: Tensor, spread: Tensor) -> None:
        self.spread = spread
        super().__init__(term, signal)

    def _derivatives(self) -> tuple[Callable[[], Tensor], Tensor, Tensor]:
        if self.term.log_link:
            return self.term.derivatives(self.signal + self.spread.square() / 2)
        nodes, weights = self.signal.new_tensor(hermite()).unbind(-1)
        signals = self.signal + nodes.reshape(-1, *[1] * self.signal.ndim) * self.spread
        value, *found = self.term.derivatives(signals)
        slope, curvature = (torch.tensordot(weights, x, 1) for x in found)
        return lambda: torch.tensordot(weights, value(), 1), slope, curvature

    def next_sites(self, posterior: Posterior) -> Tensor:
        term, now = self.term, self.spread
        wanted = term.observed(row_norms(term.law.matrix @ posterior.cov_sqrt)) * term.chosen
        # The curvature grows like `exp(spread^2 / 2)`, so full steps would overshoot by far.
        pace = 1 / (1 + (1 + now.abs()) * now.maximum(wanted) / 2).detach()
        return torch.cat([term.sites_on(posterior.mean), now.lerp(wanted, pace)], -1)

    def along(self, step: ExpansionPoint) -> Line:
        return Line(0.0)
