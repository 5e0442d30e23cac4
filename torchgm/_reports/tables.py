"""A model's results on a panel, as tables with the user's times and names."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgm._algebra.devices import require_float64
from torchgm._algebra.errors import NumericalError
from torchgm._algebra.gaussian import Gaussian
from torchgm._data import Panel
from torchgm._data.names import distinct_names
from torchgm._data.sample import Key, Sample
from torchgm.nn._additive import Additive
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._one_pass import forecast_at_ends
from torchgm.nn._traits import as_declared, traits_of

Columns = dict[str, Tensor]

_CHUNK_REALS = 2**22  # in the covariances of the series that are smoothed together
_USUAL_STATES = 16  # where a model does not say
# What the last axes of a parameter run over: the columns, the inputs, or something else.
_AXES = {
    r"(^|\.)coefficients$|^observation\.input_matrix$": "ci",
    r"^drifting_regression\.variance$|^transition\.input_matrix$": "-i",
    r"^var\.(ar|noise\.covariance)$": "-cc",
    r"(^|\.)loadings$|^observation\.matrix$|^(var|observation)\.noise\.factor$": "c-",
    r"^((var\.|observation\.)?noise\.variance|holidays\.variance|observation\.offset)$": "c",
    r"(^|\.)intercept$|^family\.": "c",
}


def arguments(model: StateSpaceModel, panel: Panel) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """`y`, `inputs` and `dt`, in the model's dtype and on its device."""
    like = next(model.parameters(), panel.values)
    require_float64(like.device)  # tables and their statistics use it
    inputs = None if panel.inputs is None else panel.inputs.to(like)
    return panel.values.to(like), inputs, panel.dt.to(like) if model.continuous_time else None


def quantile_name(level: float) -> str:
    return f"q{level:.10g}"


def describe(law: Gaussian, quantiles: Sequence[float]) -> Columns:
    """The mean, the standard deviation and the quantiles. An undetermined mean is NaN."""
    normal_scores(quantiles)
    columns = {"mean": law.mean.where(law.determined, torch.nan), "std": law.stddev}
    columns |= {quantile_name(level): law.quantile(level) for level in quantiles}
    return {name: value.cpu() for name, value in columns.items()}


def normal_scores(quantiles: Sequence[float]) -> list[float]:
    """The standard normal's quantiles. Raises if a level is out of range."""
    if not np.iterable(quantiles) or not all(0 < level < 1 for level in quantiles):
        raise ValueError(f"quantiles must be a list of levels between 0 and 1, got {quantiles!r}")
    return [NormalDist().inv_cdf(level) for level in quantiles]


def signal(
    model: StateSpaceModel, panel: Panel, quantiles: Sequence[float], method: str = "signal"
) -> Columns:
    def compute(s: Sample) -> Columns:
        return describe(getattr(s.model, method)(s.y, inputs=s.inputs, dt=s.dt), quantiles)

    return in_parts(model, panel, chunks(model, panel), compute, panel.values.shape[1])


def with_last_blanks(panel: Panel) -> Panel:
    """With the rows that the user gave after each series' last value, as far as inputs go."""
    tracks = tuple(replace(x, length=min(len(x.times), len(x.inputs))) for x in panel.tracks)
    more = max(x.length for x in tracks) - panel.values.shape[1]
    values = torch.nn.functional.pad(panel.values, (0, 0, 0, more), value=torch.nan)
    return replace(panel, values=values, tracks=tracks)


def components(
    model: StateSpaceModel, panel: Panel, quantiles: Sequence[float]
) -> dict[str, Columns]:
    def compute(s: Sample) -> dict[tuple[str, str], Tensor]:
        laws = s.model.components(s.y, inputs=s.inputs, dt=s.dt).items()
        return {(name, key): x for name, law in laws for key, x in describe(law, quantiles).items()}

    parts: dict[str, Columns] = {}
    found = in_parts(model, panel, chunks(model, panel), compute, panel.values.shape[1])
    for (name, key), x in found.items():
        parts.setdefault(name, {})[key] = x
    return parts


def forecast(
    model: StateSpaceModel, panel: Panel, horizon: int, quantiles: Sequence[float]
) -> Columns:
    """Columns `[B, horizon, m]` that start after each series' own last step."""
    return forecast_of_tail(model, panel.extend(horizon), horizon, quantiles)


