"""Figures from plain arrays. None of them touches pyplot or the global settings."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from matplotlib import dates, figure, rcParams, ticker
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from torchgm._reports.diagnostics import autocorrelations, default_lags

_DATA, _MODEL, _FUTURE = "#333333", "#1f6fb4", "#d95f02"
_LONGEST_NAME = 40
_LAYOUTS = ("savefig.bbox", "figure.autolayout", "figure.constrained_layout.use")


class Figure(figure.Figure):
    """A matplotlib figure that shows in a notebook without pyplot."""

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        """Matplotlib's, less a trial drawing that the layout of a plain PNG has no need of."""
        engine, name = self.get_layout_engine(), str(fname)
        if (
            options
            or engine is None
            or not name.endswith(".png")
            or any(cast(Any, rcParams)[key] for key in _LAYOUTS)
        ):
            return super().savefig(fname, **options)
        engine.execute(self)
        self.set_layout_engine(None)
        try:
            super().savefig(fname, pil_kwargs={"compress_level": 3})
        finally:
            self.set_layout_engine(engine)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


class _DateFormatter(dates.ConciseDateFormatter):
    """Its caption names the span of the data. Matplotlib's names the last tick, even past them."""

    def get_offset(self) -> str:
        axis: Any = self.axis
        caption, span = super().get_offset(), axis.get_data_interval()
        if not caption or not np.isfinite(span).all():
            return caption
        last_tick = dates.num2date(axis.get_majorticklocs()[-1])
        form = next((f for f in self.offset_formats if last_tick.strftime(f) == caption), caption)
        return " to ".join(dict.fromkeys(dates.num2date(end).strftime(form) for end in span))


class Band(NamedTuple):
    """A mean over time, and intervals about it: `{0.95: (lower, upper)}`."""

    times: pd.Index
    mean: np.ndarray
    intervals: Mapping[float, tuple[np.ndarray, np.ndarray]]


class Trace(NamedTuple):
    """One variable of one series, with NaN for gaps."""

    name: str
    times: pd.Index
    values: np.ndarray


def fit(
    traces: Sequence[Trace],
    bands: Sequence[Band],
    title: str = "Fit",
    regimes: Sequence[np.ndarray] = (),
) -> Figure:
    """Each trace with its smoothed signal, over the chances `[T, K]` of any regimes."""
    fig, axes = _grid(len(traces), title)
    for ax, trace, chances in zip(axes, traces, regimes, strict=False):
        _shade(ax, trace.times, chances, int(np.nansum(np.concatenate(regimes), 0).argmax()))
    for ax, trace, band in zip(axes, traces, bands, strict=True):
        size = float(np.clip(50 / math.sqrt(len(trace.values) * len(traces) ** 0.5), 1.5, 4))
        ax.plot(_axis(trace.times), trace.values, ".", color=_DATA, ms=size, label="observed")
        _draw_band(ax, band, _MODEL, "smoothed")
        _label(ax, trace.name, trace.times)
    _legend(fig, axes[0])
    return fig


def forecast(traces: Sequence[Trace], bands: Sequence[Band], title: str = "Forecast") -> Figure:
    """The end of each trace, and its forecast."""
    fig, axes = _grid(len(traces), title)
    for ax, trace, band in zip(axes, traces, bands, strict=True):
        recent = slice(-max(4 * len(band.mean), 48), None)
        times, values = _axis(trace.times)[recent], trace.values[recent]
        ax.plot(times, values, ".-", color=_DATA, lw=0.8, ms=2.5, label="observed")
        _draw_band(ax, band, _FUTURE, "forecast")
        _keep_in_view(ax, trace.values)
        _label(ax, trace.name, trace.times)
    _legend(fig, axes[0])
    return fig


def _keep_in_view(ax: Axes, values: np.ndarray) -> None:
    """Cut off a forecast that runs away, which would flatten the data to a line."""
    seen = values[np.isfinite(values)]
    if seen.size and (span := np.ptp(seen)) and ax.get_ylim()[1] > 30 * abs(seen).max():
        ax.set_ylim(seen.min() - span / 10, seen.max() + 2 * span)
        ax.text(0.99, 0.95, "runs off the scale", transform=ax.transAxes, ha="right", va="top")


