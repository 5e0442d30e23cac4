"""What a model of the user's own can give, found by trying it before any time is spent."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchgm._algebra.errors import NumericalError
from torchgm._data import Panel
from torchgm._data.matching import asks_for_dt, suit
from torchgm._engines.diagnosis import undetermined_allowed, warn
from torchgm._reports import tables
from torchgm.nn import StateSpaceModel
from torchgm.nn._quantity import Quantity
from torchgm.nn._traits import as_declared, is_random, objective_of, traits_of

# Each table, and the model's method that it comes from.
METHODS = {
    "forecast": "forecast",
    "smoothed": "signal",
    "components": "components",
    "residuals": "residuals",
}
NO_LIKELIHOOD = "forward is not known to be an exact log-likelihood"
_LATENT = "forward is random, so distribution() is not taken for the law of the data"
_DEPARTS = (
    ". It departs from the density of distribution(): if it transforms the data, forecast() and "
    'signal() must too, and if it is a log-likelihood, set traits = gm.nn.Traits("exact")'
)
_DTYPE_IN_USE = threading.RLock()


class Abilities(NamedTuple):
    """What can be said of a model.

    Attributes:
        objective: As in `Traits`, once it has been checked.
        lacking: The tables that the model cannot give, each with the reason.
        advice: What to tell the user, where only a trial took the objective for a bound.
    """

    objective: str = "exact"
    lacking: dict[str, str] = {}
    advice: str = ""

    @property
    def has_likelihood(self) -> bool:
        return self.objective in ("exact", "approximate")

    @property
    def is_bound(self) -> bool:
        return self.objective == "bound"

    def skipped(self, *figures: str) -> dict[str, str]:
        """The tables that there will not be, and these `figures` if they need a likelihood."""
        withheld = dict.fromkeys(figures, f"{NO_LIKELIHOOD}, and may be a bound{self.advice}")
        return self.lacking | (withheld if self.is_bound else {})

    def check_holdout(self, steps: int | None) -> None:
        """Refuse to hold out steps that could not be scored."""
        if steps and (reason := self.lacking.get("forecast")):
            raise ValueError(f"data.holdout needs forecast() ({reason}): use validation= instead")


class Absent(NotImplementedError, ValueError):
    """A plain module lacks the method."""


class Wrapped(StateSpaceModel):
    """A plain module behind the interface of ours. Each method is the module's own, or fails."""

    def __init__(self, module: nn.Module, obs_dim: int, input_dim: int, timed: bool) -> None:
        super().__init__(obs_dim=obs_dim, input_dim=input_dim)
        self.module, self.continuous_time = module, timed

    def _call(self, method: str, *arguments: Any, **given: Any) -> Any:
        function = self.module if method == "forward" else getattr(self.module, method, None)
        if not callable(function):
            raise Absent(f"{name_of(self)} has no {method}()")
        with default_dtype(arguments[0].dtype):
            return function(*arguments, **{name: x for name, x in given.items() if x is not None})

    def quantities(self) -> dict[str, Quantity]:
        return {name.removeprefix("module."): x for name, x in super().quantities().items()}

    def estimates(self) -> dict[str, Tensor]:
        return super().estimates() or dict(self.module.named_parameters())

    def initialize(self, y: Tensor, **given: Any) -> Any:
        if hasattr(self.module, "initialize") and hasattr(self.module, "initialized"):
            with torch.no_grad():
                self._call("initialize", y, **given)
        return self

    def forward(self, y: Tensor, **given: Any) -> Any:
        return self._call("forward", y, **given)

    def forecast(self, y: Tensor, horizon: int, **given: Any) -> Any:
        return self._call("forecast", y, horizon, **given)

    def signal(self, y: Tensor, **given: Any) -> Any:
        return self._call("signal", y, **given)

    def components(self, y: Tensor, **given: Any) -> Any:
        return self._call("components", y, **given)

    def residuals(self, y: Tensor, **given: Any) -> Any:
        return self._call("residuals", y, **given)


def wrap(module: nn.Module, panel: Panel) -> Wrapped:
    """`module` for these data. It gets `dt` if it asks for it, or can take it and needs it."""
    taken = inspect.signature(module.forward).parameters
    anything = any(x.kind is x.VAR_KEYWORD for x in taken.values())
    if panel.given_inputs and not ("inputs" in taken or anything):
        raise ValueError(f"the data have inputs, but {name_of(module)}.forward takes no inputs=")
    timed = asks_for_dt(module) or (not panel.regular and ("dt" in taken or anything))
    if not timed:
        panel.require_regular(f"{name_of(module)}, whose forward takes no dt=,")
    return Wrapped(module, len(panel.columns), len(panel.given_inputs), timed)


