"""A filter's two steps for a function, which gives way to its tangent or a fit on sigma points."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.arrays import eye, hstack, matvec, row_norms
from ..._algebra.errors import expect_axes
from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..derivatives.jacobian import Recording
from ..laws import Law, NonlinearGaussian, expect_periods, nearest, noise_at
from . import linear


class SigmaPoints(NamedTuple):
    """The settings of the scaled unscented transform."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def spread(self, n: int) -> tuple[float, float]:
        """How many deviations out the points lie, and the factor on their mean curvature."""
        square = self.alpha**2 * (n + self.kappa)
        if not (square > 0 and (bend := 1 + (self.beta - self.alpha**2) * n / square) >= 0):
            raise ValueError(
                f"sigma_points={tuple(self)} can give a negative variance with n={n} states: they "
                "need alpha^2 (n + kappa) > 0 and alpha^2 kappa + beta n >= 0"
            )
        return math.sqrt(square), math.sqrt(bend)


def _checked(law: NonlinearGaussian, noise: Tensor, x: Tensor) -> Tensor:
    """`law.function(x)`."""
    value = law.function(x)
    expect_axes("the result of noise_sqrt", noise, "d", "k")
    expect_axes("the result of function", value, *["batch"] * (x.ndim - 1), noise.shape[-2])
    expect_periods(law, value.shape[-1])
    return value


def _tangent(x: Gaussian, law: NonlinearGaussian) -> tuple[Gaussian, LinearGaussian]:
    at, noise = x.mean, noise_at(law, x.mean)
    value = _checked(law, noise, at)
    at = at.expand(*value.shape[:-1], -1)  # or the series would share a sum of Jacobians
    # Or the result would keep a graph that leads only to the Jacobian's own input.
    with torch.set_grad_enabled(value.requires_grad and torch.is_grad_enabled()):
        found = Recording(law.function, at)
        tangent = LinearGaussian(found.jacobian(), noise, found.value)
    return Gaussian(at.new_zeros(at.shape[-1]), x.cov_sqrt), tangent


def _fit(x: Gaussian, law: NonlinearGaussian, rule: SigmaPoints) -> tuple[Gaussian, LinearGaussian]:
    """In terms of `e`, where `x = mean + cov_sqrt e`. It needs no inverse, and no downdate."""
    n = x.mean.shape[-1]
    (reach, bend), columns = rule.spread(n), x.cov_sqrt.movedim(-1, 0)
    points = x.mean + torch.cat([0 * columns[:1], reach * columns, -reach * columns])
    if callable(noise := law.noise_sqrt):  # its mean covariance, on points of equal weight
        noises = noise(x.mean + n**0.5 * torch.cat([columns, -columns]))
        expect_axes("the result of noise_sqrt", noises, 2 * n, *x.mean.shape[:-1], "d", "k")
        noise = hstack(*noises) / (2 * n) ** 0.5
    values = _checked(law, noise, points)
    centre = values[0]
    above, below = (nearest(law, values[1:], centre) - centre).movedim(0, -1).split(n, -1)
    slope, curvature = (above - below) / (2 * reach), (above + below) / (2 * reach)
    mean = centre + curvature.sum(-1) / reach
    left = curvature + (bend - 1) * curvature.mean(-1, keepdim=True)
    return Gaussian(mean.new_zeros(n), eye(n, mean)), LinearGaussian(
        slope, hstack(left, noise), mean
    )


def predicted(x: Gaussian, law: Law, rule: SigmaPoints | None) -> Gaussian:
    """The law of the output of `law`. For sigma points, `x` has every batch axis and is square."""
    if isinstance(law, LinearGaussian):
        return linear.predicted(x, law)
    assert isinstance(law, NonlinearGaussian)
    return linear.predicted(*(_fit(x, law, rule) if rule else _tangent(x, law)))


def updated(
    x: Gaussian, law: NonlinearGaussian, y: Tensor, rule: SigmaPoints | None
) -> tuple[Gaussian, Tensor, Tensor]:
    """The law of `x` given `y`, the log-density of `y`, and its errors in standard deviations."""
    deviation, fitted = _fit(x, law, rule) if rule else _tangent(x, law)
    A, noise, expected = fitted._parts()
    expect_axes("y", y, A.shape[-2])
    y = nearest(law, y, expected)
    found, value = linear.updated(deviation, fitted, y)
    with torch.no_grad():
        scores = (y - expected) / row_norms(A @ deviation.cov_sqrt).hypot(row_norms(noise))
    if rule:
        found = Gaussian(matvec(x.cov_sqrt, found.mean), x.cov_sqrt @ found.cov_sqrt)
    return Gaussian(x.mean + found.mean, found.cov_sqrt), value, scores
