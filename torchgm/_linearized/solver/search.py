"""The one loop: linearise, smooth exactly, repeat."""

from collections.abc import Callable
from typing import Literal, cast

import torch
from torch import Tensor

from ..._algebra.errors import NumericalError
from ..._algebra.gaussian import Gaussian
from ..._engines.diagnosis import series_are_watched, undetermined_allowed
from ..._inference.posterior import Posterior
from . import unrolled_passes
from .collapse import Collapsed, ManyChannels
from .convergence import Convergence
from .family import FamilyTerm, Parabola
from .fixed_point import VJP, by_autograd, follow, name_series
from .line_search import advance
from .points import ExpansionPoint
from .stand_in import StandIn, blank
from .terms import Expansion, GaussianTerm, Term

_POOR_FIT = 1.5  # times the noise's variance, in the mean squared residual
_NOT_FINITE = "the model is not finite where the search starts"
_BAD_START = ". Check the parameters of its family or functions, or give a start in their domain"
_RUNAWAY = (
    ". There is none if a flat prior lets the signal run off to infinity, as when the counts of a "
    "series or of one season are all zero: mark days that are always closed as missing, or use "
    "fewer harmonics or a proper prior. If there is one, the family may not be smooth, or "
    "Linearized may need more max_iterations"
)
_TOO_CURVED = (
    ". If an output is an angle, give NonlinearGaussian its period=. Otherwise raise "
    "max_iterations, or give a better start. If that fails, a function is random, or bends too "
    'much for a tangent to stand in for it: try method="extended" or "particles"'
)


def ends_batch(lost: Tensor) -> bool:
    """Whether series with no mode are an error: if no other is left, or a fit will part them."""
    return bool(lost.any() and (lost.all() or series_are_watched()))


