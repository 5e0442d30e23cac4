"""Between the user's tensors, in any strides, and the kernel's matrices."""

from ..call import Field, Integers, Reals
from ..toolchain.addresses import address_of, prefetch
from ..toolchain.language import inline, routine
from ..toolchain.loops import each
from ..toolchain.simd import lanes, minimum
from .matrix import Matrix, clear, span
from .work import FIELD_BYTES, FIELDS, Work, field_at


@routine
def take_series(w: Work, first: int) -> None:
    """Find the next group of series in every tensor. The last one stands in for those it lacks."""
    c = w.call
    w.first, w.count = first, minimum(c.group, c.last - first)
    for i in each(FIELDS):
        f = field_at(address_of(c.fields) + i * FIELD_BYTES)
        for s in each(c.group if f.present else 0):
            rest, offset = first + minimum(s, w.count - 1), 0
            for inner in each(1, c.axes):
                axis = c.axes - inner
                offset, rest = (
                    offset + rest % c.batch[axis] * f.strides[axis],
                    rest // c.batch[axis],
                )
            f.offsets[s] = offset + rest * f.strides[0]
    w.leader = c.fields.y.offsets[0] if c.group == 1 else 0


@routine
def _read(
    to: Reals, pace: int, source: Reals, stride: int, offsets: Integers, series: int, count: int
) -> None:
    """`to[i pace + s] = source[offsets[s] + i stride]`, for so many `s` and `i`."""
    for s in each(0, series - 3, 4):
        a, b = source + offsets[s], source + offsets[s + 1]
        c, d = source + offsets[s + 2], source + offsets[s + 3]
        for i in each(count):
            row, at = to + (i * pace + s), i * stride
            row[0], row[1], row[2], row[3] = a[at], b[at], c[at], d[at]
    for s in each(series & -4, series):
        a = source + offsets[s]
        for i in each(count):
            to[i * pace + s] = a[i * stride]


@routine
def _write(
    f: Field, to: Reals, stride: int, source: Reals, pace: int, series: int, count: int
) -> None:
    """The reverse of `_read`."""
    offsets, fours = f.offsets, 0 if f.adds else series & -4
    for s in each(0, fours, 4):
        a, b, c, d = to + offsets[s], to + offsets[s + 1], to + offsets[s + 2], to + offsets[s + 3]
        for i in each(count):
            row, at = source + (i * pace + s), i * stride
            a[at], b[at], c[at], d[at] = row[0], row[1], row[2], row[3]
    for s in each(fours, series):
        a = to + offsets[s]
        if f.adds:
            for i in each(count):
                a[i * stride] += source[i * pace + s]
        else:
            for i in each(count):
                a[i * stride] = source[i * pace + s]


@inline
def _flattened(A: Matrix, f: Field) -> Matrix:
    """`A` as one long row, if both it and the tensor allow."""
    if A.down == A.columns * A.across and f.down == A.columns * f.across:
        return Matrix(A.data, 1, A.rows * A.columns, 0, A.across)
    return A


@routine
def gather(A: Matrix, f: Field, t: int) -> None:
    """Read the matrices of step `t`."""
    A = _flattened(A, f)
    for i in each(A.rows if f.present else 0):
        source = f.data + (t * f.step + i * f.down)
        _read(A.data + i * A.down, A.across, source, f.across, f.offsets, lanes(), A.columns)


@routine
def scatter(w: Work, f: Field, t: int, A: Matrix) -> None:
    """Write the matrices of step `t`. A result that all groups share is left to the first."""
    if not f.present or (lanes() == 1 and w.call.group > 1 and w.first > 0 and not f.adds):
        return
    A, series = _flattened(A, f), minimum(lanes(), w.count)
    for i in each(A.rows):
        to = f.data + (t * f.step + i * f.down)
        _write(f, to, f.across, A.data + i * A.down, A.across, series, A.columns)


@routine
def look_ahead(w: Work, f: Field, t: int) -> None:
    """Ask for step `t` of each series. There are more of them than the CPU follows by itself."""
    for s in each(w.count if lanes() == 1 and w.count > 16 and f.present else 0):
        prefetch(address_of(f.data + (f.offsets[s] + t * f.step)))


@routine
def gather_data(w: Work, Z: Matrix, f: Field, t: int, steps: int) -> None:
    """Read a vector for each series, and for so many steps from `t` on."""
    if steps * w.count < span(Z.columns):
        clear(Z)
    if steps > Z.rows:
        for i in each(Z.rows):
            source = f.data + (t * f.step + i * f.down)
            _read(Z.data + i * Z.down, w.pitch, source, f.step, f.offsets, w.count, steps)
    else:
        for step in each(steps):
            source = f.data + (t + step) * f.step
            _read(Z.data + step * w.pitch, Z.down, source, f.down, f.offsets, w.count, Z.rows)


@routine
def scatter_data(w: Work, f: Field, t: int, steps: int, Z: Matrix) -> None:
    """Write a vector for each series, and for so many steps from `t` on."""
    if f.present and steps > Z.rows:
        for i in each(Z.rows):
            to = f.data + (t * f.step + i * f.down)
            _write(f, to, f.step, Z.data + i * Z.down, w.pitch, w.count, steps)
    elif f.present:
        for step in each(steps):
            to = f.data + (t + step) * f.step
            _write(f, to, f.down, Z.data + step * w.pitch, Z.down, w.count, Z.rows)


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
