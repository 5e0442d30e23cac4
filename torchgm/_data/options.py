"""The overrides that settle what a file leaves open."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, TypedDict

from torchgm._algebra.limits import check_limit
from torchgm._data.errors import DataError, listing
from torchgm._data.messages import option, say

_CHOICES = {
    "dayfirst": (True, False),
    "decimal": ("point", "comma"),
    "duplicates": ("mean", "sum", "first", "last", "keep"),
    "absent": ("zero", "missing"),
    "open_times": (True, False),
    "series_in": ("rows", "columns"),
}
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}


@dataclass(frozen=True)
class Options:
    """None means "find out". An empty list of names means "there is none"."""

    time: list[str] | None = None
    columns: list[str] | None = None
    id: list[str] | None = None
    inputs: list[str] | None = None
    frequency: str | float | None = None
    season: list[float] | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    decimal: Literal["point", "comma"] | None = None
    missing: list[str] | None = None
    duplicates: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    series_in: Literal["rows", "columns"] | None = None
    flags: list[str] | None = None
    zeros: list[str] | None = None
    absent: Literal["zero", "missing"] | None = None
    open_times: bool | None = None
    clock: str | None = None
    holidays: Any = None

    @classmethod
    def parse(cls, given: dict[str, Any]) -> Options:
        """Check the options as a user typed them, and bring each to one form."""
        if unknown := [name for name in given if name not in OPTIONS]:
            raise DataError(f"no option {listing(unknown)}; there are {', '.join(OPTIONS)}")
        given = {name: value for name, value in given.items() if value is not None}
        for name in given.keys() & {"time", "columns", "id", "inputs", "missing", "flags", "zeros"}:
            given[name] = [str(item) for item in _as_list(given[name])]
        if "season" in given:
            given["season"] = [_period(item) for item in _as_list(given["season"])]
        if "clock" in given:
            given["clock"] = re.sub(
                "(?i)^(utc|local)$", lambda x: x[0].lower(), str(given["clock"])
            )
        if given.get("holidays") is False:
            del given["holidays"]
        if "decimal" in given:
            given["decimal"] = {".": "point", ",": "comma"}.get(
                str(given["decimal"]), given["decimal"]
            )
        if "separator" in given:
            given["separator"] = _separator(str(given["separator"]))
        for name, choices in _CHOICES.items():
            if name in given and given[name] not in choices:
                allowed = option(name, *choices)
                raise DataError(say("{} is unknown; set {}", option(name, given[name]), allowed))
        header = given.get("header", 0)
        if not isinstance(header, int) or header < 0:
            raise DataError(
                say("{header} must be the row of the names, or 0 for none", header=header)
            )
        return cls(**given)


OPTIONS = tuple(field.name for field in fields(Options))


class Settled(TypedDict, total=False):
    """What a reading found in the data, and the next for the same model must keep. Plain values."""

    ties: bool  # whether a few repeated times are left for the model to refuse
    released: bool  # whether sums keep unfinished periods and go to the nearest step
    zone: str | None  # whose local clock the steps keep
    open: list[int] | None  # as for `Clock`
    periods: list[list[float]]  # pairs: a cycle in steps, and in open steps
    kinds: list[list[str]]  # for each input of words, its baseline and the others; else empty
    averaged: list[int]  # the inputs that are not summed with the values
    holidays: dict[str, Any]  # the fields of `Holidays`


RELEASED = Settled(released=True, zone=None, open=None, averaged=[])


def _as_list(value: Any) -> list[Any]:
    if value is False:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _period(value: Any) -> float:
    if not isinstance(value, Real) or not 2 <= float(value) < math.inf:
        raise DataError(say("{season} must be 2 or more steps, or {season:false}", season=value))
    check_limit("period", "season", float(value))
    return float(value)


def _separator(value: str) -> str:
    value = _SEPARATORS.get(value, value)
    if len(value) != 1 or value in '"\r\n':
        raise DataError(say("{separator} takes one character, or comma, semicolon, tab or space"))
    return value
