"""Overrides for messages to offer, chosen so that following them keeps the data."""

import pandas as pd

from torchgm._data.messages import option, say
from torchgm._data.options import Options
from torchgm._reading.calendar_parts import parts_by_content
from torchgm._reading.cells import as_plain, as_text
from torchgm._reading.dates import holds_dates
from torchgm._reading.numerals import holds_numbers, rough_numbers
from torchgm._reading.roles import continued
from torchgm._reading.times import divides_days, names_days


def for_repeats(frame: pd.DataFrame, time: list[str], ids: list[str], options: Options) -> str:
    """What to do about rows of one series with the same time. Merging them comes last."""
    merge = option("duplicates", "mean", "sum", "first", "last")
    keys = pd.DataFrame({name: pd.factorize(as_text(frame[name]))[0] for name in time + ids})
    repeats = int(keys.duplicated().sum())
    if options.frequency is not None and not repeats:
        return say("To merge the rows of each step, set {}", merge)
    others = [name for name in frame.columns if name not in time + ids][:50]
    filled = pd.DataFrame({name: as_plain(frame[name]).to_numpy() != "" for name in others})
    if others and (filled.groupby([keys[name] for name in keys]).sum() <= 1).all().all():
        text = "They fill different columns, as in blocks one below another: join them with {}"
        return say(text, option("duplicates", "first"))
    if continued(frame[others], keys.duplicated().to_numpy()):
        text = "They are lines of one record. For totals by day, set {frequency:daily} and {}"
        return say(text, option("duplicates", "sum"))
    partly = None
    for name in others if time and repeats > len(frame) / 8 else []:
        codes = pd.factorize(as_text(frame[name]))[0]
        left = keys.assign(**{name: codes}).duplicated().sum()
        if left > repeats / 10:
            sharing = left < 0.9 * repeats and codes.max() < len(frame) / 8
            partly = partly or (name if sharing and not holds_numbers(frame[name]) else None)
            continue
        if not filled[name].all():
            continue
        if _extends(frame, time, name):
            text = "If {} is a part of the time, set {time}; if it names the series, set {id}"
            return say(text, repr(name), time=[*time, name], id=[*ids, name])
        measured = (rough_numbers(frame[[name]]) % 1 > 0).any() and codes.max() > 10
        if codes.max() < len(frame) / 2 and not measured:
            return say("If {} names the series, set {id}", repr(name), id=[*ids, name])
        if _refines(frame[name], frame[time[0]]):
            return say("If {} holds the exact time, set {time}", repr(name), time=[name])
    if partly:
        text = "If {} names the series, set {id}. With or without that, merge the rest with {}"
        return say(text, repr(partly), merge, id=[*ids, partly])
    runs = keys.groupby(list(keys), sort=False).size()
    together = (keys.diff() != 0).any(axis=1).sum() == len(runs)
    if together and len(runs) > 2 and runs.iloc[1:-1].nunique() == 1 and runs.iloc[1] > 1:
        values = [name for name in others if holds_numbers(frame[name])]
        text = "Each time has {} rows. If they are steps, take them in order with {time:false}"
        text += ", {id}" * bool(ids) + " and {columns}; "
        text += "only if they measure the same thing, merge them with {}"
        return say(text, runs.iloc[1], merge, columns=values, id=ids)
    text = "If they belong to different series, name the column that tells them apart with {id}"
    return say(text + "; if not, set {}", merge)


def _extends(frame: pd.DataFrame, time: list[str], name: str) -> bool:
    """Whether a column can be the next part of the time: a month after a year, or an hour."""
    if names_days(frame, time) and divides_days(frame[name]):
        return True
    return parts_by_content([frame[x] for x in (*time, name)]) > len(time) > 0


def _refines(column: pd.Series, coarse: pd.Series) -> bool:
    """Whether a column gives the same times more finely, as decimal years do for years."""
    fine, whole = rough_numbers(pd.concat([column, coarse], axis=1)).T
    return bool(len(fine) > 8 and (abs(fine - whole) <= 1).all()) or holds_dates(column)
