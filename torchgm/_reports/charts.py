"""Which of a panel's variables each plot shows, and the arrays that it draws."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgm._data import Panel
from torchgm._reports import exclusions, plots, regimes, tables
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._volatility import StochasticVolatility

Choice = str | int | Sequence[str | int] | None

_INTERVALS = {0.8: (0.1, 0.9), 0.95: (0.025, 0.975)}


class Charts(NamedTuple):
    """Inference runs only on the series that are drawn."""

    model: StateSpaceModel
    panel: Panel

    def fit(self, series: Choice) -> plots.Figure:
        part, cells, note = self._narrow(series, most=12)
        columns = tables.signal(part.model, part.panel, _INTERVALS[0.95])
        bands = [_band(part.panel, columns, *cell) for cell in cells]
        shades = []
        if regimes.has_regimes(self.model):
            found = regimes.probabilities(part.model, part.panel).numpy()
            shades = [found[row, : len(part.panel.times[row])] for row, _ in cells]
        return plots.fit(part._traces(cells), bands, _captions(self.model)[0] + note, shades)

    def forecast(self, horizon: int, series: Choice) -> plots.Figure:
        part, cells, note = self._narrow(series, most=12)
        levels = [level for pair in _INTERVALS.values() for level in pair]
        columns = tables.forecast(part.model, part.panel, horizon, levels)
        exclusions.warn_if_far(part.model, part.panel, columns)
        future = part.panel.extend(horizon)
        bands = [_band(future, columns, *cell, last=horizon) for cell in cells]
        return plots.forecast(part._traces(cells), bands, f"Forecast{note}")

    def held_out(self, forecast: tables.Columns, title: str) -> plots.Figure:
        """A forecast of the last steps of every series, over their values."""
        part, cells, note = self._narrow(None, most=12)
        rows = [self.panel.tracks.index(track) for track in part.panel.tracks]
        columns, last = {name: x[rows] for name, x in forecast.items()}, forecast["mean"].shape[1]
        bands = [_band(part.panel, columns, *cell, last=last) for cell in cells]
        return plots.forecast(part._traces(cells), bands, title + note)

    def components(self, series: Choice) -> plots.Figure:
        part, cells, note = self._narrow(series, most=4)
        found = tables.components(part.model, part.panel, _INTERVALS[0.95])
        parts = [{name: _band(part.panel, x, *cell) for name, x in found.items()} for cell in cells]
        return plots.components(part._traces(cells), parts, _captions(self.model)[1] + note)

    def residuals(self, residuals: Tensor, season: float | None, series: Choice) -> plots.Figure:
        return plots.residuals(self._traces(self._cells(series), residuals), season)

    def effects(self, table: pd.DataFrame) -> plots.Figure:
        labels = table.iloc[:, : list(table).index("estimate")].astype(str).agg(": ".join, axis=1)
        values = table[["estimate", "q0.025", "q0.975"]].to_numpy()
        if percent := next((name for name in ("percent", "odds_percent") if name in table), ""):
            values = 100 * np.expm1(values)
        note = f": 60 of {len(table)}" * (len(table) > 60)
        unit = percent.replace("_", ", ") or "in the units of the data"
        return plots.effects(list(labels[:60]), values[:60], f"Effects ({unit}){note}")

    def outliers(self, table: pd.DataFrame, series: Choice) -> plots.Figure:
        if series is None and len(self._cells(None)) > 12 and len(table):
            series = list(table.iloc[:, 0 if self.panel.ids else 1].unique()[:12])
        part, cells, note = self._narrow(series, most=12)
        values = part.panel.values
        places = part.panel.table({"_place": torch.arange(values.numel()).view(values.shape)})
        events = places.merge(table, on=list(places)[:-1])
        kinds = np.full(values.shape, "", object)
        kinds.put(events["_place"], events["kind"])
        marks = [{t: x for t, x in enumerate(kinds[i, :, j]) if x} for i, j in cells]
        return plots.outliers(part._traces(cells), marks, f"Outliers and breaks{note}")

    def impact(self, laws: Sequence[tables.Columns], series: Choice) -> plots.Figure:
        cells, last = self._cells(series)[:4], laws[0]["mean"].shape[1]
        bands = [[_band(self.panel, law, *cell, last=last) for law in laws] for cell in cells]
        return plots.impact(self._traces(cells), bands)

    def impulse_responses(self, table: pd.DataFrame, series: Choice) -> plots.Figure:
        shocks, steps = list(table["shock"].unique()), pd.Index(table["step"].unique())
        values = table[["estimate", "q0.025", "q0.975"]].to_numpy()
        values = values.reshape(-1, len(shocks), len(self.panel.columns), len(steps), 3)
        cells = self._cells(series)[: min(8, len(self.panel.columns))]
        bands = {
            trace.name: {
                shock: plots.Band(steps, x[:, 0], {0.95: (x[:, 1], x[:, 2])})
                for shock, x in zip(shocks[:8], values[row % len(values), :8, column], strict=True)
            }
            for trace, (row, column) in zip(self._traces(cells), cells, strict=True)
        }
        return plots.impulse_responses(bands)

    def _cells(self, series: Choice) -> list[tuple[int, int]]:
        """The row and the column of each variable that was asked for."""
        labels, width = tables.labels(self.panel), self.panel.values.shape[2]
        if series is None:
            return [divmod(i, width) for i in range(len(labels))]
        several = isinstance(series, Iterable) and not isinstance(series, str)
        chosen: list[int] = []
        for key in series if several else [series]:  # type: ignore[union-attr]
            if isinstance(key, Integral):
                found = [i for i in range(len(labels)) if i // width == key]
            else:
                found = [i for i, label in enumerate(labels) if key in label]
            if not found:
                names = ", ".join(map(repr, self.panel.names[:3])) + ", ..." * (len(self.panel) > 3)
                raise ValueError(
                    f"series must be a name ({names}) or a position from 0 to "
                    f"{len(self.panel) - 1}, got {key!r}"
                )
            chosen += found
        if not chosen:
            raise ValueError("series must name at least one series")
        return [divmod(i, width) for i in chosen]

    def _narrow(self, series: Choice, most: int) -> tuple["Charts", list[tuple[int, int]], str]:
        """The series to draw, their variables' places, and a note if some were left out."""
        cells, note = self._cells(series), ""
        if series is None and len(cells) > most:
            note = f": {most} of {len(cells)} series"
            cells = [cells[i] for i in np.linspace(0, len(cells) - 1, most).round().astype(int)]
        rows = sorted({row for row, _ in cells})
        part = Charts(self.model.select(rows), self.panel.select(rows))
        return part, [(rows.index(row), column) for row, column in cells], note

    def _traces(
        self, cells: list[tuple[int, int]], values: Tensor | None = None
    ) -> list[plots.Trace]:
        panel, traces = self.panel, []
        values = panel.values if values is None else values
        names, width = panel.names, panel.values.shape[2]
        for row, column in cells:
            name, times = names[row], panel.times[row]
            if width > 1:
                name = f"{name}: " * (panel.ids is not None) + panel.columns[column]
            traces.append(plots.Trace(name, times, values[row, : len(times), column].numpy()))
        return traces


def _band(
    panel: Panel, columns: tables.Columns, row: int, column: int, last: int = 0
) -> plots.Band:
    times = panel.times[row][-last:]
    lines = {name: value[row, : len(times), column].numpy() for name, value in columns.items()}
    intervals = {
        level: (lines[tables.quantile_name(lower)], lines[tables.quantile_name(upper)])
        for level, (lower, upper) in _INTERVALS.items()
        if tables.quantile_name(lower) in lines
    }
    return plots.Band(times, lines["mean"], intervals)


def _captions(model: StateSpaceModel) -> tuple[str, str]:
    """The titles of the plots of the signal and of the components."""
    if isinstance(model, StochasticVolatility):
        return "Volatility", "Volatility"
    family = getattr(model, "_family", None)
    return "Fit", "Components" if family is None else f"Components of {family.link}"
