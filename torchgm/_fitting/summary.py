"""A fit as text for people, and as plain values for JSON."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from torchgm._fitting.result import Fit

_MOST_ROWS = 60
_TESTS = {
    "ljung_box": "no autocorrelation (Ljung-Box)",
    "jarque_bera": "normal (Jarque-Bera)",
    "variance_ratio": "constant variance (last third / first)",
}


def as_text(fit: Fit, errors: bool) -> str:
    shared = fit.model.num_series is None
    count = len(fit._panel)
    source = (
        f"{count} series, {'together' if shared else 'separately'}" if count > 1 else "1 series"
    )
    head = [
        f"{type(fit.model).__name__} on {source}: {fit.num_observations:,} values, "
        f"{fit.model.num_free_parameters:,} free parameters",
        fit.message,
        f"log-likelihood {fit.log_likelihood:.4f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}",
    ]
    table = fit.parameter_table(standard_errors=errors)
    parameters = _each_parameter(table) if shared or count == 1 else _across_series(table)
    return "\n\n".join(["\n".join(head), parameters, _checks(fit.residual_checks)])


def as_dict(fit: Fit, errors: bool) -> dict[str, Any]:
    record = {
        "log_likelihood": fit.log_likelihood,
        "stop_reason": fit.stop_reason,
        "message": fit.message,
        "steps": fit.steps,
        "num_observations": fit.num_observations,
        "num_free_parameters": fit.model.num_free_parameters,
        "aic": fit.aic,
        "bic": fit.bic,
        "parameters": fit.parameters,
        "standard_errors": fit.standard_errors if errors else None,
        "series": fit.series.reset_index().to_dict("records"),
        "residual_checks": fit.residual_checks.reset_index().to_dict("records"),
    }
    return _plain(record)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _each_parameter(table: pd.DataFrame) -> str:
    rows = [["parameter", "estimate"]]
    rows += [[str(name), f"{x:.6g}"] for name, x in table.estimate.items()]
    if "note" in table:
        errors = ["standard error", *map(_error, table.standard_error, table.note)]
        rows = [[*row, error] for row, error in zip(rows, errors, strict=True)]
    return _align([[_last(row[0]), *row[1:]] for row in rows])


def _last(key: Any) -> str:
    return key[-1] if isinstance(key, tuple) else key


def _error(error: float, note: str) -> str:
    return f"({note})" if note else f"{error:.4g}"


def _across_series(table: pd.DataFrame) -> str:
    rows = [["parameter, over series", "least", "median", "most"]]
    for name, x in table.estimate.groupby(level="parameter", sort=False):
        rows.append([str(name), *(f"{value:.4g}" for value in (x.min(), x.median(), x.max()))])
    return _align(rows)


def _checks(checks: pd.DataFrame) -> str:
    checks = checks.dropna(subset="ljung_box_p")
    if checks.empty:
        return "There are too few residuals to check."
    if len(checks) == 1:
        found = checks.iloc[0]
        rows = [["residual check", "statistic", "p-value"]]
        for key, name in _TESTS.items():
            rows.append([name, f"{found[key]:.4g}", f"{found[f'{key}_p']:.3f}"])
    else:
        rows = [["residual check", "rejected at 5%"]]
        for key, name in _TESTS.items():
            rows.append([name, f"{(checks[f'{key}_p'] < 0.05).sum()} of {len(checks)}"])
    return _align(rows)


def _align(rows: list[list[str]]) -> str:
    shown, hidden = rows[: _MOST_ROWS + 1], len(rows) - _MOST_ROWS - 1
    first, *others = (max(map(len, column)) for column in zip(*shown, strict=True))
    lines = ["   ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in shown]
    return "\n".join(lines + [f"... and {hidden} more"] * (hidden > 0))
