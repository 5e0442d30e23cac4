"""The Gaussian posterior about the mode."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._algebra.conventions import takes_value
from ..._algebra.gaussian import Gaussian
from ..._engines.chain import cast
from ..._inference.posterior import Posterior


def _narrowed(name: str) -> Any:
    """That member of the exact posterior, with its docstring, in the data's dtype."""
    doc = getattr(Posterior, name).__doc__
    return property(lambda self: cast(getattr(self._exact, name), self._dtype), doc=doc)


class ApproximatePosterior:
    """The law of the path `x_1..x_T` given `y`, in the model that is linearised about the mode.

    Its members are those of an exact posterior, and `mean` is the mode.

    Attributes:
        log_likelihood: `[...]`, as `Linearized.log_prob` gives it without samples.
        iterations: `[...]`, the passes of the smoother that each series took.
    """

    has_rsample = True
    mean: Tensor = _narrowed("mean")
    variance: Tensor = _narrowed("variance")
    stddev: Tensor = _narrowed("stddev")
    cov: Tensor = _narrowed("cov")
    cov_sqrt: Tensor = _narrowed("cov_sqrt")
    lag_one_cov: Tensor = _narrowed("lag_one_cov")
    initial: Gaussian = _narrowed("initial")

    def __init__(
        self, exact: Posterior, log_likelihood: Tensor, iterations: Tensor, dtype: torch.dtype
    ) -> None:
        self._exact, self._dtype = exact, dtype
        self.log_likelihood, self.iterations = log_likelihood.to(dtype), iterations

    def __repr__(self) -> str:
        return f"ApproximatePosterior(mean={list(self.mean.shape)})"

    @property
    def batch_shape(self) -> torch.Size:
        """`[...]`."""
        return self._exact.batch_shape

    @property
    def event_shape(self) -> torch.Size:
        """`[T, n]`."""
        return self._exact.event_shape

    def quantile(self, p: float | Sequence[float] | Tensor) -> Tensor:
        """`[..., T, n]` for one level `p`, and `[P, ..., T, n]` for `P` of them."""
        return self._exact.quantile(p).to(self._dtype)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable paths, `[*sample_shape, ..., T, n]`."""
        return self._exact.rsample(sample_shape).to(self._dtype)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """`rsample`, without derivatives."""
        return self._exact.sample(sample_shape).to(self._dtype)

    @takes_value
    def log_prob(self, x: Tensor) -> Tensor:
        """The log-density of paths: `[..., T, n]` to `[...]`."""
        return self._exact.log_prob(x.to(self._exact.mean.dtype)).to(self._dtype)

    def entropy(self) -> Tensor:
        """The entropy of the path, `[...]`."""
        return self._exact.entropy().to(self._dtype)
