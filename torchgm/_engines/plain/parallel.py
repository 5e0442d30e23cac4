"""The recursions of `sequential.py` as associative scans, in depth `O(log T)`.

Steps `s+1..t` together act as one step: they give a likelihood of `x_s`, and a law of `x_t` given
`x_s` and their data. Two such segments join by the same update that a single step takes.
"""

from typing import NamedTuple

from torch import Tensor

from ..._algebra.gaussian import Gaussian
from ..._algebra.likelihood import Likelihood, product, shortened
from ..._algebra.linear_gaussian import LinearGaussian
from ..._algebra.steps import (
    Update,
    as_evidence,
    compose,
    compressed,
    condition,
    propagate,
    pull_back,
    stacked,
    trimmed,
)
from ..chain import Chain, concatenate, flip, take, tree_map
from ..risk import grew, peak, risk
from . import sequential
from .scan import fold, interleave, scan

# The value alone works through blocks of about this many numbers, so its memory is bounded.
BLOCK = 2**23
# A join costs three steps, so stretches of this many are taken step by step, all side by side.
STRETCH = 4


class Segment(NamedTuple):
    """Steps `s+1..t`."""

    likelihood: Likelihood  # h_{s+1:t|s}
    transition: LinearGaussian  # x_t given x_s and y_{s+1:t}


def _narrowed(law: LinearGaussian, squares: int) -> LinearGaussian:
    """`law`, compressed if its noise is wider than so many squares."""
    n, k = law.noise_sqrt.shape[-2:]
    return compressed(law) if k > squares * n else law


def _segments(chain: Chain, start: int, stop: int, size: int) -> Segment:
    """Each stretch of `size` steps, by a forward filter that is given the state before it."""
    updates: list[Update] = []
    for first in range(start, start + size):
        law, seen = chain.step(slice(first, stop, size))
        updates.append(condition(compose(updates[-1].posterior, law) if updates else law, seen))
    h = product(*(update.likelihood for update in updates))
    return Segment(shortened(h) if size > 1 else h, _narrowed(updates[-1].posterior, 1))


def _chained(first: LinearGaussian, second: LinearGaussian) -> LinearGaussian:
    return compressed(compose(first, second))


def _join(first: Segment, second: Segment) -> Segment:
    update = condition(first.transition, as_evidence(second.likelihood))
    return Segment(
        first.likelihood * update.likelihood, _chained(update.posterior, second.transition)
    )


def _step_back(h: Likelihood, segment: Segment) -> Likelihood:
    return segment.likelihood * pull_back(segment.transition, as_evidence(trimmed(h)))


def _step_forward(law: LinearGaussian, segment: Segment) -> LinearGaussian:
    return _chained(condition(law, as_evidence(segment.likelihood)).posterior, segment.transition)


class _Joiner:
    """`_join`, with a record of how large the likelihoods became."""

    def __init__(self, chain: Chain) -> None:
        self.peak = peak(chain.nothing_seen())

    def forward(self, first: Segment, second: Segment) -> Segment:
        joined = _join(first, second)
        self.peak = self.peak.maximum(peak(joined.likelihood).amax(0))
        return joined

    def backward(self, second: Segment, first: Segment) -> Segment:
        return self.forward(first, second)


def backward(chain: Chain) -> tuple[Likelihood, Update]:
    """`h_{t+1:T|t}` for `t = 0..T`, and each step given all the data from it on."""
    T, nothing = chain.length, chain.nothing_seen()
    size = STRETCH if T > STRETCH else 1
    count = (T - 1) // size  # the first stretch may be short, and nothing needs it as a segment
    h = take(nothing, None)
    if count:
        segments = flip(_segments(chain, T - count * size, T, size))
        h = flip(scan(_Joiner(chain).backward, _step_back, nothing, segments, count))

    # From the end of every stretch at once, back to its start.
    found = {}
    for last in range(T - 1, T - 1 - size, -1):
        transition, seen = chain.step(slice(last % size, None, size))
        update = condition(transition, stacked(seen, take(h, slice(-(last // size + 1), None))))
        h = shortened(update.likelihood)
        found[last % size] = h, update
    futures, updates = tree_map(interleave, *(found[phase] for phase in range(size)))
    return concatenate(futures, take(nothing, None)), updates


def initial_likelihood(chain: Chain) -> tuple[Likelihood, Tensor]:
    """`h_{1:T|0}`, and the `peak` on the way to it."""
    h, joiner, stop = chain.nothing_seen(), _Joiner(chain), chain.length
    block = BLOCK // max(chain.series * sum(chain.observation.matrix.shape[-2:]) ** 2, 1)
    while size := min(STRETCH, stop):
        count = max(min(block, stop) // size, 1)
        segments = flip(_segments(chain, stop - count * size, stop, size))
        h = fold(joiner.backward, _step_back, h, segments, count)
        joiner.peak, stop = joiner.peak.maximum(peak(h)), stop - count * size
    return h, joiner.peak


def marginals(initial: Gaussian, transitions: LinearGaussian) -> Gaussian:
    """The laws of `x_0..x_T` in a Markov chain."""

    def join(first: LinearGaussian, second: LinearGaussian) -> LinearGaussian:
        return _narrowed(compose(first, second), 2)  # one wide QR costs less than three narrow

    return scan(join, propagate, initial, transitions, len(transitions.matrix))


def filtered(chain: Chain, start: LinearGaussian) -> LinearGaussian:
    """The laws of `x_t` given `y_{1:t}` and the input of `start`, for `t = 0..T`."""
    joiner = _Joiner(chain)
    segments = _segments(chain, 0, chain.length, 1)
    laws = scan(joiner.forward, _step_forward, compressed(start), segments, chain.length)
    # Segments hold likelihoods of the future, so they share the backward pass's blind spot.
    if grew(risk(joiner.peak, chain, start.noise_sqrt), chain):
        return sequential.filtered(chain, start)
    return laws
