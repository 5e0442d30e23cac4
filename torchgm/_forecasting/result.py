"""The result of `Auto`, which says what it chose and why."""

import textwrap
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgm._data import Panel
from torchgm._data.errors import count, listing
from torchgm._fitting.report import Report
from torchgm._fitting.result import Fit
from torchgm._reports import summary
from torchgm.nn import StateSpaceModel
from torchgm.nn._auto.candidates import DESCRIPTIONS
from torchgm.nn._auto.model import Auto, verdict
from torchgm.nn._auto.weights import RULES

AUTO_CYCLES = 1.5  # of a season, from which it is used. Other models need two
_TREATMENTS = {
    "discontinued": "Zero of late, so forecast as most likely discontinued",
    "closed": "Always zero at some times of the season, and forecast so",
    "constant": "Constant, and forecast as such",
    "too_short": "Too short for any candidate, so forecast by the last value or the mean",
    "intermittent": "Often zero, so forecast with a chance of zero, and without the log scale",
    "launched": "Zeros at the start left out, as before a launch",
    "paused": "A run of zeros left out, as a pause that is over",
}


class AutoReport(Report):
    """That of several candidates. They share no likelihood, so that and its criteria are NaN."""

    model: Auto
    advice = ""
    why_no_errors = "the candidates are fitted only as closely as a forecast needs"

    def __repr__(self) -> str:
        return f"Fit(Auto, {len(self.panel)} series, horizon={self.horizon})"

    def on(self, model: StateSpaceModel, panel: Panel) -> Self:
        report = super().on(model, panel)
        report.horizon = self.horizon
        return report

    @property
    def _members(self) -> list[str]:
        return [*self.model.candidates, *RULES]

    @property
    def candidates(self) -> pd.DataFrame:
        names = [self.panel.names, self._members]
        index = pd.MultiIndex.from_product(names, names=["series", "candidate"])
        return pd.DataFrame({key: self._verdict[key].ravel() for key in ("weight", "error")}, index)

    @cached_property
    def series(self) -> pd.DataFrame:
        """A row for each series: its `leader`, any special `treatment`, and its `outliers`."""
        found = self._verdict
        combined = found["weight"].sum(1) > 0
        names = np.array(self._members)[found["weight"].argmax(1)]
        found = found | {"constant": found["constant"] & (self.counts > 1), "too_short": ~combined}
        cases = [found[name] for name in _TREATMENTS]
        columns = {
            "num_observations": self.counts,
            "leader": np.where(combined, names, "last_value"),
            "treatment": np.select(cases, list(_TREATMENTS), ""),
            "outliers": found["outliers"],
        }
        return pd.DataFrame(columns, pd.Index(self.panel.names, name="series"))

    @property
    def message(self) -> str:
        used = self.model.suited.any(0)
        return self.ending.message(finished=f"Fitted {int(used.sum())} of {len(used)} candidates.")

    def parameter_table(self, errors: bool) -> pd.DataFrame:
        """The `estimate` of each entry; NaN for a candidate that the series does not suit."""
        table = super().parameter_table(False)
        names = list(self.model.candidates)
        owners = [names.index(key.split(".")[0]) for key in table.index.unique("parameter")]
        return table.where(self.model.suited[:, owners].reshape(-1, 1).cpu().numpy())

    @cached_property
    def undetermined(self) -> Tensor:
        """Nowhere: such a candidate has no weight."""
        return torch.zeros(len(self.panel), dtype=torch.bool, device="cpu")

    def _lag_terms(self) -> Tensor:
        """The residuals are of one candidate for each series, with no allowance for its terms."""
        return torch.zeros(self.sets, dtype=torch.long, device="cpu")

    @cached_property
    def _verdict(self) -> dict[str, np.ndarray]:
        found = verdict(
            self.model, self.sample.y, self.sample.inputs, self.horizon, self.panel.lengths
        )
        return {key: x.cpu().numpy() for key, x in found.items()}

    def as_text(self, errors: bool) -> str:
        head = [f"Auto on {len(self.panel):,} series: {count(int(self.counts.sum()), 'value')}"]
        blocks = ["\n".join([*head, self.message])]
        if self._verdict["weight"].any():
            why = (
                f"Each candidate forecast 1 to {count(self.horizon, 'step')} ahead from many "
                "points in the past. The smaller its errors there, and the longer that record, "
                "the more weight it has."
            )
            blocks += [textwrap.fill(why, 96), self._weights_as_text()]
        if cases := "\n".join(self._special_cases()):
            blocks.append(cases)
        return "\n\n".join(blocks)

    def _weights_as_text(self) -> str:
        weights, errors = self._verdict["weight"], self._verdict["error"]
        names, several = self._members, len(weights) > 1
        means = weights[weights.any(1)].mean(0)
        rows = [["candidate", *(["mean weight", "leads in"] if several else ["weight", "error"])]]
        notes = ["each with the season" if self.model.periods else ""]
        for k in np.argsort(-means, kind="stable"):
            error = "-" if np.isnan(errors[0, k]) else f"{errors[0, k]:.4g}"
            leads = f"{(self.series.leader == names[k]).sum():,}"
            rows.append([names[k], f"{means[k]:.0%}", leads if several else error])
            notes.append((DESCRIPTIONS | RULES)[names[k]])
        lines = summary.align(rows).splitlines()
        return "\n".join(f"{a}   {b}".rstrip() for a, b in zip(lines, notes, strict=True))

    def _special_cases(self) -> Iterator[str]:
        table = self.series
        for treatment, words in _TREATMENTS.items():
            if names := table.index[table.treatment == treatment].tolist():
                yield f"{words}: {listing(names, 3)}."
        if names := table.index[table.outliers > 0].tolist():
            spikes = count(int(table.outliers.sum()), "value")
            yield f"Left out as outliers: {spikes}, in {listing(names, 3)}."
        if names := table.index[self._verdict["jump"]].tolist():
            yield f"The last value may be an error or a new level: {listing(names, 3)}."
        panel, steps = self.panel, self.panel.values.shape[1]
        for period in panel.clock.seasons(panel.counted)[:2]:
            if period not in self.model.periods and "season" not in panel.options:
                why = f": that takes {AUTO_CYCLES:g} cycles of data" * (
                    steps < AUTO_CYCLES * period
                )
                yield f"The season of {period:.5g} steps is not used{why}."

    def as_dict(self, errors: bool) -> dict[str, Any]:
        candidates = summary.plain(self.candidates.reset_index().to_dict("records"))
        return super().as_dict(False) | {"horizon": self.horizon, "candidates": candidates}


def report_kind(model: StateSpaceModel) -> type[Report]:
    return AutoReport if isinstance(model, Auto) else Report


class AutoFit(Fit):
    """A name in the pickles of a release. They open as a plain `Fit`."""

    def __setstate__(self, state: dict[str, Any], kind: type[Report] = AutoReport) -> None:
        super().__setstate__(state, kind)
        self.horizon, self.__class__ = state["horizon"], Fit  # type: ignore[assignment]
