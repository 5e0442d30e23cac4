"""New data, read as a model's training data were."""

import os
from typing import Any

import pandas as pd

from torchgm._data import DataError, Panel
from torchgm._data.matching import Record, settled_in
from torchgm._data.messages import say
from torchgm._reading.reader import read


def read_alike(record: Record, data: Any, options: dict[str, Any], owner: str) -> Panel:
    """Read `data` as those of the `record` were read, but for `options`."""
    season = record["season"]
    if not isinstance(data, str | os.PathLike | pd.Series | pd.DataFrame):
        return read(data, **({"season": season} | options))
    usual = record["options"] | {"season": season}
    if isinstance(data, pd.Series):
        usual.pop("columns", None)
    if not isinstance(data, str | os.PathLike):
        columns = set(pd.DataFrame(data).columns)
        if not columns.issuperset(usual.get("time", ())):
            del usual["time"]  # it may be the index, under any name
    try:
        return read(data, settled_in(record), **(usual | options))
    except DataError as error:
        inherited = {name for name, value in usual.items() if value != []} - options.keys()
        if len(error.options) != 1 or not error.options <= inherited:
            raise
        stop = "" if str(error).endswith((".", "?")) else "."
        text = "{}{} That setting comes from the {}: give another to use this file"
        raise DataError(say(text, error, stop, owner)) from None
