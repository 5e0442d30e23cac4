"""A user's function on a few steps at a time, though it may hold tensors that span them all."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SHAPE = getattr(Tensor.shape, "__get__")  # noqa: B009
_REFUSALS = RuntimeError, IndexError, ValueError, AssertionError


def _same(a: Tensor, b: Tensor) -> bool:
    """But for rounding, which is float32's if that is all that the numbers hold."""
    tolerance = 1e-5 if torch.equal(b.float().to(b), b) else 1e-12
    return bool(((a - b).abs() <= tolerance * (1e-3 + b.abs())).all())


class _Cutting(TorchFunctionMode):
    """Where a tensor with an axis of `length` meets one made from `given`, it is cut to `steps`.

    Attributes:
        learned: Whether a tensor that needs a gradient was cut.
    """

    def __init__(self, given: tuple[Tensor, ...], length: int, steps: slice, pose: bool) -> None:
        """With `pose`, the states report all the steps, for a function that counts them."""
        super().__init__()
        self._posing, self.learned = given[0].shape if pose else None, False
        self._made = {id(x): x for x in given}  # held, so that no other tensor gets the id
        self._length, self._steps = length, steps

    def _is_made(self, x: Any) -> bool:
        return any(map(self._is_made, x)) if type(x) in (list, tuple) else id(x) in self._made

    def _cut(self, x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(map(self._cut, x))
        for axis in (-2, -1, -3) if isinstance(x, Tensor) and id(x) not in self._made else ():
            if x.ndim >= -axis and x.shape[axis] == self._length:
                self.learned |= x.requires_grad
                return x.narrow(axis, self._steps.start, self._steps.stop - self._steps.start)
        return x

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not self._is_made(args):
            return func(*args, **kwargs or {})
        if (func is Tensor.size or func == _SHAPE) and args[0].shape == self._posing:
            shape = torch.Size((*args[0].shape[:-2], self._length, args[0].shape[-1]))
            return shape[args[1]] if args[1:] else shape
        timeless = func is torch.nn.functional.linear  # whatever the size of its weights
        found = func(*(args if timeless else self._cut(args)), **kwargs or {})
        for x in found if isinstance(found, (list, tuple)) else [found]:
            if isinstance(x, Tensor):
                self._made[id(x)] = x
        return found


class Windowed:
    """A call costs only its own steps if the function ignores time, or what it holds can be cut.

    Otherwise each call is made on all of them.

    Args:
        like: Arguments `[..., T, n]` at which the function can be called.
        axes: How many axes follow that of time in its result.
    """

    def __init__(self, function: Callable[..., Tensor], *like: Tensor, axes: int = 1) -> None:
        self._function, self._length, self._time = function, like[0].shape[-2], -axes - 1
        self._like = [x.detach() for x in like]

    def on(self, steps: slice) -> Callable[..., Tensor]:
        """The function of the arguments of these steps."""
        if self.timeless:
            return self._function
        return partial(self._whole if self._pose is None else self._cut, steps)

    def _cut(self, steps: slice, *given: Tensor) -> Tensor:
        with _Cutting(given, self._length, steps, bool(self._pose)):
            return self._function(*given)

    def _whole(self, steps: slice, *given: Tensor) -> Tensor:
        filled = []
        for x, like in zip(given, self._like, strict=True):
            filled.append(like.expand(*x.shape[:-2], -1, -1).clone())
            filled[-1][..., steps, :] = x
        return self._function(*filled).movedim(self._time, 0)[steps].movedim(0, self._time)

    def _probes(self) -> list[Tensor]:
        """Off zero, where a factor that varies in time would not show."""
        return [self._like[0] + 0.37, *self._like[1:]]

    @cached_property
    @torch.no_grad()
    def timeless(self) -> bool:
        """Whether the function is the same at every step, and takes any number of them."""
        first = [x[..., :1, :] for x in self._probes()]
        # One series is enough, and quicker, unless the function insists on the whole batch.
        for some in [x[(slice(1),) * (x.ndim - 2)] for x in first], first:
            with suppress(*_REFUSALS):
                one, _, whole = (
                    self._function(*(x.expand(*x.shape[:-2], T, -1) for x in some))
                    for T in (1, 3 if self._length == 2 else 2, self._length)
                )
                return one.shape[self._time] == 1 and _same(one, whole)
        return False

    @cached_property
    def _pose(self) -> bool | None:
        """The setting with which cutting works, if any does."""
        return next((pose for pose in (False, True) if self._can_cut(pose)), None)

    def _can_cut(self, pose: bool) -> bool:
        """Which axis is time is a guess, so it must give the right result at every step."""
        probes, T = self._probes(), self._length
        doubtful = probes[0].shape.count(T) > 1
        with suppress(*_REFUSALS):
            whole = self._function(*probes).detach().split(1, self._time)
            for t in [T - 1, *range(T - 1)]:
                given = tuple(x[..., t : t + 1, :] for x in probes)
                with _Cutting(given, T, slice(t, t + 1), pose) as cutting:
                    found = self._function(*given)
                # Equal values would hide a wrong guess, which sends gradients astray.
                astray = doubtful and cutting.learned and found.requires_grad
                if astray or found.shape != whole[t].shape or not _same(found, whole[t]):
                    return False
            return True
        return False
