"""Hamilton's filter in logarithms, which cannot underflow, and the pass back through its shares.

A path `o H + g` leads to the history `g` from the one whose oldest regime is `o`.
"""

import math

from ..runtime.call import Doubles
from ..toolchain.addresses import address_of, claim, integers_at
from ..toolchain.language import routine
from ..toolchain.loops import each
from .call import Sums

_NEVER = -1e300
_SAFE = 1e-200  # a sum above this has lost nothing to underflow


@routine
def _forward(c: Sums, b: int, tape: Doubles) -> None:
    """The tape gets the share of each path in its history, and then that of each last history."""
    T, K, H, older = c.T, c.K, c.H, c.H // c.K
    switches, before, peak, value = c.switches + b * K * K, tape + (T + 1) * H * K, 0.0, 0.0
    odds, chances = tape + T * H * K, tape + (T + 2) * H * K
    for i in each(K * K):
        chances[i] = math.exp(switches[i])
    for h in each(H):
        before[h] = c.first[b * K + h] if h < K else _NEVER
    for t in each(T):
        densities, after = c.densities + (b * T + t) * c.S, c.filtered + (b * T + t) * H
        shares, best, newest = tape + t * H * K, _NEVER, 0
        for h in each(K if c.S == K else 0):
            odds[h] = math.exp(before[h] - peak)
        for r in each(older):
            for j in each(K):
                g, top, total = r * K + j, densities[j], 0.0
                # Where the data depend on the newest regime alone, few logarithms are needed.
                for o in each(K if c.S == K else 0):
                    shares[o * H + g] = odds[o] * chances[o * K + j]
                    total += shares[o * H + g]
                if not total > _SAFE:
                    top, total = _NEVER, 0.0
                    for o in each(K):
                        term = before[o * older + r] + switches[(newest if H > K else o) * K + j]
                        term += densities[o * H + g if c.S > K else g] - peak
                        shares[o * H + g], top = term, term if term > top else top
                    for o in each(K):
                        shares[o * H + g] = math.exp(shares[o * H + g] - top)
                        total += shares[o * H + g]
                for o in each(K):
                    shares[o * H + g] *= 1 / total
                after[g] = top + math.log(total)
                best = after[g] if after[g] > best else best
            newest = newest + 1 if newest + 1 < K else 0
        before, peak, value = after, best, value + best
    last, total = tape + T * H * K, 0.0
    for g in each(H):
        total += math.exp(before[g] - peak)
    for g in each(H):
        last[g] = math.exp(before[g] - peak) / total
    c.value[b] = value + math.log(total)


@routine
def _backward(c: Sums, b: int, tape: Doubles) -> None:
    """The gradient in a logarithm is the smoothed chance that a sequence uses it."""
    T, K, H, older = c.T, c.K, c.H, c.H // c.K
    counts, after, before = c.by_switches + b * K * K, tape + T * H * K, tape + (T + 1) * H * K
    for done in each(T):
        t = T - 1 - done
        shares, chances = tape + t * H * K, c.by_densities + (b * T + t) * c.S
        for o in each(K):
            newest = 0
            for r in each(older):
                total = 0.0
                for j in each(K):
                    g = r * K + j
                    chance = after[g] * shares[o * H + g]
                    chances[o * H + g if c.S > K else g] += chance
                    counts[(newest if H > K else o) * K + j] += chance
                    total += chance
                before[o * older + r] = total
                newest = newest + 1 if newest + 1 < K else 0
        after, before = before, after
    for h in each(K):
        c.by_first[b * K + h] = after[h]


def run(c: Sums) -> None:
    """What each thread runs."""
    counters = integers_at(address_of(c))
    thread = claim(counters)
    tape = c.tape + thread * (c.T + 3) * c.H * c.K
    b = claim(counters + 1) if thread < c.threads else c.series
    while b < c.series:
        _forward(c, b, tape)
        if c.smooth:
            _backward(c, b, tape)
        b = claim(counters + 1)
