"""Tables in JSON: records, lines of records, columns or rows, wherever a document keeps them."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from torchgm._data.errors import DataError, check_size, show
from torchgm._data.names import distinct_names
from torchgm._data.options import Options
from torchgm._reading.archives import from_gluonts, is_gluonts
from torchgm._reading.dates import holds_dates
from torchgm._reading.layout import find_table
from torchgm._reading.table import Table


def from_json(text: str, options: Options, notes: list[str]) -> Table:
    """The largest table in the document. Rows count from 1."""
    try:
        if is_gluonts(document := _parse(text)):
            return from_gluonts(document, options, notes)
        found = list(_tables(document, ()))
    except RecursionError:
        found = []
    if not found:
        raise DataError("this JSON holds no list of records; save the table as CSV")
    where, frame = max(found, key=lambda pair: pair[1].size)
    nested = frame.map(lambda x: isinstance(x, list) and dict in map(type, x)).any().any()
    dates = set(re.findall(r'"(\d{4}-[\dQ][^"]*)"', text)) if where or nested else ()
    if len(dates) >= max(3, len(frame) / 2) and not any(holds_dates(x) for _, x in frame.items()):
        raise DataError(
            "this JSON keeps its readings nested, apart from the largest table, which has no dates "
            "and may only describe them; save the readings as CSV, or as one list of records"
        )
    if where:
        notes.append(f"read the table under {show('.'.join(where))}")
    frame = frame.map(lambda cell: str(cell) if isinstance(cell, list | dict) else cell)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    if isinstance(frame.columns, pd.RangeIndex):
        return find_table(frame.astype(object), options, notes, ",")
    return Table(frame.set_axis(distinct_names(frame.columns), axis=1), ",")


def _parse(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        try:
            return [json.loads(line) for line in text.split("\n") if line.strip()]
        except ValueError:
            raise DataError(f"this looks like JSON, but is not valid: {error}") from None


def _tables(node: Any, where: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], pd.DataFrame]]:
    if not isinstance(node, list | dict) or not node:
        return
    if (frame := _as_table(node)) is not None:
        yield where, frame
    if frame is None or len(frame) == 1:  # a lone record may be a wrapper
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _tables(child, (*where, str(key)))


def _as_table(node: list[Any] | dict[str, Any]) -> pd.DataFrame | None:
    items = list(node.values()) if isinstance(node, dict) else node
    kinds = {type(item) for item in items}
    if isinstance(node, dict) and _is_split(node):
        return _keyed(pd.DataFrame(node["data"], node.get("index"), node["columns"]))
    if not kinds & {list, dict}:
        frame = pd.DataFrame({"value": items})
        return frame if isinstance(node, list) else _keyed(frame.set_axis(list(node)))
    if kinds not in ({list}, {dict}):
        return None
    width = len(set().union(*items)) if kinds == {dict} else max(map(len, items))
    check_size(len(items) * width, f"a table of {len(items):,} by {width:,}")
    if isinstance(node, list) and kinds == {dict}:
        return pd.json_normalize(node)
    if isinstance(node, list):
        return pd.DataFrame([row + [None] * (width - len(row)) for row in node], dtype=object)
    cells = (cell for item in items for cell in (item.values() if kinds == {dict} else item))
    if len(set(map(len, items))) > 1 or any(isinstance(cell, list | dict) for cell in cells):
        return None
    frame = pd.DataFrame(node)
    return _keyed(frame.T if _are_keys(frame.columns) and not _are_keys(frame.index) else frame)


def _is_split(node: dict[str, Any]) -> bool:
    """Whether names and rows are kept apart, as by pandas' `orient="split"`."""
    names, rows = node.get("columns"), node.get("data")
    if not isinstance(names, list) or not isinstance(rows, list):
        return False
    fitting = all(isinstance(row, list) and len(row) == len(names) for row in rows)
    return fitting and len(node.get("index", rows)) == len(rows)


def _are_keys(labels: pd.Index) -> bool:
    return bool(labels.astype(str).str.isdigit().all()) or holds_dates(labels.to_series())


def _keyed(frame: pd.DataFrame) -> pd.DataFrame:
    """With its index as a column, unless that only numbers the rows."""
    numbers = pd.to_numeric(frame.index.to_series(), errors="coerce")
    if (numbers < 1500).all() or numbers.min() == 0:
        return frame
    name = "time" if _are_keys(frame.index) else "name"
    return frame.rename_axis(name).reset_index(allow_duplicates=True)
