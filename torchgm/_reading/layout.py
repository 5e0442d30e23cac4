"""Find the table in a sheet of cells: below the titles, above the totals and the footnotes."""

import re

import numpy as np
import pandas as pd

from torchgm._data.errors import DataError, first_cell, listing, show
from torchgm._data.messages import say
from torchgm._data.names import distinct_names, tidy
from torchgm._data.options import Options
from torchgm._reading.cells import STRING, as_text
from torchgm._reading.dates import is_data, is_date
from torchgm._reading.headers import DATA, EMPTY, TEXT, Header, find_header, kinds_of, plain_row
from torchgm._reading.table import Table, name_parts

_TOP = 400  # rows searched for the header, and for footnotes
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|average|mean|итого|合計|合计)\b.{0,20}"
)


def find_table(
    sheet: pd.DataFrame, options: Options, notes: list[str], separator: str = ""
) -> Table:
    """The data rows of `sheet`, with named columns. The index holds row numbers, from 1."""
    filled = _filled(sheet)
    sheet = sheet.loc[filled.any(axis=1), filled.any(axis=0)]
    if sheet.empty:
        raise DataError("the file is empty")
    if options.header and options.header not in sheet.index:
        raise DataError(say("{header} names a row that is empty", header=options.header))
    kinds = kinds_of(sheet.iloc[:_TOP])
    typed = _typed(kinds)
    header = find_header(sheet, kinds, typed, options.header)

    labels = [tidy(" ".join(parts)) for parts in header.labels]
    body = sheet.iloc[header.start :].set_axis(distinct_names(labels), axis=1)
    kept = body[~(_is_total(body, typed, header) | _is_note(body, typed) | _repeats(body, labels))]
    if len(skipped := sheet.index.difference(kept.index).difference(sheet.index[header.rows])):
        notes.append(f"skipped as titles, units, totals or notes: row {listing(skipped)}")
    used = filled.loc[kept.index, sheet.columns].any(axis=0).to_numpy()
    _check_one_table(kept, typed, options)
    if any(labels):
        _check_overflow(kept, labels, typed)
    parts = name_parts(body.columns, header.labels) | header.aliases
    return Table(
        kept.loc[:, used | np.array([bool(x) for x in labels])], separator, parts, is_sheet=True
    )


def _filled(sheet: pd.DataFrame) -> pd.DataFrame:
    def filled(cells: pd.Series) -> pd.Series:
        return cells.notna() & (cells.astype(STRING).str.strip() != "")

    if len(sheet) > 1000:
        return sheet.apply(filled)
    cells = filled(pd.Series(sheet.to_numpy(object).ravel())).to_numpy()
    return pd.DataFrame(cells.reshape(sheet.shape), sheet.index, sheet.columns)


