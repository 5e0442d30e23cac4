"""The families from which an additive model's observations may come, given its signal."""

import math
from numbers import Integral

import torch
from torch import Tensor, nn
from torch import distributions as D
from torch.nn.functional import pad

from .._algebra.arrays import cat, eye, vstack
from .._algebra.errors import NumericalError
from .._algebra.gaussian import Gaussian
from .._algebra.linear_gaussian import LinearGaussian
from .._engines.diagnosis import where
from .._inference.model import GaussMarkov
from .._linearized.laws import Family as Law
from .._linearized.laws import GeneralizedLinear
from .._linearized.model import Linearized
from .._linearized.solver.fixed_point import name_series
from .._linearized.solver.mode_problem import ModeProblem
from .._linearized.solver.search import ends_batch
from .._linearized.solver.student import running_median
from ._checks import check_choice
from ._entrywise import Positive
from ._matrices import block_diagonal
from ._quantity import Quantity
from ._statistics import average, differenced, spread
from ._traits import Objective, Traits

_MOST = 1e6  # a size, shape or degrees of freedom that is as good as infinite

Fault = tuple[Tensor, str]  # a mask shaped like y, and what those entries should have been


class Concentration(Quantity, as_declared=True):
    """Numbers from `least` up to all but infinity, where a family becomes a simpler one.

    The reciprocal is a square, so an optimum at either end is an ordinary smooth one.
    """

    def __init__(self, *shape: int, least: float) -> None:
        super().__init__(*shape)
        self.least, self.requirement = least, f"between {least:g} and {_MOST:g}"
        self.start(4.0)

    def start(self, value: Tensor | float, scale: Tensor | float | None = None) -> None:
        super().start(value, value**-0.5 / 4 if scale is None else scale)

    def decode(self, raw: Tensor) -> Tensor:
        top = (1 / self.least - 1 / _MOST) ** 0.5
        root = top * (self.scale * raw.sinh() / top).atan().mul(2).sin()
        return 1 / (1 / _MOST + root.square())

    def encode(self, value: Tensor) -> Tensor:
        top = (1 / self.least - 1 / _MOST) ** 0.5
        share = (1 / value - 1 / _MOST).sqrt() / top
        share = share.where(share > 1 + 1e-6, share.clamp(max=1))
        return (top * (share.asin() / 2).tan() / self.scale).asinh()

    def edge(self, raw: Tensor) -> Tensor:
        lowest = self.decode(raw) < 2 * self.least
        return self.encode(torch.full_like(raw, self.least)).where(lowest, raw / 100)

    def _unstick(self) -> None:
        self.raw.detach().masked_fill_(self.raw == 0, 0.1)


class _WithFlatLevel(Linearized):
    """Knows at once the counts whose level the search would follow towards infinity."""

    def _pose(self, y: Tensor, horizon: int = 0) -> ModeProblem:
        problem = super()._pose(y, horizon)
        gaps = problem.y.isnan()
        problem.hopeless = ((problem.y == 0) | gaps).all((-2, -1)) & ~gaps.all((-2, -1))
        if ends_batch(problem.hopeless):
            raise NumericalError(
                f"every count is zero{name_series(problem.hopeless)}, so the level has no finite "
                "estimate. Leave out such a series, or fit it without a family"
            )
        return problem


