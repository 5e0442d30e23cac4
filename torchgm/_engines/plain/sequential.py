"""The recursions, one step after another. Read this file to learn the method.

The backward pass gathers what the future says about each state into a likelihood. At `x_0` that
likelihood meets the prior, which gives the marginal likelihood and the posterior of `x_0`. The
forward pass carries that posterior through the posterior's own transitions.
"""

from collections.abc import Iterator

from torch import Tensor

from ..._algebra.gaussian import Gaussian
from ..._algebra.likelihood import Likelihood, shortened
from ..._algebra.linear_gaussian import LinearGaussian
from ..._algebra.steps import Update, compose, compressed, condition, propagate, pull_back, stacked
from ..chain import Chain, stack, take, unstack
from ..risk import peak


def _likelihoods(chain: Chain) -> Iterator[Likelihood]:
    h = chain.nothing_seen()
    for transition, seen in chain.each_step(backward=True):
        h = shortened(pull_back(transition, stacked(seen, h)))
        yield h


def backward(chain: Chain) -> tuple[Likelihood, Update]:
    """`h_{t+1:T|t}` for `t = 0..T`, and each step given all the data from it on."""
    futures = stack([chain.nothing_seen(), *_likelihoods(chain)][::-1])
    # With the likelihoods known, the steps no longer wait for one another.
    transition, seen = chain.step()
    return futures, condition(transition, stacked(seen, take(futures, slice(1, None))))


def initial_likelihood(chain: Chain) -> tuple[Likelihood, Tensor]:
    """`h_{1:T|0}`, and the `peak` on the way to it. Nothing is kept for each step."""
    largest = peak(chain.nothing_seen())
    for h in _likelihoods(chain):
        largest = largest.maximum(peak(h))
    return h, largest


def marginals(initial: Gaussian, transitions: LinearGaussian) -> Gaussian:
    """The laws of `x_0..x_T` in a Markov chain."""
    laws = [initial]
    for transition in unstack(transitions, len(transitions.matrix)):
        laws.append(propagate(laws[-1], transition))
    return stack(laws)


def filtered(chain: Chain, start: LinearGaussian) -> LinearGaussian:
    """The laws of `x_t` given `y_{1:t}` and the input of `start`, for `t = 0..T`."""
    laws = [compressed(start)]
    for transition, seen in chain.each_step():
        laws.append(compressed(condition(compose(laws[-1], transition), seen).posterior))
    return stack(laws)
