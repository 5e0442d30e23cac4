"""Named parameters: a raw tensor for the optimiser, and its value in the data's units."""

import copy
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._algebra.limits import check_limit
from ._traits import Declared

# How near a coefficient gets to the end of an open range. Stationary variances stay finite, in
# float32 too.
LIMIT = 1 - 1e-6
_CONTAINERS = (dict, OrderedDict, set)


def unsaturated(raw: Tensor) -> Tensor:
    """One step back from the flat ends of `tanh` or `exp`, for entries that are out there."""
    return raw.where(raw.abs() < 3, (raw.abs().clamp(max=12) - 1).copysign(raw))


class Quantity(Declared):
    """A parameter that can be given a value or frozen, entry by entry.

    Calling it gives the value ready to broadcast against `(*batch, T)`: of `shape` if it is
    shared, and `[num_series, 1, *shape]` if not. A subclass writes `decode` and `encode`.
    """

    location: Tensor
    scale: Tensor
    requirement = "finite"

    def __init__(self, *shape: int) -> None:
        super().__init__()
        check_limit("entries", f"the shape {list(shape)}", math.prod(shape))
        self.shape = shape
        self.raw = nn.Parameter(torch.zeros(shape))
        self.register_buffer("location", torch.zeros(shape))
        self.register_buffer("scale", torch.ones(shape))
        # Given values are no buffer, so that no change of dtype ever rounds them.
        self._given = torch.full(shape, math.nan, dtype=torch.float64, device="cpu")
        self._frozen = torch.zeros(shape, dtype=torch.bool, device="cpu")
        self._any_frozen = self._all_frozen = False

    def decode(self, raw: Tensor) -> Tensor:
        """The value that a raw tensor stands for."""
        raise NotImplementedError

    def encode(self, value: Tensor) -> Tensor:
        """The inverse of `decode`; not finite where the value is out of range."""
        raise NotImplementedError

    def edge(self, raw: Tensor) -> Tensor | None:
        """Raw values all but on the nearest edge of the range, or None if it has no edge."""
        return None

    def _inward(self, raw: Tensor) -> Tensor:
        """`raw`, with entries so near an edge that their gradient says little moved away a bit."""
        return raw

    def _unstick(self) -> None:
        """Move off any value at which the gradient is zero whatever the data."""

    def forward(self) -> Tensor:
        return self._over_time(self.value)

    @property
    def value(self) -> Tensor:
        """The value, of `shape` or `[num_series, *shape]`."""
        return self._hold(self.decode(self.raw), self._given)

    @property
    def frozen(self) -> Tensor:
        """A mask of the entries that training leaves alone."""
        return self._frozen.to(self.raw.device)

    @property
    def given(self) -> Tensor:
        """The values that the user chose, and NaN elsewhere."""
        return self._given.to(self.raw)

    @torch.no_grad()
    def start(self, value: Tensor | float, scale: Tensor | float | None = None) -> None:
        """Start at `value`, except where one was given. `scale` is a typical change in it."""
        if scale is not None:
            self.scale.copy_(self._like_raw(scale))
        value = torch.where(self.given.isnan(), self._like_raw(value), self.given)
        self.location.copy_(value)
        self.raw.copy_(self.encode(value))

    @torch.no_grad()
    def assign(self, value: Any, *, freeze: bool = False, name: str = "the value") -> None:
        """Set the entries that are not NaN or None, and freeze them if asked."""
        new = _as_float64(value, name)
        try:
            new = new.expand(self.raw.shape)
        except RuntimeError:
            raise ValueError(
                f"{name} must have shape {list(self.raw.shape)}, got {list(new.shape)}"
            ) from None
        chosen = ~new.isnan()
        merged = torch.where(chosen.to(self.raw.device), new.to(self.raw), self.value)
        if not (merged.isfinite().all() and self._admits(merged).all()):
            raise ValueError(f"{name} must be {self.requirement}, got {value}")
        self._record(torch.where(chosen, new, self._given), self._frozen | (chosen & freeze))
        self.raw.copy_(self.encode(merged))

    @torch.no_grad()
    def unfreeze(self) -> None:
        value = self.value.clone()
        self._record(self._given, torch.zeros_like(self._frozen))
        self.raw.copy_(self.encode(value))

    def repeat(self, num_series: int) -> None:
        """Give each of `num_series` series its own copy, in place."""
        shape, axes = self.raw.shape, self.raw.ndim - len(self.shape)
        if axes and shape[0] != num_series:
            raise ValueError(f"this parameter already belongs to a model of {shape[0]} series")
        check_limit("entries", f"num_series={num_series}", num_series * math.prod(self.shape))
        self._map(lambda x: x.expand(num_series, *x.shape[axes:]).clone())

    def select(self, index: Tensor) -> None:
        """Keep only these series, in place."""
        self._map(lambda x: x[index.to(x.device)])

    @torch.no_grad()
    def probe_edge(self, costs_nothing: Callable[[], Tensor]) -> Tensor:
        """Move each free entry to its edge in turn, and mark those where that costs nothing."""
        mask, raw = torch.zeros_like(self.frozen), self.raw.clone()
        edge = None if self._all_frozen else self.edge(raw)
        if edge is not None:
            for index in itertools.product(*map(range, self.shape)):
                entry: Any = (..., *index)
                self.raw[entry] = edge[entry]
                mask[entry] = costs_nothing()
                self.raw.copy_(raw)
        return mask & ~self.frozen

    def __deepcopy__(self, memo: dict[int, Any]) -> "Quantity":
        """The same as the default, which takes longer than a small model's likelihood."""
        memo[id(self)] = new = type(self).__new__(type(self))
        for x in (*self._buffers.values(), self._given, self._frozen):
            if type(x) is Tensor and not x.requires_grad and id(x) not in memo:
                memo[id(x)] = x.clone()
        state = vars(self) if "parametrizations" in self._modules else self.__getstate__()
        new.__setstate__(
            {
                name: copy.deepcopy(x, memo) if type(x) not in _CONTAINERS or x else type(x)()
                for name, x in state.items()
            }
        )
        return new

    def get_extra_state(self) -> Tensor:
        return torch.stack([self._given, self._frozen.double()])

    def set_extra_state(self, state: Tensor) -> None:
        if state.shape[1:] == self.raw.shape:  # otherwise loading fails on `raw`, and says why
            given, frozen = state.to("cpu", torch.float64, copy=True)
            self._record(given, frozen.bool())

    def extra_repr(self) -> str:
        return ", ".join(map(str, self.shape))

    def _admits(self, value: Tensor) -> Tensor:
        return self.encode(value).isfinite()

    def _hold(self, learned: Tensor, given: Tensor) -> Tensor:
        """Frozen entries never read `raw`, so neither weight decay nor momentum moves them."""
        if not self._any_frozen:
            return learned
        return torch.where(self._frozen.to(learned.device), given.to(learned), learned)

    def _over_time(self, value: Tensor) -> Tensor:
        return value.unsqueeze(1) if self.raw.ndim > len(self.shape) else value

    def _like_raw(self, value: Tensor | float) -> Tensor:
        like = self.raw
        return torch.as_tensor(value, dtype=like.dtype, device=like.device).expand_as(like)

    def _record(self, given: Tensor, frozen: Tensor) -> None:
        if bool(frozen.all()) != self._all_frozen:
            self.raw.requires_grad_(self._all_frozen)
        self._given, self._frozen = given, frozen
        self._any_frozen, self._all_frozen = bool(frozen.any()), bool(frozen.all())

    def _map(self, function: Callable[[Tensor], Tensor]) -> None:
        self.raw = nn.Parameter(function(self.raw.detach()), self.raw.requires_grad)
        for name, buffer in list(self.named_buffers()):
            setattr(self, name, function(buffer))
        self._record(function(self._given), function(self._frozen))


# Values for some of a model's quantities. NaN marks the series to which they do not apply.
Start = dict[Quantity, Tensor]


def unstick(model: nn.Module) -> None:
    """Move each quantity off any value at which its gradient is zero whatever the data."""
    for part in model.modules():
        if isinstance(part, Quantity):
            part._unstick()


def inward(quantity: Quantity, raw: Tensor) -> Tensor:
    """`raw`, with each free entry that is near an edge of its range moved away from it."""
    return raw.where(quantity.frozen, quantity._inward(raw))


def raw_for(quantity: Quantity, value: Tensor | float) -> Tensor:
    """The raw tensor that has `value` in all entries that the user left open."""
    return quantity.encode(quantity._like_raw(value).where(quantity.given.isnan(), quantity.value))


def _as_float64(value: Any, name: str) -> Tensor:
    def plain(x: Any) -> Any:
        if isinstance(x, Tensor):
            return x.cpu()  # MPS cannot copy and cast at once
        if isinstance(x, Sequence) and not isinstance(x, str):
            return [plain(item) for item in x]
        return math.nan if x is None else x

    try:
        return torch.as_tensor(plain(value), dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of them, got {value!r}") from None
