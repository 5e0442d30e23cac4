"""Chooses among all recursions, and moves on to a safer one where a result cannot be trusted.

Each choice goes, with its reason, to the logger "torchgm.dispatch" at the level DEBUG.
"""

import logging
import math
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._algebra.devices import has_float64
from .._algebra.errors import NumericalError
from .._algebra.transforms import UNREAD, anywhere, differentiated, transformed
from . import diagnosis
from .chain import Chain, cast, tree_map
from .channels import ChannelKernel
from .plain import blind_spot, parallel, sequential
from .plain.backward_forward import BackwardForward
from .problem import (
    BATCH_AXES_END,
    NO_GRADIENT,
    Engine,
    Evaluated,
    Filtered,
    Moving,
    Problem,
    Smoothed,
    SparseLaws,
    Started,
    Unavailable,
)
from .risk import HARMLESS, HOPELESS, exceeds, gradient_at_risk, grew, narrows_far

ENGINES = ("auto", "compiled", "sequential", "parallel")
SEQUENTIAL, PARALLEL = BackwardForward(sequential), BackwardForward(parallel)

MANY_STATES = 12  # from here on, the sparse kernel is the quickest way to the last state's law
UNROLLED_ROWS = 7  # states and observations. More gain little, and take long to compile
UNROLLED_SERIES, UNROLLED_STEPS = 4, 4000  # the fewest that pay; the steps are over all series

R = TypeVar("R")
Judged = TypeVar("Judged", bound=Evaluated | Smoothed | Started, covariant=True)

_log = logging.getLogger("torchgm.dispatch")


def _chose(path: str, reason: str, *values: object) -> None:
    if _log.isEnabledFor(logging.DEBUG):
        _log.debug("%s: %s", path, reason % values, stacklevel=2)


class _SquareRoot(Engine, Protocol):
    def last_law(self, problem: Problem, batch: torch.Size) -> Started: ...


class _Sparse(Engine, Protocol):
    def is_quicker(self, problem: Problem, series: int) -> bool: ...

    def laws(self, problem: Problem, batch: torch.Size, last: bool) -> SparseLaws | None: ...


@cache
def _kernels() -> tuple[_SquareRoot, _Sparse]:
    try:
        from . import compiled  # LLVM is slow to import
        from .compiled.sparse import engine as sparse
    except (ImportError, OSError) as error:
        raise Unavailable(f"its code does not load ({type(error).__name__}: {error})") from error
    return compiled, sparse


_warned: set[str] = set()


def give_way(engine: str, reason: Unavailable) -> None:
    """Raise if the compiled engine was asked for by name. Otherwise say once why it is not used."""
    message = f"the compiled engine cannot run: {reason}"
    if engine == "compiled":
        raise Unavailable(f"{message}; use engine='auto'") from reason
    if message not in _warned:
        _warned.add(message)
        diagnosis.warn(f"{message}; going on in plain torch, which is slower", RuntimeWarning)


class Request(NamedTuple):
    """A problem as its model poses it: with its batch shape, and the engine that is asked for."""

    problem: Problem
    batch: torch.Size
    engine: str

    def torch_engine(self) -> BackwardForward:
        """The engine for what must run in torch."""
        if self.engine in ("sequential", "parallel"):
            _chose(self.engine, "it was asked for")
            return SEQUENTIAL if self.engine == "sequential" else PARALLEL
        # On a CPU a scan does more arithmetic, to save the overhead of many small operations.
        size, y = self.batch.numel() * sum(self.problem.C.shape[-2:]) ** 2, self.problem.y
        scan, reason = size < 30_000 or not y.is_cpu, "no kernel serves; %d entries a step on %s"
        _chose("parallel" if scan else "sequential", reason, size, y.device)
        return PARALLEL if scan else SEQUENTIAL

    def in_torch(self) -> "Request":
        """The same, for `torch_engine` alone."""
        return self._replace(engine="parallel" if self.torch_engine() is PARALLEL else "sequential")

    def may_compile(self) -> bool:
        """Whether the kernel is to be tried."""
        wanted = self.engine in ("auto", "compiled") and self.problem.y.is_cpu
        return wanted and not (transformed() or UNREAD.get() or 0 in self.batch)

    def widened(self) -> "Request | None":
        """The same in float64, or None if it is already, or the device has no float64."""
        y = self.problem.y
        if y.dtype == torch.float64 or not has_float64(y.device):
            return None
        return self._replace(problem=cast(self.problem, torch.float64))

    def chain(self) -> Chain:
        """The problem in the layout of the torch recursions."""
        return Chain.of(self.problem, self.batch)


class TrustedResult(NamedTuple, Generic[Judged]):
    """A result that can be trusted, and how it came about."""

    result: Judged
    engine: Engine
    request: Request  # in float64, if float32 was not enough


Task = Callable[[Engine, Problem], R]


