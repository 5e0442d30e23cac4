"""Scores of a forecast of the held-out tail, beside those of three simple rules."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchgm._data import Panel
from torchgm._data.errors import count, listing
from torchgm._data.splits import long_enough, naive_period
from torchgm._reports import tables
from torchgm._reports.summary import align, plain
from torchgm.nn import StateSpaceModel

LEVELS = (0.025, 0.1, 0.5, 0.9, 0.975)
_SCORES = {
    "mase": ("MASE", "{:.4f}"),
    "mae": ("MAE", "{:.5g}"),
    "rmse": ("RMSE", "{:.5g}"),
    "quantile_loss": ("quantile loss", "{:.4f}"),
    "coverage_80": ("in 80%", "{:.1%}"),
    "coverage_95": ("in 95%", "{:.1%}"),
}
_IN_UNITS = ("mae", "rmse")
_MOST_LISTED = 12
_RECENT = 12  # the least number of steps in the recent mean, which takes whole seasons


class Holdout:
    """Forecasts of `steps` from each of `origins` points, that together cover each series' end.

    Each sees all the values before it, under the same parameters.
    """

    def __init__(self, model: StateSpaceModel, panel: Panel, steps: int, origins: int = 1) -> None:
        self.steps, self.origins, self.total = steps, origins, steps * origins
        long = long_enough(panel, self.total)
        self.short = [name for name, ok in zip(panel.names, long, strict=True) if not ok]
        if self.short and long.any():
            rows = long.nonzero()[:, 0]
            model, panel = model.select(rows), panel.select(rows)
        pasts = [panel.holdout(left) for left in range(self.total, 0, -steps)]
        self.model, self.panel, self.past = model, panel, pasts[0]
        self.observed, self.period = panel.tail(panel.values, self.total), naive_period(panel)
        self.forecast = _joined([tables.forecast(model, x, steps, LEVELS) for x in pasts])
        naive = [seasonal_naive(past, steps, self.period) for past in pasts]
        self.naive, self._scale = _joined([columns for columns, _ in naive]), naive[0][1]
        recent = _joined([_recent_mean(past, steps, self.period) for past in pasts])
        zero = {name: torch.zeros_like(x) for name, x in recent.items()}
        self.baselines = {"seasonal_naive": self.naive, "recent_mean": recent, "zero": zero}

    def beat(self, baseline: str) -> bool | None:
        """Whether the model's error was the smaller; None if nothing could be scored."""
        return None if not self._errors else self._errors["model"] < self._errors[baseline]

    @property
    def best_baseline(self) -> str:
        return min(self.baselines, key=lambda name: self._errors.get(name, 0))

    def table(self) -> pd.DataFrame:
        """Both forecasts beside what was observed."""
        columns = {"observed": self.observed, **self.forecast, "seasonal_naive": self.naive["mean"]}
        if self.origins > 1:
            ahead = torch.arange(self.total, device="cpu")[:, None] % self.steps + 1
            columns["ahead"] = ahead.expand_as(self.observed)
        return self.panel.table(columns, last=self.total)

    def to_dict(self, log_likelihood: float) -> dict[str, Any]:
        return plain(
            {
                "steps": self.steps,
                "origins": self.origins,
                "num_scored": int(self._scored.isfinite().sum()),
                "period": self.period,
                "log_likelihood": log_likelihood,
                "model": self._averages(self.forecast),
                **{name: self._averages(x) for name, x in self.baselines.items()},
                "beat_naive": self.beat("seasonal_naive"),
                "best_baseline": self.best_baseline,
                "beat_baselines": self.beat(self.best_baseline),
                "verdict": self.verdict(),
                "series": self._by_series.reset_index().to_dict("records"),
            }
        )

    def verdict(self) -> str:
        """In words, how the model did beside the best simple rule, and any other fault."""
        if not self._errors:
            return "There is nothing to compare the model with the simple rules by."
        best = self.best_baseline
        rival = f"{self._in_words(best)}, the best simple rule"
        ours, theirs = self._errors["model"], self._errors[best]
        if ours < theirs:
            text = f"The model beat {rival}: its error was {1 - ours / theirs:.1%} smaller."
        elif ours == theirs:
            text = f"The model did as well as {rival}, and no better."
        else:
            gap = f"was {ours / theirs:.2f} times as large" if theirs else "was not zero"
            text = f"The model did not beat {rival}: its error {gap}."
        own, other = (self._each(x)["mae"] for x in (self.forecast, self.baselines[best]))
        if (scored := int(own.isfinite().sum())) > 1:
            text += f" It did better on {int((own < other).sum()):,} of {scored:,} series."
        return "\n".join([text, *self._faults()])

    def _faults(self) -> Iterator[str]:
        scores, size = self._averages(self.forecast), int(self._scored.isfinite().sum())
        if loss := scores["quantile_loss"]:
            losses = {k: self._averages(x)["quantile_loss"] or 0 for k, x in self.baselines.items()}
            if losses[best := min(losses, key=losses.__getitem__)] < loss:
                yield f"Its quantiles were worse than those of {self._in_words(best)}."
        for share, key in (0.8, "coverage_80"), (0.95, "coverage_95"):
            # Two standard errors, and a tenth at least: neighbouring errors go together.
            slack, held = max(0.1, 2 * math.sqrt(share * (1 - share) / size)), scores[key]
            if held is not None and held < share - slack:
                yield f"Its {share:.0%} intervals held only {held:.0%} of the values: too narrow."
                return
        # Counts often lie on a bound, which is no fault.
        inside = (self.forecast["q0.1"] < self._scored) & (self._scored < self.forecast["q0.9"])
        if (held := int(inside.sum()) / size) > 0.8 + max(0.1, 0.8 / math.sqrt(size)):
            yield f"Its 80% intervals held {held:.0%} of the values: too wide."

    def _in_words(self, baseline: str) -> str:
        naive = f"the {'seasonal-' * (self.period > 1)}naive forecast"
        return {"recent_mean": "the recent mean", "zero": "a forecast of zero"}.get(baseline, naive)

    def plot(self) -> Any:
        """The forecast, over the values that it did not see."""
        from torchgm._reports.charts import Charts  # matplotlib takes long to import

        several = f"s, {count(self.steps, 'step')} at a time" * (self.origins > 1)
        return Charts(self.model, self.panel).held_out(self.forecast, f"Held-out forecast{several}")

    def __str__(self) -> str:
        naive = f"seasonal naive ({self.period})" if self.period > 1 else "naive (last value)"
        shown = {k: x for k, x in _SCORES.items() if not (self._mixed and k in _IN_UNITS)}
        span = f"{self.origins} x " * (self.origins > 1) + count(self.steps, "step")
        rows = [[f"last {span}, held out", *(name for name, _ in shown.values())]]
        forecasts = {"model": self.forecast, naive: self.naive}
        if (best := self.best_baseline) != "seasonal_naive":
            forecasts[best.replace("_", " ")] = self.baselines[best]
        for label, forecast in forecasts.items():
            found = self._averages(forecast)
            rows.append([label, *(_cell(found[key], form) for key, (_, form) in shown.items())])
        blocks, panel = [align(rows)], self.panel
        if self._mixed and len(self._by_series) <= _MOST_LISTED:
            rows = [["each in its own units", "MAE", "naive MAE", "RMSE"]]
            for (series, column), x in self._by_series.iterrows():
                label = (
                    series if len(panel.columns) == 1 else f"{series}: " * bool(panel.ids) + column
                )
                rows.append([label, *(_cell(x[k], "{:.5g}") for k in ("mae", "naive_mae", "rmse"))])
            blocks.append(align(rows))
        note = f"\nToo short to hold out, and not scored: {listing(self.short, 3)}"
        return "\n\n".join([*blocks, self.verdict() + note * bool(self.short)])

    @cached_property
    def _scored(self) -> Tensor:
        """The two are judged on the same values: those that both can forecast."""
        known = self.forecast["mean"].isfinite() & self.naive["mean"].isfinite()
        return self.observed.where(known, math.nan)

    @property
    def _mixed(self) -> bool:
        """Whether the values come from several columns, which may each have their own units."""
        panel = self.panel
        return max(len(panel.columns), len(panel.options.get("columns") or ())) > 1

    def _averages(self, forecast: tables.Columns) -> dict[str, float | None]:
        found = _scores(self._scored, forecast, self._scale)
        return found | dict.fromkeys(_IN_UNITS if self._mixed else ())

    def _each(self, forecast: tables.Columns) -> dict[str, Tensor]:
        return _each(self._scored, forecast, self._scale)

    @cached_property
    def _errors(self) -> dict[str, float]:
        """The model's and each rule's MASE, or the MAE where the past gives no scale."""
        scores = {
            k: self._averages(x) for k, x in {"model": self.forecast, **self.baselines}.items()
        }
        found: list[Any] = [{k: x[key] for k, x in scores.items()} for key in ("mase", "mae")]
        return next((errors for errors in found if None not in errors.values()), {})

    @cached_property
    def _by_series(self) -> pd.DataFrame:
        ours, theirs = self._each(self.forecast), self._each(self.naive)
        found = ours | {f"naive_{key}": theirs[key] for key in ("mase", "mae")}
        labels = tables.labels(self.panel)
        index = pd.MultiIndex.from_tuples(labels, names=["series", "column"])
        return pd.DataFrame({key: x.flatten().numpy() for key, x in found.items()}, index)


