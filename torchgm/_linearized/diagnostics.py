"""Which approximation a `Linearized` makes, and how good it is on given data."""

import torch
from torch import Tensor

from .model import Linearized
from .predictive.tails import within_bounds
from .solver import importance
from .solver.family import Parabola
from .solver.student import StudentTerm


def method(ssm: Linearized, y: Tensor) -> str:
    """Its name. It depends on the shape of `y`, and not on the values."""
    search = ssm._pose(y * torch.nan).search()
    if isinstance(search.observation, StudentTerm):
        return "expectation propagation"
    return "Laplace" if search.transition.newton and search.observation.newton else "Gauss-Newton"


def check(ssm: Linearized, y: Tensor, num_samples: int) -> dict[str, Tensor]:
    """Numbers for each series, `[...]`, with no warning.

    "gap" is how far importance sampling moves the log-likelihood. "collapsed" is one where a few
    draws carry all the weight, and "overreach" where the Gaussian reaches past the data's bounds.
    """
    problem, model = ssm._at_mode(y)
    posterior = model.ssm.smooth(model.y)
    weights = importance.log_weights(model, posterior, num_samples)
    found = {
        "gap": importance.log_mean(weights) - model.observation.correction(posterior),
        "collapsed": importance.collapsed(weights),
        "overreach": within_bounds(problem, model)[1].any((-2, -1)),
    }
    return {name: x.to(y) for name, x in found.items()}


def certain(ssm: Linearized, y: Tensor) -> Tensor | None:
    """`[...]`: whether the mode all but rules out any other counts. None if `y` is no count."""
    problem = ssm._pose(y)
    if not getattr(problem.search().observation, "discrete", False):
        return None
    side = ssm._solve(problem, None)[1].observation
    return side.value.sum((-2, -1)) > -0.1 if isinstance(side, Parabola) else None