def _run(request: Request, task: Task[R], likelihood: bool = False) -> tuple[R, Engine]:
    """The result on the engine that was asked for, or in torch if no kernel can serve."""
    problem = request.problem
    if request.may_compile():
        try:
            square_root, sparse = _kernels()
            if likelihood and sparse.is_quicker(problem, request.batch.numel()):
                _chose("sparse kernel", "the transition is constant, and sparse or small")
                return task(sparse, problem), sparse
            _chose("square-root kernel", "engine=%r on the CPU", request.engine)
            return task(square_root, problem), square_root
        except Unavailable as reason:
            give_way(request.engine, reason)
    diagnosis.check(problem, request.batch)
    engine = request.torch_engine()
    return task(engine, problem), engine


def _lost_rank(request: Request, engine: Engine, undetermined: Tensor) -> bool:
    """Whether the first data determine more than all of them do: rounding has lost a direction."""
    y, n = request.problem.y, request.problem.Phi.shape[-1]
    early = (~y.isnan()).any(-1, keepdim=True).cumsum(-2) <= 2 * n
    problem = request.problem._replace(y=y.where(early, math.nan))
    fewer = engine.log_likelihood(problem, request.batch, NO_GRADIENT).undetermined
    return fewer is None or anywhere(fewer < undetermined)


def _unread(request: Request, task: Task[R]) -> tuple[R, Engine, Request]:
    """With no second try, and so with NaN in each series that would need one."""
    request = (request.problem.y.is_cpu and request.widened()) or request
    engine, problem, batch = request.torch_engine(), request.problem, request.batch
    result: Any = task(engine, problem)
    judged = result
    if isinstance(result, Filtered):  # the scan has the blind spot of the backward recursion
        judged = engine.log_likelihood(problem, batch, NO_GRADIENT)
    sound = (judged.risk <= HOPELESS[problem.y.dtype]) & judged.value.isfinite()
    for name, x in list(problem.named().items())[1:]:  # a gap would hide a bad parameter
        sound = sound & x.isfinite().flatten(max(BATCH_AXES_END[name], -x.ndim)).all(-1)
    factor = torch.ones_like(judged.value).where(sound, math.nan)

    def spoiled(x: Tensor) -> Tensor:
        return x * factor[(..., *[None] * (x.ndim - len(batch)))]

    if not isinstance(result, Evaluated):
        return tree_map(spoiled, result), engine, request
    pull = judged.pullback
    pullback = pull and (lambda x, weight: pull(x, weight * factor))
    return judged._replace(value=spoiled(result.value), pullback=pullback), engine, request


def _solve(request: Request, task: Task[Judged], likelihood: bool) -> TrustedResult[Judged]:
    """Run `task` on the first of these that is sound: as asked, in float64, by a forward filter."""
    if UNREAD.get():
        return TrustedResult(*_unread(request, task))
    problem, (result, engine) = request.problem, _run(request, task, likelihood)
    if result.undetermined is None and not exceeds(result.risk, HARMLESS[problem.y.dtype]):
        if gradient_at_risk(result.risk, problem, likelihood) and (wide := request.widened()):
            _chose("float64", "the prior is too wide for a gradient in float32")
            return _solve(wide, task, likelihood)
        return TrustedResult(result, engine, request)

    if not isinstance(engine, BackwardForward) and not result.risk.isfinite().all():
        diagnosis.check(problem, request.batch)
    if wide := request.widened():
        _chose("float64", "float32 leaves too few digits, or a flat direction free")
        return _solve(wide, task, likelihood)
    if grew(result.risk, request.chain()) or (
        result.undetermined is not None and _lost_rank(request, engine, result.undetermined)
    ):
        forward = task(blind_spot, problem)
        # A long gap before the data costs a forward filter more digits than it does this one.
        sound = result.undetermined is None and not exceeds(result.risk, HOPELESS[problem.y.dtype])
        if not (sound and anywhere(forward.risk.amax() > result.risk.amax())):
            _chose("forward filter", "a mode grows, and the backward recursion is blind to it")
            engine, result = blind_spot, forward
    diagnosis.check_result(result.value)
    if engine is blind_spot:
        _require_digits(result.risk, problem.y.dtype)
    return TrustedResult(result, engine, request)


def log_likelihood(
    request: Request, wanted: tuple[bool, ...], moving: Moving
) -> TrustedResult[Evaluated]:
    """The value, with a pullback if the gradient in any field is `wanted`."""
    batch = request.batch
    return _solve(request, lambda engine, x: engine.log_likelihood(x, batch, wanted, moving), True)


def smooth(request: Request) -> TrustedResult[Smoothed | Started]:
    """The smoothed laws. Under autograd their transitions too, which then cost little more."""
    autograd = differentiated(*request.problem) or UNREAD.get()
    trusted = _solve(request, lambda engine, x: engine.smooth(x, request.batch, autograd), False)
    if autograd and isinstance(trusted.result, Started) and trusted.result.undetermined is not None:
        _chose("plain torch", "no kernel differentiates a free direction as it turns")
        return smooth(request.in_torch())
    return trusted


