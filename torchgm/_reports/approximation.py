"""What a summary says of a likelihood that is approximate."""

import warnings
from typing import Any

import torch

from torchgm._algebra.errors import NumericalError
from torchgm._data.sample import Sample
from torchgm._linearized.laws import ApproximationWarning
from torchgm._linearized.model import Linearized
from torchgm._linearized.predictive.tails import OVERREACH, overreach
from torchgm._linearized.solver.student import StudentTerm

_DRAWS = 1000
_MOST_VALUES = 10_000  # so that the check takes a second or two
_POOR = 0.5  # in log-likelihood, for one series


@torch.no_grad()
def describe(sample: Sample) -> dict[str, Any] | None:
    """The method, and by how much importance sampling moves the result. None if it is exact."""
    if not sample.model._is_approximate(sample.inputs, sample.dt):
        return None
    ssm = sample.model.distribution(inputs=sample.inputs, dt=sample.dt)
    assert isinstance(ssm, Linearized)
    search = ssm._pose(sample.y * torch.nan).search()  # the method does not depend on the values
    if isinstance(search.observation, StudentTerm):
        return {"method": "expectation propagation", "checked": 0}
    method = "Laplace" if search.transition.newton and search.observation.newton else "Gauss-Newton"
    count = min(max(_MOST_VALUES // sample.y[0].numel(), 1), len(sample.y))

    def check(part: Sample) -> dict[str, torch.Tensor]:
        ssm = part.model.distribution(inputs=part.inputs, dt=part.dt)
        assert isinstance(ssm, Linearized)
        poor = overreach(ssm._solve(ssm._pose(part.y), None)[1]).any((1, 2)).to(part.y)
        return {"gap": ssm.log_prob(part.y, _DRAWS) - ssm.log_prob(part.y), "overreach": poor}

    with torch.random.fork_rng(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.manual_seed(0)
        try:
            found = sample.select(torch.arange(count)).each(check)
        except NumericalError:
            return {"method": method, "checked": 0}
    gaps = found["gap"][~found["gap"].isnan()]
    return {
        "method": method,
        "checked": len(gaps),
        "correction": float(gaps[gaps.abs().argmax()]) if len(gaps) else None,
        "collapsed": any(issubclass(x.category, ApproximationWarning) for x in caught),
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
