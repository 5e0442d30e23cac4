"""The likelihood of `delta`, the flat coordinates, as the triangle of a least-squares problem."""

import math

from ..square_root.matrix import Matrix, clear, padded, shaped, span, transposed
from ..toolchain.kinds import Vec
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import (
    eps,
    if_less,
    is_zero,
    lanes,
    load,
    magnitude,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    width,
    zeros,
)
from .algebra import add_row, combine, dot, row, set_scaled, subtract_outer
from .model import write
from .work import Workspace

SMALL = 1e-100  # what is smaller may have lost digits to underflow


@inline
def _onward(A: Matrix, rows: int, j: int) -> Matrix:
    """So many rows, from the register that holds column `j` on."""
    first = padded(j + 1) - padded(1)
    return Matrix(A.data + first * lanes(), rows, A.columns - first, A.down, A.across)


@routine
def absorb(w: Workspace) -> None:
    """Take the pending rows into `S`, by one Householder reflection for each column."""
    count, products = w.pending_count, row(w.data_rows, 2)
    column = shaped(w.state_rows.data, 1, count)
    for j in each(w.call.q + 1):
        for i in each(count):
            column[0, i] = transposed(w.pending)[j, i]
        rows, top = _onward(w.pending, count, j), _onward(row(w.S, j), 1, j)
        reflected = _onward(products, 1, j)
        combine(reflected, column, rows)
        pivot = w.S[j, j]
        norm = sqrt(pivot * pivot + products[0, j])
        head = pivot + if_less(pivot, 0.0, -norm, norm)
        weight = if_less(SMALL, norm, 1 / magnitude(norm * head), 0.0)
        add_row(reflected, head, top)
        set_scaled(reflected, weight, reflected)
        add_row(top, -head, reflected)
        subtract_outer(rows, column, reflected)
    w.pending_count = 0


@routine
def posterior(w: Workspace) -> Vec:
    """Fill `Z`, and return the condition of `S`, in units that ignore those of `delta`.

    A coordinate without a pivot is held at zero.
    """
    q, condition = w.call.q, zeros(1)
    clear(w.Z)
    w.Z[q, q] = splat(1.0)
    for done in each(q):
        j = q - 1 - done
        z, pivot = row(w.Z, j), w.S[j, j]
        later = Matrix(w.S.data + (j * w.S.down + (j + 1) * lanes()), 1, q - j, 0, lanes())
        combine(z, later, shaped(w.Z.data + (j + 1) * w.Z.down, q - j, q + 2))
        z[0, j] = splat(-1.0)
        set_scaled(z, if_less(0.0, magnitude(pivot), -1 / pivot, 0.0), z)
        mean, z[0, q] = z[0, q], zeros(1)
        condition = maximum(condition, w.scale[0, j] * dot(z, z))
        z[0, q] = mean
    return sqrt(condition)


@routine
def write_last_law(w: Workspace) -> None:
    """`P` may be singular, so Cholesky's method always takes the largest variance left."""
    c, out = w.call, w.call.last_cov_sqrt
    column, x = shaped(w.state_rows.data, 1, c.n), row(w.data_rows, 0)
    for k in each(c.n):
        largest = zeros(1)
        for i in each(c.n):
            for j in each(0, span(c.n), width()):
                own = load(w.P.data + (i * w.P.down + j))
                store(column.data + j, if_less(largest, w.P[i, i], own, load(column.data + j)))
            largest = maximum(w.P[i, i], largest)
        set_scaled(column, if_less(0.0, largest, 1 / sqrt(largest), 0.0), column)
        for i in each(c.n):
            # Where only rounding error is left, it must not explain more than a variance holds.
            most = sqrt(maximum(w.P[i, i], 0.0) + eps() * magnitude(w.variances[0, i]))
            column[0, i] = minimum(maximum(column[0, i], -most), most)
            write(w, out, i * out.down + k * out.across, column[0, i])
        subtract_outer(w.P, column, column)
    for i in each(c.n):
        combine(x, row(w.X, i), w.Z)
        write(w, c.last_mean, i * c.last_mean.down, x[0, c.q])
        for j in each(c.q):
            write(w, out, i * out.down + (c.n + j) * out.across, x[0, j])


@routine
def predict(
    w: Workspace, t: int, channel: int, innovation: Matrix, std: Vec, y: Vec, seen: Vec
) -> None:
    """Write the law of one entry of `y`, and take the entry into `S` where it is `seen`.

    `innovation` is for the value `y`, given `delta`, in units of `std`. Rotating it against `S`
    leaves the error with `delta` integrated out, and the cosines say how much wider that is.
    What may be rounding error is dropped, and the condition of `S` amplifies that. So the
    tolerance grows with the steps, as those errors do, and a law must keep four digits at worst.
    """
    c, q = w.call, w.call.q
    tolerance = minimum(8 * eps() * (t + 1), math.exp(math.log(eps()) * 2 / 3))
    x, cosines = row(w.data_rows, 2), splat(1.0)
    set_scaled(x, splat(1.0), innovation)
    for j in each(q):
        a, b = w.S[j, j], x[0, j]
        norm = sqrt(a * a + b * b)
        real = if_less(
            tolerance * sqrt(w.scale[0, j] + innovation[0, j] * innovation[0, j]), norm, 1.0, 0.0
        )
        cosine, sine = if_less(0.0, real, a / norm, 1.0), if_less(0.0, real, b / norm, 0.0)
        cosines *= cosine
        top, rest = _onward(row(w.S, j), 1, j), _onward(x, 1, j)
        for i in each(0, span(top.columns), width()):
            upper, lower = load(top.data + i), load(rest.data + i)
            store(top.data + i, if_less(0.0, seen, cosine * upper + sine * lower, upper))
            store(rest.data + i, cosine * lower - sine * upper)
    if not is_zero(if_less(0.0, cosines, 0.0, seen)):
        w.rank_is_clear = False
    std = std / cosines
    mean = y - x[0, q] * std
    if not (w.rank_is_clear or is_zero(cosines)):
        unclear = if_less(posterior(w) * tolerance, 1e-4, 0.0, 1.0)
        w.rank_is_clear = is_zero(unclear)
        std = if_less(0.0, unclear, math.inf, std)
    offset = t * c.predicted_std.step + channel * c.predicted_std.down
    write(w, c.predicted_mean, offset, if_less(std, math.inf, mean, math.nan))
    write(w, c.predicted_std, offset, std)
