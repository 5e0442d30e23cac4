"""Tables that hold yearly, quarterly and monthly rows one after another."""

import re

import pandas as pd

from torchgm._data.errors import count
from torchgm._data.messages import option, say
from torchgm._data.options import Options
from torchgm._data.spacing import frequency_name
from torchgm._reading.cells import STRING, as_plain, by_distinct, each_cell
from torchgm._reading.dates import period_of

_FINEST_FIRST = ("daily", "weekly", "monthly", "quarterly", "yearly")


def one_frequency(
    frame: pd.DataFrame, time: list[str], options: Options, notes: list[str]
) -> pd.DataFrame:
    """The rows of `data.frequency`, or else of the finest frequency."""
    column = frame[time[-1]]
    if len(time) > 1:
        if (yearly := as_plain(column).isin(["m13", "q05"]).to_numpy()).any():
            notes.append(f"left out {count(yearly.sum(), 'yearly row')}, marked M13 or Q05")
        return frame[~yearly]
    if options.date_format or column.dtype.kind not in "Oi" or column.dtype.name[:6] == "period":
        return frame
    text = as_plain(column)
    # Each frequency has its own spelling, but for a thirteenth month that stands for the year.
    if by_distinct(text, lambda x: x.str.replace(r"\d", "0", regex=True)).nunique() < 2 and not (
        text.str.endswith("13").any() and text.str.fullmatch(r"\d{4}m?(?:0\d|1[0-3])").all()
    ):
        return frame
    kinds = each_cell(text, _frequency)
    sizes = kinds[kinds != ""].value_counts()
    present = [name for name in _FINEST_FIRST if name in sizes]
    # A lone odd row is a slip, and a month among days is a day. Both are left to the dates' rules.
    if (kinds == "").mean() > 0.5 or (sizes > 1).sum() < 2 or present == ["daily", "monthly"]:
        return frame
    wanted = frequency_name(options.frequency)
    chosen = wanted if wanted in present else next(x for x in present if sizes[x] > 1)
    others = [name for name in present if name != chosen]
    left = " and ".join(count(sizes[name], f"{name} row") for name in others)
    form = "read the {} rows, and left out {} ({} picks those)"
    notes.append(say(form, chosen, left, option("frequency", *others)))
    if chosen == "yearly":
        frame = frame.assign(**{time[0]: column.astype(STRING).mask(kinds == chosen, text.str[:4])})
    return frame[~kinds.isin(others).to_numpy()]


def _frequency(text: str) -> str:
    if re.fullmatch(r"(1[6-9]|2[01])\d\d( ?m?13)?", text):
        return "yearly"
    if re.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])", text):
        return "monthly"
    return period_of(text)
