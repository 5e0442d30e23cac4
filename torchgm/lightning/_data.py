"""The DataModule."""

import warnings
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import Dataset, IterableDataset, Subset

from torchgm._data import Panel
from torchgm._data.errors import count
from torchgm.nn import StateSpaceModel
from torchgm.nn._checks import check_choice, check_count
from torchgm.nn._traits import is_random, traits_of

from ._arguments import call, cast
from ._batches import Batches
from ._scoring import knows_series
from ._series import Series, open_source, series_for
from ._windows import Windows, check_share, divide_by_series, divide_by_time


class SeriesDataModule(pl.LightningDataModule):
    """Batches of whole series or of windows, with a part of the data held out.

    A batch is `y`, `[B, T, ...]` with NaN where missing and in the padding. With inputs or times
    it is a dict of `y`, `inputs` `[B, T, k]` and `dt` `[B, T]`. A Dataset's items keep their
    form, and are padded if their lengths differ.

    Args:
        data: A tensor or array that is `[T]`, `[T, m]` or `[B, T, ...]`; a DataFrame; a file's
            path; or a Dataset with a series in each item. A `.npy` file is mapped, not loaded.
        window: The steps in each item; None for whole series.
        stride: The steps between the starts of training windows; by default, `window`.
        batch_size: The most items a step, over all processes; None for all of them.
        validation, test: What to hold out: a share, a count of steps or series, or other data.
        split: "time" holds out the end of each series, and "series" whole series at random. None
            is "series" where many whole series share all the model's parameters.
        seed: For the split and the order of the batches.
        num_workers: As for a DataLoader.
        **options: How to read a table, as for `gm.fit`. An array takes `inputs` and `dt`.

    Attributes:
        notes: What the reader guessed about a table.
    """

    def __init__(
        self,
        data: Any,
        *,
        window: int | None = None,
        stride: int | None = None,
        batch_size: int | None = 32,
        validation: Any = None,
        test: Any = None,
        split: str | None = None,
        seed: int = 0,
        num_workers: int = 0,
        **options: Any,
    ) -> None:
        super().__init__()
        self.window, self.stride, self.batch_size = (
            None if value is None else check_count(name, value)
            for name, value in [("window", window), ("stride", stride), ("batch_size", batch_size)]
        )
        if stride and not window:
            raise ValueError("stride is the distance between windows, so it needs window")
        check_choice("split", split, [None, "time", "series"])
        self.split, self.seed = split, check_count("seed", seed, least=0)
        self.num_workers = check_count("num_workers", num_workers, least=0)
        self._sources = {"train": self._open("data", data, options)}
        self._shares: dict[str, Any] = {}
        for name, given in [("validation", validation), ("test", test)]:
            if isinstance(given, Real):
                check_share(name, given)
                self._shares[name] = given
            elif given is not None:
                if options and isinstance(self._sources["train"], Series):
                    raise ValueError(
                        f"inputs and dt go with the data alone: give {name} as a share"
                    )
                self._sources[name] = self._open(name, given, options)
        self.notes: tuple[str, ...] = getattr(self._sources["train"], "notes", ())
        self._divide(None)  # so that a mistake shows where it was made

    def setup(self, stage: str | None = None) -> None:
        """Suit the data to the trainer's model."""
        self._divide(getattr(getattr(self.trainer, "lightning_module", None), "model", None))

    def train_dataloader(self) -> Batches:
        return self._loader("train", self.seed)

    def val_dataloader(self) -> Batches | list[Batches]:
        return self._loader("validation") if "validation" in self._parts else []

    def test_dataloader(self) -> Batches:
        if "test" in self._parts:
            return self._loader("test")
        if "validation" not in self._parts:
            raise ValueError("no data are held out: give SeriesDataModule test= or validation=")
        warnings.warn("there is no test=, so the validation data are scored", stacklevel=2)
        return self._loader("validation")

    def predict_dataloader(self) -> Batches:
        """All of `data` in order, with the parts that are held out."""
        return self._loader("all")

    def _loader(self, part: str, seed: int | None = None) -> Batches:
        return Batches(self._parts[part], self.batch_size, seed, self.trainer, self.num_workers)

    def _open(self, argument: str, data: Any, options: dict[str, Any]) -> Any:
        if not isinstance(data, Dataset):
            return open_source(data, options)
        if isinstance(data, IterableDataset) or not hasattr(data, "__len__"):
            raise ValueError("this Dataset has no length: give it to a DataLoader of your own")
        if not len(data):
            raise ValueError(f"the Dataset given as {argument} is empty")
        given = {"window": self.window, "split='time'": self.split == "time" or None} | options
        for name in (name for name, value in given.items() if value is not None):
            raise ValueError(f"{name} is not for a Dataset, whose items are taken whole")
        return data

    def _divide(self, model: Any) -> None:
        """Make `_parts`, a Dataset for each use, and `_by`, how they were split."""
        training = self._sources["train"]
        sources = {
            name: series_for(x, model, training) if isinstance(x, Series | Panel) else x
            for name, x in self._sources.items()
        }
        data = sources.pop("train")
        self._parts: dict[str, Any] = {
            name: self._whole(source) for name, source in (sources | {"all": data}).items()
        }
        self._by = self._choose_split(data, model)
        if not isinstance(data, Series):
            chosen = divide_by_series(len(data), self._shares, self.seed)
            parts: dict[str, Any] = {name: Subset(data, x.tolist()) for name, x in chosen.items()}
        else:
            parts = self._divide_series(data, model)
        self._parts |= {name: part for name, part in parts.items() if len(part)}
        if isinstance(data, Series) and getattr(model, "num_series", None):
            self._validate_without_constants(data)
        if isinstance(model, StateSpaceModel) and (self.window or any(self._shares.values())):
            for name in ("train", "validation", "test"):
                if isinstance(part := self._parts.get(name), Windows) and not part.with_past:
                    _check_flat_prior(model, part, name)

    def _validate_without_constants(self, data: Series) -> None:
        """Their noise shrinks without end, so their loss alone would choose the best epoch."""
        held = self._parts.get("validation")
        if not isinstance(held, Windows) or held.series.count != data.count:
            return
        kept = ~data.constant(self._parts["train"].stop)[held.rows]
        if kept.any() and not kept.all():
            spans = held.rows[kept], held.start[kept], held.stop[kept]
            self._parts["validation"] = Windows(
                held.series, *spans, held.window, None, held.with_past
            )
            warnings.warn(
                f"val_loss leaves out {(~kept).sum()} of {len(kept)} series, whose training values "
                "are constant: their likelihood has no maximum",
                stacklevel=1,
            )

    def _choose_split(self, data: Any, model: Any) -> str:
        own = knows_series(model)
        if own and self.split == "series" and any(self._shares.values()):
            raise ValueError(
                f"this {type(model).__name__} has parameters for each series, which a held-out "
                "series would never train: split by time"
            )
        timed = isinstance(data, Series) and (own or self.window or data.count == 1)
        return self.split or ("time" if timed else "series")

    def _divide_series(self, data: Series, model: Any) -> dict[str, Windows]:
        first, stop = data.spans
        if not stop.any():
            raise ValueError("the data have no values: all are NaN")
        if self._by == "series":
            chosen = divide_by_series(data.count, self._shares, self.seed)
            return {name: self._whole(data, rows, name == "train") for name, rows in chosen.items()}
        parts, past = (
            {},
            any(self._shares.values()) and not self.window and _conditions(model, data),
        )
        for name, (start, end) in divide_by_time(first, stop, self._shares).items():
            if name == "train":
                parts[name] = self._whole(data, training=True, stop=end)
            else:
                rows = np.flatnonzero(end > start)
                parts[name] = Windows(data, rows, start[rows], end[rows], self.window, None, past)
        return parts

    def _whole(
        self, data: Any, rows: Any = None, training: bool = False, stop: np.ndarray | None = None
    ) -> Any:
        """These series, whole or up to `stop`. Windows leave out the NaN at either end."""
        if not isinstance(data, Series):
            return data
        rows = np.arange(data.count) if rows is None else rows
        start = data.spans[0] * bool(self.window)
        if stop is None:
            stop = data.spans[1] if self.window else np.full(data.count, data.steps)
        stride = self.stride if training else None
        return Windows(data, rows, start[rows], stop[rows], self.window, stride)


