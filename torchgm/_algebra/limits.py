"""The largest sizes that are accepted. They are far above real use, and catch slips of the hand."""

from numbers import Real
from typing import Literal

Kind = Literal["states", "order", "period", "horizon"]

LIMITS: dict[Kind, tuple[int, str]] = {
    "states": (5_000, "states"),  # one matrix of that size takes 200 MB
    "order": (1_000, "for an order"),
    "period": (100_000_000, "steps in a period"),  # a year has 32 million seconds
    "horizon": (1_000_000, "steps ahead"),
}
# Arguments that mean the same wherever they are taken.
_NAMED: dict[str, Kind] = {
    "state_dim": "states",
    "order": "order",
    "horizon": "horizon",
    "forecast.horizon": "horizon",
}


def check_limit(kind: Kind, name: str, size: float) -> None:
    """Refuse the `size` that the argument `name` asks for, before anything is allocated."""
    most, unit = LIMITS[kind]
    if size > most:
        raise ValueError(f"{name} asks for {size:,.0f}, but the limit is {most:,} {unit}")


def check_named(name: str, value: object) -> None:
    """`check_limit`, if an argument of this name has one. YAML reads 1e5 as a float."""
    if name in _NAMED and isinstance(value, Real):
        check_limit(_NAMED[name], name, float(value))
