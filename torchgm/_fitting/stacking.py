"""Many trial points of one short series, evaluated as if each were a series of a batch.

Such a series takes less time in the kernel than its model takes in Python.
"""

import torch
from torch import Tensor

from torchgm._algebra.errors import NumericalError
from torchgm._data.sample import Sample
from torchgm.nn._additive import Additive
from torchgm.nn._base import NEGLIGIBLE
from torchgm.nn._markov_switching import MarkovSwitching
from torchgm.nn._traits import as_declared

MOST_POINTS = 64  # in one batch
_MOST_VALUES = 5000


def can_stack(sample: Sample) -> bool:
    """Components that are taken at their word are known to broadcast."""
    model = sample.model
    return (
        len(sample.y) == 1
        and sample.y.numel() <= _MOST_VALUES
        and isinstance(model, Additive | MarkovSwitching)
        and as_declared(model)
        and model.traits.objective == "exact"
    )


def position(sample: Sample) -> Tensor:
    """The trainable raw parameters of each set, `[B, P]`."""
    raws = [raw for raw in sample.model.parameters() if raw.requires_grad and raw.numel()]
    return torch.cat([sample.by_set(raw.detach()) for raw in raws], 1)


def log_likelihoods(sample: Sample, points: Tensor) -> Tensor:
    """At each of the `points`, `[K, P]`, and differentiable in them."""
    model, y, inputs, dt = sample
    first, stacked = 0, {}
    for name, raw in model.named_parameters():
        shape = (len(points), *raw.shape[model.num_series is not None :])
        if raw.requires_grad:
            stacked[name] = points[:, first : first + raw.numel()].reshape(shape)
            first += raw.numel()
        else:
            stacked[name] = raw.expand(shape)
    return torch.func.functional_call(model, stacked, (y,), {"inputs": inputs, "dt": dt})


@torch.no_grad()
def at_boundary(sample: Sample) -> dict[str, Tensor]:
    """What the model's own `at_boundary` gives, in one evaluation where that can be done."""
    model, y, inputs, dt = sample
    if can_stack(sample):
        points, quantities = [position(sample)], model.quantities()

        def note() -> Tensor:
            points.append(position(sample))
            return torch.tensor(False, device="cpu")

        masks = {name: x.probe_edge(note) for name, x in quantities.items()}
        try:
            parts = torch.cat(points).split(MOST_POINTS)
            values = torch.cat([log_likelihoods(sample, part) for part in parts])
        except NumericalError:
            pass
        else:
            costs_nothing = values[1:] >= values[0] - NEGLIGIBLE
            if costs_nothing.any():
                answer = iter(costs_nothing).__next__
                masks = {name: x.probe_edge(answer) for name, x in quantities.items()}
            return masks
    return model.at_boundary(y, inputs=inputs, dt=dt)
