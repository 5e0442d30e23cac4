"""Fitting `Auto`: one candidate after another, each to all series as one batch."""

from typing import Any

import torch

from torchgm._algebra.devices import explained
from torchgm._data.matching import needs_every_step, suit
from torchgm._data.sample import Sample
from torchgm._fitting.result import Fit, fit_of
from torchgm._fitting.search import maximise
from torchgm._fitting.stopping import Ending, Stop
from torchgm._forecasting.result import AUTO_CYCLES, AutoReport
from torchgm._reading import read
from torchgm._reports.tables import arguments
from torchgm.nn._auto.model import Auto, Task, tasks
from torchgm.nn._checks import check_count

# A hundredth of a unit of log-likelihood is far less than any forecast would show.
_TOLERANCE, _MAX_STEPS = 1e-2, 50


@torch.inference_mode(False)
@explained()
def fit_auto(
    data: Any, horizon: int | None = None, *, allow_negative: bool = False, **options: Any
) -> Fit:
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
    panel = read(data, **options)
    if panel.clock.open and needs_every_step(Auto(period=panel.season), panel):
        panel = read(data, **options | {"open_times": False})
    panel = panel.univariate().seasons_from(AUTO_CYCLES)
    model = Auto(
        period=panel.season,
        input_dim=len(panel.own_inputs),
        allow_negative=allow_negative,
        num_series=len(panel) if len(panel) > 1 else None,
    )
    panel = suit(panel, model)
    y, inputs, _ = arguments(model.double(), panel)
    for task in tasks(model.initialize(y, inputs=inputs), y, inputs):
        fit_candidate(task)
    report = AutoReport(model, panel, Ending([Stop.FINISHED], [len(model.candidates)]))
    report.horizon = horizon or report.horizon
    return fit_of(report)


@torch.no_grad()
def fit_candidate(task: Task) -> None:
    """Maximise the likelihood of the task's rows, in place."""
    model, rows, z, inputs = task
    if not len(rows):
        return
    part = Sample(model, z, inputs).select(rows)
    maximise(part, max_steps=_MAX_STEPS, tolerance=_TOLERANCE, other_starts=False)
    for raw, fitted in zip(model.parameters(), part.model.parameters(), strict=True):
        raw[rows if model.num_series else ...] = fitted
