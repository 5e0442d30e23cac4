"""The value of each series, and how far it can be trusted."""

import math

from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import eps, lanes, maximum, tiny
from .matrix import Matrix
from .work import Work


@inline
def _largest(w: Work, peaks: Matrix, row: int, series: int) -> float:
    result = 0.0
    for step in each(w.call.block):
        result = maximum(result, peaks.data[row * peaks.down + step * w.pitch + series])
    return result


@routine
def _risk(w: Work, series: int) -> float:
    """As `Evaluated` defines it. It is also high where squares may have underflowed."""
    lane, small = 0 if lanes() == 1 else series, math.sqrt(tiny()) / eps()
    risk = math.inf if w.singular.data[lane] else _largest(w, w.y_peak, 0, series)
    for j in each(w.call.n):
        spread = w.size.data[j * w.size.down + lane]
        size = maximum(_largest(w, w.offset_size, j, series), spread)
        risk = maximum(risk, (w.peak.data[j * w.peak.down + lane] + 1e3 * small) * size)
        if 0 < spread < small:
            risk = math.inf
    return risk


@routine
def write_verdict(w: Work) -> None:
    f = w.call.fields
    for s in each(w.count):
        value = f.value.data + f.value.offsets[s]
        value[0] = w.log_c[s]
        f.risk.data[f.risk.offsets[s]] = _risk(w, s) + 0 * value[0]  # NaN, if that is not finite


@routine
def write_divergence(w: Work) -> None:
    """Its risk is the factor by which `R^-1` may amplify rounding errors in its gradient."""
    f = w.call.fields
    for s in each(w.count if f.divergence.present else 0):
        sharpness = w.sharpness.data[0 if lanes() == 1 else s]
        risk = sharpness * maximum(sharpness, _largest(w, w.y_peak, 0, s))
        f.divergence.data[f.divergence.offsets[s]] = w.divergence[s]
        f.divergence_risk.data[f.divergence_risk.offsets[s]] = risk + 0 * w.divergence[s]
