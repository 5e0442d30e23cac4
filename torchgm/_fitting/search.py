"""The search for a model's maximum likelihood: L-BFGS, and the checks on where it stops."""

import math
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from numpy import ndarray, where
from torch import Tensor

from torchgm._algebra.errors import NumericalError
from torchgm._data.sample import Sample
from torchgm._engines.diagnosis import undetermined_allowed
from torchgm._fitting import screening, starts
from torchgm._fitting.iteration import first_length
from torchgm._fitting.lbfgs import LBFGS, Closure
from torchgm._fitting.objective import Objective
from torchgm._fitting.stopping import Ending, Stop
from torchgm._fitting.trial_points import TrialPoint, curvature, off_edges
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._quantity import inward, unstick

# The state holds a verdict as its place here.
_VERDICTS = (
    None,
    Stop.CONVERGED,
    Stop.LINE_SEARCH_FAILED,
    Stop.TOO_SHORT,
    Stop.COLLAPSED,
    Stop.NO_START,
)
_OPEN, _CONVERGED, _FAILED, _TOO_SHORT, _COLLAPSED, _NO_START = range(len(_VERDICTS))
_BETTER = 100  # tolerances, by which one point must beat another
_PATIENCE = 6  # steps that a further start gets before it can be given up
_HOPE = 30  # times its gain in the last few steps, which is what such a start may yet gain
_DENSE = range(17, 129)  # numbers of parameters for which the curvature is measured, if need be
_SLOW = 100  # steps after which it is
_SETTLED = 10  # roots of the tolerance for each parameter: a gain in `_SLOW` steps that is nothing
_WATCH = 3  # steps between looks at a series that may collapse


@undetermined_allowed()
def maximise(sample: Sample, **options: Any) -> Ending:
    """Search to the end, and leave the model at the best point. `options` are those of `Search`."""
    if not sample.model.num_free_parameters:
        sample.model(sample.y, inputs=sample.inputs, dt=sample.dt)  # raises without a likelihood
        return Ending([Stop.CONVERGED], [0])
    search = Search(*sample, **options)
    try:
        search.run(search.loss)
    except NumericalError:  # only a bad start gets here, and the model can say why
        sample.model(sample.y, inputs=sample.inputs, dt=sample.dt)
        raise
    finally:
        search.zero_grad()
    return Ending(search.stop_reasons, search.steps.tolist())


