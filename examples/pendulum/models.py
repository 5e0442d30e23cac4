"""One encoder and one decoder, with Kalman filters or GRUs between them."""

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from .data import SIDE
from .layers import perceptron, within
from .memory import GRU, Filter, Twice

LEAST_STD = 0.01  # or the clean frames would take over the loss
USUAL_STD = 0.03  # of a frame whose weight in training is one


class Encoder(nn.Module):
    """From each frame, `codes` numbers and the logarithms of their noise."""

    def __init__(self, codes: int, width: int = 64) -> None:
        super().__init__()
        self.pattern = nn.Sequential(
            nn.Conv2d(1, 8, 4, stride=2, padding=1),
            nn.ReLU(inplace=True),
            nn.Conv2d(8, 16, 4, stride=2, padding=1),
            nn.ReLU(inplace=True),
            nn.Flatten(),
        )
        self.head = nn.Sequential(
            nn.Linear(16 * (SIDE // 4) ** 2 + 1, width),
            nn.LayerNorm(width),
            nn.SiLU(),
            perceptron(width, width, 2 * codes),
        )

    def forward(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        pixels = frames.flatten(0, 1)[:, None].to(next(self.parameters()).dtype) / 255
        # The mean says how noisy a frame is. Left in the pixels, it would drown the rod.
        mean = pixels.mean((2, 3), keepdim=True)
        seen = torch.cat([self.pattern(pixels - mean), 4 * mean.flatten(1) - 1], -1)
        codes, log_noise = self.head(seen).unflatten(0, frames.shape[:2]).chunk(2, -1)
        return codes, within(5, log_noise)


class Tracker(nn.Module):
    """Frames to the sine and cosine of the angle, through `memory`.

    Args:
        width: Of the decoder's two hidden layers.
        beta: Training weighs each target by its predicted variance to this power. The likelihood
            alone all but ignores the frames that have wide intervals, which hold most of the error.
    """

    def __init__(self, memory: Filter | GRU | Twice, width: int = 64, beta: float = 0.5) -> None:
        super().__init__()
        self.encoder, self.memory, self.beta = Encoder(memory.codes), memory, beta
        self.decoder = perceptron(memory.features, width, width, 3)

    def predict(self, frames: Tensor, dt: Tensor) -> Normal:
        """The law of each target given the frames so far, `[B, T, 2]`."""
        # One spread for both targets, or training can give up on one and widen its interval.
        mean, log_std = self.decoder(self.memory(*self.encoder(frames), dt)).split([2, 1], -1)
        return Normal(mean, LEAST_STD + log_std.exp())

    def forward(self, y: Tensor, frames: Tensor, dt: Tensor) -> Tensor:
        """The log-likelihood of each film's targets, `[B]`. In training it is weighted."""
        law = self.predict(frames, dt)
        weight = (law.stddev.detach() / USUAL_STD) ** (2 * self.beta) if self.training else 1
        return (weight * law.log_prob(y)).sum((1, 2))
