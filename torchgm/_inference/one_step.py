"""One-step predictions and the last state's law, where they need no law of every step."""

from torch import Tensor

from .._algebra.errors import NumericalError
from .._algebra.gaussian import Gaussian
from .._algebra.linalg import triangularize
from .._algebra.transforms import as_written
from .._engines import dispatch, series
from .._engines.dispatch import Request
from .._engines.problem import SparseLaws
from . import filtering
from .filtering import Filter
from .moments import Moments


@as_written
def predictions(request: Request) -> SparseLaws | None:
    """Of each entry of `y` given those before it, without a gradient, if the kernel serves."""
    return dispatch.sparse_laws(request, "predictions")


def last_law(request: Request) -> Gaussian:
    """That of `x_T` given `y`. Under a flat prior it is in float64."""
    if (found := dispatch.sparse_laws(request, "last law")) and found.sound.all():
        return Gaussian(found.mean, triangularize(found.spread))
    if filtering.has_flat_prior(request.problem) and (ran := dispatch.smoothed_last_law(request)):
        started, wide = ran
        moments = Moments(wide, started, Filter, ("mean", "final.cov"))
        return moments.law("final.", moments["mean"][..., -1, :])
    return filtering.without_absent(filtering.run(request)[1][-1].last)


@as_written
def residuals(request: Request) -> Tensor:
    """Those of the `Filter`, which would take the first steps under a flat prior in torch."""
    y = request.problem.y
    found = y.shape[-1] == 1 and request.problem.flat_basis is not None and predictions(request)
    if found:
        result = ((y - found.mean) / found.spread).to(y.dtype)
        rows = (~found.sound).flatten().nonzero()[:, 0]
        try:
            if len(rows):
                rest = series.select(series.in_a_row(request.problem, request.batch), rows)
                result[~found.sound] = Filter(Request(rest, rows.shape, request.engine)).residuals
            return result
        except NumericalError:  # which must count the series as the caller does
            pass
    return Filter(request).residuals
