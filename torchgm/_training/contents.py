"""Which tables and figures a command gives."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from torchgm._algebra.errors import NumericalError
from torchgm._fitting.questions.effects import effects
from torchgm._fitting.report import Report
from torchgm._fitting.result import Fit
from torchgm._fitting.stopping import Ending
from torchgm._reports.holdout import Holdout
from torchgm._reports.regimes import has_regimes
from torchgm._reports.tables import regressors

TABLES = ["parameters", "smoothed", "components", "residuals", "forecast", "holdout"]
TABLES += ["effects", "outliers", "total", "regimes"]
PLOTS = ("fit", "components", "residuals", "forecast", "holdout", "training")


def tables(
    fit: Fit, holdout: Holdout | None, horizon: int, levels: list[float], omitted: dict[str, str]
) -> Iterator[tuple[str, pd.DataFrame]]:
    if horizon:
        yield "forecast", fit.forecast(horizon, quantiles=levels)
    if holdout:
        yield "holdout", holdout.table()
    if has_regimes(fit.model):
        yield "regimes", fit.regimes()
    makers = {"smoothed": fit.smooth, "components": fit.components, "residuals": fit.residuals}
    yield from ((name, make()) for name, make in makers.items() if name not in omitted)


def answers(
    fit: Fit,
    fitted: Report,
    errors: bool,
    horizon: int,
    levels: list[float],
    omitted: dict[str, str],
) -> dict[str, pd.DataFrame]:
    """The tables of those questions that arise. Why one has no answer is added to `omitted`."""
    questions: dict[str, Callable[[], pd.DataFrame]] = {}
    if regressors(fitted.model, fitted.panel) and "parameters" not in omitted:
        questions["effects"] = partial(effects, fitted, (0.025, 0.975), errors)
    if "residuals" not in omitted:
        questions["outliers"] = fit.outliers
    if horizon:
        questions["total"] = partial(fit.total, horizon, quantiles=levels)
    found = {}
    for name, ask in questions.items():
        try:
            found[name] = ask()
        except (NotImplementedError, NumericalError) as error:
            omitted[name] = str(error)
    return found


def figures(
    fit: Fit, holdout: Holdout | None, horizon: int, omitted: dict[str, str]
) -> Iterator[tuple[str, Any]]:
    if "smoothed" not in omitted:
        yield "fit", fit.plot()
    if horizon:
        yield "forecast", fit.plot_forecast(horizon)
    if holdout:
        yield "holdout", holdout.plot()
    if "components" not in omitted:
        yield "components", fit.plot_components()
    if "residuals" not in omitted:
        yield "residuals", fit.plot_residuals()


def curve(ending: Ending | None) -> Iterator[tuple[str, Any]]:
    from torchgm._reports.plots import training_curve  # matplotlib takes long to import

    curves = {}
    for name, losses in zip(
        ("training", "validation"),
        (ending.losses, ending.val_losses) if ending else (),
        strict=False,
    ):
        if points := {epoch: x for epoch, x in enumerate(losses, 1) if x == x}:
            curves[name] = list(points), list(points.values())
    if ending and curves:
        figure = training_curve(curves)
        if ending.per_value:
            figure.axes[0].set_title("Loss for each observed value", loc="left", fontsize=10)
        yield "training", figure
