"""A forecaster whose noise at each step comes from a network."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._algebra.arrays import eye, widen
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from .._inference.model import GaussMarkov
from .._inference.prediction import project
from ._base import StateSpaceModel, Values, remainder
from ._checks import check_count, check_use
from ._entrywise import Bounded, Real
from ._scale import Scale
from ._series_scales import SeriesScales
from ._structural import _seasonals

# Standard deviations before training, in units of the series' scale: of the observation, the
# level, the slope, the transient, and a seasonal state.
_START = (0.4, 0.1, 0.005, 0.2, 0.01)
# The network moves each by a factor of at most exp(_REACH). So a run of equal values cannot drive
# the noise to zero, and the likelihood has a maximum.
_REACH = 5.0
_LEVEL, _SLOPE, _TRANSIENT, _SEASONAL = range(4)  # places in the state


class DeepState(StateSpaceModel, as_declared=True):
    """One model for many series, in the manner of DeepState (Rangapuram et al., 2018).

    ::

        level_t = level_{t-1} + drift + slope_{t-1} + noise
        slope_t = damping slope_{t-1} + noise
        transient_t = persistence transient_{t-1} + noise
        z_t = level_t + transient_t + seasonal_t + coefficients_t covariates_t + noise

    A network gives the size of each noise at each step, and the coefficients. It reads an
    embedding of the series, the calendar and the covariates, and never `y`.

    `inputs` are `[..., T, 2 + input_dim]`: the series' number from 0, the step on a calendar that
    all series share, and then any covariates.

    Args:
        num_embeddings: The number of series.
        period, harmonics: As for `Structural`.
        input_dim: The number of covariates. The attribute counts the two other inputs too.
        log_shift: None for `z = y`. Otherwise `z = log(y + log_shift * the series' mean)`; all
            results but `distribution` and the states are still in the units of `y`.
        embedding_dim, hidden_dim: The sizes of the embedding and of the two hidden layers.
        values, frozen: As for `Additive`.
    """

    def __init__(
        self,
        num_embeddings: int,
        *,
        period: float | Sequence[float] | None = None,
        harmonics: int | Sequence[int | None] | None = None,
        input_dim: int = 0,
        log_shift: float | None = None,
        embedding_dim: int = 8,
        hidden_dim: int = 32,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        super().__init__(input_dim=2 + check_count("input_dim", input_dim, least=0))
        self.num_embeddings = check_count("num_embeddings", num_embeddings)
        self.scales = SeriesScales(num_embeddings, input_dim, log_shift)
        self.drift, self.damping, self.persistence = Real(), Bounded(), Bounded()

        seasonals = {} if period is None else _seasonals(period, harmonics)
        self._periods = [part.period for part in seasonals.values()]
        blocks = [part.double().block(None, None) for part in seasonals.values()]
        turns = [cast(Tensor, block.matrix) for block in blocks]
        # These are no buffers, so that no change of dtype ever rounds them.
        trend = torch.tensor([[1.0, 1, 0], [0, 0, 0], [0, 0, 0]], dtype=torch.float64)
        self._matrix = torch.block_diag(trend, *turns)
        loadings = [cast(Tensor, block.loading) for block in blocks]
        self._loading = torch.cat([trend.new_tensor([[1, 0, 1]]), *loadings], -1)
        # The network's output for each state. The two states of a harmonic share one.
        self._outputs = [1, 2, 3]
        for turn in turns:
            self._outputs += [self._outputs[-1] + 1 + i // 2 for i in range(len(turn))]

        self.embedding = nn.Embedding(num_embeddings, check_count("embedding_dim", embedding_dim))
        nn.init.normal_(self.embedding.weight, std=0.1)
        features = embedding_dim + 1 + 2 * len(self._periods) + input_dim
        self.network = nn.Sequential(
            nn.Linear(features, check_count("hidden_dim", hidden_dim)),
            nn.SiLU(),
            nn.Linear(hidden_dim, hidden_dim),
            nn.SiLU(),
            nn.Linear(hidden_dim, self._outputs[-1] + 1 + input_dim),
        )
        self.configure(values, frozen)

    def distribution(
        self, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> GaussMarkov:
        """The law of `z`, which on the log scale is not `y`."""
        check_use(self, inputs, dt)
        inputs = cast(Tensor, inputs)
        series = self.scales.series(inputs)
        centre, spread, scale = self.scales.of(series)
        stds, effect = self._emit(series, inputs)
        stds = scale[..., None] * stds

        unit = eye(len(self._matrix), stds)
        decay = self.damping() * unit[_SLOPE] + self.persistence() * unit[_TRANSIENT]
        drift = self.drift() * (torch.ones_like(scale) if self.scales.logarithmic else scale)
        state_stds = stds[..., self._outputs]
        stationary = state_stds[..., 0, :] * (1 - decay.square()).rsqrt()
        prior_stds = torch.where(unit[_SLOPE] + unit[_TRANSIENT] > 0, stationary, spread)
        prior_stds = prior_stds * (1 + 2 * unit[_LEVEL])
        return GaussMarkov(
            Gaussian(centre * unit[_LEVEL], prior_stds.diag_embed()),
            LinearGaussian(
                self._matrix.to(unit) + decay.diag_embed(),
                state_stds.diag_embed(),
                offset=drift[..., None] * unit[_LEVEL],
            ),
            LinearGaussian.diagonal(
                self._loading.to(unit),
                stds[..., :1],
                offset=None if effect is None else scale[..., None] * effect,
            ),
        )

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        self.scales.start(y, cast(Tensor, inputs), [1, *map(round, self._periods[:1])])
        typical = self.scales.scale.median() if self.scales.logarithmic else 1.0
        self.drift.start(0.0, scale=typical / 10)
        self.damping.start(0.9)
        self.persistence.start(0.5)
        for parameter in self.network[-1].parameters():
            parameter.zero_()

    def components(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> dict[str, Gaussian]:
        ssm, z, scale = self._on_scale(y, inputs, dt)
        posterior, (C, R_sqrt, _) = ssm.smooth(z), ssm.observation._parts()
        mean, cov_sqrt = posterior.mean, widen(posterior.cov_sqrt, C.shape[-1] + 1)
        states: dict[str, Any] = {"trend": slice(_TRANSIENT)}
        states |= {"seasonal": slice(_SEASONAL, None)} if self._periods else {}
        states["transient"] = slice(_TRANSIENT, _SEASONAL)
        parts = {
            name: project(C[:, own], None, mean[..., own], cov_sqrt[..., own, :])
            for name, own in states.items()
        }
        if (effect := ssm.observation.offset) is not None:
            parts["regression"] = Gaussian(effect.expand_as(z), 0 * parts["trend"].cov_sqrt)
        parts["noise"] = remainder(z, project(C, effect, mean, -posterior.cov_sqrt), R_sqrt)
        return scale.terms(parts)

    def _emit(self, series: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor | None]:
        """In units of the scale: every noise's size `[..., T, k]`, and the covariates' effect."""
        step, covariates = inputs[..., 1:2], self.scales.covariates(inputs)
        periods = step.new_tensor(self._periods)
        angles = 2 * math.pi * (step % periods) / periods
        embedded = self.embedding(series).expand(*step.shape[:-1], -1)
        features = embedded, self.scales.age(series, step), angles.sin(), angles.cos(), covariates
        count = self._outputs[-1] + 1
        moves, coefficients = self.network(torch.cat(features, -1)).tensor_split([count], -1)
        start = step.new_tensor([*_START[:-1], *_START[-1:] * (count - len(_START) + 1)])
        stds = start * (_REACH * (moves.to(step) / _REACH).tanh()).exp()
        effect = (coefficients * covariates).sum(-1, keepdim=True)
        return stds, effect if self.input_dim > 2 else None

    def _scale(self, y: Tensor, inputs: Tensor | None) -> Scale:
        return self.scales.log_scale(y, self.scales.series(cast(Tensor, inputs)))
