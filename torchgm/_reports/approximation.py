"""What a summary says of a likelihood that is approximate."""

from typing import Any

import torch

from torchgm._algebra.errors import NumericalError
from torchgm._algebra.seeded import Seeded
from torchgm._data.sample import Sample
from torchgm._linearized import diagnostics
from torchgm._linearized.model import Linearized
from torchgm._linearized.predictive.tails import OVERREACH

_DRAWS = 1000
_MOST_VALUES = 10_000  # so that the check takes a second or two
_POOR = 0.5  # in log-likelihood, for one series


@torch.no_grad()
def describe(sample: Sample) -> dict[str, Any]:
    """The method, and by how much importance sampling moves the result."""

    def law(part: Sample) -> Any:
        return part.model.distribution(inputs=part.inputs, dt=part.dt)

    try:
        ssm = law(sample)
    except NotImplementedError:
        ssm = None
    if not isinstance(ssm, Linearized):
        return {"method": getattr(ssm, "approximation", "the model's own"), "checked": 0}
    if (method := diagnostics.method(ssm, sample.y)) == "expectation propagation":
        return {"method": method, "checked": 0}
    count = min(max(_MOST_VALUES // sample.y[0].numel(), 1), len(sample.y))
    with Seeded():
        try:
            found = sample.select(torch.arange(count, device="cpu")).each(
                lambda part: diagnostics.check(law(part), part.y, _DRAWS)
            )
        except NumericalError:
            return {"method": method, "checked": 0}
    gaps = found["gap"][~found["gap"].isnan()]
    return {
        "method": method,
        "checked": len(gaps),
        "correction": float(gaps[gaps.abs().argmax()]) if len(gaps) else None,
        "collapsed": bool((found["collapsed"] > 0).any()),
        "overreach": bool((found["overreach"] > 0).any()),
    }


def in_words(found: dict[str, Any] | None) -> list[str]:
    """Lines for the head of a summary."""
    if found is None:
        return []
    lines = [f"The likelihood, and all that follows, is approximate ({found['method']})."]
    if found["checked"]:
        among = f", at most, in {found['checked']} series checked" * (found["checked"] > 1)
        lines.append(f"Importance sampling moves it by {found['correction']:+.2f}{among}.")
        if found["collapsed"]:
            lines[-1] += " Its weights collapsed, so the approximation may be poor."
        elif abs(found["correction"]) > _POOR:
            lines[-1] += " That is poor: variances may be biased, most often downwards."
        if found.get("overreach"):
            lines.append(f"It is poor in places: {OVERREACH}.")
    return lines
