"""Noisy films of a pendulum, seen at irregular times."""

import math

import torch
from torch import Generator, Tensor
from torch.utils.data import Dataset

from torchgm.lightning import SeriesDataModule

SIDE, FRAMES, KEPT, CLEAN = 24, 100, 50, 5
INTERVAL = 0.01  # seconds between frames
GRAVITY = 3 * 9.81  # over the inertia, for one metre of rod
LENGTH, WIDTH = 10.3, 1.5  # of the rod, in pixels


def swing(start: Tensor, kicks: Tensor, friction: float = 0.1, substeps: int = 4) -> Tensor:
    """Angles from straight down, `[B, T]`, from rest at `start`. `kicks` add to the velocity."""
    angle, velocity, angles, step = start, torch.zeros_like(start), [], INTERVAL / substeps
    for kick in kicks.unbind(1):
        angles.append(angle)
        for _ in range(substeps):  # leapfrog, which adds no energy
            angle = angle + step / 2 * velocity
            velocity = velocity - step * (GRAVITY * angle.sin() + friction * velocity)
            angle = angle + step / 2 * velocity
        velocity = velocity + kick
    return torch.stack(angles, 1)


def draw(tips: Tensor) -> Tensor:
    """Rods from the centre towards `tips`, a sine and a cosine, as `[..., SIDE, SIDE]` in 0..1."""
    places = torch.arange(SIDE, dtype=tips.dtype) - (SIDE - 1) / 2
    right, down = places, places[:, None]
    sin, cos = tips[..., None, None].unbind(-3)
    along, across = sin * right + cos * down, cos * right - sin * down
    inside_length = (LENGTH / 2 + 0.5 - (along - LENGTH / 2).abs()).clamp(0, 1)
    return inside_length * (WIDTH / 2 + 0.5 - across.abs()).clamp(0, 1)


def clarity(count: int, generator: Generator) -> Tensor:
    """The rod's share of each frame, `[count, FRAMES]`: a random walk that sticks at 0 and 1."""
    walk = [torch.rand(count, generator=generator)]
    for step in 0.4 * torch.rand(FRAMES - 1, count, generator=generator) - 0.2:
        walk.append((walk[-1] + step).clamp(0, 1))
    low, high = 0.25 * torch.rand(2, count, 1, generator=generator)
    share = ((torch.stack(walk, 1) - low) / (1 - high - low)).clamp(0, 1)
    share[:, :CLEAN] = 1
    return share


class Films(Dataset):
    """Items of `y` `[KEPT, 2]`, `frames` `[KEPT, SIDE, SIDE]` in bytes, and `dt` `[KEPT]`."""

    def __init__(self, count: int, seed: int) -> None:
        generator = Generator().manual_seed(seed)
        start = 2 * math.pi * torch.rand(count, generator=generator)
        angles = swing(start, 0.1 * torch.randn(count, FRAMES, generator=generator))
        kept = torch.rand(count, FRAMES, generator=generator).argsort()[:, :KEPT].sort().values
        angles, self.shares = angles.gather(1, kept), clarity(count, generator).gather(1, kept)
        self.y = torch.stack([angles.sin(), angles.cos()], -1)
        self.dt = INTERVAL * kept.diff(prepend=kept.new_zeros(count, 1))
        self.seeds = torch.randint(2**32, (count,), generator=generator).tolist()

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, i: int) -> dict[str, Tensor]:
        # Drawn when asked for, since all the frames would take gigabytes.
        generator = Generator().manual_seed(self.seeds[i])
        noise = torch.rand(KEPT, SIDE, SIDE, generator=generator, dtype=self.y.dtype)
        frames = noise.lerp(draw(self.y[i]), self.shares[i, :, None, None])
        return {"y": self.y[i], "frames": (255 * frames).round().byte(), "dt": self.dt[i]}


class Pendulums(SeriesDataModule):
    """So many films to train, validate and test on. The same counts give the same films.

    Args:
        test: 0 makes no test films, for use while settings are chosen.
        seed: For the order of the batches.
    """

    def __init__(
        self,
        train: int = 48_000,
        validation: int = 5000,
        test: int = 10_000,
        batch_size: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__(
            Films(train, seed=1),
            validation=Films(validation, seed=2),
            test=Films(test, seed=4) if test else None,
            batch_size=batch_size,
            seed=seed,
        )
