"""From a user's model and data to a search: checks, shapes and the working precision."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._algebra.arrays import broadcast, eye
from ..._algebra.devices import has_float64
from ..._algebra.errors import expect_axes
from ..._algebra.gaussian import Flat, Gaussian, proper_form
from ..._algebra.linear_gaussian import LinearGaussian
from ..._engines import diagnosis
from ..._engines.chain import cast
from ..._inference.model import GaussMarkov
from ..derivatives.jacobian import Prepared
from ..laws import Family, Function, GeneralizedLinear, Law, NonlinearGaussian, expect_periods
from .collapse import ManyChannels
from .densities import unchecked
from .family import FamilyTerm
from .search import ModeSearch
from .student import StudentTerm, as_student
from .terms import GaussianTerm, Term


def skeleton(
    initial: Gaussian | Flat,
    transition: LinearGaussian | NonlinearGaussian,
    observation: Law,
    engine: str,
    prior_on: Literal["x0", "x1"],
    y: Tensor | None = None,
) -> GaussMarkov:
    """A linear model that holds all the tensors of this one, and so checks them.

    Where the observation's noise is a function, only `y` says how many outputs there are.
    """
    moved, seen = (
        law.noise_sqrt if isinstance(law, NonlinearGaussian) else law.matrix
        for law in (transition, observation)
    )
    tensors = moved, seen, getattr(initial, "mean", None), y, torch.zeros(())
    like = next(x for x in tensors if isinstance(x, Tensor))
    if isinstance(moved, Tensor):
        n = moved.shape[-2]
    else:
        n = initial.mean.shape[-1] if isinstance(initial, Gaussian) else getattr(initial, "n", 1)

    def linear(law: Law, size: int) -> LinearGaussian:
        if isinstance(law, NonlinearGaussian):
            L = eye(size, like) if callable(law.noise_sqrt) else law.noise_sqrt
            return LinearGaussian(L.new_zeros(L.shape[-2], n), L)
        if isinstance(law, GeneralizedLinear):
            C = law.matrix
            return LinearGaussian.diagonal(C, C.new_ones(C.shape[-2]), law.offset)
        return law

    laws = linear(transition, n), linear(observation, 1 if y is None else y.shape[-1])
    return GaussMarkov(initial, *laws, engine, prior_on=prior_on)


def _call(name: str, function: Callable[[Tensor], Any], x: Tensor) -> Any:
    try:
        return function(x)
    except RuntimeError as error:
        error.add_note(
            f"{name} was called on shape {list(x.shape)}. Tensors that it holds must broadcast "
            "against (*batch, T), where T includes the horizon of a forecast."
        )
        raise


def _fits(name: str, shape: torch.Size, wanted: tuple[int, ...]) -> torch.Size:
    """The batch axes of `shape`, whose last two must be those of `wanted`."""
    if shape[-2:] != wanted[-2:] or len(shape) < len(wanted):
        raise ValueError(f"{name} must give shape {list(wanted)} here, got {list(shape)}")
    return shape[:-2]


class ModeProblem:
    """A model and its data in the working precision, which is float64 wherever there is one.

    The stand-ins need it: a step with little curvature has a vast pseudo-observation. A family
    here is `unchecked`.

    Attributes:
        y: `[..., T, m]`, with every batch axis, those that the functions bring included.
        tracked: Whether anything needs a gradient.
        hopeless: The series that are known to have no mode.
    """

    hopeless: Tensor | bool = False

    def __init__(
        self, frame: GaussMarkov, transition: Law, observation: Law, y: Tensor, horizon: int = 0
    ) -> None:
        checked = frame._request(y, horizon)
        diagnosis.check_finite(checked.problem)
        self.frame, self.dtype, self.batch = frame, y.dtype, checked.batch
        self.tracked = any(x is not None and x.requires_grad for x in checked.problem)
        y = checked.problem.y.to(torch.float64 if has_float64(y.device) else y.dtype)
        self.y, self.rounding = y, torch.finfo(y.dtype).eps
        self.initial = cast(proper_form(frame.initial, y), y.dtype)
        self.transition: Any = self._widen("transition", transition, self.initial.mean.shape[-1])
        self.observation = self._widen("observation", observation, y.shape[-1])
        self.y = y.expand(*self.batch, -1, -1)
        self.tracked &= torch.is_grad_enabled()

    def search(self) -> ModeSearch:
        y, law, frame = self.y, self.observation, self.frame
        unused = (torch.arange(y.shape[-2], device=y.device) == 0) & (frame.prior_on == "x1")
        observation: Term
        if isinstance(law, GeneralizedLinear):
            probe = law.family(torch.ones_like(y))
            student = as_student(law, probe)
            self.observation = student or law  # so that the signal is the stand-in's
            kind = ManyChannels if ManyChannels.suits(law.matrix) else FamilyTerm
            observation = StudentTerm(student, y, probe) if student else kind(law, y, probe)
        else:
            observation = GaussianTerm(law, y, y.isnan())
        transition = GaussianTerm(self.transition, None, unused[:, None])
        return ModeSearch(
            *(self.initial, transition, observation, self.batch),
            *(frame.prior_on, frame.engine, self.rounding, self.hopeless),
        )

    def _widen(self, name: str, law: Law, size: int) -> Law:
        dtype = self.y.dtype
        if isinstance(law, NonlinearGaussian):
            expect_periods(law, size)
            function, noise = self._function(f"{name}.function", law.function, size), law.noise_sqrt
            if callable(noise):
                noise = self._function(f"{name}.noise_sqrt", noise, size, factor=True)
                return NonlinearGaussian(function, noise, law.period)
            return NonlinearGaussian(function, noise.to(dtype), law.period)
        offset = None if law.offset is None else law.offset.to(dtype)
        if isinstance(law, GeneralizedLinear):
            return GeneralizedLinear(law.matrix.to(dtype), self._family(law.family), offset)
        build = LinearGaussian.diagonal if law._is_diagonal else LinearGaussian
        return build(law.matrix.to(dtype), law._noise.to(dtype), offset)

    def _function(self, name: str, function: Function, size: int, factor: bool = False) -> Function:
        steps = self.y.shape[-2]
        x = self.initial.mean.detach()[..., None, :].expand(*self.batch, steps, -1)
        given = x.to(self.dtype, memory_format=torch.contiguous_format, copy=True)
        value = _call(name, function, given)
        if not given.is_inference() and given._version:
            raise ValueError(f"{name} must not change its argument in place; have it clone that")
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must return a tensor, got {type(value).__name__}")
        if factor:
            expect_axes(f"the result of {name}", value, *x.shape[:-1], size, "k")
        shape = value.shape[: value.ndim - factor]
        self.batch = broadcast(self.batch, _fits(name, shape, (*self.batch, steps, size)))
        self.tracked |= value.requires_grad
        self.rounding = max(self.rounding, *(torch.finfo(x).eps for x in (self.dtype, value.dtype)))
        return Prepared(function, self.dtype)

    def _family(self, family: Family) -> Family:
        name, dtype = "observation.family", self.dtype
        signal = self.y.new_ones(*self.batch, *self.y.shape[-2:])
        family = partial(unchecked, family)
        try:
            probe = family(signal)
        except RuntimeError:  # it may hold a network, which takes its own dtype alone
            narrow, self.rounding = family, torch.finfo(dtype).eps
            probe = _call(name, narrow, signal.to(dtype))

            def family(signal: Tensor) -> Distribution:
                return narrow(signal.to(dtype))

        if not isinstance(probe, Distribution):
            raise TypeError(f"{name} must return a torch distribution, got {type(probe).__name__}")
        if probe.event_shape:
            raise ValueError(
                f"{name} must act entry by entry, but its {type(probe).__name__} has event shape "
                f"{list(probe.event_shape)}"
            )
        self.batch = broadcast(self.batch, _fits(name, probe.batch_shape, signal.shape))
        if torch.is_grad_enabled() and not self.tracked:
            self.tracked = unchecked(probe.log_prob, self.y.nan_to_num(1)).requires_grad
        return family
