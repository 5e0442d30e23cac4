"""Many tiny Kalman filters side by side, as a layer of a deep network."""

import math
from numbers import Real
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from .._algebra.errors import expect_choice, expect_count
from .._algebra.gaussian import Gaussian
from .._algebra.internals import storable
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.sde import check_step_lengths
from .._algebra.transforms import full_precision, tracing
from .._engines.channels import Channels
from .._inference.channels import estimate
from ._modes import TABLES, closed_form

# Every state gets this share of the noise, so that float32 can hold the covariances themselves.
_LEAST_NOISE = 1e-4


class KalmanState(NamedTuple):
    """The law of each channel's states after the last step."""

    mean: Tensor  # [B, channels, states]
    cov: Tensor  # [B, channels, states, states]

    def detach(self) -> "KalmanState":
        """The same, cut off from the graph, as between the chunks of a long sequence."""
        return KalmanState(self.mean.detach(), self.cov.detach())


class KalmanOutput(NamedTuple):
    """What a `KalmanLayer` gives."""

    mean: Tensor  # [B, T, channels, states]
    variance: Tensor  # [B, T, channels, states]
    log_likelihood: Tensor  # [B], of y wherever its precision is not zero
    state: KalmanState


storable(KalmanState)
storable(KalmanOutput)


def _within(limit: float, raw: Tensor) -> Tensor:
    return limit * (full_precision(raw) / limit).tanh()


def _expect(name: str, x: object, like: Tensor, *shapes: tuple[int, ...]) -> Tensor:
    """`x` in full precision, if it has one of the `shapes`, and the dtype and device of `like`."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(x).__name__}")
    if not any(x.ndim == len(shape) and x.shape == shape for shape in shapes):
        forms = " or ".join(str(list(shape)) for shape in shapes)
        raise ValueError(f"{name} must have shape {forms}, got {list(x.shape)}")
    found: Tensor = full_precision(x)
    if found.dtype != like.dtype:
        raise TypeError(f"{name} is {x.dtype}, but the layer is {like.dtype}; cast one with .to()")
    if x.device != like.device:
        raise ValueError(f"{name} is on {x.device}, but the layer is on {like.device}")
    return found


def _root(cov: Tensor) -> Tensor:
    """Cholesky's factor of a matrix that is positive definite, or zero."""
    zero = cov[..., :1, :1] == 0
    unit = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    factor, failed = torch.linalg.cholesky_ex(unit.where(zero, cov))
    return factor.masked_fill(zero, 0).masked_fill(failed[..., None, None] != 0, math.nan)


