"""Chooses an engine, and moves on to a safer one where its result cannot be trusted."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch

from .._algebra.errors import NumericalError
from .._algebra.transforms import anywhere, transformed
from . import diagnosis
from .chain import Chain, cast
from .plain import blind_spot, parallel, sequential
from .plain.backward_forward import BackwardForward
from .problem import NO_GRADIENT, Problem, Unavailable
from .risk import HARMLESS, HOPELESS, exceeds, grew

ENGINES = ("auto", "compiled", "sequential", "parallel")
SEQUENTIAL, PARALLEL = BackwardForward(sequential), BackwardForward(parallel)

Engine = Any  # see `problem.py`
Task = Callable[[Engine, Problem], Any]


@cache
def _compiled() -> Engine:
    try:
        from . import compiled  # LLVM is slow to import
    except (ImportError, OSError) as error:
        raise Unavailable(f"its code does not load ({type(error).__name__}: {error})") from error
    return compiled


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
            return SEQUENTIAL if self.engine == "sequential" else PARALLEL
        # On a CPU a scan does more arithmetic, to save the overhead of many small operations.
        small = self.batch.numel() * sum(self.problem.C.shape[-2:]) ** 2 < 30_000
        return PARALLEL if small or not self.problem.y.is_cpu else SEQUENTIAL

    def in_torch(self) -> "Request":
        """The same, for `torch_engine` alone."""
        return self._replace(engine="parallel" if self.torch_engine() is PARALLEL else "sequential")

    def may_compile(self) -> bool:
        """Whether the kernel is to be tried."""
        wanted = self.engine in ("auto", "compiled") and self.problem.y.is_cpu
        return wanted and not (transformed() or 0 in self.batch)

    def run(self, task: Task) -> tuple[Any, Engine]:
        """The result on the engine that was asked for, or in torch if the kernel cannot serve."""
        if self.may_compile():
            try:
                engine = _compiled()
                return task(engine, self.problem), engine
            except Unavailable as reason:
                give_way(self.engine, reason)
        diagnosis.check(self.problem, self.batch)
        return task(self.torch_engine(), self.problem), self.torch_engine()

    def widened(self) -> "Request | None":
        """The same in float64, or None if it is already, or the device has no float64."""
        y = self.problem.y
        if y.dtype == torch.float64 or y.device.type == "mps":
            return None
        return self._replace(problem=cast(self.problem, torch.float64))

    def chain(self) -> Chain:
        """The problem in the layout of the torch recursions."""
        return Chain.of(self.problem, self.batch)


class TrustedResult(NamedTuple):
    """A result that can be trusted, and how it came about."""

    result: Any  # an Evaluated or a Smoothed
    engine: Engine
    request: Request  # in float64, if float32 was not enough


def _lost_rank(request: Request, engine: Engine, undetermined: torch.Tensor) -> bool:
    """Whether the first data determine more than all of them do: rounding has lost a direction."""
    y, n = request.problem.y, request.problem.Phi.shape[-1]
    early = (~y.isnan()).any(-1, keepdim=True).cumsum(-2) <= 2 * n
    problem = request.problem._replace(y=y.where(early, math.nan))
    fewer = engine.log_likelihood(problem, request.batch, NO_GRADIENT).undetermined
    return fewer is None or anywhere(fewer < undetermined)


def solve(request: Request, task: Task) -> TrustedResult:
    """Run `task` on the first of these that is sound: as asked, in float64, by a forward filter."""
    problem, (result, engine) = request.problem, request.run(task)
    if result.undetermined is None and not exceeds(result.risk, HARMLESS[problem.y.dtype]):
        return TrustedResult(result, engine, request)

    if not isinstance(engine, BackwardForward) and not result.risk.isfinite().all():
        diagnosis.check(problem, request.batch)
    if wide := request.widened():
        return solve(wide, task)
    if grew(result.risk, request.chain()) or (
        result.undetermined is not None and _lost_rank(request, engine, result.undetermined)
    ):
        forward = task(blind_spot, problem)
        # A long gap before the data costs a forward filter more digits than it does this one.
        sound = result.undetermined is None and not exceeds(result.risk, HOPELESS[problem.y.dtype])
        if not (sound and anywhere(forward.risk.amax() > result.risk.amax())):
            engine, result = blind_spot, forward
    diagnosis.check_result(result.value)
    if engine is blind_spot:
        require_digits(result.risk, problem.y.dtype)
    return TrustedResult(result, engine, request)


def require_digits(conditioning: torch.Tensor, dtype: torch.dtype) -> None:
    """Raise where even the forward filter has too few digits left."""
    lost = ~(conditioning <= HOPELESS[dtype])
    if anywhere(lost):
        raise NumericalError(
            f"y determines the initial state too unevenly for {dtype}"
            f"{diagnosis.where(lost, timed=False)}: a mode of transition.matrix grows for long "
            "before it is observed. Start the series later, or use a proper, narrower prior"
        )


def require_backward(request: Request, risks: torch.Tensor, what: str) -> None:
    """Raise for a result that only the backward recursion has, where that is blind."""
    if grew(risks, request.chain(), HOPELESS):
        raise NumericalError(
            f"{what} cannot be held in floating point: a mode of this model grows and no noise "
            "drives it (as in a non-invertible moving average). log_prob, filter, the smoothed "
            "moments and samples are still exact"
        )


def warn_if_undetermined(result: Any) -> None:
    """Say that a result is that of the paper's rank-deficient case."""
    if result.undetermined is not None:
        consequence = "it is held at its prior mean, and the likelihood integrates over the rest"
        diagnosis.warn_undetermined(result.undetermined > 0, consequence)
