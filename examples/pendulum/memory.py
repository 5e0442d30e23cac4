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
    """For each code, a learned linear SDE of `states` states. The code observes the first.

    `controls`, `[B, T, controls]`, can steer each step: a push on each state, and the logarithm of
    a factor on each SDE's noise.
    """

    def __init__(self, codes: int, states: int = 3) -> None:
        super().__init__()
        self.codes, self.features = codes, 2 * codes * states
        self.controls = codes * (states + 1)
        # It starts as a chain in which each state drives the one before, and only the last is
        # damped and shaken. So the first is smooth, and all have a variance of one.
        shift, last = torch.ones(states - 1).diag(1), torch.eye(states)[-1]
        self.drift = nn.Parameter((shift - shift.T - last.diag()).repeat(codes, 1, 1))
        self.diffusion = nn.Parameter(2**0.5 * last[:, None].repeat(codes, 1, 1))
        self.prior_sqrt = nn.Parameter(torch.eye(states).repeat(codes, 1, 1))
        self.log_rate = nn.Parameter(torch.linspace(2, 10, codes).log()[:, None, None])

    def transition(self, dt: Tensor, controls: Tensor | None) -> gm.LinearGaussian:
        """From each frame to the next, with the batch axes `[B, codes, T]`."""
        lengths, which = dt.unique(return_inverse=True)  # few differ, so discretise each once
        rate = self.log_rate.exp()
        law = gm.discretize(rate * self.drift, rate.sqrt() * self.diffusion, lengths[:, None])
        both = torch.stack([law.matrix, law.noise_sqrt]).index_select(1, which.flatten())
        Phi, Q_sqrt = both.unflatten(1, dt.shape).transpose(2, 3)
        if controls is None:
            return gm.LinearGaussian(Phi, Q_sqrt)
        controls = controls.unflatten(-1, (self.codes, -1)).transpose(1, 2)
        push, factor = controls[..., :-1], within(3, controls[..., -1:, None]).exp()
        return gm.LinearGaussian(Phi, factor * Q_sqrt, push * rate * dt[:, None, :, None])

    def forward(
        self, codes: Tensor, log_noise: Tensor, dt: Tensor, controls: Tensor | None = None
    ) -> Tensor:
        """The filtered mean and standard deviation of each state."""
        eye = torch.eye(self.drift.shape[-1]).to(codes)
        prior = gm.Gaussian(eye.new_zeros(len(eye)), self.prior_sqrt)
        noise = log_noise.mT[..., None].exp()
        observation = gm.LinearGaussian.diagonal(eye[:1], noise)
        # A code is an estimate from one frame, which shrinks to zero in noise. Undo that, or the
        # filter would shrink it twice.
        y = codes.mT[..., None] * (1 + noise.square())
        state = gm.GaussMarkov(prior, self.transition(dt, controls), observation).filter(y)
        return torch.cat([state.mean, state.stddev], -1).transpose(1, 2).flatten(2)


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
