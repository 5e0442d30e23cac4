"""How a problem is laid before the kernel. This depends on shapes and strides alone."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...problem import PRIOR_AXES, STEP_AXES
from .call import (
    FILTER,
    GRADIENT,
    SMOOTH,
    VALUE,
    Field,
    Fields,
    KernelArguments,
    Schedule,
    TransitionFields,
)
from .gate import check_shape, checked_sizes

TAPE_BYTES = 2**25  # for each thread; longer series go back to checkpoints
MOST_SERIES = 128  # that share one recursion of the matrices
BLOCK_REALS = 128  # in a row of a run, so that its data stay in the first cache
BLOCK_STEPS = 12  # but at least so many steps, so that each series is read in whole cache lines
LANE_ROWS = 48  # beyond this m + n, a register of series no longer fits in the second cache
SPARE_ROWS = 16  # from m = 2 n + this, a diagonal R is taken a row at a time
WHITENED_ROWS = 4  # with fewer observations, the joint step is the quicker
THREAD_WORK = 500_000  # the multiply-adds for which it pays to wake a thread
SHORTEST_ROW = 8  # of series along the last batch axis, such as draws, for sharing to pay
SHARES = 8  # the most for each thread. With several, a thread that is held up takes fewer
COPIED_REALS = 2**14  # with more in the gradients that series share, each thread has just one

Shape = tuple[int, ...]
Layout = tuple[Shape, Shape]  # a tensor's shape and strides

# Where each field of a `Problem` goes in `Fields`.
PLACES = {
    "y": "y",
    "Phi": "steps.Phi",
    "Q_sqrt": "steps.Q_sqrt",
    "u": "steps.u",
    "C": "C",
    "R_sqrt": "R_sqrt",
    "R_std": "R_sqrt",
    "d": "d",
    "mean": "prior.u",
    "cov_sqrt": "prior.Q_sqrt",
    "flat_basis": "prior.Phi",
}
MATRICES = ("Phi", "Q_sqrt", "C", "R_sqrt", "R_std", "cov_sqrt", "flat_basis")
VERDICT = ("value", "risk")  # the last results of every launch

# The axes of the other tensors after the batch. A capital marks what comes of the matrices alone.
# `I` has size one.
AXES = {
    "value": "",
    "risk": "",
    "weight": "",
    "divergence": "",
    "divergence_risk": "",
    "smoothed_mean": "tn",
    "log_likelihoods": "t",
    "residuals": "tm",
    "last_cov_sqrt": "NN",
    "prior.mean": "n",
    "prior.cov_sqrt": "NN",
    "steps.mean": "tn",
    "steps.cov_sqrt": "tNN",
    "steps.variance": "tIN",
    "steps.lag_one_cov": "tNN",
    "by_log_likelihoods": "t",
    "by_last_cov": "NN",
    "prior.by_mean": "n",
    "prior.by_cov": "NN",
    "steps.by_mean": "tn",
    "steps.by_cov": "tNN",
    "steps.by_variance": "tIN",
    "steps.by_lag_one_cov": "tNN",
    "steps.link_matrix": "tNN",
    "steps.link_noise_sqrt": "tNN",
    "steps.link_offset": "tn",
    "flat_C_bar": "QQ",
    "flat_y_bar": "q",
    "flat_scale": "Q",
    "delta_mean": "q",
    "delta_cov_sqrt": "QQ",
}


class TaskLayout(NamedTuple):
    """All that a plan depends on."""

    task: int
    batch: Shape
    problem: tuple[Layout | None, ...]
    extras: tuple[tuple[str, Layout], ...]  # further inputs, from `AXES`
    wanted: tuple[bool, ...]
    results: tuple[str, ...]  # from `AXES`
    shared: bool | None  # whether all series have the same matrices and gaps, if that is known
    threads: int
    width: int


class Output(NamedTuple):
    shape: Shape
    adds: bool  # it starts as zeros
    copies: bool  # its first axis has a copy for each share, and these are still to be summed


class LaunchPlan(NamedTuple):
    schedule: Schedule  # but for the memory
    outputs: tuple[Output, ...]  # the gradients, then the results
    shared: bool
    across_series: bool
    tables: list[np.ndarray]  # that `schedule` points to


def contiguous(shape: Shape) -> Layout:
    return shape, tuple(math.prod(shape[i + 1 :]) for i in range(len(shape)))


def strides(layout: Layout, axes: int, timed: bool, batch: Shape) -> tuple[Shape, Shape]:
    """Those of the batch axes, and of the step, the row and the column. Zero where it repeats."""
    all_axes = [stride if size > 1 else 0 for size, stride in zip(*layout, strict=True)]
    all_axes = [0] * (len(batch) + timed + axes - len(all_axes)) + all_axes
    inner = [0] * (not timed) + all_axes[len(batch) :] + [0] * (2 - axes)
    return tuple(all_axes[: len(batch)]), tuple(inner)


def _axes(name: str) -> tuple[int, bool]:
    if name in AXES:
        return len(AXES[name].lstrip("t")), AXES[name].startswith("t")
    return (STEP_AXES | PRIOR_AXES)[name], name in STEP_AXES


def _of_matrices(name: str) -> bool:
    return not (AXES[name] + "x").islower()


def _words(record: Any) -> Iterator[Any]:
    for member in record:
        yield from _words(member) if isinstance(member, tuple) else [member]


class _Arrangement(NamedTuple):
    across_series: bool
    group: int
    threads: int
    bounds: list[int]


def _arrange(
    asked: TaskLayout, series: int, row: int, size: int, rows: int, copied: int
) -> _Arrangement:
    """How the series are divided among lanes, groups and shares.

    Each `row` of so many series shares its matrices, or none do if that is zero.
    A series has so many `rows` over all its steps, in matrices of about this `size`. So many
    reals are `copied` for each share.
    """
    width, shared = asked.width, row > 0
    # Along rows, small matrices leave lanes empty too, so a half-empty register of series wins.
    across = not shared and size <= LANE_ROWS and series >= (width if size > 16 else width / 2)
    passes = 1 if asked.task in (VALUE, FILTER) else 3
    work = passes * series * rows * (size if shared else size**2)
    unit = width if shared or across else 1
    units = -(-series // unit)
    shares = threads = max(1, min(asked.threads, units, work // THREAD_WORK))
    group = unit
    if shared:
        largest = -(-units // threads)
        groups = -(-largest * width // MOST_SERIES)
        group = min(row, width * -(-largest // groups))
    elif threads > 1 and copied <= COPIED_REALS:
        shares = min(SHARES * threads, units, work // THREAD_WORK)
    bounds = [min(series, unit * (units * i // shares)) for i in range(shares + 1)]
    return _Arrangement(across, group, threads, bounds)


@lru_cache(maxsize=256)
def plan(asked: TaskLayout) -> LaunchPlan:
    """The launch that is asked for, but for the addresses."""
    batch, series = asked.batch, math.prod(asked.batch)
    given = {name: x for name, x in zip(PLACES, asked.problem, strict=True) if x is not None}
    wanted = [name for name, want in zip(PLACES, asked.wanted, strict=True) if want]
    gradients = {name: contiguous(given[name][0]) for name in wanted}

    def outer(name: str, layout: Layout) -> Shape:
        return strides(layout, *_axes(name), batch)[0]

    def summed(name: str, layout: Layout) -> bool:
        return any(size > 1 and not x for size, x in zip(batch, outer(name, layout), strict=True))

    sizes = checked_sizes({name: shape for name, (shape, _) in given.items()}, batch)
    T, n, m, q = (sizes[name] for name in "Tnmq")
    matrices = [(name, x) for name, x in (*given.items(), *gradients.items()) if name in MATRICES]
    shared = series == 1 or asked.shared
    if shared is None:
        shared = not any(any(outer(name, x)) for name, x in matrices)
    by_row = (
        not shared
        and batch[-1] >= SHORTEST_ROW
        and not any(outer(name, x)[-1] for name, x in (*matrices, ("y", given["y"])))
        and not any(map(_of_matrices, (*asked.results, *dict(asked.extras))))
    )
    if asked.shared and {*map(_of_matrices, {*asked.results} - {*VERDICT})} == {True}:
        series = 1  # the first answers for all
    row = series if shared else batch[-1] * by_row
    row_by_row = "R_std" in given and m >= 2 * n + SPARE_ROWS
    whitens = not row_by_row and m >= WHITENED_ROWS and 2 * m >= n
    common = {name: math.prod(x[0]) for name, x in gradients.items() if summed(name, x)}
    across, group, threads, bounds = _arrange(
        asked, series, row, 2 * n if row_by_row else m + n, T * (m + n), sum(common.values())
    )
    shares = len(bounds) - 1

    fields: dict[str, Field] = {}
    tables: list[np.ndarray] = []

    def table(numbers: Sequence[int]) -> int:
        tables.append(np.array(numbers, np.int64))
        return tables[-1].ctypes.data

    def describe(place: str, name: str, layout: Layout, adds: bool = False, share: int = 0) -> None:
        leading, rest = strides(layout, *_axes(name), batch)
        fields[place] = Field(place, 0 not in layout[0], adds, share, table(leading or [0]), *rest)

    def inner(name: str) -> list[int]:
        return [{"t": T, "n": n, "m": m, "q": q, "i": 1}[axis] for axis in AXES[name].lower()]

    for name, (shape, _) in asked.extras:
        check_shape(name, shape, batch, *inner(name))
    for name, layout in (*given.items(), *asked.extras):
        describe(PLACES.get(name, name), name, layout)
    outputs = []
    for name, layout in gradients.items():
        (axes, timed), shape = _axes(name), layout[0]
        _, (step, _, _) = strides(layout, axes, timed, batch)
        adds, copies = (
            name in common or (timed and T > 1 and not step),
            name in common and shares > 1,
        )
        stage, dot, field = PLACES[name].rpartition(".")
        describe(f"{stage}{dot}d_{field}", name, layout, adds, common.get(name, 0))
        outputs.append(Output((shares, *shape) if copies else shape, adds, copies))
    for name in asked.results:
        shape = (*((1,) * len(batch) if shared and _of_matrices(name) else batch), *inner(name))
        describe(name, name, contiguous(shape))
        outputs.append(Output(shape, False, False))

    def stage_fields(stage: str) -> TransitionFields:
        return TransitionFields(
            *(fields.get(f"{stage}.{x}", Field()) for x in TransitionFields._fields)
        )

    others = (fields.get(name, Field()) for name in Fields._fields[2:])
    call = KernelArguments(
        task=asked.task,
        group=group,
        row=batch[-1] if by_row else series,
        by_row=by_row,
        block=min(T, max(BLOCK_STEPS, BLOCK_REALS // group)),
        tape_bytes=TAPE_BYTES,
        axes=len(batch) or 1,
        batch=table(batch or [1]),
        **sizes,
        diagonal="R_std" in given,
        row_by_row=row_by_row,
        may_whiten=whitens and asked.task != SMOOTH | GRADIENT,
        fields=Fields(stage_fields("prior"), stage_fields("steps"), *others),
    )
    words = list(_words(call))
    schedule = Schedule(
        threads_come=0,
        shares_taken=0,
        memory=0,
        bytes=0,
        threads=threads,
        shares=shares,
        bounds=table(bounds),
        call=table([0 if isinstance(word, str) else word for word in words]),
        tensors=len(fields),
        places=table([words.index(place) for place in fields]),
    )
    return LaunchPlan(schedule, tuple(outputs), shared, across, tables)
