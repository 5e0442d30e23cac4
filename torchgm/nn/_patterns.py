"""The components of a structural model: level, trend, seasonal, cycle and noise."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .._algebra.arrays import eye
from .._algebra.limits import check_limit
from .._algebra.transforms import as_written
from ._checks import check_count, is_number
from ._component import Block, Component, Listed
from ._entrywise import Bounded, Positive, Variance
from ._moving import diagonal
from ._quantity import Start
from ._spectrum import peaks
from ._statistics import average, differenced, length, spread


def _step_variance(y: Tensor, lags: tuple[int, ...] = ()) -> Tensor:
    """The variance of one series, `[...]`, once it is differenced."""
    return spread(differenced(y, lags))[..., 0].square()


def _matrix(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    return torch.stack([a, b, c, d], -1).unflatten(-1, (2, 2))


class Level(Component, as_declared=True):
    """A random walk with the flat prior, whose steps have `variance`."""

    lags = (1,)

    def __init__(self) -> None:
        super().__init__()
        self.variance = Variance()

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        std = self.variance.sqrt()
        one = eye(1, std)
        return Block(one, std[..., None, None], one, flat_basis=one)

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        self.variance.start(_step_variance(y, self.lags) / 8)


class Trend(Component, as_declared=True):
    """A level that moves by a slope.

    ::

        level_t = level_{t-1} + slope_{t-1} + N(0, level_variance)
        slope_t = damping slope_{t-1} + N(0, slope_variance)

    The damping is one unless `damped`. A damped slope has its stationary prior; all else is flat.
    With `drift`, the slope is an unknown constant, and there is no `slope_variance`.
    """

    lags = (1,)

    def __init__(self, *, damped: bool = False, drift: bool = False) -> None:
        super().__init__()
        if damped and drift:
            raise ValueError("a trend cannot be both damped and a drift, whose slope is constant")
        self.level_variance = Variance()
        self.slope_variance = None if drift else Variance()
        self.damping = Bounded() if damped else None

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        level_std = self.level_variance.sqrt()
        slope_std = 0 * level_std if self.slope_variance is None else self.slope_variance.sqrt()
        noise_sqrt = torch.stack([level_std, slope_std], -1).diag_embed()
        unit = eye(2, noise_sqrt)
        if self.damping is None:
            return Block(torch.ones_like(unit).triu(), noise_sqrt, unit[:1], flat_basis=unit)
        damping = self.damping()
        one = torch.ones_like(damping)
        stationary_std = slope_std * (1 - damping.square()).rsqrt()
        return Block(
            _matrix(one, one, 0 * one, damping),
            noise_sqrt,
            unit[:1],
            initial_sqrt=stationary_std[..., None, None] * unit[:, 1:],
            flat_basis=unit[:, :1],
        )

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        variance = _step_variance(y, self.lags)
        self.level_variance.start(variance / 8)
        if self.slope_variance is None:
            return
        if self.damping is None:
            self.slope_variance.start(variance / (32 * length(y)))
        else:
            self.slope_variance.start(variance / 64)
            self.damping.start(0.9)

    def _other_starts(self, y: Tensor, lags: Sequence[int]) -> list[Start]:
        """A slope that outlasts the series, and one that is soon forgotten."""
        if self.damping is None or self.slope_variance is None:
            return []
        lag, steps = max(lags, default=1), length(y)
        change = differenced(y, [lag]) / lag
        slope = average(change)[..., 0].square() + spread(change)[..., 0].square() / steps
        lasting = (1 - 0.1 / steps).clamp(max=1 - 1e-5)
        lasting = lasting.where(self.damping.given.isnan(), torch.nan)
        brief = 0 * lasting + 0.4
        return [
            {self.damping: lasting, self.slope_variance: slope * (1 - lasting.square())},
            {self.damping: brief, self.slope_variance: _step_variance(y, (1, *lags)) / 4},
        ]


@as_written
@lru_cache(maxsize=64)
def _harmonics(frequencies: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The transition and the loading of pairs of states that turn at these frequencies."""
    matrix = np.zeros((2 * len(frequencies),) * 2)
    for j, frequency in enumerate(frequencies):
        cos, sin = math.cos(2 * math.pi * frequency), math.sin(2 * math.pi * frequency)
        matrix[2 * j : 2 * j + 2, 2 * j : 2 * j + 2] = [[cos, sin], [-sin, cos]]
    # A harmonic that turns by pi never shows its second state.
    n = len(matrix) - math.isclose(frequencies[-1], 0.5)
    return matrix[:n, :n], np.array([[1.0, 0.0] * len(frequencies)])[:, :n]


