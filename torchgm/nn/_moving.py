"""Which entries of an additive model's matrices depend on its parameters.

The engine can skip the gradient of the others. A block that needs no gradient has none that move.
In any other, all are taken to move, unless the component lists them.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from .._algebra.transforms import as_written
from .._engines.problem import EVERYWHERE, Moving
from ._component import Block, Component, Entries, Listed

FEWEST_STATES = 4  # with fewer, there is nothing to save

_Part = tuple[tuple[int, ...], Entries | None]  # a shape, and its entries; None for all


def diagonal(n: int) -> Entries:
    return tuple(zip(range(n), range(n), strict=True))


@as_written
def moving_entries(parts: Iterable[Component], blocks: Sequence[Block]) -> Moving:
    """For the model that stacks the states of these `blocks`, one of each part."""
    lists = [x._moving() if x._as_declared else Component._moving(x) for x in parts]
    return masks(blocks, lists)


def masks(blocks: Sequence[Block], lists: Sequence[Listed]) -> Moving:
    """The same, from what is listed for each block."""
    found: list[tuple[_Part, ...]] = []
    for block, listed in zip(blocks, lists, strict=True):
        if block.matrix is None:
            continue
        n, own = block.matrix.shape[-1], []
        for x, entries in zip(block[:3], listed, strict=True):
            shape = (n, 0) if x is None else x.shape[-2:]
            own.append((shape, entries if x is not None and x.requires_grad else ()))
        found.append(tuple(own))
    return _masks(tuple(found))


@lru_cache(maxsize=64)
def _masks(blocks: tuple[tuple[_Part, ...], ...]) -> Moving:
    if sum(block[0][0][0] for block in blocks) < FEWEST_STATES:
        return EVERYWHERE
    Phi, Q_sqrt, C = zip(*blocks, strict=True)
    return Moving(_mask(Phi, True), _mask(Q_sqrt, True), _mask(C, False))


def _mask(parts: Sequence[_Part], stacked: bool) -> np.ndarray:
    """The parts lie side by side, and along the diagonal if they are `stacked`."""
    heights, widths = zip(*(shape for shape, _ in parts), strict=True)
    mask, top, left = np.zeros((sum(heights) if stacked else max(heights), sum(widths))), 0, 0
    for (rows, columns), entries in parts:
        own = mask[top : top + rows, left : left + columns]
        for index in [np.s_[:]] if entries is None else entries:
            own[index] = 1
        top, left = top + rows * stacked, left + columns
    return mask
