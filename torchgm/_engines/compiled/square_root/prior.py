"""Bayes' rule for `x_0`. The prior is a transition from `delta`, its flat coordinates."""

import math

from ..runtime.call import VALUE
from ..toolchain.language import routine
from ..toolchain.loops import each
from ..toolchain.simd import eps, if_less, lanes, magnitude, maximum, sqrt, total, zeros
from .backward import single_step
from .forward import advance
from .gradient import write_gradients
from .matrix import Matrix, absolute_sum, raise_peaks, rows_of, set_identity, shaped, transposed
from .model import HALF_LOG_2PI, load_transition
from .products import multiply
from .tensors import gather, gather_data, scatter, scatter_data
from .triangular import clear_below_diagonal, log_det, solve
from .work import Work, update_at


@routine
def _column_scale(w: Work, G: Matrix, basis: Matrix) -> Matrix:
    """The column norms that `G basis` would have if nothing cancelled."""
    scale = shaped(w.x, basis.columns, 1)
    for j in each(basis.columns):
        square = zeros(1)
        for i in each(G.rows):
            terms = zeros(1)
            for c in each(G.columns):
                terms += magnitude(G[i, c] * basis[c, j])
            square += terms * terms
        scale[j, 0] = sqrt(square)
    return scale


@routine
def _integrate_flat(w: Work, C_bar: Matrix, scale: Matrix) -> bool:
    """The posterior of `delta`, unless `C_bar` is less than clearly of full rank."""
    q, L_T = C_bar.rows, w.prior.L_T
    set_identity(L_T)
    solve(C_bar, L_T)
    multiply(w.mean, transposed(L_T), w.y_bar)
    for s in each(w.count):
        w.log_c[s] += q * HALF_LOG_2PI - log_det(C_bar, 0 if lanes() == 1 else s)

    # This bounds the inverse of the least singular value, in the units of `_algebra/flat.py`.
    bound = zeros(1)
    for j in each(q):
        bound += scale[j, 0] * absolute_sum(transposed(L_T), j)
    return total(if_less(bound * math.exp(math.log(eps()) * 2 / 3), 0.1, 0.0, 1.0)) == 0


@routine
def meet_prior(w: Work) -> bool:
    """Finish `log c`, with the prior's step on the tape and the posterior of `delta` in hand.

    False if the rank is in doubt.
    """
    f, s, q = w.call.fields, w.prior, w.call.q
    load_transition(w, s, 0, True)
    C_bar = single_step(w, s, 0)
    if f.delta_mean.present:
        gather_data(w, rows_of(w.mean, 0, q), f.delta_mean, 0, 1)
        gather(transposed(s.L_T), f.delta_cov_sqrt, 0, 0)
    elif q:
        scale = _column_scale(w, update_at(w.last).G, s.Phi)
        if not f.flat_C_bar.present:
            return _integrate_flat(w, C_bar, scale)
        clear_below_diagonal(C_bar)
        scatter(w, f.flat_C_bar, 0, C_bar)
        scatter(w, f.flat_scale, 0, scale)
        scatter_data(w, f.flat_y_bar, 0, 1, rows_of(w.y_bar, 0, q))
    return True


@routine
def bayes(w: Work) -> bool:
    """`meet_prior`, and then leave the smoothed law of `x_0`."""
    if not meet_prior(w):
        return False
    update, flat = update_at(w.last), w.call.q > 0 and w.call.fields.flat_C_bar.present == 0
    w.last = update.below
    if flat or w.call.task != VALUE:
        advance(w, w.prior, update, 0, 0, 1, False)
        write_gradients(w, w.prior, 0, True)
    if flat:
        raise_peaks(w.offset_size, w.mean)
        for i in each(w.call.n):
            w.size[i, 0] = maximum(w.size[i, 0], absolute_sum(transposed(w.steps.L_T), i))
    return True
