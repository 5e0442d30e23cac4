"""What happened after an intervention, against what a model fitted before it expected."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgm._algebra.predictive import Unsupported
from torchgm._data import DataError, Panel
from torchgm._data.errors import count, listing, show
from torchgm._fitting.questions.effects import effects, percent_name
from torchgm._fitting.questions.parameters import error_axes, moved, plausible
from torchgm._fitting.questions.totals import totals
from torchgm._fitting.report import Report
from torchgm._inference.model import GaussMarkov
from torchgm._reports import tables
from torchgm._reports.tables import Columns, quantile_name
from torchgm.nn._base import StateSpaceModel, on_scale

_PATHS, _JITTER = 4000, 0.06  # for each move, and what chance then adds to the log of a spread


class Impact(NamedTuple):
    """Laws over the steps after the intervention, as columns `[B, H, m]`."""

    panel: Panel  # before and after
    expected: Columns
    effect: Columns
    total: Columns
    percent: Columns

    def table(self) -> pd.DataFrame:
        steps = self.effect["mean"].shape[1]
        columns = {"observed": self.panel.tail(self.panel.values, steps)}
        columns["expected"] = self.expected["mean"]
        for name in ("effect", "total", "percent"):
            law = getattr(self, name).items()
            columns |= {f"{name}_{key}".removesuffix("_mean"): x for key, x in law}
        return self.panel.table(columns, last=steps)


def impact(report: Report, later: Panel, quantiles: Sequence[float]) -> Impact:
    tables.normal_scores(quantiles)
    axes, known = error_axes(report)
    if not known.any():
        why = report.why_no_errors or f"its stop reason is {report.ending.reason}"
        raise Unsupported(
            f"it needs the errors of the parameters, and this fit has none ({why}). "
            "Use gm.fit on the steps before the intervention, with a model such as Structural"
        )
    whole, steps = _joined(report.panel, later)
    _require_known_effects(report, whole)
    observed = whole.tail(whole.values, steps)
    blind = whole.holdout(steps).extend(steps)

    def laws(model: StateSpaceModel, levels: Sequence[float], **paths: int) -> list[Columns]:
        each = tables.forecast_of_tail(model, blind, steps, levels)
        return [each, totals(model, whole, observed.isfinite(), levels, running=True, **paths)]

    mirrored = sorted({round(p, 12) for level in quantiles for p in (level, 1 - level)})
    ratios = percent_name(report.model) is not None
    moves = plausible(report.sample, axes[axes.flatten(1).any(1)])
    moves = torch.cat([0 * moves[:1], moves])
    around = [laws(model, [], most_paths=_PATHS) for model in moved(report.model, moves)]
    # Draws of counts or regimes do not move smoothly with the parameters.
    jitter = _JITTER
    with suppress(NotImplementedError):
        jitter *= not isinstance(on_scale(*report.sample)[0], GaussMarkov)
    expected, summed = (
        _widened(law, [x[k] for x in around] or [law], mirrored, known, ratios, k * jitter)
        for k, law in enumerate(laws(report.model, mirrored))
    )

    def opposite(law: Columns) -> Columns:
        """The more was expected, the less is the effect."""
        swapped = {quantile_name(p): law[quantile_name(round(1 - p, 12))] for p in quantiles}
        return {"mean": law["mean"]} | swapped

    so_far = observed.nan_to_num().cumsum(1)
    effect = {name: observed - x for name, x in opposite(expected).items()}
    total = {name: so_far - x for name, x in opposite(summed).items()}
    # A share of what may be less than zero means nothing.
    positive = torch.stack([so_far, *summed.values()]).ge(0).all(0)
    percent = {
        name: (100 * (so_far / x - 1)).where(positive, torch.nan)
        for name, x in opposite(summed).items()
    }
    return Impact(whole, expected, effect, total, percent)


def _require_known_effects(report: Report, whole: Panel) -> None:
    """Refuse inputs that move in a way that the fit never saw, and cannot give the effect of."""

    def rank(panel: Panel, inputs: Tensor) -> Tensor:
        x = inputs.where(panel.values.isfinite().any(2, keepdim=True), torch.nan)
        x = ((x - x.nanmean(1, True)) / inputs.nan_to_num().abs().amax((0, 1))).nan_to_num()
        return torch.linalg.matrix_rank(x.reshape(report.sets, -1, x.shape[2]), atol=1e-9)

    old, new = report.panel.inputs, whole.inputs
    if old is None or new is None or (rank(whole, new) <= rank(report.panel, old)).all():
        return
    with suppress(Unsupported):
        if names := list(effects(report, []).query("note == 'not identified'")["input"].unique()):
            raise DataError(
                f"the fitted steps do not tell the effect of {listing(names, 3)}, which later "
                "steps need. Fit without inputs that were constant or collinear until then"
            )


def _widened(
    law: Columns,
    around: list[Columns],
    quantiles: Sequence[float],
    known: Tensor,
    ratios: bool,
    jitter: float,
) -> Columns:
    """`law`, with the parameters' errors. `around` has it as it is, up each axis, and then down.

    Errors that move the mean add their variance. The log of the spread is averaged over them, so
    a variance that came out as zero still counts. Its own variance, `1 / (2 df)`, gives the tails
    of Student's t, whose quantile is about `z (1 + (z^2 + 1) / (4 df))`. Where errors multiply,
    it is the `ratios` of the quantiles to the mean that are stretched.
    """
    means, stds = (torch.stack([x[name] for x in around]) for name in ("mean", "std"))
    shifts = ((means[1:] - means[0]) / stds[0]).nan_to_num(0, 0, 0)
    logs = (stds[1:] / stds[0]).log().nan_to_num(0, 0, 0)
    up, down = logs.unflatten(0, (2, len(logs) // 2))
    bends = (up + down).where((up + down).abs() > jitter, 0)
    wider = (bends.sum(0).exp() + shifts.square().sum(0) / 2).sqrt()
    wider, doubt = wider.where(known[:, None, None], torch.nan), (up - down).square().sum(0) / 4
    found = {"mean": (mean := law["mean"])}
    for level, z in zip(quantiles, tables.normal_scores(quantiles), strict=True):
        x, stretch = law[quantile_name(level)], wider * (1 + doubt * (z**2 + 1) / 2)
        x = (mean * (x / mean) ** stretch).where(mean > 0, x) if ratios else mean.lerp(x, stretch)
        found[quantile_name(level)] = x
    return found


def _joined(before: Panel, later: Panel) -> tuple[Panel, int]:
    """The fitted series, continued by the steps of `later` that follow them, and their number."""
    rows = {name: row for row, name in enumerate(later.names)}
    if len(before) == len(later) == 1:
        rows = {before.names[0]: 0}
    if absent := [name for name in before.names if name not in rows]:
        raise DataError(f"{later.source}: there are no rows for {listing(absent, 3)}")
    tracks, values, clock = [], [], before.clock
    for name, old, times, y in zip(
        before.names, before.tracks, before.times, before.values, strict=True
    ):
        new, row, y = later.times[rows[name]], rows[name], y[: old.length]
        first = int((clock.ticks(new) - clock.ticks(times[-1:]) < 1e-6 * clock.step).sum())
        where = f"{later.source}: the fit to {show(name)} ends at {show(times[-1])}, and"
        if first == len(new):
            raise DataError(f"{where} no value follows. Fit only the steps before the intervention")
        shared = min(first, old.length)
        again = later.values[row, first - shared : first]
        if not torch.allclose(again, y[len(y) - shared :], equal_nan=True):
            raise DataError(
                f"{where} up to there these data have other values. Give the same ones with the "
                "later steps after them, or the later steps alone with their times"
            )
        gap = clock.ticks(new[first : first + 1]) - clock.ticks(times[-1:])
        if clock.regular and abs(gap[0] / clock.step - 1) > 0.25:
            raise DataError(
                f"{where} these data go on at {show(new[first])}. Give the whole series, with no "
                "value in the steps to leave out"
            )
        inputs = later.tracks[row].inputs[first : len(new)]
        inputs = np.concat([old.inputs[: old.length], inputs])
        values.append(torch.cat([y, later.values[row, first : len(new)]]))
        tracks.append(
            replace(old, length=len(inputs), times=times.append(new[first:]), inputs=inputs)
        )
    steps = [len(y) - old.length for y, old in zip(values, before.tracks, strict=True)]
    if min(steps) < max(steps):
        short = before.names[steps.index(min(steps))]
        raise DataError(
            f"{later.source}: every series needs as many steps after the intervention, but "
            f"{show(short)} has {count(min(steps), 'step')} and another {max(steps)}"
        )
    padded = torch.nn.utils.rnn.pad_sequence(values, True, torch.nan)
    return replace(before, values=padded, tracks=tuple(tracks)), steps[0]
