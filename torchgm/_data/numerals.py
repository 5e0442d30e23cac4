"""Numbers as people write them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchgm._data.cells import as_plain, plain, sample, tidy
from torchgm._data.errors import DataError, first_cell, show
from torchgm._data.options import Options

_UNIT = r"r\$|us\$|[$€£¥₹₩₽%]|\b(?:usd|eur|gbp|chf|kr)\b"
_TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_CODES_FOR_MISSING = [-99.99, -999, -999.9, -999.99, -9999, -99999]


def _pattern(point: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{2}})*(?:[{group} ']\d{{3}})+"
    return rf"[-+]?(?:(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+)(?:e[-+]?\d+)?"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_EITHER = re.compile("|".join([*_PATTERNS.values(), r"[-+]?inf(?:inity)?"]), re.ASCII)


def is_number(text: str) -> bool:
    """Whether plain text is a number, with either decimal mark."""
    return bool(_EITHER.fullmatch(_bare(text)))


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is meant to be numbers. The bar is low, so that dirty cells get reported."""
    if column.dtype.kind in "iufb":
        return column.dtype.kind != "b" and bool(column.notna().any())
    cells = sample(column)
    return bool(cells) and sum(map(is_number, cells)) >= len(cells) / 4


def parse_numbers(
    columns: Sequence[pd.Series], options: Options, separator: str = ""
) -> np.ndarray:
    """`[rows, columns]` in float64, with NaN where missing.

    A column that does not show its own decimal mark, such as one of `1,234` alone, takes that of
    the others.
    """
    texts = [_text_of(column, options) for column in columns]
    marks = [options.decimal or _decimal_mark(c, t) for c, t in zip(columns, texts, strict=True)]
    shown = {mark for mark in marks if mark}
    parsed = []
    for column, text, mark in zip(columns, texts, marks, strict=True):
        mark = mark or (next(iter(shown)) if len(shown) == 1 else _usual(column, text, separator))
        parsed.append(_checked(column, _convert(column, text, mark), options))
    return np.stack(parsed, axis=1)


def _bare(text: str) -> str:
    """A number without its currency or percent sign, and with any minus in front."""
    if text[-1:].isdigit() and (text[0].isdigit() or text[1:2].isdigit() and text[0] == "-"):
        return text
    if re.fullmatch(rf"(?:{_UNIT}) ?-|- ?(?:{_UNIT})", text):
        return "0"  # in a spreadsheet's accounting format
    text = re.sub(rf" ?(?:{_UNIT}) ?", "", _TRUTH.get(text, text)).lstrip("'")
    return re.sub(r"^\((.+)\)$|^(.+)-$|^[-–] ?(.+)$", r"-\1\2\3", text)


def _stored(column: pd.Series) -> np.ndarray:
    """Which cells are stored as numbers already, as in a spreadsheet."""
    if column.dtype == object:
        return np.array([isinstance(cell, int | float) for cell in column], dtype=bool)
    return np.full(len(column), column.dtype.kind in "iufb")


def _text_of(column: pd.Series, options: Options) -> pd.Series:
    """The cells that need parsing, bare; the others are empty."""
    stored = _stored(column)
    if stored.all():
        return pd.Series("", index=column.index, dtype="str")
    text = as_plain(column)
    text = text.mask(stored | text.isin([plain(tidy(word)) for word in options.missing or []]), "")
    if text.str.contains(_UNIT).any():
        units = text.str.extract(f"({_UNIT})")[0].fillna("")
        usual = units[units != ""].mode()[0]
        # 5% beside 0.05 is as doubtful as $5 beside €5.
        odd = (units != usual) & ((units != "") | (usual == "%") & text.str.contains("[1-9]"))
        if odd.any():
            raise DataError(f"{first_cell(column, odd)} is not in {usual} as other rows are")
    return text.map(_bare).astype("str")


def _decimal_mark(column: pd.Series, text: pd.Series) -> str | None:
    point, comma = (text.str.fullmatch(pattern) for pattern in _PATTERNS.values())
    only_point, only_comma = point & ~comma, comma & ~point
    if only_point.any() and only_comma.any():
        odd = only_comma if only_comma.sum() <= only_point.sum() else only_point
        raise DataError(
            f"{first_cell(column, odd)} has another decimal mark than the other rows; "
            "use one mark throughout"
        )
    return "point" if only_point.any() else "comma" if only_comma.any() else None


def _usual(column: pd.Series, text: pd.Series, separator: str) -> str:
    """The decimal mark where every number could be read with either."""
    marked = text.str.contains("[.,]") & text.str.fullmatch(_PATTERNS["point"])
    three_decimals = (text[text != ""].str.contains(".", regex=False)).all() and separator != ";"
    if separator == "," or three_decimals or not marked.any():
        return "point"
    raise DataError(
        f"{first_cell(column, marked)} could have a decimal mark or a thousands separator; "
        "set data.decimal=point or data.decimal=comma"
    )


def _convert(column: pd.Series, text: pd.Series, mark: str) -> np.ndarray:
    bad = (text != "") & ~text.str.fullmatch(_PATTERNS[mark] + r"|[-+]?inf(?:inity)?")
    if bad.any():
        cell = text[bad.to_numpy()].iloc[0]
        if is_number(cell):
            raise DataError(f"{first_cell(column, bad)} does not fit data.decimal={mark}")
        word = show(tidy(column[bad.to_numpy()].iloc[0]))
        raise DataError(
            f"{first_cell(column, bad)} is not a number. Correct it, count it as missing with "
            f'"data.missing=[{word}]", or leave the column out with data.columns='
        )
    text = text.str.replace("[, ']" if mark == "point" else "[. ']", "", regex=True)
    values = text.str.replace(",", ".").mask(text == "", "nan").to_numpy(object).astype(float)
    stored = _stored(column)
    values[stored] = column[stored].to_numpy(float, na_value=np.nan)
    return values


def _checked(column: pd.Series, values: np.ndarray, options: Options) -> np.ndarray:
    codes = pd.to_numeric(pd.Series(options.missing or [], dtype=object), errors="coerce")
    values[np.isin(values, codes.to_numpy(float))] = np.nan
    if (infinite := pd.Series(np.isinf(values))).any():
        raise DataError(
            f"{first_cell(column, infinite)} is infinite. Correct it, or count it as missing "
            "with data.missing=[inf,-inf]"
        )
    coded = np.isin(values, _CODES_FOR_MISSING)
    if options.missing is None and coded.any():
        code = values[coded][0]
        if not (values[~coded] < code / 4).any():
            raise DataError(
                f"{first_cell(column, pd.Series(coded))} looks like a code for a missing value; "
                f"set data.missing=[{code:g}] if it is, or data.missing=[] if it is not"
            )
    return values
