"""The order of the passes. Each runs its forward computation again, to fill the tape."""

from ..runtime.call import DONE, FILTER, GAPS_DIFFER, RANK_IN_DOUBT
from ..square_root.backward import backward
from ..square_root.checkpoints import restore, save
from ..square_root.filtering import filter_forward, start_filter
from ..square_root.gradient import load_weights, write_gradients
from ..square_root.prior import meet_prior
from ..square_root.shares import program
from ..square_root.tensors import leads, scatter_data
from ..square_root.work import Work, update_at
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from .filter import filter_back, symmetric_part
from .smoother import leave_prior, tangents_forward
from .tilt import add_symmetric, tilt_back, tilt_steps


@inline
def _tilts_covariances(w: Work) -> bool:
    f, s = w.call.fields, w.call.fields.steps
    given = (
        f.prior.by_cov.present | f.by_last_cov.present | s.by_cov.present | s.by_variance.present
    )
    return f.weight.present != 0 or (given | s.by_lag_one_cov.present != 0 and leads(w))


@routine
def _smoother(w: Work) -> int:
    a, t, checkpoints, w.covariances = w.adjoint, w.call.T, 0, _tilts_covariances(w)
    if w.call.fields.weight.present:
        load_weights(w)
    while t > 0:
        save(w, 2 * checkpoints, t, w.prior.H, w.y_bar)
        save(w, 2 * checkpoints + 1, t, a.V, a.b)
        end, t, checkpoints = t, backward(w, t), checkpoints + 1
        if w.gaps_differ:
            return GAPS_DIFFER
        tilt_back(w, end)
    if not meet_prior(w):
        return RANK_IN_DOUBT
    update = update_at(w.last)
    w.last = update.below
    tilt_steps(w, w.prior, update, 0)
    leave_prior(w, update)
    for done in each(checkpoints):
        if done:
            restore(w, 2 * (checkpoints - 1 - done) + 1, a.V, a.b)
            end = restore(w, 2 * (checkpoints - 1 - done), w.prior.H, w.y_bar)
            t = backward(w, end)
            tilt_back(w, end)
        tangents_forward(w, t)
    return DONE


@routine
def _filter(w: Work) -> int:
    a, t, checkpoints = w.adjoint, 0, 0
    start_filter(w)
    while t < w.call.T:
        save(w, checkpoints, t, w.steps.L_T, w.mean)
        t, checkpoints = filter_forward(w, t), checkpoints + 1
        if w.gaps_differ:
            return GAPS_DIFFER
    for done in each(checkpoints):
        if done:
            t = filter_forward(w, restore(w, checkpoints - 1 - done, w.steps.L_T, w.mean))
        filter_back(w, t)
    scatter_data(w, w.prior.fields.d_u, 0, 1, a.b)
    symmetric_part(w.prior.d_Q, a.V)
    write_gradients(w, w.prior, 0, True)
    return DONE


@routine
def _solve(w: Work) -> int:
    add_symmetric(w, w.adjoint.V, w.call.fields.by_last_cov, 0)
    outcome = _filter(w) if w.call.task & FILTER else _smoother(w)
    write_gradients(w, w.steps, 0, True)
    return outcome


run = program(_solve)
