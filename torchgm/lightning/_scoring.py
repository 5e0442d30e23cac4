"""A model's log-likelihood of each series in a batch."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler, RandomSampler, Subset

from torchgm._algebra.devices import explained
from torchgm.nn import StateSpaceModel
from torchgm.nn._traits import traits_of

from ._arguments import call, count_values, observed
from ._batches import Batches
from ._windows import Windows


def windows_of(loader: Any) -> Windows | None:
    """The Dataset of a loader that a `SeriesDataModule` made from series."""
    ours = isinstance(loader, Batches) and isinstance(loader.dataset, Windows)
    return loader.dataset if ours else None


def knows_series(model: Any) -> bool:
    """Whether a model has parameters or an embedding for each series."""
    return bool(getattr(model, "num_series", None) or traits_of(model).keyed_by_series)


def score(model: Any, batch: Any, loader: Any = None) -> tuple[Tensor, Tensor]:
    """The log-likelihood of each series of a batch from `loader`, and how many values it covers."""
    function = model
    if isinstance(model, StateSpaceModel) and model.num_series is not None:
        function = _for_series(model, series_in(loader))
    value, counts = _evaluate(function, batch, model)
    if (windows := windows_of(loader)) is not None and windows.with_past:
        past, past_counts = _evaluate(function, _before(batch, windows, loader), model)
        return value - past, counts - past_counts
    return value, counts


def series_in(loader: Any) -> Tensor | None:
    """The series that each item of the loader's last batch is of; None if it does not say."""
    if (windows := windows_of(loader)) is not None:
        return torch.from_numpy(windows.locate(loader.shard.items)[0])
    if isinstance(loader, Batches):
        items = torch.from_numpy(loader.shard.items)
        part = loader.dataset
        if isinstance(part, Subset):
            return torch.tensor(part.indices, device="cpu")[items]
        return items
    if isinstance(getattr(loader, "sampler", None), RandomSampler | DistributedSampler):
        raise ValueError(
            "this model has parameters for each series, and a DataLoader that shuffles or shards "
            "does not say which series it gives: use SeriesDataModule, or num_series=None"
        )
    return None


def _for_series(model: StateSpaceModel, rows: Tensor | None) -> Any:
    """The model with the parameters of these series, differentiable in the whole model's."""
    if rows is None or torch.equal(rows, torch.arange(model.num_series or 0, device="cpu")):
        return model
    if int(rows.max()) >= (model.num_series or 0):
        raise ValueError(f"the model has num_series={model.num_series}, and the data have more")
    parameters = {name: raw[rows] for name, raw in model.named_parameters()}
    chosen = functools.partial(torch.func.functional_call, model.select(rows), parameters)
    return lambda *args, **kwargs: chosen(args, kwargs)


def _evaluate(function: Any, batch: Any, model: Any) -> tuple[Tensor, Tensor]:
    with explained():
        y, value = observed(batch), call(function, batch)
    if isinstance(model, StateSpaceModel) and y.ndim == 2:
        y, value = y[None], value[None]  # one series, without an axis for the batch
    if not (isinstance(value, Tensor) and value.ndim and value.shape == y.shape[: value.ndim]):
        got = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"{type(model).__name__}.forward must return the log-likelihood of each series, of "
            f"shape {list(y.shape[:1])} for values of shape {list(y.shape)}; got {got}"
        )
    dtype = torch.promote_types(value.dtype, torch.float32)  # autocast may have halved it
    return value.reshape(len(y), -1).sum(1, dtype=dtype), count_values(y)


def _before(batch: Any, windows: Windows, loader: Batches) -> Any:
    """A batch that came with its past, as that past alone."""
    y = observed(batch)
    ends = torch.as_tensor(windows.locate(loader.shard.items)[1], device=y.device)
    y = y.clone()
    y[torch.arange(y.shape[1], device=y.device) >= ends[:, None]] = torch.nan
    kept = slice(int(ends.max()))
    if isinstance(batch, Tensor):
        return y[:, kept]
    return {name: x[:, kept] for name, x in (batch | {"y": y}).items()}