def _typed(kinds: np.ndarray) -> np.ndarray:
    """Which columns hold numbers or times, going by the rows that are most like a table's."""
    data = kinds == DATA
    if not data.any():
        text = "no rows of numbers were found; if another character than a comma, semicolon, tab, "
        raise DataError(say(text + "bar or space stands between the cells, set {separator}"))
    core = data[data.any(1)].mean(0) > 0.5
    rows = kinds[2 * data[:, core].sum(1) > core.sum()] if core.any() else kinds
    lower = rows[len(rows) // 2 :]
    typed = (lower == DATA).sum(0) > (lower == TEXT).sum(0) / 2
    return typed if typed.any() else data.any(0)


def _is_total(body: pd.DataFrame, typed: np.ndarray, header: Header) -> np.ndarray:
    """Rows of totals, which have a word or nothing where a time would be."""
    total = np.zeros(len(body), dtype=bool)
    if header.holds_times:  # then a total is a series like the others
        return total
    for name in body.columns[:3].union(body.columns[-1:]):
        words = body[name].astype(STRING).str.strip().str.lower()
        total |= words.str.fullmatch(_TOTAL.pattern).to_numpy(bool)
    # A spreadsheet's subtotals, such as "March Total".
    total |= body.iloc[:, 0].astype(STRING).str.contains(r"(?i)\S total\s*$").to_numpy(bool)
    if total.any():
        total[total] = (kinds_of(body[total])[:, typed] != DATA).any(1)
        # A series that is called "Total" has as many rows as the others.
        if not typed[0] and total.sum() > 1:
            total[total] = kinds_of(body[total])[:, typed.argmax()] != DATA
    return total


def _is_note(body: pd.DataFrame, typed: np.ndarray) -> np.ndarray:
    """Footnotes, from the first one after the last full row, and headings between the rows."""
    note = np.zeros(len(body), dtype=bool)
    if body.empty:
        return note
    tail = body.iloc[-_TOP:]
    kinds, first = kinds_of(tail), plain_row(tail.iloc[:, 0])
    data, text = (kinds[:, typed] == DATA).sum(1), (kinds[:, typed] == TEXT).sum(1)
    full = (text == 0) & (2 * data > min(typed.sum(), np.median(data)))
    full |= np.array([is_date(cell) for cell in first])
    words = np.array([len(re.findall(r"[^\W\d]{2,}", cell)) for cell in first])
    if body.shape[1] == 1:
        wordy = (text > 0) & ((words > 1) | np.array([":" in cell for cell in first]))
    else:
        unused = (kinds[full] == EMPTY).all(0) & ~typed
        text += (kinds[:, unused] == TEXT).sum(1)
        lead = typed[0] & (kinds[:, 0] == TEXT) & (words > 1)
        # A footnote's number is shorter than any time above it.
        sizes = np.array([len(cell) for cell in first])
        numbered = (text == data) & (text > 0) & (sizes < sizes[full].min(initial=3))
        wordy = ~(kinds == DATA).any(1) | (text > data) | lead | numbered
    wordy[: len(full) - int(full[::-1].argmax()) if full.any() else len(full)] = False
    note[-len(tail) :] = wordy.cumsum() > 0
    if body.shape[1] > 1 and typed[0]:
        alone = (
            body.iloc[:, 0]
            .astype(STRING)
            .str.contains(r"[^\W\d]{3}.* \w")
            .to_numpy(bool, copy=True)
        )
        for name in body.columns[1:] if alone.any() else []:
            alone[alone] = (as_text(body[name][alone]) == "").to_numpy()
        alone[alone] = kinds_of(body[alone].iloc[:, :1])[:, 0] == TEXT
        note |= alone
    return note


def _repeats(body: pd.DataFrame, labels: list[str]) -> np.ndarray:
    """Copies of the header, as where files were joined."""
    same = np.full(len(body), not all(is_data(label) or not label for label in labels))
    for name, label in zip(body.columns, labels, strict=True):
        if same.any():
            same[same] = (as_text(body[name][same]) == label).to_numpy()
    return same


def _check_one_table(body: pd.DataFrame, typed: np.ndarray, options: Options) -> None:
    """Words across the columns of numbers are the names of another table, and no missing values."""
    parted = np.append(False, np.diff(body.index) > 1)[: len(body)]
    chosen = np.flatnonzero((np.arange(len(body)) < _TOP) | parted)[: 2 * _TOP]
    kinds, known = kinds_of(body.iloc[chosen]), set(plain_row(options.missing or []))
    wordy = (kinds[:, typed] == TEXT).sum(1) > (kinds[:, typed] == DATA).sum(1)
    for at, kind in zip(chosen[wordy], kinds[wordy], strict=True):
        cells = plain_row(body.iloc[at])
        words = {x for x, y in zip(cells, (kind == TEXT) & typed, strict=True) if y} - known
        heads = parted[at] and words and kind[0] == TEXT and (kind != DATA).all()
        if (heads or len(words) > 2 and not is_date(cells[0])) and options.columns is None:
            raise DataError(
                f"row {body.index[at]} has words where the rows above have numbers, so the file "
                "seems to hold several tables or kinds of record, one below another. Save the one "
                "that you want by itself"
            )


def _check_overflow(body: pd.DataFrame, labels: list[str], typed: np.ndarray) -> None:
    """A number to the right of the last name means that a separator has split a value."""
    named = max(position for position, label in enumerate(labels) if label) + 1
    for name in body.columns[named:] if typed[named - 1] else []:
        spilled = as_text(body[name]).str.fullmatch(r"\d[\d.]*")
        if spilled.any():
            text = "{} stands to the right of the last name, {}. "
            text += "Name the column, or quote numbers that have commas"
            if (as_text(body[name]) != "").all():
                text += "; if it is a column of its own, {header:0} reads all without names"
            raise DataError(say(text, first_cell(body[name], spilled), show(labels[named - 1])))
