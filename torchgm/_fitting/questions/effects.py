"""The effect of each input, by its name."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgm._algebra.arrays import cat
from torchgm._algebra.predictive import Unsupported
from torchgm._engines.diagnosis import undetermined_allowed
from torchgm._fitting.report import Report
from torchgm._fitting.uncertainty import NOTES
from torchgm._reports import tables
from torchgm.nn._holidays import holiday_effects
from torchgm.nn._traits import as_declared

_PERCENT = {"the logarithm of the mean": "percent", "the log-odds": "odds_percent"}


def percent_name(model: Any) -> str | None:
    """What to call the change in percent that an effect makes, if effects multiply."""
    link = getattr(getattr(model, "family", None), "link", "")
    return "percent" if getattr(model, "log", False) is True else _PERCENT.get(link)


def own_answer(model: Any, question: str) -> Any:
    """The method by which one of our models answers for itself, as Auto does, or None."""
    method = getattr(model, question, None)
    return method if inspect.ismethod(method) and as_declared(model) else None


@torch.no_grad()
@undetermined_allowed()
def effects(report: Report, quantiles: Sequence[float], errors: bool = True) -> pd.DataFrame:
    scores, panel = tables.normal_scores(quantiles), report.panel
    if not (names := tables.regressors(report.model, panel)):
        raise Unsupported("the model has no inputs: name their columns with inputs=")
    holidays = getattr(report.model, "num_holidays", 0)
    if own := own_answer(report.model, "effects"):
        law = own(report.sample.y, inputs=report.sample.inputs)
        estimate, error = law.mean[:, None], law.stddev[:, None]
        notes = estimate.isnan() * NOTES.index("not identified")
    else:
        estimate, error, notes = _coefficients(report, len(names) - holidays, errors)
        if holidays:
            pairs = zip(_holidays(report), [estimate, error, notes], strict=True)
            estimate, error, notes = (cat([a, b.to(a)], -1) for a, b in pairs)
    bounds = {
        tables.quantile_name(p): estimate + z * error
        for p, z in zip(quantiles, scores, strict=True)
    }
    found = {"estimate": estimate, "standard_error": error} | bounds
    if percent := percent_name(report.model):
        found[percent] = 100 * estimate.expm1()
        found |= {f"{percent}_{name}": 100 * x.expm1() for name, x in bounds.items()}
    keys: dict[str, Sequence[str]] = (
        {panel.id_name or "series": panel.names} if len(estimate) > 1 else {}
    )
    keys |= {"column": panel.columns} if len(panel.columns) > 1 else {}
    table = tables.crossed(keys | {"input": names}, found)
    return table.assign(note=np.array(NOTES, object)[notes.flatten().cpu().numpy()])


def _holidays(report: Report) -> list[Tensor]:
    """As `_coefficients`, but for every series: their effects are states."""
    model, y, inputs, dt = report.sample
    mean, std = holiday_effects(model, y, inputs, dt)  # type: ignore[arg-type]
    # Shrunk all the way to zero, they would seem to be known exactly.
    edge = model.at_boundary(y, inputs=inputs, dt=dt)["holidays.variance"]
    edge = edge.reshape(report.sets, -1, 1).expand_as(mean)
    return [mean, std.masked_fill(edge, torch.nan), edge * NOTES.index("at boundary")]


def _coefficients(report: Report, count: int, errors: bool) -> list[Tensor]:
    """Their estimates, standard errors and notes, each `[sets, m, count]`."""
    estimates, shape = report.model.estimates(), (report.sets, report.model.obs_dim, count)
    if not count:
        return [torch.empty(shape, device="cpu")] * 3
    keys = [key for key in estimates if key.rpartition(".")[2] == "coefficients"]
    if len(keys) != 1 or estimates[keys[0]].numel() != np.prod(shape):
        raise Unsupported(
            'it has no "coefficients" with one number for each input. Where they drift, switch or '
            "act through states, see components() or parameters"
        )
    x = estimates[keys[0]]
    rest = [x * torch.nan, torch.zeros_like(x, dtype=torch.long)]
    if errors:
        rest = [found[keys[0]] for found in report.uncertainty]
    return [each.detach().reshape(shape) for each in (x, *rest)]
