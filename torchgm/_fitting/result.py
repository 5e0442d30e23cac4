"""What a fit returns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchgm._algebra.errors import UndeterminedWarning
from torchgm._algebra.predictive import Unsupported
from torchgm._data import Panel, matching
from torchgm._engines.diagnosis import warn
from torchgm._fitting.abilities import NO_LIKELIHOOD, name_of, unwrapped
from torchgm._fitting.questions.effects import effects
from torchgm._fitting.questions.impact import Impact, impact
from torchgm._fitting.questions.impulses import impulse_responses
from torchgm._fitting.questions.outliers import outliers
from torchgm._fitting.questions.totals import totals
from torchgm._fitting.report import Report
from torchgm._fitting.stopping import Ending, Stop
from torchgm._reading import read_alike
from torchgm._reports import exclusions, regimes, summary, tables
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._checks import check_count

if TYPE_CHECKING:
    from torchgm._reports.charts import Charts, Choice
    from torchgm._reports.plots import Figure

_BAND = (0.025, 0.975)
_FAN = (0.025, 0.1, 0.5, 0.9, 0.975)


class Fit:
    """A fitted model with its data. Print it for a summary. Each result is computed on first use.

    Attributes:
        model: A copy of the model as it was fitted, which later training leaves alone.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        panel: Panel,
        stop_reasons: Sequence[str] | None = None,
        steps: Sequence[int] | Tensor | int = 0,
    ) -> None:
        ending = Ending(
            stop_reasons or [Stop.NOT_FITTED],
            torch.as_tensor(steps, device="cpu").flatten().tolist(),
        )
        self._open(Report(model, panel, ending))

    def _open(self, report: Report, strict: bool = False) -> None:
        self._report, self._strict = report, strict
        self._panel, self._y = report.panel, report.sample.y
        self.model: Any = unwrapped(report.model)

    def __setstate__(self, state: dict[str, Any], kind: type[Report] = Report) -> None:
        if "_report" in state:
            return vars(self).update(state)
        # A release's, which held the record of training in its own attributes.
        ending = Ending(state["_stops"] or [Stop.NOT_FITTED], state["_steps"].tolist())
        report = kind(state["model"], state["_panel"], state.get("_history") or ending)
        self._open(report, "_history" in state)

    def __repr__(self) -> str:
        return repr(self._report)

    def __str__(self) -> str:
        report = self._report
        lines = summary.skipping(report.abilities.skipped("log-likelihood", "criteria"))
        lines += [f"Note: {note}" for note in self._panel.notes]
        text = report.as_text(report.sets == 1 and report.errors_are_quick)
        return "\n".join([text, *[""] * bool(lines), *lines])

    def apply(self, data: Any, **options: Any) -> Fit:
        """The fitted model on other data, without refitting: forecast or plot with the result.

        Args:
            data: Anything that `gm.fit` takes, such as the same table with newer rows. Separate
                fits are matched to its series by name.
            **options: How to read it, where that differs from the fit.
        """
        record = matching.outline(self._panel)
        panel = read_alike(record, data, options, "fit")
        return fit_of(self._report.on(*matching.match(self._report.model, record, panel, "fit")))

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain values that JSON can hold; None where one is undefined."""
        return self._report.as_dict(self._report.errors_are_quick)

    @property
    def stop_reason(self) -> str:
        """Why the optimiser stopped. With many series, the gravest reason of any."""
        return self._report.ending.reason

    @property
    def converged(self) -> bool:
        """Whether every set of parameters has converged, or every candidate has been fitted."""
        return self.stop_reason in (Stop.CONVERGED, Stop.FINISHED)

    @property
    def message(self) -> str:
        """The stop reason in words."""
        return self._report.message

    @property
    def steps(self) -> int:
        """The most iterations that any set of parameters took."""
        return max(self._report.trained.steps)

    @property
    def num_observations(self) -> int:
        """How many values were observed, less any that the likelihood takes as given."""
        return int(self._report.counts.sum())

    @property
    def log_likelihood(self) -> float:
        """The total over all series, in the data's units, but for those with NaN in `series`."""
        return self._total("log_likelihood")

    @property
    def aic(self) -> float:
        """Akaike's criterion. Each flat initial state counts as a parameter."""
        return self._total("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counted as for `aic`."""
        return self._total("bic")

    @property
    def series(self) -> pd.DataFrame:
        """A row for each series. Separate fits also have their own criteria and stop reason."""
        return self._report.series

    @property
    def candidates(self) -> pd.DataFrame:
        """Of `fit_auto`, by series and candidate: its `weight`, and its forecasts' past `error`.

        That is the mean absolute error, or for an intermittent series the root mean square.
        """
        return self._report.candidates

    @property
    def horizon(self) -> int:
        """The steps that `forecast()` gives by default, and that `candidates` speaks of."""
        return self._report.horizon

    @horizon.setter
    def horizon(self, steps: int) -> None:
        self._report.horizon = check_count("horizon", steps)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """The estimates by name, in the data's units. Separate fits have a leading axis."""
        return {
            name: value.detach().clone() for name, value in self._report.model.estimates().items()
        }

    @property
    def standard_errors(self) -> dict[str, Tensor]:
        """Those of `parameters`, from the Hessian of the likelihood; NaN where undefined."""
        self._check_errors()
        return dict(self._report.uncertainty.standard_errors)

    def parameter_table(self, *, standard_errors: bool = True) -> pd.DataFrame:
        """A row for each entry: `estimate`, `standard_error` and a `note` where it is undefined."""
        if standard_errors:
            self._check_errors()
        return self._report.parameter_table(standard_errors)

    @property
    def residual_checks(self) -> pd.DataFrame:
        """Tests for autocorrelation, normality and constant variance, by series and column."""
        return self._report.residual_checks

    def smooth(self, *, quantiles: Sequence[float] = _BAND) -> pd.DataFrame:
        """The signal, without observation noise, given all the data. Gaps are filled."""
        columns = self._learned(tables.signal(self._report.model, self._panel, quantiles))
        self._warn_of_smoothing()
        return self._panel.table({"observed": self._panel.values} | columns)

    def regimes(self) -> pd.DataFrame:
        """The `likeliest` regime at each step, and the chance of each, given all the data."""
        return regimes.table(self._report.model, self._panel)

    def components(self, *, quantiles: Sequence[float] = _BAND) -> pd.DataFrame:
        """The parts that add up to the data, one after another, named in `component`."""
        frames = []
        for name, columns in tables.components(self._report.model, self._panel, quantiles).items():
            frame = self._panel.table(columns)
            frame.insert(frame.shape[1] - len(columns), "component", name, allow_duplicates=True)
            frames.append(frame)
        self._warn_of_smoothing()
        return pd.concat(frames, ignore_index=True)

    def forecast(
        self, horizon: int | None = None, *, quantiles: Sequence[float] = _FAN
    ) -> pd.DataFrame:
        """The observations of the `horizon` steps after each series' end, noise included.

        Future inputs come from rows of the data after the last observed value.
        """
        horizon = self._steps_ahead(horizon)
        panel = self._panel.extend(steps := self._panel.steps_for(horizon))
        columns = self._learned(
            tables.forecast_of_tail(self._report.model, panel, steps, quantiles)
        )
        free = columns["std"].isinf() & columns["mean"].isnan()  # heavy tails keep their mean
        self._warn_of(free.flatten(1).any(1), "some forecasts are NaN")
        exclusions.warn_if_far(self._report.model, self._panel, columns)
        return panel.table(columns, last=steps, rows=horizon)

    def residuals(self) -> pd.DataFrame:
        """Standardised one-step prediction errors; NaN where missing or not yet determined."""
        return self._panel.table({"residual": self._report.residuals})

    def effects(self, *, quantiles: Sequence[float] = _BAND) -> pd.DataFrame:
        """What one unit of each `input` adds; under a log scale or link, in `percent` too."""
        with self._asked("effects"):
            return effects(self._report, quantiles)

    def outliers(self, *, threshold: float | None = None) -> pd.DataFrame:
        """A row for each outlier, step in the level or change of slope, the strongest first.

        Args:
            threshold: The least `score`. By default one clean series in twenty has a row.
        """
        with self._asked("outliers", "residuals"):
            return outliers(self._report, threshold)

    def total(
        self, horizon: int | None = None, *, quantiles: Sequence[float] = _FAN
    ) -> pd.DataFrame:
        """The sum of the next `horizon` observations, dated by the last of those `steps`."""
        horizon = self._steps_ahead(horizon)
        panel = self._panel.extend(steps := self._panel.steps_for(horizon))
        # A step counts as often as `forecast` has it: twice or never, where the clocks change.
        cells = torch.arange(panel.values[:, :steps].numel(), device="cpu")
        cells = cells.view(len(panel), steps, -1)
        order = panel.table({"cell": cells}, steps, horizon)["cell"]
        rows = torch.tensor(order.to_numpy(), device="cpu")
        weights = rows.bincount(minlength=cells.numel()).view_as(cells)
        with self._asked("total"):
            columns = self._learned(totals(self._report.model, panel, weights, quantiles))
        return panel.table({"steps": weights.sum(1, keepdim=True)} | columns, last=1)

    def impute(self, *, quantiles: Sequence[float] = _BAND) -> pd.DataFrame:
        """As `smooth`, but the law of each missing value itself, noise included."""
        panel = tables.with_last_blanks(self._panel)
        with self._asked("impute", "signal"):
            laws = tables.signal(self._report.model, panel, quantiles, "impute")
        self._warn_of_smoothing()
        y, columns = panel.values, self._learned(laws).items()
        filled = {name: x.where(y.isnan(), y * (name != "std")) for name, x in columns}
        return panel.table({"observed": y} | filled)

    def impact(
        self, data: Any, *, quantiles: Sequence[float] = _BAND, **options: Any
    ) -> pd.DataFrame:
        """What followed the fitted steps, against what the model `expected`.

        Each row has the `effect` at its step, the `total` so far, and that in `percent`. Their
        intervals allow for the errors of the parameters.

        Args:
            data: The whole series, or its later steps, with any controls as the fit's inputs.
            **options: As for `apply`.
        """
        return self._impact(data, quantiles, options).table()

    def impulse_responses(
        self, horizon: int, *, orthogonal: bool = True, quantiles: Sequence[float] = _BAND
    ) -> pd.DataFrame:
        """How each `column` answers each `shock`, from `step` 0 to `horizon`.

        Args:
            orthogonal: Shocks are uncorrelated and of one standard deviation, and a column's
                moves only itself and later columns at once. Otherwise each is one unit.
        """
        horizon = check_count("horizon", horizon, least=0)
        with self._asked("impulse_responses", "signal"):
            return impulse_responses(self._report, horizon, orthogonal, quantiles)

    def plot(self, *, series: Choice = None) -> Figure:
        """The data and the smoothed signal. `series` picks by name or position, in every plot."""
        self._warn_of_smoothing()
        return self._charts.fit(series)

    def plot_forecast(self, horizon: int | None = None, *, series: Choice = None) -> Figure:
        """The end of the data and the forecast."""
        return self._charts.forecast(self._steps_ahead(horizon), series)

    def plot_components(self, *, series: Choice = None) -> Figure:
        """The data and the parts that add up to them."""
        self._warn_of_smoothing()
        return self._charts.components(series)

    def plot_residuals(self, *, series: Choice = None) -> Figure:
        """The residuals over time, their autocorrelation and their quantiles."""
        return self._charts.residuals(self._report.residuals, self._report.season, series)

    def plot_effects(self) -> Figure:
        """Each input's effect, with its 95% interval."""
        return self._charts.effects(self.effects())

    def plot_outliers(self, *, threshold: float | None = None, series: Choice = None) -> Figure:
        """The data, with the rows of `outliers` marked."""
        return self._charts.outliers(self.outliers(threshold=threshold), series)

    def plot_impact(self, data: Any, *, series: Choice = None, **options: Any) -> Figure:
        """The data and what was expected, the effect at each step, and its total."""
        whole, *laws, _ = self._impact(data, _BAND, options)
        return self._charts._replace(panel=whole).impact(laws, series)

    def plot_impulse_responses(
        self, horizon: int, *, orthogonal: bool = True, series: Choice = None
    ) -> Figure:
        """A row for each column and a column for each shock, with 95% bands."""
        table = self.impulse_responses(horizon, orthogonal=orthogonal)
        return self._charts.impulse_responses(table, series)

    def _impact(self, data: Any, quantiles: Sequence[float], options: dict[str, Any]) -> Impact:
        later = self.apply(data, **options)._panel
        with self._asked("impact"):
            return impact(self._report, later, quantiles)

    @contextmanager
    def _asked(self, question: str, like: str = "") -> Iterator[None]:
        """Name the question in a refusal. It may need `distribution` to give the method `like`."""
        try:
            if like and not self._report.follows_its_law(like, question):
                raise Unsupported(f"its {like}() is not that of a distribution() of the data")
            yield
        except NotImplementedError as error:
            raise Unsupported(f"this {name_of(self.model)} has no {question}(): {error}") from None

    def _total(self, name: str) -> float:
        if self._strict and self._report.abilities.is_bound:
            raise ValueError(f"{name_of(self.model)}.{NO_LIKELIHOOD}: call the model for its value")
        return self._report.total(name)

    def _check_errors(self) -> None:
        report = self._report
        if self._strict and report.why_no_errors and report.abilities.objective != "none":
            raise ValueError(f"there are no standard errors: {report.why_no_errors}")

    def _steps_ahead(self, horizon: int | None) -> int:
        return self.horizon if horizon is None else check_count("horizon", horizon)

    def _learned(self, columns: tables.Columns) -> tables.Columns:
        """With NaN for variables that have nothing to go by but the parameters' start."""
        sample = self._report.sample
        frozen = any(x._any_frozen for x in sample.model.quantities().values())
        if frozen or not self._report.trained.fitted:
            return columns
        unseen = exclusions.unseen(sample)[:, None].cpu()
        return {name: x.masked_fill(unseen, torch.nan) for name, x in columns.items()}

    def _warn_of(self, free: Tensor, consequence: str) -> None:
        if not free.any():
            return
        long_enough = [x != Stop.TOO_SHORT for x in self._report.ending.reasons]
        sound = free & torch.tensor(long_enough, device="cpu")
        if names := exclusions.names_of(self._panel.names, sound):
            message = f"the values of {names} leave part of the initial state free"
            warn(f"{message}, as when a season is never seen: {consequence}", UndeterminedWarning)

    def _warn_of_smoothing(self) -> None:
        self._warn_of(self._report.undetermined, "smoothed results hold it at its prior mean")

    @property
    def _charts(self) -> Charts:
        from torchgm._reports.charts import Charts  # matplotlib takes long to import

        return Charts(self._report.model, self._panel)


def fit_of(report: Report, strict: bool = False) -> Fit:
    """A `strict` fit, as a run gives, refuses the figures that would otherwise be NaN."""
    fit = Fit.__new__(Fit)
    fit._open(report, strict)
    return fit