def components(
    traces: Sequence[Trace], parts: Sequence[Mapping[str, Band]], title: str = "Components"
) -> Figure:
    """A column for each trace: the data, and below it the parts that add up to them."""
    rows, columns = 1 + len(parts[0]), len(traces)
    fig = _figure(max(9, 4.2 * columns), 0.9 + 1.6 * rows, title)
    axes = fig.subplots(rows, columns, sharex="col", squeeze=False)
    for column, trace, bands in zip(axes.T, traces, parts, strict=True):
        column[0].plot(_axis(trace.times), trace.values, ".-", color=_DATA, lw=0.7, ms=1.5)
        _label(column[0], trace.name, trace.times)
        for ax, band in zip(column[1:], bands.values(), strict=True):
            _draw_band(ax, band, _MODEL, "smoothed")
            _label(ax, "", trace.times)
    for ax, name in zip(axes[:, 0], ["observed", *parts[0]], strict=True):
        ax.set_ylabel(_short(name), parse_math=False)
    fig.align_ylabels()
    _legend(fig, axes[-1, 0])
    return fig


def residuals(traces: Sequence[Trace], season: float | None = None) -> Figure:
    """Standardised residuals over time, their autocorrelation and their quantiles.

    Up to four traces get a row each. More are pooled.
    """
    groups = [[trace] for trace in traces] if len(traces) <= 4 else [list(traces)]
    height = 2.7 * len(groups) if len(traces) <= 4 else 4.2
    fig = _figure(12, 0.6 + height, "Standardised one-step residuals")
    axes = fig.subplots(len(groups), 3, width_ratios=[2, 1.2, 1], squeeze=False)
    for (history, correlogram, quantiles), group in zip(axes, groups, strict=True):
        values = np.full((len(group), max(len(trace.values) for trace in group)), np.nan)
        for row, trace in zip(values, group, strict=True):
            row[: len(trace.values)] = trace.values
        if len(group) == 1:
            history.axhspan(-1.96, 1.96, color=_MODEL, alpha=0.12, lw=0)
            history.plot(_axis(group[0].times), values[0], ".", color=_DATA, ms=3)
            _label(history, group[0].name, group[0].times)
        else:
            image = history.imshow(values, "RdBu_r", vmin=-4, vmax=4, aspect="auto")
            history.set(xlabel="step", ylabel="series")
            history.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
            history.set_title(f"All {len(group)} series", loc="left", fontsize=10)
            fig.colorbar(image, ax=history, extend="both")
        _draw_correlogram(correlogram, values, season)
        _draw_quantiles(quantiles, values[np.isfinite(values)])
    return fig


