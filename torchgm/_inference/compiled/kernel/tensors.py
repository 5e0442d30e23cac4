"""Between the user's tensors, in any strides, and the kernel's matrices."""

from ..call import Field
from ..toolchain.language import routine
from ..toolchain.simd import address_of, lanes, minimum
from .matrix import Matrix, clear
from .work import FIELD_BYTES, FIELDS, Work, field_at


@routine
def take_series(w: Work, first: int) -> None:
    """Find the next group of series in every tensor. The last one stands in for those it lacks."""
    c = w.call
    w.first, w.count = first, minimum(c.group, c.last - first)
    for i in range(FIELDS):
        f = field_at(address_of(c.fields) + i * FIELD_BYTES)
        for s in range(c.group if f.present else 0):
            rest, offset = first + minimum(s, w.count - 1), 0
            for axis in range(c.axes - 1, 0, -1):
                offset, rest = (
                    offset + rest % c.batch[axis] * f.strides[axis],
                    rest // c.batch[axis],
                )
            f.offsets[s] = offset + rest * f.strides[0]
    w.leader = c.fields.y.offsets[0] if c.group == 1 else 0


@routine
def gather(A: Matrix, f: Field, t: int) -> None:
    """Read the matrices of step `t`."""
    down, across = f.down, f.across
    for lane in range(lanes()):
        source = f.data + (f.offsets[lane] + t * f.step)
        for i in range(A.rows):
            for j in range(A.columns):
                A.data[i * A.down + j * A.across + lane] = source[i * down + j * across]


@routine
def scatter(w: Work, f: Field, t: int, A: Matrix) -> None:
    """Write the matrices of step `t`. A result that all groups share is left to the first."""
    down, across, adds = f.down, f.across, f.adds
    if not f.present or (lanes() == 1 and w.call.group > 1 and w.first > 0 and not adds):
        return
    for lane in range(minimum(lanes(), w.count)):
        to = f.data + (f.offsets[lane] + t * f.step)
        for i in range(A.rows):
            for j in range(A.columns):
                entry = A.data[i * A.down + j * A.across + lane]
                to[i * down + j * across] = to[i * down + j * across] + entry if adds else entry


@routine
def gather_data(w: Work, Z: Matrix, f: Field, t: int, steps: int) -> None:
    """Read a vector for each series and for so many steps from `t` on: zeros, if there is none."""
    clear(Z)
    down, offsets = f.down, f.offsets
    for step in range(steps if f.present else 0):
        source, to = f.data + (t + step) * f.step, Z.data + step * w.pitch
        for s in range(w.count):
            for i in range(Z.rows):
                to[i * Z.down + s] = source[offsets[s] + i * down]


@routine
def scatter_data(w: Work, f: Field, t: int, steps: int, Z: Matrix, negated: bool) -> None:
    """Write a vector for each series, and for so many steps from `t` on."""
    down, adds, offsets = f.down, f.adds, f.offsets
    for step in range(steps if f.present else 0):
        to, source = f.data + (t + step) * f.step, Z.data + step * w.pitch
        for s in range(w.count):
            for i in range(Z.rows):
                entry, at = source[i * Z.down + s], offsets[s] + i * down
                entry = -entry if negated else entry
                to[at] = to[at] + entry if adds else entry


@routine
def same_matrices(f: Field, t: int, other: int, rows: int, columns: int) -> bool:
    """Whether two steps have equal matrices."""
    for lane in range(lanes() if f.step else 0):
        a, b = f.data + (f.offsets[lane] + t * f.step), f.data + (f.offsets[lane] + other * f.step)
        for i in range(rows):
            for j in range(columns):
                if a[i * f.down + j * f.across] != b[i * f.down + j * f.across]:
                    return False
    return True
