"""A fit's tables as text for people, and as plain values for JSON."""

import math
from typing import Any

import numpy as np
import pandas as pd

Columns = dict[str, np.ndarray]

_MOST_ROWS = 60
_TESTS = {
    "ljung_box": "no autocorrelation (Ljung-Box)",
    "jarque_bera": "normal (Jarque-Bera)",
    "variance_ratio": "constant variance (last third / first)",
}


def as_text(
    head: list[str], names: list[str], parameters: Columns, checks: pd.DataFrame | None, sets: int
) -> str:
    """The lines of `head`, then the tables. Several `sets` of parameters show as their range."""
    table = _each_parameter if sets == 1 else _across_series
    estimates = [table(names, parameters)] if names else []
    return "\n\n".join(
        ["\n".join(head), *estimates, *([] if checks is None else [_checks(checks)])]
    )


def skipping(omitted: dict[str, str]) -> list[str]:
    """Which outputs there will not be, a line for each reason."""
    groups: dict[str, list[str]] = {}
    for name, reason in omitted.items():
        groups.setdefault(reason, []).append(name)
    return [f"Skipping {', '.join(names)}: {reason}." for reason, names in groups.items()]


def plain(value: Any) -> Any:
    """Lists for arrays, and None for numbers that are not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _each_parameter(names: list[str], columns: Columns) -> str:
    rows = [["parameter", "estimate"]]
    rows += [[name, f"{x:.6g}"] for name, x in zip(names, columns["estimate"][0], strict=True)]
    if "note" in columns:
        errors = ["standard error", *map(_error, columns["standard_error"][0], columns["note"][0])]
        rows = [[*row, error] for row, error in zip(rows, errors, strict=True)]
    return align(rows)


def _error(error: float, note: str) -> str:
    return f"({note})" if note else f"{error:.4g}"


def _across_series(names: list[str], columns: Columns) -> str:
    rows = [["parameter, over series", "least", "median", "most"]]
    for name, x in zip(names, columns["estimate"].T, strict=True):
        x = x if np.isnan(x).all() else x[~np.isnan(x)]
        rows.append([name, *(f"{value:.4g}" for value in (x.min(), np.median(x), x.max()))])
    return align(rows)


def _checks(checks: pd.DataFrame) -> str:
    checks = checks.dropna(subset="ljung_box_p")
    count = len(checks)
    if not count:
        return "There are too few residuals to check."
    if count == 1:
        found = checks.iloc[0]
        rows = [["residual check", "statistic", "p-value"]]
        for key, name in _TESTS.items():
            rows.append([name, f"{found[key]:.4g}", f"{found[f'{key}_p']:.3f}"])
    else:
        rows = [["residual check", "rejected at 5%"]]
        for key, name in _TESTS.items():
            rows.append([name, f"{(checks[f'{key}_p'] < 0.05).sum()} of {count}"])
    return align(rows)


def align(rows: list[list[str]]) -> str:
    shown, hidden = rows[: _MOST_ROWS + 1], len(rows) - _MOST_ROWS - 1
    first, *others = (max(map(len, column)) for column in zip(*shown, strict=True))
    lines = ["   ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in shown]
    return "\n".join(lines + [f"... and {hidden} more"] * (hidden > 0))
