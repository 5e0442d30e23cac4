"""Where else a search should begin, as raw parameters `[B, P]`."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor

from torchgm._data.sample import Sample
from torchgm.nn._base import by_set
from torchgm.nn._quantity import Quantity, raw_for


def other_starts(sample: Sample) -> list[Tensor]:
    """Those that the model proposes, about its present parameters. NaN where a set has none."""
    return [_raw(sample, values) for values in sample.model.other_starts(*by_set(*sample))]


def rescale(sample: Sample) -> list[Tensor] | None:
    """Give a fitted model the scales that suit these data, and keep its values.

    Returns the starts of a cold fit, or None if the model is left as it was. That is so of one
    with a network, which a cold start would reset.
    """
    model, y, inputs, dt = sample
    quantities = model.quantities()
    if len(quantities) != len(list(model.parameters())):
        return None
    cold = sample._replace(model=copy.deepcopy(model).initialize(y, inputs=inputs, dt=dt))
    starts = [_raw(cold, {}), *other_starts(cold)]
    renewed = cold.model.quantities()
    for name, quantity in 2 * list(renewed.items()):  # twice, as some are relative to others
        if quantity.raw.requires_grad:
            quantity.raw.copy_(quantity.encode(quantities[name].value))
    if not _raw(cold, {}).isfinite().all():  # a value on the very edge of its range
        return None
    for name, quantity in quantities.items():
        quantity.load_state_dict(renewed[name].state_dict())
    return starts


def _raw(sample: Sample, values: Mapping[Quantity, Tensor | float]) -> Tensor:
    """The model's raw parameters, with these values for all entries that the user left open."""
    changed = {id(quantity.raw): raw_for(quantity, value) for quantity, value in values.items()}
    raws = [changed.get(id(raw), raw) for raw in sample.model.parameters()]
    return torch.cat([sample.by_set(raw) for raw in raws if raw.numel()], 1)
