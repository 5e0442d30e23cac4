"""The log-likelihood as a node of the autograd graph.

A plain backward pass takes the engine's own gradient. Anything more computes the closed form
again in differentiable torch, which makes the Hessian right.
"""

from typing import Any

import torch
from torch import Tensor

from .._algebra.transforms import (
    as_written,
    batched,
    forward_rule,
    materialized,
    transformed,
)
from .._engines import dispatch
from .._engines.dispatch import Request, TrustedResult, give_way, warn_if_undetermined
from .._engines.plain import blind_spot, gradient
from .._engines.problem import EVERYWHERE, NO_GRADIENT, Evaluated, Moving, Problem, Unavailable


def _remember(
    ctx: Any, trusted: TrustedResult[Evaluated], tensors: tuple[Tensor | None, ...]
) -> None:
    # The value stays out of `ctx`, which it owns.
    ctx.pullback, ctx.request = trusted.result.pullback, trusted.request[1:]
    ctx.blind = trusted.engine is blind_spot
    ctx.save_for_backward(*tensors)


@as_written
def _score(ctx: Any, problem: Problem) -> Problem:
    request = Request(problem, *ctx.request)
    score = blind_spot.score if ctx.blind else request.torch_engine().score
    return score(problem, request.batch)


def _gradients(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
    problem = Problem(*ctx.saved_tensors)  # raises if one was changed in place
    if ctx.pullback is not None and not (torch.is_grad_enabled() or batched(weight)):
        try:
            return ctx.pullback(problem, materialized(weight))
        except Unavailable as reason:
            give_way(ctx.request[1], reason)
    wanted = ctx.needs_input_grad[-len(problem) :]
    return gradient.pullback(_score(ctx, problem), problem, wanted)(problem, weight)


class _Loss(torch.autograd.Function):
    """For plain autograd. `setup_context` would cost a small problem a third of its time."""

    @staticmethod
    def forward(ctx: Any, trusted: TrustedResult[Evaluated], *tensors: Tensor | None) -> Tensor:
        _remember(ctx, trusted, tensors)
        return trusted.result.value

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        return None, *_gradients(ctx, weight)


# `_Loss.apply`, less its preparations for `torch.func`, which cost a small problem a twentieth.
_attach = super(torch.autograd.Function, _Loss).apply  # type: ignore[misc]


class _TransformedLoss(torch.autograd.Function):
    """For `torch.func` and forward mode."""

    generate_vmap_rule = True

    @staticmethod
    def forward(trusted: Any, value: Tensor, *tensors: Tensor | None) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _remember(ctx, inputs[0](), inputs[2:])
        ctx.save_for_forward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        return None, None, *_gradients(ctx, weight)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        batch = ctx.request[0]
        with forward_rule(ctx) as saved:
            pairs = zip(_score(ctx, Problem(*saved)), tangents[2:], strict=True)
            products = [a * b for a, b in pairs if a is not None and b is not None]
            totals = [x.flatten(len(batch)).sum(-1).expand(batch) for x in products]
            return torch.stack(totals).sum(0)


def log_likelihood(request: Request, moving: Moving = EVERYWHERE) -> Tensor:
    """`[*batch]`, differentiable twice."""
    problem, plain, wanted = request.problem, not transformed(), NO_GRADIENT
    if plain and torch.is_grad_enabled():
        wanted = tuple([x is not None and x.requires_grad for x in problem])
    trusted = dispatch.log_likelihood(request, wanted, moving)
    warn_if_undetermined(trusted.result)
    value = trusted.result.value
    if not plain:
        # Behind a function, so that `torch.func` does not take its tensors for inputs.
        value = _TransformedLoss.apply(lambda: trusted, value, *trusted.request.problem)
    elif True in wanted:
        value = _attach(trusted, *trusted.request.problem)
    return value if trusted.request is request else value.to(problem.y.dtype)