def takes_columns(module: nn.Module, panel: Panel) -> bool:
    """Whether a plain module takes all the columns at once, rather than each as a series."""
    if hasattr(module, "obs_dim"):
        return bool(module.obs_dim != 1)
    model = wrap(module, panel).eval()
    y, inputs, dt = tables.arguments(model, panel.select([0]))
    try:
        with torch.no_grad():
            model(y, inputs=inputs, dt=dt)
    except (RuntimeError, ValueError):
        message = f"{name_of(module)} fails on {len(panel.columns)} columns, so each is a series"
        warn(f"{message}. An obs_dim attribute settles this", UserWarning)
        return False
    return True


def shape_for(model: nn.Module, panel: Panel) -> tuple[StateSpaceModel, Panel]:
    """Any module behind our interface, and the data as it takes them."""
    if isinstance(model, StateSpaceModel):
        return model, suit(panel, model)
    if len(panel.columns) > 1 and not takes_columns(model, panel):
        panel = panel.univariate()
    return wrap(model, panel), panel


def unwrapped(model: nn.Module) -> nn.Module:
    return model.module if isinstance(model, Wrapped) else model


def name_of(model: nn.Module) -> str:
    return type(unwrapped(model)).__name__


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """As Lightning has it during a step, so that a model's own `torch.eye` matches its weights."""
    with _DTYPE_IN_USE:  # it is the whole process's
        before = torch.get_default_dtype()
        torch.set_default_dtype(dtype)
        try:
            yield
        finally:
            torch.set_default_dtype(before)


def check_start(evaluate: Callable[[], Any]) -> Any:
    """What `evaluate` gives, or an error that blames the starting values."""
    try:
        with torch.no_grad():
            return evaluate()
    except NumericalError as error:
        raise NumericalError(f"the loss is not finite at the starting values: {error}") from error


@torch.no_grad()
@undetermined_allowed()
def probe(model: StateSpaceModel, panel: Panel) -> Abilities:
    """Try each result on the longest series, unless the model is taken at its word."""
    traits = traits_of(unwrapped(model))
    offered = [
        x
        for x, method in METHODS.items()
        if x in traits.tables and callable(getattr(unwrapped(model), method, None))
    ]
    listed = ", ".join(f"{method}()" for table, method in METHODS.items() if table not in offered)
    absent = f"{name_of(model)} has no {' or '.join(listed.rsplit(', ', 1))}"
    faults = {table: "" if table in offered else absent for table in METHODS}
    objective, advice = traits.objective or "bound", ""
    trusted = as_declared(model) and traits.objective
    for row in () if trusted else panel.lengths.argsort(descending=True, stable=True).split(1):
        part = model.select(row).eval()
        y, inputs, dt = tables.arguments(part, panel.select(row))
        given = {"inputs": inputs, "dt": dt}
        with torch.random.fork_rng([]), suppress(NumericalError):  # then the next may serve
            random = is_random(part, y, **given)  # any other fault is the user's to see whole
            objective = traits.objective or objective_of(part, y, inputs, dt)
            advice = "" if random or traits.objective else _DEPARTS
            faults |= {table: _fault(part, table, y, given, random) for table in offered}
            break
    return Abilities(objective, {table: why for table, why in faults.items() if why}, advice)


def _fault(model: Any, table: str, y: Tensor, given: dict[str, Any], random: bool) -> str:
    """Why the model cannot give this table; empty if it can."""
    method = METHODS[table]
    if table == "forecast" and y.shape[1] < 2:
        return ""
    try:
        found = _means(type(model), model, method, y, given).shape
    except (NumericalError, Warning):
        return ""  # of these parameters, and not of the model
    except Exception as error:  # the user's code may raise anything
        detail = str(error).strip().partition("\n")[0]
        if isinstance(error, NotImplementedError) and detail:
            return detail
        return f"{method}() raised {type(error).__name__}: {detail}"
    if random and _is_of_distribution(model, method.replace("components", "signal"), y, given):
        return _LATENT
    expected = (1, 1 if table == "forecast" else y.shape[1], y.shape[2])
    return "" if found == expected else f"{method}() gave shape {list(found)}, not {list(expected)}"


def _is_of_distribution(model: Any, method: str, y: Tensor, given: dict[str, Any]) -> bool:
    """Whether a method gives just what `distribution` implies."""
    try:
        own, implied = (_means(x, model, method, y, given) for x in (type(model), StateSpaceModel))
        return torch.allclose(own, implied, equal_nan=True)
    except Exception:
        return False


def _means(kind: type, model: Any, method: str, y: Tensor, given: dict[str, Any]) -> Tensor:
    """The first column of the table that this method of the class `kind` leads to."""
    if method == "forecast":
        law = getattr(kind, method)(model, y[:, :-1], 1, **given).observations
    else:
        law = getattr(kind, method)(model, y, **given)
    if method == "residuals":
        return law
    return tables.describe(next(iter(law.values())) if method == "components" else law, [0.5])[
        "mean"
    ]
