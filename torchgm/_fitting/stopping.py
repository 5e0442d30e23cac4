"""Why a fit stopped, and what the user can do about it."""

import warnings
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgm._algebra.errors import NumericalError, UndeterminedWarning
from torchgm.nn._base import StateSpaceModel
from torchgm.nn._statistics import differenced, magnitude, spread

# From the gravest down: a batch stops for the first of these that any series has.
_EXPLANATIONS = {
    "interrupted": "training was stopped early, and this is the best fit so far",
    "collapsed": (
        "the noise collapsed to zero, because the model can predict some values exactly and the "
        "likelihood has no maximum. Drop constant or duplicated columns, or freeze a noise "
        "variance above zero"
    ),
    "too_short": "the flat prior uses up every value, so the data say nothing of the parameters",
    "line_search_failed": (
        "no step improved the likelihood, though its gradient is not zero. The model may be too "
        "rich for the data, or near an edge of its range"
    ),
    "max_steps": "the optimiser ran out of steps. Raise max_steps",
    "max_epochs": (
        "training used all of trainer.max_epochs. Adam always does, as it has no test of "
        "convergence; for L-BFGS, raise the limit"
    ),
}


def gravest(reasons: Sequence[str]) -> str:
    """One reason for a whole batch: "converged" only if every series has."""
    order = [*_EXPLANATIONS, *(reason for reason in reasons if reason != "converged")]
    return next((reason for reason in order if reason in reasons), "converged")


def explain(reasons: Sequence[str], names: Sequence[str], steps: int) -> str:
    """A sentence or two for the user. `names` go with `reasons` where there are several."""

    def why(reason: str) -> str:
        return (
            f"({reason}): {_EXPLANATIONS[reason]}." if reason in _EXPLANATIONS else f"({reason})."
        )

    counts = Counter(reasons)
    converged = counts.pop("converged", 0)
    taken = f"{steps} step{'s' * (steps != 1)}"
    if len(reasons) == 1:
        return f"Converged in {taken}." if converged else f"Not converged {why(reasons[0])}"
    if not counts:
        return f"All {converged} series converged, in at most {taken}."
    lines = [f"{converged} of {len(reasons)} series converged."]
    for reason, count in counts.items():
        these = [name for name, its in zip(names, reasons, strict=True) if its == reason]
        listed = ", ".join(these[:3]) + (f" and {count - 3} more" if count > 3 else "")
        lines.append(f"Series {listed} did not {why(reason)}")
    return "\n".join(lines)


@torch.no_grad()
def diagnose(
    reasons: Sequence[str],
    model: StateSpaceModel,
    y: Tensor,
    inputs: Tensor | None,
    dt: Tensor | None,
) -> list[str]:
    """The optimiser's reasons, but for fits that are void whatever the optimiser made of them."""
    if not model.num_free_parameters:
        return list(reasons)
    too_short = (~y.isnan()).sum((1, 2)) <= model.num_flat_states
    collapsed = _collapsed(model, y, inputs, dt)
    if len(reasons) == 1:
        too_short, collapsed = too_short.all()[None], collapsed.all()[None]
    return [
        "too_short" if short else "collapsed" if exact else reason
        for reason, short, exact in zip(reasons, too_short, collapsed, strict=True)
    ]


def _collapsed(
    model: StateSpaceModel, y: Tensor, inputs: Tensor | None, dt: Tensor | None
) -> Tensor:
    """`[B]`: whether the last step is predicted, in some direction, all but exactly."""
    nowhere = y.new_zeros(len(y), dtype=torch.bool)
    if y.shape[1] < 2:
        return nowhere
    try:
        with warnings.catch_warnings(action="ignore", category=UndeterminedWarning):
            law = model.forecast(y[:, :-1], 1, inputs=inputs, dt=dt).observations
    except NumericalError:
        return nowhere
    stddev = law.stddev[:, 0]
    root = law.cov_sqrt[..., 0, :, :] if y.shape[2] > 1 else stddev[..., None]
    eps = torch.finfo(y.dtype).eps
    negligible = torch.maximum(eps**0.5 * spread(differenced(y, [1])), 8 * eps * magnitude(y))
    smallest = torch.linalg.svdvals((root / negligible[..., None]).nan_to_num(0, 0, 0))[..., -1]
    return (smallest < 1) & stddev.isfinite().all(-1)
