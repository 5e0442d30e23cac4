"""A filter's two steps for a linear law: compiled where they can be, and otherwise in torch."""

from collections.abc import Callable, Sequence
from functools import cache

from torch import Tensor

from ..._algebra import kalman
from ..._algebra.arrays import broadcast, eye
from ..._algebra.flat import clean_product
from ..._algebra.gaussian import Gaussian
from ..._algebra.linalg import compress, entrywise
from ..._algebra.linear_gaussian import LinearGaussian
from ..._algebra.transforms import anywhere, transformed
from ..._inference.model import GaussMarkov


@cache
def _kernel() -> Callable[..., Sequence[Tensor] | None]:
    try:
        from ..._engines.compiled.unrolled.single_step import step  # LLVM is slow to import
    except (ImportError, OSError):
        return lambda *_: None
    return step


def _compiled(x: Gaussian, law: LinearGaussian, *y: Tensor) -> Sequence[Tensor] | None:
    if not x.mean.is_cpu or transformed():
        return None
    return _kernel()((x.mean, x.cov_sqrt, law.matrix, law._noise, law.offset, *y), law._is_diagonal)


def _square(x: Gaussian, *batches: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """As the kernel gives it: with every batch axis, and a triangular factor."""
    batch, L = broadcast(x.batch_shape, *batches), entrywise(compress(x.cov_sqrt))
    return x.mean.expand(*batch, -1), L.expand(*batch, -1, -1)


def predicted(x: Gaussian, law: LinearGaussian) -> Gaussian:
    """The law of the output of `law`."""
    mean, L = _compiled(x, law) or _square(kalman.time_update(x, law))
    basis = None if x.flat_basis is None else clean_product(law.matrix, x.flat_basis)
    return Gaussian(mean, L, basis)


def updated(x: Gaussian, law: LinearGaussian, y: Tensor) -> tuple[Gaussian, Tensor]:
    """The law of `x` given `y`, and the log-density of `y`, which is not checked."""
    if x.flat_basis is not None:
        still, (C, R_sqrt, d) = eye(x.mean.shape[-1], y), law._parts()
        timed = LinearGaussian(C[..., None, :, :], R_sqrt[..., None, :, :], d[..., None, :])
        ssm = GaussMarkov(x, LinearGaussian(still, 0 * still), timed, prior_on="x1")
        filtered = ssm.filter(y[..., None, :])
        return filtered.final, filtered.log_likelihood
    if found := _compiled(x, law, y):
        return Gaussian(found[0], found[1]), found[2]
    x, value = kalman.measurement_update(x, law, y, anywhere(y.isnan()))
    return Gaussian(*_square(x, value.shape)), value


def triangular(x: Gaussian) -> Gaussian:
    """The same law, with Cholesky's factor."""
    identity = eye(x.mean.shape[-1], x.mean)
    return predicted(x, LinearGaussian(identity, 0 * identity[:, :1]))
