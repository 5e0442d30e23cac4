"""Each override that a refusal offers, typed as it stands, leads to the right table."""

import ast
import re
import shlex
import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from tests.data.misread import ADVICE
from torchgm import _data, _reading
from torchgm._data import DataError
from torchgm._data.messages import for_command
from torchgm._reading import read

nan = np.nan
DAYS = list(pd.date_range("2024-01-01", periods=12).strftime("%F"))
MONTHS = [(2001 + i // 12, i % 12 + 1, i) for i in range(36)]
ALL = [*range(36)]


def table(header, rows, mark=","):
    return header + "\n" + "".join(mark.join(map(str, row)) + "\n" for row in rows)


def column(*cells, mark=","):
    return table(f"t{mark}y", enumerate(cells), mark)


def timed(*times):
    return table("date,y", ((time, i) for i, time in enumerate(times)))


# The file, the options at first, the overrides to follow, and the values that they must give.
# An override that ends in "=" is offered bare, and the user supplies the value in brackets.
CASES = {
    "separator": ("t~y\n1~5\n2~6\n", {}, "separator=<'~'>", [5, 6]),
    "encoding": ("t,é\n1,5\n".encode("cp1252"), {"encoding": "utf-8"}, "encoding=<cp1252>", [5]),
    "too few names": (
        "t,y\n1,5,7\n2,6,8\n3,4,9\n4,1,2\n",
        {},
        "header=0",
        [5, 7, 6, 8, 4, 9, 1, 2],
    ),
    "comment as names": ("# a b c\n5 7\n3 8\n", {"header": 1}, "header=0", [5, 7, 3, 8]),
    "words": (column(1, "x", 3, "it's off", 5), {}, "missing=", [1, nan, 3, nan, 5]),
    "more words": (column(1, "x", "z", 4), {"missing": "x"}, "missing=", [1, nan, nan, 4]),
    "unknown flags": (column(1, "2 est", "3~", "4 est"), {}, "flags=", [1, 2, 3, 4]),
    "words and flags": (column(1, "2 est", "x", 4), {}, "missing= flags=", [1, 2, nan, 4]),
    "a column of remarks": ("t,y,z\n1,5,1\n2,6,see 4b\n", {}, "columns=<y>", [5, 6]),
    "infinity": (column(1, "inf", "x", 4), {"missing": "x"}, "missing=", [1, nan, nan, 4]),
    "two codes": ("t,y,z\n1,-999,1\n2,5,-99.99\n", {}, "missing=", [nan, 1, 5, nan]),
    "no code": (column(1, -999), {}, "missing=[]", [1, -999]),
    "decimal mark": (column("1.234", 987, mark=";"), {}, "decimal=comma", [1234, 987]),
    "decimal mark in times": ("t;y\n999;1\n1.000;2\n", {}, "decimal=comma", [1, 2]),
    "day first": (timed("01/02/2024", "02/02/2024", "03/02/2024"), {}, "dayfirst=true", [0, 1, 2]),
    "year first": (timed("21/01/13", "22/01/14", "23/01/15"), {}, "date_format=", [0, 1, 2]),
    "year first, with hours": (
        timed("21.01.13 06:00", "22.01.14 06:00"),
        {},
        "date_format=",
        [0, 1],
    ),
    "unknown dates": (timed("d2024x1", "d2024x2"), {}, "date_format=<d%Yx%j>", [0, 1]),
    "no dates at all": (timed("early", "late"), {}, "time=false", [0, 1]),
    "a far time": (timed(*DAYS, "2024-03-01"), {}, "frequency=", [*range(12), *[nan] * 48, 12]),
    "a far number": (
        table("t,y", [(t * 2e6, 1) for t in [*range(11), 40]]),
        {},
        "frequency=",
        [1] * 11 + [nan] * 29 + [1],
    ),
    "a part of the year": (table("year,p,y", MONTHS), {}, "time=", ALL),
    "parts left out": (table("year,month,y", MONTHS), {"time": "year"}, "time=", ALL),
    "days left out": (
        table(
            "year,month,n,y",
            [(2001, t.month, t.day, i) for i, t in enumerate(pd.date_range("2001", periods=99))],
        ),
        {},
        "time=",
        [*range(99)],
    ),
    "hours left out": (
        table("date,slot,y", [(DAYS[i // 24], i % 24, i) for i in range(72)]),
        {},
        "time=",
        [*range(72)],
    ),
    "a finer time": (
        table("year,x,y", [(y, y + m / 12, i * i) for y, m, i in MONTHS]),
        {},
        "time=",
        [i * i for i in ALL],
    ),
    "only the year": (
        table("year,y", [(y, i * i) for y, _, i in MONTHS]),
        {},
        "time=false columns=",
        [i * i for i in ALL],
    ),
    "numbered series": (
        table("n,t,y", [(i // 12 * 7, i % 12, i * i) for i in ALL]),
        {},
        "id=",
        [i * i for i in ALL],
    ),
    "a second reading": (table("t,y", [(1, 5), (2, 6), (2, 8)]), {}, "duplicates=mean", [5, 7]),
    "a coarser step": (timed(*DAYS[:3]), {"frequency": "monthly"}, "duplicates=mean", [1]),
    "uneven months": (
        timed("2024-01-03", "2024-02-12", "2024-03-09", "2024-04-11"),
        {},
        "frequency=",
        [0, 1, 2, 3],
    ),
    "uneven numbers": (
        table("t,y", [(0, 1), (2.1, 2), (3.9, 3), (5.95, 4)]),
        {},
        "frequency=",
        [1, 2, 3, 4],
    ),
    "uneven and close": (
        table("t,y", [(0, 1), (1, 2), (1.13, 4), (2.13, 5), (3.13, 6)]),
        {},
        "frequency= duplicates=",
        [1, 3, 5, 6],
    ),
    "decimal years": (
        table(
            "year,y",
            [
                (round(t.year + t.day_of_year / 365, 3), i)
                for i, t in enumerate(pd.date_range("2001", periods=36, freq="MS"))
            ],
        ),
        {},
        "frequency=",
        ALL,
    ),
    "a gap in an input": (
        "t,y,x\n1,5,1\n2,6,\n",
        {"inputs": "x", "columns": "y"},
        "inputs=<false>",
        [5, 6],
    ),
    "values taken for times": ("week,name\n3,a\n9,b\n4,c\n", {}, "time=false", [3, 9, 4]),
    "zeros at uneven times": (
        timed("2024-01-01", "2024-01-03", "2024-01-06"),
        {"absent": "zero"},
        "frequency=<daily>",
        [0, 0, 1, 0, 0, 2],
    ),
    "holidays with the day first": (
        timed(*DAYS[:2]),
        {"holidays": pd.Series(["01/02/2024", "01/03/2024", "01/02/2025"])},
        "dayfirst=true",
        [0, 1],
    ),
} | ADVICE
CONTINUOUS = {"year first", "year first, with hours", "a finer time"}

# These only say that the override just given is wrong, or offer one for a file of another kind.
NOT_ADVICE = re.compile(
    r"must be|must give|is none of|is unknown|cannot be used|does not (fit|suit)"
    r"|\} (takes|needs|names)|names a row that is empty|is named by both"
    r"|\} (cannot go with|is no file|has \{\} names)|of \{holidays\}|cover no whole"
    r"|:zero\} needs times|comes from the|\{\}: \{\}'"
)


def refusal(path, options):
    try:
        read(path, **options).require_regular("arima")
    except DataError as error:
        return error


def follow(message, step):
    """The override as the command line would parse it from the message."""
    start, _, own = step.partition("<")
    assert f"data.{start}" in message
    if own:
        typed = f"data.{start}{own[:-1]}"
    else:
        pattern = re.escape(f"data.{start}")
        typed = re.search(rf'"{pattern}(\\.|[^"])*"|{pattern}(\[\S*\]|[^\s,;]*)', message)[0]
        (typed,) = shlex.split(typed)
    (parsed,) = OverridesParser.create().parse_overrides([typed])
    return {parsed.key_or_group.removeprefix("data."): parsed.value()}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    found = {}
    for kind, (content, options, *_) in CASES.items():
        path = tmp_path_factory.mktemp("advice") / "a.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        found[kind] = path, refusal(path, options)
    return found


@pytest.mark.parametrize("kind", CASES)
def test_advice_gives_the_right_table(refusals, kind):
    (path, error), (_, options, steps, expected) = refusals[kind], CASES[kind]
    for step in re.findall(r"\S*<.*?>|\S+", steps):
        options = options | follow(for_command(error), step)
    panel = read(path, **options)
    assert panel.regular or kind in CONTINUOUS
    np.testing.assert_array_equal(panel.values.flatten(), expected)


def follow_in_python(message, step):
    """The keyword argument as Python would parse it from the message."""
    name, _, value = step.partition("=")
    if value.startswith("<"):
        assert f"{name}=" in message
        return follow(f"data.{name}=", step)
    typed = re.findall(rf"\b{name}=(\[.*?\]|'[^']*'|\w+)", message)
    offered = [ast.literal_eval(x) for x in typed]
    return {name: next(x for x in offered if not value or str(x).lower() == value)}


@pytest.mark.parametrize("kind", CASES)
def test_advice_in_python_gives_the_right_table(refusals, kind):
    (path, error), (_, options, steps, expected) = refusals[kind], CASES[kind]
    assert not re.search(r"data\.\w+=|model=", str(error))
    for step in re.findall(r"\S*<.*?>|\S+", steps):
        assert step.partition("=")[0] in error.options
        options = options | follow_in_python(str(error), step)
    np.testing.assert_array_equal(read(path, **options).values.flatten(), expected)


def test_merging_is_not_offered_where_a_column_tells_the_rows_apart(refusals):
    for kind, (_, _, steps, _) in CASES.items():
        if steps in ("time=", "id="):
            assert "duplicates" not in str(refusals[kind][1])


def test_every_refusal_with_advice_has_a_case(refusals):
    reached = set()
    for _, error in refusals.values():
        while error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            reached.add((Path(last.filename).name, last.lineno))
            error = error.__context__
    offering = {
        (path.name, node.lineno)
        for package in (_data, _reading)
        for path in Path(package.__file__).parent.glob("*.py")
        if path.stem not in ("matching", "calendars")  # whose refusals need a model
        for block in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(body := getattr(block, "body", None), list)
        and isinstance(node := body[-1] if body else None, ast.Raise)
        and "say(" in ast.unparse(node)
        and not NOT_ADVICE.search(ast.unparse(body[-4:]))
    }
    assert len(offering) > 12 and offering - reached == set()
