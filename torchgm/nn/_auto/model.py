"""The module that holds the candidates and weighs them."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, NoReturn, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._algebra.devices import explained
from ..._algebra.gaussian import Gaussian
from ..._algebra.limits import check_limit
from ..._inference.prediction import Forecast
from .._additive import Additive
from .._base import StateSpaceModel
from .._checks import as_list, check_choice, check_count, check_data, check_steps
from .._patterns import Seasonal
from .._traits import Traits
from . import candidates, parts
from .backtest import Filter
from .blend import Blend, BlendedForecast, Shape
from .combine import combine
from .history import History
from .weights import Judgement, Offer, judge

_SPARE = 3  # values that a candidate needs beyond its parameters and flat states
_WINDOW, _CYCLES = 1000, 4  # the steps that candidates look back, and the seasons if that is more


class Task(NamedTuple):
    """A candidate, the rows of the series that it suits, and all series as it takes them."""

    model: Additive
    rows: Tensor
    z: Tensor
    inputs: Tensor | None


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
    num_holidays = 0  # the first inputs, which the candidates do not see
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
        return self._blend(y, horizon, inputs)

    def signal(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Gaussian:
        """That of the structural candidate that best predicts each series one step ahead."""
        return self._values("signal", y, inputs, dt)

    def impute(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> Gaussian:
        """That of the candidate behind `signal`."""
        return self._values("impute", y, inputs, dt)

    def components(
        self, y: Tensor, *, inputs: Tensor | None = None, dt: Tensor | None = None
    ) -> dict[str, Gaussian]:
        """Those of the candidate behind `signal`. Outliers are part of the noise."""
        found = self._describe(parts.components, y, inputs, dt)
        names = [
            "trend",
            *["seasonal"] * bool(self.periods),
            *["regression"] * (self.input_dim > self.num_holidays),
            *["holidays"] * bool(self.num_holidays),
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

    def outliers(self, y: Tensor, *, inputs: Tensor | None = None) -> Tensor:
        """A mask shaped as `y`, of the spikes that the candidates do not see."""
        check_steps(self, y.shape[-2], 0, inputs, None)
        return self._history(y, inputs).outliers.reshape(y.shape)

    @torch.no_grad()
    def effects(self, y: Tensor, *, inputs: Tensor) -> Gaussian:
        """The law of the inputs' coefficients, over `[...]`, in the units of the data.

        It is that of the best candidate that is not in logs, and NaN where there is none.
        """
        check_steps(self, y.shape[-2], 0, inputs, None)
        history, k, own = self._history(y, inputs), self.input_dim, self.num_holidays
        mean, std = history.holiday_effects()
        mean = pad(mean, (0, k - own), value=torch.nan)
        factor = pad(std, (0, k - own), value=torch.nan).diag_embed()
        plain = [k > own and not name.startswith("log_") for name in self._names]
        for model, rows, scale in self._leaders(y, inputs, plain):
            recent, _ = scale.last(self._window, history.ends[rows])
            mean[rows, own:] = model.estimates()["regression.coefficients"]
            factor[rows, own:, own:] = Filter(model, recent).regression()[0]
        return Gaussian(*(x.reshape(*y.shape[:-2], *x.shape[1:]).to(y) for x in (mean, factor)))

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
        forecast = self._blend(y[:, :-horizon], horizon, inputs, ends)
        return forecast.observations, torch.ones_like(ends).bool()

    @property
    def _window(self) -> int:
        return max(_WINDOW, round(_CYCLES * max(self.periods, default=0)))

    @explained()
    def _history(self, y: Tensor, inputs: Tensor | None, horizon: int = 0) -> History:
        check_data(self, y)
        if y.isinf().any():
            raise ValueError("y must have no infinite values")
        sizes, most = y.detach().nan_to_num().abs().amax(-2), torch.finfo(y.dtype).max ** 0.45
        if len(extreme := sizes[(sizes > most) | (sizes > 0) & (sizes < 1 / most)]):
            raise ValueError(
                f"the largest value of a series in y is {float(extreme[0]):.3g} in size, and "
                f"variances in {y.dtype} need one from {1 / most:.0e} to {most:.0e}: "
                "change its units"
            )
        if inputs is not None:
            # Cut to the horizon, or filled up to it where only the weights are wanted.
            inputs = pad(inputs, (0, 0, 0, y.shape[-2] + horizon - inputs.shape[-2]))
            inputs = inputs.expand(*y.shape[:-2], -1, -1)
            inputs = inputs.reshape(-1, *inputs.shape[-2:]).double()
        y = y.detach().reshape(-1, *y.shape[-2:]).double()
        return History(y, inputs, self.periods, horizon, self.num_holidays)

    def _offers(self, history: History) -> Iterator[Offer]:
        """Each candidate, with the rows of the series that it suits, and its scale."""
        count = (~history.plain.last(self._window, history.ends)[0].z.isnan()).sum((1, 2))
        for (name, model), suited in zip(self.candidates.items(), self.suited.T, strict=True):
            size = model.num_flat_states + model.num_free_parameters // (self.num_series or 1)
            suits = suited & ~history.constant & (count >= size + _SPARE)
            log = name.startswith("log_")
            suits = suits & history.suits_log if log else suits
            yield Offer(model, suits.nonzero()[:, 0].cpu(), history.log if log else history.plain)

    def _tasks(self, y: Tensor, inputs: Tensor | None) -> Iterator[Task]:
        """What there is to fit: the last values of each series, however it is padded."""
        history = self._history(y, inputs)
        for model, rows, scale in self._offers(history):
            z, _, _, x, _ = scale.last(self._window, history.ends)[0]
            yield Task(model, rows, z.to(y), None if x is None else x.to(y))

    @torch.no_grad()
    def _judge(self, history: History, horizon: int, lengths: Tensor) -> Judgement:
        """`lengths`, `[B]`, are those of the series without their padding."""
        offers = dict(zip(self._names, self._offers(history), strict=True))
        return judge(offers, history, horizon, lengths, self._window)

    def _blend(
        self, y: Tensor, horizon: int, inputs: Tensor | None, lengths: Tensor | None = None
    ) -> BlendedForecast:
        """The law of the steps after `y`, or after the `lengths` of its padded series."""

        def shaped(x: Tensor) -> Tensor:
            return x.reshape(*y.shape[:-2], *x.shape[1:])

        check_limit("horizon", "horizon", horizon)
        history = self._history(y, inputs, horizon)
        if lengths is None:
            lengths = torch.full_like(history.count, y.shape[-2])
        judgement = self._judge(history, horizon, lengths.to(y.device))
        steps = lengths.to(y.device)[:, None] + torch.arange(horizon, device=y.device)
        floored = history.never_negative & (not self.allow_negative)
        shape, *joint = combine(judgement, history, steps, floored)
        return BlendedForecast(Blend(Shape(*map(shaped, shape)), y.dtype), *map(shaped, joint))

    def _values(self, method: str, y: Tensor, inputs: Tensor | None, dt: Tensor | None) -> Gaussian:
        law = self._describe(partial(parts.values, method), y, inputs, dt)["trend"]
        free = (y < 0).any(-2, keepdim=True) | self.allow_negative
        return parts.Floored(law, torch.where(free, -torch.inf, 0).to(y))

    def _leaders(self, y: Tensor, inputs: Tensor | None, allowed: list[bool]) -> Iterator[Offer]:
        """Each allowed candidate, for just the series that it predicts best one step ahead."""
        history = self._history(y, inputs)
        errors = self._judge(self._history(y, inputs, 1), 1, history.ends).errors
        ranks = errors[:, : len(allowed)].nan_to_num(torch.finfo(errors.dtype).max)
        offers = list(self._offers(history))
        for k, offer in enumerate(offers):
            ranks[~(_mask(offer.rows, len(ranks)) & allowed[k]), k] = torch.inf
        leader = ranks.argmin(1).where(ranks.isfinite().any(1), -1).cpu()
        for k, (model, _, scale) in enumerate(offers):
            if len(rows := (leader == k).nonzero()[:, 0]):
                yield Offer(model.select(rows).double(), rows, scale.select(rows))

    @torch.no_grad()
    def _describe(
        self, describe: parts.Describer, y: Tensor, inputs: Tensor | None, dt: Tensor | None
    ) -> dict[str, Gaussian]:
        """Laws shaped as `y`, each series' from its leading candidate. With none, its values."""
        check_data(self, y)
        check_steps(self, y.shape[-2], 0, inputs, dt)
        history = self._history(y, inputs)
        laws = {"trend": torch.stack([history.y, 0 * history.y])}
        parted = [name != "seasonal_arima" for name in self._names]
        for model, rows, scale in self._leaders(y, inputs, parted):
            for name, law in describe(model, scale).items():
                laws.setdefault(name, torch.zeros_like(laws["trend"]))
                laws[name][:, rows] = torch.stack([law.mean, law.stddev])
        closed = history.zeros.explained  # the candidates did not see these, and they are no noise
        laws = {name: x.masked_fill(closed, 0) for name, x in laws.items()}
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
    weights, errors, *_ = model._judge(past, horizon, lengths.to(y.device))
    found = {"weight": weights[:, :-1], "error": errors, "outliers": past.outliers.sum((1, 2))}
    found |= {"constant": past.constant, "intermittent": past.intermittent}
    return found | past.zeros.kinds | {"jump": past.jump[:, 0, 0] != 0}


def _mask(rows: Tensor, size: int) -> Tensor:
    return torch.zeros(size, dtype=torch.bool, device="cpu").index_fill(0, rows, True)
