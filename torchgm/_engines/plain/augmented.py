"""The forward filter under a flat prior.

It runs given the flat coordinates `delta`, in which every mean is affine, and gathers the
likelihood of `delta` on the side. No direction is ever given a large finite variance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._algebra.arrays import row_norms
from ..._algebra.flat import FlatPosterior, clean_product
from ..._algebra.gaussian import Gaussian
from ..._algebra.likelihood import Likelihood
from ..._algebra.linalg import solve, triangularize
from ..._algebra.linear_gaussian import LinearGaussian
from ..._algebra.steps import (
    Update,
    column_scale,
    compose,
    condition,
    integrate,
    noise_array,
    propagate,
)
from ..._algebra.transforms import anywhere
from ..chain import Chain, concatenate, take, tree_map
from .backward_forward import Recursions
from .scan import scan


def resolution(chain: Chain, basis: Tensor) -> Tensor:
    """How far each column of `basis` must move `x_0` to show in the first data, `[..., 1, q]`.

    It is infinite for a column that they do not see.
    """
    counts = (~chain.y.isnan()).any(-1).cumsum(0)
    enough = counts[-1].clamp(max=2 * basis.shape[-2])
    basis, largest = basis.detach(), basis.new_zeros(basis.shape[-1])
    for t in range(chain.length):
        transition, seen = tree_map(Tensor.detach, chain.step(t))
        basis = transition.matrix @ basis
        G = solve(triangularize(noise_array(transition, seen)), seen.H)
        early = (counts[t] <= enough).unsqueeze(-1)
        largest = largest.maximum(column_scale(G, basis).where(early, 0))
        if not anywhere(counts[t] < enough):
            break
    return 1 / largest.unsqueeze(-2)


def flat_noise(chain: Chain, basis: Tensor) -> Tensor:
    """Standard deviations, `[..., 1, q]`, for noise that may be added along a flat `basis`.

    Such noise leaves the prior as it is. It makes the filter correct those directions, so that a
    growing mode cannot blow up their coefficients.
    """
    return resolution(chain, basis).nan_to_num(nan=0, posinf=0)


class Augmented(NamedTuple):
    """The filter given `delta`, time first."""

    laws: LinearGaussian  # x_t given delta and y_{1:t}, t = 0..T
    steps: Update  # its likelihoods are those of delta, given each y_t and the earlier ones
    array: Tensor  # their `noise_array`
    gathered: Likelihood  # of delta, given y_{1:t}, t = 0..T
    scale: Tensor  # for the rank of `gathered`


def run(recursions: Recursions, chain: Chain, start: LinearGaussian) -> Augmented:
    """Filter from `start`, the law of `x_0` given `delta`."""
    laws = recursions.filtered(chain, start)
    transition, seen = chain.step()
    predicted = compose(take(laws, slice(-1)), transition)
    steps = condition(predicted, seen)
    nothing = chain.nothing_seen(start.matrix.shape[-1])
    times = Likelihood.__mul__
    gathered = scan(times, times, nothing, steps.likelihood, chain.length)
    scale = column_scale(steps.G, predicted.matrix).square().cumsum(0).sqrt()
    scale = concatenate(torch.zeros_like(scale[:1]), scale)
    return Augmented(laws, steps, noise_array(predicted, seen), gathered, scale)


def collapse(chain: Chain, augmented: Augmented, basis: Tensor) -> tuple[Gaussian, FlatPosterior]:
    """The filtered laws of `x_0..x_T` and of `delta`, where `x_0` is flat along `basis`."""
    delta = integrate(augmented.gathered, augmented.scale)
    x = propagate(Gaussian(delta.mean, delta.cov_sqrt), augmented.laws)
    # No update moves a free direction, so take it through the transitions alone: there its
    # zeros are exact.
    Phi = chain.transition.matrix
    moved = scan(_then, _then, basis, Phi, chain.length).nan_to_num(nan=0, posinf=1, neginf=-1)
    return Gaussian(x.mean, x.cov_sqrt, clean_product(moved, delta.null_basis)), delta


def _then(first: Tensor, second: Tensor) -> Tensor:
    return clean_product(second, first)


def conditioning(delta: FlatPosterior, scale: Tensor) -> Tensor:
    """The condition number of the likelihood of `delta`, roughly, and free of units."""
    return (row_norms(delta.cov_sqrt.detach()) * scale).amax(-1).nan_to_num(math.inf)


def growth(chain: Chain, laws: LinearGaussian) -> Tensor:
    """How far a state has come to depend on `delta` beyond its first steps' dependence, `[*batch]`.

    The filter cancels that growth again when the data come, and loses as many digits.
    """
    sizes = row_norms(laws.matrix.detach())
    early = sizes[: sizes.shape[-1] + 1].amax(0)
    data_follow = (~chain.y.isnan()).any(-1, keepdim=True).flip(0).cumsum(0).flip(0) > 0
    peak = sizes[1:].where(data_follow, 0).amax(0).maximum(early)
    return (peak / early).where(early > 0, 1).amax(-1).nan_to_num(math.inf)
