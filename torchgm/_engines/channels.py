"""Many tiny filters side by side, each of which sees its first state with a given precision.

`B` counts sequences, `T` steps, `C` channels and `n` states. Matrices have their channels last, so
that arithmetic on them is elementwise.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .._algebra.errors import NumericalError
from .._algebra.transforms import anywhere, peek


class Channels(NamedTuple):
    """The data and the model. The last four may have size one in `B` and in `T`."""

    y: Tensor  # [B, T, C]
    precision: Tensor  # [B, T, C]; where it is zero, y may be anything
    control: Tensor | None  # [B, T, C, n], added to the state at each step
    Phi: Tensor  # [B, T, n, n, C]
    Q: Tensor  # [B, T, n, n, C]
    first_mean: Tensor  # [B, 1, n, C], of x_0
    first_cov: Tensor  # [B, 1, n, n, C]


class Estimates(NamedTuple):
    """Filtered or smoothed. Bad numbers in a channel make its log-likelihood NaN."""

    mean: Tensor  # [B, T, C, n]
    variance: Tensor  # [B, T, C, n]
    log_likelihood: Tensor  # [B, 1, C]
    last_mean: Tensor  # [B, 1, n, C]
    last_cov: Tensor  # [B, 1, n, n, C]


def estimate_shapes(x: Channels) -> list[tuple[int, ...]]:
    """That of each field of `Estimates`."""
    (B, T, C), n = x.y.shape, x.Phi.shape[-2]
    return [(B, T, C, n), (B, T, C, n), (B, 1, C), (B, 1, n, C), (B, 1, n, n, C)]


class ChannelKernel(Protocol):
    """A module with these functions."""

    def estimate(self, x: Channels, smooth: bool) -> Estimates: ...

    def pull_back(self, x: Channels, smooth: bool, by: Sequence[Tensor | None]) -> list[Tensor]:
        """The gradient in each tensor of `x`, from the derivatives `by` its estimates.

        That by the log-likelihood may be None, which saves work.
        """


def check(x: Channels, found: Estimates) -> None:
    """Raise for bad numbers. Only a result that is not finite costs a look at the input."""
    if not anywhere(~found.log_likelihood.isfinite()):
        return
    faults = {
        "precision must be finite and zero or more": ~(x.precision.isfinite() & (x.precision >= 0)),
        "y must be finite wherever precision is not 0": ~x.y.isfinite() & (x.precision > 0),
    }
    if x.control is not None:
        faults["control must be finite"] = ~x.control.isfinite().all(-1)
    for rule, bad in faults.items():
        if anywhere(bad):
            b, t, c = np.unravel_index(int(peek(bad).flatten().int().argmax()), bad.shape)
            raise NumericalError(f"{rule}, but is not in sequence {b} at index {t}, channel {c}")
    if anywhere(~x.Phi.isfinite()) or anywhere(~x.Q.isfinite()):
        raise NumericalError("the layer's parameters must be finite, and dt neither < 0 nor huge")
    cov = x.first_cov.movedim(-1, 1)
    std = cov.diagonal(dim1=-2, dim2=-1).sqrt()
    sound = cov.isfinite() & (cov.abs() <= 1.01 * std[..., None] * std[..., None, :])
    if anywhere(~x.first_mean.isfinite()) or anywhere(~sound):
        raise NumericalError("state must be finite, and its cov positive semidefinite")
    raise NumericalError(f"the log-likelihood overflows {x.y.dtype}: y or precision is too large")