class Seasonal(Component, as_declared=True):
    """A pattern that repeats every `period` steps, as harmonics that drift, with the flat prior.

    Harmonic `j` is a pair of states that turns by `2 pi j / period` at each step. All states take
    steps of the same `variance`.

    Args:
        period: Any real number of steps, from 2 up.
        harmonics: At most `period / 2`. By default all of them up to a period of 12, else three.
    """

    def __init__(self, period: float, harmonics: int | None = None) -> None:
        super().__init__()
        if not is_number(period) or not 2 <= float(period) < math.inf:
            raise ValueError(f"period must be a number of steps, at least 2, got {period!r}")
        check_limit("period", "period", period)
        most = int(period // 2)
        if harmonics is None:
            harmonics = most if period <= 12 else 3
        if check_count("harmonics", harmonics) > most:
            raise ValueError(f"harmonics must be at most {most} for period {period}: {harmonics}")
        check_limit("states", f"harmonics={harmonics}", 2 * harmonics)
        self.period = float(period)
        self.frequencies = [j / self.period for j in range(1, harmonics + 1)]
        self.lags, self._lags_are_exact = (round(period),), self.period.is_integer()
        self.variance = Variance()

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        std = self.variance.sqrt()
        matrix, loading = map(std.new_tensor, _harmonics(tuple(self.frequencies)))
        unit = eye(len(matrix), std)
        return Block(matrix, std[..., None, None] * unit, loading, flat_basis=unit)

    def _moving(self) -> Listed:
        return (), diagonal(len(_harmonics(tuple(self.frequencies))[0])), ()

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        over_a_season = _step_variance(y, self.lags) / 64
        self.variance.start(over_a_season / (self.period * len(self.frequencies)))

    def extra_repr(self) -> str:
        return f"period={self.period:g}, harmonics={len(self.frequencies)}"


class Cycle(Component, as_declared=True):
    """A stationary oscillation whose `period` is learned.

    A pair of states turns by `2 pi / period`, shrinks by `damping` and takes steps of `variance`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.period = Positive(lower=2.0)
        self.damping = Bounded()
        self.variance = Variance()

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        angle, damping, std = 2 * math.pi / self.period(), self.damping(), self.variance.sqrt()
        cos, sin = damping * angle.cos(), damping * angle.sin()
        unit = eye(2, std)
        stationary_std = std * (1 - damping.square()).rsqrt()
        return Block(
            _matrix(cos, sin, -sin, cos),
            std[..., None, None] * unit,
            unit[:1],
            initial_sqrt=stationary_std[..., None, None] * unit,
        )

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        self.period.start(peaks(y, 1)[0][0])
        self.damping.start(0.85)
        self.variance.start(_step_variance(y) / 4)

    def _other_starts(self, y: Tensor, lags: Sequence[int]) -> list[Start]:
        """The clearest peaks of the periodogram, unless the user has said where to look."""
        y = differenced(y, [1] if lags else [])
        size, starts = _step_variance(y) / 4, []
        for period, damping in peaks(y, 4, [lag for lag in lags if lag > 1]):
            period = period.where(self.period.given.isnan(), torch.nan)
            variance = size * (1 - damping.square())
            starts.append({self.period: period, self.damping: damping, self.variance: variance})
        return starts


class Noise(Component, as_declared=True):
    """Independent noise on each observation, of `variance`: `[]`, or `[obs_dim]` above one."""

    continuous_time = True

    def __init__(self, obs_dim: int = 1) -> None:
        super().__init__()
        self.obs_dim = check_count("obs_dim", obs_dim)
        self.variance = Variance(obs_dim) if obs_dim > 1 else Variance()

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        std = self.variance.sqrt()
        return Block(noise_std=std if self.obs_dim > 1 else std[..., None])

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        # Whatever moves slowly is not noise, and differences remove it.
        variance = torch.minimum(spread(y), spread(differenced(y, [1]))).square()
        self.variance.start(variance.squeeze(-1) / 4)
