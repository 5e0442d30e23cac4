"""Whole paths of a Markov chain, in the public layout `[*batch, T, ...]`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._algebra.arrays import broadcast, cat, widen
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from .._engines.chain import time_first
from .._engines.plain.scan import affine
from .deferred import EVENT_AXES, Deferred, field, mapped


def _axis(x: Tensor, event_axes: int, steps: int) -> Tensor:
    """`x` with a time axis of full length."""
    return x.expand(*broadcast(x.shape[:-event_axes], (steps,)), *x.shape[-event_axes:])


def with_first(first: Tensor, x: Tensor, event_axes: int, steps: int) -> Tensor:
    """`x` with `first`, which has no time axis, in place of its first step."""
    axis = -event_axes - 1
    rest = _axis(x, event_axes, steps).narrow(axis, 1, steps - 1)
    if rest.stride(axis) == 1:  # keep time innermost in memory
        return cat([first.unsqueeze(-1), rest.movedim(axis, -1)], -1).movedim(-1, axis)
    return cat([first.unsqueeze(axis), rest], axis)


def with_first_law(first: LinearGaussian, law: LinearGaussian, steps: int) -> LinearGaussian:
    """`with_first` for each field."""
    (A, L, a), (Phi, Q_sqrt, u) = first._parts(), law._parts()
    width = max(L.shape[-1], Q_sqrt.shape[-1])
    return LinearGaussian(
        with_first(A, Phi, 2, steps),
        with_first(widen(L, width), widen(Q_sqrt, width), 2, steps),
        with_first(a, u, 1, steps),
    )


def at(x: Gaussian, index: int | slice) -> Gaussian:
    """Index the time axis."""
    basis = None if x.flat_basis is None else x.flat_basis[..., index, :, :]
    return Gaussian(x.mean[..., index, :], x.cov_sqrt[..., index, :, :], basis)


def one_step(x: Gaussian) -> Gaussian:
    """`x` with a time axis of length one."""
    basis = None if x.flat_basis is None else x.flat_basis.unsqueeze(-3)
    return Gaussian(x.mean.unsqueeze(-2), x.cov_sqrt.unsqueeze(-3), basis)


def joined(laws: Sequence[Gaussian], with_basis: bool = True) -> Gaussian:
    """Runs of steps, one after another. Their flat basis is large, and may be left out."""

    def join(name: str, *fields: Tensor) -> Tensor:
        width = max(x.shape[-1] for x in fields)
        return cat([widen(x, width) for x in fields], -EVENT_AXES[name] - 1)

    if len(laws) == 1:
        return laws[0]
    basis = None
    if with_basis and any(x.flat_basis is not None for x in laws):
        bases = (x.mean[..., None][..., :0] if x.flat_basis is None else x.flat_basis for x in laws)
        basis = join("factor", *bases)
    return mapped(join, cat([x.mean for x in laws], -2), basis, *laws)


def _before(first: Any, factors: Tensor) -> Tensor:
    width = max(first.shape[-1], factors.shape[-1])
    return cat([widen(first, width).unsqueeze(-3), widen(factors[..., :-1, :, :], width)], -3)


def previous(initial: Gaussian, states: Gaussian) -> Deferred:
    """The laws of `x_0..x_{T-1}`, from those of `x_0` and of `x_1..x_T`. Any factor will do."""
    return Deferred(
        cat([initial.mean.unsqueeze(-2), states.mean[..., :-1, :]], -2),
        {"factor": lambda: _before(field(initial, "factor"), field(states, "factor"))},
        None if states.flat_basis is None else _before(initial.flat_basis, states.flat_basis),
    )


class Sampler:
    """Draws many paths at once. They stand in columns, so that no matrix is copied for each."""

    def __init__(self, sample_shape: Sequence[int], batch: torch.Size, steps: int) -> None:
        self.sample_shape, self.batch, self.steps = tuple(sample_shape), batch, steps
        self.count = math.prod(sample_shape)

    def _noise(self, mean: Tensor, L: Tensor, *steps: int) -> Tensor:
        shape = (*self.batch, *steps, L.shape[-1], self.count)
        return mean.unsqueeze(-1) + L @ torch.randn(shape, dtype=L.dtype, device=L.device)

    def states(self, initial: Gaussian, transition: LinearGaussian) -> Tensor:
        """`x_1..x_T`, as `[*batch, T, n, count]`."""
        initial._require_proper("samples")
        Phi, Q_sqrt, u = transition._parts()
        x = self._noise(initial.mean, initial.cov_sqrt)
        drive = time_first(self._noise(u, Q_sqrt, self.steps), self.batch, 2)
        return affine(x, time_first(Phi, self.batch, 2), drive)[1:].movedim(0, -3)

    def observations(self, states: Tensor, observation: LinearGaussian) -> Tensor:
        """`y_1..y_T`, as `[*batch, T, m, count]`."""
        C, R_sqrt, d = observation._parts()
        return C @ states + self._noise(d, R_sqrt, self.steps)

    def public(self, columns: Tensor) -> Tensor:
        """`[*sample_shape, *batch, T, d]`."""
        return columns.movedim(-1, 0).reshape(*self.sample_shape, *columns.shape[:-1])
