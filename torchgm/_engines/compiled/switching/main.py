"""Kim's filter, and the pass back through it, which repeats each step from the tape of beliefs.

A belief about `x`, and a pair's about `[y; x]`, is a row: its log-weight, mean and covariance. A
pair is conditioned on one entry of `y` after another, which leaves their columns for the pass back.
"""

import math
from dataclasses import dataclass

from ..runtime.call import Doubles
from ..toolchain.addresses import address_of, claim, integers_at
from ..toolchain.language import by_value, inline, routine
from ..toolchain.loops import each
from .call import Kim

_NEVER, _LOG_2PI = -1e300, math.log(2 * math.pi)
_LEAST = 1e-7  # the least variance of an entry of y, as a share of the widest term behind it


@by_value
@dataclass
class _Scratch:
    pairs: Doubles  # `K` of them, and then a cotangent
    switches: Doubles  # [K, K], and then their cotangents
    product: Doubles  # [n]
    widest: Doubles  # [m + n]: so far, the largest term in the variance of each entry


@inline
def _dot(x: Doubles, y: Doubles, count: int) -> float:
    total = 0.0
    for i in each(count):
        total += x[i] * y[i]
    return total


@inline
def _add(y: Doubles, factor: float, x: Doubles, count: int) -> None:
    for i in each(count):
        y[i] += factor * x[i]


@inline
def _clear(x: Doubles, count: int) -> None:
    for i in each(count):
        x[i] = 0.0


@inline
def _normalise(x: Doubles, stride: int, count: int) -> float:
    """Take the logarithm of their sum from some log-weights, and return it."""
    top, total = _NEVER, 0.0
    for i in each(count):
        top = x[i * stride] if x[i * stride] > top else top
    for i in each(count):
        total += math.exp(x[i * stride] - top)
    total = math.log(total)
    for i in each(count):
        x[i * stride] = x[i * stride] - top - total
    return top + total


@routine
def _switches(c: Kim, s: _Scratch, before: Doubles, laws: Doubles) -> None:
    K, n = c.K, c.n
    width = (c.m + n) * (2 * n + 1 + c.m) + K + n
    for i in each(K):
        for j in each(K):
            pull = _dot(laws + ((j + 1) * width - n), before + i * (1 + n + n * n) + 1, n)
            s.switches[i * K + j] = laws[(i + 1) * width - n - K + j] + pull
        if c.feedback:
            _normalise(s.switches + i * K, 1, K)


@routine
def _pairs(c: Kim, s: _Scratch, before: Doubles, law: Doubles, j: int, y: Doubles) -> float:
    """Each belief under the law of regime `j`, given `y`. Returns their log-weight in all."""
    n, d = c.n, c.m + c.n
    for i in each(c.K):
        x, mean = before + i * (1 + n + n * n) + 1, s.pairs + i * (1 + d + d * d) + 1
        V, weight = mean + d, x[-1] + s.switches[i * c.K + j]
        for a in each(d):
            mean[a], size = law[d * n + a] + _dot(law + a * n, x, n), 0.0
            for b in each(n):
                s.product[b] = _dot(law + a * n, x + n + b * n, n)
                # Wide terms may cancel, and a state that has narrowed keeps their rounding error.
                wide = s.widest[c.m + b] if a < c.m else x[n + b * n + b]
                size += law[a * n + b] * law[a * n + b] * wide
            for b in each(a + 1):
                V[a * d + b] = law[d * n + d + a * d + b] + _dot(s.product, law + b * n, n)
            size = size if size > V[a * d + a] else V[a * d + a]
            s.widest[a] = size if size > s.widest[a] else s.widest[a]
        for r in each(c.m):
            if y[r] == y[r]:
                pivot, error = V[r * d + r], y[r] - mean[r]
                inverse = 1 / pivot if pivot > _LEAST * s.widest[r] else math.nan
                weight -= (_LOG_2PI + math.log(pivot) + error * error * inverse) / 2
                for a in each(r + 1, d):
                    gain = V[a * d + r] * inverse
                    mean[a] += gain * error
                    for b in each(r + 1, a + 1):
                        V[a * d + b] -= gain * V[b * d + r]
        mean[-1] = weight
    return _normalise(s.pairs, 1 + d + d * d, c.K)


@routine
def _collapse(c: Kim, s: _Scratch, x: Doubles) -> None:
    """The mean and covariance of the pairs' mixture. Their log-weights become weights."""
    n, m, d = c.n, c.m, c.m + c.n
    _clear(x, n + n * n)
    for i in each(c.K):
        pair = s.pairs + i * (1 + d + d * d)
        pair[0] = math.exp(pair[0])
        _add(x, pair[0], pair + 1 + m, n)
    for i in each(c.K):
        pair = s.pairs + i * (1 + d + d * d)
        mean, V = pair + 1 + m, pair + 1 + d + m * d + m
        for a in each(n):
            for b in each(a + 1):
                x[n + a * n + b] += pair[0] * (V[a * d + b] + (mean[a] - x[a]) * (mean[b] - x[b]))
                x[n + b * n + a] = x[n + a * n + b]


@routine
def _back_through_collapse(c: Kim, pair: Doubles, x: Doubles, by_x: Doubles, by: Doubles) -> None:
    """From the cotangent of a belief to that of one of its pairs. Both are symmetric."""
    n, m, d, weight = c.n, c.m, c.m + c.n, math.exp(pair[0])
    mean, V, slope = pair + 1 + m, pair + 1 + d + m * d + m, by_x[-1]
    _clear(by, 1 + d + d * d)
    for a in each(n):
        pull = 0.0
        for b in each(n):
            entry = by_x[n + a * n + b]
            pull += entry * (mean[b] - x[b])
            slope += entry * (V[a * d + b if b < a else b * d + a] - x[n + a * n + b])
            by[1 + d + (m + a) * d + m + b] = weight * entry
        slope += (by_x[a] + pull) * (mean[a] - x[a])
        by[1 + m + a] = weight * (by_x[a] + 2 * pull)
    by[0] = weight * slope


