"""Runs the sparse kernel on float64 tensors with at most one batch axis."""

import math
import threading
from array import array
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...problem import PRIOR_AXES, STEP_AXES, Moving, Problem
from ..runtime.gate import admit, check_shape, checked_sizes
from ..runtime.launch import FIRST_BYTES, KEPT_BYTES, Memory
from ..runtime.plan import TAPE_BYTES, THREAD_WORK, Layout, Shape, contiguous, strides
from ..runtime.threads import run_in_threads
from .call import LAST_LAW, PREDICT, Arguments, Strided, Tensors

LANE_STATES = 64  # with more, a register of series no longer fits in the second cache
_NEEDED, _MEMORY, _BYTES, _ORDER = map(
    Arguments._fields.index, ("needed", "memory", "bytes", "order")
)
_AXES = STEP_AXES | PRIOR_AXES
_kept = threading.local()


class Results(NamedTuple):
    """Each has a row for each series."""

    value: np.ndarray
    risk: np.ndarray
    arrays: list[np.ndarray]  # the wanted gradients, or the two parts of a law


class _Plan(NamedTuple):
    words: list[int]  # the `Arguments`, but for the addresses
    places: list[int]  # the word of each address: inputs, masks, the verdict, then the outputs
    shapes: list[Shape]  # of the verdict and the outputs,
    starts: list[int]  # and where each begins, if they lie end to end
    across_series: bool
    threads: int


def _own_shape(name: str, shape: Shape) -> Shape:
    """The shape of one series' part of a tensor."""
    inner = _AXES[name] + (name in STEP_AXES)
    return (1,) * (inner - len(shape)) + tuple(shape[-inner:])


@lru_cache(maxsize=256)
def _plan(
    task: int,
    series: int,
    layouts: tuple[Layout | None, ...],
    wanted: tuple[bool, ...],
    masks: tuple[Shape | None, ...],
    threads: int,
    width: int,
) -> _Plan:
    given = {name: x for name, x in zip(Problem._fields, layouts, strict=True) if x is not None}
    fields: dict[str, Strided] = {}
    shapes: list[Shape] = [(series,), (series,)]

    def describe(place: str, name: str, layout: Layout) -> None:
        (outer,), inner = strides(layout, _AXES[name], name in STEP_AXES, (series,))
        place = place.replace("R_std", "R_sqrt")
        fields[place] = Strided(place, 0 not in layout[0], outer, *inner)

    def output(place: str, name: str, shape: Shape | None = None) -> None:
        shapes.append((series, *_own_shape(name, shape or given[name][0])))
        describe(place, name, contiguous(shapes[-1]))

    sizes = checked_sizes({name: shape for name, (shape, _) in given.items()}, (series,))
    T, n, m, q = (sizes[name] for name in "Tnmq")
    for name, layout in given.items():
        describe(f"given.{name}", name, layout)
    for name, shape in zip(Moving._fields, masks, strict=True):
        if shape is not None:
            check_shape(name, shape, (), *given[name][0][-2:])
            describe(f"moving_{name}", name, contiguous(shape))
    for place in ("value", "risk"):
        fields[place] = Strided(place, True, 1)
    for name, want in zip(Problem._fields, wanted, strict=True):
        if want:
            output(f"gradients.{name}", name)
    for place in ("predicted_mean", "predicted_std") * (task == PREDICT):
        output(place, "y")
    if task == LAST_LAW:
        output("last_mean", "mean")
        output("last_cov_sqrt", "cov_sqrt", (n, n + q))

    across = n <= LANE_STATES and series > 1 and 2 * series >= width + width * (n > 16) // 2
    groups = -(-series // width) if across else series
    threads = max(1, min(threads, groups, series * T * m * (n + 4) ** 2 // THREAD_WORK))
    header = {"threads": threads, "task": task, "tape_bytes": TAPE_BYTES, "series": series} | sizes
    words: list = []
    for name, kind in Arguments.__annotations__.items():
        places = [f"{name}.{x}" for x in Tensors._fields] if kind is Tensors else [name]
        for place in places:
            words += (
                fields.get(place, Strided())
                if kind in (Tensors, Strided)
                else [header.get(name, 0)]
            )
    numbers = [0 if isinstance(word, str) else word for word in words]
    starts = [0, *accumulate(map(math.prod, shapes))]
    return _Plan(numbers, [words.index(place) for place in fields], shapes, starts, across, threads)


def _longest_first(y: Tensor, series: int) -> np.ndarray:
    """An order in which series of like length are neighbours."""
    if y.ndim < 3 or len(y) == 1:
        return np.arange(series)
    padding = np.isnan(y.detach().numpy()[:, ::-1, 0]).argmin(1)
    return padding.argsort(kind="stable")


def launch(
    task: int, problem: Problem, series: int, wanted: tuple[bool, ...], moving: Moving
) -> Results:
    """Do a task of `call.py`."""
    kernel = admit(problem.named().items(), torch.float64, "sparse")
    inputs = [x for x in problem if x is not None]
    if any(map(Tensor.is_neg, inputs)):  # a view whose sign is not yet in its memory
        problem = Problem._make(x if x is None else x.resolve_neg() for x in problem)
        return launch(task, problem, series, wanted, moving)
    layouts = tuple([None if x is None else (x.shape, x.stride()) for x in problem])
    masks = tuple([None if x is None else x.shape for x in moving])
    plan = _plan(task, series, layouts, wanted, masks, torch.get_num_threads(), kernel.width)

    # All outputs lie in one array, since NumPy is slow to tell an address.
    block = np.zeros(plan.starts[-1])
    spans = zip(pairwise(plan.starts), plan.shapes, strict=True)
    arrays = [block[start:end].reshape(shape) for (start, end), shape in spans]
    addresses = list(map(Tensor.data_ptr, inputs))
    addresses += [x.ctypes.data for x in moving if x is not None]
    first = block.ctypes.data
    addresses += [first + 8 * start for start in plan.starts[:-1]]
    order = _longest_first(problem.y, series) if series > kernel.width else np.arange(series)
    entry = kernel.across_series if plan.across_series else kernel.along_rows
    # Taken out while in use: an interrupted call must not hand it to the next.
    memory = vars(_kept).pop("memory", None) or Memory(plan.threads, FIRST_BYTES)
    while True:
        if memory.count < plan.threads:
            memory = Memory(plan.threads, memory.size)
        call = array("q", plan.words)
        for place, address in zip(plan.places, addresses, strict=True):
            call[place] = address
        call[_MEMORY], call[_BYTES], call[_ORDER] = memory.address, memory.size, order.ctypes.data
        keep = call, memory, inputs, moving, arrays, order
        run_in_threads(entry, call.buffer_info()[0], plan.threads, keep)
        if not call[_NEEDED]:
            break
        memory = Memory(plan.threads, call[_NEEDED])
    if memory.size <= KEPT_BYTES:
        _kept.memory = memory
    return Results(arrays[0], arrays[1], arrays[2:])
