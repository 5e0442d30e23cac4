"""The smoothed chances of a model's regimes."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchgm._algebra.predictive import Unsupported
from torchgm._data import Panel
from torchgm._data.sample import Sample
from torchgm._reports.tables import arguments
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._traits import traits_of


def has_regimes(model: StateSpaceModel) -> bool:
    """Any model may: see `Traits`."""
    return "regimes" in traits_of(getattr(model, "module", model)).tables


def probabilities(model: StateSpaceModel, panel: Panel) -> Tensor:
    """`[B, T, K]`, with NaN for series that have none."""

    def compute(s: Sample) -> dict[str, Tensor]:
        given = {name: x for name, x in [("inputs", s.inputs), ("dt", s.dt)] if x is not None}
        own: Any = getattr(s.model, "module", s.model)
        return {"": own.regime_probabilities(s.y, **given)}

    if not has_regimes(model):
        raise Unsupported("this model has no regimes: gm.nn.MarkovSwitching and SwitchingSSM do")
    return Sample(model, *arguments(model, panel)).each(compute)[""].cpu()


def table(model: StateSpaceModel, panel: Panel) -> pd.DataFrame:
    """A row for each series and step. All its columns share the regime."""
    found, width = probabilities(model, panel), len(panel.columns)
    likeliest = found.argmax(-1).where(~found[..., 0].isnan(), -1)
    columns = {"likeliest": likeliest} | {f"regime_{k}": x for k, x in enumerate(found.unbind(-1))}
    frame = panel.table({name: torch.stack([x] * width, -1) for name, x in columns.items()})
    return frame.iloc[::width].drop(columns="column").reset_index(drop=True)
