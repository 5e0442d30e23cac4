"""Tables to files that a spreadsheet opens safely."""

import codecs
import os
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# Where a formula may start. Spreadsheets of other locales split a line at `;`, whatever its quotes.
_FORMULA = re.compile(r"^(?=\s*[-=+@]|\s*[\t\r\n])|(?<=[;\t\r\n])(?=[ \"]*[-=+@])")
_ROWS = 50_000  # that are held as text at once


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` without its index. Text that would run as a formula gets a leading `'`.

    Arrow turns numbers into text ten times as fast as pandas does.
    """
    header = ",".join(map(_cell, frame.columns)) + "\n"
    columns = [_encoded(column) for _, column in frame.items()]
    words = [x.dictionary for x in columns if isinstance(x, pa.DictionaryArray)]
    plain = header.isascii() and all(
        pc.all(pc.string_is_ascii(x), min_count=0).as_py() for x in words
    )
    with open(path, "wb") as file:
        # Without a byte-order mark, Excel takes UTF-8 for the local code page.
        file.write(codecs.BOM_UTF8 * (not plain) + header.encode())
        for first in range(0, len(frame), _ROWS):
            cells = [_text(column.slice(first, _ROWS)) for column in columns]
            lines = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
            file.write("\n".join([*lines.to_pylist(), ""]).encode())


def _encoded(column: pd.Series) -> pa.Array:
    """Floats as they are, and anything else as the text of each distinct value."""
    if column.dtype in (np.float32, np.float64):
        return pa.array(column.to_numpy(), from_pandas=True)
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.PeriodDtype):
        words = list(map(_cell, distinct))
    else:
        words = pd.Series(distinct).to_csv(index=False, header=False).splitlines()
    return pa.DictionaryArray.from_arrays(codes, pa.array(words, pa.string()), mask=codes < 0)


def _text(column: pa.Array) -> pa.Array:
    text = column.cast(pa.string())
    if isinstance(column, pa.DictionaryArray):
        return text
    # So that a column of whole numbers is read back as floats.
    whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
    return pc.if_else(whole, pc.binary_join_element_wise(text, ".0", ""), text)


def _cell(value: object) -> str:
    text = str(_as_text(value))
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\n\r]', text) else text


def _as_text(cell: object) -> object:
    return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell
