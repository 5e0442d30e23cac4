"""Outliers and breaks, found one at a time so that each event has one row."""

import copy
from numbers import Real

import pandas as pd
import torch
from torch import Tensor

from torchgm._algebra.predictive import Unsupported
from torchgm._data.sample import Sample
from torchgm._fitting.questions.effects import own_answer, percent_name
from torchgm._fitting.questions.scores import KINDS, Regressors
from torchgm._fitting.report import Report
from torchgm._fitting.search import maximise
from torchgm._fitting.stopping import Stop
from torchgm._inference.model import GaussMarkov
from torchgm._reports import tables
from torchgm.nn._base import on_scale

_FALSE_ALARMS = 0.05  # for each series
_MOST_EVENTS = 100  # in a series
_DOUBT = (0, 0.7, 1.4)  # by kind: so far below the threshold, the fit itself may be hiding it


def outliers(report: Report, threshold: float | None) -> pd.DataFrame:
    if threshold is not None and not (isinstance(threshold, Real) and threshold > 0):
        raise ValueError(f"threshold must be a score above zero, such as 3, got {threshold!r}")
    model, panel = report.model, report.panel
    if left_out := own_answer(model, "outliers"):
        if threshold is not None:
            raise Unsupported("these are the values that the model left out, so omit threshold")
        mask = left_out(report.sample.y, inputs=report.sample.inputs).cpu()
        size = (panel.values - tables.signal(model, panel, [])["mean"]).where(mask, torch.nan)
        found = {"kind": 0 * size, "size": size, "score": size * torch.nan}
    elif report.abilities.objective == "none":
        raise Unsupported("it has no single likelihood: fit a Structural model")
    else:
        alone = report.sets == len(panel)  # one series hardly moves parameters that many share
        parts, steps = tables.chunks(model, panel), panel.values.shape[1]
        found = tables.in_parts(model, panel, parts, lambda s: _events(s, threshold, alone), steps)
        void = [reason in (Stop.TOO_SHORT, Stop.COLLAPSED) for reason in report.ending.reasons]
        found["size"].masked_fill_(torch.tensor(void, device="cpu")[:, None, None], torch.nan)
    if name := percent_name(model):
        found[name] = 100 * found["size"].expm1()
    table = panel.table(found).dropna(subset="size")
    table["kind"] = [KINDS[int(kind)] for kind in table["kind"]]
    return table.sort_values("score", key=lambda x: -x.abs(), kind="stable", ignore_index=True)


def _regressors(sample: Sample) -> Regressors:
    ssm, z, _ = on_scale(*sample)
    if not isinstance(ssm, GaussMarkov):
        raise Unsupported(
            "it needs a linear Gaussian model, such as Structural (for counts, with log=True). "
            "In this one, large residuals() mark the surprises"
        )
    return Regressors(
        ssm, z, torch.ones_like(z[..., :1]) if sample.dt is None else sample.dt[..., None]
    )


@torch.inference_mode(False)
@torch.no_grad()
def _events(sample: Sample, threshold: float | None, alone: bool) -> tables.Columns:
    """The `kind`, `size` and `score` of each event, `[B, T, m]`, and NaN elsewhere."""
    data = (x if x is None else x.to(torch.float64, copy=True) for x in sample[1:])
    sample = Sample(copy.deepcopy(sample.model).double(), *data)  # type: ignore[arg-type]
    # Each value is two tests, each of two sides. Slopes score so alike that they add few more.
    limit = -torch.special.ndtri(_FALSE_ALARMS / 4 / sample.y.isfinite().sum((1, 2)).double())
    limit = limit if threshold is None else torch.full_like(limit, threshold)
    refit = threshold is None and alone and sample.model.num_free_parameters > 0
    sizes, scores = _select(_regressors(sample), limit, refit * limit.new_tensor(_DOUBT))
    strongest = scores.abs().amax((1, 2, 3))
    if len(rows := ((strongest > 0) & (strongest <= limit)).nonzero()[:, 0].cpu()):
        passed = _refitted_score(sample.select(rows), sizes[rows]) > limit[rows]
        scores[rows] *= passed[:, None, None, None]
    strength, kind = scores.abs().max(-1, keepdim=True)
    found = {"kind": kind, "size": sizes.gather(-1, kind), "score": scores.gather(-1, kind)}
    return {k: x.double().where(strength > 0, torch.nan)[..., 0].cpu() for k, x in found.items()}


