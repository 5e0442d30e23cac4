"""What Python tells the kernel, and its launch."""

from array import array
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.call import Doubles
from ..runtime.gate import admit, check_shape
from ..runtime.threads import run_in_threads

_THREAD_PAIRS = 2000  # of regimes, over all steps and series, for which it pays to wake a thread


class Kim(NamedTuple):
    """A row of words. Tensors are contiguous, and those of the gradient are shaped as their own."""

    threads_come: int  # these two count up from zero
    series_taken: int
    threads: int
    series: int
    T: int
    K: int
    n: int
    m: int
    varies: int  # whether `laws` has a row for each step
    feedback: int
    gradient: int
    room: int  # the reals of `memory` for each thread
    y: Doubles  # [T, m] for each series
    first: Doubles  # [K, width]: the laws of the first step
    laws: Doubles  # [T or 1, K, width]
    value: Doubles  # NaN where too few digits are left
    by_y: Doubles
    by_first: Doubles
    by_laws: Doubles
    memory: Doubles


def launch(
    y: Tensor, first: Tensor, laws: Tensor, n: int, feedback: bool, gradient: bool
) -> list[Tensor]:
    """The value, and maybe the gradients. `y` has every batch axis, and all are float64.

    A regime's row holds the law of `[y_t; x_t]` given `x_{t-1}` as its matrix, its offset and its
    covariance; then the logarithms of the chances of leaving the regime, and its feedback.
    """
    (*batch, T, m), K, varies = y.shape, first.shape[-2], laws.shape[-3] > 1
    d, series = m + n, y.shape[:-2].numel()
    width = d * (n + 1 + d) + K + n
    shapes = [(T, m), (K, width), (T if varies else 1, K, width)]
    given = []
    for name, x, shape in zip(Kim._fields[-8:], (y, first, laws), shapes, strict=False):
        check_shape(name, x.shape, tuple(batch), *shape)
        given.append(x.detach().resolve_neg().expand(*batch, *shape).contiguous())
    kernel = admit([("y", x) for x in given], torch.float64, "switching")
    found = [y.new_empty(batch), *(torch.zeros_like(x) if gradient else x[..., :0] for x in given)]
    threads = max(1, min(torch.get_num_threads(), series, series * T * K * K // _THREAD_PAIRS))
    room = (T + 3) * K * (1 + n + n * n) + (K + 1) * (1 + d + d * d) + 2 * K * K + n + d
    tensors = [*given, *found, y.new_empty(threads, room)]
    sizes = [threads, series, T, K, n, m, varies, feedback, gradient, room]
    table = array("q", [0, 0, *sizes, *map(Tensor.data_ptr, tensors)])
    run_in_threads(kernel.along_rows, table.buffer_info()[0], threads, (table, tensors))
    return found
