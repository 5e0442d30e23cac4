"""A model that is a sum of independent components."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from functools import reduce
from typing import Self, cast

import torch
from torch import Tensor

from .._algebra.arrays import cat, widen
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from .._algebra.transforms import anywhere
from .._engines.diagnosis import undetermined_allowed
from .._inference.model import GaussMarkov
from .._inference.prediction import Forecast
from .._linearized.model import Linearized
from ._base import StateSpaceModel, Values, project, remainder
from ._checks import check_choice, check_data, check_use
from ._collinearity import beyond_flat, redundant
from ._component import Block, Component
from ._families import Family, choose_family
from ._log_scale import LogForecast, LogNormal, as_terms, logarithm
from ._matrices import at_start, block_diagonal
from ._moving import FEWEST_STATES, moving_entries
from ._patterns import Level, Trend
from ._quantity import Start
from ._regression import DriftingRegression, Regression
from ._statistics import differenced, rounding


class Additive(StateSpaceModel):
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

    def distribution(
        self, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> GaussMarkov | Linearized:
        check_use(self, inputs, dt)
        parts, regressors = self._parts().values(), self._regressors(inputs)
        blocks = [part.block(regressors, dt) for part in parts]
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
        ssm = GaussMarkov(initial, transition, observation)
        if self._family is None:
            # Another `distribution` may change the matrices.
            if type(self).distribution is Additive.distribution and sum(sizes) >= FEWEST_STATES:
                ssm._moving = moving_entries(parts, blocks)
            return ssm
        noisy = any(x.noise_std is not None for x in blocks)
        level = any(isinstance(part, Level | Trend) for part in parts)
        return self._family.observe(ssm, inputs, noisy, level)

    @torch.no_grad()
    def initialize(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Self:
        super().initialize(y, inputs=inputs, dt=dt)
        parts = self._parts().values()
        if self._regressors(inputs) is not None and not all(x._lags_are_exact for x in parts):
            inputs, dt = self._checked(y, inputs, dt)
            # Each series has flat states of its own, which `start` cannot see.
            constant = any(getattr(part, "intercept", None) for part in parts)
            left = self._by_set(y, self._beyond_flat(y, inputs, dt, constant), None)[1]
            y, inputs, _ = self._by_set(y, inputs, None)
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

    def forward(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Tensor:
        z = self._scaled(y)
        value = super().forward(z, inputs=inputs, dt=dt)
        return value - z.nansum((-2, -1)) if self.log else value  # log |dz/dy| = -z

    def forecast(
        self, y: Tensor, horizon: int, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Forecast:
        y, own = self._scaled(y), type(self).distribution is Additive.distribution
        drifting = own and any(isinstance(x, DriftingRegression) for x in self._parts().values())
        with undetermined_allowed() if drifting else nullcontext():
            forecast = super().forecast(y, horizon, inputs=inputs, dt=dt)
        if drifting and anywhere(~forecast.states.determined):
            forecast = self._from_no_effect(y, horizon, inputs, dt).forecast(y, horizon)
        return LogForecast(forecast) if self.log else forecast

    def signal(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Gaussian:
        signal = super().signal(self._scaled(y), inputs=inputs, dt=dt)
        return LogNormal(signal) if self.log else signal

    def residuals(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Tensor:
        return super().residuals(self._scaled(y), inputs=inputs, dt=dt)

    def components(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> dict[str, Gaussian]:
        y = self._scaled(y)
        ssm = self._distribution_for(y, inputs, dt)
        posterior = ssm.smooth(y)
        mean, cov_sqrt = posterior.mean, posterior.cov_sqrt
        inputs, dt = (None if x is None else x.to(y.dtype) for x in (self._regressors(inputs), dt))
        laws, first, noisy = {}, 0, False
        for name, part in self._parts().items():
            block = part.block(inputs, dt)
            noisy |= block.noise_std is not None
            if block.loading is not None or block.offset is not None:
                loading = y.new_zeros(self.obs_dim, 0) if block.loading is None else block.loading
                own = slice(first, first + loading.shape[-1])
                laws[name] = project(loading, block.offset, mean[..., own], cov_sqrt[..., own, :])
                first = own.stop
        if isinstance(ssm, Linearized):
            last = slice(-self.obs_dim, None)
            return (
                laws | {"noise": Gaussian(mean[..., last], cov_sqrt[..., last, :])}
                if noisy
                else laws
            )
        if noisy:
            # The noise is `y` less the signal, so it moves against the other parts.
            signal = project(ssm.observation.matrix, ssm.observation.offset, mean, -cov_sqrt)
            laws["noise"] = remainder(y, signal, ssm.observation.noise_sqrt)
        return self._in_units(laws) if self.log else laws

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

    def _from_no_effect(
        self, y: Tensor, horizon: int, inputs: Tensor | None, dt: Tensor | None
    ) -> GaussMarkov | Linearized:
        """The law in which a drifting coefficient that `y` says nothing of starts from zero."""
        ssm = self._distribution_for(y, inputs, dt, horizon)
        inputs, dt = self._checked(y, inputs, dt, horizon)
        inputs, dt = cast(Tensor, inputs)[..., :-horizon, :], None  # drifting is in discrete time
        x = cast(Tensor, self._regressors(inputs))
        idle = redundant(self._beyond_flat(y, inputs, dt), rounding(x))
        flat = [
            ~idle if isinstance(part, DriftingRegression) else idle.new_ones(basis.shape[-1])
            for part in self._parts().values()
            if (basis := part.block(x, dt).flat_basis) is not None
        ]
        prior = ssm.initial
        basis = prior.flat_basis * cat([mask[..., None, :] for mask in flat], -1)
        initial = Gaussian(prior.mean, prior.cov_sqrt, flat_basis=basis)
        return type(ssm)(initial, ssm.transition, ssm.observation)

    def _in_units(self, factors: dict[str, Gaussian]) -> dict[str, Gaussian]:
        """Terms from factors. An intercept comes first, as it gives the others their size."""
        first = [name for name, x in self._parts().items() if getattr(x, "intercept", None)]
        width = max(law.cov_sqrt.shape[-1] for law in factors.values())
        ordered = {name: factors[name] for name in first} | factors
        return as_terms({k: Gaussian(x.mean, widen(x.cov_sqrt, width)) for k, x in ordered.items()})

    def _is_approximate(self, inputs: Tensor | None, dt: Tensor | None) -> bool:
        if type(self).distribution is Additive.distribution and self._family is None:
            return False
        return super()._is_approximate(inputs, dt)

    def _scaled(self, y: Tensor) -> Tensor:
        """What the components add up to."""
        if not self.log:
            return y
        check_data(self, y)
        return logarithm(y)

    @property
    def _family(self) -> Family | None:
        found = self._modules.get("family")
        return found if isinstance(found, Family) else None

    @property
    def _title(self) -> str:
        return super()._title + ("" if self._family is None else f" ({self._family.name})")

    def _as_sum(self, y: Tensor, inputs: Tensor | None) -> Tensor:
        """The data from which the components start."""
        return self._scaled(y) if self._family is None else self._family.as_signal(y, inputs)

    def _regressors(self, inputs: Tensor | None) -> Tensor | None:
        """The inputs, less the exposure or the trials."""
        if inputs is None or self._family is None or not self._family.input_dim:
            return inputs
        return inputs[..., :-1] if self.input_dim > 1 else None

    def _outside(self, y: Tensor, inputs: Tensor | None) -> tuple[list[int], str] | None:
        return None if self._family is None else self._family.outside(y, inputs)

    def _other_starts(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> list[Start]:
        y, inputs, parts = self._as_sum(y, inputs), self._regressors(inputs), self._parts().values()
        for part in parts:
            if isinstance(part, Regression):
                y = y - cast(Tensor, part.block(inputs, dt).offset)
        return [start for x in parts for start in x._other_starts(y, self._lags_beside(x))]

    def _lags_beside(self, part: Component) -> list[int]:
        return [lag for other in self._parts().values() if other is not part for lag in other.lags]

    def _parts(self) -> dict[str, Component]:
        return {name: cast(Component, self._modules[name]) for name in self._names}


def _present(tensors: Iterable[Tensor | None]) -> list[Tensor]:
    return [x for x in tensors if x is not None]
