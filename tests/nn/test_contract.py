"""What every model promises, tried on each family."""

import copy
import io
import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.nn.families import FAMILIES, sample, shaken
from torchgm import nn

each_family = pytest.mark.parametrize("build", FAMILIES.values(), ids=FAMILIES)


@each_family
def test_a_set_of_parameters_for_each_series_is_separate_models(build):
    model = build(num_series=3)
    y, inputs = sample(model, 3)
    y = y * y.new_tensor([1, 1e3, 1e-2])[:, None, None]
    values = model.initialize(y, inputs=inputs)(y, inputs=inputs)
    values.sum().backward()
    for i in range(3):
        own = None if inputs is None else inputs[i]
        alone = build().initialize(y[i], inputs=own)
        value = alone(y[i], inputs=own)
        value.backward()
        assert_close(values[i], value)
        for together, apart in zip(model.parameters(), alone.parameters(), strict=True):
            assert_close(together.grad[i], apart.grad, atol=1e-6, rtol=1e-6)
    assert model.num_free_parameters == 3 * alone.num_free_parameters
    rows = [2, 0]
    chosen = model.select(rows)(y[rows], inputs=None if inputs is None else inputs[rows])
    assert_close(chosen, values[rows])


@each_family
@pytest.mark.parametrize("shift, scale", [(50, 1), (0, 1e-4), (0, 1e9)])
def test_raw_parameters_do_not_see_the_units(build, shift, scale):
    first, second = build(), build()
    y, inputs = sample(first, 2)
    moved = shift + scale * y
    before = shaken(first, y, inputs)(y, inputs=inputs)
    after = shaken(second, moved, inputs)(moved, inputs=inputs)
    count = (~y.isnan()).sum((-2, -1)) - first.num_flat_states
    assert_close(after, before - count * y.new_tensor(scale).log(), atol=1e-5, rtol=0)


@each_family
@pytest.mark.parametrize("num_series", [None, 2])
def test_components_add_up_to_the_data(build, num_series):
    model = build(num_series=num_series)
    y, inputs = sample(model, 2)
    with torch.no_grad():
        parts = shaken(model, y, inputs).components(y, inputs=inputs)
        imputed = model.distribution(inputs=inputs).impute(y)
    assert_close(sum(part.mean for part in parts.values()), imputed.mean)
    for part in parts.values():
        assert part.mean.shape == part.stddev.shape == y.shape
        assert (part.quantile(0.1) <= part.quantile(0.9)).all()


@each_family
def test_copies_and_stored_states_are_the_same_model(build):
    model = build()
    y, inputs = sample(model)
    shaken(model, y, inputs).freeze(next(iter(model.quantities())))
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    loaded = build().double()
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    value = model(y, inputs=inputs)
    others = loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    single = copy.deepcopy(model).float()
    shaken(model, 2 * y, inputs)  # no copy follows the original
    for other in others:
        assert other(y, inputs=inputs) == value
        assert other.initialized and other.num_free_parameters == model.num_free_parameters
    assert_close(single(y.float(), inputs=inputs), value.float(), atol=0, rtol=1e-4)


@each_family
def test_estimates_can_be_assigned_back(build):
    model = build()
    y, inputs = sample(model)
    found = shaken(model, y, inputs).estimates()
    fresh = build().double().assign({name: found[name] for name in model.quantities()})
    assert_close(fresh.estimates(), found)


@each_family
@pytest.mark.parametrize("case", ["zeros", "constant", "one step", "sparse", "one empty"])
def test_the_start_is_finite_on_poor_data(build, case):
    model = build(num_series=2)
    y, inputs = sample(model, 2)
    if case in ("zeros", "constant"):
        y = torch.full_like(y, 0.1 * (case == "constant"))
    elif case == "one step":
        y, inputs = y[:, :1], None if inputs is None else inputs[:, :1]
    else:
        y[(slice(None), slice(0, None, 2)) if case == "sparse" else 0] = torch.nan
    model.initialize(y, inputs=inputs)
    assert all(value.isfinite().all() for value in model.estimates().values())
    assert all(raw.abs().max() < 10 for raw in model.parameters())


