"""Fitting a model in one call."""

from typing import Any

import torch
from torch import nn

from torchgm._algebra.devices import explained, recurrent_gradients
from torchgm._data.matching import adapt, needs_every_step
from torchgm._data.options import Settled
from torchgm._data.sample import Sample
from torchgm._engines.diagnosis import warn
from torchgm._fitting.abilities import shape_for
from torchgm._fitting.report import Report
from torchgm._fitting.result import Fit, fit_of
from torchgm._fitting.search import maximise
from torchgm._reading import read
from torchgm._reports.tables import arguments
from torchgm.nn._component import Component
from torchgm.nn._traits import traits_of


class ConvergenceWarning(UserWarning):
    """A fit stopped short of a maximum of the likelihood."""


@torch.inference_mode(False)
@explained()
def fit(
    model: nn.Module,
    data: Any,
    *,
    max_steps: int = 1000,
    tolerance: float = 1e-8,
    warm_start: bool = False,
    **options: Any,
) -> Fit:
    """Maximise the likelihood of `data`, by L-BFGS in float64. The model is changed in place.

    Args:
        model: Any module whose `forward` gives a log-likelihood for each series. It is fitted in
            evaluation mode, so without dropout.
        data: A DataFrame, a Series, a file's path, or a tensor or array that is `[T]`, `[T, m]`
            or `[B, T, m]`, with NaN where missing. To a model with `obs_dim=1`, each column is a
            series.
        max_steps: The most iterations for each set of parameters.
        tolerance: The gain in log-likelihood that is too small to go on for.
        warm_start: Go on from the model's parameters, not from a start that suits the data.
        **options: How to read `data`: `time`, `columns`, `id`, `inputs` and the rest of
            docs/input-files.md. The model is widened for `holidays` and for inputs of words.

    Warns:
        ConvergenceWarning: If the stop reason is not "converged".
    """
    if not isinstance(model, nn.Module):
        got = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise TypeError(
            f"model must be an instance of gm.nn.StateSpaceModel or torch.nn.Module, got {got}"
        )
    name = type(model).__name__
    if isinstance(model, Component):
        raise TypeError(
            f"{name} is a component, not a model: fit gm.nn.Additive({{'name': component}}), or "
            "for one in continuous time gm.nn.GaussianProcess(component)"
        )
    if traits_of(model).objective == "none":
        raise TypeError(
            f"{name} has no single likelihood to maximise: call gm.fit_auto(data, horizon)"
        )
    warm = bool(warm_start and getattr(model, "initialized", True))
    modes = [(module, module.training) for module in model.modules()]
    try:
        panel = read(data, Settled(ties=True), **options)
        if needs_every_step(model, panel):
            panel = read(data, Settled(ties=True), **options | {"open_times": False})
        if panel.settled is None:  # an array, which an earlier table's calendar does not suit
            adapt(model, Settled(), len(panel.own_inputs))
        fitted, panel = shape_for(model.eval(), panel)
        sample = Sample(fitted.double(), *arguments(fitted, panel))
        if not warm:
            fitted.initialize(sample.y, inputs=sample.inputs, dt=sample.dt)
        with recurrent_gradients(model):
            ending = maximise(sample, max_steps=max_steps, tolerance=tolerance, warm=warm)
    finally:
        for module, mode in modes:
            module.training = mode
    report = Report(fitted, panel, ending)
    report.warn_of_unseen()
    result = fit_of(report)
    if isinstance(data, torch.Tensor) and data.dtype == torch.float32:
        model.float()  # so that the model still takes the user's data
    if not result.converged:
        warn(result.message, ConvergenceWarning)
    return result