class ModeSearch:
    """A model with its data, and the search for the point that it linearises to itself.

    Args:
        rounding: The precision to which the user's functions are evaluated.
        hopeless: The series that are known to have no mode.
    """

    _unrolled = False  # whether the unrolled programs suit the model
    advice = ""  # for a series that has no mode

    def __init__(
        self,
        initial: Gaussian,
        transition: GaussianTerm,
        observation: Term,
        batch: torch.Size,
        prior_on: Literal["x0", "x1"],
        engine: str,
        rounding: float,
        hopeless: Tensor | bool = False,
    ) -> None:
        self.hopeless = hopeless
        self.initial, self.transition, self.observation = initial, transition, observation
        self.batch, self.prior_on, self.engine, self.rounding = batch, prior_on, engine, rounding
        self.iterations = torch.zeros(batch, dtype=torch.long, device=initial.mean.device)

    def stand_in(self, point: ExpansionPoint) -> StandIn:
        return self._with(point, self.observation.expand(point))

    def _with(self, point: ExpansionPoint, observation: Expansion) -> StandIn:
        sides = self.transition.expand(point), observation
        return StandIn(self.initial, *sides, self.engine, self.prior_on)

    def solve(
        self,
        start: ExpansionPoint,
        other: Callable[[], Tensor] | None,
        tolerance: float,
        most: int,
        tracked: bool,
        alone: bool = False,
    ) -> StandIn:
        """The stand-in at the fixed point. If `tracked`, gradients follow that point.

        Args:
            other: Gives a second path to start from, should the first lead to a poor fit.
            alone: Whether series that fail are marked as lost even where that would be an error.
        """
        if not self.batch.numel() or (start.path is None and start.sites is None):
            return self.stand_in(start)
        self.advice = _RUNAWAY if start.path is None else _TOO_CURVED
        with undetermined_allowed(), torch.no_grad():
            model = self._first_stand_in(start)
            first, bad = self._like.pack(self.batch), ~model.sound
            if bad.any() and not bad.all():  # they wait at another's point, which is finite
                self.hopeless, self.advice = bad | self.hopeless, _BAD_START
                model = self._stand_in_at(first := blank(first, bad, 1, first[~bad][0]))
            before, convergence = self._iterate(first, model, tolerance, most)
            if other is not None:
                before = self._second_try(before, convergence, other, most)
        self.iterations, lost = convergence.iterations, convergence.running | convergence.lost
        before = before.where(~lost[..., None], first) if lost.any() else before
        if ends_batch(lost) and not alone:
            self._require(~bad, _NOT_FINITE, _BAD_START)
            self._require(~lost, f"no mode was found in {most} iterations", self.advice)
        # Newton's map is flat at its fixed point, so one pass has the whole gradient.
        implicit = tracked and not convergence.newton
        with undetermined_allowed(), torch.set_grad_enabled(tracked):
            after, vjp = self._last_pass(before, implicit)
        with torch.set_grad_enabled(tracked):
            if implicit:
                after = follow(after, vjp, convergence.unit, min(1000 * tolerance, 1e-3), most)
            if convergence.kinked.any():  # a full step would leave the kink
                after = after + (before - after).detach() * convergence.kinked[..., None]
            if not lost.any():
                return self._stand_in_at(after)
            model = self._stand_in_at(after.where(~lost[..., None], first))
        model.lost = lost
        return model

    def log_prob(self, model: StandIn) -> Tensor:
        """That of a stand-in, `[...]`."""
        value = unrolled_passes.log_prob(model) if self._unrolled else None
        return model.ssm.log_prob(model.y) if value is None else value

    def _first_stand_in(self, point: ExpansionPoint) -> StandIn:
        """It settles what the search is over: a path alone, where the sites are many more."""
        term, path = self.observation, point.path
        if isinstance(term, ManyChannels) and point.sites is not None:
            if path is None:
                model = self._with(point, Collapsed(term, point.sites, None))
                path = model.path(model.smooth()) if model.sound.all() else None
            self._like = ExpansionPoint(path, None)
            if path is not None and (model := self.stand_in(self._like)).sound.all():
                return model
        self._like = point
        return self._stand_in_at(point.pack(self.batch))

    def _stand_in_at(self, x: Tensor) -> StandIn:
        return self.stand_in(self._like.unpack(x))

    def _last_pass(self, x: Tensor, implicit: bool) -> tuple[Tensor, VJP]:
        """Where a step from the mode leads, and if it is `implicit`, that map's derivative."""
        if self._unrolled and isinstance(self.observation, GaussianTerm):
            model = self._stand_in_at(x)
            if found := unrolled_passes.smooth(model, False):
                return ExpansionPoint(found[0], None).pack(self.batch), unrolled_passes.derivative(
                    model
                )
        point = self._like.unpack(x.requires_grad_(implicit))
        if isinstance(term := self.observation, ManyChannels):
            model = self._with(point, term.expand(point, for_step=not implicit))
        else:
            model = self.stand_in(point)
        after = self._pass(model)[0]
        return after, by_autograd(after, x)

    def _iterate(
        self, x: Tensor, model: StandIn, tolerance: float, most: int
    ) -> tuple[Tensor, Convergence]:
        self._require(model.sound, _NOT_FINITE, _BAD_START)
        self._unrolled = (
            unrolled_passes.suits(model, model.y.shape[-2]) and not self.observation.needs_posterior
        )
        target, variance = self._pass(model, spread=True)
        kinks = any(
            isinstance(x, GaussianTerm) and not x.newton
            for x in (self.transition, self.observation)
        )
        convergence = Convergence(self._unit(variance, target), tolerance, self.rounding, kinks)
        convergence.give_up(convergence.running & self.hopeless)
        for left in reversed(range(most)):
            newton = self.transition.newton and self.observation.newton and model.observation.newton
            target, large = convergence.step(x, target, newton)
            if not (left and convergence.running.any()):
                break
            trial, model = advance(
                x, target, model, large, self._like, self._stand_in_at, self.rounding
            )
            if not model.sound.all():
                self._require(model.sound.any(), "the model is not finite on the way to its mode")
                convergence.give_up(~model.sound)
                model = self._stand_in_at(trial := trial.where(model.sound[..., None], x))
            x = trial
            target = self._pass(model)[0]
        return target, convergence

    def _second_try(
        self, x: Tensor, convergence: Convergence, other: Callable[[], Tensor], most: int
    ) -> Tensor:
        """`x`, but for series that fit poorly there and have a higher mode from the other start."""
        path = self._like.unpack(x).path
        if path is None or not isinstance(self.observation, GaussianTerm):
            return x
        failed = convergence.running | convergence.lost
        suspect = (failed | (self.observation.misfit(path) > _POOR_FIT)) & (self.hopeless == 0)
        if not suspect.any():
            return x
        start = ExpansionPoint(other(), None).pack(self.batch)
        suspect &= start.isfinite().all(-1)
        try:
            start = start.where(suspect[..., None], x)
            model = self._stand_in_at(start)
            found, second = self._iterate(start, model, convergence.tolerance, most)
            models = [self._stand_in_at(point) for point in (x, found)]
            old, new = map(self.log_prob, models)
        except NumericalError:
            return x
        better = suspect & ~(second.running | second.lost) & (failed | (new > old + 1e-3))
        convergence.iterations = convergence.iterations + second.iterations * suspect
        convergence.running, convergence.lost = convergence.running & ~better, failed & ~better
        convergence.kinked = second.kinked.where(better, convergence.kinked)
        return found.where(better[..., None], x)

    def _require(self, good: Tensor, problem: str, advice: str = "") -> None:
        if not good.all():
            raise NumericalError(f"{problem}{name_series(~good)}{advice}")

    def _pass(
        self, model: StandIn, spread: bool = False
    ) -> tuple[Tensor, Tensor | Posterior | None]:
        """Where a full step leads, and for `spread` the states' mean variance or a posterior."""
        side, term, has_path = model.observation, self.observation, self._like.path is not None
        if self._unrolled and (found := unrolled_passes.smooth(model, spread and has_path)):
            path, variance = found
            sited = self._like.sites is not None
            sites = cast(FamilyTerm, term).sites_on(path[..., 1:, :]) if sited else None
            return ExpansionPoint(path if has_path else None, sites).pack(self.batch), variance
        only_signal = not (has_path or torch.is_grad_enabled() or model.y.is_inference())
        if only_signal and isinstance(side, Parabola) and not term.needs_posterior:
            # It follows from the likelihood's gradient in the data, which writes no states.
            return ExpansionPoint(None, side.sites_from(model.score())).pack(self.batch), None
        posterior = model.smooth()
        point = ExpansionPoint(
            model.path(posterior) if has_path else None, side.next_sites(posterior)
        )
        return point.pack(self.batch), posterior

    def _unit(self, variance: Tensor | Posterior | None, target: Tensor) -> Tensor:
        """For each entry, a change that matters: about a standard deviation."""
        point = self._like.unpack(target)
        units: list[Tensor | None] = [None, None]
        if point.path is not None and variance is not None:
            if isinstance(variance, Posterior):
                variance = variance.variance.mean(-2, keepdim=True)
            units[0] = variance.sqrt()
        if point.sites is not None and isinstance(self.observation, FamilyTerm):
            units[1] = self.observation.unit(point.sites)
        for i, (x, unit) in enumerate(zip(point, units, strict=True)):
            if x is not None and unit is not None:
                unit = unit + 10 * self.rounding**0.5 * x.abs().amax(-2, keepdim=True)
                units[i] = unit.where(unit > 0, 1).expand_as(x)
        return ExpansionPoint(*units).pack(self.batch)
