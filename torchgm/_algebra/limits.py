"""The largest sizes that are accepted. They are far above real use, and catch slips of the hand."""

from numbers import Real

LIMITS = {
    "states": (5_000, "states"),  # one matrix of that size takes 200 MB
    "order": (1_000, "for an order"),
    "regimes": (1_000, "regimes"),
    "width": (10_000, "units in a layer"),
    "axis": (10_000_000, "series, channels or inputs"),
    "entries": (100_000_000, "entries in a parameter"),
    "draws": (500_000_000, "draws"),
    "period": (100_000_000, "steps in a period"),  # a year has 32 million seconds
    "horizon": (1_000_000, "steps ahead"),
}
# Arguments that mean the same wherever they are taken.
_NAMED = {name: name for name in ("order", "regimes", "horizon")}
_NAMED |= {"state_dim": "states", "forecast.horizon": "horizon", "num_samples": "draws"}
_NAMED |= {"hidden_dim": "width", "embedding_dim": "width", "num_embeddings": "axis"}
_NAMED |= dict.fromkeys(["obs_dim", "input_dim", "num_series", "channels"], "axis")


def check_limit(kind: str, name: str, size: float) -> None:
    """Refuse the `size` that the argument `name` asks for, before anything is allocated."""
    most, unit = LIMITS[kind]
    if size > most:
        raise ValueError(f"{name} asks for {size:,.0f}, but the limit is {most:,} {unit}")


def check_named(name: str, value: object) -> None:
    """`check_limit`, if an argument of this name has one. YAML reads 1e5 as a float."""
    if name in _NAMED and isinstance(value, Real):
        check_limit(_NAMED[name], name, float(value))
