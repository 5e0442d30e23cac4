"""Find the table in a sheet of cells: below the titles, above the totals and the footnotes."""

import re

import numpy as np
import pandas as pd

from torchgm._data.cells import MISSING, as_text, plain, tidy
from torchgm._data.dates import is_data
from torchgm._data.errors import DataError, first_cell, listing, show
from torchgm._data.pivots import fill_down, months_across, times_across
from torchgm._data.table import distinct_names
from torchgm._data.times import is_time_name

_TOP = 400  # rows searched for the header
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|average|mean|итого|合計|合计)\b.{0,20}"
)
_EMPTY, _TEXT, _DATA = range(3)


def find_table(sheet: pd.DataFrame, header: int | None, notes: list[str]) -> pd.DataFrame:
    """The data rows of `sheet`, with named columns. The index holds row numbers, from 1."""
    filled = sheet.apply(lambda cells: cells.notna() & (cells.astype("str").str.strip() != ""))
    sheet = sheet.loc[filled.any(axis=1), filled.any(axis=0)]
    if sheet.empty:
        raise DataError("the file is empty")
    if header and header not in sheet.index:
        raise DataError(f"data.header={header} names a row that is empty")
    if header is None and (long := times_across(sheet)) is not None:
        notes.append("times run across the columns, so each row is a series")
        return long

    kinds = _kinds(sheet.iloc[:_TOP])
    lower = kinds[len(kinds) // 2 :]
    typed = (lower == _DATA).sum(0) > (lower == _TEXT).sum(0) / 2
    if not typed.any():
        typed = (kinds == _DATA).any(0)
    if not typed.any():
        raise DataError("no rows of numbers were found (data.separator= and data.header= may help)")
    if header is None:
        names_at, start = _find_header(sheet, kinds[:, typed], typed)
    else:
        start = int(sheet.index.searchsorted(header, side="right"))
        names_at = start - 1 if header else None

    labels = [""] * sheet.shape[1] if names_at is None else list(map(tidy, sheet.iloc[names_at]))
    body = sheet.iloc[start:].set_axis(distinct_names(labels), axis=1)
    kept = body[~(_is_summary(body, typed) | _repeats(body, labels))]
    skipped = sheet.index.difference(kept.index).difference(
        sheet.index[names_at:][:1] if any(labels) else []
    )
    if len(skipped):
        notes.append(f"skipped as titles, units, totals or notes: row {listing(skipped)}")
    used = filled.loc[kept.index, sheet.columns].any(axis=0).to_numpy()
    if any(labels):
        _check_overflow(kept, labels, typed)
    kept = kept.loc[:, used | np.array([bool(label) for label in labels])]
    return fill_down(months_across(kept, notes), notes)


def _kinds(rows: pd.DataFrame) -> np.ndarray:
    cells = [[plain(tidy(cell)) for cell in row] for row in rows.to_numpy(object)]
    kinds = [[_EMPTY if c in MISSING else _DATA if is_data(c) else _TEXT for c in r] for r in cells]
    return np.array(kinds).reshape(rows.shape)


def _find_header(
    sheet: pd.DataFrame, kinds: np.ndarray, typed: np.ndarray
) -> tuple[int | None, int]:
    """The positions of the names and of the first data. `kinds` covers the `typed` columns."""
    text, data = (kinds == _TEXT).sum(1), (kinds == _DATA).sum(1)
    clean = (text == 0) & (data > 0)
    # A lone number above the table, such as a year for a title, is not its start.
    starts = clean & (np.append(clean[1:], True) | (2 * data > typed.sum()))
    first = int(starts.argmax()) if starts.any() else len(kinds)

    def cells(row: int) -> list[str]:
        return [plain(tidy(cell)) for cell in sheet.iloc[row]]

    def merit(row: int) -> tuple[bool, ...]:
        names = [name for name in cells(row) if name]
        units = any(re.fullmatch(r"[(\[].*[)\]]|%|y{2,4}\W.*|.*\Wy{4}", name) for name in names)
        return not units, len(set(names)) == len(names), any(map(is_time_name, names))

    # The corner may be empty, as above a saved index.
    complete = [row for row in range(first) if all(np.array(cells(row))[typed][1:])]
    if worded := [row for row in complete if text[row] and not data[row]]:
        block = [row for row in worded if not data[row : worded[-1]].any()][-3:]
        block = [row for row in block if sheet.index[block[-1]] - sheet.index[row] < len(block)]
        names_at = max(block, key=lambda row: (merit(row), text[row], row))
        return names_at, next((r for r in range(names_at + 1, first) if data[r]), first)
    # Names may be numbers, such as those of shops, or what pandas gives to an array's columns.
    if complete and (is_time_name(cells(complete[-1])[0]) or kinds[complete[-1], 0] == _TEXT):
        return complete[-1], complete[-1] + 1
    counted = [str(i) for i in range(sheet.shape[1])]
    if len(counted) > 1 and cells(0) in (counted, ["", *counted[:-1]]):
        return 0, 1
    if first and sum(map(bool, cells(first - 1))) > 1 and not data[first - 1]:
        return first - 1, first
    return None, next(row for row in range(len(data)) if data[row])


def _is_summary(body: pd.DataFrame, typed: np.ndarray) -> np.ndarray:
    """Rows of totals, which have a word or nothing where a time would be, and footnotes."""
    summary = np.zeros(len(body), dtype=bool)
    for name in body.columns[:3].union(body.columns[-1:]):
        words = body[name].astype("str").str.strip().str.lower()
        summary |= words.str.fullmatch(_TOTAL.pattern).to_numpy(bool)
    # A spreadsheet's subtotals, such as "March Total".
    summary |= body.iloc[:, 0].astype("str").str.contains(r"(?i)\S total\s*$").to_numpy(bool)
    if summary.any():
        summary[summary] = (_kinds(body[summary])[:, typed] != _DATA).any(1)
        # A series that is called "Total" has as many rows as the others.
        if not typed[0] and summary.sum() > 1:
            summary[summary] = _kinds(body[summary])[:, typed.argmax()] != _DATA
    if body.shape[1] > 1:
        tail = _kinds(body.iloc[-30:])[::-1]
        is_note = ~(tail == _DATA).any(1) & ((tail == _TEXT).sum(1) <= 2)
        summary[len(body) - int(is_note.cumprod().sum()) :] = True
    return summary


def _repeats(body: pd.DataFrame, labels: list[str]) -> np.ndarray:
    """Copies of the header, as where files were joined."""
    same = np.full(len(body), not all(is_data(label) or not label for label in labels))
    for name, label in zip(body.columns, labels, strict=True):
        same[same] = (as_text(body[name][same]) == label).to_numpy()
    return same


def _check_overflow(body: pd.DataFrame, labels: list[str], typed: np.ndarray) -> None:
    """A number to the right of the last name means that a separator has split a value."""
    named = max(position for position, label in enumerate(labels) if label) + 1
    for name in body.columns[named:] if typed[named - 1] else []:
        spilled = as_text(body[name]).str.fullmatch(r"\d[\d.]*")
        if spilled.any():
            raise DataError(
                f"{first_cell(body[name], spilled)} stands to the right of the last name, "
                f"{show(labels[named - 1])}. Name the column, or quote numbers that have commas"
            )
