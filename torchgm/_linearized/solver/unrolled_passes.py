"""Passes by the unrolled programs, for many series of a few states on the CPU.

They deal with no hard case. Where they meet one they give None, and an engine takes that pass.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..._algebra.transforms import batched, differentiated, last_derivative, materialized
from ..._engines import dispatch
from ..._engines.problem import PRIOR_AXES, Unavailable
from ..._engines.risk import HARMLESS, exceeds
from .stand_in import StandIn
from .terms import Expansion, Tangent


def _tensors(model: StandIn) -> dict[str, Tensor]:
    """Under the names that the programs know."""
    (moved, before), (seen, now) = model.transition.tangent, model.observation.tangent
    named = dict(zip(PRIOR_AXES, model.initial._parts(), strict=True))
    named |= {"Phi": moved.matrix, "Phi_at": before, "Q_sqrt": moved.noise_sqrt, "u": moved.offset}
    named |= {"C": seen.matrix, "C_at": now, "d": seen.offset, "y": model.y}
    named["R_std" if seen._is_diagonal else "R_sqrt"] = seen._noise
    return {name: x for name, x in named.items() if x is not None}


def _model(tensors: dict[str, Tensor], on_first: bool) -> StandIn:
    """The reverse of `_tensors`."""
    get = tensors.get
    moved = LinearGaussian(tensors["Phi"], tensors["Q_sqrt"], get("u"))
    if "R_std" in tensors:
        seen = LinearGaussian.diagonal(tensors["C"], tensors["R_std"], get("d"))
    else:
        seen = LinearGaussian(tensors["C"], tensors["R_sqrt"], get("d"))
    return StandIn(
        Gaussian(tensors["mean"], tensors["cov_sqrt"], get("flat_basis")),
        Expansion(Tangent(moved, get("Phi_at")), None),
        Expansion(Tangent(seen, get("C_at")), tensors["y"]),
        "auto",
        "x1" if on_first else "x0",
    )


def suits(model: StandIn, steps: int) -> bool:
    """Whether they can serve this model, and over so many steps are worth compiling."""
    if model.transition.noise_moves or model.observation.noise_moves:  # `derivative` leaves it out
        return False
    return dispatch.unrolls(model.engine, _tensors(model), steps)


def _run(program: str, on_first: bool, tensors: dict[str, Tensor], *results: str) -> list[Tensor]:
    from ..._engines.compiled.unrolled.launch import launch  # LLVM is slow to import

    return launch(program, on_first, tensors, *results)


def _try(program: str, model: StandIn, *results: str) -> list[Tensor] | None:
    try:
        found = _run(program, model.prior_on == "x1", _tensors(model), *results)
    except (ImportError, OSError, Unavailable):  # an engine will say why
        return None
    if results[-1] == "risk" and exceeds(found.pop().flatten(), HARMLESS[torch.float64]):
        return None
    # Whatever is not finite reaches the last step.
    return found if all(x.select(model.y.ndim - 2, -1).sum().isfinite() for x in found) else None


def filter(model: StandIn) -> list[Tensor] | None:
    """Under a proper prior, the means of `x_1..x_T`, their deviations, and their factors."""
    found, y = _try("filter", model, "path", "stddev", "factor"), model.y
    return found and [x.narrow(y.ndim - 2, 1, y.shape[-2]) for x in found]


def _gradients(
    tensors: dict[str, Tensor], on_first: bool, wanted: list[str], weight: Tensor
) -> dict[str, Tensor]:
    """Those of `weight` times the log-likelihood, `[...]`, or times the path."""
    axes, gradients = tensors["y"].ndim - 2, {}
    given = tensors if weight.ndim == axes else tensors | {"tilt": weight}
    found = _run("smooth", on_first, given, *(f"d_{name}" for name in wanted))
    for name, x in zip(wanted, found, strict=True):
        if weight.ndim == axes:
            x *= weight.reshape(*weight.shape, *[1] * (x.ndim - axes))
        x = x.squeeze(axes) if name in PRIOR_AXES else x
        gradients[name] = x.sum_to_size(tensors[name].shape)
    return gradients


@torch.enable_grad()
def _by_engine(
    tensors: dict[str, Tensor], on_first: bool, wanted: list[str], weight: Tensor
) -> dict[str, Tensor]:
    """`_gradients` under `vmap`, whose tensors no program can read."""
    leaves = {name: x.detach().requires_grad_(name in wanted) for name, x in tensors.items()}
    model = _model(leaves, on_first)
    of_path = weight.ndim == model.y.ndim
    result = model.path(model.smooth()) if of_path else model.ssm.log_prob(model.y)
    inputs = [leaves[name] for name in wanted]
    found = torch.autograd.grad(result, inputs, weight, materialize_grads=True)
    return dict(zip(wanted, found, strict=True))


class _Result(torch.autograd.Function):
    """The path or the log-likelihood. It comes in a list, or it would go out as a view."""

    @staticmethod
    def forward(
        ctx: Any, value: list[Tensor], on_first: bool, names: list[str], *tensors: Tensor
    ) -> Tensor:
        ctx.on_first, ctx.names = on_first, names
        ctx.save_for_backward(*value, *tensors)
        return value.pop()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        (value, *tensors), wanted = ctx.saved_tensors, compress(ctx.names, ctx.needs_input_grad[3:])
        with torch.no_grad():
            named = dict(zip(ctx.names, tensors, strict=True))
            gradients = _by_engine if batched(weight) else _gradients
            found = gradients(named, ctx.on_first, list(wanted), materialized(weight))
        if torch.is_grad_enabled():
            found = {name: last_derivative(x, value + weight) for name, x in found.items()}
        return None, None, None, *map(found.get, ctx.names)


def _attached(result: Tensor, model: StandIn) -> Tensor:
    tensors = _tensors(model)
    if not differentiated(*tensors.values()):
        return result
    on_first = model.prior_on == "x1"
    return _Result.apply([result.detach()], on_first, list(tensors), *tensors.values())


def smooth(model: StandIn, spread: bool) -> tuple[Tensor, Tensor | None] | None:
    """The means of `x_0..x_T`, `[..., T + 1, n]`, and with `spread` the states' mean variance."""
    found = _try("smooth", model, "path", *["variance"] * spread, "risk")
    if not found:
        return None
    return _attached(found[0], model), found[1] / model.y.shape[-2] if spread else None