class Family(nn.Module):
    """The law of an observation given its signal. It takes the place of Gaussian noise.

    Attributes:
        input_dim: How many of the model's last inputs it reads: one or none.
        link: What the components add up to.
    """

    name: str
    link = "the logarithm of the mean"
    counts = True

    def __init__(self, obs_dim: int, input_dim: int, trials: int = 1) -> None:
        super().__init__()
        self.obs_dim, self.input_dim, self.trials = obs_dim, input_dim, trials
        self._own = (obs_dim,) if obs_dim > 1 else ()

    def law(self, amount: Tensor | float) -> Law:
        """Signal to distribution. `amount`, `[..., T, 1]`, is the exposure or the trials."""
        raise NotImplementedError

    def as_signal(self, y: Tensor, inputs: Tensor | None) -> Tensor:
        """The data, roughly, on the scale of the signal."""
        return ((y + 0.5 * self.counts) / self._amount(inputs)).log()

    def other_inputs(self, inputs: Tensor | None) -> Tensor | None:
        """The model's inputs, less the exposure or the trials."""
        if inputs is None or not self.input_dim:
            return inputs
        return inputs[..., :-1] if inputs.shape[-1] > 1 else None

    def traits_for(self, model: nn.Module, objective: Objective | None) -> Traits:
        last = "the exposure or the trials" if self.input_dim else None
        return Traits(objective, last_input=last, title=f"{type(model).__name__} ({self.name})")

    def start(self, y: Tensor, inputs: Tensor | None) -> None:
        """Start the family's own parameters."""

    def faults(self, y: Tensor, inputs: Tensor | None) -> list[Fault]:
        """The ways in which data can lie outside the family."""
        found = [((y < 0) | (y.frac() > 0), "a whole number, zero or more")]
        found = found if self.counts else [(y <= 0, "above zero")]
        if self.input_dim and inputs is not None:
            empty = ~y.isnan() & (inputs[..., -1:] <= 0)
            found.append((empty, "missing, as its exposure is not above zero"))
        return found

    def outside(self, y: Tensor, inputs: Tensor | None) -> tuple[list[int], str] | None:
        """The index of the first value that is at fault, and what is wrong with it."""
        for mask, wanted in self.faults(
            y, None if inputs is None else inputs[..., : y.shape[-2], :]
        ):
            if mask.any():
                value = y.expand_as(mask)[mask][0].item()
                problem = f"is {value:.10g}, but with family={self.name!r} it must be {wanted}"
                return mask.nonzero()[0].tolist(), problem
        return None

    def observe(
        self, ssm: GaussMarkov, inputs: Tensor | None, noisy: bool, level: bool
    ) -> Linearized:
        """`ssm`, seen through this family.

        Args:
            noisy: Whether it has a noise, which joins the signal, as states.
            level: Whether it has a level with a flat prior.
        """
        ssm = _with_noise_as_states(ssm) if noisy else ssm
        amount = self._amount(inputs)
        if isinstance(amount, Tensor):
            self._check_amounts(amount)
        observation = GeneralizedLinear(
            ssm.observation.matrix, self.law(amount), ssm.observation.offset
        )
        kind = _WithFlatLevel if level and self.counts else Linearized
        return kind(ssm.initial, ssm.transition, observation)

    def _check_amounts(self, amount: Tensor) -> None:
        """Those of the steps with no value too, which `faults` does not see."""
        if (amount < 0).any():
            raise ValueError("the last input is the exposure or the trials, and cannot be negative")

    def _amount(self, inputs: Tensor | None) -> Tensor | float:
        if not self.input_dim or inputs is None:
            return float(self.trials)
        return inputs[..., -1:]

    def _by_channel(self, quantity: Quantity) -> Tensor:
        return quantity() if self.obs_dim > 1 else quantity()[..., None]

    def _jitter(self, y: Tensor, inputs: Tensor | None) -> Tensor:
        """The variance of the data's noise on the scale of the signal, `[..., m]`."""
        z = self.as_signal(y, inputs)
        return torch.minimum(spread(z).square(), spread(differenced(z, [1])).square() / 2)


def _log(amount: Tensor | float) -> Tensor | float:
    """Padding has an exposure of zero."""
    return amount.clamp(min=1e-30).log() if isinstance(amount, Tensor) else math.log(amount)


class Poisson(Family):
    name = "poisson"

    def law(self, amount: Tensor | float) -> Law:
        if not self.input_dim:
            return lambda s: D.Poisson(s.exp())
        shift = _log(amount)
        return lambda s: D.Poisson((s + shift).exp())


class NegativeBinomial(Family):
    """The variance is `mean + mean^2 / size`."""

    name = "negative_binomial"

    def __init__(self, obs_dim: int, input_dim: int, trials: int = 1) -> None:
        super().__init__(obs_dim, input_dim)
        self.size = Concentration(*self._own, least=1e-3)

    def law(self, amount: Tensor | float) -> Law:
        size, shift = self._by_channel(self.size), _log(amount)
        return lambda s: D.NegativeBinomial(size.to(s), logits=s + (shift - size.to(s).log()))

    def start(self, y: Tensor, inputs: Tensor | None) -> None:
        mean = average(y).clamp(min=1e-3)
        excess = (spread(differenced(y, [1])).square() / 2 - mean) / mean.square()
        self.size.start((1 / excess.maximum(0.2 / mean)).clamp(0.1, 1e4).squeeze(-1))


class Gamma(Family):
    """The variance is `mean^2 / shape`."""

    name = "gamma"
    counts = False

    def __init__(self, obs_dim: int, input_dim: int, trials: int = 1) -> None:
        super().__init__(obs_dim, input_dim)
        self.shape = Positive(*self._own)

    def law(self, amount: Tensor | float) -> Law:
        shape, shift = self._by_channel(self.shape), _log(amount)
        if not isinstance(amount, Tensor) or (amount > 0).all():
            return lambda s: D.Gamma(shape.to(s), shape.to(s) * (-s - shift).exp())
        # Without exposure all the mass is at zero, which an infinite rate says.
        none, shift = amount == 0, _log(amount.where(amount > 0, 1))
        return lambda s: D.Gamma(
            shape.to(s), (shape.to(s) * (-s - shift).exp()).masked_fill(none, math.inf)
        )

    def start(self, y: Tensor, inputs: Tensor | None) -> None:
        self.shape.start((2 / self._jitter(y, inputs)).clamp(0.3, _MOST).squeeze(-1))


