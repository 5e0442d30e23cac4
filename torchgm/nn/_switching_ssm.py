"""A switching state-space model whose every matrix is learned."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from .._algebra.arrays import diagonal, eye, hstack, matvec, row_norms, widen
from .._algebra.linear_gaussian import LinearGaussian
from .._regimes.autoregression import complete
from .._regimes.model import JumpMarkov
from . import _statistics as statistics
from ._base import Values
from ._checks import check_count, check_use
from ._entrywise import Real, Triangular
from ._layers import InitialLayer
from ._regime_starts import noise_of, peaks, regress, shortened
from ._switching import WITH_REGIMES, Switching
from ._traits import Traits

_LAWS = ("transition", "observation")


class SwitchingSSM(Switching, as_declared=True):
    """A `JumpMarkov` with learned `chances` of switching, and a learned `initial` law of `x_0`.

    Its `transition` and its `observation` each have a `matrix`, an `offset`, a triangular `factor`
    of the noise's covariance, and with inputs an `input_matrix`. Those that switch have a leading
    axis of regimes, which a fit orders by their noise. The likelihood is Kim's approximation.

    Args:
        regimes, state_dim, obs_dim: The numbers of regimes, of states and of columns.
        recurrent: Whether the switches depend on the filtered state, through a learned `feedback`.
        switching: "transition", "observation", or both.
        input_dim: The number of inputs, which drive both the states and the observations.
        num_series: None to share the parameters, or the number of series with a set each.
        values: Starting values by name, as for `assign`.
        frozen: Fixed values by name, as for `freeze`.
    """

    def __init__(
        self,
        regimes: int,
        state_dim: int,
        obs_dim: int,
        recurrent: bool = False,
        *,
        switching: str | Sequence[str] = ("transition",),
        input_dim: int = 0,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        sizes = {"obs_dim": obs_dim, "input_dim": input_dim, "num_series": num_series}
        super().__init__(regimes, switching, _LAWS, **sizes)
        self.state_dim = n = check_count("state_dim", state_dim)
        self.feedback = Real(*self._shape("feedback", True, n)) if recurrent else None
        self.initial = InitialLayer(n)
        for law, d in zip(_LAWS, (n, obs_dim), strict=True):
            self.add_module(law, layer := nn.Module())
            for name, shape in ("matrix", [n]), ("offset", []), ("input_matrix", [input_dim]):
                if all(shape):
                    x = Real(*self._shape(f"{law}.{name}", law in self.switching, d, *shape))
                    x.start(torch.randn(x.shape) / (2 * n**0.5))  # so that no two regimes are alike
                    layer.add_module(name, x)
            layer.factor = Triangular(*self._shape(f"{law}.factor", law in self.switching, d, d))
            layer.factor.start(torch.eye(d))
        self.configure(values, frozen)

    @cached_property
    def traits(self) -> Traits:
        return Traits(self._known("approximate"), WITH_REGIMES)

    def distribution(  # type: ignore[override]
        self, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> JumpMarkov:
        check_use(self, inputs, dt)
        moves, sensors = (self._laws(name, inputs) for name in _LAWS)
        feedback = None if self.feedback is None else self.feedback()
        return JumpMarkov(self.chances(), self.initial(), moves, sensors, feedback=feedback)

    def estimates(self) -> dict[str, Tensor]:
        """With the expected `duration` of each regime, unless that depends on the state."""
        found = super().estimates()
        return {k: x for k, x in found.items() if k != "duration" or self.feedback is None}

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        """Label the steps by a switching autoregression, and regress local summaries of `y`."""
        (y, inputs), n, K = shortened(y, inputs), self.state_dim, self.regimes
        reach = math.ceil(n / self.obs_dim)
        y = _bridged(y, 2 * reach + 2)
        peak = peaks(y, inputs, K, reach + 2, ("intercept", "ar", "variance"))[0]
        weights = peak.probabilities * complete(y, range(2 * reach + 2)).roll(-reach, -1)[..., None]
        x, error = _states(y, reach, n, weights), row_norms(peak.noise_sqrt).mean(-2, keepdim=True)
        values, scales = {"chances": peak.chances}, {"chances": y.new_tensor(0.25)}
        # So few values that they are fitted exactly say nothing of the noise.
        slack = (1 + weights.sum((-2, -1), keepdim=True)) ** -2
        floor = error / 3 + slack * statistics.spread(y)[..., None, :]
        given = [(x, statistics.shifted(x, 1), slack), (y, x, floor)]
        for law, (output, source, floor) in zip(_LAWS, given, strict=True):
            own = law in self.switching
            columns = hstack(source, torch.ones_like(x[..., :1]), inputs).nan_to_num()
            W, errors = regress(output.nan_to_num(), columns, weights, [own] * columns.shape[-1])
            noise = noise_of(errors, weights, own, floor)
            std, size = row_norms(noise)[..., None], statistics.magnitude(inputs)
            parts = {
                "matrix": (W[..., :n], std),
                "offset": (W[..., n], std[..., 0]),
                "input_matrix": (W[..., n + 1 :], std / size[..., None, None, :]),
                "factor": (noise, std),
            }
            for name, (value, scale) in parts.items():
                if value.numel():
                    values[f"{law}.{name}"], scales[f"{law}.{name}"] = value, scale
        if self.feedback is not None:
            self.feedback.start(0.0)
        self.initial.mean.start(0.0)
        self.initial.noise.start(eye(n, self.chances.raw))
        self._start_at(values, scales)

    def _parts(self, law: str) -> tuple[Tensor, Tensor]:
        """The matrix and the factor of each regime."""
        n = self.state_dim
        d = n if law == "transition" else self.obs_dim
        return self._by_regime(f"{law}.matrix", d, n), self._by_regime(f"{law}.factor", d, d)

    def _laws(self, law: str, inputs: Tensor | None) -> list[LinearGaussian]:
        A, noise = (x.unsqueeze(-4) for x in self._parts(law))
        b = self._by_regime(f"{law}.offset", d := A.shape[-2]).unsqueeze(-3)
        if inputs is not None:
            slopes = self._by_regime(f"{law}.input_matrix", d, self.input_dim)
            b = b + matvec(slopes.unsqueeze(-4), inputs[..., None, :])
        return [*map(LinearGaussian, A.unbind(-3), noise.unbind(-3), b.unbind(-2))]

    def _surprise(self) -> Tensor:
        """The singular values of each regime's `[C Q^{1/2}, R^{1/2}]`, in units of its scale."""
        (_, Q_sqrt), (C, R_sqrt) = map(self._parts, _LAWS)
        scale = diagonal(self._quantity("observation.factor").scale)
        scale = scale.reshape(*C.shape[:-3], -1, self.obs_dim, 1).mean(-3, keepdim=True)
        return torch.linalg.svdvals((hstack(C @ Q_sqrt, R_sqrt) / scale).nan_to_num().cpu()).to(C)

    def _rank(self) -> Tensor:
        return self._surprise().log().sum(-1)

    def _least_noise(self) -> Tensor:
        return self._surprise()[..., -1]


