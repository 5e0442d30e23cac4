"""Series as tensors, with what it takes to give results the user's times and names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgm._data.clock import Clock, is_real
from torchgm._data.errors import DataError, check_size, count, listing, show
from torchgm._data.holidays import Holidays
from torchgm._data.messages import Message, for_command, from_command, option, say
from torchgm._data.names import distinct_names
from torchgm._data.options import Settled


@dataclass(frozen=True, eq=False)
class Track:
    """All about one series but its values. `times` and `inputs` may run on past `length`.

    The inputs are the user's own, without the holidays.
    """

    id: str | None
    length: int
    times: pd.Index
    inputs: np.ndarray
    number: int | None = None  # set by `Panel.indexed`


@dataclass(frozen=True, eq=False)
class Panel:
    """`B` series of `m` columns in float64. All start at index 0; short ones are padded.

    Attributes:
        values: `[B, T, m]`, with NaN where missing and in the padding.
        given_inputs: The names of the holidays, and then of the `own_inputs`.
        options, settled: What to pass to `read` for another file of the same kind.
        origin: The `matching.outline` of the training data, if these were matched to a model.
    """

    values: Tensor
    tracks: tuple[Track, ...] = field(repr=False)
    clock: Clock
    columns: tuple[str, ...]
    given_inputs: tuple[str, ...] = ()
    time_name: str = "step"
    id_name: str | None = None
    seasons: tuple[float, ...] = ()
    period: str | None = None  # "M" or "Q" if the user wrote whole months or quarters
    counted: str | None = None  # what times count, if they are numbers
    unevenness: str = ""
    remedy: str = option("frequency")  # what would make irregular times even
    durations: bool = False  # whether times were timedeltas, which are held as seconds
    source: str = "data"
    notes: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    origin: dict[str, Any] | None = None
    settled: Settled | None = None
    unseen: str = ""  # why the future's inputs stop, if a kind of one is new

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "origin" not in state:  # its texts are plain, and in the command's spelling
            self.__dict__.update(notes=tuple(map(from_command, self.notes)), origin=None)

    def __len__(self) -> int:
        return len(self.tracks)

    @cached_property
    def lengths(self) -> Tensor:
        """`[B]`, the number of steps without padding."""
        return torch.tensor([track.length for track in self.tracks], device="cpu")

    @cached_property
    def times(self) -> tuple[pd.Index, ...]:
        """The dates or numbers of each series' steps."""
        return tuple(
            t.times if len(t.times) == t.length else t.times[: t.length] for t in self.tracks
        )

    @cached_property
    def dt(self) -> Tensor:
        """`[B, T]`, the time since the step before: days for dates, else the numbers' unit."""
        known = {key: self.clock.elapsed(times) for key, times in _distinct(self.times).items()}
        elapsed = [known[id(times)] for times in self.times]
        return torch.from_numpy(pad(elapsed, elapsed[0][0]))

    @cached_property
    def inputs(self) -> Tensor | None:
        """`[B, T, k]`, with zeros in the padding."""
        given = pad([track.inputs[: track.length] for track in self.tracks], 0)
        if holidays := self.holidays:
            distinct = _distinct(self.times).items()
            known = {key: holidays.columns(times, self.clock) for key, times in distinct}
            given = np.dstack([pad([known[id(times)] for times in self.times], 0), given])
        if self.tracks[0].number is not None:
            numbers = np.array([[track.number] for track in self.tracks], dtype=float)
            first = np.array([self.clock.ticks(track.times[:1]) for track in self.tracks])
            steps = np.floor(first / self.clock.step + 1e-6) + np.arange(given.shape[1])
            given = np.dstack([*np.broadcast_arrays(numbers, steps), given])
        return torch.from_numpy(given) if given.shape[2] else None

    @property
    def holidays(self) -> Holidays | None:
        found = (self.settled or Settled()).get("holidays")
        return Holidays(**found) if found else None

    @property
    def num_holidays(self) -> int:
        return len(self.holidays.names) if self.holidays else 0

    @property
    def own_inputs(self) -> tuple[str, ...]:
        """Those that a forecast needs rows for."""
        return self.given_inputs[self.num_holidays :]

    @property
    def input_names(self) -> tuple[str, ...]:
        return (() if self.tracks[0].number is None else ("series", "step")) + self.given_inputs

    @property
    def ids(self) -> tuple[str, ...] | None:
        return tuple(str(track.id) for track in self.tracks) if self.id_name else None

    @property
    def names(self) -> tuple[str, ...]:
        """A label for each series."""
        return self.ids or (", ".join(self.columns),) * len(self)

    @property
    def regular(self) -> bool:
        return self.clock.regular

    @property
    def frequency(self) -> str:
        yearly = self.counted == "year" and self.clock == Clock("number", 1)
        return "yearly" if yearly else self.clock.name

    @property
    def season(self) -> float | list[float] | None:
        """The period or periods, in steps."""
        return list(self.seasons) if self.seasons[1:] else next(iter(self.seasons), None)

    @property
    def future_steps(self) -> int:
        """How many rows of inputs every series has after its end."""
        known = (len(track.inputs) - track.length for track in self.tracks)
        return min(known) if self.own_inputs else 0

    def describe(self) -> str:
        """What was found, in a few lines for the command line."""
        shortest, longest = int(self.lengths.min()), int(self.lengths.max())
        steps = ("" if shortest == longest else f"{shortest:,} to ") + count(longest, "step")
        whole = self.times[0].append(list(_distinct(self.times).values()))
        first, last = self._as_written(whole[[whole.argmin(), whole.argmax()]])
        missing = int(self.lengths.sum()) * len(self.columns) - int(self.values.isfinite().sum())
        seasons = " and ".join(f"{period:.5g}" for period in self.seasons)
        lines = [
            ("time", f"{show(self.time_name)}, {show(first)} to {show(last)}, {self.frequency}"),
            ("season", f"{seasons} steps" if seasons else "none (data.season= sets one)"),
            ("values", listing(self.columns) + (f"; {missing:,} missing" if missing else "")),
        ]
        if self.ids:
            lines.append(("series", f"by {show(self.id_name)}: {listing(self.ids, 4)}"))
        if self.own_inputs:
            ahead = count(self.future_steps, "future step")
            lines.append(("inputs", f"{listing(self.own_inputs)}; known for {ahead}"))
        lines += [("note", for_command(note)) for note in self.notes]
        heading = f"{self.source}: {len(self):,} series of {steps}"
        return "\n".join([heading, *(f"  {label:7}{text}" for label, text in lines)])

    def require_regular(self, model: str) -> None:
        """Refuse irregular times on behalf of a model that moves in equal steps."""
        if not self.regular and not self.remedy:
            raise DataError(say("{}: {}", self.source, self.unevenness))
        if not self.regular:
            text = (
                "{}: {} needs evenly spaced times, but {}. Use a continuous-time model such as {}, "
                "or move the times onto steps with {}"
            )
            gp = Message("gm.nn.GaussianProcess(gm.nn.Matern())", "model=matern")
            raise DataError(say(text, self.source, model, self.unevenness, gp, self.remedy))

    def seasons_from(self, cycles: float) -> Panel:
        """With the calendar's seasons that the data have so many `cycles` of, unless given."""
        if not self.options or "season" in self.options:
            return self
        found = (x for x in self.clock.seasons(self.counted) if cycles * x <= self.values.shape[1])
        return replace(self, seasons=tuple(found)[:2])

    def select(self, rows: Sequence[int] | Tensor) -> Panel:
        """These series only, with no more padding than they need."""
        rows = [int(row) for row in rows]
        tracks = tuple(self.tracks[row] for row in rows)
        longest = max(track.length for track in tracks)
        return replace(self, values=self.values[rows, :longest], tracks=tracks)

    def univariate(self) -> Panel:
        """Each column of each series as a series of its own, `[B * m, T, 1]`."""
        if len(self.columns) == 1:
            return self
        return replace(
            self,
            values=self.values.transpose(1, 2).flatten(0, 1)[..., None],
            tracks=tuple(
                replace(track, id=column if track.id is None else f"{track.id} / {column}")
                for track in self.tracks
                for column in self.columns
            ),
            columns=("value",),
            id_name="series",
        )

    def indexed(self, names: Sequence[str] | None = None) -> Panel:
        """With two more inputs in front: the series' place in `names`, and the calendar's step."""
        numbers = {name: number for number, name in enumerate(names or self.names)}
        if unknown := [name for name in self.names if name not in numbers]:
            raise DataError(f"{self.source}: the model was not trained on {listing(unknown)}")
        pairs = zip(self.tracks, self.names, strict=True)
        return replace(self, tracks=tuple(replace(t, number=numbers[name]) for t, name in pairs))

    def extend(self, horizon: int) -> Panel:
        """With `horizon` unobserved steps after the end of each series."""
        size, steps, width = self.values.shape
        check_size(size * (steps + horizon) * width, f"a horizon of {horizon:,}")
        tracks = []
        longer: dict[tuple[int, int], pd.Index] = {}
        for track, name in zip(self.tracks, self.names, strict=True):
            length, times = track.length + horizon, track.times
            if self.own_inputs and len(track.inputs) < length:
                raise DataError(
                    f"{self.source}: a forecast of {count(horizon, 'step')} needs as many rows "
                    f"with {listing(self.own_inputs)} and no value after "
                    f"{show(times[track.length - 1])}, but {show(name)} has "
                    f"{len(track.inputs) - track.length}{self.unseen}"
                )
            if len(times) < length and (id(times), length) not in longer:
                last = np.flatnonzero(is_real(times, self.clock))[-1:]
                ahead = np.arange(len(times), length) - last
                longer[id(times), length] = times.append(self.clock.after(times[last], ahead))
            times = longer.get((id(times), length), times)
            inputs = track.inputs if self.own_inputs else np.empty((length, 0))
            tracks.append(replace(track, length=length, times=times, inputs=inputs))
        values = torch.nn.functional.pad(self.values, (0, 0, 0, horizon), value=torch.nan)
        return replace(self, values=values, tracks=tuple(tracks))

    def steps_for(self, horizon: int) -> int:
        """The steps that hold the next `horizon` times. Only a change of the clocks parts them."""
        if not self.clock.skips or self.clock.open:
            return horizon
        check_size(horizon, f"a horizon of {horizon:,}")
        ahead = (self._real_times(x[-1:], horizon)[1] for x in _distinct(self.times).values())
        return 1 + max(int(steps.max()) for steps in ahead)

    def _real_times(self, last: pd.Index, horizon: int) -> tuple[pd.Index, np.ndarray]:
        """The next times after `last`, and the step ahead that each falls on, from 0."""
        times = replace(self.clock, local=False).after(last, np.arange(1, horizon + 1))
        steps = np.round((self.clock.ticks(times) - self.clock.ticks(last)) / self.clock.step)
        return times, (steps.astype(int) - 1).clip(min=0)

    def holdout(self, steps: int) -> Panel:
        """Without the last `steps` of each series."""
        kept = torch.arange(self.values.shape[1], device="cpu") < (self.lengths - steps)[:, None]
        values = self.values.where(kept[..., None], torch.nan)
        if (empty := values.isnan().flatten(1).all(1)).any():
            row = int(empty.nonzero()[0])
            raise DataError(
                f"{self.source}: holding out {count(steps, 'step')} leaves no values of "
                f"{show(self.names[row])}, which has {self.tracks[row].length}"
            )
        tracks = tuple(replace(track, length=track.length - steps) for track in self.tracks)
        return replace(self, values=values[:, : values.shape[1] - steps], tracks=tracks)

    def tail(self, x: Tensor, steps: int) -> Tensor:
        """The last `steps` of each series in `x`, from `[B, T, ...]` to `[B, steps, ...]`."""
        if steps > self.lengths.min():
            raise DataError(f"{self.source}: a series has fewer than {count(steps, 'step')}")
        rows, back = torch.arange(len(self), device="cpu"), torch.arange(-steps, 0, device="cpu")
        return x[rows[:, None], self.lengths[:, None] + back]

    def table(
        self, results: Mapping[str, Tensor], last: int | None = None, rows: int | None = None
    ) -> pd.DataFrame:
        """One row for each series, step and column, and one column for each result.

        Results are `[B, T, m]`, or `[B, last, m]` for the last steps of each series. If those
        are `steps_for` a horizon, that is the number of `rows`.
        """
        times = [t if last is None else t[len(t) - last :] for t in self.times]
        steps = [np.arange(len(t)) for t in times]
        for i, whole in enumerate(self.times if self.clock.skips else ()):
            if last and rows and not self.clock.open:
                times[i], steps[i] = self._real_times(whole[-last - 1 : -last], rows)
            else:
                steps[i] = steps[i][is_real(times[i], self.clock)]
                times[i] = times[i][steps[i]]
        lengths = np.array([len(t) for t in times])
        kept = np.arange(len(self)).repeat(lengths), np.concatenate(steps)
        width = len(self.columns)
        cells: list[Any] = [
            self._as_written(times[0].append(times[1:])).repeat(width),
            np.tile(np.array(self.columns, dtype=object), lengths.sum()),
            *(x.detach().cpu().numpy()[kept].ravel() for x in results.values()),
        ]
        keys = [self.time_name]
        if self.ids:
            cells.insert(0, np.array(self.ids, dtype=object).repeat(lengths * width))
            keys.insert(0, str(self.id_name))
        # Ours keep their names if the user has a column called "mean".
        keys = distinct_names(["column", *results, *keys])[-len(keys) :]
        return pd.DataFrame(dict(zip([*keys, "column", *results], cells, strict=True)))

    def _as_written(self, times: pd.Index) -> pd.Index:
        if self.period and isinstance(times, pd.DatetimeIndex):
            return times.to_period(self.period)
        return pd.to_timedelta(times, unit="s").round("us") if self.durations else times


def _distinct(times: Sequence[pd.Index]) -> dict[int, pd.Index]:
    """Each index once, by its identity. Series with the same times share one."""
    return {id(index): index for index in times}


def pad(arrays: Sequence[np.ndarray], fill: float) -> np.ndarray:
    """Stack arrays of unequal length, `[T_b, ...]` to `[B, T, ...]`."""
    padded = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), fill, dtype=float)
    for row, array in zip(padded, arrays, strict=True):
        row[: len(array)] = array
    return padded
