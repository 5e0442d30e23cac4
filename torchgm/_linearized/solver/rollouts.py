"""A law on a few steps at a time, and the path that it takes without noise."""

from functools import cache

import torch
from torch import Tensor

from ..._algebra.linear_gaussian import LinearGaussian
from ..derivatives.jacobian import Recording
from ..laws import NonlinearGaussian, nearest
from .layout import matvec
from .terms import Tangent
from .windows import Windowed

_LEAP_ANGLE, _LONGEST_LEAP = 0.8, 28  # in radians of a circular motion, and in steps


def _steps(x: Tensor, axes: int, steps: slice) -> Tensor:
    """These steps of a parameter that has `axes` axes after that of time."""
    varies = x.ndim > axes and x.shape[-axes - 1] > 1
    return x.movedim(-axes - 1, 0)[steps].movedim(0, -axes - 1) if varies else x


@cache
def _cubic() -> list[list[float]]:
    """From four states in a row: their first and third differences, then the states to follow."""
    rows = [[0.0, 0.0, -1.0, 1.0], [-1.0, 3.0, -3.0, 1.0]]
    for k in range(1, _LONGEST_LEAP + 1):  # Newton's backward formula
        a, b = k * (k + 1) / 2, k * (k + 1) * (k + 2) / 6
        rows.append([-b, a + 3 * b, -k - 2 * a - 3 * b, 1 + k + a + b])
    return rows


def _leap(rows: Tensor, rounding: float) -> int:
    """How many steps a cubic is good for, given its two differences and its next state."""
    sizes = rows.abs().reshape(-1, *rows.shape[-2:]).amax(0).mT.tolist()
    # On a circle, this is the square of the angle that one step turns.
    turn = max((third - 8 * rounding * x) / (first or 1) for first, third, x in sizes)
    return min(int(_LEAP_ANGLE / (turn if turn > 1e-9 else 1e-9) ** 0.5) - 3, _LONGEST_LEAP)


class WindowedLaw:
    """A law on a few steps at a time, though its function may hold tensors that span them all.

    Args:
        like: States `[..., T, n]` at which the function can be called.
    """

    def __init__(self, law: LinearGaussian | NonlinearGaussian, like: Tensor) -> None:
        self.law, self._timeless = law, False
        if isinstance(law, NonlinearGaussian):
            self._function = Windowed(law.function, like)
            self._timeless = self._function.timeless
            if callable(law.noise_sqrt):
                self._noise = Windowed(law.noise_sqrt, like, axes=2)

    def mean(self, x: Tensor, steps: slice) -> Tensor:
        """Given the states `x`, `[..., L, n]`, of these steps."""
        law = self.law
        if isinstance(law, LinearGaussian):
            mean = matvec(_steps(law.matrix, 2, steps), x)
            return mean if law.offset is None else mean + _steps(law.offset, 1, steps)
        return self._function.on(steps)(x)

    def rollout(self, x: Tensor, steps: slice, on_first: bool, rounding: float | None) -> Tensor:
        """`x`, `[..., 1, n]`, and about the states that follow it here if there is no noise.

        Each step costs a call. Given the `rounding` of the function's values, most steps are leapt
        over for as long as the states move smoothly.
        """
        path, t = [x] * (1 + on_first), steps.start + on_first
        cubic = x.new_tensor(_cubic()).expand(*x.shape[:-2], -1, -1)
        while t < steps.stop:
            known = [path[-1][..., -1:, :]]
            for step in range(t, min(t + 3, steps.stop)):
                known.append(self.mean(known[-1], slice(step, step + 1)))
            path, t = path + known[1:], t + 3
            if rounding and self._timeless and t < steps.stop:
                found = cubic @ torch.cat(known, -2)
                count = min(_leap(found[..., :3, :], rounding), steps.stop - t)
                if count > 3:
                    path, t = [*path, found[..., 2 : 2 + count, :]], t + count
                else:
                    rounding = None
        return torch.cat(path, -2)

    def noise_sqrt(self, x: Tensor, steps: slice) -> Tensor:
        """Given the states `x` of these steps."""
        noise = self.law.noise_sqrt
        return self._noise.on(steps)(x) if callable(noise) else _steps(noise, 2, steps)

    def tangent(self, x: Tensor, steps: slice, near: Tensor | None = None) -> Tangent:
        """At the states `x` of these steps. Its angles lie `near` those."""
        law, noise_sqrt = self.law, self.noise_sqrt(x, steps)
        if isinstance(law, LinearGaussian):
            matrix, offset = _steps(law.matrix, 2, steps), _steps(law._parts()[2], 1, steps)
            return Tangent(LinearGaussian(matrix, noise_sqrt, offset), None)
        found = Recording(self._function.on(steps), x)
        value = nearest(law, found.value, near)
        return Tangent(LinearGaussian(found.jacobian(), noise_sqrt, value), x)

    def defect(self, tangent: Tangent, x: Tensor, steps: slice) -> Tensor:
        """How far the law's mean at `x` is from that of its tangent."""
        law, at = tangent
        if at is None:
            return x.new_zeros(*x.shape[:-1], law.matrix.shape[-2])
        expected = matvec(law.matrix, x - at) + law._parts()[2]
        return nearest(self.law, self.mean(x, steps), expected) - expected
