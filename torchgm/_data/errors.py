"""The error for a user's mistake, the limits on size, and the wording that messages share."""

from collections.abc import Iterable
from datetime import time

import numpy as np
import pandas as pd

MAX_BYTES = 500_000_000
MAX_CELLS = 50_000_000


class DataError(ValueError):
    """A mistake in the user's data or options. The message alone says how to mend it.

    Attributes:
        options: The reader's options that the message names, if it was made by `messages.say`.
        fault: What is wrong, without the advice, where a caller may have better advice.
    """

    def __init__(self, message: str, fault: str | None = None) -> None:
        super().__init__(message)
        self.options: frozenset[str] = getattr(message, "options", frozenset())
        self.fault = fault


def check_size(cells: float, cause: str) -> None:
    """Refuse an array that is too large, before it is made."""
    if cells > MAX_CELLS:
        raise DataError(f"{cause} makes {cells:,.0f} values, and the limit is {MAX_CELLS:,}")


def show(value: object) -> str:
    """A cell or a time as a message quotes it: short, and on one line."""
    if isinstance(value, pd.Timestamp):
        return str(value.date() if value.time() == time() else value)
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else value[:37] + "...")
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    shown = [show(name) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_cell(column: pd.Series, where: pd.Series | np.ndarray) -> str:
    """Point at the first cell of `column` where `where` holds. The index holds row numbers."""
    cells = column[np.asarray(where)]
    return f"row {cells.index[0]}, column {show(column.name)}: {show(cells.iloc[0])}"