def _conditions(model: Any, data: Series) -> bool:
    """Whether a tail can be scored given its past, by taking the value of the past away.

    A penalty cancels there, but the draws of a random bound do not.
    """
    if not isinstance(model, StateSpaceModel):
        return False
    if traits_of(model).objective not in (None, "bound"):
        return True
    rows = data.spans[1].argmax(0, keepdims=True)
    trial = model.select(rows.tolist()).cpu().eval()
    dtype = next(trial.parameters(), torch.empty(0)).dtype
    batch = cast(data.take(rows, 0 * rows, data.spans[1][rows]), dtype)
    try:
        if not trial.initialized:
            call(trial.initialize, batch)
        return not call(partial(is_random, trial), batch)
    except Exception:  # the first step shows it, with all the data and in the trainer's precision
        return True


def _check_flat_prior(model: StateSpaceModel, part: Windows, name: str) -> None:
    """Refuse items so short that their likelihood is the same whatever the parameters."""
    steps = min(part.window, int((part.stop - part.start).max()))
    if steps * model.obs_dim <= (flat := model.num_flat_states):
        advice = "hold out less" if name == "train" else "hold out more, or use no window"
        raise ValueError(
            f"the {name} items have at most {count(steps, 'step')}, and this "
            f"{type(model).__name__} uses up {flat} to find its initial state, which leaves "
            f"nothing to score: {'use a longer window' if steps == part.window else advice}"
        )
