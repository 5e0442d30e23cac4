"""The gradient of a run. Its steps share their matrices, so their moments are summed first."""

from ..toolchain.language import routine
from ..toolchain.loops import each
from .gradient import weigh, write_lam
from .matrix import Matrix, clear, columns_of, copy_transposed, mirror, padded, shaped, transposed
from .products import add_multiple, add_outer, add_product, multiply, subtract_product
from .tensors import gather, gather_data, scatter_data
from .work import Entry, Work


@routine
def add_moments(w: Work, update: Entry, e: Matrix, x: Matrix, t: int, steps: int) -> None:
    """For a run, sum `E[e e^T] - I`, `E[e x^T]` and `E[e] u^T`. `e` comes as `z'`."""
    f, s, n = w.call.fields, w.steps, w.call.n
    weight = steps * w.weight[0, 0]
    means, L = columns_of(x, 0, e.columns), columns_of(x, padded(e.columns), n)
    subtract_product(e, update.C_bar, means)
    weighted = weigh(w, e, e.columns, weight)
    add_outer(w.E_ee, weighted, e, True)
    add_outer(w.E_ex, weighted, means, False)
    if s.fields.u.present and f.d_C.present:
        u = shaped(w.score, n, e.columns)
        gather_data(w, u, s.fields.u, t, steps)
        add_outer(w.E_eu, weighted, u, False)
    if s.fields.d_u.present:
        r = shaped(w.score, n, e.columns)
        multiply(r, transposed(update.G), weighted)
        scatter_data(w, s.fields.d_u, t, steps, r)
    if f.d_d.present or f.d_y.present:
        lam = shaped(w.score, s.m, e.columns)
        multiply(lam, transposed(update.Lam), weighted)
        write_lam(w, t, steps, lam)

    # The covariance of `e` has the factor `-C' L`.
    CL, CL_T = shaped(w.score, n, n), shaped(w.weighted, n, n)
    multiply(CL, update.C_bar, L)
    clear(CL_T)
    copy_transposed(CL_T, CL)
    add_multiple(w.E_ee, weight, CL, CL_T)
    add_multiple(w.E_ex, -weight, CL, s.L_T)
    for i in each(e.rows):
        w.E_ee[i, i] -= weight


@routine
def spend_moments(w: Work, update: Entry, t: int) -> None:
    """Add the terms of a run that ends with step `t`. They are linear in its moments."""
    f, s, n, m = w.call.fields, w.steps, w.call.n, w.call.m
    G_T, Lam_T = transposed(update.G), transposed(update.Lam)
    mirror(w.E_ee)
    add_product(s.d_Phi, G_T, w.E_ex)
    E_er = shaped(w.score, m + n, n)
    multiply(E_er, w.E_ee, update.G)
    add_product(s.d_Q, G_T, E_er)
    if f.d_C.present:  # x_next = Phi x + u + K e
        gather(s.Phi, s.fields.Phi, t, 0)
        add_outer(w.E_eu, w.E_ex, s.Phi, False)
        add_product(w.E_eu, columns_of(w.E_ee, 0, update.K_T.rows), update.K_T)
        add_product(w.d_C, Lam_T, w.E_eu)
    if f.d_R_sqrt.present:
        E_elam = shaped(w.array, m + n, m)
        multiply(E_elam, w.E_ee, update.Lam)
        add_product(w.d_R, Lam_T, E_elam)
    clear(w.E_ee)
    clear(w.E_ex)
    clear(w.E_eu)