class Binomial(Family):
    name = "binomial"
    link = "the log-odds"

    def law(self, amount: Tensor | float) -> Law:
        return lambda s: D.Binomial(torch.as_tensor(amount).to(s), logits=s)

    def _check_amounts(self, amount: Tensor) -> None:
        super()._check_amounts(amount)
        if (broken := amount[..., 0].frac() > 0).any():
            raise ValueError(
                "the last input is the trials, and must be a whole number, but is "
                f"{amount[..., 0][broken][0].item():g}{where(broken)}"
            )

    def as_signal(self, y: Tensor, inputs: Tensor | None) -> Tensor:
        return ((y + 0.5) / (self._amount(inputs) - y + 0.5)).log()

    def faults(self, y: Tensor, inputs: Tensor | None) -> list[Fault]:
        trials = torch.as_tensor(self._amount(inputs)).to(y)
        most = "its trials" if self.input_dim else self.trials
        wanted = "0 or 1" if most == 1 else f"a whole number from 0 to {most}"
        return [
            (~y.isnan() & (trials.frac() != 0), "missing, as its trials are not a whole number"),
            ((y < 0) | (y.frac() > 0) | (y > trials), wanted),
        ]


class Bernoulli(Binomial):
    name = "bernoulli"

    def law(self, amount: Tensor | float) -> Law:
        return lambda s: D.Bernoulli(logits=s)


class StudentT(Family):
    """The signal plus `scale` times a t variable with `df` degrees of freedom."""

    name = "student_t"
    link = "the centre of the data"
    counts = False

    def __init__(self, obs_dim: int, input_dim: int, trials: int = 1) -> None:
        super().__init__(obs_dim, input_dim)
        self.scale = Positive(*self._own)
        self.df = Concentration(*self._own, least=1.0)

    def law(self, amount: Tensor | float) -> Law:
        df, scale = self._by_channel(self.df), self._by_channel(self.scale)
        return lambda s: D.StudentT(df.to(s), s, scale.to(s))

    def as_signal(self, y: Tensor, inputs: Tensor | None) -> Tensor:
        """The data with their outliers clipped."""
        median = running_median(y)
        reach = 4 * differenced(y, [1]).abs().nanmedian(-2, keepdim=True).values
        reach = reach.where(reach > 0, torch.inf)
        return y.clamp(median - reach, median + reach)

    def start(self, y: Tensor, inputs: Tensor | None) -> None:
        self.scale.start((self._jitter(y, inputs) / 2).sqrt().squeeze(-1))
        self.df.start(4.0)

    def faults(self, y: Tensor, inputs: Tensor | None) -> list[Fault]:
        return []


FAMILIES = {x.name: x for x in (Poisson, NegativeBinomial, Bernoulli, Binomial, Gamma, StudentT)}


def choose_family(
    name: str | None, exposure: bool, trials: int | bool | None, obs_dim: int
) -> Family | None:
    """The family of a model's arguments, or None for Gaussian noise."""
    check_choice("family", name, [None, "gaussian", *FAMILIES])
    if not isinstance(exposure, bool):
        raise ValueError(
            f"exposure must be True or False, got {exposure!r}: set it to True, and give the "
            "exposure as the last of the inputs"
        )
    if exposure and name not in ("poisson", "negative_binomial", "gamma"):
        raise ValueError(f"exposure needs family poisson, negative_binomial or gamma, got {name!r}")
    if trials is not None and name != "binomial":
        raise ValueError(f"trials needs family='binomial', got {name!r}")
    if name == "binomial" and not (isinstance(trials, Integral) and int(trials) >= 1):
        raise ValueError(
            "family='binomial' needs trials: their number, or True to read them from the last of "
            f"the inputs; got {trials!r}"
        )
    if name not in FAMILIES:
        return None
    return FAMILIES[name](obs_dim, int(exposure or trials is True), int(trials or 1))


def _with_noise_as_states(ssm: GaussMarkov) -> GaussMarkov:
    initial, (Phi, Q_sqrt, u), (C, R_sqrt, d) = (
        ssm.initial,
        ssm.transition._parts(),
        ssm.observation._parts(),
    )
    assert isinstance(initial, Gaussian)
    m = C.shape[-2]
    mean, *factors = initial._parts()
    # Older torch cannot pad a factor with no columns.
    cov_sqrt, basis = (x if x is None else vstack(x, x.new_zeros(m, x.shape[-1])) for x in factors)
    assert cov_sqrt is not None
    return GaussMarkov(
        Gaussian(pad(mean, (0, m)), cov_sqrt, basis),
        LinearGaussian(pad(Phi, (0, m, 0, m)), block_diagonal([Q_sqrt, R_sqrt]), pad(u, (0, m))),
        LinearGaussian(cat([C, eye(m, C)], -1), C.new_zeros(m, 0), d),
    )
