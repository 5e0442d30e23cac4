"""Draws that are the same each time, and leave torch's random state and other threads alone."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# All that `torch.distributions` draws with. It has no way to pass them a generator.
_SAMPLERS = {"rand", "randn", "normal", "poisson", "binomial", "bernoulli", "multinomial"}
_SAMPLERS |= {"normal_", "uniform_", "exponential_", "cauchy_"}
_SAMPLERS |= {"_standard_gamma", "_sample_dirichlet"}


class Seeded(TorchFunctionMode):
    """Within it, this thread draws from generators of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._generators: dict[torch.device, torch.Generator] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if getattr(func, "__name__", "") in _SAMPLERS and kwargs.get("generator") is None:
            held = args[0].device if args and isinstance(args[0], Tensor) else None
            device = torch.device(held or kwargs.get("device") or torch.get_default_device())
            if device not in self._generators:
                self._generators[device] = torch.Generator(device).manual_seed(0)
            kwargs = kwargs | {"generator": self._generators[device]}
        return func(*args, **kwargs)
