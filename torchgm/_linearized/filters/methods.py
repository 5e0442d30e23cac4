"""The options of `Linearized`'s methods, and the choice of the particles' guide."""

from collections.abc import Sequence

import torch

from ..._algebra.errors import NumericalError, expect_count
from ..._algebra.predictive import NonGaussian
from ..solver.fixed_point import name_series
from ..solver.mode_problem import ModeProblem
from ..solver.points import ExpansionPoint
from ..solver.start import Start, find_mode
from .guide import Guide
from .nonlinear import SigmaPoints
from .particles import helps
from .steps import rule_of

_MOST_PASSES = 40  # where the particles can do without a guide


def options(
    method: str, choices: tuple[str, ...], sigma_points: Sequence[float] | None, **given: object
) -> tuple[SigmaPoints | None, int]:
    """The sigma points and the number of particles. Raise for an option that would be ignored."""
    rule, count = rule_of(method, sigma_points, choices), given.get("num_samples")
    for name, value in given.items():
        if value is not None and method != "particles" and (method, name) != ("mode", "start"):
            raise ValueError(f"method={method!r} takes no {name} here")
    if not isinstance(given.get("guided"), bool | None):
        raise TypeError(f"guided must be True, False or None, got {given['guided']!r}")
    expect_count("num_samples", count := 1000 if count is None else count)
    return rule, int(count)  # type: ignore[call-overload]


def guide_for(
    problem: ModeProblem, count: int, guided: bool | None, most: int, start: Start = None
) -> Guide | None:
    """With `guided=None`, there is one for the series that have a mode, and gain by it."""
    if isinstance(problem.frame.initial, NonGaussian):
        if guided:
            raise ValueError("guided=True needs a Gaussian or flat prior, not earlier particles")
        return None
    if guided is False or not problem.batch.numel():
        return None
    guided = guided or not problem.initial.determined.all()
    most = most if guided else min(most, _MOST_PASSES)
    try:
        with torch.no_grad():
            search, model = find_mode(problem, start, 1e-3, most)
            posterior = model.smooth()
            point = ExpansionPoint(model.path(posterior), model.observation.next_sites(posterior))
        # A guide that follows the parameters steadies the gradient. The mode need not follow them.
        with torch.set_grad_enabled(problem.tracked):
            lost, model = model.lost, search.stand_in(point)
        used = model.sound if lost is None else ~lost
        if guided and not used.all():
            raise NumericalError(f"the particles have no mode to guide them{name_series(~used)}")
        guide = Guide(model, used)
    except NumericalError:
        if guided:
            raise
        return None
    one_mode = search.transition.newton and search.observation.newton and model.observation.newton
    if guided or one_mode or (used := used & helps(problem, guide, count)).all():
        return guide
    return Guide(model, used) if used.any() else None
