"""The offsets of a dense model, learned as their values at the inputs' mean.

Inputs far from zero would otherwise tie each offset to the input matrices, in a narrow valley.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._entrywise import Real


class Centred(Real, as_declared=True):
    """Numbers of this `size`, less `pull(centre)`: what inputs that stand at `centre` add to it."""

    centre: Tensor

    def __init__(
        self, size: int | tuple[int, ...], input_dim: int, pull: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(*(size if isinstance(size, tuple) else [size]))
        self._pull = pull
        self.register_buffer("centre", torch.zeros(input_dim))

    def decode(self, raw: Tensor) -> Tensor:
        return super().decode(raw) - self._pull(self.centre)

    def encode(self, value: Tensor) -> Tensor:
        return super().encode(value + self._pull(self.centre))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        # A plain `Real`, which these offsets were, is one that is centred at zero.
        state_dict.setdefault(f"{prefix}centre", torch.zeros_like(self.centre))
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)