@torch.no_grad()
def forecast_of_tail(
    model: StateSpaceModel, panel: Panel, horizon: int, quantiles: Sequence[float]
) -> Columns:
    """The same, for a panel that is already extended by the horizon."""

    def compute(s: Sample) -> Columns:
        law = s.model.forecast(s.y[:, :-horizon], horizon, inputs=s.inputs, dt=s.dt).observations
        return describe(law, quantiles)

    y, inputs, dt = arguments(model, panel)
    ends, left, columns = panel.lengths - horizon, torch.arange(len(panel), device="cpu"), None
    if found := forecast_at_ends(model, y, inputs, dt, ends, horizon):
        columns, left = describe(found[0], quantiles), left[~found[1].cpu()]
    groups = [left[ends[left] == end] for end in ends[left].unique()] if len(left) else []
    return in_parts(model, panel, groups, compute, horizon, columns)


def chunks(model: StateSpaceModel, panel: Panel) -> list[Tensor]:
    """Rows of like length, few enough that a covariance for each of their steps fits in memory."""
    states = _USUAL_STATES
    if len(panel) > 1 and isinstance(model, Additive) and as_declared(model):
        _, inputs, dt = arguments(model, panel.select([0]))
        with torch.no_grad():
            ssm: Any = model.select([0]).distribution(inputs=inputs, dt=dt)
        states = ssm.transition.noise_sqrt.shape[-2]
    lengths, order = panel.lengths.sort(descending=True, stable=True)
    chunks, first = [], 0
    while first < len(order):
        count = max(1, _CHUNK_REALS // (int(lengths[first]) * (states + 2) ** 2))
        chunks.append(order[first : first + count].sort().values)
        first += count
    return chunks


def in_parts(
    model: StateSpaceModel,
    panel: Panel,
    parts: Sequence[Tensor],
    compute: Callable[[Sample], dict[Key, Tensor]],
    steps: int,
    known: dict[Key, Tensor] | None = None,
) -> dict[Key, Tensor]:
    """Results `[B, steps, ...]`, some rows at a time and unpadded. NaN where there are none."""
    columns, failure = known or {}, None
    for rows in parts:
        whole = len(rows) == len(panel)
        chosen = model if whole or model.num_series is None else model.select(rows)
        sample = Sample(chosen, *arguments(model, panel if whole else panel.select(rows)))
        for x in columns.values():
            x[rows] = torch.nan
        try:
            found = sample.each(compute)
        except NumericalError as error:
            found, failure = {}, error
        for name, x in found.items():
            if name not in columns:
                columns[name] = x.new_full((len(panel), steps, *x.shape[2:]), torch.nan)
            columns[name][rows, : x.shape[1] if x.shape[1] > 1 else steps] = x
    if failure and not columns:
        raise failure
    return columns


def entry_names(
    values: dict[str, Tensor], per_series: bool, axes: dict[str, Sequence[str]] | None = None
) -> list[str]:
    """A name such as "ar[0]" for each entry of a set of parameters.

    `axes` has the names of the columns, "c", and of the inputs, "i", to show in place of numbers.
    """
    found = []
    for name, value in values.items():
        shape = value.shape[per_series:]
        roles = next((x for key, x in _AXES.items() if re.search(key, name)), "")
        words = [(axes or {}).get(role, ()) for role in roles.rjust(len(shape))[-len(shape) :]]
        each = [
            x if len(x) == n else map(str, range(n)) for x, n in zip(words, shape, strict=False)
        ]
        found += [f"{name}[{', '.join(x)}]" if x else name for x in itertools.product(*each)]
    return found


def regressors(model: StateSpaceModel, panel: Panel) -> tuple[str, ...]:
    """The names of the inputs, less an exposure or the trials."""
    return panel.given_inputs[: -1 if traits_of(model).last_input else None]


def crossed(keys: dict[str, Sequence[Any]], columns: Columns) -> pd.DataFrame:
    """A row for each combination of the keys, over which the axes of the columns run."""
    names = distinct_names([*columns, "note", *reversed(keys)])[: len(columns) : -1]
    table = pd.MultiIndex.from_product(list(keys.values()), names=names).to_frame(index=False)
    return table.assign(**{name: x.numpy(force=True).ravel() for name, x in columns.items()})


def entries(values: dict[str, Tensor], sets: int) -> np.ndarray:
    """A row for each set of parameters, and a column for each of `entry_names`."""
    parts = [x.numpy(force=True).reshape(sets, x.numel() // sets) for x in values.values()]
    return np.concat(parts, 1) if parts else np.empty((sets, 0))


def labels(panel: Panel) -> list[tuple[str, str]]:
    """The series and the column of each variable, in the order of `values.mT.flatten(0, 1)`."""
    return list(itertools.product(panel.names, panel.columns))
