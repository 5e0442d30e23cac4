"""What a job hands back to Hydra's sweeper, and the table that ends a sweep."""

from dataclasses import dataclass
from math import inf
from typing import Any, Self

from torchgm._reports.summary import align
from torchgm._training.settings import suggestion
from torchgm.nn._checks import as_list

Summary = dict[str, Any]

# The jobs of this command so far, by their number.
OUTCOMES: dict[int, "Outcome"] = {}


@dataclass
class Outcome:
    """How a job of a sweep ended.

    A launcher brings back only what a job returns, and gives that to the sweeper alone. So an
    outcome enters itself in `OUTCOMES` where it is made, and again where it is unpickled.
    """

    number: int
    label: str
    ending: str
    figures: dict[str, float]

    def __post_init__(self) -> None:
        OUTCOMES[self.number] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return Outcome, (self.number, self.label, self.ending, self.figures)

    def __str__(self) -> str:
        return f"no metric from job {self.label}"


class Metric(float):
    """A job's score, which carries its outcome along."""

    def __new__(cls, value: float, outcome: Outcome | None = None) -> Self:
        return super().__new__(cls, value)

    def __init__(self, value: float, outcome: Outcome | None = None) -> None:
        self.outcome = outcome


def worst(direction: Any, outcome: Outcome) -> Any:
    """A failed job's score. Optuna's sweeper, which has a `direction`, would stop without one."""
    if direction is None:
        return outcome
    scores = [Metric(-inf if "max" in str(x) else inf, outcome) for x in as_list(direction)]
    return scores if scores[1:] else scores[0]


def returned(summary: Summary, metric: Any, outcome: Outcome | None, needed: bool) -> Any:
    """The `metric` of a summary, or a list of several. `needed`: a sweeper will choose by it."""
    known = _numbers(summary)
    if not metric:
        name = "mase" if summary["holdout"] else "val_loss" if "val_loss" in known else "loss"
        if name not in known and not needed:
            return outcome
    scores = []
    for each in as_list(metric or name):
        if str(each) not in known:
            plain = [key for key in known if "." not in key]
            hint = (metric and suggestion(str(each), known)) or f"; it has {', '.join(plain)}"
            raise ValueError(f"metric={each} is no number in this run's summary{hint}")
        scores.append(Metric(known[each], outcome))
    return scores if scores[1:] else scores[0]


def _numbers(summary: Summary) -> dict[str, float]:
    """By dotted name. Held-out scores and test metrics also go by their last name."""
    held_out = summary["holdout"]["model"] if summary["holdout"] else {}
    return _flat(held_out) | _flat(summary["test"] or {}) | _flat(summary)


def _flat(values: dict[str, Any], prefix: str = "") -> dict[str, float]:
    found: dict[str, float] = {}
    for name, x in values.items():
        if isinstance(x, dict):
            found |= _flat(x, f"{prefix}{name}.")
        elif isinstance(x, int | float) and not isinstance(x, bool):
            found[f"{prefix}{name}"] = x
    return found


def figures(summary: Summary, metric: Any) -> dict[str, float]:
    """A job's cells in the table: those that it has."""
    known = _numbers(summary)
    columns = {"log_likelihood": "log-likelihood", "aic": "AIC"}
    columns["holdout.model.mase"] = "held-out MASE"
    plain = ["loss"] * ("log_likelihood" not in known) + ["val_loss", *(summary["test"] or ())]
    asked = [str(x) for x in as_list(metric) if x != "mase"]
    columns |= {name: name for name in plain + asked if name not in columns}
    return {heading: known[name] for name, heading in columns.items() if name in known}


def compare() -> str:
    """The jobs side by side, each labelled by the overrides that set it apart."""
    jobs = [OUTCOMES[number] for number in sorted(OUTCOMES)]
    common = set.intersection(*(set(job.label.split()[1:]) for job in jobs))
    names = list(dict.fromkeys(name for job in jobs for name in job.figures))
    rows = [["job", "stop reason", *names]]
    for job in jobs:
        absent = "-" * (job.ending != "failed")
        shown = {k: f"{x:.3f}" if abs(x) >= 0.1 else f"{x:.3g}" for k, x in job.figures.items()}
        cells = [shown.get(name, absent) for name in names]
        rows.append([" ".join(x for x in job.label.split() if x not in common), job.ending, *cells])
    return align(rows)
