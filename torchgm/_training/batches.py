"""The DataModule: which series each process takes at each step."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor


class Batch(NamedTuple):
    """One step's series, by their rows in the data."""

    rows: Tensor  # this process's; there may be none
    size: int  # over all processes
    last: bool  # of its epoch


def mix(*numbers: int) -> int:
    """A seed that depends on each of `numbers`."""
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


class SeriesData(pl.LightningDataModule):
    """Deals out whole series, each exactly once an epoch.

    The batches depend on the seed and the epoch alone. So a run takes the same steps whether or not
    it is resumed, and on any number of processes. No series is repeated to even out the shards.

    Args:
        y, inputs, dt: All the data, `[B, T, m]`, `[B, T, k]` and `[B, T]`.
        batch_size: The most series a step, over all processes; None for all of them.
    """

    def __init__(
        self, y: Tensor, inputs: Tensor | None, dt: Tensor | None, batch_size: int | None, seed: int
    ) -> None:
        super().__init__()
        self.tensors, self.seed = (y, inputs, dt), seed
        self.num_batches = math.ceil(len(y) / (batch_size or len(y)))

    def batches(self, epoch: int, rank: int = 0, world_size: int = 1) -> Iterator[Batch]:
        """Those of one epoch, of sizes that differ by one at most."""
        order = torch.arange(len(self.tensors[0]))
        if self.num_batches > 1:
            generator = torch.Generator().manual_seed(mix(self.seed, epoch))
            order = torch.randperm(len(order), generator=generator)
        for number, rows in enumerate(order.tensor_split(self.num_batches), 1):
            yield Batch(rows[rank::world_size], len(rows), number == self.num_batches)

    def train_dataloader(self) -> "_Loader":
        assert self.trainer is not None
        return _Loader(self, self.trainer)


class _Loader:
    def __init__(self, data: SeriesData, trainer: pl.Trainer) -> None:
        self.data, self.trainer = data, trainer

    def __len__(self) -> int:
        return self.data.num_batches

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.trainer  # its own count of epochs starts again when a run is resumed
        epoch = len(trainer.lightning_module.losses)  # type: ignore[arg-type]
        yield from self.data.batches(epoch, trainer.global_rank, trainer.world_size)
