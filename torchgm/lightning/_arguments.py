"""A batch as a model's arguments: a tensor, a tuple of them, or a dict of keywords."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

# As much of the training data as a model's starting values are taken from.
SAMPLE_VALUES = 1_000_000


def call(function: Callable[..., Any], batch: Any) -> Any:
    """`function` on the arguments in `batch`."""
    if isinstance(batch, Mapping):
        return function(**batch)
    return function(*batch) if isinstance(batch, tuple | list) else function(batch)


def observed(batch: Any) -> Tensor:
    """The tensor whose values the loss counts: the keyword `y`, or else the first argument."""
    y = batch
    if isinstance(batch, Mapping):
        y = batch.get("y", next(iter(batch.values()), None))
    elif isinstance(batch, tuple | list):
        y = next(iter(batch), None)
    if not isinstance(y, Tensor):
        raise TypeError(
            "a batch must be a tensor, a tuple that begins with the observed values, or a dict "
            f"that has them under 'y'; got {type(y).__name__} in their place"
        )
    return y


def count_values(y: Tensor) -> Tensor:
    """How many values are not NaN in each series, `[B]`."""
    return (~y.isnan()).reshape(len(y), -1).sum(1)


def cast(batch: Any, dtype: torch.dtype) -> Any:
    """With every floating-point tensor in `dtype`."""
    if isinstance(batch, Tensor):
        return batch.to(dtype) if batch.is_floating_point() else batch
    if isinstance(batch, Mapping):
        return {name: cast(x, dtype) for name, x in batch.items()}
    return [cast(x, dtype) for x in batch] if isinstance(batch, tuple | list) else batch


def collate(items: list[Any]) -> Any:
    """Items as a batch. Series of unequal length are padded: `y` with NaN, others by repeating."""
    batches = [default_collate([item]) for item in items]
    lengths = [observed(batch).shape[1:2].numel() for batch in batches]
    pairs = zip(batches, lengths, strict=True)
    return _join([_padded(batch, observed(batch), own, max(lengths)) for batch, own in pairs])


def _padded(part: Any, y: Tensor, own: int, length: int) -> Any:
    if own == length:
        return part
    if isinstance(part, Mapping):
        return {name: _padded(x, y, own, length) for name, x in part.items()}
    if isinstance(part, tuple | list):
        return [_padded(x, y, own, length) for x in part]
    if not isinstance(part, Tensor) or part.shape[1:2] != (own,):
        return part
    longer = part[:, torch.arange(length, device=part.device).clamp(max=own - 1)]
    if part is y:
        longer = longer if y.is_floating_point() else longer.to(torch.get_default_dtype())
        longer[:, own:] = torch.nan
    return longer


def leading_sample(batches: Iterable[Any]) -> Any:
    """The first batches as one. It ends before a batch whose series are of another shape."""
    taken: list[Any] = []
    size = 0
    for batch in batches:
        if taken and observed(batch).shape[1:] != observed(taken[0]).shape[1:]:
            break
        taken.append(batch)
        size += observed(batch).numel()
        if size >= SAMPLE_VALUES:
            break
    if not taken:
        raise ValueError("there are no training data")
    return _join(taken)


def _join(parts: list[Any]) -> Any:
    first = parts[0]
    if isinstance(first, Mapping):
        return {name: _join([part[name] for part in parts]) for name in first}
    if isinstance(first, tuple | list):
        if all(isinstance(x, str) for x in first):  # a batch of labels
            return [label for part in parts for label in part]
        return [_join(list(column)) for column in zip(*parts, strict=True)]
    return torch.cat(parts) if isinstance(first, Tensor) and first.ndim else first
