"""Fitting a model in one call."""

from typing import Any

import torch

from torchgm._algebra.errors import NumericalError
from torchgm._data import Panel
from torchgm._data.matching import suit
from torchgm._engines.diagnosis import warn
from torchgm._fitting.objective import Objective
from torchgm._fitting.result import Fit
from torchgm._fitting.search import Search
from torchgm._reading import read
from torchgm._reports.tables import arguments
from torchgm.nn._auto.model import Auto
from torchgm.nn._base import StateSpaceModel


class ConvergenceWarning(UserWarning):
    """A fit stopped short of a maximum of the likelihood."""


@torch.inference_mode(False)
def fit(
    model: StateSpaceModel,
    data: Any,
    *,
    max_steps: int = 1000,
    tolerance: float = 1e-8,
    warm_start: bool = False,
    **options: Any,
) -> Fit:
    """Maximise the likelihood of `data`, by L-BFGS in float64. The model is changed in place.

    Args:
        data: A DataFrame, a Series, a file's path, or a tensor or array that is `[T]`, `[T, m]`
            or `[B, T, m]`, with NaN where missing. To a model with `obs_dim=1`, each column is a
            series.
        max_steps: The most iterations for each set of parameters.
        tolerance: The gain in log-likelihood that is too small to go on for.
        warm_start: Go on from the model's parameters, not from a start that suits the data.
        **options: How to read `data`: `time`, `columns`, `id`, `inputs` and the rest of
            docs/input-files.md.

    Warns:
        ConvergenceWarning: If the stop reason is not "converged".
    """
    if not isinstance(model, StateSpaceModel):
        got = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise TypeError(f"model must be an instance of gm.nn.StateSpaceModel, got {got}")
    if isinstance(model, Auto):
        raise TypeError(
            "Auto has no single likelihood to maximise: call gm.fit_auto(data, horizon)"
        )
    panel = suit(read(data, **options), model)
    model.double()
    warm = bool(warm_start and model.initialized)
    if not warm:
        y, inputs, dt = arguments(model, panel)
        model.initialize(y, inputs=inputs, dt=dt)
    result = Fit(model, panel, *_maximise(model, panel, max_steps, tolerance, warm))
    if isinstance(data, torch.Tensor) and data.dtype == torch.float32:
        model.float()  # so that the model still takes the user's data
    if not result.converged:
        warn(result.message, ConvergenceWarning)
    return result


def _maximise(
    model: StateSpaceModel, panel: Panel, max_steps: int, tolerance: float, warm: bool = False
) -> tuple[list[str], list[int]]:
    y, inputs, dt = arguments(model, panel)
    if not model.num_free_parameters:
        model(y, inputs=inputs, dt=dt)  # raises if the frozen values have no likelihood
        return ["converged"] * (model.num_series or 1), [0] * (model.num_series or 1)
    objective = Objective(model, y, inputs, dt)
    optimizer = Search(model, y, inputs, dt, max_steps=max_steps, tolerance=tolerance, warm=warm)
    try:
        optimizer.run(lambda: objective(optimizer.running if model.num_series else None))
    except NumericalError:
        model(y, inputs=inputs, dt=dt)  # only a bad start gets here, and the model can say why
        raise
    finally:
        optimizer.zero_grad()
    return optimizer.stop_reasons, optimizer.steps.tolist()
