"""The recursions of `sequential.py` as associative scans, in depth `O(log T)`.

Steps `s+1..t` together act as one step: they give a likelihood of `x_s`, and a law of `x_t` given
`x_s` and their data. Two such segments join by the same update that a single step takes.
"""

from typing import NamedTuple

from torch import Tensor

from .._algebra.gaussian import Gaussian
from .._algebra.likelihood import Likelihood
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.steps import (
    as_evidence,
    compose,
    compressed,
    condition,
    propagate,
    pull_back,
    trimmed,
)
from . import sequential
from .chain import Chain, flip
from .risk import grew, peak, risk
from .scan import fold, scan

# The value alone works through blocks of about this many numbers, so its memory is bounded.
BLOCK = 2**23


class Segment(NamedTuple):
    """Steps `s+1..t`."""

    likelihood: Likelihood  # h_{s+1:t|s}
    transition: LinearGaussian  # x_t given x_s and y_{s+1:t}


def _segments(chain: Chain, steps: slice = slice(None)) -> Segment:
    update = condition(*chain.step(steps))
    return Segment(update.likelihood, update.posterior)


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


def likelihoods(chain: Chain) -> Likelihood:
    """`h_{t+1:T|t}` for `t = 0..T`."""
    join, segments = _Joiner(chain).backward, flip(_segments(chain))
    return flip(scan(join, _step_back, chain.nothing_seen(), segments, chain.length))


def initial_likelihood(chain: Chain) -> tuple[Likelihood, Tensor]:
    """`h_{1:T|0}`, and the `peak` on the way to it."""
    h, joiner = chain.nothing_seen(), _Joiner(chain)
    block = max(BLOCK // max(chain.series * sum(chain.observation.matrix.shape[-2:]) ** 2, 1), 2)
    for stop in range(chain.length, 0, -block):
        start = max(stop - block, 0)
        segments = flip(_segments(chain, slice(start, stop)))
        h = fold(joiner.backward, _step_back, h, segments, stop - start)
        joiner.peak = joiner.peak.maximum(peak(h))
    return h, joiner.peak


def marginals(initial: Gaussian, transitions: LinearGaussian) -> Gaussian:
    """The laws of `x_0..x_T` in a Markov chain."""
    return scan(_chained, propagate, initial, transitions, len(transitions.matrix))


def filtered(chain: Chain, start: LinearGaussian) -> LinearGaussian:
    """The laws of `x_t` given `y_{1:t}` and the input of `start`, for `t = 0..T`."""
    joiner = _Joiner(chain)
    laws = scan(joiner.forward, _step_forward, compressed(start), _segments(chain), chain.length)
    # Segments hold likelihoods of the future, so they share the backward pass's blind spot.
    if grew(risk(joiner.peak, chain, start.noise_sqrt), chain):
        return sequential.filtered(chain, start)
    return laws
