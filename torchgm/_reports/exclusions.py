"""What a fit says of series and columns that took no ordinary part in it, or ran astray."""

from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np
from torch import Tensor

from torchgm._data import Panel
from torchgm._data.errors import listing
from torchgm._data.sample import Sample
from torchgm._engines.diagnosis import warn
from torchgm._reports import tables
from torchgm.nn import _statistics

_FAR = 2  # times the range of the data, beyond that range


def in_words(sample: Sample, panel: Panel, log_likelihoods: np.ndarray) -> Iterator[str]:
    if left_out := names_of(panel.names, np.isnan(log_likelihoods)):
        yield f"Left out of these totals, for want of a maximum: {left_out}."
    constant = _statistics.constant(sample.y)
    if sample.by_set(constant).shape[1] > 1 and constant.any():
        labels = (label[sample.model.obs_dim > 1] for label in tables.labels(panel))
        names = names_of(labels, constant.flatten())
        yield f"Constant, and fitted together with the rest: {names}."


def unseen(sample: Sample) -> Tensor:
    """`[sets, m]`: the columns of which a set's free parameters were shown no value."""
    missing = sample.y.isnan().all(1) & bool(sample.model.num_free_parameters)
    return missing if sample.model.num_series else missing.all(0, keepdim=True)


def never_seen(sample: Sample, panel: Panel) -> str:
    """A warning of the columns of a joint model that have no values; empty if there are none."""
    names = names_of(panel.columns, unseen(sample).any(0))
    if not names or sample.model.obs_dim == 1:
        return ""
    return f"there are no values of {names}, so nothing was learned of that part of the model"


def warn_if_far(model: object, panel: Panel, forecast: tables.Columns) -> None:
    """Of the means, `[B, H, m]`, that lie far from all the data. A family warns by itself."""
    y, mean = panel.values, forecast["mean"]
    high, low = y.nan_to_num(-np.inf).amax(1, True), y.nan_to_num(np.inf).amin(1, True)
    beyond = (mean - high).maximum(low - mean) / (high - low)
    beyond = beyond.where((high > low) & mean.isfinite(), 0)
    if getattr(model, "family", None) is not None or not (far := (beyond > _FAR).any(1)).any():
        return
    row, step, column = np.unravel_index(int(beyond.argmax()), beyond.shape)
    names = names_of(
        (label[len(panel.columns) > 1] for label in tables.labels(panel)), far.flatten()
    )
    message = (
        f"the forecast of {names} runs far outside all its data: to {mean[row, step, column]:.4g}"
        f"{' in one' * (int(far.sum()) > 1)}, for values from {low[row, 0, column]:.4g} to "
        f"{high[row, 0, column]:.4g}. Trust it only if its trend or its inputs can go that far"
    )
    warn(message, UserWarning)


def names_of(names: Iterable[str], chosen: Tensor | np.ndarray) -> str:
    found = list(dict.fromkeys(compress(names, chosen.tolist())))
    return listing(found, 3) if found else ""
