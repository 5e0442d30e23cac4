"""Inputs: words as a column for each kind, and where a cell may be empty."""

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, first_cell, listing, show
from torchgm._data.messages import say
from torchgm._data.options import Options, Settled
from torchgm._data.rows import Rows
from torchgm._engines.diagnosis import warn
from torchgm._reading.cells import as_plain, as_text, plain
from torchgm._reading.dates import holds_dates
from torchgm._reading.numerals import is_number, parse_numbers
from torchgm._reading.table import Table

_MOST_KINDS = 50
_NOTHING = ("", "no", "0")  # besides the words for a missing value


def holds_words(column: pd.Series, options: Options) -> bool:
    """Whether an input names kinds. Numbers with a few stray words are faulty numbers."""
    if column.dtype.kind != "O" or holds_dates(column):
        return False
    cells = set(as_plain(column).unique()) - {*_NOTHING, *map(plain, options.missing or ())}
    numbers = [cell for cell in cells if is_number(cell)]
    return sum(not cell.isalpha() for cell in numbers) < len(cells) - len(
        numbers
    )  # "yes" is either


def find_kinds(column: pd.Series) -> list[str]:
    """The baseline and then the other kinds. That is no word at all, or else the commonest."""
    words = as_text(column).mask(as_plain(column).isin(_NOTHING), "")
    counts = words.groupby(words.map(plain)).agg(["first", "size"])
    if len(counts) > _MOST_KINDS:
        text = "input {} has {} kinds, such as {}, and the limit is {}: group them, or leave it out"
        kinds = listing(counts["first"], 3)
        raise DataError(text.format(show(column.name), len(counts), kinds, _MOST_KINDS))
    baseline = "" if "" in counts.index else counts["first"][counts["size"].idxmax()]
    return [baseline, *(kind for kind in counts["first"] if kind != baseline)]


def indicators(
    column: pd.Series, kinds: list[str], observed: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """`[rows, kinds - 1]`, with NaN for other kinds, and the names of those."""
    words = as_plain(column)
    codes = pd.Index(map(plain, kinds)).get_indexer(pd.Index(words.mask(words.isin(_NOTHING), "")))
    strange = (codes < 0) & (words != "").to_numpy()
    if ((codes < 0) & observed).any():
        cell = first_cell(column, (codes < 0) & observed)
        raise DataError(
            f"{cell} is a kind that the model was not fitted to; it knows {listing(kinds)}"
        )
    cells = np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(1, len(kinds)))
    return cells, list(as_text(column)[strange].unique())


def check_inputs(rows: Rows, inputs: list[str]) -> None:
    """An input may be empty where some column has no value, or nothing but zeros so far."""
    values, empty = rows.cells[:, : rows.width], np.isnan(rows.cells[:, rows.width :])
    lacking = empty & ~np.isnan(values).all(1, keepdims=True)
    if not lacking.any():
        return
    order = rows.times.argsort()
    sizes = pd.DataFrame(abs(np.nan_to_num(values[order]))).groupby(rows.series[order]).cumsum()
    idle = np.isnan(values) | (sizes.to_numpy()[order.argsort()] == 0)
    for name, gaps in zip(inputs, lacking.T, strict=True):
        if not idle[gaps].all(0).any():
            row = (gaps & ~idle[:, idle[gaps].sum(0).argmax()]).argmax()
            text = "{} has a value but no input {}; fill it in, or leave the column out of {inputs}"
            raise DataError(say(text, rows.at(row), show(name)))


def read_inputs(
    table: Table,
    columns: list[str],
    inputs: list[str],
    options: Options,
    settled: Settled,
    notes: list[str],
) -> tuple[np.ndarray, list[str], tuple[int, ...], str]:
    """The cells of values and inputs, the inputs' names, the cells of kinds, and any new kinds."""
    frame, known = table.frame, settled.get("kinds", [])
    if len(known) != len(inputs):
        worded = (
            [] if "released" in settled else [x for x in inputs if holds_words(frame[x], options)]
        )
        known = [[""] * (x in worded) for x in inputs]
    numeric = columns + [x for x, kinds in zip(inputs, known, strict=True) if not kinds]
    numbers = parse_numbers([frame[x] for x in numeric], options, table.separator, notes)
    cells, names, places, unseen = [*numbers[:, : len(columns)].T], list[str](), list[int](), ""
    observed = ~np.isnan(numbers[:, : len(columns)]).all(1)
    for name, kinds in zip(inputs, known, strict=True):
        if not kinds:
            cells, names = [*cells, numbers[:, numeric.index(name)]], [*names, name]
            continue
        if known is not settled.get("kinds"):
            kinds[:] = find_kinds(frame[name][observed])
        each, new = indicators(frame[name], kinds, observed)
        places += range(len(cells), len(cells) + each.shape[1])
        cells, names = [*cells, *each.T], [*names, *(f"{name}={kind}" for kind in kinds[1:])]
        baseline = show(kinds[0]) if kinds[0] else "none"
        notes.append(f"input {show(name)} has an effect for each kind, against {baseline}")
        if new:
            text = f"input {show(name)} is {listing(new)} only where there is no value"
            warn(f"{text}: that has no known effect, so forecasts stop before it", UserWarning)
            unseen += f", as {text}: write the known kind that is most like it"
    settled["kinds"] = known
    return np.stack(cells, 1), names, tuple(places), unseen
