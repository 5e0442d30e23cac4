"""The module that holds the candidates and weighs them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._algebra.devices import explained
from ..._algebra.gaussian import Gaussian
from ..._inference.prediction import Forecast
from .._additive import Additive
from .._base import StateSpaceModel
from .._checks import as_list, check_choice, check_count, check_data, check_steps
from .._patterns import Seasonal
from .._statistics import average
from .._traits import Traits
from . import candidates, parts
from .backtest import Trial, backtest
from .blend import Blend, BlendedForecast, Member
from .history import History, Scaled

_SPARE = 3  # values that a candidate needs beyond its parameters and flat states
_WINDOW, _CYCLES = 1000, 4  # the steps that candidates look back, and the seasons if that is more


class Task(NamedTuple):
    """A candidate, the rows of the series that it suits, and all series as it takes them."""

    model: Additive
    rows: Tensor
    z: Tensor
    inputs: Tensor | None


class Judgement(NamedTuple):
    """The candidates' `weights` and past `errors`, `[B, K]`, and the forecasts that they weigh."""

    weights: Tensor
    errors: Tensor
    members: list[Member]


class Auto(StateSpaceModel, as_declared=True):
    """Several models of each series, whose forecasts are combined. `gm.fit_auto` fits one.

    The candidates are submodules. Their weights are no parameters: each forecast works them out
    from the history that it is given, by how well each candidate predicts it that far ahead.

    Args:
        period: The season in steps, several seasons, or None.
        input_dim: The number of regressors.
        allow_negative: Whether a series that has never been negative may be forecast to be.
        num_series: As for `Additive`.

    Attributes:
        suited: `[num_series or 1, K]`: the candidates that the training data could support.
    """

    suited: Tensor
    traits = Traits("none")

    def __init__(
        self,
        *,
        period: float | Sequence[float] | None = None,
        input_dim: int = 0,
        allow_negative: bool = False,
        num_series: int | None = None,
    ) -> None:
        super().__init__(input_dim=input_dim, num_series=num_series)
        check_choice("allow_negative", allow_negative, [False, True])
        self.allow_negative = bool(allow_negative)
        listed = [] if period is None else as_list(period)
        self.periods = sorted({Seasonal(each).period for each in listed})
        found = candidates.build(self.periods, input_dim, num_series)
        self._names = tuple(found)
        for name, model in found.items():
            self.add_module(name, model)
        self.register_buffer("suited", torch.ones(num_series or 1, len(found), dtype=torch.bool))

    @property
    def candidates(self) -> dict[str, Additive]:
        """The models by name."""
        return {name: getattr(self, name) for name in self._names}

    @property
    def num_flat_states(self) -> int:
        """The most that any candidate has."""
        return max(model.num_flat_states for model in self.candidates.values())

    def distribution(self, *, inputs: Tensor | None = None, dt: Tensor | None = None) -> NoReturn:
        raise TypeError("Auto combines several laws: each of its `candidates` has a distribution")

    @torch.no_grad()
    @explained()
    def initialize(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Self:
        super().initialize(y, inputs=inputs, dt=dt)
        self.suited.fill_(True)
        for k, task in enumerate(self._tasks(y, inputs)):
            chosen = _mask(task.rows, len(task.z))
            self.suited[:, k] = chosen if self.num_series else chosen.any()
            task.model.initialize(task.z, inputs=task.inputs)
        return self

    def forward(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Tensor:
        """The sum of the candidates' log-likelihoods: a training objective, and no likelihood."""
        check_steps(self, y.shape[-2], 0, inputs, dt)
        total = y.new_zeros(y.shape[:-2].numel())
        for model, rows, z, x in self._tasks(y, inputs):
            if len(rows):
                total = total.index_add(0, rows.to(y.device), model(z, inputs=x)[rows])
        return total.reshape(y.shape[:-2])

    @torch.no_grad()
    def forecast(
        self, y: Tensor, horizon: int, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Forecast:
        """The combined law of the next `horizon` observations. It has no states and no gradient."""
        check_data(self, y)
        check_steps(self, y.shape[-2], check_count("horizon", horizon), inputs, dt)
        return BlendedForecast(self._blend(y, horizon, inputs))

    def signal(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Gaussian:
        """That of the structural candidate that best predicts each series one step ahead."""
        law = self._describe(parts.signal, y, inputs, dt)["trend"]
        free = (y < 0).any(-2, keepdim=True) | self.allow_negative
        return parts.Floored(law, torch.where(free, -torch.inf, 0).to(y))

    def components(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> dict[str, Gaussian]:
        """Those of the candidate behind `signal`. Outliers are part of the noise."""
        found = self._describe(parts.components, y, inputs, dt)
        names = [
            "trend",
            *["seasonal"] * bool(self.periods),
            *["regression"] * bool(self.input_dim),
        ]
        zero = Gaussian(torch.zeros_like(y), torch.zeros_like(y)[..., None])
        laws = {name: found.get(name, zero) for name in names}
        noise = (y - sum(law.mean for law in laws.values())).nan_to_num()
        return laws | {"noise": Gaussian(noise, found.get("noise", zero).cov_sqrt)}

    def residuals(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Tensor:
        """Those of the candidate behind `signal`."""
        found = self._describe(parts.residuals, y, inputs, dt)
        law = found.get("residuals")
        return y * torch.nan if law is None else law.mean.where(law.stddev > 0, torch.nan)

    def select(self, series: Sequence[int] | Tensor) -> Self:
        chosen = super().select(series)
        if self.num_series is not None:
            chosen.suited = self.suited[torch.as_tensor(series, dtype=torch.long, device="cpu")]
            for model in chosen.candidates.values():
                model.num_series = chosen.num_series
        return chosen

    def _forecast_at_ends(
        self, y: Tensor, inputs: Tensor | None, dt: Tensor | None, ends: Tensor, horizon: int
    ) -> tuple[Gaussian, Tensor]:
        return self._blend(y[:, :-horizon], horizon, inputs, ends), torch.ones_like(ends).bool()

    @property
    def _window(self) -> int:
        return max(_WINDOW, round(_CYCLES * max(self.periods, default=0)))

    @explained()
    def _history(self, y: Tensor, inputs: Tensor | None, horizon: int = 0) -> History:
        check_data(self, y)
        if y.isinf().any():
            raise ValueError("y must have no infinite values")
        if inputs is not None:
            # Cut to the horizon, or filled up to it where only the weights are wanted.
            inputs = pad(inputs, (0, 0, 0, y.shape[-2] + horizon - inputs.shape[-2]))
            inputs = inputs.expand(*y.shape[:-2], -1, -1)
            inputs = inputs.reshape(-1, *inputs.shape[-2:]).double()
        return History(
            y.detach().reshape(-1, *y.shape[-2:]).double(), inputs, self.periods, horizon
        )

    def _offers(self, history: History) -> Iterator[tuple[Additive, Tensor, Scaled]]:
        """Each candidate, with the rows of the series that it suits, and its scale."""
        for (name, model), suited in zip(self.candidates.items(), self.suited.T, strict=True):
            size = model.num_flat_states + model.num_free_parameters // (self.num_series or 1)
            suits = suited & ~history.constant & (history.count >= size + _SPARE)
            log = name.startswith("log_")
            suits = suits & history.suits_log if log else suits
            yield model, suits.nonzero()[:, 0].cpu(), history.log if log else history.plain

    def _tasks(self, y: Tensor, inputs: Tensor | None) -> Iterator[Task]:
        """What there is to fit: the last values of each series, however it is padded."""
        history = self._history(y, inputs)
        for model, rows, scale in self._offers(history):
            z, _, x, _ = scale.last(self._window, history.ends)
            yield Task(model, rows, z.to(y), None if x is None else x.to(y))

    @torch.no_grad()
    def _judge(self, history: History, horizon: int, lengths: Tensor) -> Judgement:
        """`lengths`, `[B]`, are those of the series without their padding."""
        trials, shifts, window, warm_up = [], [], self._window, self.num_flat_states + 2
        for model, rows, scale in self._offers(history):
            recent = scale.last(window, lengths), lengths.clamp(max=window)
            trials.append(backtest(model, rows, *recent, horizon, warm_up))
            shifts.append(scale.shift)
        weights, errors = _weigh(trials, history.intermittent)
        members = [_last_value(history, horizon, lengths, 1 - weights.sum(1).round())]
        for weight, trial, shift in zip(weights.T[..., None, None], trials, shifts, strict=True):
            mean, std = (x.where(weight > 0, 0) for x in trial[:2])
            members.append(Member(weight, mean, std, shift))
        return Judgement(weights, errors, members)

    def _blend(
        self, y: Tensor, horizon: int, inputs: Tensor | None, lengths: Tensor | None = None
    ) -> Blend:
        """The law of the steps after `y`, or after the `lengths` of its padded series."""

        def shaped(x: Any) -> Any:
            return None if x is None else x.reshape(*y.shape[:-2], -1, 1)

        history = self._history(y, inputs, horizon)
        if lengths is None:
            lengths = torch.full_like(history.count, y.shape[-2])
        members = self._judge(history, horizon, lengths.to(y.device)).members
        floored = history.never_negative & (not self.allow_negative)
        skewed, whole = shaped(floored & history.intermittent), shaped(history.whole)
        members = [Member(*map(shaped, member)) for member in members]
        return Blend(members, shaped(floored), skewed, whole, y.dtype)

    @torch.no_grad()
    def _describe(
        self, describe: parts.Describer, y: Tensor, inputs: Tensor | None, dt: Tensor | None
    ) -> dict[str, Gaussian]:
        """Laws shaped as `y`, each series' from its leading candidate. With none, its values."""
        check_data(self, y)
        check_steps(self, y.shape[-2], 0, inputs, dt)
        history = self._history(y, inputs)
        errors = self._judge(self._history(y, inputs, 1), 1, history.ends).errors
        ranks = errors.nan_to_num(torch.finfo(errors.dtype).max)
        offers = list(self._offers(history))
        for k, (name, (_, rows, _)) in enumerate(zip(self._names, offers, strict=True)):
            parted = _mask(rows, len(ranks)) & (name != "seasonal_arima")
            ranks[~parted, k] = torch.inf
        leader = ranks.argmin(1).where(ranks.isfinite().any(1), -1).cpu()
        laws = {"trend": torch.stack([history.y, 0 * history.y])}
        for k, (model, _, scale) in enumerate(offers):
            if len(rows := (leader == k).nonzero()[:, 0]):
                for name, law in describe(model.select(rows).double(), scale.select(rows)).items():
                    laws.setdefault(name, torch.zeros_like(laws["trend"]))
                    laws[name][:, rows] = torch.stack([law.mean, law.stddev])
        shaped = {name: x.reshape(2, *y.shape).to(y) for name, x in laws.items()}
        return {name: Gaussian(mean, std[..., None]) for name, (mean, std) in shaped.items()}


def tasks(model: Auto, y: Tensor, inputs: Tensor | None) -> list[Task]:
    """What there is to fit, one candidate after another."""
    return list(model._tasks(y, inputs))


def verdict(
    model: Auto, y: Tensor, inputs: Tensor | None, horizon: int, lengths: Tensor
) -> dict[str, Tensor]:
    """What the model makes of each series. No weight depends on the inputs to come."""
    past = model._history(y, inputs, horizon)
    weights, errors, _ = model._judge(past, horizon, lengths.to(y.device))
    found = {"weight": weights, "error": errors, "outliers": past.outliers.sum((1, 2))}
    return found | {"constant": past.constant, "intermittent": past.intermittent}


def _mask(rows: Tensor, size: int) -> Tensor:
    return torch.zeros(size, dtype=torch.bool, device="cpu").index_fill(0, rows, True)


def _weigh(trials: list[Trial], intermittent: Tensor) -> tuple[Tensor, Tensor]:
    """Weights that go as `error^-n`, the likelihood of `n` independent forecasts' errors.

    A short record then spreads the weight, and a long one all but chooses. Intermittent series are
    judged by squared errors, as absolute ones would favour a forecast of zero.
    """
    mean, std, absolute, squared, evidence = (torch.stack(x, 1) for x in zip(*trials, strict=True))
    usable = (mean + std).isfinite().all((2, 3))
    errors = squared.where(intermittent[:, None], absolute).where(usable, torch.nan)
    scores = -evidence * errors.clamp(min=torch.finfo(errors.dtype).tiny).log()
    return scores.nan_to_num(0).where(usable, -torch.inf).softmax(1).nan_to_num(0), errors


def _last_value(history: History, horizon: int, lengths: Tensor, weight: Tensor) -> Member:
    """A random walk, for series too short or too constant for any candidate.

    The last value of an intermittent series says little, so that takes its mean and variance.
    """
    y = history.y
    steps = torch.arange(y.shape[1], device=y.device)[:, None]
    latest = steps.where(~y.isnan(), -1).cummax(1).values
    held = y.gather(1, latest.clamp(min=0))
    rates = (y[:, 1:] - held[:, :-1]).square() / (steps[1:] - latest[:, :-1])
    count = history.count[:, None, None].double()
    # One value says nothing of the steps: take them to be as large as it is.
    variance = average(rates)[:, None].where(count > 1, held[:, -1:].square())
    estimated = (count + 1) / (count - 1).clamp(min=1)
    ahead = lengths[:, None, None] - latest[:, -1:] + torch.arange(horizon).to(y)[:, None]
    sparse, mean = history.intermittent[:, None, None], average(y)[:, None]
    variance = average((y - mean).square())[:, None].where(sparse, variance * ahead)
    middle = mean.where(sparse, held[:, -1:])
    return Member(weight[:, None, None], middle, (estimated * variance).sqrt())
