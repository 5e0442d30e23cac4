"""The kernel's entry: each group of series goes backward, meets its prior, and goes forward."""

from ..runtime.call import DONE, FILTER, GAPS_DIFFER, GRADIENT, RANK_IN_DOUBT, VALUE
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from .backward import backward
from .checkpoints import restore, save
from .filtering import filter_forward, start_filter
from .forward import forward
from .gradient import load_weights, write_gradients
from .matrix import transposed
from .prior import bayes
from .shares import program
from .tensors import leads, scatter
from .verdict import write_divergence, write_verdict
from .work import Work


@inline
def _needs_covariances(w: Work) -> bool:
    f = w.call.fields
    by_matrices = f.steps.d_Phi.present | f.steps.d_Q_sqrt.present | f.d_C.present
    if by_matrices | f.d_R_sqrt.present | f.divergence.present:
        return True
    written = f.steps.cov_sqrt.present | f.steps.variance.present | f.steps.lag_one_cov.present
    return written | f.last_cov_sqrt.present != 0 and leads(w)


@routine
def _backward_forward(w: Work) -> int:
    t, checkpoints, w.covariances = w.call.T, 0, _needs_covariances(w)
    while t > 0:
        if w.call.task != VALUE:
            save(w, checkpoints, t, w.prior.H, w.y_bar)
            checkpoints += 1
        t = backward(w, t)
        if w.gaps_differ:
            return GAPS_DIFFER
    if w.call.task == GRADIENT:
        load_weights(w)
    if not bayes(w):
        return RANK_IN_DOUBT
    write_verdict(w)
    for s in each(w.count):
        w.divergence[s] = -w.log_c[s]
    for done in each(checkpoints):
        if done:
            t = backward(w, restore(w, checkpoints - 1 - done, w.prior.H, w.y_bar))
        forward(w, t)
    write_gradients(w, w.steps, 0, True)
    write_divergence(w)
    return DONE


@routine
def _filter(w: Work) -> int:
    start_filter(w)
    filter_forward(w, 0)
    write_verdict(w)
    return GAPS_DIFFER if w.gaps_differ else DONE


@routine
def _solve(w: Work) -> int:
    outcome = _filter(w) if w.call.task == FILTER else _backward_forward(w)
    scatter(w, w.call.fields.last_cov_sqrt, 0, transposed(w.steps.L_T))
    return outcome


run = program(_solve)
