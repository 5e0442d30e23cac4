"""What a model of the user's own can give, found by trying it before any time is spent."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchgm._algebra.errors import NumericalError
from torchgm._data import Panel
from torchgm._data.matching import asks_for_dt
from torchgm._reports import tables
from torchgm.nn import StateSpaceModel

# Each table, and the model's method that it comes from.
METHODS = {
    "forecast": "forecast",
    "smoothed": "signal",
    "components": "components",
    "residuals": "residuals",
}
_ABSENT = "absent"


class Abilities(NamedTuple):
    """What can be said of a model.

    Attributes:
        exact: Whether `forward` is known to be a log-likelihood, and not a bound or a penalty.
        lacking: The tables that the model cannot give, each with the reason.
    """

    exact: bool = True
    lacking: dict[str, str] = {}

    def check_holdout(self, steps: int | None) -> None:
        """Refuse to hold out steps that could not be scored."""
        if steps and (reason := self.lacking.get("forecast")):
            raise ValueError(f"data.holdout needs forecast() ({reason}): use validation= instead")


class Wrapped(StateSpaceModel):
    """A plain module behind the interface of ours. Each method is the module's own, or fails."""

    def __init__(self, module: nn.Module, obs_dim: int, input_dim: int, timed: bool) -> None:
        super().__init__(obs_dim=obs_dim, input_dim=input_dim)
        self.module, self.continuous_time = module, timed

    def _call(self, method: str, *arguments: Any, **given: Any) -> Any:
        function = self.module if method == "forward" else getattr(self.module, method, None)
        if not callable(function):
            raise ValueError(f"{name_of(self)} has no {method}()")
        with default_dtype(arguments[0].dtype):
            return function(*arguments, **{name: x for name, x in given.items() if x is not None})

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
        raise ValueError(f"there are data.inputs, but {name_of(module)}.forward takes no inputs=")
    timed = asks_for_dt(module) or (not panel.regular and ("dt" in taken or anything))
    if not timed:
        panel.require_regular(f"{name_of(module)}, whose forward takes no dt=,")
    return Wrapped(module, len(panel.columns), len(panel.given_inputs), timed)


def unwrapped(model: nn.Module) -> nn.Module:
    return model.module if isinstance(model, Wrapped) else model


def name_of(model: nn.Module) -> str:
    return type(unwrapped(model)).__name__


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """As Lightning has it during a step, so that a model's own `torch.eye` matches its weights."""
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


def is_random(evaluate: Callable[[], Tensor]) -> bool:
    """Whether two calls differ."""
    with torch.no_grad(), torch.random.fork_rng([]):
        return not torch.allclose(evaluate(), evaluate(), rtol=1e-12, atol=0, equal_nan=True)


def probe(model: StateSpaceModel, panel: Panel) -> Abilities:
    """Try each result on the longest series. Our own classes give them all."""
    if not isinstance(model, Wrapped) and type(model).__module__.startswith("torchgm.nn."):
        return Abilities()
    row = [int(panel.lengths.argmax())]
    model, panel = copy.deepcopy(model).select(row).eval(), panel.select(row)
    y, inputs, dt = tables.arguments(model, panel)
    given = {"inputs": inputs, "dt": dt}
    trials = {
        "forecast": lambda: tables.forecast(model, panel.holdout(1), 1, [0.5])["mean"],
        "smoothed": lambda: tables.signal(model, panel, [0.5])["mean"],
        "components": lambda: next(iter(tables.components(model, panel, [0.5]).values()))["mean"],
        "residuals": lambda: model.residuals(y, **given),
    }
    with torch.no_grad(), torch.random.fork_rng([]), warnings.catch_warnings(action="ignore"):
        model(y, **given)  # a fault here is the user's to see whole
        random = is_random(lambda: model(y, **given))
        reasons = {name: _fault(model, name, trial, y, random) for name, trial in trials.items()}
        exact = not random and _is_exact(model, y, given)
    absent = [name for name, reason in reasons.items() if reason == _ABSENT]
    listed = ", ".join(f"{METHODS[name]}()" for name in absent)
    reasons |= dict.fromkeys(
        absent, f"{name_of(model)} has no {' or '.join(listed.rsplit(', ', 1))}"
    )
    return Abilities(exact, {name: reason for name, reason in reasons.items() if reason})


def _fault(model: Any, table: str, trial: Callable[[], Any], y: Tensor, random: bool) -> str:
    method = METHODS[table]
    if isinstance(model, Wrapped):
        if not callable(getattr(model.module, method, None)):
            return _ABSENT
    elif random and _inherited(model, method):
        return "forward is random, so distribution() is not taken for the law of the data"
    if table == "forecast" and y.shape[1] < 2:
        return ""
    try:
        found = trial().shape
    except NumericalError:
        return ""  # of these parameters, and not of the model
    except Exception as error:  # the user's code may raise anything
        detail = str(error).strip().partition("\n")[0]
        if isinstance(error, NotImplementedError) and detail:
            return detail
        return f"{method}() raised {type(error).__name__}: {detail}"
    expected = (1, 1 if table == "forecast" else y.shape[1], y.shape[2])
    return "" if found == expected else f"{method}() gave shape {list(found)}, not {list(expected)}"


def _is_exact(model: StateSpaceModel, y: Tensor, given: dict[str, Any]) -> bool:
    """Whether `forward` is the density of `distribution`, or the model knows a transform of it."""
    if isinstance(model, Wrapped):
        return False
    try:
        model.num_flat_states  # noqa: B018  (the criteria need it)
        if _inherited(model, "forward") or not _inherited(model, "residuals"):
            return True
        density = StateSpaceModel.forward(model, y, **given)
    except Exception:
        return False
    return torch.allclose(model(y, **given), density, rtol=torch.finfo(y.dtype).eps ** 0.5)


def _inherited(model: StateSpaceModel, method: str) -> bool:
    return getattr(type(model), method).__module__.startswith("torchgm.nn.")
