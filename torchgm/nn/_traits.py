"""What a model says of itself, and what its `distribution` may return."""

from collections.abc import Set
from dataclasses import dataclass
from typing import Any, Literal, Protocol, get_args

import torch
from torch import Tensor, nn

from .._algebra.gaussian import Gaussian
from .._inference.prediction import Forecast
from ._checks import check_choice

Objective = Literal["exact", "approximate", "bound", "none"]
TABLES = frozenset({"forecast", "smoothed", "components", "residuals"})


@dataclass(frozen=True)
class Traits:
    """What fitting, Lightning and the command line may assume of a model. Set it as `traits`.

    Attributes:
        objective: What `forward` gives. "exact" and "approximate" are log-likelihoods, and get
            criteria and standard errors. A "bound" is a lower bound or has a penalty, and "none"
            only serves training. With None it is found by trying the model.
        tables: Those that it may be asked for, of "forecast", "smoothed", "components" and
            "residuals". One whose method raises `NotImplementedError` is skipped too. A
            model that has `regime_probabilities(y, *, inputs, dt)`, `[..., T, K]`, adds "regimes".
        keyed_by_series: Whether its first two inputs are the series' number and the step. By
            default that is so of a model with `num_embeddings`.
        last_input: What its last input is, in words, if that is no regressor.
        title: What a summary calls it, if not by its class.
        given_lags: The likelihood counts only values that follow so many complete steps.
    """

    objective: Objective | None = None
    tables: Set[str] = TABLES
    keyed_by_series: bool = False
    last_input: str | None = None
    title: str | None = None
    given_lags: int = 0

    def __post_init__(self) -> None:
        check_choice("objective", self.objective, [*get_args(Objective), None])
        for table in self.tables:
            check_choice("each of tables", table, [*sorted(TABLES), "regimes"])
        object.__setattr__(self, "tables", frozenset(self.tables))


class StateSpaceLaw(Protocol):
    """What a model's `distribution` returns, as `GaussMarkov` and `Linearized` are.

    Only `log_prob` is needed. A model skips the results whose member is missing. `y` is
    `[..., T, m]`, with NaN where missing. It may also have `impute(y)`, as `GaussMarkov` does.
    """

    @property
    def exact(self) -> bool:
        """Whether `log_prob` is exact. It is taken to be if this is missing."""

    @property
    def num_flat_states(self) -> int:
        """How many directions of the initial state have the flat prior; 0 if this is missing."""

    def log_prob(self, y: Tensor) -> Tensor:
        """The log-likelihood of each series, `[...]`."""

    def forecast(self, y: Tensor, horizon: int) -> Forecast:
        """Anything whose `observations` are a `Gaussian` over `[..., horizon]`."""

    def signal(self, y: Tensor) -> Gaussian:
        """The law of the observations less their noise, over `[..., T]`, given all of `y`."""

    def residuals(self, y: Tensor) -> Tensor:
        """Standardised one-step errors, shaped as `y`."""


class Declared(nn.Module):
    """A module whose class may promise to do just what the class that it builds on does.

    Fast paths rest on that promise, as they go round `distribution`, `block` or `forecast`. So no
    subclass inherits it: one gets the same numbers through its own methods.
    """

    _as_declared = False

    def __init_subclass__(cls, *, as_declared: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._as_declared = as_declared


def as_declared(model: nn.Module) -> bool:
    """Whether the model and all its parts have made the promise of `Declared`."""
    parts = (x for x in model.modules() if isinstance(x, Declared))
    hooked = model._forward_hooks or model._forward_pre_hooks or "forward" in vars(model)
    return isinstance(model, Declared) and not hooked and all(x._as_declared for x in parts)


def traits_of(model: Any) -> Traits:
    """Those of any module. A plain one that declares none is taken to give a bound."""
    found = getattr(model, "traits", None)
    if isinstance(found, Traits):
        return found
    objective: Objective | None = None if isinstance(model, Declared) else "bound"
    return Traits(objective, keyed_by_series=hasattr(model, "num_embeddings"))


@torch.no_grad()
def is_random(model: nn.Module, y: Tensor, **given: Any) -> bool:
    """Whether two calls of `forward` differ. The random state is left as it was."""
    with torch.random.fork_rng([y.device] * (not y.is_cpu), device_type=_kind(y)):
        first, second = model(y, **given), model(y, **given)
    return not torch.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)


def _kind(y: Tensor) -> str:
    return "cuda" if y.is_cpu else y.device.type  # torch's default; the CPU's is always forked


def objective_of(
    model: nn.Module, y: Tensor, inputs: Tensor | None = None, dt: Tensor | None = None
) -> Objective:
    """What the model declares, or else what it is seen to give on these data, in its own mode."""
    if (declared := traits_of(model).objective) is not None:
        return declared
    given = {name: x for name, x in [("inputs", inputs), ("dt", dt)] if x is not None}
    if not isinstance(model, Declared) or is_random(model, y, **given):
        return "bound"
    with torch.no_grad():
        return model._observed_objective(y, inputs, dt)  # type: ignore[operator]
