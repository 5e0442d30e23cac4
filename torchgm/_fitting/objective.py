"""A model's loss and gradient, as the optimiser wants them."""

import math
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from torchgm._algebra.errors import NumericalError
from torchgm._fitting.screening import spare_values
from torchgm.nn._base import StateSpaceModel


class Objective:
    """The negative log-likelihood of `y`, `[B, T, m]`. Calling it adds its gradient to `.grad`.

    Args:
        inputs: `[B, T, k]`.
        dt: `[B, T]`.
        shard: The series to evaluate, if not all. The others count as zero.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        y: Tensor,
        inputs: Tensor | None = None,
        dt: Tensor | None = None,
        *,
        shard: Sequence[int] | Tensor | None = None,
    ) -> None:
        self.model, self.data = model, (y, inputs, dt)
        self.rows = torch.arange(len(y), device=y.device)
        if shard is not None:
            self.rows = torch.as_tensor(shard, dtype=torch.long, device=y.device)
        self._selected = self.rows[:0], model
        self._telling: Tensor | None = None

    def __call__(self, running: Tensor | None = None) -> Tensor:
        """The loss: its total for shared parameters, and `[B]` for one set each.

        It is infinite where it cannot be computed. Series outside the mask `running` are skipped.
        """
        y, inputs, dt = self.data
        # For one series, a small fit would notice the bookkeeping below.
        if len(y) == len(self.rows) == 1 and (running is None or running):
            with suppress(NumericalError):
                value = _one_each(self.model(y, inputs=inputs, dt=dt), 1)
                if value.requires_grad:
                    value.backward(torch.full_like(value, -1))
                return -value.detach() if self.model.num_series else -value.detach()[0]
            if self.model.num_series or self._telling:
                return y.new_full((1,) * bool(self.model.num_series), math.inf)
        loss = y.new_zeros(len(y))
        if self.model.num_series is None:
            self._fill(loss, self._among(self._telling))
            if self._telling is None and loss.isinf().any():
                # A series that the flat prior uses up says nothing, and may have no likelihood.
                self._telling = spare_values(self.model, y) > 0
                if not self._telling.all():
                    return self(running)
            return loss.sum()
        self._fill(loss, self._among(running))
        return loss

    def _among(self, mask: Tensor | None) -> Tensor:
        return self.rows if mask is None else self.rows[mask[self.rows]]

    def _fill(self, loss: Tensor, rows: Tensor) -> None:
        if not len(rows):
            return
        try:
            part = -self.log_likelihood(rows)
            if part.requires_grad:
                part.sum().backward()
            loss[rows] = part.detach()
        except NumericalError:
            if self.model.num_series is None or len(rows) == 1:
                loss[rows] = math.inf
            else:  # One series' bad trial point must not shorten the others' steps.
                for half in rows.chunk(2):
                    self._fill(loss, half)

    def log_likelihood(self, rows: Tensor) -> Tensor:
        """That of each series in `rows`, differentiable in the whole model's parameters."""
        whole = len(rows) == len(self.data[0]) and bool((rows.diff() > 0).all())
        y, inputs, dt = (x if whole or x is None else x[rows] for x in self.data)
        if whole or self.model.num_series is None:
            return _one_each(self.model(y, inputs=inputs, dt=dt), len(rows))
        if not torch.equal(rows, self._selected[0]):
            self._selected = rows, self.model.select(rows)
        parameters = {name: raw[rows] for name, raw in self.model.named_parameters()}
        keywords = {"inputs": inputs, "dt": dt}
        return torch.func.functional_call(self._selected[1], parameters, (y,), keywords)


def _one_each(value: Tensor, series: int) -> Tensor:
    """A mean or a total would broadcast, and give a loss that its gradient does not match."""
    if getattr(value, "shape", None) != (series,):
        found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"forward must give one value for each series, [{series}]; got {found}")
    return value
