"""Seasonal ARIMA, as a component and as a model with regressors."""

from collections.abc import Sequence
from functools import lru_cache
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._algebra.arrays import eye
from .._algebra.errors import NumericalError
from .._algebra.gaussian import Gaussian
from .._algebra.limits import check_limit
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.transforms import as_written, transformed
from .._inference.model import GaussMarkov, log_prob_of_parameters
from . import _autoregression as autoregression
from . import _statistics as statistics
from ._additive import Additive
from ._arma_peaks import other_peaks
from ._base import Values
from ._checks import as_list, check_count, check_orders
from ._component import Block, Component, Listed
from ._entrywise import Real, Variance
from ._matrices import at_start
from ._moving import masks
from ._quantity import Start
from ._regression import Regression
from ._stable import Autoregressive, Coupled, MovingAverage


class ARMA(Component, as_declared=True):
    """A stationary, invertible process with its exact stationary prior.

    ::

        x_t = ar_1 x_{t-1} + ... + ar_p x_{t-p} + e_t + ma_1 e_{t-1} + ... + ma_q e_{t-q}

    `e_t` has `variance`. The seasonal orders multiply each side by a polynomial in lags of
    `period`, with coefficients `seasonal_ar` and `seasonal_ma`.

    The states are the last values of the autoregression alone, of which `x_t` is a moving sum.
    """

    def __init__(
        self, p: int = 1, q: int = 0, *, seasonal: Sequence[int] = (0, 0), period: int | None = None
    ) -> None:
        super().__init__()
        p, q = check_orders("p and q", (p, q), "p, q")
        seasonal_p, seasonal_q = check_orders("seasonal", seasonal, "P, Q")
        self.period = _whole_period(period) if seasonal_p or seasonal_q else 1
        _check_size((p, 0, q), (seasonal_p, 0, seasonal_q), self.period)
        self.ar = Autoregressive(p) if p else None
        self.ma = MovingAverage(q) if q else None
        self.seasonal_ar = Autoregressive(seasonal_p) if seasonal_p else None
        self.seasonal_ma = MovingAverage(seasonal_q) if seasonal_q else None
        self.variance = Variance()

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        std, ar, ma, initial_sqrt = self._terms()
        unit = eye(ma.shape[-1], std)
        return Block(_companion(ar, unit), std * unit[:, :1], ma, initial_sqrt)

    def _terms(self) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
        """The noise `[..., 1, 1]`, each side as a row `[..., 1, n]`, and the stationary factor."""
        std, n = self.variance.sqrt()[..., None, None], self._size
        ma = self._polynomial(self.ma, self.seasonal_ma, 1, n).unsqueeze(-2)
        if self.ar is None and self.seasonal_ar is None:
            return std, None, ma, std * eye(n, std)
        p = max(self._lags(self.ar, self.seasonal_ar))
        ar = -self._polynomial(self.ar, self.seasonal_ar, -1, n + 1)[..., 1:]
        if self.ar is not None and self.seasonal_ar is None:
            partials = self.ar.partials()
        else:
            partials = autoregression.to_partials(ar[..., :p])
        return std, ar.unsqueeze(-2), ma, std * autoregression.lags_sqrt(partials, n)

    def _lags(self, short: Coupled | None, seasonal: Coupled | None) -> list[int]:
        """Those at which the product of two polynomials has terms, zero first."""
        p, P = (0 if side is None else side.shape[0] for side in (short, seasonal))
        return [i + self.period * j for j in range(P + 1) for i in range(p + 1)]

    @property
    def _size(self) -> int:
        """The number of states."""
        ar, ma = self._lags(self.ar, self.seasonal_ar), self._lags(self.ma, self.seasonal_ma)
        return max(ar[-1], ma[-1] + 1)

    def _moving(self) -> Listed:
        ar, ma = self._lags(self.ar, self.seasonal_ar), self._lags(self.ma, self.seasonal_ma)
        return tuple((0, lag - 1) for lag in ar[1:]), ((0, 0),), tuple((0, lag) for lag in ma[1:])

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        """Regress on past values, and on past errors of a long autoregression (Hannan-Rissanen)."""
        y = statistics.centred(y)
        sides = (self.ar, 1), (self.ma, 1)
        seasonal_sides = (self.seasonal_ar, self.period), (self.seasonal_ma, self.period)
        terms = [
            (side, range(step, step * side.shape[0] + 1, step))
            for side, step in sides + seasonal_sides
            if side is not None
        ]
        errors = y
        if terms:
            longest = max(lags[-1] for _, lags in terms)
            order = max(1, min(2 * longest + 4, y.shape[-2] // 4))
            _, errors = statistics.yule_walker(y, order)
            columns = [
                statistics.lagged(y if isinstance(side, Autoregressive) else errors, lags)
                for side, lags in terms
            ]
            found = statistics.least_squares(y, torch.cat(columns, -1))[..., 0, :]
            sizes = [len(lags) for _, lags in terms]
            for (side, _), value in zip(terms, found.split(sizes, -1), strict=True):
                side.start(value)
        self.variance.start(statistics.spread(errors)[..., 0].square())

    def _other_starts(self, y: Tensor, lags: Sequence[int]) -> list[Start]:
        """The other peaks of a mixed model, unless the user has said where to look."""
        if self.ar is None or self.ma is None or lags:
            return []
        y = statistics.differenced(y, self.lags)[..., 0]
        if drift := getattr(self, "drift", None):
            y = y - drift.value[..., None]
        seasonal = (
            self._polynomial(None, side, sign, self._lags(None, side)[-1] + 1)
            for side, sign in [(self.seasonal_ar, -1), (self.seasonal_ma, 1)]
        )
        starts = other_peaks(y, self.ar.shape[0], self.ma.value, *seasonal)
        free = torch.cat([self.ar.given, self.ma.given], -1).isnan().all(-1, keepdim=True)
        sides = (x.where(free, torch.nan).tensor_split([self.ar.shape[0]], -1) for x in starts)
        return [{self.ar: ar, self.ma: ma} for ar, ma in sides]

    def _polynomial(
        self, short: Coupled | None, seasonal: Coupled | None, sign: int, size: int
    ) -> Tensor:
        """The first coefficients of `(1 + sign short(B)) (1 + sign seasonal(B^period))`."""
        like = self.variance.raw
        factors = [
            pad(side() if sign > 0 else -side(), (1, 0), value=1.0)
            for side in (seasonal, short)
            if side is not None
        ]
        terms = factors[0] if factors else like.new_ones(1)
        if len(factors) == 2:
            terms = (factors[0].unsqueeze(-1) * factors[1].unsqueeze(-2)).flatten(-2)
        lags = torch.tensor(self._lags(short, seasonal), device=like.device)
        return terms.new_zeros(*terms.shape[:-1], size).index_add(-1, lags, terms)


class _Integrated(ARMA, as_declared=True):
    """A process whose differences at `lags` are an ARMA process, plus a `drift` if asked.

    Its own last values are further states, with the flat prior. So the likelihood is that of the
    differenced series where that exists, and gaps are no obstacle.
    """

    def __init__(
        self, p: int, q: int, seasonal: Sequence[int], period: int, lags: list[int], drift: bool
    ) -> None:
        super().__init__(p, q, seasonal=seasonal, period=period)
        self.lags = tuple(lags)
        self.drift = Real() if drift else None

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        std, ar, ma, initial_sqrt = self._terms()
        d, n = sum(self.lags), ma.shape[-1]
        unit, matrix = eye(d + n, std), std.new_tensor(_summing_and_shifting(self.lags, n))
        first, noisy = unit[:, :1], unit[:, :1] + unit[:, d : d + 1]
        # The newest value takes the moving sum of the new ARMA states, which starts with a one.
        if n > 1:
            matrix = torch.addcmul(matrix, first, pad(ma[..., 1:], (d, 1)))
        if ar is not None:
            matrix = torch.addcmul(matrix, noisy, pad(ar, (d, 0)))
        return Block(
            matrix,
            std * noisy,
            unit[:1],
            initial_sqrt=pad(initial_sqrt, (0, 0, d, 0)),
            flat_basis=unit[:, :d],
            state_offset=None if self.drift is None else self.drift()[..., None] * unit[0],
        )

    def _moving(self) -> Listed:
        d, ar = sum(self.lags), self._lags(self.ar, self.seasonal_ar)[1:]
        ma = self._lags(self.ma, self.seasonal_ma)[1:]
        matrix = [(0, d + lag - 1) for lag in ar + ma] + [(d, d + lag - 1) for lag in ar]
        return tuple(matrix), ((0, 0), (d, 0)), ()

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        y = statistics.differenced(y, self.lags)
        super().start(y, inputs, dt)
        if self.drift is not None:
            self.drift.start(statistics.average(y)[..., 0], statistics.spread(y)[..., 0])


class ARIMA(Additive, as_declared=True):
    """Regression with seasonal ARIMA errors: `y_t = intercept + coefficients . inputs_t + x_t`.

    Differenced `d` times at lag one and `D` times at lag `period`, `x_t` is an `ARMA` process,
    whose parameters are called "arma.ar", "arma.ma" and so on. There is no other noise.

    Args:
        order: `(p, d, q)`.
        seasonal_order: `(P, D, Q)`.
        period: The season, a whole number of steps; the first, if there are several.
        constant: Whether there is a "regression.intercept" or, with differences, their mean
            "arma.drift". By default there is the first but not the second.
        input_dim: The number of regressors.
        log, num_series, values, frozen: As for `Additive`.
    """

    def __init__(
        self,
        order: Sequence[int] = (1, 0, 0),
        *,
        seasonal_order: Sequence[int] = (0, 0, 0),
        period: float | Sequence[float] | None = None,
        constant: bool | None = None,
        input_dim: int = 0,
        log: bool = False,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        p, d, q = check_orders("order", order, "p, d, q")
        P, D, Q = check_orders("seasonal_order", seasonal_order, "P, D, Q")
        season = _whole_period(as_list(period)[0]) if P or D or Q else 1
        _check_size((p, d, q), (P, D, Q), season)
        lags = [1] * d + [season] * D
        parts: dict[str, Component] = {}
        if lags:
            parts["arma"] = _Integrated(p, q, (P, Q), season, lags, drift=bool(constant))
        else:
            parts["arma"] = ARMA(p, q, seasonal=(P, Q), period=season)
        intercept = not lags and (constant is None or constant)
        if intercept or input_dim:
            parts["regression"] = Regression(input_dim, intercept=intercept)
        super().__init__(parts, log=log, num_series=num_series, values=values, frozen=frozen)

    @as_written
    def _log_likelihood(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> Tensor:
        """Without gaps it is that of the differences, which need no flat states."""
        arma = self._modules["arma"]
        own = self._as_declared and getattr(arma, "_as_declared", False)
        own = own and "holidays" not in self._modules  # whose effects are states
        if not (own and isinstance(arma, _Integrated) and _unbroken(y, sum(arma.lags))):
            return super()._log_likelihood(y, inputs, dt)
        changes = y
        if isinstance(regression := self._modules.get("regression"), Component):
            changes = y - cast(Tensor, regression.block(inputs, dt).offset)
        for lag in arma.lags:
            changes = changes[..., lag:, :] - changes[..., :-lag, :]
        block = ARMA.block(arma, inputs, dt)
        matrix, noise_sqrt, loading, initial_sqrt = cast(tuple[Tensor, ...], block[:4])
        zeros = y.new_zeros(matrix.shape[-1])
        drift = None if arma.drift is None else arma.drift()[..., None]
        ssm = GaussMarkov(
            Gaussian(zeros, at_start(initial_sqrt)),
            LinearGaussian(matrix, noise_sqrt),
            LinearGaussian.diagonal(loading, zeros[:1], drift),
        )
        try:
            return log_prob_of_parameters(ssm, changes, masks([block], [ARMA._moving(arma)]))
        except NumericalError:
            return super()._log_likelihood(y, inputs, dt)  # which says where in `y` the fault is


def _unbroken(y: Tensor, used: int) -> bool:
    """Whether each series is finite from its first value to its last, and has more than `used`."""
    if transformed() or y.shape[-2] <= used or not y.is_cpu or type(y) is not Tensor:
        return False
    values = y.numpy(force=True)[..., 0]
    if np.isfinite(values).all():
        return True
    seen = ~np.isnan(values)
    runs = seen[..., 0] + (seen[..., 1:] > seen[..., :-1]).sum(-1)
    return bool(((runs == 1) & (seen.sum(-1) > used)).all()) and not np.isinf(values).any()


def _whole_period(period: float | None) -> int:
    if isinstance(period, float) and period.is_integer():
        period = int(period)
    return check_count("with a seasonal order, period", period, least=2)


def _check_size(order: Sequence[int], seasonal: Sequence[int], period: int) -> None:
    check_limit("order", "an order of the ARMA process", max(*order, *seasonal))
    p, d, q = (short + period * long for short, long in zip(order, seasonal, strict=True))
    name = f"with these orders, period={period}" if period > 1 else "the order"
    check_limit("states", name, d + max(p, q + 1))


def _companion(ar: Tensor | None, unit: Tensor) -> Tensor:
    """The transition of the last values, the newest first."""
    shift = pad(unit[:-1], (0, 0, 1, 0))
    return shift if ar is None else torch.addcmul(shift, unit[:, :1], ar)


@as_written
@lru_cache(maxsize=16)
def _summing_and_shifting(lags: tuple[int, ...], n: int) -> np.ndarray:
    """The constant part of the transition: it undoes the differences, and moves all values back."""
    d, difference = sum(lags), np.ones(1)
    for lag in lags:
        difference = np.convolve(difference, [1, *[0] * (lag - 1), -1])
    matrix = np.eye(d + n, k=-1)
    matrix[0, :d], matrix[d] = -difference[1:], 0
    return matrix
