"""The contract that every model keeps, as a check to run on your own."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._algebra.law_contract import check_law
from .nn import StateSpaceModel
from .nn._traits import is_random, objective_of, traits_of

__all__ = ["check_model"]

_AHEAD = 2  # steps that are forecast, and that are made gaps
_STEP = 1e-4  # of the differences that check the gradient


class _Case(NamedTuple):
    model: StateSpaceModel
    y: Tensor  # [B, T, m]
    given: dict[str, Tensor]  # inputs [B, T, k] and dt [B, T]

    def value(self) -> Tensor:
        return self.model(self.y, **{"inputs": None, "dt": None} | self.given)  # as fits call it

    def part(self, index: Any) -> "_Case":
        return _Case(self.model, self.y[index], {name: x[index] for name, x in self.given.items()})


def check_model(
    model: StateSpaceModel, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
) -> None:
    """Try a copy of `model`, in float64, on all that fitting and the tables rely on.

    Args:
        y: A few dozen steps that suit the model, `[T, m]` or `[B, T, m]`. Two series or more
            show whether they are kept apart.
        inputs, dt: As for `forward`.

    Raises:
        AssertionError: With the promise that the model breaks.
    """
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model must be a gm.nn.StateSpaceModel, got {type(model).__name__}")
    if not isinstance(y, Tensor) or y.ndim not in (2, 3) or y.shape[-2] <= 2 * _AHEAD:
        raise ValueError(f"y must be a tensor [T, m] or [B, T, m], with T above {2 * _AHEAD}")
    if y.isinf().any() or y.isnan().all():
        raise ValueError("y must have at least one observed value, and no infinite ones")
    model, y = copy.deepcopy(model).double().eval(), y.double().reshape(-1, *y.shape[-2:])
    given = {} if inputs is None else {"inputs": inputs.to(y).expand(len(y), -1, -1)}
    given |= {} if dt is None else {"dt": dt.to(y).expand(len(y), -1)}
    case = _Case(model, y, given)
    checks: list[Callable[[_Case], None]] = [_forward, _gradient, _apart, _padding, _gaps, _state]
    with torch.random.fork_rng([]):
        for check in [_start, *checks, _forecast, _signal, _components, _residuals]:
            torch.default_generator.manual_seed(0)
            try:
                check(case)
            except Exception as error:  # the user's code may raise anything
                if check in checks or not isinstance(error, NotImplementedError):
                    detail = str(error) if isinstance(error, AssertionError) else repr(error)
                    promise = f"{type(model).__name__} breaks a promise: {check.__doc__}"
                    raise AssertionError(f"{promise}\n{detail}") from error


def _start(case: _Case) -> None:
    """`initialize` takes the data, and leaves finite estimates."""
    if not case.model.initialized:
        case.model.initialize(case.y, **case.given)
    for name, value in case.model.estimates().items():
        _require(value.isfinite().all(), f"{name} is {value}")


def _forward(case: _Case) -> None:
    """`forward` gives a finite value for each series, which for a likelihood is not random."""
    before = case.y.clone()
    value = case.value()
    _require(value.shape == case.y.shape[:1], f"its shape is {list(value.shape)}")
    _require(value.isfinite().all(), f"it gave {value}")
    _close(case.y, before, 0, "it changed y")
    if traits_of(case.model).objective in ("exact", "approximate"):
        _require(not is_random(case.model, case.y, **case.given), "two calls differ")


def _seeded(case: _Case) -> Tensor:
    torch.default_generator.manual_seed(0)
    return case.value()


def _gradient(case: _Case) -> None:
    """The gradient of `forward` is that of its differences."""
    case = case._replace(model=copy.deepcopy(case.model))
    raws = {name: x for name, x in case.model.named_parameters() if x.requires_grad and x.numel()}
    with torch.no_grad():
        for raw in raws.values():  # at a start or a maximum, it may be zero by symmetry
            raw.add_(0.01 * torch.randn_like(raw))
    if not raws:
        return
    found = torch.autograd.grad(_seeded(case).sum(), [*raws.values()], materialize_grads=True)
    with torch.no_grad():
        for (name, raw), gradient in zip(raws.items(), found, strict=True):
            move, centre, values = _STEP * torch.randn_like(raw), raw.clone(), []
            for sign in (1, -1):
                raw.copy_(centre + sign * move)
                values.append(_seeded(case).sum())
            raw.copy_(centre)
            slope, expected = (gradient * move).sum() / _STEP, (values[0] - values[1]) / (2 * _STEP)
            _close(slope, expected, 1e-3, f"along {name.removesuffix('.raw')}")


@torch.no_grad()
def _apart(case: _Case) -> None:
    """Each series has the same value alone, under `select`, as in its batch."""
    if not is_random(case.model, case.y, **case.given):
        alone = case.part(slice(-1, None))._replace(model=case.model.select([len(case.y) - 1]))
        _close(alone.value(), case.value()[-1:], 1e-6)


@torch.no_grad()
def _padding(case: _Case) -> None:
    """NaN after the end of a series changes nothing, so that series of any lengths can batch."""
    padded = case._replace(y=case.y.clone())
    padded.y[:, -_AHEAD:] = torch.nan
    if is_random(case.model, case.y, **case.given):
        _require(padded.value().isfinite().all(), "the value is not finite")
    else:
        _close(padded.value(), case.part((slice(None), slice(-_AHEAD))).value(), 1e-6)


def _gaps(case: _Case) -> None:
    """NaN in the data does not reach the gradient, as it does through a lone `torch.where`."""
    gappy = case._replace(y=case.y.clone())
    gappy.y[:, -_AHEAD:] = torch.nan
    if raws := [x for x in case.model.parameters() if x.requires_grad]:
        found = torch.autograd.grad(gappy.value().sum(), raws, materialize_grads=True)
        _require(all(x.isfinite().all() for x in found), "the gradient is not finite")


@torch.no_grad()
def _state(case: _Case) -> None:
    """`state_dict` holds all that `initialize` and training choose."""
    other = copy.deepcopy(case.model)
    other.initialize(case.y.flip(1), **{name: x.flip(1) for name, x in case.given.items()})
    for raw in other.parameters():
        raw.add_(0.1)
    other.load_state_dict(case.model.state_dict())
    _close(_seeded(case._replace(model=other)), _seeded(case), 1e-9)


@torch.no_grad()
def _forecast(case: _Case) -> None:
    """`forecast` gives a law for each step ahead, whose density agrees with an exact `forward`."""
    if "forecast" not in traits_of(case.model).tables:
        return
    past, further = (case.part((slice(None), slice(-k))) for k in (_AHEAD, _AHEAD - 1))
    law = case.model.forecast(past.y, _AHEAD, **case.given).observations
    _check_shape(law.mean, case.y[:, -_AHEAD:])
    check_law(law)
    whole = further.y[:, -1].isfinite().all(-1) & law.stddev.isfinite().all((1, 2))
    if objective_of(case.model, case.y, **case.given) == "exact" and whole.any():
        density = law.log_prob(case.y[:, -_AHEAD:].where(case.y[:, -_AHEAD:].isfinite(), law.mean))
        _close(density[whole, 0], (further.value() - past.value())[whole], 1e-6)


@torch.no_grad()
def _signal(case: _Case) -> None:
    """`signal` gives a law for each step."""
    if "smoothed" in traits_of(case.model).tables:
        law = case.model.signal(case.y, **case.given)
        _check_shape(law.mean, case.y)
        check_law(law)


@torch.no_grad()
def _components(case: _Case) -> None:
    """`components` gives laws for each step, which with a "noise" add up to the data."""
    if "components" not in traits_of(case.model).tables:
        return
    parts = case.model.components(case.y, **case.given)
    for law in parts.values():
        _check_shape(law.mean, case.y)
    if "noise" in parts and objective_of(case.model, case.y, **case.given) != "approximate":
        seen = ~case.y.isnan()
        _close(torch.stack([law.mean for law in parts.values()]).sum(0)[seen], case.y[seen], 1e-6)


@torch.no_grad()
def _residuals(case: _Case) -> None:
    """`residuals` are shaped as the data, and NaN in the gaps."""
    if "residuals" in traits_of(case.model).tables:
        found = case.model.residuals(case.y, **case.given)
        _check_shape(found, case.y)
        _require(found[case.y.isnan()].isnan().all(), "a gap has a residual")
        _require(found.isfinite().any() and not found.isinf().any(), "they are not finite")


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise AssertionError(otherwise)


def _check_shape(found: Tensor, like: Tensor) -> None:
    _require(found.shape == like.shape, f"got shape {list(found.shape)}, not {list(like.shape)}")


def _close(found: Tensor, expected: Tensor, tolerance: float, where: str = "") -> None:
    def message(detail: str) -> str:
        return f"{where}: {detail}" if where else detail

    options: dict[str, Any] = {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
    torch.testing.assert_close(found, expected, msg=message, **options)
