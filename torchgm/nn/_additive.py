"""A model that is a sum of independent components."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, Self, cast

import torch
from torch import Tensor

from .._algebra.arrays import cat, widen
from .._algebra.devices import explained
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.transforms import anywhere
from .._engines.diagnosis import undetermined_allowed
from .._inference.model import GaussMarkov, log_prob_of_parameters, predictions
from .._inference.prediction import Forecast, project
from .._linearized.model import Linearized
from ._base import StateSpaceModel, Values, by_set, remainder
from ._checks import check_choice, check_count, check_use, place
from ._collinearity import beyond_flat, redundant
from ._component import Block, Component
from ._families import Family, choose_family
from ._matrices import at_start, block_diagonal
from ._moving import FEWEST_STATES, moving_entries
from ._patterns import Level, Trend
from ._quantity import Start
from ._regression import DriftingRegression, Regression
from ._scale import Scale
from ._statistics import differenced, rounding
from ._traits import Traits


class Additive(StateSpaceModel, as_declared=True):
    """`y_t` is the sum of the components, whose states are stacked in the order given.

    Args:
        components: Components by name. Parameters are then called `"<name>.<parameter>"`.
        obs_dim, input_dim: Those of the components, unless given.
        log: Whether the components add up to `log y`. The parameters, the states and
            `distribution` are then on that scale, and all other results in the units of `y`.
        family: "poisson", "negative_binomial", "bernoulli", "binomial", "gamma" or "student_t".
            The components then add up to its signal: the log of the mean, the log-odds, or for
            Student-t the centre. Results are approximate.
        exposure: Whether the last input multiplies the family's mean. `input_dim` counts it.
        trials: Those of a binomial: their number, or True to read them from the last input.
        num_series: None to share the parameters, or the number of series with a set each.
        values: Starting values by name, as for `assign`.
        frozen: Fixed values by name, as for `freeze`.
    """

    log: bool = False
    num_holidays: int = 0  # the first inputs, which only the component "holidays" reads
    open_cycles: Sequence[Sequence[float]] = ()  # by which `_open_times.py` changed its periods

    def __init__(
        self,
        components: Mapping[str, Component],
        *,
        obs_dim: int | None = None,
        input_dim: int | None = None,
        log: bool = False,
        family: str | None = None,
        exposure: bool = False,
        trials: int | bool | None = None,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        parts = components.values() if isinstance(components, Mapping) else ()
        if not parts or not all(isinstance(part, Component) for part in parts):
            raise TypeError("components must map names to components, as in {'level': Level()}")
        amounts = int(exposure is True or trials is True)
        read = max(part.input_dim for part in parts) + amounts
        super().__init__(
            obs_dim=max(part.obs_dim for part in parts) if obs_dim is None else obs_dim,
            input_dim=read
            if input_dim is None
            else max(input_dim, amounts)
            if amounts
            else input_dim,
            num_series=num_series,
        )
        check_choice("log", log, [False, True])
        if log and self.obs_dim > 1:
            raise ValueError(f"log=True needs obs_dim=1, got {self.obs_dim}")
        self.log = bool(log)
        chosen = choose_family(family, exposure, trials, self.obs_dim)
        if chosen is not None and log:
            raise ValueError(f"log=True cannot go with family={family!r}, which has its own scale")
        if chosen is not None and "family" in components:
            raise ValueError("no component may be called 'family' in a model that has a family")
        for name, part in components.items():
            if part.obs_dim != self.obs_dim or part.input_dim not in (0, self.input_dim - amounts):
                raise ValueError(
                    f"component {name!r} has obs_dim={part.obs_dim}, input_dim={part.input_dim}, "
                    f"but the model has obs_dim={self.obs_dim}, input_dim={self.input_dim}"
                )
            self.add_module(name, part)
        if chosen is not None:
            self.add_module("family", chosen)
        self._names = tuple(components)
        self.continuous_time = all(part.continuous_time for part in parts)
        self.configure(values, frozen)

    @cached_property
    def traits(self) -> Traits:
        if (family := self._family) is None:
            return Traits(self._known("exact"))
        return family.traits_for(self, self._known("approximate"))

    def distribution(
        self, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> GaussMarkov | Linearized:
        check_use(self, inputs, dt)
        ssm, blocks = self._chain(inputs, dt)
        if self._family is None:
            return ssm
        noisy = any(x.noise_std is not None for x in blocks)
        level = any(isinstance(part, Level | Trend) for part in self._parts().values())
        return self._family.observe(ssm, inputs, noisy, level)

    def _chain(self, inputs: Tensor | None, dt: Tensor | None) -> tuple[GaussMarkov, list[Block]]:
        """The law of the sum, and each component's share of it."""
        blocks = [x.block(self._read_by(name, inputs), dt) for name, x in self._parts().items()]
        like = next(x for block in blocks for x in block if x is not None)
        dynamic = [block for block in blocks if block.matrix is not None]
        if not dynamic:  # a chain needs a state, even one that is always zero
            dynamic = [Block(like.new_zeros(1, 1), loading=like.new_zeros(self.obs_dim, 1))]
        sizes = [cast(Tensor, block.matrix).shape[-1] for block in dynamic]

        def gather(field: str, columns: int = 0) -> list[Tensor]:
            found = [getattr(block, field) for block in dynamic]
            pairs = zip(found, sizes, strict=True)
            return [like.new_zeros(n, columns) if x is None else x for x, n in pairs]

        cov_sqrt, basis = (
            at_start(block_diagonal(gather(field))) for field in ("initial_sqrt", "flat_basis")
        )
        initial = Gaussian(
            like.new_zeros(sum(sizes)), cov_sqrt, flat_basis=basis if basis.shape[-1] else None
        )
        drift = None
        if any(block.state_offset is not None for block in dynamic):
            pieces = zip(dynamic, gather("state_offset", 1), strict=True)
            drift = cat([u if b.state_offset is None else u[..., None] for b, u in pieces], -2)
        transition = LinearGaussian(
            block_diagonal(gather("matrix")),
            block_diagonal(gather("noise_sqrt")),
            offset=None if drift is None else drift[..., 0],
        )
        stds = _present(block.noise_std for block in blocks) or [like.new_zeros(self.obs_dim)]
        offsets = _present(block.offset for block in blocks)
        loadings = gather("loading")
        observation = LinearGaussian.diagonal(
            cat(loadings, -1) if len(loadings) > 1 else loadings[0],
            reduce(torch.hypot, stds),
            offset=reduce(torch.add, offsets) if offsets else None,
        )
        return GaussMarkov(initial, transition, observation), blocks

    @torch.no_grad()
    @explained()
    def initialize(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Self:
        super().initialize(y, inputs=inputs, dt=dt)
        parts = self._parts().values()
        if self._regressors(inputs) is not None and not all(x._lags_are_exact for x in parts):
            inputs, dt = self._checked(y, inputs, dt)
            # Each series has flat states of its own, which `start` cannot see.
            constant = any(getattr(part, "intercept", None) for part in parts)
            left = by_set(self, y, self._beyond_flat(y, inputs, dt, constant), None)[1]
            y, inputs, _ = by_set(self, y, inputs, None)
            self._less_regressions(self._as_sum(y, inputs), self._regressors(inputs), left)
        return self

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        if self._family is not None:
            self._family.start(y, inputs)
        y, inputs = self._as_sum(y, inputs), self._regressors(inputs)
        y = self._less_regressions(y, inputs)
        for part in self._parts().values():
            if not isinstance(part, Regression):
                part.start(differenced(y, self._lags_beside(part)), inputs, dt)

    def other_starts(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> list[Start]:
        y, inputs, parts = self._as_sum(y, inputs), self._regressors(inputs), self._parts().values()
        for part in parts:
            if isinstance(part, Regression):
                y = y - cast(Tensor, part.block(inputs, dt).offset)
        return [start for x in parts for start in x._other_starts(y, self._lags_beside(x))]

    def outside_support(self, y: Tensor, inputs: Tensor | None) -> tuple[list[int], str] | None:
        return None if self._family is None else self._family.outside(y, inputs)

    def forecast(
        self, y: Tensor, horizon: int, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Forecast:
        if not any(isinstance(x, DriftingRegression) for x in self._parts().values()):
            return super().forecast(y, horizon, inputs=inputs, dt=dt)
        ssm, z, scale = self._on_scale(y, inputs, dt, check_count("horizon", horizon), "forecast")
        with undetermined_allowed():
            forecast = ssm.forecast(z, horizon)
        if isinstance(ssm, GaussMarkov | Linearized) and anywhere(~forecast.states.determined):
            forecast = self._from_no_effect(ssm, z, cast(Tensor, inputs).to(z)).forecast(z, horizon)
        return scale.forecast(forecast)

    def components(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> dict[str, Gaussian]:
        ssm, z, scale = self._on_scale(y, inputs, dt)
        if not isinstance(ssm, GaussMarkov | Linearized):
            return super().components(y, inputs=inputs, dt=dt)
        posterior = ssm.smooth(z)
        mean, cov_sqrt = posterior.mean, posterior.cov_sqrt
        inputs, dt = (None if x is None else x.to(y.dtype) for x in (inputs, dt))
        laws, first, noisy = {}, 0, False
        for name, part in self._parts().items():
            block = part.block(self._read_by(name, inputs), dt)
            noisy |= block.noise_std is not None
            if block.loading is not None or block.offset is not None:
                loading = y.new_zeros(self.obs_dim, 0) if block.loading is None else block.loading
                own = slice(first, first + loading.shape[-1])
                laws[name] = project(loading, block.offset, mean[..., own], cov_sqrt[..., own, :])
                first = own.stop
        noise, law = "noise", ssm.observation
        while noise in laws:
            noise = f"observation_{noise}"
        if noisy and self._family is not None:  # it is part of the signal, as the last states
            laws[noise] = Gaussian(mean[..., -self.obs_dim :], cov_sqrt[..., -self.obs_dim :, :])
        elif noisy and isinstance(law, LinearGaussian):
            # The noise is `z` less the signal, so it moves against the other parts.
            signal = project(law.matrix, law.offset, mean, -cov_sqrt)
            laws[noise] = remainder(z, signal, law.noise_sqrt)
        return scale.terms(self._as_factors(laws)) if self.log else laws

    def _log_likelihood(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> Tensor:
        if not self._as_declared or self._family is not None:
            return super()._log_likelihood(y, inputs, dt)
        ssm, blocks = self._chain(inputs, dt)
        if ssm.transition.matrix.shape[-1] < FEWEST_STATES:
            return ssm.log_prob(y)
        return log_prob_of_parameters(ssm, y, moving_entries(self._parts().values(), blocks))

    def _forecast_at_ends(
        self, y: Tensor, inputs: Tensor | None, dt: Tensor | None, ends: Tensor, horizon: int
    ) -> tuple[Gaussian, Tensor] | None:
        if self._family is not None or self.obs_dim > 1:
            return None
        ssm, z, scale = self._on_scale(y, inputs, dt)
        if (found := predictions(ssm, z)) is None:
            return None
        steps = ends[:, None] + torch.arange(horizon, device=y.device)
        mean, std = (x.gather(1, steps[..., None]).to(y.dtype) for x in found[:2])
        return scale.law(Gaussian(mean, std[..., None])), found[2] & std.isfinite().all((1, 2))

    def _less_regressions(
        self, y: Tensor, inputs: Tensor | None, left: Tensor | None = None
    ) -> Tensor:
        """Start the fixed regressions, and take them off `y`."""
        for part in self._parts().values():
            if isinstance(part, Regression):
                y = y - part.start_beside(y, inputs, self._lags_beside(part), left)
        return y

    def _beyond_flat(
        self, y: Tensor, inputs: Tensor | None, dt: Tensor | None, constant: bool = False
    ) -> Tensor:
        """What the parts that read no input cannot mimic of the regressors, where `y` is seen."""
        x = cast(Tensor, self._regressors(inputs)).where(~y.isnan(), torch.nan)
        blocks = [part.block(None, dt) for part in self._parts().values() if not part.input_dim]
        one = x.new_ones(1, 1)
        return beyond_flat(x, blocks + [Block(one, None, one, flat_basis=one)] * constant)

    def _from_no_effect(self, ssm: Any, y: Tensor, inputs: Tensor) -> Any:
        """`ssm`, in which a drifting coefficient that `y` says nothing of starts from zero."""
        inputs = inputs[..., : y.shape[-2], :]
        x = cast(Tensor, self._regressors(inputs))
        idle = redundant(self._beyond_flat(y, inputs, None), rounding(x))
        flat = [
            ~idle if isinstance(part, DriftingRegression) else idle.new_ones(basis.shape[-1])
            for part in self._parts().values()
            if (basis := part.block(x, None).flat_basis) is not None
        ]
        kept = cat([mask[..., None, :] for mask in flat], -1)
        basis = getattr(ssm.initial, "flat_basis", None)
        if basis is None or basis.shape[-1] != kept.shape[-1]:
            return ssm  # a subclass has given it other flat states
        initial = Gaussian(ssm.initial.mean, ssm.initial.cov_sqrt, flat_basis=basis * kept)
        return type(ssm)(initial, ssm.transition, ssm.observation)

    def _as_factors(self, laws: dict[str, Gaussian]) -> dict[str, Gaussian]:
        """On one noise. An intercept comes first, as it gives the others their size."""
        first = [name for name, x in self._parts().items() if getattr(x, "intercept", None)]
        width = max(law.cov_sqrt.shape[-1] for law in laws.values())
        ordered = {name: laws[name] for name in first} | laws
        return {name: Gaussian(x.mean, widen(x.cov_sqrt, width)) for name, x in ordered.items()}

    def _scale(self, y: Tensor, inputs: Tensor | None) -> Scale:
        if self.log and (bad := y <= 0).any():
            index = bad.nonzero()[0].tolist()
            raise ValueError(
                f"log=True needs values above zero, but y is {y[tuple(index)].item():g} at "
                f"{place(index)}: use log=False, or add a constant to the data"
            )
        return Scale(0.0 if self.log else None)

    @property
    def _family(self) -> Family | None:
        found = self._modules.get("family")
        return found if isinstance(found, Family) else None

    def _as_sum(self, y: Tensor, inputs: Tensor | None) -> Tensor:
        """The data from which the components start."""
        family = self._family
        return self._scale(y, inputs).of(y) if family is None else family.as_signal(y, inputs)

    def _regressors(self, inputs: Tensor | None) -> Tensor | None:
        """The inputs, less the holidays, and the exposure or the trials."""
        end = self.input_dim - (0 if self._family is None else self._family.input_dim)
        if inputs is None or end - self.num_holidays == self.input_dim:
            return inputs
        return inputs[..., self.num_holidays : end] if end > self.num_holidays else None

    def _read_by(self, name: str, inputs: Tensor | None) -> Tensor | None:
        if inputs is not None and self.num_holidays and name == "holidays":
            return inputs[..., : self.num_holidays]
        return self._regressors(inputs)

    def _lags_beside(self, part: Component) -> list[int]:
        return [lag for other in self._parts().values() if other is not part for lag in other.lags]

    def _parts(self) -> dict[str, Component]:
        return {name: cast(Component, self._modules[name]) for name in self._names}


def _present(tensors: Iterable[Tensor | None]) -> list[Tensor]:
    return [x for x in tensors if x is not None]
