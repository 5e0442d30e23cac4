"""The largest sizes that are accepted. They are far above real use, and catch slips of the hand."""

from typing import Literal

Kind = Literal["states", "order", "period", "horizon"]

LIMITS: dict[Kind, tuple[int, str]] = {
    "states": (5_000, "states"),  # one matrix of that size takes 200 MB
    "order": (1_000, "for an order"),
    "period": (100_000_000, "steps in a period"),  # a year has 32 million seconds
    "horizon": (1_000_000, "steps ahead"),
}


def check_limit(kind: Kind, name: str, size: float) -> None:
    """Refuse the `size` that the argument `name` asks for, before anything is allocated."""
    most, unit = LIMITS[kind]
    if size > most:
        raise ValueError(f"{name} asks for {round(size):,}, but the limit is {most:,} {unit}")
