"""Signs, in any reading, that a guess was wrong or that a cell is not what it seems."""

import re

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, count, listing, show
from torchgm._data.messages import say
from torchgm._data.names import is_unnamed, tidy
from torchgm._data.options import Options
from torchgm._data.spacing import find_clock
from torchgm._reading.cells import as_text, plain
from torchgm._reading.numerals import rough_numbers

_STATUS = re.compile(r"(?i).*(status|quality|valid|flag).*|q[ac]")
_DOUBTFUL = re.compile(r"(?:in|not )valid|bad|error|faulty?|failed|missing|offline|no data")


def check_scatter(times: pd.Index, options: Options) -> None:
    """Refuse runs of even steps that jump back and forth over a grid that they barely fill."""
    if options.frequency is not None or not isinstance(times, pd.DatetimeIndex) or len(times) < 50:
        return
    moves = np.diff(times.asi8).astype(float)
    step = np.median(moves)
    runs = times.is_unique and (moves == step).mean() > 0.9 and (moves * step < 0).any()
    if runs and 4 * len(times) * abs(step) < np.ptp(times.asi8):
        text = "the times jump to and fro between {} and {}, and leave most of that empty, as in a "
        text += (
            "typical year. Take the rows in order with {time:false}, or if the times are right, "
        )
        text += "give their step with {frequency}"
        raise DataError(say(text, show(times.min()), show(times.max())))


def check_untimed(frame: pd.DataFrame, columns: list[str], options: Options) -> None:
    """Refuse values, taken in order for want of a time, that are a series across or the times."""
    if options.time is not None or options.columns is not None or options.series_in is not None:
        return
    if len(frame) == 1 and len(columns) >= 8:
        text = "each of the {} columns would be a series of one value: set {series_in:rows}"
        raise DataError(say(text, len(columns)))
    years, parts = rough_numbers(frame[(2 * columns)[:2]]).T
    steady = (years % 1 == 0).all() and np.isin(np.diff(years), (0, 1)).all()
    steady = steady and 1800 <= years.min() <= years.max() < 2100 and (parts % 1 == 0).all()
    if len(columns) > 2 and is_unnamed(columns[0]) and steady:
        text = "{} holds years, and the next columns may be the rest of the time. List those in "
        text += (
            "{time}, with their {date_format} such as '%Y %m %d %H'; and the values in {columns}"
        )
        raise DataError(say(text, show(columns[0])))


def apply_status(
    values: np.ndarray, unused: pd.DataFrame, options: Options, notes: list[str]
) -> None:
    """Empty the rows of `values` whose status is in `data.missing`, and point out others."""
    given = [plain(tidy(word)) for word in options.missing or []]
    for name in filter(_STATUS.fullmatch, unused):
        words = as_text(unused[name]).str.casefold().where(~np.isnan(values).all(1), "")
        if (marked := (words.isin(given) & (words != "")).to_numpy()).any():
            values[marked] = np.nan
            notes.append(f"left out {count(marked.sum(), 'row')} by their {show(name)}")
        if (doubted := words.str.fullmatch(_DOUBTFUL.pattern).to_numpy(bool) & ~marked).any():
            found = list(words[doubted].unique())
            text = "{} marked {} in {} are read as values ({missing} leaves them out)"
            items = count(doubted.sum(), "row"), listing(found), show(name)
            notes.append(say(text, *items, missing=[*(options.missing or []), *found]))


def events(times: pd.Index, cells: np.ndarray, notes: list[str]) -> np.ndarray:
    """A mask of rows with no numbers that alone make the times uneven, as a logger's events do."""
    empty = np.isnan(cells).all(1)

    def even(kept: pd.Index) -> bool:
        return find_clock(kept.unique().sort_values(), np.ones(kept.nunique() - 1, bool)).regular

    if empty.any() and (~empty).sum() >= 8 and not even(times) and even(times[~empty]):
        notes.append(f"left out {count(empty.sum(), 'row')} with no value, off the others' steps")
        return empty
    return np.zeros_like(empty)
