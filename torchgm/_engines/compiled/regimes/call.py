"""What Python tells the kernel, and its launch."""

from array import array
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.call import Doubles
from ..runtime.gate import admit, check_shape
from ..runtime.threads import run_in_threads

_THREAD_TERMS = 50_000  # for which it pays to wake a thread


class Sums(NamedTuple):
    """A row of words. Tensors are contiguous, and named as in `_regimes/chain.py`."""

    threads_come: int  # these two count up from zero
    series_taken: int
    threads: int
    series: int
    T: int
    K: int
    H: int
    S: int
    smooth: int
    first: Doubles
    switches: Doubles
    densities: Doubles
    value: Doubles
    filtered: Doubles
    by_first: Doubles
    by_switches: Doubles
    by_densities: Doubles
    tape: Doubles  # for each thread, `T + 3` rows of `H K`


def launch(first: Tensor, switches: Tensor, densities: Tensor, smooth: bool) -> list[Tensor]:
    """The value and the filter, and if `smooth` the gradients. `densities` has every batch axis."""
    (*batch, T, S), K = densities.shape, first.shape[-1]
    H, shapes = max(S // K, K), [(K,), (K, K), (T, S)]
    check_shape("densities", (S,), (), K if S == K else H // K * K * K)
    given = [
        x.detach().double().resolve_neg().expand(*batch, *shape).contiguous()
        for x, shape in zip((first, switches, densities), shapes, strict=True)
    ]
    kernel = admit([("y", x) for x in given], torch.float64, "regimes")
    found = [given[0].new_empty((*batch, *shape)) for shape in ((), (T, H))]
    found += [torch.zeros_like(x) if smooth else x[..., :0] for x in given]
    series = found[0].numel()
    threads = max(1, min(torch.get_num_threads(), series, series * T * H * K // _THREAD_TERMS))
    tensors = [*given, *found, given[0].new_empty(threads, T + 3, H * K)]
    table = array("q", [0, 0, threads, series, T, K, H, S, smooth, *map(Tensor.data_ptr, tensors)])
    run_in_threads(kernel.along_rows, table.buffer_info()[0], threads, (table, tensors))
    return [x.to(densities.dtype) for x in found]
