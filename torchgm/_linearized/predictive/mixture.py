"""The law of an observation whose signal is Gaussian: its family, mixed over the signal."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D
from torch.nn.functional import pad

from ..._algebra.arrays import row_norms
from ..._algebra.conventions import takes_value
from ..._algebra.gaussian import Gaussian
from ..._algebra.predictive import NonGaussian
from ..._algebra.seeded import Seeded
from ..laws import Family
from ..solver.variational import hermite

_REACH = 6.5  # standard deviations of the signal that the grid covers
_MOST_NODES = 1025
_DRAWS = 20_000  # for the quantiles of a family with no distribution function here


@cache
def _distribution_functions() -> dict[type, tuple[tuple[str, ...], Callable[..., Any]]]:
    """For each family, its parameters, and `P(Y <= y)` on arrays. torch has few of these."""
    from scipy import special as f  # slow to import

    def binomial(y: Any, n: Any, logits: Any) -> Any:
        below = f.betainc((n - y).clip(min=1), y + 1, f.expit(-logits))
        return below * (y < n) + (y >= n)

    return {
        D.Poisson: (("rate",), f.pdtr),
        D.Bernoulli: (("logits",), lambda y, logits: binomial(y, 1 + 0 * y, logits)),
        D.Binomial: (("total_count", "logits"), binomial),
        D.NegativeBinomial: (
            ("total_count", "logits"),
            lambda y, size, logits: f.betainc(size, y + 1, f.expit(-logits)),
        ),
        D.Gamma: (("concentration", "rate"), lambda y, a, b: f.gammainc(a, (b * y).clip(min=0))),
        D.Exponential: (("rate",), lambda y, rate: -f.expm1(-(rate * y).clip(min=0))),
        D.Normal: (("loc", "scale"), lambda y, loc, scale: f.ndtr((y - loc) / scale)),
        D.StudentT: (("df", "loc", "scale"), lambda y, df, a, b: f.stdtr(df, (y - a) / b)),
    }


def centre_of(law: D.Distribution) -> str:
    """The attribute that serves as the mean. Tails may be too heavy for there to be one."""
    return "loc" if isinstance(law, D.StudentT | D.Cauchy) else "mean"


class Mixture(NonGaussian):
    """The law of each entry of `y ~ family(s)`, for a Gaussian signal `s`, taken one by one.

    Args:
        signal: Over the last few of the steps that the family covers, `[..., H]`.
        like: `[..., T, m]`, for all the steps that the family covers.
    """

    def __init__(self, family: Family, signal: Gaussian, like: Tensor, dtype: torch.dtype) -> None:
        self._family, self._signal, self._steps = family, signal, like.shape[-2]
        self._known, self._lost = signal.determined, signal.mean.isnan()  # as it has no mode
        self._centre = signal.mean.where(self._known & ~self._lost, 1)
        self._spread = row_norms(signal.cov_sqrt).where(self._known & ~self._lost, 0)
        nodes, weights = like.new_tensor(hermite()).unbind(-1)
        try:
            means, variances = self._at_nodes(nodes, (centre_of(self._probe), "variance"))
        except NotImplementedError:
            means = variances = self._centre.new_full((len(nodes), *self._centre.shape), math.nan)
        mean = torch.tensordot(weights, means, 1)
        variance = torch.tensordot(weights, variances + (means - mean).square(), 1)
        stddev = variance.nan_to_num(math.inf, math.inf).sqrt()
        basis = None if self._known.all() else torch.diag_embed((~self._known).to(dtype))
        mean, stddev = (x.where(~self._lost, math.nan).to(dtype) for x in (mean, stddev))
        super().__init__(mean, torch.diag_embed(stddev), basis)

    def _out(self, x: Tensor) -> Tensor:
        return x.where(~self._lost, math.nan).to(self.mean.dtype)

    def __repr__(self) -> str:
        return f"Mixture({type(self._probe).__name__}, mean={list(self.mean.shape)})"

    @staticmethod
    def _law(family: Family, signal: Tensor, steps: int) -> D.Distribution:
        return family(pad(signal, (0, 0, steps - signal.shape[-2], 0), value=1.0))

    @staticmethod
    def draw(family: Family, signal: Tensor, steps: int) -> Tensor:
        """Observations for the signal of the last few of so many steps."""
        law = Mixture._law(family, signal, steps)
        return (law.rsample() if law.has_rsample else law.sample())[..., -signal.shape[-2] :, :]

    @cached_property
    def _probe(self) -> D.Distribution:
        return self._law(self._family, self._centre, self._steps)

    @property
    def is_discrete(self) -> bool:
        return bool(self._probe.support and self._probe.support.is_discrete)

    def at_centre(self) -> Tensor:
        """The family's mean at the signal's."""
        return self._at_nodes(self._centre.new_zeros(1), (centre_of(self._probe),))[0][0]

    def _at_nodes(self, nodes: Tensor, names: Sequence[str]) -> list[Tensor]:
        """Attributes of the family, `[N, ..., H, m]`, at signals so many deviations out."""
        H, found = self._centre.shape[-2], []
        for block in nodes.split(max(2**20 * H // (self._centre.numel() * self._steps), 1)):
            signal = self._centre + block.reshape(-1, *[1] * self._centre.ndim) * self._spread
            law = self._law(self._family, signal, self._steps)
            found.append([getattr(law, name)[..., -H:, :].clone() for name in names])
        return [torch.cat(parts) for parts in zip(*found, strict=True)]

    def _grid(self, most: int = _MOST_NODES) -> tuple[Tensor, Tensor]:
        """Even nodes and their weights, close enough for the family to move little between."""
        try:
            means, stds = self._at_nodes(self._centre.new_tensor([0, 0.01, 2]), ("mean", "stddev"))
            sharpness = ((means[1] - means[0]).abs() / stds[0] * 100).nan_to_num(most, most)
            sharpness = sharpness.where(stds[0].isfinite(), most) + (
                stds[2] / stds[0]
            ).log().abs().nan_to_num(0, 0)
            wanted = 33 + 40 * float(sharpness.max())
        except NotImplementedError:
            wanted = most
        nodes = torch.linspace(-_REACH, _REACH, int(min(wanted, most))).to(self._centre)
        return nodes, (-nodes.square() / 2).softmax(0)

    @torch.no_grad()
    def distribution_function(self, most: int = _MOST_NODES) -> Callable[[Tensor], Tensor]:
        """`P(Y <= y)` for each entry, by quadrature on at most so many nodes."""
        if type(self._probe) not in _distribution_functions():
            return lambda y: (self._sorted_draws <= y).sum(0).add(0.5).to(y) / (_DRAWS + 1)
        names, function = _distribution_functions()[type(self._probe)]
        nodes, weights = self._grid(most)
        parameters = [x.cpu().numpy() for x in self._at_nodes(nodes, names)]
        discrete = self.is_discrete

        def below(y: Tensor) -> Tensor:
            with np.errstate(invalid="ignore"):  # a law with no width has no rank
                values = function((y.clamp(min=0) if discrete else y).cpu().numpy(), *parameters)
            mixed = torch.tensordot(weights, torch.from_numpy(values).to(weights), 1)
            return mixed * (y >= 0) if discrete else mixed

        return below

    @cached_property
    def _below(self) -> Callable[[Tensor], Tensor]:
        return self.distribution_function()

    @torch.no_grad()
    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        """For counts, the least whole number that has at least `p` at or below it."""
        self._signal.quantile(p)  # checks the levels
        levels = torch.as_tensor(p, dtype=self._centre.dtype, device=self._centre.device)
        if type(self._probe) in _distribution_functions():
            found = torch.stack([self._invert(float(level)) for level in levels.flatten()])
        else:
            found = self._sorted_draws[(levels.flatten() * _DRAWS).long()]
        found = found.reshape(*levels.shape, *self._centre.shape)
        side = (levels - 0.5).reshape(*levels.shape, *[1] * self._centre.ndim)
        least = getattr(self._probe.support, "lower_bound", -math.inf)
        unknown = (side * math.inf).clamp(min=least if isinstance(least, int | float) else None)
        return self._out(found.where(self._known, unknown))

    def _invert(self, level: float) -> Tensor:
        """Widen a bracket about a guess until it holds the quantile, then halve it."""
        z = self._centre.new_tensor([level, 0.5]).mul(2).sub(1).erfinv() * math.sqrt(2)
        (guesses,) = self._at_nodes(z, (centre_of(self._probe),))
        width = getattr(self._probe, "scale", None)
        width = (self._probe.stddev if width is None else width)[..., -guesses.shape[-2] :, :]
        width = width + (guesses[0] - guesses[1]).abs() / 4
        guess, discrete = guesses[0], self.is_discrete
        if discrete:
            guess, width = guess.round(), width.ceil().clamp(min=1)
        low, high = guess - width, guess + width
        for _ in range(200):
            above, under = self._below(low) >= level, self._below(high) < level
            if not (above | under).any():
                break
            width = 2 * width
            low, high = (
                torch.where(above, low - width, high.where(under, low)),
                torch.where(under, high + width, low.where(above, high)),
            )
        # Low quantiles of a skewed law lie orders of magnitude below its width.
        positive = not discrete and getattr(self._probe.support, "lower_bound", None) == 0
        if positive:
            low = low.clamp(min=torch.finfo(low.dtype).tiny)
        for _ in range(100 if discrete else 40 if positive else 30):
            if discrete and not (high - low > 1).any():
                break
            middle = low.sqrt() * high.sqrt() if positive else (low + high) / 2
            middle = middle.floor() if discrete else middle
            reached = self._below(middle) >= level
            low, high = low.where(reached, middle), middle.where(reached, high)
        return high + 0.0  # no negative zero

    @cached_property
    def _sorted_draws(self) -> Tensor:
        with Seeded():
            return torch.cat([self._draws((_DRAWS // 40,)) for _ in range(40)]).sort(0).values

    def _draws(self, sample_shape: Sequence[int]) -> Tensor:
        signal = Gaussian(self._centre, self._signal.cov_sqrt.nan_to_num()).rsample(sample_shape)
        return self.draw(self._family, signal, self._steps)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, `[*sample_shape, ..., m]`. They are differentiable if the family's are."""
        self._require_proper("samples")
        return self._out(self._draws(sample_shape))

    @takes_value
    def log_prob(self, x: Tensor) -> Tensor:
        """The sum of the entries' own log-densities: `[..., m]` to `[...]`."""
        self._require_proper("density")
        H, terms = self._centre.shape[-2], []
        x = pad(
            x.to(self._centre).expand(*x.shape[:-2], H, -1), (0, 0, self._steps - H, 0), value=1
        )
        with torch.no_grad():
            nodes, weights = self._grid()
        for node, weight in zip(nodes, weights, strict=True):
            law = self._law(self._family, self._centre + node * self._spread, self._steps)
            terms.append(law.log_prob(x)[..., -H:, :] + weight.log())
        return self._out(torch.stack(terms).logsumexp(0)).sum(-1)
