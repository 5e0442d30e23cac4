"""The gradient of the log-likelihood, in closed form. `../../gradient.py` has it in torch.

A vector is held as columns: its mean for each step and series, then columns whose outer products
are its posterior covariance. Outer products of those give the expectations.
"""

from ..call import Field
from ..toolchain.language import Vec, routine
from ..toolchain.simd import lanes, load, splat, store, width
from .matrix import Matrix, clear, padded, shaped, span, transposed
from .products import add_multiple, add_outer, multiply, subtract_product
from .tensors import gather, gather_data, scatter, scatter_data
from .work import Stage, Update, Work


@routine
def load_weights(w: Work) -> None:
    """The weight of each series, repeated for each step of a block."""
    if w.call.fields.weight.present:
        gather_data(w, w.weights, w.call.fields.weight, 0, w.call.block)
    else:
        for step in range(w.call.block):
            for s in range(w.count):
                w.weights.data[step * w.pitch + s] = 1.0


@routine
def _weight_of_matrices(w: Work) -> Vec:
    """What the series share counts for all of them."""
    if lanes() > 1:
        return load(w.weights.data)
    weight = 0.0
    for s in range(w.count):
        weight += w.weights.data[s]
    return splat(weight)


@routine
def _weigh(w: Work, A: Matrix, means: int, weight: Vec) -> Matrix:
    """`A`, with each of its first columns times its series' weight, and the rest times `weight`."""
    out = shaped(w.weighted, A.rows, A.columns)
    for j in range(0, span(A.columns), width()):
        factor = load(w.weights.data + j) if j < span(means) else weight
        for i in range(A.rows):
            store(out.data + (i * out.down + j), factor * load(A.data + (i * A.down + j)))
    return out


@routine
def accumulate(
    w: Work, s: Stage, update: Update, x: Matrix, x_next: Matrix, e: Matrix, t: int, steps: int
) -> None:
    """Add the terms of so many steps from `t` on. `e` comes as `z'`, and leaves as `z' - C' x`."""
    f, n, means = w.call.fields, w.call.n, padded(steps * w.columns)
    weight = steps * _weight_of_matrices(w)
    subtract_product(e, update.C_bar, x)

    if s.fields.d_Phi.present or s.fields.d_Q_sqrt.present or s.fields.d_u.present:
        r = shaped(w.pull, n, e.columns)
        multiply(r, transposed(update.G), e)
        weighted = _weigh(w, r, means, weight)
        scatter_data(w, s.fields.d_u, t, steps, weighted, False)
        if s.fields.d_Phi.present:
            add_outer(s.d_Phi, weighted, x)
        if s.fields.d_Q_sqrt.present:
            add_outer(s.d_Q, weighted, r)
            add_multiple(s.d_Q, -weight, transposed(update.G), update.G)

    if s.m and (f.d_C.present or f.d_R_sqrt.present or f.d_d.present or f.d_y.present):
        lam = shaped(w.pull, s.m, e.columns)
        multiply(lam, transposed(update.Lam), e)
        weighted = _weigh(w, lam, means, weight)
        scatter_data(w, f.d_d, t, steps, weighted, False)
        scatter_data(w, f.d_y, t, steps, weighted, True)
        if f.d_C.present:
            add_outer(w.d_C, weighted, x_next)
            add_multiple(w.d_C, -weight, transposed(update.Lam), update.K_T)
        if f.d_R_sqrt.present:
            add_outer(w.d_R, weighted, lam)
            add_multiple(w.d_R, -weight, transposed(update.Lam), update.Lam)


@routine
def _due(f: Field, finished: bool) -> bool:
    return f.present != 0 and (f.step == 0) == finished


@routine
def _write_matrix(w: Work, f: Field, t: int, sums: Matrix) -> None:
    scatter(w, f, t, sums)
    clear(sums)


@routine
def _write_factor(
    w: Work, f: Field, t: int, sums: Matrix, given: Field, factor: Matrix, diagonal: bool
) -> None:
    """The derivative in a square root is the sums times that root."""
    product = shaped(w.scratch, factor.rows, factor.columns)
    if given.step:
        gather(factor, given, t)
    if diagonal:
        for i in range(factor.rows):
            product[i, 0] = sums[i, i] * factor[i, 0]
    else:
        multiply(product, sums, factor)
    scatter(w, f, t, product)
    clear(sums)


@routine
def write_gradients(w: Work, s: Stage, t: int, finished: bool) -> None:
    """Write the sums for the matrices of step `t`, or if `finished`, for the constant ones."""
    f = w.call.fields
    if _due(s.fields.d_Phi, finished):
        _write_matrix(w, s.fields.d_Phi, t, s.d_Phi)
    if _due(s.fields.d_Q_sqrt, finished):
        _write_factor(w, s.fields.d_Q_sqrt, t, s.d_Q, s.fields.Q_sqrt, s.Q_sqrt, False)
    if s.m and _due(f.d_C, finished):
        _write_matrix(w, f.d_C, t, w.d_C)
    if s.m and _due(f.d_R_sqrt, finished):
        _write_factor(w, f.d_R_sqrt, t, w.d_R, f.R_sqrt, w.R_sqrt, w.call.diagonal != 0)