def effects(names: Sequence[str], values: np.ndarray, title: str) -> Figure:
    """A line for each name. `values` has its estimate and the ends of its interval."""
    fig = _figure(8, 1.4 + 0.25 * len(names), title)
    ax, rows = fig.add_subplot(), np.arange(len(names))
    ax.axvline(0, color=_DATA, lw=0.6)
    ax.plot(values[:, 0], rows, "o", color=_MODEL, ms=4, label="estimate")
    ax.hlines(rows, *values[:, 1:].T, color=_MODEL, label="95% interval")
    ax.set_yticks(rows, list(map(_short, names)), parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    _label(ax, "")
    _legend(fig, ax)
    return fig


def outliers(traces: Sequence[Trace], marks: Sequence[Mapping[int, str]], title: str) -> Figure:
    """Each trace, with the kind of event at some of its steps."""
    fig, axes = _grid(len(traces), title)
    for ax, trace, own in zip(axes, traces, marks, strict=True):
        times = _axis(trace.times)
        ax.plot(times, trace.values, ".-", color=_DATA, lw=0.7, ms=2, label="observed")
        lone = [step for step, kind in own.items() if kind == "outlier"]
        ax.plot(times[lone], trace.values[lone], "o", color=_FUTURE, mfc="none", label="outlier")
        for name, style in ("level", "-"), ("slope", "--"):
            ax.plot([], [], style, color=_MODEL, label=f"break in {name}")
            for step in (step for step, kind in own.items() if kind == name):
                ax.axvline(times[step], color=_MODEL, ls=style, lw=1)
        _label(ax, trace.name, trace.times)
    _legend(fig, axes[0])
    return fig


def impact(traces: Sequence[Trace], bands: Sequence[Sequence[Band]]) -> Figure:
    """A column for each trace: what was expected, the effect, and its total."""
    fig = _figure(max(9, 4.2 * len(traces)), 7, "Impact")
    axes = fig.subplots(3, len(traces), sharex="col", squeeze=False)
    for column, trace, laws in zip(axes.T, traces, bands, strict=True):
        recent = slice(-max(4 * len(laws[0].mean), 48), None)
        times, values = _axis(trace.times)[recent], trace.values[recent]
        column[0].plot(times, values, ".-", color=_DATA, lw=0.8, ms=2.5, label="observed")
        for ax, band, name in zip(
            column, laws, [trace.name, "Effect", "Total effect"], strict=True
        ):
            _draw_band(ax, band, _FUTURE if ax is column[0] else _MODEL, "expected")
            ax.axvline(_axis(band.times)[0], color=_DATA, ls=":", lw=0.8)
            if ax is not column[0]:
                ax.axhline(0, color=_DATA, lw=0.6)
            _label(ax, name, trace.times)
    _legend(fig, axes[0, 0])
    return fig


def impulse_responses(bands: Mapping[str, Mapping[str, Band]]) -> Figure:
    """A row for each variable, with its response to each shock."""
    rows, columns = len(bands), len(next(iter(bands.values())))
    fig = _figure(max(6, 2.8 * columns), 1 + 1.8 * rows, "Impulse responses")
    axes = fig.subplots(rows, columns, sharex=True, sharey="row", squeeze=False)
    for row, (name, shocks) in zip(axes, bands.items(), strict=True):
        row[0].set_ylabel(_short(name), parse_math=False)
        for ax, (shock, band) in zip(row, shocks.items(), strict=True):
            ax.axhline(0, color=_DATA, lw=0.6)
            _draw_band(ax, band, _MODEL, "response")
            _label(ax, f"Shock to {shock}" * (ax in axes[0]), band.times)
    _legend(fig, axes[0, 0])
    return fig


def training_curve(curves: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> Figure:
    """Losses by step, `{name: (steps, losses)}`, and on a log scale their gap to the lowest."""
    fig = _figure(10, 3.8, "Training")
    whole, gap = fig.subplots(1, 2)
    for name, curve in curves.items():
        steps, losses = (np.asarray(x, dtype=float) for x in curve)
        whole.plot(steps, losses, ".-", lw=1, ms=3, label=name)
        excess = losses - losses[np.isfinite(losses)].min(initial=np.inf)
        gap.plot(steps, np.where(excess > 0, excess, np.nan), ".-", lw=1, ms=3)
        if (excess > 0).any():
            gap.set_yscale("log")
    for ax, name in [(whole, "Negative log-likelihood"), (gap, "Above its lowest value")]:
        _label(ax, name)
        ax.set_xlabel("step")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if len(curves) > 1:
        _legend(fig, whole)
    return fig


def _shade(ax: Axes, times: pd.Index, chances: np.ndarray, usual: int) -> None:
    """Each regime but the `usual` one, up to the share of the height that is its chance."""
    style: dict[str, Any] = {"step": "mid", "lw": 0, "transform": ax.get_xaxis_transform()}
    top = np.zeros(len(chances))
    for i, k in enumerate(k for k in range(chances.shape[1]) if k != usual):
        low, top, label = top, top + chances[:, k], f"chance of regime {k}"
        ax.fill_between(_axis(times), low, top, color=f"C{i + 1}", alpha=0.3, label=label, **style)


def _draw_band(ax: Axes, band: Band, color: str, label: str) -> None:
    times, lone = _axis(band.times), len(band.mean) == 1
    bounded = np.all([np.isfinite(upper) for _, upper in band.intervals.values()], axis=0)
    mean = np.where(bounded, band.mean, np.nan)  # an undetermined mean is arbitrary
    ax.plot(times, mean, "o" if lone else "-", color=color, lw=1.1, label=label)
    for level, (lower, upper) in sorted(band.intervals.items()):
        style: dict[str, Any] = {"color": color, "label": f"{level:.0%} interval"}
        style["alpha"] = 0.2 if level == max(band.intervals) else 0.3
        if lone:
            ax.vlines(times, lower, upper, lw=8, **style)
        else:
            ax.fill_between(times, lower, upper, lw=0, **style)


def _draw_correlogram(ax: Axes, values: np.ndarray, season: float | None) -> None:
    counts = np.isfinite(values).sum(1)
    count = max(1, int(np.median(counts)))
    correlations, _ = autocorrelations(torch.from_numpy(values), default_lags(count, season))
    lags = np.arange(1, correlations.shape[1] + 1)
    ax.axhspan(-1.96 / count**0.5, 1.96 / count**0.5, color=_MODEL, alpha=0.12, lw=0)
    ax.axhline(0, color=_DATA, lw=0.6)
    if len(values) == 1:
        ax.bar(lags, correlations[0].numpy(), 0.5, color=_DATA)
    else:
        low, mid, high = correlations.nanquantile(correlations.new_tensor([0.1, 0.5, 0.9]), dim=0)
        ax.vlines(lags, low.numpy(), high.numpy(), color=_DATA, lw=1)
        ax.plot(lags, mid.numpy(), "o", color=_DATA, ms=3)
    _label(ax, "Autocorrelation" + ("" if len(values) == 1 else ": median, 10% to 90%"))
    ax.set_xlabel("lag")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))


