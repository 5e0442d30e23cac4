"""Small parts that the networks share."""

from itertools import pairwise

from torch import Tensor, nn


def within(limit: float, x: Tensor) -> Tensor:
    """`x`, bent smoothly to stay between `-limit` and `limit`."""
    return limit * (x / limit).tanh()


def perceptron(*sizes: int) -> nn.Sequential:
    """Linear layers between these sizes, with a SiLU after each but the last."""
    layers = [x for pair in pairwise(sizes) for x in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])
