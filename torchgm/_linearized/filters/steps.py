"""`predict` and `update`: a filter's single steps, for a loop of the user's own."""

from torch import Tensor

from ..._algebra import kalman
from ..._algebra.errors import NumericalError, expect_axes
from ..._algebra.gaussian import Gaussian
from ..._algebra.linalg import compress
from ..._algebra.linear_gaussian import LinearGaussian
from ..._algebra.steps import propagate
from ..._algebra.transforms import anywhere, as_written
from ..._engines.diagnosis import where


@as_written
def predict(belief: Gaussian, transition: LinearGaussian) -> Gaussian:
    """The law of the next state. Nothing has a time axis, and leading axes broadcast."""
    expect_axes("transition.matrix", transition.matrix, "d", belief.mean.shape[-1])
    return propagate(belief, transition)


@as_written
def update(belief: Gaussian, observation: LinearGaussian, y: Tensor) -> tuple[Gaussian, Tensor]:
    """The law of the state given `y`, `[..., m]`, and the log-density of `y`. NaN is a gap."""
    expect_axes("observation.matrix", observation.matrix, "m", belief.mean.shape[-1])
    expect_axes("y", y, observation.matrix.shape[-2])
    belief._require_proper("update")
    x, value = kalman.measurement_update(belief, observation, y, anywhere(y.isnan()))
    if anywhere(bad := ~value.isfinite()):
        raise NumericalError(f"y has no finite density{where(bad, timed=False)}")
    return Gaussian(x.mean, compress(x.cov_sqrt)), value
