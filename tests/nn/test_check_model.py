"""Every shipped model keeps the public contract, and the contract catches those that do not."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torchgm as gm
from tests.nn.families import FAMILIES, sample
from torchgm import nn
from torchgm.testing import check_model

COUNTS = {"poisson": {}, "negative_binomial": {}, "bernoulli": {}, "binomial": {"trials": 9}}
MODELS = FAMILIES | {
    "additive": lambda: nn.Additive({"level": nn.Level(), "noise": nn.Noise()}),
    "separate": lambda: nn.Structural(period=4, num_series=2),
    "log": lambda: nn.Structural(period=4, log=True),
    "log_arima": lambda: nn.ARIMA((1, 1, 1), log=True),
    "exposure": lambda: nn.Structural("level", family="poisson", exposure=True),
    "factors_of_counts": lambda: nn.DynamicFactor(3, family="poisson"),
    "dense_counts": lambda: nn.LinearGaussianSSM(2, 3, family="binomial", trials=9, input_dim=1),
    "volatility": nn.StochasticVolatility,
    "hamilton": lambda: nn.MarkovSwitching(2, 2, ("mean", "variance"), num_series=2),
    "switching_var": lambda: nn.MarkovSwitching(3, 1, "intercept", obs_dim=2, input_dim=1),
    "switching_ssm": lambda: nn.SwitchingSSM(2, 2, 2, recurrent=True, input_dim=1),
    "deep": lambda: nn.DeepState(2, period=4),
    "log_deep": lambda: nn.DeepState(2, log_shift=0.1),
    "auto": lambda: nn.Auto(period=4, num_series=2),
}
MODELS |= {
    name: lambda name=name: nn.Structural("level", family=name, **COUNTS.get(name, {}))
    for name in [*COUNTS, "gamma", "student_t"]
}


def data_for(name, model):
    y, inputs = sample(model, 2)
    if name in (*COUNTS, "exposure", "factors_of_counts", "dense_counts"):
        y = (y > y.nanmedian()).double() + 0 * y if name == "bernoulli" else y.round().clamp(0, 9)
    elif name.startswith("log") or name == "gamma":
        y = y.abs() + 0.5
    if name == "exposure":
        inputs = inputs.abs() + 0.5
    if model.traits.keyed_by_series:
        inputs = torch.cartesian_prod(torch.arange(2), torch.arange(30)).view(2, 30, 2).double()
    return y, inputs


def as_subclass(model):
    """The same model, with each public method written again as a call of the parent's."""
    parent = type(model)

    def calling(name):
        return lambda self, *args, **kwargs: getattr(parent, name)(self, *args, **kwargs)

    names = "distribution forward forecast signal components residuals start"
    twin = copy.deepcopy(model)
    twin.__class__ = type("Own", (parent,), {name: calling(name) for name in names.split()})
    vars(twin).pop("traits", None)
    return twin


def test_every_shipped_model_is_tried():
    shipped = {getattr(nn, name) for name in nn.__all__} - {nn.StateSpaceModel}
    tried = {type(build()) for build in MODELS.values()}
    assert {x for x in shipped if issubclass(x, nn.StateSpaceModel)} == tried


@pytest.mark.parametrize("name", MODELS)
def test_shipped_models_and_their_subclasses_keep_the_contract(name):
    model = MODELS[name]()
    y, inputs = data_for(name, model)
    check_model(model, y, inputs=inputs)
    assert not model.initialized

    twin = as_subclass(model.initialize(y, inputs=inputs))
    check_model(twin, y, inputs=inputs)
    values = [x(y, inputs=inputs) for x in (model, twin)]
    assert_close(*values)
    gradients = (
        torch.autograd.grad(value.sum(), [*x.parameters()], materialize_grads=True)
        for value, x in zip(values, (model, twin), strict=True)
    )
    assert_close(*gradients, atol=1e-6, rtol=1e-6)


class Summed(nn.Structural):
    def forward(self, y, **given):
        return super().forward(y, **given).sum()


class Detached(nn.Structural):
    def forward(self, y, **given):
        return super().forward(y, **given) - self.noise.variance.value.detach()


class Mixing(nn.Structural):
    def forward(self, y, **given):
        return super().forward(y / y.nanmean(), **given)


class FillsGaps(nn.Structural):
    def forward(self, y, **given):
        return super().forward(y.nan_to_num(), **given)


class Boastful(nn.Structural):
    traits = nn.Traits("exact")

    def forward(self, y, **given):
        return super().forward(y + torch.randn_like(y), **given)


class Forgetful(nn.Structural):
    def start(self, y, inputs, dt):
        super().start(y, inputs, dt)
        self.first = float(y[0])

    def forward(self, y, **given):
        return super().forward(y, **given) + self.first


class Overconfident(nn.Structural):
    def forecast(self, y, horizon, **given):
        forecast = super().forecast(y, horizon, **given)
        law = forecast.observations
        forecast.observations = gm.Gaussian(law.mean, law.cov_sqrt / 2)
        return forecast


class Incomplete(nn.Structural):
    def components(self, y, **given):
        return {"noise": super().components(y, **given)["noise"]}


@pytest.mark.parametrize(
    "kind, promise",
    [
        (Summed, r"its shape is \[\]"),
        (Detached, "along noise.variance"),
        (Mixing, "same value alone"),
        (FillsGaps, "NaN after the end"),
        (Boastful, "two calls differ"),
        (Forgetful, "state_dict"),
        (Overconfident, "density agrees"),
        (Incomplete, "add up"),
    ],
)
def test_a_broken_promise_is_named(kind, promise):
    model = kind("level")
    with pytest.raises(AssertionError, match=promise):
        check_model(model, sample(model, 2)[0])


def test_a_component_called_noise_keeps_its_part():
    model = nn.Additive({"level": nn.Level(), "noise": nn.ARMA(), "error": nn.Noise()})
    y = sample(model)[0]
    parts = model.initialize(y).components(y)
    assert list(parts) == ["level", "noise", "observation_noise"]
    seen = ~y.isnan()
    assert_close(sum(part.mean for part in parts.values())[seen], y[seen])


class Squashed(nn.Structural):
    def distribution(self, **given):
        ssm = super().distribution(**given)
        seen = gm.NonlinearGaussian(lambda x: x + x.tanh() / 10, ssm.observation.noise_sqrt)
        return gm.Linearized(
            gm.Gaussian(ssm.initial.mean, 10 + ssm.initial.flat_basis), ssm.transition, seen
        )


def test_a_sum_may_be_seen_through_a_nonlinear_law():
    model = Squashed("level")
    y = sample(model, 2)[0]
    check_model(model, y)
    assert list(model.initialize(y).components(y)) == ["level"]