def _select(events: Regressors, limit: Tensor, doubt: Tensor) -> tuple[Tensor, Tensor]:
    """Sizes and scores, by forward selection. A series' first may fall short by its `doubt`."""
    first = events.scores()
    shape, unit = first.shape, events.unit[..., None].expand_as(first).flatten(1)
    variance, score, limit = events.variances(first), first.flatten(1), limit[:, None]
    # Below this, an event is the twin of a flat state or of one that has been taken out.
    floor = (1e-5 * variance.abs() + 1e-9 * variance[..., :1].amax(1, True)).flatten(1)
    # A tie, as at either end, goes to the simpler kind.
    favour = ((1 - 1e-4 * first.new_tensor([0, 1, 2])) * events.y.isfinite()[..., None]).flatten(1)
    # Only a model with a slope of its own hides a change of slope more than it does a step.
    variance = variance.flatten(1)
    doubt = doubt.where((variance <= floor).view(shape)[:, :1], doubt.clamp(max=doubt[1]))
    doubt = doubt.expand(shape).flatten(1)
    basis: list[Tensor] = []  # the covariances of all scores with those taken out, made orthonormal
    taken: list[tuple[Tensor, Tensor]] = []  # the place of each, and its standardised score

    def take_out(place: Tensor, where: Tensor) -> None:
        nonlocal score, variance
        step = unit.gather(1, place)
        added = events.pattern(torch.zeros_like(unit).scatter(1, place, step).view(shape))
        column = (events.scores(added) - first).flatten(1) / step
        for earlier in basis:
            column -= earlier * earlier.gather(1, place)
        scale = column.gather(1, place).rsqrt().where(where, 0)
        basis.append(column * scale)
        taken.append((place, score.gather(1, place) * scale))
        score, variance = score - basis[-1] * taken[-1][1], variance - basis[-1].square()

    # A fitted mean has absorbed part of any step, so each column's is estimated again.
    for place in torch.arange(1, 3 * shape[2], 3, device=first.device).expand(len(first), -1).T:
        if (free := (variance > floor).gather(1, place[:, None])).any():
            take_out(place[:, None], free)
    means, lone = len(basis), (score / variance, score * variance.rsqrt())
    for count in range(_MOST_EVENTS):
        strength = (score.abs() * variance.rsqrt()).where(variance > floor, 0) * favour
        if not count:
            strength += doubt * (strength.amax(1, True) <= limit)
        best, place = strength.max(1, keepdim=True)
        if count and not (best > limit).any():
            break
        take_out(place, best > limit)
    places, z = (torch.cat(x, 1) for x in zip(*taken[means:], strict=True))
    root = torch.stack([x.gather(1, places) for x in basis[means:]], 1).triu()
    inverse = (root + (z == 0).diag_embed()).inverse()
    size, error = (inverse @ z[..., None])[..., 0], inverse.norm(dim=2)
    # An event that the others hardly move is given as the smoothed disturbance itself.
    apart = (size - lone[0].gather(1, places)).abs() < 0.1 * error
    score = lone[1].gather(1, places).where(apart, size / error)
    size = lone[0].gather(1, places).where(apart, size)
    kept = (z != 0) & (score.abs() > limit - doubt.gather(1, places))
    sizes, scores = (
        torch.zeros_like(unit).scatter_add(1, places, x.where(kept, 0)) for x in (size, score)
    )
    return sizes.view(shape), scores.view(shape)


def _refitted_score(sample: Sample, event: Tensor) -> Tensor:
    """The root of the event's likelihood ratio, with the parameters fitted with it and without.

    A break inflates the variance of the level, and so lowers its own score.
    """
    plain, scale = _regressors(sample), on_scale(*sample)[2]
    pattern = plain.pattern(event)

    def refit(share: Tensor) -> tuple[Regressors, Tensor]:
        rest = sample._replace(y=scale.values(plain.y - share[:, None, None] * pattern))
        with torch.enable_grad():
            maximise(rest, max_steps=30, tolerance=1e-2, other_starts=False)
        events = _regressors(rest)
        return events, events.ssm.log_prob(events.y)

    share = pattern.new_ones(len(pattern))
    without = refit(0 * share)[1]
    for _ in range(2):
        events, value = refit(share)
        slope, further = ((events.scores(x) * event).sum((1, 2, 3)) for x in (0.0, -pattern))
        step = slope / (slope - further)
        share, value = share + step, value + step * slope / 2
    return (2 * (value - without)).sqrt()
