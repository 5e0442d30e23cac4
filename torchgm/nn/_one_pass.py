"""Forecasts of series of all lengths in one pass, where a model has a way."""

from torch import Tensor

from .._algebra.gaussian import Gaussian
from ._base import StateSpaceModel
from ._traits import as_declared


def forecast_at_ends(
    model: StateSpaceModel,
    y: Tensor,
    inputs: Tensor | None,
    dt: Tensor | None,
    ends: Tensor,
    horizon: int,
) -> tuple[Gaussian, Tensor] | None:
    """The law of the `horizon` steps after each series' `ends`, `[B]`; and a mask `[B]`.

    `y`, `[B, T, m]`, covers those steps, and for a horizon above one is NaN in them. Outside the
    mask the law means nothing, and the model's `forecast` must be asked. None if that is so of all.
    """
    if not as_declared(model):
        return None
    return model._forecast_at_ends(y, inputs, dt, ends.to(y.device), horizon)
