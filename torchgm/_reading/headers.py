"""Find the row or rows that name a sheet's columns."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchgm._data.names import tidy
from torchgm._reading.cells import MISSING, plain
from torchgm._reading.dates import are_labels, is_data, is_date
from torchgm._reading.pivots import counted_run, time_run
from torchgm._reading.times import is_time_name, time_hint

EMPTY, TEXT, DATA = range(3)


@dataclass(frozen=True)
class Header:
    """The positions of the names and of the first data, and the parts of each column's name."""

    rows: list[int]
    start: int
    labels: list[tuple[str, ...]]
    aliases: dict[str, tuple[str, ...]] = field(default_factory=dict)
    holds_times: bool = False


def plain_row(cells: Iterable[object]) -> list[str]:
    return [plain(tidy(cell)) for cell in cells]


def kinds_of(rows: pd.DataFrame) -> np.ndarray:
    """`EMPTY`, `TEXT` or `DATA` for each cell."""
    codes, distinct = pd.factorize(rows.to_numpy(object).ravel(), use_na_sentinel=False)
    kinds = [EMPTY if x in MISSING else DATA if is_data(x) else TEXT for x in plain_row(distinct)]
    found = np.array(kinds, dtype=int)[codes].reshape(rows.shape)
    if len(rows) and are_labels([x for x in plain_row(rows.iloc[0]) if is_date(x)]):
        found[0] = np.minimum(found[0], TEXT)
    return found


def find_header(
    sheet: pd.DataFrame, kinds: np.ndarray, typed: np.ndarray, given: int | None
) -> Header:
    """`kinds` covers the top of `sheet`, and `given` is `data.header`."""

    def single(row: int | None, start: int) -> Header:
        if row is None:
            return Header([], start, [("",)] * sheet.shape[1])
        names = [tidy(cell) for cell in sheet.iloc[row]]
        return Header([row], start, [(x,) for x in names], holds_times=bool(time_run(names)))

    if given == 0:
        return single(None, int((kinds[:, typed] == DATA).any(1).argmax()))
    if given:
        row = int(sheet.index.searchsorted(given))
        return single(row, row + 1)
    if (across := _row_of_times(sheet, kinds)) is not None:
        return single(across, across + 1)

    text, data = (kinds[:, typed] == TEXT).sum(1), (kinds[:, typed] == DATA).sum(1)
    clean = (text == 0) & (data > 0)
    # A lone number above the table, such as a year for a title, is not its start.
    starts = clean & (np.append(clean[1:], True) | (2 * data > typed.sum()))
    first = int(starts.argmax()) if starts.any() else len(kinds)
    cells = [plain_row(sheet.iloc[row]) for row in range(min(first + 1, len(kinds)))]

    # The corner may be empty, as above a saved index.
    complete = [row for row in range(first) if all(np.array(cells[row])[typed][1:])]
    if worded := [row for row in complete if text[row] and not data[row]]:
        block = [row for row in worded if not data[row : worded[-1]].any()][-3:]
        block = [row for row in block if sheet.index[block[-1]] - sheet.index[row] < len(block)]
        best = max(block, key=lambda row: (_merit(cells[row]), text[row], row))
        # Rows such as "Release date, 15-01-2005" have words where the time would be.
        dated = is_date(cells[-1][0]) or re.fullmatch(r"(1[6-9]|20)\d\d", cells[-1][0])
        details = [
            r for r in range(best + 1, first) if dated and data[r] and _is_words(cells[r][0])
        ]
        start = next((r for r in range(best + 1, first) if data[r] and r not in details), first)
        if details and not time_hint(cells[best][0]):
            # Each row above the data tells one thing about the series, and the first is its name.
            names = [("time",), *single(worded[0], start).labels[1:]]
            return Header(worded[:1], start, names)
        return _joined(sheet, single(best, start), block, typed)
    # Names may be numbers, such as those of shops, or what pandas gives to an array's columns.
    if complete:
        last = complete[-1]
        if is_time_name(cells[last][0]) or kinds[last, typed][0] == TEXT:
            return single(last, last + 1)
    counted = [str(i) for i in range(sheet.shape[1])]
    if len(counted) > 1 and cells[0] in (counted, ["", *counted[:-1]]):
        return single(0, 1)
    # A title above a table without names leaves most of the columns bare.
    if (
        first
        and not data[first - 1]
        and sum(map(bool, cells[first - 1])) >= max(2, typed.sum() / 2)
    ):
        return single(first - 1, first)
    return single(
        None, int((data > 0).argmax()) if first == len(kinds) else _top(data, text, first)
    )


