"""Made-up files that invite a wrong guess, with the advice that leads to the right table."""

import pandas as pd

HOURS = [
    t.replace(year=year)
    for month, year in [(1, 1994), (2, 1985), (3, 1990)]
    for t in pd.date_range(f"2001-{month}", f"2001-{month + 1}", freq="h", inclusive="left")
]
SECONDS = [f"2021-02-01 10:00:{i:02}" for i in range(12)]


def lines(header, rows):
    return "\n".join([header, *rows, ""])


ORDERS = lines(
    "Order,Paid at,Total,Created at,Item",
    [
        f"#{i},{'' if line else t},{'' if line else 10 + i},{t},{'ABC'[(i + line) % 3]}"
        for i, t in enumerate(pd.date_range("2024-03-01", periods=12, freq="12h"))
        for line in range(1 + i % 2)
    ],
)

# As `CASES` in test_advice.py.
ADVICE = {
    "a typical year": (
        lines("date,y", [f"{t},{i}" for i, t in enumerate(HOURS)]),
        {},
        "time=false",
        [*range(len(HOURS))],
    ),
    "one series across": (
        "a,b,c,d,e,f,g,h\n3,1,4,1,5,9,2,6\n",
        {},
        "series_in=rows",
        [3, 1, 4, 1, 5, 9, 2, 6],
    ),
    "a time in many columns": (
        lines(
            " Sometown\n 11.1 22.2 333 m version 1",
            [f" 2020 1 1 1 0 {i} 0.{i:02} 8{i} 0 0" for i in range(9)],
        ),
        {},
        "time=<['column 1','column 2','column 5','column 6']> columns=<'column 8'> "
        "date_format=<'%Y %j %H %M'>",
        [*range(80, 89)],
    ),
    "lines of orders": (ORDERS, {}, "frequency=daily duplicates=sum", [21, 25, 29, 33, 37, 41]),
    "blocks one below another": (
        lines(",in,out", [f"201{i},{i}," for i in range(4)] + [f"201{i},,{-i}" for i in range(4)]),
        {},
        "duplicates=first",
        [0, 0, 1, -1, 2, -2, 3, -3],
    ),
    "two sensors that repeat": (
        lines(
            "device,time,y",
            [
                f"{x},{t},{y + i + k}"
                for x, y in [("a", 1), ("b", 20)]
                for i, t in enumerate(SECONDS)
                for k in (0, 2)
            ],
        ),
        {},
        "id= duplicates=mean",
        [*range(2, 14), *range(21, 33)],
    ),
    "a name short": (
        "t,y\n1,5,-1\n2,6,-1\n3,4,9\n4,1,2\n",
        {},
        "header=0",
        [5, -1, 6, -1, 4, 9, 1, 2],
    ),
}
