"""What carries the past: Kalman filters, or GRUs as the baseline.

Each takes `codes` and `log_noise`, `[B, T, codes]`, and `dt`, `[B, T]`. It gives
`[B, T, features]`, from the frames so far.
"""

import torch
from torch import Tensor, nn

import torchgm as gm

from .data import INTERVAL
from .layers import perceptron, within


class Filter(nn.Module):
    """A `KalmanLayer` with a channel for each code.

    `controls`, `[B, T, controls]`, can steer each step: a push on each state, and the logarithm of
    a factor on each channel's time.
    """

    def __init__(self, codes: int, states: int = 3) -> None:
        super().__init__()
        self.codes, self.features = codes, 2 * codes * states
        self.controls = codes * (states + 1)
        self.layer = gm.nn.KalmanLayer(codes, states, time_scales=(1.0, 0.2))

    def forward(
        self, codes: Tensor, log_noise: Tensor, dt: Tensor, controls: Tensor | None = None
    ) -> Tensor:
        """The filtered mean and standard deviation of each state."""
        push, precision = None, (-2 * log_noise).exp()
        if controls is not None:
            controls, dt = controls.unflatten(-1, (self.codes, -1)), dt[..., None]
            push = controls[..., :-1] * (2 * self.layer.initial_rate * dt)[..., None]
            dt = dt * within(3, controls[..., -1]).exp()
        # A code is an estimate from one frame, which shrinks to zero in noise. Undo that, or the
        # filter would shrink it twice.
        state = self.layer(codes * (1 + 1 / precision), precision, dt, control=push)
        return torch.cat([state.mean, state.variance.sqrt()], -1).flatten(2)


class GRU(nn.Module):
    """The baseline. It reads what the filter does: the codes, their noise and the time step."""

    controls = 0

    def __init__(self, codes: int, states: int = 64) -> None:
        super().__init__()
        self.codes, self.features = codes, states
        self.cell = nn.GRU(2 * codes + 1, states, batch_first=True)

    def forward(self, codes: Tensor, log_noise: Tensor, dt: Tensor) -> Tensor:
        return self.cell(torch.cat([codes, log_noise, dt[..., None] / INTERVAL - 2], -1))[0]


class Twice(nn.Module):
    """A network reads what `first` knows, revises the codes and their noise, and steers `second`.

    A linear filter must take a code as it comes. This way the past can overrule a doubtful frame,
    and the motion need not be linear.

    Args:
        skip: Give the features of both, and not of `second` alone.
    """

    def __init__(
        self, first: Filter | GRU, second: Filter | GRU, width: int = 128, skip: bool = False
    ) -> None:
        super().__init__()
        if first.codes != second.codes:
            raise ValueError(f"first takes {first.codes} codes, and second {second.codes}")
        self.first, self.second, self.skip = first, second, skip
        self.codes, self.features = first.codes, second.features + skip * first.features
        self.sizes = [self.codes, self.codes, second.controls]
        self.revise = perceptron(first.features + 2 * self.codes, width, sum(self.sizes))

    def forward(self, codes: Tensor, log_noise: Tensor, dt: Tensor) -> Tensor:
        known = self.first(codes, log_noise, dt)
        revision = self.revise(torch.cat([known, codes, log_noise], -1))
        shift, doubt, controls = revision.split(self.sizes, -1)
        steering = [controls] if self.second.controls else []
        better = self.second(codes + shift, log_noise + within(3, doubt), dt, *steering)
        return torch.cat([known, better], -1) if self.skip else better
