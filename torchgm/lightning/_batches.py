"""Which items each process takes at each step."""

import itertools
import math
import multiprocessing
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from ._arguments import SAMPLE_VALUES, collate, observed
from ._windows import Windows

# Past this many items, a table of their order would take too much memory.
_TABULATED = 1 << 24


def mix(*numbers: int) -> int:
    """A seed that depends on each of `numbers`."""
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


def _generator(*numbers: int) -> torch.Generator:
    return torch.Generator().manual_seed(mix(*numbers))


class Shard(NamedTuple):
    """One process's part of a batch."""

    items: np.ndarray
    counted: int  # 0 if the batch did not reach this process, which then repeats another's item


class Batches:
    """Deals out each item exactly once an epoch, in batches whose sizes differ by one at most.

    They depend on the seed and the epoch alone. So a run takes the same steps whether or not it is
    resumed, and on any number of processes. This is no DataLoader, to which Lightning would give
    a sampler that repeats items to even out the shards.

    Args:
        batch_size: The most items a step, over all processes; None for all of them.
        seed: None keeps the items in order.

    Attributes:
        shard: That of the batch last given out.
    """

    _workers: Any = None

    def __init__(
        self,
        dataset: Any,
        batch_size: int | None,
        seed: int | None = None,
        trainer: pl.Trainer | None = None,
        num_workers: int = 0,
    ) -> None:
        self.dataset, self.seed, self.trainer = dataset, seed, trainer
        self.batch_size, self.num_workers = batch_size or len(dataset), num_workers
        self.shard = Shard(np.arange(0), 0)
        self._epoch, self._done, self._resumed = 0, 0, False

    def __len__(self) -> int:
        return math.ceil(len(self.dataset) / self.batch_size)

    def __iter__(self) -> Iterator[Any]:
        if self.trainer is None:
            epoch = self._epoch + (self._done >= len(self) if self._resumed else self._done > 0)
        else:
            epoch = 0 if getattr(self.trainer, "overfit_batches", 0) else self.trainer.current_epoch
        inside = self._resumed and epoch == self._epoch and self._done < len(self)
        self._epoch, self._done, self._resumed = epoch, self._done * inside, False
        rank, world_size = self._place()
        plan = epoch, rank, world_size, self._done
        reader = _Reader(self.dataset)
        batches: Any = (reader[shard.items] for shard in self.shards(*plan))
        if self.num_workers:
            seeds = (mix(self.seed or 0, epoch, rank, n) for n in itertools.count(self._done))
            batches = self._by_workers(
                zip((x.items for x in self.shards(*plan)), seeds, strict=False)
            )
        for shard, batch in zip(self.shards(*plan), batches, strict=True):
            self.shard, self._done = shard, self._done + 1
            yield batch

    def shards(
        self, epoch: int, rank: int = 0, world_size: int = 1, skip: int = 0
    ) -> Iterator[Shard]:
        """This process's part of each batch of an epoch."""
        order = self._order(epoch)
        size, larger = divmod(len(self.dataset), len(self))
        for number in range(skip, len(self)):
            first = number * size + min(number, larger)
            items = order(np.arange(first, first + size + (number < larger)))
            own = items[rank::world_size]
            yield Shard(own if len(own) else items[:1], len(own))

    def sample(self, every_series: bool) -> Any:
        """One batch of the items in order, or of an even share of them if they are many."""
        if isinstance(self.dataset, Windows):
            return self.dataset.sample(every_series)
        count = len(self.dataset)
        most = max(1, SAMPLE_VALUES // observed(collate([self.dataset[0]])).numel())
        return _Reader(self.dataset)[np.arange(0, count, 1 if every_series else -(-count // most))]

    def state_dict(self) -> dict[str, int]:
        """Lightning saves this, so that a run goes on from the middle of an epoch."""
        return {"epoch": self._epoch, "done": self._done}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._epoch, self._done, self._resumed = state["epoch"], state["done"], True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_workers": None}

    def _by_workers(self, orders: Iterator[tuple[np.ndarray, int]]) -> Iterator[Any]:
        """Workers stay from one epoch to the next, as it takes seconds to start one without fork.

        With fork, a user's Dataset gets new ones, which see any change made to it in between.
        """
        if self._workers is None:
            usual = (
                multiprocessing.get_start_method(True) or multiprocessing.get_all_start_methods()[0]
            )
            self._workers = DataLoader(
                _SeededReader(self.dataset),
                batch_size=None,
                sampler=_Orders(),
                num_workers=self.num_workers,
                persistent_workers=usual != "fork" or isinstance(self.dataset, Windows),
                generator=_generator(0),  # so that torch's own is left alone
            )
        self._workers.sampler.orders = orders
        with torch.device("cpu"):  # whatever the default device
            return iter(self._workers)

    def _place(self) -> tuple[int, int]:
        if self.trainer is not None:
            return self.trainer.global_rank, self.trainer.world_size
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            return torch.distributed.get_rank(), torch.distributed.get_world_size()
        return 0, 1

    def _order(self, epoch: int) -> Callable[[np.ndarray], np.ndarray]:
        """From places in an epoch to the items that stand there."""
        count = len(self.dataset)
        if self.seed is None or len(self) == 1:
            return lambda places: places
        drawn: Any = {"generator": _generator(self.seed, epoch), "device": "cpu"}
        if count <= _TABULATED:
            return torch.randperm(count, **drawn).numpy().__getitem__
        # Steps of a length that shares no factor with the count visit each item once.
        step, first = torch.randint(count // 4, count // 2, (2,), **drawn).tolist()
        while math.gcd(step, count) > 1:
            step += 1
        return lambda places: np.array([(first + step * x) % count for x in places.tolist()])


class _Reader(Dataset):
    """Whole batches of a Dataset, by their items."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __getitem__(self, items: np.ndarray) -> Any:
        if isinstance(self.dataset, Windows):
            return self.dataset.take(items)
        return collate([self.dataset[item] for item in items.tolist()])


class _SeededReader(_Reader):
    """For a worker. A Dataset's random draws depend on the batch, and not on what came before."""

    def __getitem__(self, order: Any) -> Any:
        items, seed = order
        for reseed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
            reseed(seed)
        return super().__getitem__(items)


class _Orders:
    """A sampler, which is handed each epoch's batches."""

    orders: Iterator[Any]

    def __iter__(self) -> Iterator[Any]:
        return self.orders


def num_counted(loader: Any, index: int) -> int | None:
    """How many of the items in a batch are not there just to even out the shards; None for all."""
    if isinstance(loader, Batches):
        return None if loader.shard.counted else 0
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or sampler.drop_last or not loader.batch_size:
        return None
    own = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    left = max(0, own - index * loader.batch_size)
    return left if own < len(sampler) and left < loader.batch_size else None
