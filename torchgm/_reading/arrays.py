"""From arrays, whose axes say what a table's columns would."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchgm._data.clock import Clock
from torchgm._data.errors import DataError, check_size, listing
from torchgm._data.messages import option, say
from torchgm._data.options import Options
from torchgm._data.panel import Panel, Track


def from_array(source: Any, inputs: Any, options: Options) -> Panel:
    """`source` is `[T]`, `[T, m]` or `[B, T, m]`; so are `inputs`, with `T` or more rows."""
    for name in ("time", "id", "inputs", "frequency", "holidays", "absent", "clock"):
        if (value := getattr(options, name)) is not None and not (
            isinstance(value, list) and not value
        ):
            raise DataError(say("{} needs a table; this is an array", option(name)))
    values = _three_axes(source, "the array")
    if np.isinf(values).any() or np.isnan(values).all():
        raise DataError("the array must have at least one value, and no infinite ones")
    count, steps, width = values.shape
    columns = options.columns or (["value"] if width == 1 else [f"value {i}" for i in range(width)])
    if len(columns) != width:
        raise DataError(say("{columns} must give a name to each of the array's {} columns", width))

    known = np.empty((1, steps, 0)) if inputs is None else _three_axes(inputs, "inputs")
    fits = len(known) in (1, count) and known.shape[1] >= steps
    if fits and np.isnan(known).any():  # they are needed only where there is a value
        needed = np.ones((count, known.shape[1], 1), bool)
        needed[:, :steps, 0] = ~np.isnan(values).all(2)
        carried = np.stack([pd.DataFrame(x).ffill().bfill().fillna(0) for x in known])
        known = np.where(needed, known, carried)
    if not fits or not np.isfinite(known).all():
        raise DataError(
            f"inputs must be finite, with at least {steps} rows for each of {count} series; "
            f"got shape {list(known.shape)}"
        )
    seen, notes = ~np.isnan(values).all(1), []
    if empty := [name for name, has in zip(columns, seen.any(0), strict=True) if not has]:
        notes.append(f"columns with no values, only NaN: {listing(empty)}")
    if empty := [str(i) for i in np.flatnonzero(~seen.any(1))]:
        notes.append(f"series with no values, only NaN: {listing(empty)}")
    times = pd.RangeIndex(1, steps + 1)
    return Panel(
        values=torch.from_numpy(values),
        tracks=tuple(
            Track(str(i) if count > 1 else None, steps, times, known[i % len(known)])
            for i in range(count)
        ),
        clock=Clock("number", 1),
        columns=tuple(columns),
        given_inputs=tuple(f"input {i}" for i in range(known.shape[2])),
        id_name="series" if count > 1 else None,
        seasons=tuple(options.season or ()),
        notes=tuple(notes),
    )


def _three_axes(source: Any, name: str) -> np.ndarray:
    if isinstance(source, torch.Tensor):
        source = source.detach().cpu().to(torch.promote_types(source.dtype, torch.float64)).numpy()
    try:
        array = np.ma.asarray(source)
    except ValueError:
        raise DataError(f"{name} has rows of unequal length; pad them with NaN") from None
    if array.dtype.kind not in "iufb" or not 1 <= array.ndim <= 3:
        raise DataError(
            f"{name} must hold real numbers as [T], [T, m] or [B, T, m]; "
            f"got {array.dtype} of shape {list(array.shape)}"
        )
    check_size(array.size, f"the shape {list(array.shape)}")
    filled = np.ascontiguousarray(np.ma.filled(array.astype(float), np.nan))
    return (
        filled[None, :, None] if filled.ndim == 1 else filled[None] if filled.ndim == 2 else filled
    )
