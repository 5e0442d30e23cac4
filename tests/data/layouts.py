"""Made-up numbers, and ways to write them out and to find them again."""

import numpy as np
import pandas as pd

MONTHS = pd.date_range("2001-01", periods=36, freq="MS")
DAYS = pd.date_range("2003-12-20", periods=90)
Y = np.round(50 + 5 * np.sin(np.arange(90) / 2) + np.arange(90) / 10, 1)
NAMES = list(MONTHS[:12].strftime("%b"))


def lines(form, times=MONTHS):
    """A line for each time. The form sees `t`, `y`, the row `i`, and `mid`, a decimal year."""
    middles = times.year + (times.day_of_year + (14 if times is MONTHS else -0.5)) / (
        365 + times.is_leap_year
    )
    rows = enumerate(zip(times, Y, middles, strict=False))
    return "".join(form.format(t=t, y=y, i=i, mid=mid) + "\n" for i, (t, y, mid) in rows)


def by_year(mark, end=""):
    rows = Y[:36].reshape(3, 12)
    return "".join(mark.join(map(str, [2001 + i, *row])) + end + "\n" for i, row in enumerate(rows))


def across(form, mark=",", times=MONTHS):
    return lines(form, times).strip("\n").replace("\n", mark)


def assert_holds(panel, name, times=MONTHS):
    found = pd.Series(panel.values[0, :, panel.columns.index(name)].numpy(), panel.times[0])
    assert list(found.dropna().items()) == list(zip(times, Y, strict=False))
    assert len(panel) == 1 and not (panel.values > 2000).any()
