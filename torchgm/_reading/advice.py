"""Overrides for messages to offer, chosen so that following them keeps the data."""

import numpy as np
import pandas as pd

from torchgm._data.messages import option, say
from torchgm._data.options import Options
from torchgm._reading.calendar_parts import parts_by_content, whole_numbers
from torchgm._reading.cells import as_text
from torchgm._reading.dates import holds_dates
from torchgm._reading.numerals import holds_numbers, rough_numbers


def for_repeats(frame: pd.DataFrame, time: list[str], ids: list[str], options: Options) -> str:
    """What to do about rows of one series with the same time. Merging them comes last."""
    merge = option("duplicates", "mean", "sum", "first", "last")
    keys = pd.DataFrame({name: pd.factorize(as_text(frame[name]))[0] for name in time + ids})
    repeats = int(keys.duplicated().sum())
    if options.frequency is not None and not repeats:
        return say("To merge the rows of each step, set {}", merge)
    others = [name for name in frame.columns if name not in time + ids][:50]
    for name in others if time and repeats > len(frame) / 8 else []:
        codes = pd.factorize(as_text(frame[name]))[0]
        if keys.assign(**{name: codes}).duplicated().sum() > repeats / 10:
            continue
        if _extends(frame, time, name):
            text = "If {} is a part of the time, set {time}; if it names the series, set {id}"
            return say(text, repr(name), time=[*time, name], id=[*ids, name])
        measured = (rough_numbers(frame[[name]]) % 1 > 0).any() and codes.max() > 10
        if codes.max() < len(frame) / 2 and not measured:
            return say("If {} names the series, set {id}", repr(name), id=[*ids, name])
        if _refines(frame[name], frame[time[0]]):
            return say("If {} holds the exact time, set {time}", repr(name), time=[name])
    runs = keys.groupby(list(keys), sort=False).size()
    together = (keys.diff() != 0).any(axis=1).sum() == len(runs)
    if together and len(runs) > 2 and runs.iloc[1:-1].nunique() == 1 and runs.iloc[1] > 1:
        values = [name for name in others if holds_numbers(frame[name])]
        text = (
            "Each time has {} rows. If they are steps, take them in order with {time:false} and "
            "{columns}; only if they measure the same thing, merge them with {}"
        )
        return say(text, runs.iloc[1], merge, columns=values)
    text = "If they belong to different series, name the column that tells them apart with {id}"
    return say(text + "; if not, set {}", merge)


def _extends(frame: pd.DataFrame, time: list[str], name: str) -> bool:
    """Whether a column can be the next part of the time: a month after a year, or an hour."""
    if len(time) == 1 and holds_dates(frame[time[0]]):
        hours = np.unique(whole_numbers(frame[name]))
        return len(hours) > 2 and hours[0] >= 0 and 12 <= hours[-1] <= 24
    return parts_by_content([frame[x] for x in (*time, name)]) > len(time) > 0


def _refines(column: pd.Series, coarse: pd.Series) -> bool:
    """Whether a column gives the same times more finely, as decimal years do for years."""
    fine, whole = rough_numbers(pd.concat([column, coarse], axis=1)).T
    return bool(len(fine) > 8 and (abs(fine - whole) <= 1).all()) or holds_dates(column)
