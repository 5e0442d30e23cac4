"""The contract that every model keeps."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from .._algebra.devices import explained
from .._algebra.errors import NumericalError
from .._algebra.gaussian import Gaussian
from .._inference.prediction import Forecast
from ._checks import check_count, check_data, check_steps, place
from ._quantity import Quantity, Start, unstick
from ._scale import Scale
from ._statistics import end_to_end
from ._traits import Declared, Objective, StateSpaceLaw, Traits, as_declared

Values = Mapping[str, Any]

# A move that costs less log-likelihood than this is one that the data do not object to.
NEGLIGIBLE = 1e-4


class StateSpaceModel(Declared):
    """A module that owns parameters and builds a `GaussMarkov` from them, in the data's units.

    A subclass holds its parameters as quantities (`Real`, `Variance`, ...), and writes
    `distribution` and, to start from the data, `start`. That may build a `Linearized`, or any
    other `StateSpaceLaw`. A model with a likelihood of its own may write `forward` instead.

    Throughout, `y` is `[..., T, obs_dim]` with NaN where missing, `inputs` is
    `[..., T, input_dim]`, and `dt` is `[..., T]`, the time from the step before.

    Attributes:
        obs_dim: The number of values observed at each step.
        input_dim: The number of inputs at each step; 0 if the model takes none.
        num_series: None if all series share the parameters. Otherwise `y` is
            `[num_series, T, obs_dim]`, every parameter has a leading axis of that size, and the
            likelihood of series `i` depends on row `i` alone.
        continuous_time: Whether the model takes `dt`. Others need evenly spaced steps.
        traits: What else may be assumed of it. A subclass may set its own `Traits`.
        initialized: A boolean buffer: whether `initialize` has run.
    """

    continuous_time: bool = False
    initialized: Tensor

    def __init__(
        self, *, obs_dim: int = 1, input_dim: int = 0, num_series: int | None = None
    ) -> None:
        super().__init__()
        self.obs_dim = check_count("obs_dim", obs_dim)
        self.input_dim = check_count("input_dim", input_dim, least=0)
        self.num_series = None if num_series is None else check_count("num_series", num_series)
        self.register_buffer("initialized", torch.tensor(False))

    @cached_property
    def traits(self) -> Traits:
        return Traits(self._known("exact"), keyed_by_series=hasattr(self, "num_embeddings"))

    def distribution(
        self, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> StateSpaceLaw:
        """The law of states and observations under the current parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define distribution()")

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        """Choose starting values and scales; `initialize` calls this without gradients.

        There is one series for each set of parameters: `y` is `[T, obs_dim]` or
        `[num_series, T, obs_dim]`. Series that share a set lie end to end, with NaN between.
        """

    def other_starts(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> list[Start]:
        """Where else to search, if the likelihood has several peaks. The data are as for `start`.

        Each maps some of the model's quantities to values, with NaN for series that it is not for.
        """
        return []

    def outside_support(self, y: Tensor, inputs: Tensor | None) -> tuple[list[int], str] | None:
        """The index of the first value that the model cannot have made, and what is wrong."""
        return None

    def relabel(self) -> None:
        """Put interchangeable parts, such as regimes, in their usual order. A search ends with it.

        It may change raw parameters alone, and not the likelihood.
        """

    def collapsed_parts(self) -> list[str]:
        """For each set of parameters, a sentence on a part whose noise has vanished, or ""."""
        return [""] * (self.num_series or 1)

    def configure(self, values: Values | None = None, frozen: Values | None = None) -> None:
        """End a constructor: copy each quantity for `num_series`, then `assign` and `freeze`."""
        if self.num_series is not None:
            for quantity in self.quantities().values():
                quantity.repeat(self.num_series)
        self.assign(values or {}).freeze(frozen or {})

    def forward(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Tensor:
        """The log-likelihood of each series, `[...]`."""
        inputs, dt = self._checked(y, inputs, dt)
        scale = self._scale(y, inputs)
        z = scale.of(y)
        return scale.log_likelihood(self._log_likelihood(z, inputs, dt), z)

    @torch.no_grad()
    @explained()
    def initialize(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Self:
        """Move to the dtype and device of `y`, and start from values that suit it.

        Raw parameters are then of order one, whatever the data's units. Values given through
        `assign` or `freeze` are kept.
        """
        check_data(self, y)
        check_steps(self, y.shape[-2], 0, inputs, dt)
        if y.isinf().any() or y.isnan().all():
            raise ValueError("y must have at least one observed value, and no infinite ones")
        self._check_support(y, inputs)
        self.to(y.device, y.dtype)
        self.start(*by_set(self, y, inputs, dt))
        unstick(self)
        self.initialized.fill_(True)
        return self

    def forecast(
        self, y: Tensor, horizon: int, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Forecast:
        """The next `horizon` steps. `inputs` and `dt` cover all `T + horizon` steps."""
        horizon = check_count("horizon", horizon)
        ssm, z, scale = self._on_scale(y, inputs, dt, horizon, needs="forecast")
        return scale.forecast(ssm.forecast(z, horizon))

    def signal(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Gaussian:
        """The law of the observations less their noise, over `[..., T]`, given all of `y`."""
        ssm, z, scale = self._on_scale(y, inputs, dt, needs="signal")
        return scale.law(ssm.signal(z))

    def impute(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Gaussian:
        """The law of each missing value, noise included, over `[..., T]`, given all of `y`."""
        ssm, z, scale = self._on_scale(y, inputs, dt, needs="impute")
        return scale.law(ssm.impute(z))

    def residuals(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Tensor:
        """Standardised one-step errors, shaped as `y`; NaN where missing or undetermined."""
        ssm, z, _ = self._on_scale(y, inputs, dt, needs="residuals")
        return ssm.residuals(z)

    def components(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> dict[str, Gaussian]:
        """The parts of the fit given all of `y`, each a law over `[..., T]` of size `obs_dim`.

        Their means add up to `y` where it is observed; `.quantile` gives bands. The part called
        "noise", if there is one, is the observation noise.
        """
        signal = self.signal(y, inputs=inputs, dt=dt)
        try:
            noise_sqrt = self._on_scale(y, inputs, dt)[0].observation.noise_sqrt
        except (AttributeError, NotImplementedError):  # a family's noise is no term of a sum
            return {"signal": signal}
        return {"signal": signal, "noise": remainder(y, signal, noise_sqrt)}

    def quantities(self) -> dict[str, Quantity]:
        """The modules that hold the named parameters."""
        return {name: part for name, part in self.named_modules() if isinstance(part, Quantity)}

    def estimates(self) -> dict[str, Tensor]:
        """The parameters by name, in the data's units, differentiable in the raw ones."""
        return {name: quantity.value for name, quantity in self.quantities().items()}

    def assign(self, values: Values) -> Self:
        """Set parameters by name, in the data's units. NaN or None leaves an entry as it is."""
        return self._set(values, freeze=False)

    def freeze(self, values: Values | str) -> Self:
        """Set parameters as `assign` does, and keep those entries out of training.

        A name alone freezes that parameter where it stands.
        """
        if isinstance(values, str):
            values = {values: self._quantity(values).value}
        return self._set(values, freeze=True)

    def unfreeze(self, name: str) -> Self:
        """Let a parameter be trained again, from where it stands."""
        self._quantity(name).unfreeze()
        return self

    def free_entries(self) -> dict[str, Tensor]:
        """For each trainable item of `named_parameters()`, a mask of the entries not frozen."""
        frozen = {id(quantity.raw): quantity.frozen for quantity in self.quantities().values()}
        return {
            name: ~frozen.get(id(raw), torch.zeros_like(raw, dtype=torch.bool))
            for name, raw in self.named_parameters()
            if raw.requires_grad
        }

    @property
    def num_free_parameters(self) -> int:
        """How many numbers training chooses, over all series."""
        return sum(int(mask.sum()) for mask in self.free_entries().values())

    @property
    def num_flat_states(self) -> int:
        """How many directions of each series' initial state have the flat prior."""
        like = next(self.parameters(), torch.empty(0))
        inputs = like.new_zeros(1, self.input_dim) if self.input_dim else None
        dt = like.new_ones(1) if self.continuous_time else None
        try:
            with torch.no_grad():
                return getattr(self.distribution(inputs=inputs, dt=dt), "num_flat_states", 0)
        except NotImplementedError:
            return 0

    @torch.no_grad()
    def at_boundary(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> dict[str, Tensor]:
        """For each of `estimates()`, a mask of the entries at the edge of their range.

        An entry is there if moving it all but onto the edge, such as a variance to zero, costs
        no likelihood. That takes one evaluation for each bounded entry.
        """
        trial = copy.deepcopy(self)

        def log_likelihood() -> Tensor:
            value = trial(y, inputs=inputs, dt=dt)
            return value.sum() if self.num_series is None else value

        least = log_likelihood() - NEGLIGIBLE

        def costs_nothing() -> Tensor:
            try:
                return log_likelihood() >= least
            except NumericalError:
                return torch.zeros_like(least, dtype=torch.bool)

        masks = {
            name: torch.zeros_like(x, dtype=torch.bool) for name, x in self.estimates().items()
        }
        return masks | {name: x.probe_edge(costs_nothing) for name, x in trial.quantities().items()}

    def select(self, series: Sequence[int] | Tensor) -> Self:
        """A copy with the parameters of these series only; shared ones are copied whole."""
        chosen = copy.deepcopy(self)
        if self.num_series is not None:
            index = torch.as_tensor(series, dtype=torch.long, device="cpu")
            chosen.num_series = len(index)
            for quantity in chosen.quantities().values():
                quantity.select(index)
        return chosen

    def _known(self, objective: Objective) -> Objective | None:
        """A subclass may give anything else, so its objective is left to be found."""
        return objective if as_declared(self) else None

    def _observed_objective(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> Objective:
        """A `forward` is a likelihood unless it departs from the density of `distribution`."""
        given = {"inputs": inputs, "dt": dt}
        close = partial(torch.allclose, rtol=torch.finfo(y.dtype).eps ** 0.5, equal_nan=True)
        try:
            ssm, z, _ = self._on_scale(y, inputs, dt)
            own = close(self(y, **given), StateSpaceModel.forward(self, y, **given))
        except NotImplementedError:
            return "exact"
        except Exception:  # such as the law of a latent series, which cannot take the data
            return "bound"
        # A model that transforms its data has other residuals too, and a penalty leaves them.
        if not own and hasattr(ssm, "residuals"):
            own = not close(self.residuals(y, **given), ssm.residuals(z))
        return "bound" if not own else "exact" if getattr(ssm, "exact", True) else "approximate"

    def _scale(self, y: Tensor, inputs: Tensor | None) -> Scale:
        """That on which `distribution` is the law of the data. Raises if they are off it."""
        return Scale()

    def _forecast_at_ends(
        self, y: Tensor, inputs: Tensor | None, dt: Tensor | None, ends: Tensor, horizon: int
    ) -> tuple[Gaussian, Tensor] | None:
        """See `_one_pass.py`."""
        return None

    def _check_support(self, y: Tensor, inputs: Tensor | None) -> None:
        if found := self.outside_support(y, inputs):
            raise ValueError(f"y at {place(found[0])} {found[1]}")

    def _set(self, values: Values, freeze: bool) -> Self:
        chosen = _flatten(values)
        for name in chosen:
            self._quantity(name)
        # One quantity may be stored relative to an earlier one, so go in the model's order.
        before = {name: x.detach().clone() for name, x in self.estimates().items()}
        for name, quantity in self.quantities().items():
            if name in chosen:
                quantity.assign(chosen[name], freeze=freeze, name=name)
            elif not torch.equal(quantity.value, before[name]):
                quantity.raw.detach().copy_(quantity.encode(before[name]).detach())
        return self

    def _quantity(self, name: str) -> Quantity:
        known = self.quantities()
        if name not in known:
            raise ValueError(f"no parameter {name!r} to set; this model has {', '.join(known)}")
        return known[name]

    def _log_likelihood(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> Tensor:
        return self.distribution(inputs=inputs, dt=dt).log_prob(y)

    def _on_scale(
        self,
        y: Tensor,
        inputs: Tensor | None,
        dt: Tensor | None,
        horizon: int = 0,
        needs: str = "log_prob",
    ) -> tuple[Any, Tensor, Scale]:
        """The distribution, the data as it takes them, and the way back to their units."""
        inputs, dt = self._checked(y, inputs, dt, horizon)
        ssm, scale = self.distribution(inputs=inputs, dt=dt), self._scale(y, inputs)
        if not hasattr(ssm, needs):
            raise NotImplementedError(
                f"the {type(ssm).__name__} of {type(self).__name__}.distribution() has no {needs}()"
            )
        return ssm, scale.of(y), scale

    def _checked(
        self, y: Tensor, inputs: Tensor | None, dt: Tensor | None, horizon: int = 0
    ) -> tuple[Tensor | None, Tensor | None]:
        """`inputs` and `dt` as `distribution` takes them, if all three suit the model."""
        check_data(self, y)
        check_steps(self, y.shape[-2], horizon, inputs, dt)
        dtype = next(self.parameters(), y).dtype
        if y.dtype != dtype:
            raise TypeError(
                f"y is {y.dtype} but the model is {dtype}: "
                f"call model.initialize(y) or model.to({y.dtype})"
            )
        self._check_support(y, inputs)
        steps = y.shape[-2] + horizon
        return (
            None if inputs is None else inputs[..., :steps, :].to(dtype),
            None if dt is None else dt[..., :steps].to(dtype),
        )


def on_scale(
    model: StateSpaceModel, y: Tensor, inputs: Tensor | None, dt: Tensor | None, horizon: int = 0
) -> tuple[Any, Tensor, Scale]:
    """The model's distribution, the data as that takes them, and the way back to their units."""
    return model._on_scale(y, inputs, dt, horizon)


def by_set(
    model: StateSpaceModel, y: Tensor, inputs: Tensor | None, dt: Tensor | None
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The data as `start` takes them."""
    if inputs is not None:
        inputs = inputs.to(y).expand(*y.shape[:-1], -1)
    if dt is not None:
        dt = dt.to(y).expand(y.shape[:-1])
    if model.num_series is None:
        y = end_to_end(y)
        inputs = None if inputs is None else end_to_end(inputs)
        dt = None if dt is None else end_to_end(dt[..., None])[..., 0]
    return y, inputs, dt


def _flatten(values: Values, prefix: str = "") -> dict[str, Any]:
    """Read `{"noise": {"variance": 1}}`, as a config writes it, as `{"noise.variance": 1}`."""
    if not isinstance(values, Mapping):
        raise TypeError(f"expected values by name, as in {{'noise.variance': 1.0}}, got {values!r}")
    flat: dict[str, Any] = {}
    for key, value in values.items():
        name = prefix + key
        flat |= _flatten(value, name + ".") if isinstance(value, Mapping) else {name: value}
    return flat


def remainder(y: Tensor, signal: Gaussian, noise_sqrt: Tensor) -> Gaussian:
    """The law of the observation noise: `y - signal` where observed, and its prior elsewhere."""
    missing = y.isnan()
    mean = torch.where(missing, 0, y.nan_to_num() - signal.mean)
    rows = missing[..., None].expand(*mean.shape, 1)
    return Gaussian(mean, torch.cat([signal.cov_sqrt * ~rows, noise_sqrt * rows], -1))
