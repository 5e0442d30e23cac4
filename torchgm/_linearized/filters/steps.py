"""`predict` and `update`: a filter's single steps, for a loop of the user's own."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from ..._algebra.arrays import broadcast, matvec
from ..._algebra.errors import NumericalError, expect_axes, expect_choice
from ..._algebra.gaussian import Flat, Gaussian, proper_form
from ..._algebra.linear_gaussian import LinearGaussian
from ..._algebra.transforms import anywhere, as_written, transformed
from ..._engines.diagnosis import where
from ..laws import GeneralizedLinear, Law, NonlinearGaussian, expect_law, noise_at
from ..solver.densities import unchecked
from ..solver.family import _within_support
from ..solver.gaussian_noise import warn_beyond_belief
from . import laplace, linear, nonlinear
from .nonlinear import SigmaPoints


def rule_of(
    method: str,
    sigma_points: Sequence[float] | None,
    choices: tuple[str, ...] = ("extended", "sigma"),
) -> SigmaPoints | None:
    """The sigma points, if `method` has them."""
    expect_choice("method", method, choices)
    if sigma_points is None:
        return SigmaPoints() if method == "sigma" else None
    if method != "sigma":
        raise ValueError(f"sigma_points is for method='sigma', not {method!r}")
    if not isinstance(sigma_points, Sequence) or len(sigma_points) != 3:
        raise ValueError(f"sigma_points must be (alpha, beta, kappa), got {sigma_points!r}")
    return SigmaPoints(*map(float, sigma_points))


def require_proper(x: Gaussian, name: str, what: str, otherwise: str = "") -> Gaussian:
    """`x` without its flat basis, which must be all zeros."""
    if x.flat_basis is not None and anywhere(x.flat_basis != 0):
        raise ValueError(
            f"{what} has nowhere to start in the flat directions of {name}: give a Gaussian that "
            f"covers the plausible states{otherwise}"
        )
    return Gaussian(x.mean, x.cov_sqrt)


def _belief(x: Gaussian | Flat, name: str, law: Law) -> Gaussian:
    """`x`, checked against `law`."""
    expect_law(name, law)
    if not isinstance(x, Gaussian | Flat):
        raise TypeError(f"belief must be a torchgm.Gaussian or Flat, got {type(x).__name__}")
    if isinstance(x, Flat):
        x = proper_form(x, getattr(law, "matrix", torch.zeros(())))
    x._require_gaussian("Gaussian filter's step")
    if not isinstance(law, NonlinearGaussian):
        expect_axes(f"{name}.matrix", law.matrix, "d", x.mean.shape[-1])
        like = law.matrix
    else:
        like = x.mean if callable(law.noise_sqrt) else law.noise_sqrt
    if like.dtype != x.mean.dtype:
        raise TypeError(f"{name} is {like.dtype}, but belief is {x.mean.dtype}")
    if isinstance(law, LinearGaussian):
        return x
    if transformed():
        raise NotImplementedError(f"under torch.func and forward mode, {name} must be linear")
    return require_proper(x, "belief", f"a step with a nonlinear {name}")


def _spread(x: Gaussian, law: Law, rule: SigmaPoints | None) -> Gaussian:
    """As sigma points need it. They come on a leading axis, which no other may be taken for."""
    if rule is None or not isinstance(law, NonlinearGaussian):
        return x
    with torch.no_grad():
        value, noise = law.function(x.mean), noise_at(law, x.mean)
    expect_axes("the result of function", value, "d")
    expect_axes("the result of noise_sqrt", noise, "d", "k")
    shape = broadcast(value.shape[:-1], noise.shape[:-2])
    return linear.triangular(Gaussian(x.mean.expand(*shape, -1), x.cov_sqrt))


def _finite(x: Tensor) -> bool:
    """With no loop over few entries, this is several times as quick as `isfinite`."""
    if transformed():
        return not anywhere(~x.isfinite())
    return math.isfinite((x.sum() if x.ndim else x).item())


@as_written
def predict(
    belief: Gaussian | Flat,
    transition: LinearGaussian | NonlinearGaussian,
    *,
    method: Literal["extended", "sigma"] = "extended",
    sigma_points: Sequence[float] | None = None,
) -> Gaussian:
    """The law of the next state, or of any output of a law whose input has the law `belief`.

    Nothing has a time axis, and leading axes broadcast. The factor is square and lower triangular.

    Args:
        method: What stands in for a function: its tangent at the mean, or a fit on sigma points.
        sigma_points: `(alpha, beta, kappa)` of the unscented transform, by default `(1, 2, 0)`.
    """
    rule, x = rule_of(method, sigma_points), _belief(belief, "transition", transition)
    return nonlinear.predicted(_spread(x, transition, rule), transition, rule)


@as_written
def update(
    belief: Gaussian | Flat,
    observation: Law,
    y: Tensor,
    *,
    method: Literal["extended", "sigma"] = "extended",
    sigma_points: Sequence[float] | None = None,
) -> tuple[Gaussian, Tensor]:
    """The law of the state given `y`, `[..., m]`, and the log-density of `y`. NaN is a gap.

    The rest is as in `predict`. A family is updated by Laplace's approximation under either method.
    """
    rule, x = rule_of(method, sigma_points), _belief(belief, "observation", observation)
    nonlinear_law = isinstance(observation, NonlinearGaussian)
    expect_axes("y", y, "m" if nonlinear_law else observation.matrix.shape[-2])  # type: ignore[union-attr]
    if y.dtype != x.mean.dtype:
        raise TypeError(f"y is {y.dtype}, but belief is {x.mean.dtype}")
    if isinstance(observation, LinearGaussian):
        x, value = linear.updated(x, observation, y)
    elif isinstance(observation, NonlinearGaussian):
        x, value, scores = nonlinear.updated(_spread(x, observation, rule), observation, y, rule)
        warn_beyond_belief(observation, scores)
    else:
        x, value = _with_family(x, observation, y)
    if not _finite(value):
        raise no_density(where(~value.isfinite(), timed=False))
    return x, value


def _with_family(x: Gaussian, law: GeneralizedLinear, y: Tensor) -> tuple[Gaussian, Tensor]:
    signal = matvec(law.matrix, x.mean) + (0 if law.offset is None else law.offset)
    probe = unchecked(law.family, signal.detach())
    batch = broadcast(x.batch_shape, y.shape[:-1], probe.batch_shape[:-1])
    y = y.expand(*batch, -1)
    filled = _within_support(probe, y[..., None, :], y.isnan()[..., None, :])[..., 0, :]
    density = partial(laplace.log_density, law.family, filled=filled, missing=y.isnan())
    x = Gaussian(x.mean.expand(*batch, -1), x.cov_sqrt.expand(*batch, -1, -1))
    return laplace.updated(x, law, density, torch.finfo(y.dtype).eps)


def no_density(place: str) -> NumericalError:
    return NumericalError(
        f"y has no finite density{place}: it is infinite, or the belief or a law is not finite "
        "there, or some combination of the observations has no variance"
    )
