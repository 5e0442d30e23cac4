"""Series in memory or on disk, from which any stretch can be read."""

import mmap
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgm._data import Panel
from torchgm._data.matching import asks_for_dt, check_order, match, outline, suit
from torchgm._reading import read
from torchgm.nn import StateSpaceModel
from torchgm.nn._statistics import constant
from torchgm.nn._traits import traits_of

from ._arguments import observed

_CHUNK = 1 << 22  # values that a scan holds at once


class Mapped:
    """An array in a file. It is mapped anew for each read, so no page stays in the process."""

    def __init__(self, array: np.memmap) -> None:
        self.shape, self.dtype = array.shape, array.dtype
        order = "C" if array.flags.c_contiguous else "F"
        self._place = array.filename, array.dtype, "r", array.offset, array.shape, order

    def open(self) -> np.ndarray:
        return np.memmap(*self._place)  # type: ignore[call-overload]


Array = np.ndarray | Mapped


@dataclass
class Series:
    """`y` is `[T]`, `[T, m]` or `[B, T, ...]`, as are `inputs`; `dt` is `[T]` or `[B, T]`.

    With `apart`, each column of a `y` that is `[T, m]` is a series.
    """

    y: Array
    inputs: Array | None = None
    dt: Array | None = None
    apart: bool = False

    def __post_init__(self) -> None:
        self.count, self.steps = self._open("y").shape[:2]
        if not self._open("y").size:
            raise ValueError(f"the data are empty: their shape is {list(self.y.shape)}")
        for name in self._given:
            count, steps = self._open(name).shape[:2]
            if count not in (1, self.count) or steps < self.steps:
                raise ValueError(
                    f"{name} must cover {self.steps} steps of {self.count} series; "
                    f"got shape {list(getattr(self, name).shape)}"
                )

    @cached_property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """`[B]` each: the first step with a value, and the one after the last. Zeros if none."""
        first, stop = np.zeros(self.count, int), np.zeros(self.count, int)
        for rows in self._blocks():
            first[rows] = self._gap(rows, backwards=False)
            stop[rows] = self.steps - self._gap(rows, backwards=True)
        return np.minimum(first, stop), stop

    def take(self, rows: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Any:
        """These stretches as a batch: `y` alone, or a dict. Short ones are padded with NaN."""
        length = max(1, int((stop - start).max()))
        steps = start[:, None] + np.arange(length)
        beyond = steps >= stop[:, None]
        # Padding repeats the last inputs and dt, which a model can take whatever they mean.
        steps = np.minimum(steps, np.maximum(stop - 1, 0)[:, None])
        batch = {}
        for name in ("y", *self._given):
            array = self._open(name)
            own = rows % len(array)
            whole = length == self.steps and not beyond.any()
            batch[name] = _tensor(array[own, :length] if whole else array[own[:, None], steps])
        if not batch["y"].is_floating_point():
            batch["y"] = batch["y"].to(torch.get_default_dtype())
        batch["y"][torch.from_numpy(beyond)] = torch.nan
        return batch if self._given else batch["y"]

    def constant(self, stop: np.ndarray) -> np.ndarray:
        """`[B]`: whether a column of the series keeps one value before the step `stop`."""
        found = np.zeros(self.count, bool)
        for rows in self._blocks():
            y = observed(self.take(rows, 0 * rows, stop[rows]))
            found[rows] = constant(y.flatten(2)).any(1).numpy()
        return found

    @property
    def mapped(self) -> bool:
        """Whether the values are in a file, and may be more than memory holds."""
        return isinstance(self.y, Mapped | np.memmap)

    @property
    def width(self) -> int:
        """The values in one step."""
        return 1 if self.apart else int(np.prod(self.y.shape[1 + (len(self.y.shape) > 2) :]))

    @property
    def _given(self) -> list[str]:
        return [name for name in ("inputs", "dt") if getattr(self, name) is not None]

    def _open(self, name: str) -> np.ndarray:
        """A view whose first axes are the series and the step."""
        array = getattr(self, name)
        array = array.open() if isinstance(array, Mapped) else array
        if name == "dt":
            return np.atleast_2d(array)
        if name == "y" and self.apart:
            return array.T[..., None]
        return (
            array[None, :, None] if array.ndim == 1 else array[None] if array.ndim == 2 else array
        )

    def _blocks(self) -> Iterator[np.ndarray]:
        size = max(1, _CHUNK // (self.steps * self.width))
        return (np.arange(i, min(i + size, self.count)) for i in range(0, self.count, size))

    def _gap(self, rows: np.ndarray, backwards: bool) -> np.ndarray:
        """How many steps at one end of each series have no value. It reads no further."""
        gap, done, size = np.full(len(rows), self.steps), 0, 1
        while done < self.steps and (open_ := gap == self.steps).any():
            y = self._open("y")[:, :: -1 if backwards else 1][rows[open_], done : done + size]
            seen = ~np.isnan(y).reshape(*y.shape[:2], -1).all(2)
            gap[open_] = np.where(seen.any(1), done + seen.argmax(1), self.steps)
            done, size = done + size, min(4 * size, max(1, _CHUNK // self.width))
        return gap


def open_source(source: Any, options: dict[str, Any]) -> Series | Panel:
    """An array or a `.npy` file as it is, and a table through the reader."""
    if isinstance(source, Series | Panel):
        return source
    if isinstance(source, pd.DataFrame | pd.Series) or (_is_path(source) and not is_npy(source)):
        return read(source, **options)
    if unknown := options.keys() - {"inputs", "dt"}:
        raise ValueError(f"{min(unknown)}= is not for an array, which takes only inputs= and dt=")
    given = {name: _array(x, name) for name, x in options.items() if x is not None}
    return Series(_array(source, "the data"), given.get("inputs"), given.get("dt"))


def series_for(source: Series | Panel, model: Any, training: Any = None) -> Series:
    """The data as `model` takes them. One of ours gets what `gm.fit` would give it.

    A table that is held out beside a `training` table is matched to it by name.
    """
    ours = isinstance(model, StateSpaceModel)
    if isinstance(source, Series):
        columns = ours and model.obs_dim == 1 and source.width > 1
        numbered = ours and traits_of(model).keyed_by_series and source.inputs is None
        if not (columns or numbered) or source.mapped or source.dt is not None:
            return replace(source, apart=True) if columns and len(source.y.shape) == 2 else source
        source = read(source.y, inputs=source.inputs)
    elif isinstance(training, Panel) and training is not source and model is not None:
        return _series_of(_matched(source, model, training), model)
    return _series_of(suit(source, model) if ours else source, model)


def _matched(panel: Panel, model: Any, training: Panel) -> Panel:
    if not isinstance(model, StateSpaceModel):
        check_order("columns", list(training.columns), panel.columns, panel, "model")
        check_order("inputs", list(training.given_inputs), panel.given_inputs, panel, "model")
        return panel
    names = suit(training, model).names
    panel = match(model, outline(training) | {"names": list(names)}, panel, "model")[1]
    if model.num_series is None:
        return panel
    rows = {name: row for row, name in enumerate(panel.names)}
    return suit(panel.select([rows[name] for name in names if name in rows]), model)


def _series_of(source: Panel, model: Any) -> Series:
    inputs = None if source.inputs is None else source.inputs.numpy()
    timed = asks_for_dt(model) or not source.regular
    return Series(source.values.numpy(), inputs, source.dt.numpy() if timed else None)


def is_npy(source: Any) -> bool:
    """Whether this is the path of one of NumPy's files."""
    return _is_path(source) and Path(source).suffix.lower() == ".npy"


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _array(source: Any, name: str) -> Array:
    if is_npy(source):
        try:
            source = np.load(Path(source).expanduser(), mmap_mode="r")
        except (ValueError, EOFError) as error:
            raise ValueError(f"{source} is not a whole .npy file of numbers: {error}") from None
    elif isinstance(source, Tensor):
        half = source.dtype == torch.bfloat16
        source = (source.float() if half else source).detach().cpu().numpy()
    elif isinstance(source, np.ma.MaskedArray):
        source = np.ma.filled(source.astype(np.result_type(source, np.float32)), np.nan)
    if not isinstance(source, np.ndarray):
        raise TypeError(
            f"{name} must be a tensor, an array, a table, a path or a Dataset; "
            f"got {type(source).__name__}. Pad series of unequal length with NaN"
        )
    if source.dtype.kind not in "iufb" or not source.ndim:
        raise ValueError(
            f"{name} must hold real numbers as [T], [T, m] or [B, T, ...]; "
            f"got {source.dtype} of shape {list(source.shape)}"
        )
    whole_file = isinstance(source, np.memmap) and isinstance(source.base, mmap.mmap)
    return Mapped(source) if whole_file and source.mode != "c" else source  # type: ignore[arg-type, attr-defined]


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, array.dtype.newbyteorder("=")))
