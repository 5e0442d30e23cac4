"""What the zeros of a series mean. Series are `[B, T, 1]`, and NaN where missing."""

import torch
from torch import Tensor

from .profile import phases

_CHANCE = 0.01  # below which a run of zeros is no accident
_CLOSING = 0.01  # how likely a time of the season is to close, before the data are seen
_FEWEST_SALES, _FEWEST_WITHOUT = 3, 8  # values above zero, to judge a run by; and with no zero


class Zeros:
    """The runs of zeros that are too long for chance, in series that are never negative.

    Attributes:
        explained: `[B, T, 1]`: the steps before a launch, after an end, closed, or in a pause.
        kinds: `[B]` by name: which series have each of those.
    """

    def __init__(self, y: Tensor, periods: list[float]) -> None:
        y = y.where(~(y < 0).any(1, keepdim=True), torch.nan)
        zero, sold, sales = y == 0, y > 0, _count(y > 0)
        first, last = sold.cumsum(1) == 0, sold.flip(1).cumsum(1).flip(1) == 0
        inner = zero & ~first & ~last
        runs = _so_far(inner, sold) + _so_far(inner.flip(1), sold.flip(1)).flip(1) - 1
        longest = (runs * inner).amax(1, keepdim=True)
        first, last = (
            edge & (run > 2 * longest) & _unlikely(run, _count(inner), sales)
            for edge in (first, last)
            for run in [_count(edge & zero)]
        )
        self._since_end = _count(last & zero).double() / max(2, min(periods, default=0) / 4)
        self._closed: list[tuple[float, Tensor]] = []
        closed = torch.zeros_like(zero)
        for period in (x for x in periods if x < y.shape[1]):
            closed |= self._find_closed(zero & ~(first | last | closed), sold, period) & ~sold
        inner = inner & ~closed
        zeros = _count(inner)
        paused = inner & _unlikely(runs, (zeros - runs).clamp(min=0), sales, tries=sales)
        paused &= (3 * runs >= zeros) & (runs <= zeros) & (4 * zeros <= sales)
        self.explained = first | last | closed | paused
        kinds = {"discontinued": last, "closed": closed, "paused": paused, "launched": first}
        self.kinds = {name: x.any((1, 2)) for name, x in kinds.items()}

    def chance_open(self, steps: Tensor) -> Tensor:
        """At `steps`, `[B, H]`: that sales are back. It falls with the cube of the run of zeros."""
        runs = self._since_end.expand(*steps.shape, 1)
        for period, closed in self._closed:
            runs = runs.maximum(closed.gather(1, phases(steps, period)[..., None]))
        return 1 / (1 + runs**3)

    def _find_closed(self, zero: Tensor, sold: Tensor, period: float) -> Tensor:
        """Times of the season whose last values are all zero."""
        steps = torch.arange(zero.shape[1], device=zero.device)
        phase, steps = phases(steps, period)[:, None].expand_as(zero), steps[:, None]
        none = phase.new_full((len(zero), int(period) + 1, 1), -1)
        latest = none.scatter_reduce(1, phase, steps.where(sold, -1), "amax")
        since = zero & (steps > latest.gather(1, phase))
        runs = (0 * none).scatter_add(1, phase, since.long())
        others = zero & ~(since & (runs > 1).gather(1, phase))
        runs = runs * _unlikely(runs, _count(others), _count(sold), tries=period / _CLOSING)
        zeros, sales = ((0 * none).scatter_add(1, phase, x.long()) for x in (zero, sold))
        # Nor may that time have been slow all along.
        runs = runs * (period * ((zeros - runs) / (zeros - runs + sales + 1)) ** runs < _CHANCE)
        self._closed.append((period, runs.double()))
        return (runs > 0).gather(1, phase)


def _count(mask: Tensor) -> Tensor:
    return mask.sum(1, keepdim=True)


def _so_far(zero: Tensor, sold: Tensor) -> Tensor:
    """The number of zeros since the last sale."""
    total = zero.cumsum(1)
    return total - total.where(sold, 0).cummax(1).values


def _unlikely(run: Tensor, zeros: Tensor, sales: Tensor, tries: Tensor | float = 1) -> Tensor:
    """Whether so many zeros in a row are out of keeping with the other values."""
    rare = tries * ((zeros + 1) / (zeros + sales + 2)) ** run < _CHANCE
    return (run > 1) & (sales >= _FEWEST_SALES) & (rare | (zeros == 0) & (sales >= _FEWEST_WITHOUT))
