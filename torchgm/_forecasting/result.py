"""The result of `Auto`, which says what it chose and why."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgm._data import Panel
from torchgm._data.errors import count, listing
from torchgm._fitting.result import _FAN, Fit
from torchgm._reports import summary, tables
from torchgm._reports.diagnostics import residual_checks
from torchgm.nn._auto.candidates import DESCRIPTIONS
from torchgm.nn._auto.model import Auto
from torchgm.nn._checks import as_list, check_count

if TYPE_CHECKING:
    from torchgm._reports.charts import Choice
    from torchgm._reports.plots import Figure

_TREATMENTS = {
    "constant": "Constant, and forecast as such",
    "too_short": "Too short for any candidate, so forecast by the last value or the mean",
    "intermittent": "Often zero, so without the log scale, and with skewed intervals",
}


def naive_period(panel: Panel) -> int:
    """The shortest season in whole steps, or 1."""
    return round(min(as_list(panel.season)) or 1)


def usual_horizon(panel: Panel) -> int:
    """The steps to forecast if the user does not say. Zero if there are inputs, and none ahead."""
    if panel.given_inputs:
        return panel.future_steps
    listed = min(len(track.times) - track.length for track in panel.tracks)
    usual = max(10, 2 * naive_period(panel))
    return listed or max(1, min(usual, int(panel.lengths.max()) // 2))


class AutoFit(Fit):
    """A `Fit` of several candidates. They share no likelihood, so that and its criteria are NaN.

    Attributes:
        horizon: The steps ahead that `candidates` and the summary speak of.
    """

    model: Auto

    def __init__(
        self,
        model: Auto,
        panel: Panel,
        stop_reasons: Sequence[str] | None = None,
        steps: Sequence[int] | Tensor | int = 0,
        *,
        horizon: int | None = None,
    ) -> None:
        super().__init__(model, panel, stop_reasons, steps)
        self.horizon = horizon or usual_horizon(panel) or 1

    def __repr__(self) -> str:
        return f"Fit(Auto, {len(self._panel)} series, horizon={self.horizon})"

    def apply(self, data: Any, **options: Any) -> AutoFit:
        """The same candidates on other data, without refitting, but weighed anew."""
        found = super().apply(data, **options)
        return AutoFit(cast(Auto, found.model), found._panel, horizon=self.horizon)

    def forecast(
        self, horizon: int | None = None, *, quantiles: Sequence[float] = _FAN
    ) -> pd.DataFrame:
        """The combined forecast, with weights that are earned at this same horizon."""
        return super().forecast(self._or_usual(horizon), quantiles=quantiles)

    def plot_forecast(self, horizon: int | None = None, *, series: Choice = None) -> Figure:
        return super().plot_forecast(self._or_usual(horizon), series=series)

    @property
    def candidates(self) -> pd.DataFrame:
        """By series and candidate: its `weight`, and the `error` of its forecasts in the past.

        That is the mean absolute error, or for an intermittent series the root mean square.
        """
        names = [self._panel.names, list(self.model.candidates)]
        index = pd.MultiIndex.from_product(names, names=["series", "candidate"])
        return pd.DataFrame({key: self._verdict[key].ravel() for key in ("weight", "error")}, index)

    @cached_property
    def series(self) -> pd.DataFrame:
        """A row for each series: its `leader`, any special `treatment`, and its `outliers`."""
        found = self._verdict
        combined = found["weight"].sum(1) > 0
        names = np.array(list(self.model.candidates))[found["weight"].argmax(1)]
        seen = (~self._y.isnan()).sum((1, 2)).cpu().numpy()
        cases = [found["constant"] & (seen > 1), ~combined, found["intermittent"]]
        columns = {
            "num_observations": seen,
            "leader": np.where(combined, names, "last_value"),
            "treatment": np.select(cases, list(_TREATMENTS), ""),
            "outliers": found["outliers"],
        }
        return pd.DataFrame(columns, pd.Index(self._panel.names, name="series"))

    @property
    def converged(self) -> bool:
        """Whether every candidate has been fitted."""
        return self.stop_reason == "finished"

    @property
    def message(self) -> str:
        if not self.converged:
            return super().message
        used = self.model.suited.any(0)
        return f"Fitted {int(used.sum())} of {len(used)} candidates."

    @property
    def standard_errors(self) -> dict[str, Tensor]:
        """NaN: the candidates are fitted only as closely as a forecast needs."""
        return {name: x * math.nan for name, x in self.parameters.items()}

    def parameter_table(self, *, standard_errors: bool = False) -> pd.DataFrame:
        """The `estimate` of each entry; NaN for a candidate that the series does not suit."""
        table = super().parameter_table(standard_errors=False)
        names = list(self.model.candidates)
        owners = [names.index(key.split(".")[0]) for key in table.index.unique("parameter")]
        return table.where(self.model.suited[:, owners].reshape(-1, 1).cpu().numpy())

    @cached_property
    def residual_checks(self) -> pd.DataFrame:
        """Those of each series' best structural candidate, with no allowance for its AR terms."""
        residuals = self._residuals[..., 0]
        checks = residual_checks(residuals, self._season, torch.zeros(len(residuals)).long())
        index = pd.MultiIndex.from_tuples(tables.labels(self._panel), names=["series", "column"])
        return pd.DataFrame({name: value.numpy() for name, value in checks.items()}, index)

    def _or_usual(self, horizon: int | None) -> int:
        return self.horizon if horizon is None else check_count("horizon", horizon)

    @cached_property
    def _verdict(self) -> dict[str, np.ndarray]:
        """What `Auto` makes of each series. No weight depends on the inputs to come."""
        past = self.model._history(self._y, self._sample.inputs, self.horizon)
        lengths = self._panel.lengths.to(self._y.device)
        weights, errors, _ = self.model._judge(past, self.horizon, lengths)
        found = {"weight": weights, "error": errors, "outliers": past.outliers.sum((1, 2))}
        found |= {"constant": past.constant, "intermittent": past.intermittent}
        return {key: x.cpu().numpy() for key, x in found.items()}

    @cached_property
    def _reasons(self) -> list[str]:
        return ["not_fitted"] if self._stops is None else list(self._stops)[:1]

    @cached_property
    def _log_likelihoods(self) -> np.ndarray:
        return np.full(len(self._y), np.nan)

    @cached_property
    def _approximation(self) -> None:
        return None

    @property
    def _hessian_is_quick(self) -> bool:
        return False

    def _as_text(self, errors: bool) -> str:
        head = [f"Auto on {len(self._panel):,} series: {count(self.num_observations, 'value')}"]
        blocks = ["\n".join([*head, self.message])]
        if self._verdict["weight"].any():
            why = (
                f"Each candidate forecast 1 to {count(self.horizon, 'step')} ahead from many "
                "points in the past. The smaller its errors there, and the longer that record, "
                "the more weight it has."
            )
            blocks += [textwrap.fill(why, 96), self._weights_as_text()]
        if remarks := "\n".join(self._remarks()):
            blocks.append(remarks)
        return "\n\n".join(blocks)

    def _weights_as_text(self) -> str:
        weights, errors = self._verdict["weight"], self._verdict["error"]
        names, several = list(self.model.candidates), len(weights) > 1
        means = weights[weights.any(1)].mean(0)
        rows = [["candidate", *(["mean weight", "leads in"] if several else ["weight", "error"])]]
        notes = ["each with the season" if self.model.periods else ""]
        for k in np.argsort(-means, kind="stable"):
            error = "-" if np.isnan(errors[0, k]) else f"{errors[0, k]:.4g}"
            leads = f"{(self.series.leader == names[k]).sum():,}"
            rows.append([names[k], f"{means[k]:.0%}", leads if several else error])
            notes.append(DESCRIPTIONS[names[k]])
        lines = summary._align(rows).splitlines()
        return "\n".join(f"{a}   {b}".rstrip() for a, b in zip(lines, notes, strict=True))

    def _remarks(self) -> Iterator[str]:
        table = self.series
        for treatment, words in _TREATMENTS.items():
            if names := table.index[table.treatment == treatment].tolist():
                yield f"{words}: {listing(names, 3)}."
        if names := table.index[table.outliers > 0].tolist():
            spikes = count(int(table.outliers.sum()), "lone spike")
            yield f"Left out as outliers: {spikes}, in {listing(names, 3)}."

    def _as_dict(self, errors: bool) -> dict[str, Any]:
        extra = {
            "horizon": self.horizon,
            "candidates": self.candidates.reset_index().to_dict("records"),
        }
        return super()._as_dict(False) | summary.plain(extra)
