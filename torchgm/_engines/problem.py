"""What goes into an engine, what comes out, and the protocol of an `Engine`."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian


class Problem(NamedTuple):
    """A model and its data as the user gave them: one dtype, any strides, nothing broadcast.

    `...` broadcasts against `(*batch, T)`, and `*` against `batch`. No size is zero, except
    that a factor may have no columns.
    """

    y: Tensor  # [*, T, m], NaN where missing
    Phi: Tensor  # [..., n, n]
    Q_sqrt: Tensor  # [..., n, k]
    u: Tensor | None  # [..., n]
    C: Tensor  # [..., m, n]
    R_sqrt: Tensor | None  # [..., m, l], or None where R is given as R_std
    R_std: Tensor | None  # [..., m], for R = diag(R_std)^2
    d: Tensor | None  # [..., m]
    mean: Tensor  # [*, n]
    cov_sqrt: Tensor  # [*, n, j]
    flat_basis: Tensor | None  # [*, n, q]

    def named(self) -> dict[str, Tensor]:
        """The fields that are present."""
        return {name: x for name, x in zip(self._fields, self, strict=True) if x is not None}

    def initial(self) -> Gaussian:
        """The law of `x_0`."""
        return Gaussian(self.mean, self.cov_sqrt, self.flat_basis)

    def transition(self) -> LinearGaussian:
        """The law of `x_t` given `x_{t-1}`."""
        return LinearGaussian(self.Phi, self.Q_sqrt, self.u)

    def observation(self) -> LinearGaussian:
        """The law of `y_t` given `x_t`."""
        if self.R_std is not None:
            return LinearGaussian.diagonal(self.C, self.R_std, self.d)
        return LinearGaussian(self.C, self.R_sqrt, self.d)  # type: ignore[arg-type]

    def window(self, steps: slice) -> "Problem":
        """These steps alone, with the same prior."""
        parts = self._asdict()
        for name, axes in STEP_AXES.items():
            x = parts[name]
            if x is not None and (name == "y" or (x.ndim > axes and x.shape[-axes - 1] > 1)):
                parts[name] = x[(..., steps, *[slice(None)] * axes)]
        return Problem(**parts)


class Unavailable(RuntimeError):
    """The compiled engine cannot run here, or on these tensors. The message says why."""


NO_GRADIENT = (False,) * len(Problem._fields)  # as `wanted`


class Moving(NamedTuple):
    """For three of the matrices, ones where an entry depends on what is learned. None means all.

    An engine may leave any finite number in the gradient of the other entries.
    """

    Phi: np.ndarray | None = None  # [n, n], float64 and contiguous
    Q_sqrt: np.ndarray | None = None  # [n, k]
    C: np.ndarray | None = None  # [m, n]


EVERYWHERE = Moving()

# The number of axes that follow the time axis, or the batch axes, in each field.
STEP_AXES = {"y": 1, "Phi": 2, "Q_sqrt": 2, "u": 1, "C": 2, "R_sqrt": 2, "R_std": 1, "d": 1}
PRIOR_AXES = {"mean": 1, "cov_sqrt": 2, "flat_basis": 2}
# Where the batch axes end in each field's shape.
BATCH_AXES_END = {
    name: -axes - (name in STEP_AXES) for name, axes in (STEP_AXES | PRIOR_AXES).items()
}

# Each field under the name by which the user gave it.
ARGUMENTS = {
    "y": "y",
    "Phi": "transition.matrix",
    "Q_sqrt": "transition.noise_sqrt",
    "u": "transition.offset",
    "C": "observation.matrix",
    "R_sqrt": "observation.noise_sqrt",
    "R_std": "observation.noise_std",
    "d": "observation.offset",
    "mean": "initial.mean",
    "cov_sqrt": "initial.cov_sqrt",
    "flat_basis": "initial.flat_basis",
}
REALS = (torch.float32, torch.float64)


def changed_dtype(field: str, x: Tensor, dtype: torch.dtype) -> TypeError:
    """The error for a tensor that `Module.to` has cast since the model was built and checked."""
    return TypeError(
        f"{ARGUMENTS.get(field, field)} has dtype {x.dtype}, but the model needs float32 or "
        f"float64 throughout and y has {dtype}; cast all its tensors, and build it again"
    )


# One entry for each field of `Problem`, in that field's shape, or None if it was not wanted.
Gradients = tuple[Tensor | None, ...]
# Maps the problem, as autograd saved it, and a weight for each series, [*batch], to the gradient
# of the weighted sum of values. It holds none of the problem's tensors itself.
Pullback = Callable[[Problem, Tensor], Gradients]


class Evaluated(NamedTuple):
    """The log-likelihood.

    `risk` is the factor by which the backward recursion may have amplified rounding errors::

        risk = max(peak(y_bar), max_j peak(column j of C_bar) * size_j)

    `peak` is the largest magnitude at any step. `size_j` is the largest magnitude in row `j` of
    `Q_sqrt`, `u`, `mean` and `cov_sqrt` and, under a flat prior, of the posterior mean and factor
    of `x_0`. Both matter only to within a small factor. The risk is infinite or NaN if a
    parameter is not finite, the data are infinite, or `C Q C^T + R` is singular to rounding error.
    """

    value: Tensor  # [*batch]
    risk: Tensor  # broadcasts against [*batch]
    undetermined: Tensor | None  # [*batch], the number of flat directions left free; None if none
    pullback: Pullback | None  # None if no gradient was wanted


class Smoothed(NamedTuple):
    """The smoothed laws. Matrices that the batch shares may keep batch axes of size one."""

    value: Tensor  # [*batch]
    risk: Tensor
    undetermined: Tensor | None
    initial_mean: Tensor  # [*batch, n]
    initial_cov_sqrt: Tensor  # [*, n, n]
    mean: Tensor  # [*batch, T, n]
    cov_sqrt: Tensor  # [*, T, n, n]
    # On request, x_t given x_{t-1} and y: matrix and noise_sqrt [*, T, n, n], offset [*batch, T, n]
    transitions: tuple[Tensor, Tensor, Tensor] | None


class Filtered(NamedTuple):
    """The filtered laws. A true forward recursion has no risk unless its input is bad."""

    log_likelihoods: Tensor  # [*batch, T], log p(y_t | y_{1:t-1})
    risk: Tensor
    mean: Tensor  # [*batch, T, n]
    cov_sqrt: Tensor  # [*, T, n, n]


class Resumable(Protocol):
    """Takes up a smoother or a filter again. Results go by public names, as "initial.mean"."""

    @property
    def batch(self) -> torch.Size: ...

    @property
    def shared(self) -> bool:
        """Whether all series have the same covariances, which then have batch axes of size one."""

    def compute(self, problem: Problem, *names: str) -> dict[str, Tensor]:
        """More results."""

    def pull_back(
        self, problem: Problem, wanted: tuple[bool, ...], given: dict[str, Tensor]
    ) -> Gradients:
        """The gradient of a loss, `given` its derivative by each result that it reads."""


class Started(NamedTuple):
    """From an engine that autograd cannot follow: a few results, and the way to all else."""

    value: Tensor
    risk: Tensor
    undetermined: Tensor | None
    known: dict[str, Tensor]
    passes: Resumable


class SparseLaws(NamedTuple):
    """Each entry of `y` given those before it, or else `x_T` given `y`. In float64."""

    mean: Tensor  # [*batch, T, m], NaN where undetermined; or [*batch, n]
    spread: Tensor  # deviations [*batch, T, m], infinite there; or a factor [*batch, n, n + q]
    sound: Tensor  # [*batch]: the other series have too few digits


class Engine(Protocol):
    """A module or an object with these functions. `batch` is the broadcast batch shape.

    Engines neither raise on bad numbers nor warn. They report a `risk` for each series, and
    `dispatch.py` decides what follows from it.
    """

    def log_likelihood(
        self, problem: Problem, batch: torch.Size, wanted: tuple[bool, ...], moving: Moving = ...
    ) -> Evaluated:
        """The value, with a pullback if the gradient in any field is `wanted`."""

    def smooth(self, problem: Problem, batch: torch.Size, transitions: bool) -> Smoothed | Started:
        """The smoothed laws, and on request the posterior's forward `transitions`."""

    def filter(self, problem: Problem, batch: torch.Size) -> Filtered | Started:
        """The filtered laws, under a proper prior."""
