"""A state-space model whose every matrix is learned."""

import math
import warnings
from functools import cached_property
from typing import Self, cast

import torch
from torch import Tensor

from .._algebra.arrays import eye, matvec
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from .._inference.model import GaussMarkov
from .._linearized.model import Linearized
from . import _statistics as statistics
from ._autoregression import stationary_cov
from ._base import StateSpaceModel, Values, _flatten
from ._centring import Centred
from ._checks import check_choice, check_use
from ._covariance import Covariance
from ._entrywise import Real
from ._families import Family, choose_family
from ._layers import InitialLayer, ObservationLayer, TransitionLayer
from ._matrices import cholesky, lower_inverse
from ._traits import Traits


class _NoNoise(Covariance):
    """That of a signal, which has no parameters."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim, "scalar")
        self.variance = None

    def around(self, matrix: Tensor, offset: Tensor | None) -> LinearGaussian:
        return LinearGaussian(matrix, matrix.new_zeros(self.dim, 0), offset)

    def extra_repr(self) -> str:
        return ""


class LinearGaussianSSM(StateSpaceModel, as_declared=True):
    """The layers `initial`, `transition` and `observation`, as one model.

    Args:
        state_dim: The number of states.
        obs_dim: The number of values at each step.
        input_dim: The number of inputs, which drive both the states and the observations.
        stable: Whether the transition is stable by construction.
        prior: The law of `x_0`: "learned"; "stationary", that of a stable transition without
            inputs; or "flat", for matrices that are frozen.
        transition_noise, observation_noise: "full", "diagonal", "low_rank" or "scalar".
        rank: That of low-rank noise.
        transition_offset, observation_offset: Whether each has an offset.
        family, exposure, trials: As for `Additive`. The observation is then the family's signal,
            and has no noise of its own.
        num_series: None to share the parameters, or the number of series with a set each.
        values: Starting values by name, as for `assign`.
        frozen: Fixed values by name, as for `freeze`.
    """

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        *,
        input_dim: int = 0,
        stable: bool = False,
        prior: str = "learned",
        transition_noise: str = "full",
        observation_noise: str = "diagonal",
        rank: int = 1,
        transition_offset: bool = False,
        observation_offset: bool = True,
        family: str | None = None,
        exposure: bool = False,
        trials: int | bool | None = None,
        num_series: int | None = None,
        values: Values | None = None,
        frozen: Values | None = None,
    ) -> None:
        super().__init__(obs_dim=obs_dim, input_dim=input_dim, num_series=num_series)
        if (chosen := choose_family(family, exposure, trials, self.obs_dim)) is not None:
            if observation_noise != "diagonal":
                raise ValueError(
                    f"family={family!r} takes the place of the observation's noise, so it cannot "
                    f"go with observation_noise={observation_noise!r}"
                )
            self.input_dim = max(self.input_dim, chosen.input_dim)
            input_dim = self.input_dim - chosen.input_dim
        check_choice("prior", prior, ["learned", "stationary", "flat"])
        if prior == "stationary" and not stable:
            raise ValueError("prior='stationary' needs stable=True")
        self.state_dim, self.prior = state_dim, prior
        self.initial = InitialLayer(state_dim) if prior == "learned" else None
        self.transition = TransitionLayer(
            state_dim,
            input_dim=input_dim,
            stable=stable,
            noise=transition_noise,
            rank=rank,
            offset=transition_offset,
        )
        self.observation = ObservationLayer(
            state_dim,
            obs_dim,
            input_dim=input_dim,
            noise=observation_noise,
            rank=rank,
            offset=observation_offset,
        )
        if chosen is not None:
            self.observation.noise = _NoNoise(obs_dim)
            self.add_module("family", chosen)
        if input_dim and transition_offset:
            self.transition.offset = Centred(state_dim, input_dim, self._pull_on_transition)
        if input_dim and observation_offset:
            self.observation.offset = Centred(obs_dim, input_dim, self._pull_on_observation)
            if self.initial is not None and not transition_offset:
                self.initial.mean = Centred(state_dim, input_dim, self._pull_on_start)
        self.configure(values, frozen)

    @cached_property
    def traits(self) -> Traits:
        if (family := self._family) is None:
            return Traits(self._known("exact"), keyed_by_series=hasattr(self, "num_embeddings"))
        return family.traits_for(self, self._known("approximate"))

    def distribution(
        self, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> GaussMarkov | Linearized:
        check_use(self, inputs, dt)
        family = self._family
        driving = inputs if family is None else family.other_inputs(inputs)
        transition = self.transition(driving)
        ssm = GaussMarkov(self._prior(transition), transition, self.observation(driving))
        return ssm if family is None else family.observe(ssm, inputs, noisy=False, level=False)

    def outside_support(self, y: Tensor, inputs: Tensor | None) -> tuple[list[int], str] | None:
        return None if self._family is None else self._family.outside(y, inputs)

    @property
    def _family(self) -> Family | None:
        found = self._modules.get("family")
        return found if isinstance(found, Family) else None

    def start(self, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> None:
        if (family := self._family) is not None:
            family.start(y, inputs)
            y, inputs = family.as_signal(y, inputs), family.other_inputs(inputs)
        transition, observation = self.transition, self.observation
        centres = [x.centre.zero_() for x in self.modules() if isinstance(x, Centred)]
        if observation.offset is not None:
            observation.offset.start(statistics.average(y), statistics.spread(y))
            y = y - observation.offset.value[..., None, :]
        size = statistics.magnitude(y)[..., None]
        if transition.matrix.given.isnan().all() and observation.matrix.given.isnan().all():
            unit = self._start_from_subspace(y, size)
        else:
            unit = self._start_around_given(y, size)
        if self.initial is not None:
            self.initial.mean.start(0.0, unit[..., 0])
            self.initial.noise.start(unit * eye(self.state_dim, y))
        if transition.offset is not None:
            transition.offset.start(0.0, unit[..., 0])
        if inputs is None:
            return
        inputs = inputs.masked_fill(y.isnan().all(-1, keepdim=True), torch.nan)
        for centre in centres:
            centre.copy_(statistics.average(inputs))
        by_transition = transition.offset is not None or (bool(centres) and self._settles)
        by_observation = observation.offset is not None
        for layer, scale, centred in (
            (transition, unit, by_transition),
            (observation, size, by_observation),
        ):
            measure = statistics.input_spread if centred and centres else statistics.magnitude
            cast(Real, layer.input_matrix).start(0.0, scale / measure(inputs)[..., None, :])

    def _set(self, values: Values, freeze: bool) -> Self:
        """Centred offsets move with the matrices, so they are put back and set after those."""
        offsets = {name: x for name, x in self.quantities().items() if isinstance(x, Centred)}
        before = {name: x.value.detach() for name, x in offsets.items()}
        super()._set(values, freeze)
        for name, x in offsets.items():
            x.raw.detach().copy_(x.encode(before[name]).detach())
        return super()._set({k: x for k, x in _flatten(values).items() if k in offsets}, freeze)

    @property
    def _settles(self) -> bool:
        """Whether steady inputs move the states to where the observation's offset can undo it.

        Given entries may hold a unit root, under which they would move them without end.
        """
        return self.transition.offset is None and bool(self.transition.matrix._given.isnan().all())

    def _pull_on_transition(self, centre: Tensor) -> Tensor:
        return _pull(self.transition.input_matrix, centre)

    def _pull_on_start(self, centre: Tensor) -> Tensor:
        push = self._pull_on_transition(centre)
        if not self._settles:
            return torch.zeros_like(push)
        shortfall = self.transition.matrix.value - eye(self.state_dim, push)
        inverse = torch.linalg.inv_ex(shortfall).inverse  # MPS cannot differentiate `solve`
        return matvec(inverse, push)

    def _pull_on_observation(self, centre: Tensor) -> Tensor:
        through_states = matvec(self.observation.matrix.value, self._pull_on_start(centre))
        return _pull(self.observation.input_matrix, centre) - through_states

    def _start_from_subspace(self, y: Tensor, size: Tensor) -> Tensor:
        """Take as states the summaries of the past that best predict what follows. Returns 1."""
        window = math.ceil(self.state_dim / self.obs_dim) + 3
        z, missing = y / size.mT, y.isnan().all(-1, keepdim=True)
        past = statistics.lagged(z, range(window))
        past = past @ lower_inverse(statistics.covariance_sqrt(past)).mT
        future = statistics.lagged(z.flip(-2), range(window)).flip(-2)
        future = future @ lower_inverse(statistics.covariance_sqrt(future)).mT
        directions = torch.linalg.svd(future[..., 1:, :].mT @ past[..., :-1, :]).Vh
        states = torch.where(missing, torch.nan, past @ directions[..., : self.state_dim, :].mT)
        states = states / statistics.magnitude(states)[..., None, :]

        matrices, errors = statistics.yule_walker(states, 1)
        self.transition.matrix.start(matrices[..., 0, :, :], 1.0)
        self.transition.noise.start(statistics.covariance_sqrt(errors))
        loading = statistics.least_squares(y, states)
        self.observation.matrix.start(loading, size)
        surprise = y - statistics.shifted(states, 1) @ (loading @ matrices[..., 0, :, :]).mT
        self.observation.noise.start(statistics.covariance_sqrt(surprise) / 2)
        return y.new_ones(1, 1)

    def _start_around_given(self, y: Tensor, size: Tensor) -> Tensor:
        """Given entries fix what the states mean, so only find their size, `[..., 1, 1]`."""
        matrix, identity = self.observation.matrix, eye(self.state_dim, y)
        reach = matrix.given.nan_to_num().abs().amax(-1, keepdim=True)
        unit = torch.where(reach > 0, size / reach, torch.nan).nanmean(-2, keepdim=True)
        unit = unit.nan_to_num(1.0)
        step = statistics.spread(statistics.differenced(y, [1]))[..., None] / 2
        matrix.start(matrix.value / matrix.scale * size / unit, size / unit)
        self.observation.noise.start(step * eye(self.obs_dim, y))
        self.transition.noise.start(unit * (step / size).mean(-2, keepdim=True) * identity)
        return unit

    def _prior(self, transition: LinearGaussian) -> Gaussian:
        if self.initial is not None:
            return self.initial()
        matrix = transition.matrix
        identity = eye(self.state_dim, matrix)
        mean = matrix.new_zeros(self.state_dim)
        if self.prior == "flat":
            if (
                self.transition.matrix.raw.requires_grad
                or self.observation.matrix.raw.requires_grad
            ):
                warnings.warn(
                    "under a flat prior the likelihood can grow without bound as the matrices "
                    "shrink: freeze transition.matrix and observation.matrix, or use another prior",
                    stacklevel=2,
                )
            return Gaussian(mean, identity[:, :0], flat_basis=identity)
        cov_sqrt = cholesky(stationary_cov(matrix, transition.noise_sqrt))
        if self.transition.offset is not None:
            mean = matvec((identity - matrix).inverse(), self.transition.offset())
        if self.num_series is not None:  # an initial law has no time axis
            mean, cov_sqrt = mean.expand(cov_sqrt.shape[:-1])[:, 0], cov_sqrt[:, 0]
        return Gaussian(mean, cov_sqrt)


def _pull(matrix: Real | None, centre: Tensor) -> Tensor:
    """What an input matrix has come to add at `centre`, since its start."""
    assert matrix is not None
    return matvec(matrix.value - matrix.location, centre)