@routine
def _back_through_update(c: Kim, pair: Doubles, y: Doubles, by_y: Doubles, by: Doubles) -> None:
    d = c.m + c.n
    V, g, G = pair + 1 + d, by + 1, by + 1 + d
    for done in each(c.m):
        r = c.m - 1 - done
        if y[r] == y[r]:
            inverse = 1 / V[r * d + r]
            score, along, square = (y[r] - pair[1 + r]) * inverse, 0.0, 0.0
            for a in each(r + 1, d):
                pull = 0.0
                for b in each(r + 1, d):
                    pull += G[a * d + b] * V[b * d + r] * inverse
                along += g[a] * V[a * d + r] * inverse
                square += pull * V[a * d + r] * inverse
                G[a * d + r] = G[r * d + a] = g[a] * score / 2 - pull
            G[r * d + r] = square - along * score + by[0] * (score * score - inverse) / 2
            g[r] = by[0] * score - along
            by_y[r] -= g[r]


@routine
def _back_through_prediction(
    c: Kim, row: Doubles, x: Doubles, law: Doubles, by: Doubles, by_x: Doubles, by_law: Doubles
) -> None:
    n, d = c.n, c.m + c.n
    by_x[-1] += by[0]
    _add(by_law + d * n, 1.0, by + 1, d + d * d)
    for a in each(d):
        _clear(row, n)
        for b in each(d):
            _add(row, by[1 + d + a * d + b], law + b * n, n)
        _add(by_x, by[1 + a], law + a * n, n)
        for b in each(n):
            by_law[a * n + b] += by[1 + a] * x[b] + 2 * _dot(row, x + n + b * n, n)
            _add(by_x + n + b * n, law[a * n + b] / 2, row, n)
            _add(by_x + n + b * n, row[b] / 2, law + a * n, n)


@routine
def _backward(c: Kim, s: _Scratch, series: int, tape: Doubles) -> None:
    K, n, d = c.K, c.n, c.m + c.n
    size, width, rows = 1 + n + n * n, d * (n + 1 + d) + K + n, c.T if c.varies else 1
    by_after, by_before = tape + (c.T + 1) * K * size, tape + (c.T + 2) * K * size
    by, by_switches = s.pairs + K * (1 + d + d * d), s.switches + K * K
    _clear(by_after, K * size)
    for j in each(K):
        by_after[j * size] = math.exp(tape[(c.T * K + j) * size])
    for done in each(c.T):
        t = c.T - 1 - done
        before, step = tape + t * K * size, (series * c.T + t) * c.m
        place = (series * rows + t * c.varies if t else series) * K * width
        laws, by_laws = (c.laws if t else c.first) + place, (c.by_laws if t else c.by_first) + place
        _clear(by_before, K * size)
        _clear(s.widest, d)
        _switches(c, s, before, laws)
        for j in each(K):
            law, by_law = laws + j * width, by_laws + j * width
            _pairs(c, s, before, law, j, c.y + step)
            for i in each(K):
                pair, x, by_x = s.pairs + i * (1 + d + d * d), i * size + 1, j * size + 1
                _back_through_collapse(c, pair, before + K * size + by_x, by_after + by_x, by)
                _back_through_update(c, pair, c.y + step, c.by_y + step, by)
                _back_through_prediction(c, s.product, before + x, law, by, by_before + x, by_law)
                by_switches[i * K + j] = by[0]
        for i in each(K):
            for j in each(K):
                slope, pull = by_switches[i * K + j], (j + 1) * width - n
                if c.feedback:
                    slope -= math.exp(s.switches[i * K + j]) * by_before[i * size]
                    _add(by_laws + pull, slope, before + i * size + 1, n)
                    _add(by_before + i * size + 1, slope, laws + pull, n)
                by_laws[(i + 1) * width - n - K + j] += slope
        by_after, by_before = by_before, by_after


@routine
def _forward(c: Kim, s: _Scratch, series: int, tape: Doubles) -> float:
    K, n, d, value = c.K, c.n, c.m + c.n, 0.0
    size, width, rows = 1 + n + n * n, d * (n + 1 + d) + K + n, c.T if c.varies else 1
    _clear(s.widest, d)
    _clear(tape, K * size)
    _normalise(tape, size, K)
    for t in each(c.T):
        before, after = tape + t * K * size, tape + (t + 1) * K * size
        place = (series * rows + t * c.varies if t else series) * K * width
        laws, y = (c.laws if t else c.first) + place, c.y + (series * c.T + t) * c.m
        _switches(c, s, before, laws)
        for j in each(K):
            after[j * size] = _pairs(c, s, before, laws + j * width, j, y)
            _collapse(c, s, after + j * size + 1)
        value += _normalise(after, size, K)
    return value


def run(c: Kim) -> None:
    """What each thread runs."""
    counters, K, n, d = integers_at(address_of(c)), c.K, c.n, c.m + c.n
    thread = claim(counters)
    tape = c.memory + thread * c.room
    pairs = tape + (c.T + 3) * K * (1 + n + n * n)
    switches = pairs + (K + 1) * (1 + d + d * d)
    s = _Scratch(pairs, switches, switches + 2 * K * K, switches + 2 * K * K + n)
    series = claim(counters + 1) if thread < c.threads else c.series
    while series < c.series:
        c.value[series] = _forward(c, s, series, tape)
        if c.gradient:
            _backward(c, s, series, tape)
        series = claim(counters + 1)
