"""The Gaussian posterior about the mode."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._algebra.conventions import takes_value
from ..._algebra.gaussian import Gaussian
from ..._engines.chain import cast
from ..._inference.posterior import Posterior
from ..solver.stand_in import StandIn, blank


def _narrowed(name: str, axes: int) -> Any:
    """That member of the exact posterior, with its docstring, in the data's dtype."""
    doc = getattr(Posterior, name).__doc__
    return property(lambda self: self._out(getattr(self._exact, name), axes), doc=doc)


class ApproximatePosterior:
    """The law of the path `x_1..x_T` given `y`, in the model that is linearised about the mode.

    Its members are those of an exact posterior, and `mean` is the mode.

    Attributes:
        log_likelihood: `[...]`, as `Linearized.log_prob` gives it without samples.
        iterations: `[...]`, the passes of the smoother that each series took.
    """

    has_rsample, _lost = True, None
    mean: Tensor = _narrowed("mean", 2)
    variance: Tensor = _narrowed("variance", 2)
    stddev: Tensor = _narrowed("stddev", 2)
    cov: Tensor = _narrowed("cov", 3)
    cov_sqrt: Tensor = _narrowed("cov_sqrt", 3)
    lag_one_cov: Tensor = _narrowed("lag_one_cov", 3)
    initial: Gaussian = _narrowed("initial", 1)

    def __init__(
        self,
        model: StandIn,
        exact: Posterior,
        log_likelihood: Tensor,
        iterations: Tensor,
        dtype: torch.dtype,
    ) -> None:
        self._exact, self._dtype, self._lost = exact, dtype, model.lost
        self.log_likelihood, self.iterations = self._out(log_likelihood, 0), iterations

    def _out(self, x: Any, axes: int) -> Any:
        return cast(blank(x, self._lost, axes), self._dtype)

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
        return self._out(self._exact.quantile(p), 2)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable paths, `[*sample_shape, ..., T, n]`."""
        return self._out(self._exact.rsample(sample_shape), 2)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """`rsample`, without derivatives."""
        return self._out(self._exact.sample(sample_shape), 2)

    @takes_value
    def log_prob(self, x: Tensor) -> Tensor:
        """The log-density of paths: `[..., T, n]` to `[...]`."""
        return self._out(self._exact.log_prob(x.to(self._exact.mean.dtype)), 0)

    def entropy(self) -> Tensor:
        """The entropy of the path, `[...]`."""
        return self._out(self._exact.entropy(), 0)


def as_start(posterior: ApproximatePosterior) -> tuple[Tensor, Tensor]:
    """The means of `x_0` and of the path, which are finite even for a series with no mode."""
    return posterior._exact.initial.mean, posterior._exact.mean
