"""Fitting `Auto`: one candidate after another, each to all series as one batch."""

import warnings
from typing import Any

import torch

from torchgm._algebra.errors import UndeterminedWarning
from torchgm._data import DataError
from torchgm._data.matching import in_python, suit
from torchgm._fitting.objective import Objective
from torchgm._fitting.search import Search
from torchgm._forecasting.result import AutoFit
from torchgm._reading import read
from torchgm._reports.tables import arguments
from torchgm.nn._auto.model import Auto, Task
from torchgm.nn._checks import check_count

# A hundredth of a unit of log-likelihood is far less than any forecast would show.
_TOLERANCE, _MAX_STEPS = 1e-2, 50


@torch.inference_mode(False)
def fit_auto(
    data: Any, horizon: int | None = None, *, allow_negative: bool = False, **options: Any
) -> AutoFit:
    """Fit several models to each series, to forecast with their weighted combination.

    Args:
        data: As for `gm.fit`. Each column is a series.
        horizon: The steps ahead that the summary speaks of, and `forecast()` by default. None
            chooses as the command line does.
        allow_negative: Whether a series that has never been negative may be forecast to be.
        **options: How to read `data`, as for `gm.fit`. Give `season=` if it has no dates.
    """
    if horizon is not None:
        check_count("horizon", horizon)
    try:
        panel = read(data, **options).univariate()
        model = Auto(
            period=panel.season,
            input_dim=len(panel.given_inputs),
            allow_negative=allow_negative,
            num_series=len(panel) if len(panel) > 1 else None,
        )
        panel = suit(panel, model)
    except DataError as error:
        raise DataError(in_python(str(error))) from None
    y, inputs, _ = arguments(model.double(), panel)
    for task in model.initialize(y, inputs=inputs)._tasks(y, inputs):
        fit_candidate(task)
    return AutoFit(model, panel, ["finished"], len(model.candidates), horizon=horizon)


@torch.no_grad()
def fit_candidate(task: Task) -> None:
    """Maximise the likelihood of the task's rows, in place."""
    model, rows, z, inputs = task
    if not len(rows):
        return
    part, z, inputs = model.select(rows), z[rows], None if inputs is None else inputs[rows]
    objective = Objective(part, z, inputs)
    search = Search(part, z, inputs, max_steps=_MAX_STEPS, tolerance=_TOLERANCE, other_starts=False)
    # A candidate whose forecast the data leave open gets no weight, so the user need not hear.
    with warnings.catch_warnings(action="ignore", category=UndeterminedWarning):
        while not search.finished:
            search.step(lambda: objective(search.running))
    for raw, fitted in zip(model.parameters(), part.parameters(), strict=True):
        raw[rows if model.num_series else ...] = fitted