def test_forecasts_follow_future_inputs():
    model = nn.Structural("level", input_dim=1)
    y, inputs = sample(model)
    p = shaken(model, y[:25], inputs[:25]).estimates()
    other = torch.cat([inputs[:25], inputs[25:] + 1])
    first, second = (model.forecast(y[:25], 4, inputs=x) for x in (inputs, other))
    assert_close(first.states.mean, second.states.mean)
    gap = second.observations.mean - first.observations.mean
    assert_close(gap, p["regression.coefficients"].expand(4, 1))
    assert_close(first.observations.variance, first.states.variance + p["noise.variance"])


def test_counts_leave_out_what_is_frozen():
    model = nn.VAR(3, frozen={"regression.intercept": [0, None, None]})
    assert (model.num_free_parameters, model.num_flat_states) == (9 + 6 + 2, 0)


Y, X = torch.ones(10, 1), torch.ones(10, 2)
GAPPY = X.index_fill(0, torch.tensor(7), torch.nan)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: m.forecast(Y, 3), r"missing.*13 steps \(10 observed and 3 ahead\)"),
        (lambda m: m.forecast(Y, 3, inputs=X), "inputs must cover 13 steps.*got 10"),
        (lambda m: m.forecast(Y, 0, inputs=X), "horizon must be a whole number"),
        (lambda m: m(Y[:5], inputs=X), "inputs must cover 5 steps, got 10"),
        (lambda m: m(Y, inputs=X[:, :1]), r"inputs must have shape \[..., T, 2\]"),
        (lambda m: m(Y, inputs=GAPPY), "time index 7"),
        (lambda m: m(Y, inputs=X, dt=Y[:, 0]), "needs evenly spaced steps"),
        (lambda m: m(Y[:, 0], inputs=X), r"y must have shape \[..., T, 1\], got \[10\]"),
        (lambda m: m(Y.double(), inputs=X), "y is torch.float64 but the model is torch.float32"),
        (lambda m: m.initialize(Y * torch.nan, inputs=X), "at least one observed value"),
        (lambda m: m.assign({"noise": 1}), "no parameter 'noise'.*noise.variance"),
        (lambda m: m.assign({"noise.variance": -1}), "noise.variance must be zero or more"),
        (lambda m: m.freeze({"noise.variance": [1, 2]}), r"must have shape \[\], got \[2\]"),
        (lambda m: m.freeze({"noise.variance": "big"}), "must be a number"),
        (lambda _: nn.Structural()(Y, inputs=X), "built with input_dim=0"),
        (lambda _: nn.Structural(num_series=3)(Y), r"shape \[3, T, 1\]"),
        (lambda _: nn.Structural("cubic"), "trend must be one of"),
        (lambda _: nn.Structural(period=1), "period must be a number of steps, at least 2"),
        (lambda _: nn.Structural(period=4, harmonics=3), "harmonics must be at most 2"),
        (lambda _: nn.Structural(period=[7, 7]), "period 7 repeats"),
        (lambda _: nn.ARIMA((1, 1)), r"order must be \(p, d, q\)"),
        (lambda _: nn.ARIMA(seasonal_order=(0, 1, 1), period=52.18), "period must be a whole"),
        (lambda _: nn.ARIMA(values={"arma.ar": [1.2]}), "arma.ar must be stationary"),
        (lambda _: nn.ARIMA((0, 0, 1), frozen={"arma.ma": 1.5}), "arma.ma must be invertible"),
        (lambda _: nn.VAR(2, values={"var.ar": 0.6}), "var.ar must be stable"),
        (lambda _: nn.VAR(2, values={"var.noise.factor": 1}), "zero above the diagonal"),
        (lambda _: nn.DynamicFactor(1, 2), "factors must be at most obs_dim=1"),
        (lambda _: nn.Additive({"a": nn.Level(), "b": nn.Noise(2)}), "'a' has obs_dim=1"),
        (lambda _: nn.LinearGaussianSSM(2, 1, prior="stationary"), "needs stable=True"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(nn.Structural(input_dim=2))
