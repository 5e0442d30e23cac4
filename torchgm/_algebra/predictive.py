"""The base of the predictive laws that are not Gaussian."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .conventions import takes_value
from .gaussian import Gaussian


class Unsupported(NotImplementedError, ValueError):
    """A law or a forecast was asked for what it does not have."""


class NonGaussian(Gaussian):
    """A law that stands in for a `Gaussian`, whose `mean` and `cov_sqrt` hold only its moments.

    A subclass hands those to the constructor, and overrides what else it has: `quantile`,
    `rsample`, `log_prob`, indexing and `is_discrete`. What it leaves out is refused, where a
    Gaussian's formula would give a wrong number. `law_contract.check_law` tests the result.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={list(self.mean.shape)})"

    def _lacks(self, what: str) -> Unsupported:
        return Unsupported(
            f"{self} is not Gaussian, and has no {what}: use its mean and stddev, or "
            "Gaussian(law.mean, law.cov_sqrt) for a Gaussian with the same moments"
        )

    def _require_gaussian(self, what: str) -> None:
        raise self._lacks(what)

    def __getitem__(self, index: Any) -> Gaussian:
        raise self._lacks("indexing")

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        raise self._lacks("quantiles")

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        raise self._lacks("samples")

    @takes_value
    def log_prob(self, x: Tensor) -> Tensor:
        raise self._lacks("density")
