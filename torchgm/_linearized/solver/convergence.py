"""How far each series is from its fixed point, and where it should go next."""

import torch
from torch import Tensor

from .fixed_point import Anderson

# The size of a step is its largest entry, in units of about a standard deviation.
_SMALL = 0.3  # from here down, steps are accelerated and not searched along
_PATIENCE = 4  # passes without progress that show a step to be rounding error
_WIDEST_KINK = 1.0  # a step beyond which the two tangents disagree too much to stand in
_STUCK = 6  # passes in which the step does not halve, after which each reversal halves it
_REVERSALS = 7  # of those, after which the point has been bisected onto a kink


class Convergence:
    """The state of a search over vectors `[..., N]`.

    Args:
        unit: For each entry, a change that matters.
        kinks: Whether the fixed point may lie on a kink of a function, as of a ReLU. The tangent on
            each side of it then leads to the other side, however near the point is.

    Attributes:
        running: `[...]`, the series that have not converged.
        kinked: `[...]`, those that have stopped on a kink.
        lost: `[...]`, those that were given up.
        iterations: `[...]`, the steps that each has taken.
        newton: Whether every last step was Newton's.
    """

    def __init__(self, unit: Tensor, tolerance: float, rounding: float, kinks: bool) -> None:
        self.unit, self.tolerance, self.rounding = unit, tolerance, rounding
        self.running = torch.ones_like(unit[..., 0], dtype=torch.bool)
        self.iterations = self._idle = torch.zeros_like(self.running, dtype=torch.long)
        self._last = self._best = torch.full_like(unit[..., 0], torch.inf)
        self._pace, self._previous = torch.ones_like(self._last), unit.new_zeros(1)
        self._history = Anderson()
        self.newton, self._kinks, self.kinked = True, kinks, ~self.running
        self.lost, self._mark = ~self.running, self._best
        self._stuck = self._reversals = self._straight = self._idle

    def give_up(self, series: Tensor) -> None:
        self.running, self.lost = self.running & ~series, self.lost | series

    def step(self, x: Tensor, target: Tensor, newton: bool) -> tuple[Tensor, Tensor]:
        """The next point, given where a full step leads, and the series whose step is large."""
        residual = (target - x) / self.unit
        size, moving = residual.abs().amax(-1), self.running
        large = ~(size < _SMALL)
        if not newton:
            back = (residual * self._previous).sum(-1) < 0
            braked = self._brake(size, back)
            improved = self._improved(x, target, residual, size, large, back)
            if braked.any():
                self._history.forget(braked)
                pace = (self._mark / size / 2**self._reversals).clamp(max=1)
                slowed = x.lerp(target, pace[..., None])
                improved = slowed.where(braked[..., None], improved)
                self.kinked = self.kinked | (moving & (self._reversals > _REVERSALS))
            # A line search would stop short of a kink each time, and never show it.
            target, large = improved, large & ~((self._stuck >= _STUCK) & (size < _WIDEST_KINK))
        self.iterations, self.newton = self.iterations + moving, newton
        self.running = moving & ~self._converged(size) & ~self.kinked
        return target if moving.all() else target.where(moving[..., None], x), moving & large

    def _brake(self, size: Tensor, back: Tensor) -> Tensor:
        """Bisect where steps stay as they were and reverse. A smooth map's would then shrink."""
        if self._kinks:
            braked, swing = self._reversals > 0, size.maximum(self._last)
            progress = torch.where(braked, back & (swing < self._mark / 8), size < self._mark / 2)
            self._straight = ~back * (self._straight + 1)
            self._stuck = (self._stuck + 1) * ~(progress | (self._straight > 2 * _STUCK))
            near = (self._stuck >= _STUCK) & (size < _WIDEST_KINK)
            self._reversals = (self._reversals + back) * near
            self._mark = swing.where(back & near & ~braked, size.where(progress, self._mark))
        return self._reversals > 0

    def _improved(
        self, x: Tensor, target: Tensor, residual: Tensor, size: Tensor, large: Tensor, back: Tensor
    ) -> Tensor:
        if large.any():  # Steps that undo each other are cut short: not every term is searched.
            swings = back & (size > self._last / 2)
            pace = torch.where(swings, self._pace / 2, self._pace * 1.2).clamp(1 / 16, 1)
            self._pace = pace.where(large, self._pace)
        self._previous = residual
        if (self._pace < 1).any():
            target = x.lerp(target, self._pace[..., None])
        if large.all():
            return target
        self._history.forget(large | (size > 4 * self._last))
        mixed = self._history.mix(target, residual)
        # A mix that goes against the step is heading for a saddle.
        downhill = ~large & (((mixed - x) / self.unit * residual).sum(-1) > 0)
        if downhill.all():
            return mixed
        self._history.forget(~downhill)
        return mixed.where(downhill[..., None], target)

    def _converged(self, size: Tensor) -> Tensor:
        # What is left after this step, if steps go on shrinking as the last one did.
        rate = (size / self._last).clamp(max=1).where(self._last < 1, 1)
        left = size * rate ** (2 if self.newton else 1)
        # One pass more follows, which the value gains from and the gradient does not.
        left = (left * rate).maximum(left / 100)
        self._idle = (self._idle + 1) * (size >= self._best)
        self._best, self._last = self._best.minimum(size), size
        stalled = (self._idle >= _PATIENCE) & (size < 100 * self.rounding**0.5)
        return (left <= self.tolerance) | stalled
