"""Checks on the numbers, which say where a problem is."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._algebra.arrays import diagonal, hstack, row_norms
from .._algebra.errors import NumericalError, UndeterminedWarning
from .._algebra.linalg import triangularize
from .._algebra.steps import noise_array
from .._algebra.transforms import anywhere, peek
from .chain import Chain, batch_first, tree_map
from .problem import ARGUMENTS, PRIOR_AXES, STEP_AXES, Problem, changed_dtype

_PACKAGES: tuple[str, ...] = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))
_PACKAGES += (contextlib.__file__, functools.__file__)  # whose decorators stand between
_ALLOWED: ContextVar[list[Tensor] | None] = ContextVar("undetermined_allowed", default=None)


def where(mask: Tensor, timed: bool = True, first_step: int = 0) -> str:
    """Words for the first true entry of `mask`, `[*batch, T]`. Shared axes go unnamed."""
    first = int(peek(mask).flatten().int().argmax())
    # torch's `unravel_index` imports SymPy, which takes long and changes the filters of warnings.
    index = [int(i) for i in np.unravel_index(first, mask.shape)]
    series, shape = (index[:-1], mask.shape[:-1]) if timed else (index, mask.shape)
    words = ""
    if shape.numel() > 1:
        words = f" in series {series[0] if len(series) == 1 else tuple(series)}"
    if timed and index and (mask.shape[-1] > 1 or first_step):
        t = first_step + index[-1]
        words += f" at step {t + 1} (index {t})"
    return words


def check_finite(problem: Problem) -> None:
    """Raise for infinite data and for parameters that are not finite."""
    for field, x in problem.named().items():
        if x.dtype != problem.y.dtype:
            raise changed_dtype(field, x, problem.y.dtype)
        if not anywhere(~(x.nansum() if field == "y" else x.sum()).isfinite()):
            continue  # a sum is many times quicker than a mask
        bad = x.isinf() if field == "y" else ~x.isfinite()
        if anywhere(bad):
            place = where(bad.flatten(-(STEP_AXES | PRIOR_AXES)[field]).any(-1), field in STEP_AXES)
            if field == "y":
                raise NumericalError(f"y is infinite{place}; use NaN for a missing value")
            raise NumericalError(f"{ARGUMENTS[field]} must be finite, but has NaN or inf{place}")


def check_noise(problem: Problem, batch: torch.Size) -> None:
    """Raise where `C Q C^T + R` is singular, to rounding error, on the observed entries."""
    chain = Chain.of(tree_map(Tensor.detach, problem), batch)
    m, n = problem.C.shape[-2:]
    block = max(2**22 // max(chain.series * m * (m + n), 1), 1)
    for start in range(0, chain.length, block):
        transition, seen = chain.step(slice(start, start + block))
        size = row_norms(hstack(seen.N, seen.H.abs() @ transition.noise_sqrt.abs()))
        pivots = diagonal(triangularize(noise_array(transition, seen)))
        singular = ((pivots <= 8 * torch.finfo(size.dtype).eps * size) & size.isfinite()).any(-1)
        if anywhere(singular):
            place = where(batch_first(singular, batch), first_step=start)
            raise NumericalError(
                f"C Q C^T + R must be positive definite, but is singular{place}: some combination "
                "of the observations has no noise, from observation.noise_sqrt or through "
                "transition.noise_sqrt"
            )


def check(problem: Problem, batch: torch.Size) -> None:
    """Raise for any input that has no answer."""
    check_finite(problem)
    check_noise(problem, batch)


def check_result(value: Tensor) -> None:
    """Raise if good input, `[*batch]`, has overflowed."""
    if anywhere(~value.isfinite()):
        raise NumericalError(
            f"the log-likelihood overflows {value.dtype}{where(~value.isfinite(), timed=False)}: "
            "y or a parameter is too large, or the noise too small"
        )


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def undetermined_allowed() -> Iterator[list[Tensor]]:
    """List the masks that `warn_undetermined` gets in this thread, and give no warning."""
    masks: list[Tensor] = []
    token = _ALLOWED.set(masks)
    try:
        yield masks
    finally:
        _ALLOWED.reset(token)


def series_are_watched() -> bool:
    """Whether the caller, by `undetermined_allowed`, sees to each series and names it itself."""
    return _ALLOWED.get() is not None


def warn_undetermined(free: Tensor, consequence: str) -> None:
    """Warn of the series, `[*batch]`, in which a flat direction is `free`."""
    if (masks := _ALLOWED.get()) is not None:
        return masks.append(free)
    message = f"y leaves a flat direction of the prior undetermined{where(free, timed=False)}"
    warn(f"{message}; {consequence}", UndeterminedWarning)
