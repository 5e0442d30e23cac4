"""Results that the sparse kernel gives without the law of every step. They carry no gradient."""

from typing import Any

from torch import Tensor

from .._algebra.errors import NumericalError
from .._algebra.gaussian import Gaussian
from .._algebra.linalg import triangularize
from .._algebra.transforms import as_written, differentiated, transformed
from .._engines.dispatch import Request
from .._engines.problem import Unavailable
from .filtering import Filter

_MANY_STATES = 12


def _engine() -> Any:
    from .._engines.compiled.sparse import engine  # LLVM is slow to import

    return engine


def _ask(request: Request, task: str) -> tuple[Tensor, Tensor, Tensor] | None:
    """The result of a function of the engine, if that serves any of the series."""
    problem = request.problem
    if request.engine not in ("auto", "compiled") or not problem.y.is_cpu or 0 in request.batch:
        return None
    if transformed() or differentiated(*problem):
        return None
    try:
        if not _engine().can_take(problem):
            return None
        found = getattr(_engine(), task)(problem, request.batch)
    except (Unavailable, ImportError, OSError):  # the usual way says why
        return None
    return found if found[2].any() else None


def _only(request: Request, mask: Tensor) -> Request:
    """These series, in a row."""
    rows = mask.flatten().nonzero()[:, 0]
    problem = _engine().select(_engine().in_a_row(request.problem, request.batch), rows)
    return Request(problem, rows.shape, request.engine)


@as_written
def predictions(request: Request) -> tuple[Tensor, Tensor, Tensor] | None:
    """The mean and deviation of each entry of `y` given those before it, and a mask `[*batch]`.

    Outside the mask they have too few digits.
    """
    return _ask(request, "predict")


def last_law(request: Request) -> Gaussian | None:
    """That of `x_T` in float64, where the states are so many that this is the quickest way."""
    if request.problem.Phi.shape[-1] < _MANY_STATES or request.problem.flat_basis is None:
        return None
    found = _ask(request, "last_law")
    return Gaussian(found[0], triangularize(found[1])) if found and found[2].all() else None


@as_written
def residuals(request: Request) -> Tensor:
    """Those of the `Filter`, which would take the first steps under a flat prior in torch."""
    y = request.problem.y
    found = y.shape[-1] == 1 and request.problem.flat_basis is not None and predictions(request)
    if found:
        mean, std, sound = found
        result = ((y - mean) / std).to(y.dtype)
        try:
            if not sound.all():
                result[~sound] = Filter(_only(request, ~sound)).residuals
            return result
        except NumericalError:  # which must count the series as the caller does
            pass
    return Filter(request).residuals
