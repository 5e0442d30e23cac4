"""Between the user's tensors, in any strides, and the kernel's matrices."""

from ..runtime.call import Field, Reals
from ..toolchain.addresses import address_of, prefetch
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import (
    lanes,
    load_lanes,
    minimum,
    store,
    transpose_four,
    transpose_square,
    width,
)
from .matrix import Matrix, clear, span, transposed
from .work import FIELD_BYTES, FIELDS, Work, fetch, field_at

FEW = 8  # columns, below which it does not pay to transpose them in tiles
SHORT = 32  # reals in a step, up to which several steps are fetched at once


@routine
def take_series(w: Work, share: int, first: int, count: int) -> None:
    """Find the next group of series in every tensor. The last one stands in for those it lacks."""
    c = w.call
    w.first, w.count = first, count
    for i in each(FIELDS):
        f = field_at(address_of(c.fields) + i * FIELD_BYTES)
        for s in each(c.group if f.present else 0):
            rest, offset = first + minimum(s, count - 1), share * f.share
            for inner in each(1, c.axes):
                axis = c.axes - inner
                offset, rest = (
                    offset + rest % c.batch[axis] * f.strides[axis],
                    rest // c.batch[axis],
                )
            f.offsets[s] = offset + rest * f.strides[0]
    w.leader = c.fields.y.offsets[0] if c.group == 1 or c.by_row else 0


@inline
def _fetch_later_series(f: Field, row: Reals, s: int, series: int) -> None:
    """In a large group, ask for this row of the four series after the next four."""
    if lanes() == 1 and s + 12 <= series:
        for later in each(s + 8, s + 12):
            prefetch(address_of(row + f.offsets[later]))


@routine
def _move_squares(A: Matrix, f: Field, tensor: Matrix, series: int, writes: bool) -> None:
    """`_read` or `_write`, where both the series and the columns fill whole registers."""
    for s in each(0, series, width()):
        for i in each(A.rows):
            ours, theirs = A.data + (i * A.down + s), tensor.data + i * tensor.down
            for later in each(s + width(), minimum(s + 2 * width(), series)):
                prefetch(address_of(theirs + f.offsets[later]))
            for j in each(0, A.columns, width()):
                if writes:
                    transpose_square(ours + j * A.across, A.across, theirs + j, f.offsets + s, 1)
                else:
                    transpose_square(ours + j * A.across, A.across, theirs + j, f.offsets + s, 0)


@inline
def _in_squares(A: Matrix, tensor: Matrix, series: int) -> bool:
    return width() > 4 and tensor.across == 1 and (A.columns | series) & (width() - 1) == 0


@routine
def _read(A: Matrix, f: Field, tensor: Matrix, series: int) -> None:
    """Each entry of `A` takes a real for each series, from that series' place in the tensor."""
    if _in_squares(A, tensor, series):
        _move_squares(A, f, tensor, series, False)
        return
    pace, stride, offsets = A.across, tensor.across, f.offsets
    if lanes() > 1 and series == lanes() and (stride != 1 or A.columns < FEW):
        for i in each(A.rows):
            for j in each(A.columns):
                entry = tensor.data + (i * tensor.down + j * stride)
                store(A.data + (i * A.down + j * pace), load_lanes(entry, offsets))
        return
    tiled = A.columns & -4 if stride == 1 else 0
    for s in each(0, series - 3, 4):
        for i in each(A.rows):
            to, source = A.data + (i * A.down + s), tensor.data + i * tensor.down
            _fetch_later_series(f, source, s, series)
            a, b = source + offsets[s], source + offsets[s + 1]
            c, d = source + offsets[s + 2], source + offsets[s + 3]
            for j in each(0, tiled, 4):
                x = to + j * pace
                transpose_four(x, x + pace, x + 2 * pace, x + 3 * pace, a + j, b + j, c + j, d + j)
            for j in each(tiled, A.columns):
                x, at = to + j * pace, j * stride
                x[0], x[1], x[2], x[3] = a[at], b[at], c[at], d[at]
    for s in each(series & -4, series):
        for i in each(A.rows):
            to, a = A.data + (i * A.down + s), tensor.data + (i * tensor.down + offsets[s])
            for j in each(A.columns):
                to[j * pace] = a[j * stride]


@routine
def _write(A: Matrix, f: Field, tensor: Matrix, series: int) -> None:
    """The reverse of `_read`."""
    if f.adds == 0 and _in_squares(A, tensor, series):
        _move_squares(A, f, tensor, series, True)
        return
    pace, stride, offsets, adds = A.across, tensor.across, f.offsets, f.adds
    tiled, fours = A.columns & -4 if stride == 1 else 0, 0 if adds else series & -4
    for s in each(0, fours, 4):
        for i in each(A.rows):
            source, to = A.data + (i * A.down + s), tensor.data + i * tensor.down
            _fetch_later_series(f, to, s, series)
            a, b, c, d = (
                to + offsets[s],
                to + offsets[s + 1],
                to + offsets[s + 2],
                to + offsets[s + 3],
            )
            for j in each(0, tiled, 4):
                x = source + j * pace
                transpose_four(a + j, b + j, c + j, d + j, x, x + pace, x + 2 * pace, x + 3 * pace)
            for j in each(tiled, A.columns):
                x, at = source + j * pace, j * stride
                a[at], b[at], c[at], d[at] = x[0], x[1], x[2], x[3]
    for s in each(fours, series):
        for i in each(A.rows):
            source, a = A.data + (i * A.down + s), tensor.data + (i * tensor.down + offsets[s])
            for j in each(A.columns if adds else 0):
                a[j * stride] += source[j * pace]
            for j in each(0 if adds else A.columns):
                a[j * stride] = source[j * pace]


