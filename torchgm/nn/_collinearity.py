"""What the data cannot tell of an input's effect, because other terms can mimic that input."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .._algebra.arrays import cat, eye
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from .._engines.diagnosis import undetermined_allowed
from .._inference.model import GaussMarkov
from ._component import Block
from ._matrices import at_start, block_diagonal
from ._statistics import length


@torch.no_grad()
def beyond_flat(x: Tensor, blocks: Iterable[Block]) -> Tensor:
    """What no choice of the blocks' flat states explains of `x`, `[..., T, k]` with NaN in gaps.

    These are recursive residuals, so their products sum to those of least squares.
    """
    flat = [(b.matrix, b.loading, b.flat_basis) for b in blocks if b.flat_basis is not None]
    if not flat:
        return x
    matrices, loadings, bases = zip(*flat, strict=True)
    basis = at_start(block_diagonal(bases))
    zeros = x.new_zeros(basis.shape[-2], 1)
    ssm = GaussMarkov(
        Gaussian(zeros[:, 0], zeros, flat_basis=basis),
        LinearGaussian(block_diagonal(matrices), zeros),
        LinearGaussian(cat(list(loadings), -1), eye(1, x)),
    )
    with undetermined_allowed():
        return ssm.filter(x.movedim(-1, 0)[..., None]).residuals[..., 0].movedim(0, -1)


def redundant(x: Tensor, noise: Tensor) -> Tensor:
    """`[..., k]`: the inputs that those before them explain, to within their `noise`."""
    z = _in_units(x, noise)
    return torch.linalg.qr(z, mode="r").R.diagonal(0, -2, -1).abs() <= 1


def least_that_fit(slopes: Tensor, x: Tensor, noise: Tensor, size: Tensor) -> Tensor:
    """The slopes `[..., m, k]` that fit as these do, and are least for inputs of this `size`.

    They differ along sums of inputs of which `x` has no more left than `noise`.
    """
    _, norms, directions = torch.linalg.svd(_in_units(x, noise), full_matrices=False)
    size = size[..., None, :]
    void = directions * (norms <= 1)[..., None] * size / noise[..., None, :]
    return slopes - (slopes * size) @ torch.linalg.pinv(void) @ void / size


def _in_units(x: Tensor, noise: Tensor) -> Tensor:
    """With at least `k` rows, and columns whose norm is one at a root mean square of `noise`."""
    z = (x / noise[..., None, :]).nan_to_num() / length(x).sqrt()[..., None, None]
    return torch.nn.functional.pad(z, (0, 0, 0, x.shape[-1]))