class KalmanLayer(nn.Module):
    """For each channel a stable linear SDE, whose first state is seen with a given precision.

    One state is an Ornstein-Uhlenbeck process. More states are damped oscillations under a noise
    with a learned covariance, and start as a chain whose first state is smooth. A sequence starts
    from the stationary law. The parameters start at zero, and every value of them is stable.

    Args:
        channels: The number of filters.
        states: Of each filter, 1 to 4.
        smooth: Condition on the whole sequence, and not only on the steps so far.
        time_scales: The first and the last channel's time to decay by a factor of `e`, at the
            start and in the units of `dt`. Each can learn to be 1,000 times more or less.
        engine: "auto" is a fused kernel on the CPU, and elsewhere "parallel", a scan in torch.
    """

    initial_rate: Tensor

    def __init__(
        self,
        channels: int,
        states: int = 1,
        smooth: bool = False,
        *,
        time_scales: tuple[float, float] = (1.0, 100.0),
        engine: Literal["auto", "compiled", "parallel"] = "auto",
    ) -> None:
        super().__init__()
        expect_count("channels", channels)
        expect_count("states", states)
        if states > 4:
            raise ValueError(f"states must be 1 to 4, got {states}; use more channels instead")
        expect_choice("smooth", smooth, (False, True))
        expect_choice("engine", engine, ("auto", "compiled", "parallel"))
        scales = tuple(time_scales) if hasattr(time_scales, "__iter__") else ()
        if len(scales) != 2 or not all(isinstance(x, Real) and 1e-12 <= x <= 1e12 for x in scales):
            raise ValueError(f"time_scales must be two numbers in 1e-12..1e12, got {time_scales!r}")
        self.channels, self.states, self.smooth = int(channels), int(states), smooth
        self.time_scales, self.engine = scales, engine
        self.register_buffer("initial_rate", torch.empty(channels))
        self.log_rate = nn.Parameter(torch.empty(channels))
        self.log_std = nn.Parameter(torch.empty(channels))  # of the first state, when stationary
        if states > 1:
            self.log_modes = nn.Parameter(torch.empty(states, channels))  # decays, then frequencies
            self.diffusion = nn.Parameter(torch.empty(states, states, channels))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Spread the time scales evenly in their logarithm."""
        first, last = (-math.log10(x) for x in self.time_scales)
        self.initial_rate.copy_(torch.logspace(first, last, self.channels))
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def extra_repr(self) -> str:
        return f"{self.channels}, states={self.states}, smooth={self.smooth}"

    def _dynamics(self, dt: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        """`Phi`, `Q` and the stationary covariance, as in `Channels`. `dt` has 0 or 3 axes."""
        n, variance = self.states, (2 * _within(12, self.log_std)).exp()
        time = (self.initial_rate * _within(7, self.log_rate).exp() * dt)[..., None, :]
        time = time if time.ndim == 4 else time[None, None]
        if n == 1:
            time = -time[:, :, None]
            return time.exp(), -variance * (2 * time).expm1(), variance.view(1, 1, 1, 1, -1)
        decays, frequencies = self.log_modes.split([(n + 1) // 2, n // 2])
        frequencies = 2 * time.new_tensor(TABLES[n].chain)[:, None] * _within(4, frequencies).exp()
        rates = torch.cat([_within(2, decays).exp(), frequencies])
        L = _within(4, self.diffusion) + time.new_tensor([0.1] * (n - 1) + [1.0]).diag()[..., None]
        floor = _LEAST_NOISE * (1 + L.square().sum((0, 1)))
        unit = torch.eye(n, dtype=L.dtype, device=L.device)[..., None]
        Phi, Q, P = closed_form(rates, (L[:, None] * L).sum(2) + floor * unit, time)
        scale = variance / P[0, 0, 0, 0]
        return Phi, scale * Q, scale * P

    def _steps(self, dt: Tensor | float | None, B: int, T: int) -> Tensor | float:
        if dt is None:
            return 1.0
        like = full_precision(self.log_rate)
        if not isinstance(dt, Tensor | Real):
            raise TypeError(f"dt must be a tensor or a number, got {type(dt).__name__}")
        dt = dt.to(like.dtype) if isinstance(dt, Tensor) else like.new_full((), float(dt))
        dt = dt.to(like.device) if dt.ndim == 0 else dt
        dt = _expect("dt", dt, like, (B, T), (B, T, self.channels), (B, T, 1), (1, T), ())
        if dt.is_cpu and not tracing():
            check_step_lengths(dt)
        else:
            dt = dt.where((dt >= 0) & dt.isfinite(), math.nan)
        return dt[..., None] if dt.ndim == 2 else dt

    def forward(
        self,
        y: Tensor,
        precision: Tensor,
        dt: Tensor | float | None = None,
        state: tuple[Tensor, Tensor] | None = None,
        *,
        control: Tensor | None = None,
    ) -> KalmanOutput:
        """Bad numbers raise `NumericalError` on the CPU, and give NaN on other devices.

        Args:
            y: `[B, T, channels]`.
            precision: `[B, T, channels]`, one over the variance of the noise in `y`. Zero is a
                gap, where `y` may be NaN.
            dt: The time since the step before: `[B, T]`, `[B, T, channels]`, or a number, 1.
            state: That of the output for the steps before these.
            control: `[B, T, channels, states]`, added to the states at each step.
        """
        if torch.jit.is_tracing():
            raise NotImplementedError("torch.jit.trace cannot record this layer: use torch.export")
        like, C, n = full_precision(self.log_rate), self.channels, self.states
        if isinstance(y, Tensor) and (y.ndim != 3 or y.shape[1] == 0):
            raise ValueError(f"y must have shape [B, T, {C}] with T >= 1, got {list(y.shape)}")
        B, T = y.shape[:2] if isinstance(y, Tensor) else (0, 0)
        y = _expect("y", y, like, (B, T, C))
        precision = _expect("precision", precision, like, (B, T, C))
        if control is not None:
            control = _expect("control", control, like, (B, T, C, n))
        if self.engine == "compiled" and not y.is_cpu:
            raise ValueError(f"engine='compiled' needs tensors on the CPU, got {y.device}")
        Phi, Q, cov = self._dynamics(self._steps(dt, B, T))
        mean = y.new_zeros(1, 1, n, C)
        if state is not None:
            if not isinstance(state, tuple | list) or len(state) != 2:
                raise TypeError(
                    f"state must be the .state of an output, got {type(state).__name__}"
                )
            mean = _expect("state.mean", state[0], like, (B, C, n)).mT[:, None]
            cov = _expect("state.cov", state[1], like, (B, C, n, n))
            cov = ((cov + cov.mT) / 2).movedim(1, -1)[:, None]
        found = estimate(
            Channels(y, precision, control, Phi, Q, mean, cov), self.smooth, self.engine
        )
        last = KalmanState(found.last_mean[:, 0].mT, found.last_cov[:, 0].movedim(-1, 1))
        return KalmanOutput(found.mean, found.variance, found.log_likelihood.sum((1, 2)), last)

    def laws(self, dt: Tensor | float | None = None) -> tuple[Gaussian, LinearGaussian]:
        """The initial law and the transition, for a `GaussMarkov` over `[B, channels]`."""
        B, T = dt.shape[:2] if isinstance(dt, Tensor) and dt.ndim > 1 else (1, 1)
        steps = self._steps(dt, B, T)
        Phi, Q, P = (x.movedim(-1, 1) for x in self._dynamics(steps))
        if not (isinstance(steps, Tensor) and steps.ndim):
            Phi, Q = Phi[0], Q[0]
        prior = Gaussian(P.new_zeros(self.channels, self.states), _root(P[0, :, 0]))
        return prior, LinearGaussian(Phi, _root(Q))
