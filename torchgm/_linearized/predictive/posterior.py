"""The Gaussian posterior about the mode."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._algebra.conventions import takes_value
from ..._algebra.gaussian import Gaussian
from ..._engines.chain import cast
from ..._inference.posterior import Posterior


class ApproximatePosterior:
    """The law of the path `x_1..x_T` given `y`, in the model that is linearised about the mode.

    Its members are those of an exact posterior, and `mean` is the mode.

    Attributes:
        log_likelihood: `[...]`, as `Linearized.log_prob` gives it without samples.
        iterations: `[...]`, the passes of the smoother that each series took.
    """

    has_rsample = True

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

    @property
    def mean(self) -> Tensor:
        """`[..., T, n]`."""
        return self._exact.mean.to(self._dtype)

    @property
    def variance(self) -> Tensor:
        """`[..., T, n]`."""
        return self._exact.variance.to(self._dtype)

    @property
    def stddev(self) -> Tensor:
        """`[..., T, n]`."""
        return self._exact.stddev.to(self._dtype)

    @property
    def cov(self) -> Tensor:
        """`[..., T, n, n]`."""
        return self._exact.cov.to(self._dtype)

    @property
    def cov_sqrt(self) -> Tensor:
        """`[..., T, n, n]`, lower triangular."""
        return self._exact.cov_sqrt.to(self._dtype)

    @property
    def lag_one_cov(self) -> Tensor:
        """`Cov(x_t, x_{t-1} | y)`, `[..., T, n, n]`."""
        return self._exact.lag_one_cov.to(self._dtype)

    @property
    def initial(self) -> Gaussian:
        """The law of `x_0`."""
        return cast(self._exact.initial, self._dtype)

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
