"""The Markov chain of the regimes, and the exact sum over all its sequences.

Chances are held as logarithms. A *history* is the last few regimes as the digits of one index in
base `K`, with the newest last. The arguments of the sums are:

first      `[..., K]`, of the regime before the first step
switches   `[..., K, K]`
densities  `[..., T, S]`, of each step's data given each history, with every batch axis
"""

from typing import Any

import torch
from torch import Tensor

from .._algebra.arrays import eye
from .._algebra.errors import NumericalError
from .._algebra.transforms import anywhere, differentiated
from .._engines import dispatch
from .._engines.diagnosis import where

NEVER = -1e30  # stands for the logarithm of zero, whose differences and gradients would be NaN


def logarithm(chances: Tensor) -> Tensor:
    """A chance of zero gets `NEVER`, and no gradient."""
    never = chances <= 0
    return chances.masked_fill(never, 1).log().masked_fill(never, NEVER)


def finite(x: Tensor, axes: int = 0, timed: bool = False) -> Tensor:
    """`x`, which has so many axes beyond those of the batch and, if `timed`, of the steps."""
    if anywhere(bad := ~x.isfinite()):
        place = where(bad.flatten(-axes).any(-1) if axes else bad, timed=timed)
        raise NumericalError(
            f"y has no finite density{place}: it is infinite, a parameter is not finite, or some "
            "regime predicts it with no noise"
        )
    return x


def stationary(chances: Tensor) -> Tensor:
    """The share of time in each regime, in the long run: `[..., K, K]` to `[..., K]`."""
    K, absent = chances.shape[-1], anywhere(chances == 0)
    if K == 2 and not absent:
        entering = chances.flip(-2).diagonal(0, -2, -1)
        return entering / entering.sum(-1, keepdim=True)
    moves = chances * (1 - eye(K, chances))
    rates = moves - moves.sum(-1).diag_embed()
    unit = moves.detach().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(moves.dtype).tiny)
    shares = torch.linalg.solve_ex((rates / unit).mT + 1, torch.ones_like(rates[..., :1]))[0]
    if not absent:
        return shares[..., 0]
    reached = (torch.linalg.matrix_power((chances > 0) + eye(K, chances), K) > 0).all(-2)
    if anywhere(~reached.any(-1)):
        raise NumericalError(
            "some regimes never lead to each other, so there is no one stationary law for the "
            "first: let them switch, or give JumpMarkov a first_regime"
        )
    return shares[..., 0] * reached


def extended(histories: Tensor, switches: Tensor) -> Tensor:
    """The weight of each history followed by each regime: `[..., H]` to `[..., H, K]`."""
    K = switches.shape[-1]
    if histories.shape[-1] == switches.shape[-2]:
        return histories[..., None] + switches
    return (histories.unflatten(-1, (-1, K, 1)) + switches[..., None, :, :]).flatten(-3, -2)


def _in_torch(first: Tensor, switches: Tensor, densities: Tensor) -> tuple[Tensor, Tensor]:
    K = first.shape[-1]
    H, terms, rows = max(densities.shape[-1] // K, K), [], []
    weights = torch.nn.functional.pad(first, (0, H - K), value=NEVER)
    for density in densities.unflatten(-1, (-1, K)).unbind(-3):
        paths = (extended(weights, switches) + density).flatten(-2)
        weights = paths.unflatten(-1, (K, H)).logsumexp(-2)
        terms.append(weights.logsumexp(-1))
        rows.append(weights := weights - terms[-1][..., None])
    return torch.stack(terms, -1).sum(-1), torch.stack(rows, -2)


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, found: list[Tensor], *given: Tensor) -> Tensor:
        ctx.save_for_backward(*given, *found[2:])
        return found[0].clone()

    @staticmethod
    def backward(ctx: Any, by: Tensor) -> Any:
        given, found = ctx.saved_tensors[:3], ctx.saved_tensors[3:]
        if torch.is_grad_enabled():  # a higher derivative may follow
            # Aliases, or the gradient in one would count its effect on the others.
            own = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in given]
            return None, *torch.autograd.grad(_in_torch(*own)[0], own, by, create_graph=True)
        return None, by[..., None] * found[0], *(by[..., None, None] * x for x in found[1:])


def log_likelihood(*given: Tensor) -> Tensor:
    """`[...]`, from `first`, `switches` and `densities`."""
    if not (found := dispatch.over_regimes("regimes", *given, differentiated(*given))):
        return _in_torch(*given)[0]
    return _Sum.apply(found, *given) if differentiated(*given) else found[0]


def filtered(*given: Tensor) -> Tensor:
    """The log-chances of the histories that the next step's data depend on, `[..., T, H]`."""
    found = None if differentiated(*given) else dispatch.over_regimes("regimes", *given, False)
    return finite((found or _in_torch(*given))[1].log_softmax(-1), 2)


@torch.inference_mode(False)
def smoothed(first: Tensor, switches: Tensor, densities: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log-likelihood, the expected number of each switch, and each history's chances."""
    if found := dispatch.over_regimes("regimes", first, switches, densities, True):
        return found[0], found[3], found[4]
    each = switches.expand(*densities.shape[:-2], -1, -1)
    own = [x.detach().clone().requires_grad_() for x in (each, densities)]
    with torch.enable_grad():
        value = _in_torch(first.detach().clone(), *own)[0]
        counts, chances = torch.autograd.grad(value.sum(), own)
    return value.detach(), counts, chances