@inline
def _matrices(f: Field, t: int) -> Matrix:
    return Matrix(f.data + t * f.step, 0, 0, f.down, f.across)


@inline
def _flattened(A: Matrix, f: Field) -> Matrix:
    """`A` as one long row, if both it and the tensor allow."""
    if A.down == A.columns * A.across and f.down == A.columns * f.across:
        return Matrix(A.data, 1, A.rows * A.columns, 0, A.across)
    return A


@routine
def _fetch_one_lane(f: Field, t: int, ahead: int) -> None:
    """Ask for a stretch of later steps of one series. The series take turns, step by step."""
    first = t + ahead * lanes() - (lanes() - 1 if ahead < 0 else 0)
    start = f.data + (f.offsets[t & (lanes() - 1)] + first * f.step)
    fetch(address_of(start), address_of(start + lanes() * f.step))


@inline
def _fetch_matrices(A: Matrix, f: Field, t: int, ahead: int) -> None:
    """Across series, ask for the matrices after step `t`, unless their entries lie far apart.

    They may lie outside the series, since nothing is read.
    """
    extent = (A.rows - 1) * f.down + (A.columns - 1) * f.across + 1
    if lanes() == 1 or f.step == 0 or ahead == 0 or extent > A.rows * A.columns:
        return
    if f.step <= SHORT:
        _fetch_one_lane(f, t, ahead)
        return
    for lane in each(lanes()):
        start = f.data + (f.offsets[lane] + (t + ahead) * f.step)
        fetch(address_of(start), address_of(start + extent))


@routine
def gather(A: Matrix, f: Field, t: int, ahead: int) -> None:
    """Read the matrices of step `t`. Those of step `t + ahead` will be read next."""
    if f.present:
        _read(_flattened(A, f), f, _matrices(f, t), lanes())
        _fetch_matrices(A, f, t, ahead)


@inline
def leads(w: Work) -> bool:
    """Whether these series answer for the covariances, which all groups may share."""
    return lanes() > 1 or w.call.group == 1 or w.first == 0


@routine
def scatter(w: Work, f: Field, t: int, A: Matrix) -> None:
    """Write the matrices of step `t`. A result that all groups share is left to the first."""
    if f.present and (f.adds != 0 or leads(w)):
        _write(_flattened(A, f), f, _matrices(f, t), minimum(lanes(), w.count))
        _fetch_matrices(A, f, t, 1)


@inline
def look_ahead(w: Work, f: Field, t: int, ahead: int) -> None:
    """Ask for step `t + ahead` of each series: there are more than the CPU follows by itself."""
    if lanes() > 1 and 0 < f.step <= SHORT:
        _fetch_one_lane(f, t, 1 if ahead > 0 else -1)
    for s in each(w.count if lanes() == 1 and w.count > 16 and f.present else 0):
        prefetch(address_of(f.data + (f.offsets[s] + (t + ahead) * f.step)))


@routine
def _move_data(w: Work, Z: Matrix, f: Field, t: int, steps: int, writes: bool) -> None:
    ours = Matrix(Z.data, steps, Z.rows, w.pitch, Z.down)
    theirs = Matrix(f.data + t * f.step, steps, Z.rows, f.step, f.down)
    if Z.rows < minimum(steps, 4):  # too short for the inner loop
        ours, theirs = transposed(ours), transposed(theirs)
    if writes:
        _write(ours, f, theirs, w.count)
    else:
        _read(ours, f, theirs, w.count)


@inline
def gather_data(w: Work, Z: Matrix, f: Field, t: int, steps: int) -> None:
    """Read a vector for each series, and for so many steps from `t` on."""
    if steps * w.count < span(Z.columns):
        clear(Z)
    _move_data(w, Z, f, t, steps, False)


@inline
def scatter_data(w: Work, f: Field, t: int, steps: int, Z: Matrix) -> None:
    """Write a vector for each series, and for so many steps from `t` on."""
    if f.present:
        _move_data(w, Z, f, t, steps, True)


@routine
def same_matrices(f: Field, t: int, other: int, rows: int, columns: int) -> bool:
    """Whether two steps have equal matrices."""
    for lane in each(lanes() if f.step else 0):
        a, b = f.data + (f.offsets[lane] + t * f.step), f.data + (f.offsets[lane] + other * f.step)
        for i in each(rows):
            for j in each(columns):
                if a[i * f.down + j * f.across] != b[i * f.down + j * f.across]:
                    return False
    return True