def _top(data: np.ndarray, text: np.ndarray, first: int) -> int:
    """Where a table without names starts: at its first clean row, or at dirty ones just above."""
    least = data[first] - 1  # a line of another width is no row of this table
    while first and data[first - 1] >= max(text[first - 1], 1, least - text[first - 1]):
        first -= 1
    return first


def _merit(cells: list[str]) -> tuple[bool, ...]:
    names = [name for name in cells if name]
    units = any(
        re.fullmatch(r"[(\[].*[)\]]|%|deg.?|[a-z]{1,2}/[a-z]{1,2}|y{2,4}\W.*|.*\Wy{4}", name)
        for name in names
    )
    return not units, len(set(names)) == len(names), any(map(is_time_name, names))


def _is_words(cell: str) -> bool:
    return bool(re.fullmatch(r"\D{4,}", cell)) and cell not in MISSING


def _row_of_times(sheet: pd.DataFrame, kinds: np.ndarray) -> int | None:
    """The position of a header that holds times or counts steps, and so looks like data."""
    for row in range(min(len(sheet) - 1, 30)):
        names = [tidy(cell) for cell in sheet.iloc[row]]
        if (kinds[row] == DATA).sum() < 4:
            continue
        if run := time_run(names):
            below = plain_row(sheet.iloc[row + 1, run.start : run.stop])
            return None if all(map(is_date, below)) else row
        named = row and (kinds[row - 1] == TEXT).mean() > 0.5
        run = counted_run(names)
        return (
            row
            if run.start
            and run.stop == len(names)
            and len(run) >= 8
            and names[run.start] in ("0", "1")
            and not named
            else None
        )
    return None


def _joined(sheet: pd.DataFrame, header: Header, block: list[int], typed: np.ndarray) -> Header:
    """With the names from several rows, where one row alone does not name the columns."""

    def cells(row: int) -> list[str]:
        return [tidy(cell) for cell in sheet.iloc[row]]

    # pandas writes the name of the index on a row of its own, below those of the columns.
    below = header.start - 1
    index = {i: name for i, name in enumerate(cells(below)) if name}
    timed = [name for i, name in index.items() if typed[i] or time_hint(name)]
    has_index = below > block[-1] and len(timed) == 1 and bool(time_hint(timed[0]))
    (best,) = header.rows
    names = [name for name in cells(best) if name]
    names = names[:-1] if names[1:] and names[0] == names[-1] and time_hint(names[0]) else names
    if not has_index and len(set(names)) == len(names):
        return header
    # A row of merged cells has gaps, so it is not in the block.
    touches = block[0] and sheet.index[block[0] - 1] + 1 == sheet.index[block[0]]
    rows = sorted({*block, *([block[0] - 1] if touches else [])})
    levels = {row: cells(row) for row in rows if row in block or any(cells(row)[1:])}
    levels = {row: x for row, x in levels.items() if row in block or sum(map(bool, x)) > 1}
    filled = pd.DataFrame(levels.values()).replace("", None).ffill(axis=1).fillna("")
    labels = [tuple(dict.fromkeys(filter(None, filled[column]))) for column in filled]
    if not has_index:
        labels[0] = header.labels[0] if any(header.labels[0]) else labels[0]
        distinct = len(set(labels)) == len(labels)
        return Header(list(levels), header.start, labels) if distinct else header
    aliases = {name: labels[i] for i, name in index.items()}
    labels = [(index[i],) if i in index else label for i, label in enumerate(labels)]
    return Header([*levels, below], header.start, labels, aliases)