def _bridged(y: Tensor, run: int) -> Tensor:
    """With noisy lines across the gaps, in series with too few complete runs to start from."""
    broken = 4 * complete(y, range(run)).sum(-1) < statistics.length(y)
    filled = y.numpy().swapaxes(-1, -2).copy()
    for x in filled.reshape(-1, y.shape[-2]):
        if len(seen := np.flatnonzero(~np.isnan(x))) > 1:  # smooth lines would pass for a regime
            noise = np.random.default_rng(0).normal(0, abs(np.diff(x[seen])).mean(), len(x))
            x[:] = np.interp(range(len(x)), seen, x[seen], np.nan, np.nan) + noise * np.isnan(x)
    return torch.from_numpy(filled).mT.where(broken[..., None, None], y)


def _states(y: Tensor, reach: int, n: int, weights: Tensor) -> Tensor:
    """The `n` principal components of the values within `reach` of each step, `[..., T, n]`.

    They have unit covariance, and are turned so that their one-step errors are uncorrelated.
    """
    z = statistics.centred(y) / statistics.spread(statistics.differenced(y, [1]))[..., None, :]
    lags = range(2 * reach + 1)
    known = complete(y, lags)[..., None]
    x = torch.linalg.svd(statistics.lagged(z, lags) * known, full_matrices=False).U[..., :n]
    x = widen(x, n).roll(-reach, -2) * known.sum(-2, keepdim=True).clamp(min=1).to(y).sqrt()
    errors = regress(x, x.roll(1, -2), weights, [True] * n)[1]
    cov = ((errors * weights.mT[..., None]).mT @ errors).sum(-3)
    return x @ torch.linalg.eigh(cov).eigenvectors
