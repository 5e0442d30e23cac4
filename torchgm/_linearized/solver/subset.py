"""Some of a batch's series, so that those which have converged cost nothing more."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from ..._algebra.gaussian import Gaussian
from ..._algebra.linear_gaussian import LinearGaussian
from ..laws import GeneralizedLinear, NonlinearGaussian
from .densities import unchecked

Law = TypeVar("Law", bound=LinearGaussian | NonlinearGaussian | GeneralizedLinear)


class Subset:
    """The series in a mask, `[*batch]`, along one batch axis."""

    def __init__(self, mask: Tensor) -> None:
        self.batch, self.rows = mask.shape, mask.nonzero(as_tuple=True)

    def of(self, x: Any, axes: int) -> Any:
        """Their part of `x`, whose last so many axes are not the batch's. It may be shared."""
        if x is None or x.ndim <= axes:
            return x
        return x.expand(*self.batch, *x.shape[x.ndim - axes :])[self.rows]

    def initial(self, law: Gaussian) -> Gaussian:
        return Gaussian(self.of(law.mean, 1), self.of(law.cov_sqrt, 2), self.of(law.flat_basis, 2))

    def law(self, law: Law) -> Law:
        """A function in it must be one that `serves_any_series`."""
        found: Any
        if isinstance(law, NonlinearGaussian):
            found = NonlinearGaussian(law.function, self.of(law.noise_sqrt, 3))
        elif isinstance(law, GeneralizedLinear):
            found = GeneralizedLinear(self.of(law.matrix, 3), law.family, self.of(law.offset, 2))
        else:
            build = LinearGaussian.diagonal if law._is_diagonal else LinearGaussian
            noise = self.of(law._noise, 2 if law._is_diagonal else 3)
            found = build(self.of(law.matrix, 3), noise, self.of(law.offset, 2))
        return found


def serves_any_series(function: Callable[[Tensor], Any], x: Tensor) -> bool:
    """Whether `function`, which takes `x`, `[*batch, T, n]`, holds nothing that has batch axes."""
    try:
        with unchecked():
            found = function(x[(0,) * (x.ndim - 2)][None])
    except (RuntimeError, IndexError, ValueError, AssertionError):
        return False
    return (found.shape if isinstance(found, Tensor) else found.batch_shape)[:-2] == (1,)