def _joined(parts: list[tables.Columns]) -> tables.Columns:
    return {name: torch.cat([part[name] for part in parts], 1) for name in parts[0]}


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None or math.isnan(value) else form.format(value)


def seasonal_naive(past: Panel, horizon: int, period: int) -> tuple[tables.Columns, Tensor]:
    """The latest value at the same point of the season, with the intervals of a random walk.

    Returns the forecast, `[B, horizon, m]`, and its mean absolute error in the past, `[B, m]`.
    """
    y = torch.nn.functional.pad(past.values, (0, 0, 0, period), value=math.nan)
    errors = y[:, period:] - y[:, :-period]
    steps = torch.arange(y.shape[1], device="cpu")[:, None].expand_as(y)
    latest = torch.full((len(y), period, y.shape[2]), -1, device="cpu").scatter_reduce(
        1, steps % period, steps.where(y.isfinite(), -1), "amax"
    )
    ahead = past.lengths[:, None] + torch.arange(horizon, device="cpu")
    ahead = ahead[..., None].expand(-1, -1, y.shape[2])
    source = latest.gather(1, ahead % period)
    mean = y.gather(1, source.clamp(min=0)).where(source >= 0, math.nan)
    std = (errors.square().nanmean(1, keepdim=True) * ((ahead - source) // period)).sqrt()
    normal = torch.special.ndtri(torch.tensor(LEVELS, dtype=y.dtype, device="cpu"))
    columns = {tables.quantile_name(q): mean + z * std for q, z in zip(LEVELS, normal, strict=True)}
    return columns | {"mean": mean, "q0.5": mean}, errors.abs().nanmean(1)


def _recent_mean(past: Panel, horizon: int, period: int) -> tables.Columns:
    """The mean of the last values, for the median too, and their quantiles."""
    seen = past.values.isfinite()
    recent = seen.flip(1).cumsum(1).flip(1) <= period * math.ceil(_RECENT / period)
    y = past.values.where(recent, math.nan)
    mean = y.nanmean(1, keepdim=True)
    columns = {tables.quantile_name(q): y.nanquantile(q, 1, keepdim=True) for q in LEVELS}
    columns |= {"mean": mean, "q0.5": mean}
    return {name: x.expand(-1, horizon, -1) for name, x in columns.items()}


def _scores(observed: Tensor, forecast: tables.Columns, scale: Tensor) -> dict[str, float | None]:
    """Each score is taken for each column of each series, and then averaged."""
    means = {name: float(x.nanmean()) for name, x in _each(observed, forecast, scale).items()}
    return {name: x if math.isfinite(x) else None for name, x in means.items()}


def _each(observed: Tensor, forecast: tables.Columns, scale: Tensor) -> dict[str, Tensor]:
    def covered(lower: str, upper: str) -> Tensor:
        inside = (forecast[lower] <= observed) & (observed <= forecast[upper])
        known = observed.isfinite() & ~forecast[lower].isnan()
        return inside.double().where(known, math.nan).nanmean(1)

    mae = (observed - forecast["q0.5"]).abs().nanmean(1)
    errors = {q: observed - forecast[tables.quantile_name(q)] for q in LEVELS}
    pinball = torch.stack([(q * x).maximum((q - 1) * x) for q, x in errors.items()]).mean(0)
    scale = scale.where(scale > 0, math.nan)
    return {
        "mase": mae / scale,
        "quantile_loss": 2 * pinball.nanmean(1) / scale,
        "mae": mae,
        "rmse": (observed - forecast["mean"]).square().nanmean(1).sqrt(),
        "coverage_80": covered("q0.1", "q0.9"),
        "coverage_95": covered("q0.025", "q0.975"),
    }
