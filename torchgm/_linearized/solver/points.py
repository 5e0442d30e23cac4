"""What a model is linearised about, and the same as one vector for each series."""

from typing import NamedTuple

import torch
from torch import Tensor


class ExpansionPoint(NamedTuple):
    """Each part is there only if a term needs it."""

    path: Tensor | None  # [..., T + 1, n]: x_0..x_T, with x_1 twice if the prior is on x_1
    sites: Tensor | None  # [..., T, m]: a family's own number for each observation

    def pack(self, batch: torch.Size) -> Tensor:
        """`[*batch, N]`, with time innermost."""
        parts = [x.mT.expand(*batch, -1, -1).flatten(-2) for x in self if x is not None]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def unpack(self, vector: Tensor) -> "ExpansionPoint":
        """The point like this one that was packed as `vector`."""
        shapes = [x.mT.shape[-2:] for x in self if x is not None]
        chunks = vector.split([shape.numel() for shape in shapes], -1) if shapes[1:] else [vector]
        parts = (x.unflatten(-1, shape).mT for x, shape in zip(chunks, shapes, strict=True))
        return ExpansionPoint(*(None if x is None else next(parts) for x in self))
