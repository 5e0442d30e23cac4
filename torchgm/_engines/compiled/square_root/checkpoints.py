"""Where the tape cannot hold all steps, the passes are taken again from states that were kept."""

from ..toolchain.addresses import address_of, integers_at
from ..toolchain.language import inline, routine
from .matrix import Matrix, columns_of, copy, padded, rows_of, shaped, span
from .work import Work


@inline
def _checkpoint(w: Work, index: int) -> Matrix:
    """Room for a square and the data beside it, above a row for the step at which they hold."""
    n, columns = w.call.n, padded(w.call.n) + w.columns
    return shaped(w.checkpoints + index * (n + 1) * span(columns), n, columns)


@routine
def save(w: Work, index: int, t: int, square: Matrix, data: Matrix) -> None:
    saved, n = _checkpoint(w, index), w.call.n
    copy(saved, square)
    copy(columns_of(saved, padded(n), w.columns), data)
    integers_at(address_of(rows_of(saved, n, 1).data))[0] = t


@routine
def restore(w: Work, index: int, square: Matrix, data: Matrix) -> int:
    saved, n = _checkpoint(w, index), w.call.n
    copy(square, columns_of(saved, 0, n))
    copy(data, columns_of(saved, padded(n), w.columns))
    return integers_at(address_of(rows_of(saved, n, 1).data))[0]
