"""The density of a law's Gaussian noise, and the warning for residuals that it cannot explain."""

import torch
from torch import Tensor

from ..._algebra.arrays import diagonal, eye, matvec, row_norms
from ..._algebra.errors import NumericalError
from ..._algebra.flat import LOG_2PI
from ..._algebra.linalg import solve
from ..._algebra.linear_gaussian import LinearGaussian
from ..._engines.diagnosis import warn
from ..laws import ApproximationWarning, Law, NonlinearGaussian

BELIEVABLE = 8  # standard deviations


def squared(x: Tensor) -> Tensor:
    """`|x|^2`. A sum over a short last axis is slow."""
    square = x * x
    return square[..., 0] if x.shape[-1] == 1 else square @ x.new_ones(x.shape[-1])


def cholesky(cov: Tensor) -> tuple[Tensor, Tensor]:
    """The factor, and where `cov` is singular, `[...]`."""
    if cov.shape[-1] == 1:
        return cov.sqrt(), cov[..., 0, 0] == 0
    root, failed = torch.linalg.cholesky_ex(cov)
    failed = (failed > 0) | (diagonal(root) < 1e-7 * row_norms(root)).any(-1)
    return root, failed & cov.isfinite().flatten(-2).all(-1)


def log_density(
    name: str, residual: Tensor, noise_sqrt: Tensor, absent: Tensor | None
) -> tuple[Tensor, Tensor]:
    """That of `residual`, `[..., d]`, but for its `absent` entries; and the whitened residual."""
    d = residual.shape[-1]
    cov = noise_sqrt.square().sum(-1, keepdim=True) if d == 1 else noise_sqrt @ noise_sqrt.mT
    if absent is not None:  # such an entry gets a residual of zero, and a density of one
        residual = residual.masked_fill(absent, 0)
        cov = cov.where(~(absent[..., None] | absent[..., None, :]), eye(d, cov) / (2 * torch.pi))
    root, failed = cholesky(cov)
    if failed.any():
        raise NumericalError(
            f"weighing draws needs the density of the {name}'s noise, but {name}.noise_sqrt is "
            'singular: give each output some noise, or use method="extended" or "sigma"'
        )
    white = residual / root[..., 0] if d == 1 else matvec(solve(root, eye(d, root)), residual)
    peak = -diagonal(root).log().sum(-1) - d * LOG_2PI / 2
    return torch.sub(peak, squared(white), alpha=0.5), white


@torch.no_grad()
def warn_of_wraps(law: Law, tangent: LinearGaussian, y: Tensor, learning: bool) -> None:
    """`warn_beyond_belief` for the `tangent` on a path. A wrap leaves residuals like the data's.

    So does a model that is still `learning`. Then the data must jump as radians or degrees do.
    """
    _, noise, value = tangent._parts()
    residual, std = (y - value).abs(), row_norms(noise)
    extent = y.nan_to_num(-torch.inf).amax(-2, True) - y.nan_to_num(torch.inf).amin(-2, True)
    scores = (residual / std).where((std > 0) & (residual > extent / 10), 0)
    if learning:
        steps, turn = y.diff(dim=-2), torch.where(extent > 50, 360, 2 * torch.pi)
        short = (steps + turn / 2) % turn - turn / 2
        jumps = 3 * short.square().nansum(-2, True) < steps.square().nansum(-2, True)
        scores = scores.where(jumps & ((extent / turn - 1).abs() < 0.15), 0)
    warn_beyond_belief(law, scores)


def warn_beyond_belief(law: Law, scores: Tensor) -> None:
    """Warn of an output that may be an angle, given its residuals in deviations, `[..., m]`."""
    if not isinstance(law, NonlinearGaussian) or not (far := scores.abs() > BELIEVABLE).any():
        return
    for i in far.reshape(-1, far.shape[-1]).any(0).nonzero()[:, 0].tolist():
        if law.period is None or law.period[i] is None:
            return warn(
                f"y[..., {i}] lies over {BELIEVABLE} standard deviations from observation.function"
                ", so the states and their errors may be far off. If it is an angle that wraps, "
                "give NonlinearGaussian its period=. Otherwise it has outliers, or the model or "
                "its noise does not fit yet",
                ApproximationWarning,
            )
