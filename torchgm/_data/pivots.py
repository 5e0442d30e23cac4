"""Tables laid out for the eye, brought to one row for each series and time."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from torchgm._data.cells import as_text, plain, tidy
from torchgm._data.dates import is_data, is_date, month_number
from torchgm._data.errors import listing, show
from torchgm._data.numerals import holds_numbers
from torchgm._data.table import distinct_names
from torchgm._data.times import is_time_name, time_unit


def times_across(sheet: pd.DataFrame) -> pd.DataFrame | None:
    """The long form of a table whose header holds the times, if this is one."""
    for position in range(min(len(sheet) - 1, 10)):
        labels = [tidy(cell) for cell in sheet.iloc[position]]
        lead = next((i for i, label in enumerate(labels) if is_data(plain(label))), 0)
        times = [plain(label) for label in labels[lead:]]
        years = all(re.fullmatch(r"(1[6-9]|20)\d\d", time) for time in times)
        years = years and {int(b) - int(a) for a, b in pairwise(times)} in ({1}, {-1})
        if lead and len(times) >= 4 and (years or all(map(is_date, times))):
            body = sheet.iloc[position + 1 :]
            keys = body.iloc[:, :lead].set_axis(distinct_names(labels[:lead]), axis=1)
            long = keys.loc[keys.index.repeat(len(times))]
            cells = body.iloc[:, lead:].to_numpy(object).ravel()
            return long.assign(time=np.tile(labels[lead:], len(body)), value=cells)
        if len(times) >= 4 and is_data(times[-1]):
            break
    return None


def months_across(body: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """With a row for each month, if `body` has one for each year and a column for each month."""
    names = list(body.columns)
    numbers = [month_number(plain(name)) for name in names]
    first = next((i for i in range(1, len(names)) if numbers[i : i + 12] == [*range(1, 13)]), 0)
    years = [name for name in names[:first] if as_text(body[name]).str.fullmatch(r"\d{4}").all()]
    if not years:
        return body
    notes.append("months run across the columns, so they are joined into one series")
    if later := names[first + 12 :]:
        notes.append(f"columns after December are not used: {listing(later)}")
    year = next((name for name in years if time_unit(name) == "year"), years[-1])
    long = body.iloc[np.arange(len(body)).repeat(12), :first].rename(columns={year: "year"})
    cells = body.iloc[:, first : first + 12].to_numpy(object).ravel()
    return long.assign(month=np.tile(np.arange(1, 13), len(body)), value=cells)


def fill_down(body: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Repeat the first column's labels where each is written once for its rows, as merged cells.

    The evidence is that the second column repeats itself, but never under one label.
    """
    if body.shape[1] < 3 or body.empty:
        return body
    name = body.columns[0]
    blank = (as_text(body[name]) == "").to_numpy()
    if blank[0] or blank.mean() < 0.5 or (holds_numbers(body[name]) and not is_time_name(name)):
        return body
    keys = pd.DataFrame({"label": np.cumsum(~blank), "next": as_text(body.iloc[:, 1]).to_numpy()})
    if keys["next"].duplicated().mean() < 0.25 or keys.duplicated().any():
        return body
    notes.append(f"empty cells in {show(name)} take the label above them")
    return body.assign(**{name: body[name].mask(blank).ffill()})