def _draw_quantiles(ax: Axes, values: np.ndarray) -> None:
    below = torch.arange(len(values), dtype=torch.float64, device="cpu")
    normal = torch.special.ndtri((below + 0.5) / len(values))
    ax.axline((0, 0), slope=1, color=_MODEL, lw=1)
    # The middle of a long sample is a solid line with far fewer points.
    ranks = np.arange(len(values))
    shown = (np.minimum(ranks, ranks[::-1]) < 1000) | (ranks % (1 + len(values) // 2000) == 0)
    ax.plot(normal.numpy()[shown], np.sort(values)[shown], ".", color=_DATA, ms=3, rasterized=True)
    _label(ax, "Quantiles")
    ax.set_xlabel("standard normal")


def _figure(width: float, height: float, title: str) -> Figure:
    fig = Figure(figsize=(width, height), dpi=120, layout="constrained")
    fig.suptitle(title, x=0.01, ha="left", fontweight="bold", parse_math=False)
    return fig


def _grid(count: int, title: str) -> tuple[Figure, list[Axes]]:
    columns = 1 if count <= 3 else 2 if count <= 8 else 3
    rows = math.ceil(count / columns)
    fig = _figure(8 + 2 * columns, 4.4 if count == 1 else 0.8 + 2.2 * rows, title)
    return fig, [fig.add_subplot(rows, columns, i + 1) for i in range(count)]


def _axis(times: pd.Index) -> np.ndarray:
    """Times as matplotlib takes them, on the user's own clock."""
    return np.asarray(times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times)


def _label(ax: Axes, name: str, times: pd.Index | None = None) -> None:
    # Matplotlib is slow to place a title by itself, which matters only under a label such as 1e6.
    size, span = np.abs(ax.dataLim.intervaly).max(), ax.dataLim.height
    height = 1.0 if not name or (1e-3 < size < 5e5 and span > size / 100) else None
    ax.set_title(_short(name), loc="left", y=height, fontsize=10, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    ax.grid(alpha=0.25, lw=0.5)
    if isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(_DateFormatter(locator))
    elif times is not None and pd.api.types.is_integer_dtype(times):
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)


def _legend(fig: Figure, ax: Axes) -> None:
    handles, labels = ax.get_legend_handles_labels()
    legend = fig.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _short(name: str) -> str:
    name, half = " ".join(name.split()), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"