def filter(request: Request) -> tuple[Filtered | Started, Request]:
    """The filtered laws under a proper prior, and the request that gave them."""
    if UNREAD.get():
        result, _, request = _unread(request, lambda engine, x: engine.filter(x, request.batch))
        return result, request
    result, _ = _run(request, lambda engine, problem: engine.filter(problem, request.batch))
    unsound, problem = exceeds(result.risk, sys.float_info.max), request.problem
    if isinstance(result, Filtered):
        if unsound:
            diagnosis.check_result(result.log_likelihoods.sum(-1))
    elif unsound:
        _chose("plain torch", "the kernel met a number that is not finite, and cannot say which")
        return filter(request.in_torch())
    elif differentiated(*problem) and narrows_far(result.known["variance"], problem):
        _chose("float64 or plain torch", "a variance narrows too far for the kernel's gradient")
        return filter(request.widened() or request.in_torch())
    return result, request


def sparse_laws(request: Request, what: Literal["predictions", "last law"]) -> SparseLaws | None:
    """Under no gradient, from the sparse kernel, if that serves any of the series."""
    problem = request.problem
    if not request.may_compile() or differentiated(*problem):
        return None
    if what == "last law" and (problem.Phi.shape[-1] < MANY_STATES or problem.flat_basis is None):
        return None
    try:
        _, sparse = _kernels()
        found = sparse.laws(problem, request.batch, what == "last law")
    except (Unavailable, OSError):  # the usual way says why
        return None
    if found is None or not found.sound.any():
        return None
    _chose("sparse kernel", "it gives the %s without a factor for each step", what)
    return found


def smoothed_last_law(request: Request) -> tuple[Started, Request] | None:
    """That of `x_T` from the kernel's smoother, if it is sound, and the request that gave it."""
    if not request.may_compile():
        return None
    wide = request.widened() or request  # the rank decisions need the digits
    try:
        square_root, _ = _kernels()
        result = square_root.last_law(wide.problem, wide.batch)
    except Unavailable:  # the filter says why
        return None
    if result.undetermined is not None or exceeds(result.risk, HARMLESS[torch.float64]):
        return None
    _chose("square-root kernel", "under a flat prior its smoother is quicker than any filter")
    return result, wide


def unrolls(engine: str, tensors: dict[str, Tensor], steps: int) -> bool:
    """Whether the unrolled programs serve these tensors, and over so many steps pay."""
    y, widest = tensors["y"], max(x.shape[-1] for x in tensors.values())
    series, rows = y.shape[:-2].numel(), max(y.shape[-1] + tensors["mean"].shape[-1], widest)
    pays = rows <= UNROLLED_ROWS and series >= UNROLLED_SERIES and series * steps >= UNROLLED_STEPS
    suits = pays and engine in ("auto", "compiled") and y.is_cpu
    if suits:
        _chose("unrolled programs", "%d series of %d rows, over %d steps", series, rows, steps)
    return suits


def fused(engine: str, task: Callable[[ChannelKernel], R]) -> R | None:
    """`task` on the kernel for channels side by side, or None if the scan must serve."""
    try:
        _kernels()
        from .compiled.unrolled import channel_launch

        _chose("fused channels", "engine=%r on the CPU", engine)
        return task(channel_launch)
    except Unavailable as reason:
        give_way(engine, reason)
    return None


def over_regimes(program: Literal["regimes", "switching"], *given: Any) -> list[Tensor] | None:
    """What the program's `launch` gives, or None if a loop in torch must serve."""
    if not given[0].is_cpu or transformed():
        return None
    try:
        _kernels()
        _chose(f"{program} kernel", "the tensors are on the CPU")
        return import_module(f".compiled.{program}.call", __package__).launch(*given)
    except Unavailable as reason:
        give_way("auto", reason)
    return None


def _require_digits(conditioning: Tensor, dtype: torch.dtype) -> None:
    """Raise where even the forward filter has too few digits left."""
    lost = ~(conditioning <= HOPELESS[dtype])
    if anywhere(lost):
        raise NumericalError(
            f"y determines the initial state too unevenly for {dtype}"
            f"{diagnosis.where(lost, timed=False)}: a mode of transition.matrix grows for long "
            "before it is observed. Start the series later, or use a proper, narrower prior"
        )


def require_backward(request: Request, risks: Tensor, what: str) -> None:
    """Raise for a result that only the backward recursion has, where that is blind."""
    if grew(risks, request.chain(), HOPELESS):
        raise NumericalError(
            f"{what} cannot be held in floating point: a mode of this model grows and no noise "
            "drives it (as in a non-invertible moving average). log_prob, filter, the smoothed "
            "moments and samples are still exact"
        )


def warn_if_undetermined(result: Evaluated | Smoothed | Started) -> None:
    """Say that a result is that of the paper's rank-deficient case."""
    if result.undetermined is not None:
        consequence = "it is held at its prior mean, and the likelihood integrates over the rest"
        diagnosis.warn_undetermined(result.undetermined > 0, consequence)