def log_prob(model: StandIn) -> Tensor | None:
    """`[...]`."""
    found = _try("smooth", model, "value", "risk")
    return _attached(found[0][..., 0, 0].clone(), model) if found else None


def derivative(model: StandIn) -> Callable[[Tensor], Tensor]:
    """The transposed derivative of a pass at the mode, on packed paths, if no side is a family.

    A tangent that is taken off the mode has the wrong slope, which tilts the posterior. So a pass
    has the derivative `Sigma S`, where `Sigma` is the covariance of the whole path. `S` has a block
    for each step: the second derivatives of the functions, each weighted by what the likelihood
    gains from a rise in its value.
    """
    run, tensors = partial(_run, "smooth", model.prior_on == "x1"), _tensors(model)
    (*batch, T, _), n = model.y.shape, model.initial.mean.shape[-1]

    @cache
    def S() -> Tensor:
        blocks = model.y.new_zeros(*batch, n, n, T + 1).movedim(-1, -3)
        sides = {"d_u": (model.transition, slice(-1)), "d_d": (model.observation, slice(1, None))}
        sides = {name: x for name, x in sides.items() if x[0].tangent.at is not None}
        for (side, steps), gain in zip(sides.values(), run(tensors, *sides), strict=True):
            blocks[..., steps, :, :].add_(side.bend(gain))
        return blocks

    def vjp(weight: Tensor) -> Tensor:
        tilt = materialized(weight).unflatten(-1, (n, T + 1)).mT
        return run(tensors | {"tilt": tilt, "S": S()}, "S_move")[0].mT.flatten(-2)

    return vjp
