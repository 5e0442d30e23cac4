"""Decide which columns name the series, and which hold the values."""

import re
from itertools import combinations

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, listing
from torchgm._data.messages import say
from torchgm._data.names import unnamed
from torchgm._reading.cells import STRING, as_plain, as_text, sample
from torchgm._reading.dates import holds_dates
from torchgm._reading.numerals import holds_numbers, rough_numbers
from torchgm._reading.times import time_unit

_ID = re.compile(
    r"(.*[_ ])?(id|code|key)|series|store|shop|item|sku|product|station|sensor|site|subject|patient"
)
_ROW_COUNTER = re.compile(r"unnamed: \d+|index|row|rownames|stn|no\.?|nr\.?|#")


def find_id(frame: pd.DataFrame, times: pd.Index) -> list[str]:
    """The fewest columns of `frame` that tell apart the rows with the same time."""
    named = [name for name in frame.columns if _ID.fullmatch(name.casefold())]
    worded = [n for n in frame.columns if not holds_numbers(frame[n]) and not holds_dates(frame[n])]
    codes = {name: pd.factorize(as_text(frame[name]))[0] for name in dict.fromkeys(named + worded)}
    candidates = [name for name, code in codes.items() if 0 < code.max() < len(frame) / 2][:8]
    repeats = times.duplicated().sum()
    if repeats < max(2, len(frame) / 8):
        # Series that are measured at their own times share none.
        return [name for name in candidates if name in named][:1]
    if continued(frame, times.duplicated()):
        return []
    keys = pd.DataFrame({name: codes[name] for name in candidates}, index=times)
    blank = {name: (as_text(frame[name]) == "").to_numpy() for name in candidates}
    left = {}
    for names in (names for size in (1, 2, 3) for names in combinations(candidates, size)):
        repeated = keys[list(names)].reset_index(allow_duplicates=True).duplicated().sum()
        left[names] = repeated, np.all([blank[name] for name in names], axis=0).any()
        if not any(left[names]):
            break
    best = min(left, key=lambda names: left[names], default=())
    if not best or left[best][0] > repeats / 10:
        return [name for name in candidates if name.casefold() == "series"]
    # What only some series have, such as a province, follows what all have.
    return sorted(best, key=lambda name: blank[name].sum())


def continued(frame: pd.DataFrame, repeated: np.ndarray) -> bool:
    """Whether rows that repeat a time are further lines of a record, as of an order with its total.

    Then a column of numbers is filled in the first lines alone, whichever labels those have.
    """
    blank = {name: (as_plain(frame[name]) == "").to_numpy() for name in frame.columns[:50]}
    labels = [name for name, x in blank.items() if not x.any() and not holds_numbers(frame[name])]
    once = any(holds_numbers(frame[name]) for name, x in blank.items() if (x == repeated).all())
    firsts = (set(frame[name][~repeated]) & set(frame[name][repeated]) for name in labels)
    return once and all(firsts)


def number_series(
    frame: pd.DataFrame, times: pd.Index, notes: list[str]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's series, and their names in natural order, from the id columns in `frame`."""
    parts = pd.DataFrame({name: as_text(frame[name]) for name in frame.columns})
    codes = parts.groupby(list(parts), sort=False).ngroup().to_numpy()
    distinct = [" / ".join(filter(None, row)) for row in parts.drop_duplicates().to_numpy()]
    labels = pd.Series(pd.array(distinct, dtype=STRING).take(codes))
    if "" in distinct:
        row = frame.index[codes == distinct.index("")][0]
        raise DataError(f"row {row} has no series name in column {frame.columns[0]!r}; fill it in")
    sizes = labels.value_counts()
    usual = {name.casefold(): name for _, name in sorted(zip(sizes, sizes.index, strict=True))}
    merged = labels if len(usual) == len(sizes) else labels.map(lambda name: usual[name.casefold()])

    def repeats(names: pd.Series) -> int:
        return int(pd.MultiIndex.from_arrays([names, times]).duplicated().sum())

    # "a" and "A" are two series only if they have rows at the same time.
    if not merged.equals(labels) and repeats(merged) == repeats(labels):
        notes.append(
            f"joined to names in another case: {listing(labels[merged != labels].unique())}"
        )
        labels = merged
    names = sorted(labels.unique(), key=_natural)
    return pd.Index(names).get_indexer(pd.Index(labels)), tuple(names)


def find_values(frame: pd.DataFrame, times: pd.Index | None, notes: list[str]) -> list[str]:
    """The columns of numbers, without those that only label or count the rows."""
    numeric = [name for name in frame.columns if holds_numbers(frame[name])]
    has_time = times is not None
    values = [
        name
        for name in numeric
        if not _labels_rows(frame[name], has_time) and not _repeats_time(frame[name], times)
    ] or numeric
    if not values:
        counts = times is not None and times.dtype.kind in "iuf"
        seen = [f"{name!r} has {listing(sample(frame[name])[:1]) or 'nothing'}" for name in frame]
        text = "no column of numbers was found" + (": {}" if seen else " beside the time")
        text += "; if the times are the values, set {time:false}" if counts else ""
        raise DataError(say(text, ", ".join(seen[:4])))
    empty = [name for name in frame.columns if name not in numeric and not sample(frame[name])]
    if empty:
        notes.append(f"columns with no values were left out: {listing(empty)}")
    if unused := [name for name in frame.columns if name not in {*values, *empty}]:
        notes.append(say("columns not used: {} ({columns})", listing(unused)))
    return values


def _labels_rows(column: pd.Series, has_time: bool) -> bool:
    name = str(column.name).casefold()
    numbers = pd.to_numeric(pd.Series(sample(column)), errors="coerce")
    if not (numbers % 1 == 0).all():
        return False
    if name == unnamed(0):
        return has_time and numbers.is_unique and numbers.is_monotonic_increasing
    # "days" and "hours" are amounts, but "day" and "hour" repeat the date.
    calendar = has_time and time_unit(name) is not None and not name.endswith("s")
    if column.name == "T" and (numbers.diff() < 0).mean() > 0.1:  # a temperature
        return False
    return calendar or bool(_ID.fullmatch(name) or _ROW_COUNTER.fullmatch(name))


def _repeats_time(column: pd.Series, times: pd.Index | None) -> bool:
    """Whether a column gives the dates again, as decimal years."""
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) or len(times) < 3:
        return False
    some = slice(None, None, len(times) // 300 + 1)
    years = times[some].year + (times[some].month - 0.5) / 12
    near = abs(rough_numbers(column.iloc[some].to_frame())[:, 0] - years) < 0.3
    return bool(near.mean() > 0.9)


def _natural(name: str) -> tuple[list[str], str]:
    """A sort key that puts "shop 2" before "shop 10"."""
    return [
        part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name.casefold())
    ], name
