"""The parts that an additive model is made of."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ._quantity import Start
from ._traits import Declared

Entries = tuple[tuple[int, int], ...]
Listed = tuple[Entries | None, Entries | None, Entries | None]  # matrix, noise_sqrt, loading


class Block(NamedTuple):
    """A component's share of the model. Every field may be left out.

    ::

        x_0 = initial_sqrt e + flat_basis delta
        x_t = matrix x_{t-1} + state_offset + noise_sqrt w_t
        the component's part of y_t = loading x_t + offset + noise_std * v_t

    The leading axes of every field broadcast against `(*batch, T)`, as those of a quantity do; in
    the initial law the time axis has size one. A block with states needs `matrix` and `loading`.
    """

    matrix: Tensor | None = None  # [..., n, n]
    noise_sqrt: Tensor | None = None  # [..., n, k]
    loading: Tensor | None = None  # [..., m, n]
    initial_sqrt: Tensor | None = None  # [..., n, j]
    flat_basis: Tensor | None = None  # [..., n, q]
    state_offset: Tensor | None = None  # [..., n]
    offset: Tensor | None = None  # [..., m]
    noise_std: Tensor | None = None  # [..., m]


class Component(Declared):
    """One term of an `Additive` model. A subclass holds quantities and writes `block`.

    Attributes:
        obs_dim: The number of values that it adds to at each step.
        input_dim: The number of inputs that it reads; 0 if none.
        continuous_time: Whether it is right for steps of any length `dt`.
        lags: The differences that make it stationary: `(1,)` for a random walk.
    """

    obs_dim: int = 1
    input_dim: int = 0
    continuous_time: bool = False
    lags: tuple[int, ...] = ()
    _lags_are_exact: bool = True  # whether differences take off all that its flat states can add

    def block(self, inputs: Tensor | None, dt: Tensor | None) -> Block:
        """The component's matrices under the current parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define block()")

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        """Start each quantity from the data, as `StateSpaceModel.start` does.

        `y` comes with fixed regressions taken off, and differenced at the `lags` of the other
        components, so that it shows this one as clearly as it can.
        """

    def _other_starts(self, y: Tensor, lags: Sequence[int]) -> list[Start]:
        """Changes to the start that may lead to other peaks of the likelihood.

        `y` has fixed regressions taken off, and `lags` are those of the other components.
        """
        return []

    def _moving(self) -> Listed:
        """The entries of its block that depend on its parameters; None for all."""
        return None, None, None
