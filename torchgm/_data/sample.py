"""A model with its data as tensors."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchgm._algebra.errors import NumericalError
from torchgm._engines.diagnosis import undetermined_allowed
from torchgm.nn._base import StateSpaceModel

Key = TypeVar("Key")


class Sample(NamedTuple):
    """A model with its data: `y` is `[B, T, m]`, `inputs` `[B, T, k]` and `dt` `[B, T]`."""

    model: StateSpaceModel
    y: Tensor
    inputs: Tensor | None = None
    dt: Tensor | None = None

    def select(self, rows: Tensor) -> Self:
        """These series, under a copy of their parameters."""
        data = (None if x is None else x[rows] for x in (self.inputs, self.dt))
        return type(self)(self.model.select(rows), self.y[rows], *data)

    def by_set(self, x: Tensor) -> Tensor:
        """From `[B, ...]`, a row for each set of parameters."""
        return x.reshape(self.model.num_series or 1, -1)

    @torch.no_grad()
    @undetermined_allowed()
    def each(self, compute: Callable[[Self], dict[Key, Tensor]]) -> dict[Key, Tensor]:
        """The results `[B, ...]` of `compute`, with NaN for series on which it cannot be done.

        There is no `UndeterminedWarning`, which would number the series of some part.

        Raises:
            NumericalError: If that is all of them.
        """

        def halves(rows: Tensor) -> list[tuple[Tensor, dict[Key, Tensor]]]:
            found = []
            for half in rows.chunk(2) if len(rows) > 1 else ():
                try:
                    found.append((half, compute(self.select(half))))
                except NumericalError:
                    found += halves(half)
            return found

        try:
            return compute(self)
        except NumericalError:
            if not (parts := halves(torch.arange(len(self.y), device="cpu"))):
                raise
        size, first = len(self.y), parts[0][1]
        results = {name: x.new_full((size, *x.shape[1:]), torch.nan) for name, x in first.items()}
        for rows, part in parts:
            for name, x in part.items():
                results[name][rows.to(x.device)] = x
        return results

    def log_likelihoods(self) -> Tensor:
        """`[B]`, with NaN for series that have none."""
        return self.each(lambda s: {"": s.model(s.y, inputs=s.inputs, dt=s.dt)})[""]

    def residuals(self) -> Tensor:
        """`[B, T, m]`, with NaN for series that have none."""
        return self.each(lambda s: {"": s.model.residuals(s.y, inputs=s.inputs, dt=s.dt)})[""]
