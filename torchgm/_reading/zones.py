"""The time zone of times that are written with offsets."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from torchgm._data.calendars import offsets
from torchgm._data.errors import DataError
from torchgm._data.messages import say
from torchgm._data.options import Options, Settled
from torchgm._reading.cells import as_text

# Many zones have the same rules, and these stand for them.
_USUAL = ["Europe/Berlin", "Europe/London", "Europe/Helsinki", "Australia/Sydney"]
_USUAL += [f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")]


def in_zone(
    times: pd.Index, column: pd.Series, options: Options, settled: Settled, notes: list[str]
) -> pd.Index:
    """In the zone that `clock` names, or else that which changes its offset as `column` does."""
    named = None if options.clock in ("local", "utc") else options.clock
    if named and named not in zoneinfo.available_timezones():
        text = "{clock} is unknown; set local, utc, or a zone such as Europe/Berlin"
        raise DataError(say(text, clock=named))
    if not isinstance(times, pd.DatetimeIndex) or times.tz is None:
        if options.clock not in (None, "local"):
            raise DataError(
                say("{clock} needs times with a zone or an offset", clock=options.clock)
            )
        return times
    fixed = isinstance(times.tz, datetime.timezone)
    if named or (fixed and re.fullmatch(r"\w+/[\w/-]+", settled.get("zone") or "")):
        return times.tz_convert(named or settled["zone"])
    if not fixed or column.dtype.kind == "M" or options.clock == "utc" or "released" in settled:
        return times
    parts = as_text(column).str.extract(r":\d\d(?:[.,]\d+)? ?([-+])(\d\d):?(\d\d)?$").fillna("0")
    minutes = parts[1].astype(int) * 60 + parts[2].astype(int)
    order = times.argsort()
    written = np.where(parts[0] == "-", -minutes, minutes)[order]
    if not len(changes := np.flatnonzero(np.diff(written))):
        return times
    some = np.r_[0, changes[:100], changes[:100] + 1, -1]
    for zone in [*_USUAL, *sorted(x for x in zoneinfo.available_timezones() if "/" in x)]:
        found = offsets(times[order[some]].tz_convert(zone))
        if (found == pd.to_timedelta(written[some], unit="min")).all():
            notes.append(say("the times' offsets are those of {} ({clock} names another)", zone))
            return times.tz_convert(zone)
    return times