class Search(LBFGS):
    """L-BFGS on a model's negative log-likelihood, for which "converged" means a maximum.

    - Series that are too short, constant or without a likelihood stop at once, and those whose
      noise collapses as soon as it has. The others go on.
    - At the edge of a range the gradient vanishes whatever the data. Where the likelihood does
      not fall away from there, it is tried further in, and the search goes on if it is higher.
    - A model whose likelihood is known to have several peaks is searched from its other starts
      too, within the same `max_steps`. After each step it holds the best parameters so far.
    - A slow search among some dozens of parameters, as in a VAR near a unit root, is in a narrow
      curved valley. It measures the curvature there from time to time.
    - A model with more states than the data need creeps along a ridge without end. From step 300,
      it has converged once 100 steps gain less than `10 sqrt(tolerance)` for each parameter,
      of which at most 100 count.

    Args:
        y, inputs, dt: All the data. `loss` is the closure for them.
        warm: Whether the model comes from an earlier fit, not from `initialize` on these data.
        other_starts: False to keep to the first peak that is found.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        y: Tensor,
        inputs: Tensor | None = None,
        dt: Tensor | None = None,
        *,
        max_steps: int = 1000,
        tolerance: float = 1e-8,
        warm: bool = False,
        other_starts: bool = True,
    ) -> None:
        size = sum(raw.numel() for raw in model.parameters()) // (model.num_series or 1)
        super().__init__(
            model.parameters(),
            num_problems=model.num_series,
            max_steps=max_steps,
            tolerance=tolerance,
            history=_DENSE[-1] if size in _DENSE else 32,
        )
        self._sample = Sample(model, y, inputs, dt)
        self.objective = Objective(model, y, inputs, dt)
        self._warm, self._several = warm, other_starts
        self._margin = _BETTER * tolerance
        # Only beside a pole of the likelihood is the gradient as large as this.
        counts = self._sample.by_set(~y.isnan()).sum(1).numpy(force=True)
        self._steep = counts * torch.finfo(y.dtype).eps ** -0.25
        self._tied = screening.tied(self._sample).numpy(force=True)
        self._asked: ndarray | None = None

    def loss(self) -> Tensor:
        """That of the problems that are running, with its gradient in `.grad`."""
        return self.objective(self.running if self._sample.model.num_series else None)

    @property
    def steps(self) -> Tensor:
        """`[B]`: the iterations that it took each problem to reach its best point."""
        if not self.state:
            return super().steps
        return torch.from_numpy(where(self._kept, self._review.steps, self._search.steps))

    @property
    def stop_reasons(self) -> list[Stop]:
        """Those of `LBFGS`, or "too_short", "collapsed" or "no_start"."""
        if not self.state:
            return super().stop_reasons
        verdicts = where(self._kept & ~self._running, self._review.verdict, _OPEN).tolist()
        return [_VERDICTS[i] or own for i, own in zip(verdicts, super().stop_reasons, strict=True)]

    @undetermined_allowed()  # the closure's series are some part of the user's; `Fit` names them
    def _evaluate(self, closure: Closure) -> tuple[ndarray, ndarray]:
        return super()._evaluate(closure)

    def _take(self, closure: Closure, steps: int) -> ndarray:
        loss = super()._take(closure, steps)
        if self.finished:
            self._sample.model.relabel()
        return loss

    def _iterate(self, closure: Closure) -> None:
        before = self._search.steps
        super()._iterate(closure)
        self._stop_hopeless(before)
        self._stop_settled(before)
        self._measure_curvature(closure, before)
        while self.finished and self._reconsider(closure):
            pass

    def _best(self) -> tuple[ndarray, ndarray]:
        s, r, kept = self._search, self._review, self._kept
        return where(kept[:, None], r.x, s.x), where(kept, r.loss, s.loss)

    @property
    def _running(self) -> ndarray:
        return super()._running if self._asked is None else self._asked

    @property
    def _review(self) -> SimpleNamespace:
        """The best point at which each problem has stopped, and what is left to try."""
        if "review" not in self.state:  # the state of a plain LBFGS
            self._open_review([])
            self._options["history"] = self._search.displacements.shape[1]
        return self._section("review")

    @property
    def _kept(self) -> ndarray:
        """`[B]`: where an earlier stop has not been bettered."""
        r = self._review
        return r.closed | (r.loss <= self._search.loss + self._margin)

    def _open_review(self, others: list[ndarray]) -> None:
        s = self._search
        review = {
            "x": s.x,
            "loss": np.full_like(s.loss, math.inf),
            "steps": s.steps,
            "verdict": np.zeros_like(s.steps),
            "closed": np.zeros_like(s.failed),  # nothing is left to try
            "starts": np.stack([*others, s.x * math.nan], 1),  # NaN once used
            "began": s.steps,  # the step at which the present start was taken up
            "recent": s.loss[:, None].repeat(_PATIENCE, 1),  # losses, oldest first
            "seen": s.steps,  # the step of the newest of them
        }
        self._store("review", review)

    def _begin(self, closure: Closure) -> None:
        others = [x.numpy(force=True) for x in self._further_starts()]
        too_short = screening.too_short(self._sample)
        constant = screening.collapse_constants(self._sample, ~too_short)
        short, exact = (mask.numpy(force=True) for mask in (too_short, constant))
        x, sound = self._flatten(self._params), ~(short | exact)
        _, loss, gradient = self._try(closure, x, sound)
        bad = sound & np.isinf(loss)
        if bad.any() and (bad == sound).all():
            raise NumericalError("the loss or its gradient is not finite at the start")
        sound &= ~bad
        state = self._state_at(x, where(sound, loss, 0), where(sound[:, None], gradient, 0))
        self._store("search", state)
        self._open_review(others if self._several else [])
        for rows, verdict in (short, _TOO_SHORT), (exact, _COLLAPSED), (bad, _NO_START):
            self._close(rows, verdict)

    def _further_starts(self) -> list[Tensor]:
        if not self._warm:
            return starts.other_starts(self._sample) if self._several else []
        cold = starts.rescale(self._sample) or []
        unstick(self._sample.model)
        if len(cold) == 1:  # What other data put at an edge may be a peak, but a poor one.
            x = self._flatten(self._params)
            at_edge = torch.from_numpy((self._inward(x) != x).any(1, keepdims=True))
            return [cold[0].cpu().where(at_edge, math.nan)]
        return cold

    def _try(self, closure: Closure, x: ndarray, rows: ndarray) -> TrialPoint:
        """The loss and the gradient at `x`. They mean nothing outside the mask `rows`."""
        self._write(x)
        self._asked = rows
        try:
            if rows.any():
                return TrialPoint(x, *self._evaluate(closure))
        except NumericalError:
            pass
        finally:
            self._asked = None
        return TrialPoint(x, np.full_like(x[:, 0], math.inf), np.zeros_like(x))

    def _keep(self, rows: ndarray, verdict: ndarray | int) -> None:
        """Record these problems' present points as their best."""
        s = self._search
        self._set("review", rows, x=s.x, loss=s.loss, steps=s.steps, verdict=verdict)

    def _close(self, rows: ndarray, verdict: int) -> None:
        if rows.any():
            self._keep(rows, verdict)
            self._set("review", rows, closed=True)
            self._set("search", rows, failed=True)

    def _stop_hopeless(self, before: ndarray) -> None:
        """Stop where the noise has collapsed, and give up starts that will not catch up."""
        s, r, sample = self._search, self._review, self._sample
        watched = self._tied & (s.steps > before) & (s.steps % _WATCH == 0)
        poles = ((abs(s.gradient).max(1) > self._steep) | watched) & ~r.closed
        if poles.any():
            self._write(s.x)
            rows = torch.from_numpy(poles.nonzero()[0]).to(sample.y.device)
            part = sample.select(rows) if sample.model.num_series else sample
            poles[poles] = part.by_set(screening.collapsed(part)).all(1).numpy(force=True)
            self._close(poles, _COLLAPSED)
        moved = np.isfinite(r.loss) & (s.steps > r.seen)
        if moved.any():
            behind = s.loss - r.loss + self._margin > _HOPE * (r.recent[:, 0] - s.loss)
            self._set("search", moved & behind & (s.steps - r.began >= _PATIENCE), failed=True)
            recent = np.concat([r.recent[:, 1:], s.loss[:, None]], 1)
            self._set("review", moved, recent=recent, seen=s.steps)

    def _stop_settled(self, before: ndarray) -> None:
        s = self._search
        since = s.steps - self._review.began
        due = (s.steps > before) & (since % _SLOW == 0)
        if due.any():
            if "milestone" not in self.state:
                self._store("milestone", {"loss": np.full_like(s.loss, math.inf)})
            gain = self._section("milestone").loss - s.loss
            size = (s.gradient != 0).sum(1).clip(max=100)  # or a large model stops in mid-climb
            least = _SETTLED * self._options["tolerance"] ** 0.5 * size
            self._set("search", due & (since >= 3 * _SLOW) & (gain < least), converged=True)
            self._set("milestone", due, loss=s.loss)

    def _reconsider(self, closure: Closure) -> bool:
        """Move each stopped problem off an edge, or on to its next start. False if none is left."""
        s, r = self._search, self._review
        stopped = (s.converged | s.failed) & ~r.closed
        if not stopped.any():
            return False
        here, rows = TrialPoint(s.x, s.loss, s.gradient), stopped & (s.converged | ~self._kept)
        best = off_edges(partial(self._try, closure), self._inward, here, rows, self._margin)
        improved = best.loss < s.loss
        self._resume(improved, best)
        stopped &= ~improved
        self._keep(stopped & ~self._kept, where(s.converged, _CONVERGED, _FAILED))
        left = np.isfinite(r.starts).all(2)
        self._set("review", stopped & ~left.any(1), closed=True)
        if (rows := stopped & left.any(1)).any():
            first = left & (left.cumsum(1) == 1)
            x = where(rows[:, None], where(first[..., None], r.starts, 0).sum(1), s.x)
            self._set("review", rows, starts=where(first[..., None], math.nan, r.starts))
            start = self._try(closure, x, rows)
            self._resume(rows & np.isfinite(start.loss), start)
        return True

    def _measure_curvature(self, closure: Closure, before: ndarray) -> None:
        """Put the Hessian in place of the history of slow problems, every so many steps."""
        s = self._search
        _, history, size = s.displacements.shape
        if history < _DENSE[-1] or s.x.dtype != np.float64:
            return
        since = s.steps - self._review.began - _SLOW
        rows = self._running & (s.steps > before) & (since >= 0) & (since % size == 0)
        if rows.any():
            here = TrialPoint(s.x, s.loss, s.gradient)
            axes, sizes = curvature(partial(self._try, closure), here, rows)
            direction = -np.vecdot(axes.mT, (np.vecdot(axes, s.gradient[:, None]) / sizes)[:, None])
            pairs = np.pad(
                [axes, axes * sizes[..., None]], ((0, 0), (0, 0), (history - size, 0), (0, 0))
            )
            self._set("search", rows, displacements=pairs[0], gradient_changes=pairs[1])
            self._set("search", rows, direction=direction, length=first_length(direction))

    def _inward(self, x: ndarray) -> ndarray:
        """`x`, with each free entry that is near an edge of its range moved away from it."""
        quantities = {id(q.raw): q for q in self._sample.model.quantities().values()}
        parts = list(self._split(x))
        for i, p in enumerate(self._params):
            if p.requires_grad and (quantity := quantities.get(id(p))):
                parts[i] = inward(quantity, parts[i].to(p.device))
        return self._flatten(parts)

    def _resume(self, rows: ndarray, at: TrialPoint) -> None:
        if rows.any():
            steps = self._search.steps
            self._set("search", rows, **self._state_at(*at) | {"steps": steps})
            self._set("review", rows, began=steps, seen=steps, recent=at.loss[:, None])

    def _set(self, section: str, rows: ndarray, **values: ndarray | int) -> None:
        """Change the state of the problems in the mask `rows`. No array is written in place."""
        if rows.any():
            state = dict(vars(self._section(section)))
            for name, value in values.items():
                mask = rows.reshape(-1, *[1] * (state[name].ndim - 1))
                state[name] = where(mask, value, state[name])
            self._store(section, state)
