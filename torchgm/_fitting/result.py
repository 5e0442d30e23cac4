"""What a fit returns."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgm._algebra.errors import NumericalError, UndeterminedWarning
from torchgm._data import DataError, Panel, matching
from torchgm._engines.diagnosis import undetermined_allowed, warn
from torchgm._fitting import screening, stopping
from torchgm._fitting.uncertainty import NOTES, Uncertainty, uncertainty
from torchgm._reading import read_alike
from torchgm._reports import approximation, exclusions, summary, tables
from torchgm._reports.diagnostics import lag_terms, residual_checks
from torchgm.nn._auto.model import Auto
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._checks import as_list, check_count

if TYPE_CHECKING:
    from torchgm._reports.charts import Charts, Choice
    from torchgm._reports.plots import Figure

_BAND = (0.025, 0.975)
_FAN = (0.025, 0.1, 0.5, 0.9, 0.975)

# A summary shows standard errors for so many free parameters a set, at two passes each: for a few
# on any data, and for many while their number times that of the values is small enough.
_FEW, _MANY, _QUICK_WORK = 50, 500, 10**7


class Fit:
    """A fitted model with its data. Print it for a summary. Each result is computed on first use.

    Attributes:
        model: A copy of the model as it was fitted, which later training leaves alone.
    """

    @torch.inference_mode(False)  # the standard errors differentiate this copy
    def __init__(
        self,
        model: StateSpaceModel,
        panel: Panel,
        stop_reasons: Sequence[str] | None = None,
        steps: Sequence[int] | Tensor | int = 0,
    ) -> None:
        self.model = copy.deepcopy(model).eval()
        self._panel = panel
        self._sample = screening.Sample(self.model, *tables.arguments(model, panel))
        self._y = self._sample.y
        self._sets = model.num_series or 1
        self._stops = stop_reasons
        self._steps = torch.as_tensor(steps).cpu().expand(self._sets)
        if stop_reasons is not None and (warning := exclusions.never_seen(self._sample, panel)):
            warn(warning, UserWarning)

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"Fit({name}, {self.stop_reason}, log_likelihood={self.log_likelihood:.4f})"

    def __str__(self) -> str:
        text = self._as_text(self._sets == 1 and self._hessian_is_quick)
        notes = "\n".join(f"Note: {matching.in_python(note)}" for note in self._panel.notes)
        return f"{text}\n\n{notes}" if notes else text

    def apply(self, data: Any, **options: Any) -> Fit:
        """The fitted model on other data, without refitting: forecast or plot with the result.

        Args:
            data: Anything that `gm.fit` takes, such as the same table with newer rows. Separate
                fits are matched to its series by name.
            **options: How to read it, where that differs from the fit.
        """
        record = matching.outline(self._panel)
        try:
            panel = read_alike(record, data, options, "fit")
            return Fit(*matching.match(self.model, record, panel, "fit"))
        except DataError as error:
            raise DataError(matching.in_python(str(error))) from None

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain values that JSON can hold; None where one is undefined."""
        return self._as_dict(self._hessian_is_quick)

    @property
    def stop_reason(self) -> str:
        """Why the optimiser stopped. With many series, the gravest reason of any."""
        return stopping.gravest(self._reasons)

    @property
    def converged(self) -> bool:
        """Whether every set of parameters has converged."""
        return self.stop_reason == "converged"

    @property
    def message(self) -> str:
        """The stop reason in words."""
        if self._stops is None:
            return "The parameters were not fitted to these data."
        return stopping.explain(self._reasons, self._panel.names, self.steps)

    @property
    def steps(self) -> int:
        """The most iterations that any set of parameters took."""
        return int(self._steps.max())

    @property
    def num_observations(self) -> int:
        """How many values were observed."""
        return int(self._counts.sum())

    @property
    def log_likelihood(self) -> float:
        """The total over all series, in the data's units, but for those with NaN in `series`."""
        return _total(self._log_likelihoods)

    @property
    def aic(self) -> float:
        """Akaike's criterion. Each flat initial state counts as a parameter."""
        return _total(self._criteria["aic"])

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counted as for `aic`."""
        return _total(self._criteria["bic"])

    @cached_property
    def series(self) -> pd.DataFrame:
        """A row for each series. Separate fits also have their own criteria and stop reason."""
        columns: dict[str, Any] = {
            "num_observations": self._counts,
            "log_likelihood": self._log_likelihoods,
        }
        if self.model.num_series is not None:
            columns |= self._criteria | {"stop_reason": self._reasons, "steps": self._steps.numpy()}
        return pd.DataFrame(columns, pd.Index(self._panel.names, name="series"))

    @property
    def parameters(self) -> dict[str, Tensor]:
        """The estimates by name, in the data's units. Separate fits have a leading axis."""
        return {name: value.detach().clone() for name, value in self.model.estimates().items()}

    @property
    def standard_errors(self) -> dict[str, Tensor]:
        """Those of `parameters`, from the Hessian of the likelihood; NaN where undefined."""
        return dict(self._uncertainty.standard_errors)

    def parameter_table(self, *, standard_errors: bool = True) -> pd.DataFrame:
        """A row for each entry: `estimate`, `standard_error` and a `note` where it is undefined."""
        names, columns = self._entries(standard_errors)
        index = pd.Index(names, name="parameter")
        if self.model.num_series is not None:
            index = pd.MultiIndex.from_product([pd.Index(self._panel.names, name="series"), index])
        return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index)

    @cached_property
    def residual_checks(self) -> pd.DataFrame:
        """Tests for autocorrelation, normality and constant variance, by series and column."""
        index = pd.MultiIndex.from_tuples(tables.labels(self._panel), names=["series", "column"])
        return pd.DataFrame(self._checks, index)

    def smooth(self, *, quantiles: Sequence[float] = _BAND) -> pd.DataFrame:
        """The signal, without observation noise, given all the data. Gaps are filled."""
        columns = self._learned(tables.signal(self.model, self._panel, quantiles))
        self._warn_of_smoothing()
        return self._panel.table({"observed": self._panel.values} | columns)

    def components(self, *, quantiles: Sequence[float] = _BAND) -> pd.DataFrame:
        """The parts that add up to the data, one after another, named in `component`."""
        frames = []
        for name, columns in tables.components(self.model, self._panel, quantiles).items():
            frame = self._panel.table(columns)
            frame.insert(frame.shape[1] - len(columns), "component", name, allow_duplicates=True)
            frames.append(frame)
        self._warn_of_smoothing()
        return pd.concat(frames, ignore_index=True)

    def forecast(self, horizon: int, *, quantiles: Sequence[float] = _FAN) -> pd.DataFrame:
        """The observations of the `horizon` steps after each series' end, noise included.

        Future inputs come from rows of the data after the last observed value.
        """
        horizon = check_count("horizon", horizon)
        panel = self._panel.extend(horizon)
        columns = self._learned(tables.forecast_of_tail(self.model, panel, horizon, quantiles))
        free = columns["std"].isinf() & columns["mean"].isnan()  # heavy tails keep their mean
        self._warn_of(free.flatten(1).any(1), "some forecasts are NaN")
        return panel.table(columns, last=horizon)

    def residuals(self) -> pd.DataFrame:
        """Standardised one-step prediction errors; NaN where missing or not yet determined."""
        return self._panel.table({"residual": self._residuals})

    def plot(self, *, series: Choice = None) -> Figure:
        """The data and the smoothed signal. `series` picks by name or position, in every plot."""
        self._warn_of_smoothing()
        return self._charts.fit(series)

    def plot_forecast(self, horizon: int, *, series: Choice = None) -> Figure:
        """The end of the data and the forecast."""
        return self._charts.forecast(check_count("horizon", horizon), series)

    def plot_components(self, *, series: Choice = None) -> Figure:
        """The data and the parts that add up to them."""
        self._warn_of_smoothing()
        return self._charts.components(series)

    def plot_residuals(self, *, series: Choice = None) -> Figure:
        """The residuals over time, their autocorrelation and their quantiles."""
        return self._charts.residuals(self._residuals, self._season, series)

    def _as_text(self, errors: bool) -> str:
        count, how = len(self._panel), "separately" if self.model.num_series else "together"
        source = f"{count} series, {how}" if count > 1 else "1 series"
        head = [
            f"{self.model._title} on {source}: {self.num_observations:,} values, "
            f"{self.model.num_free_parameters:,} free parameters",
            self.message,
            f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}",
            *approximation.in_words(self._approximation),
            *exclusions.in_words(self._sample, self._panel, self._log_likelihoods),
        ]
        names, columns = self._entries(errors)
        if self._sets > 1 and not np.isnan(self._log_likelihoods).all():
            columns = {name: x[np.isfinite(self._log_likelihoods)] for name, x in columns.items()}
        return summary.as_text(head, names, columns, self._checks, self._sets)

    def _entries(self, errors: bool) -> tuple[list[str], dict[str, np.ndarray]]:
        """The parameter table's names, and its columns as `[sets, names]`."""
        estimates = self.parameters
        columns = {"estimate": tables.entries(estimates, self._sets)}
        if errors:
            columns["standard_error"] = tables.entries(self.standard_errors, self._sets)
            notes = tables.entries(self._uncertainty.notes, self._sets).astype(int)
            columns["note"] = np.array(NOTES, object)[notes]
        return tables.entry_names(estimates, self.model.num_series is not None), columns

    def _learned(self, columns: tables.Columns) -> tables.Columns:
        """With NaN for variables that have nothing to go by but the parameters' start."""
        if self._stops is None or any(x._any_frozen for x in self.model.quantities().values()):
            return columns
        unseen = exclusions.unseen(self._sample)[:, None].cpu()
        return {name: x.masked_fill(unseen, torch.nan) for name, x in columns.items()}

    def _warn_of(self, free: Tensor, consequence: str) -> None:
        if free.any() and (names := exclusions.among_sound(self._panel, free, self._reasons)):
            message = f"the values of {names} leave part of the initial state free"
            warn(f"{message}, as when a season is never seen: {consequence}", UndeterminedWarning)

    def _warn_of_smoothing(self) -> None:
        if not isinstance(self.model, Auto):  # which gives such a candidate no weight
            self._warn_of(self._undetermined, "smoothed results hold it at its prior mean")

    def _as_dict(self, errors: bool) -> dict[str, Any]:
        record = {
            "log_likelihood": self.log_likelihood,
            "stop_reason": self.stop_reason,
            "message": self.message,
            "steps": self.steps,
            "num_observations": self.num_observations,
            "num_free_parameters": self.model.num_free_parameters,
            "aic": self.aic,
            "bic": self.bic,
            "parameters": self.parameters,
            "standard_errors": self.standard_errors if errors else None,
            "series": self.series.reset_index().to_dict("records"),
            "residual_checks": self.residual_checks.reset_index().to_dict("records"),
        }
        if self._approximation is not None:
            record["approximation"] = self._approximation
        return summary.plain(record)

    @property
    def _charts(self) -> Charts:
        from torchgm._reports.charts import Charts  # matplotlib takes long to import

        return Charts(self.model, self._panel)

    @cached_property
    def _reasons(self) -> list[str]:
        if self._stops is None:
            return ["not_fitted"] * self._sets
        stops = list(self._stops) * (self._sets // len(self._stops))
        return stopping.diagnose(stops, self._sample, self._collapsed)

    @cached_property
    def _counts(self) -> np.ndarray:
        return (~self._y.isnan()).sum((1, 2)).cpu().numpy()

    @cached_property
    def _checks(self) -> dict[str, np.ndarray]:
        void = torch.from_numpy(np.isnan(self._log_likelihoods))[:, None, None]
        residuals = self._residuals.masked_fill(void, torch.nan).mT.flatten(0, 1)
        # Terms that series share are spread over them, and on other data none were fitted.
        terms = lag_terms(self.model) * (self._stops is not None) * self._sets // len(self._y)
        terms = terms.repeat_interleave(len(residuals) // self._sets)
        checks = residual_checks(residuals, self._season, terms)
        return {name: value.numpy() for name, value in checks.items()}

    @cached_property
    @undetermined_allowed()
    def _approximation(self) -> dict[str, Any] | None:
        return approximation.describe(self._sample)

    @cached_property
    def _undetermined(self) -> Tensor:
        return screening.undetermined(self._sample).cpu()

    @cached_property
    def _collapsed(self) -> Tensor:
        return self._sample.by_set(screening.collapsed(self._sample)).all(1)

    @cached_property
    def _log_likelihoods(self) -> np.ndarray:
        """NaN where there is none, and for void fits beside sound ones, which they would swamp."""
        try:
            values = self._sample.log_likelihoods().double()
        except NumericalError:
            if self.stop_reason != "too_short":
                raise
            return np.full(len(self._y), np.nan)
        if self._sets > 1 and self.model.num_free_parameters:
            void = (
                self._collapsed
                | values.new_tensor([x == "too_short" for x in self._reasons]).bool()
            )
            values = values if void.all() else values.masked_fill(void, torch.nan)
        return values.cpu().numpy()

    @cached_property
    def _criteria(self) -> dict[str, np.ndarray]:
        """AIC and BIC for each set of parameters."""

        def by_set(x: np.ndarray) -> np.ndarray:
            return x.reshape(self._sets, -1).sum(1)

        masks = self.model.free_entries().values()
        flat = self.model.num_flat_states * len(self._y) // self._sets
        size = flat + sum(by_set(mask.cpu().numpy()) for mask in masks)
        count = by_set(self._counts).clip(min=1)
        deviance = -2 * (
            self._log_likelihoods if self._sets > 1 else np.array([self.log_likelihood])
        )
        return {"aic": deviance + 2 * size, "bic": deviance + size * np.log(count)}

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        converged = self._y.new_tensor([reason == "converged" for reason in self._reasons]).bool()
        usable = self._y.new_tensor(self._log_likelihoods).isfinite()
        return uncertainty(self._sample, converged, usable)

    @property
    def _hessian_is_quick(self) -> bool:
        size = self.model.num_free_parameters / self._sets
        return size <= _FEW or size <= min(_MANY, _QUICK_WORK / self._y.numel())

    @cached_property
    def _residuals(self) -> Tensor:
        return self._sample.residuals().cpu()

    @property
    def _season(self) -> float | None:
        return min(as_list(self._panel.season))


def _total(values: np.ndarray) -> float:
    return float(np.nan if np.isnan(values).all() else np.nansum(values))
