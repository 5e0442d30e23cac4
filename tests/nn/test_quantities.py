"""Ranges, given values and freezing."""

import pytest
import torch
from torch.testing import assert_close

import torchgm as gm
from tests.nn.families import sample, shaken
from torchgm import nn
from torchgm.nn._autoregression import companion
from torchgm.nn._stable import Autoregressive, MovingAverage, Stable


def radius(matrices):
    return torch.linalg.eigvals(companion(matrices)).abs().amax(-1)


@pytest.mark.parametrize(
    "quantity, as_matrices",
    [
        (Autoregressive(3), lambda a: a[..., None, None]),
        (MovingAverage(3), lambda b: -b[..., None, None]),
        (Stable(3, 3), lambda a: a[:, None]),
        (Stable(3, 2, 2), lambda a: a),
    ],
)
def test_any_raw_value_is_stable_and_can_be_recovered(quantity, as_matrices):
    torch.manual_seed(0)
    quantity = quantity.double()
    raw = torch.randn(200, *quantity.shape, dtype=torch.float64)
    assert radius(as_matrices(quantity.decode(2 * raw))).max() < 1
    assert_close(quantity.encode(quantity.decode(raw / 3)), raw / 3)


def test_stable_matrices_need_not_be_contractions():
    matrix = torch.tensor([[0.9, 30.0], [0.0, -0.8]], dtype=torch.float64)
    layer = nn.TransitionLayer(2, stable=True).double()
    layer.matrix.assign(matrix)
    assert_close(layer().matrix, matrix)


@pytest.mark.parametrize("raw", [0.0, 5.0, 12.0, 1e3])
@pytest.mark.parametrize(
    "build, name",
    [
        (lambda: nn.ARIMA((2, 0, 1)), "arma.ar"),
        (lambda: nn.ARIMA(seasonal_order=(1, 0, 0), period=3), "arma.seasonal_ar"),
        (lambda: nn.Structural("damped"), "trend.damping"),
        (lambda: nn.VAR(1), "var.ar"),
    ],
)
def test_a_root_pushed_to_one_leaves_two_finite_derivatives(build, name, raw):
    model = build()
    y, _ = sample(model)
    pushed = model.initialize(y).quantities()[name].raw
    pushed.detach().view(-1)[0] = raw
    value = model(y)
    (slope,) = torch.autograd.grad(value, pushed, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), pushed)
    assert value.isfinite() and slope.isfinite().all() and curvature.isfinite().all()


PARTLY = [[0.1, None], [None, None]]


@pytest.mark.parametrize(
    "build, frozen",
    [
        (lambda: nn.LinearGaussianSSM(2, 2), {"observation.matrix": [[1, 0], [0.3, 1]]}),
        (lambda: nn.LinearGaussianSSM(2, 2), {"transition.matrix": PARTLY}),
        (lambda: nn.LinearGaussianSSM(2, 2, stable=True), {"transition.matrix": PARTLY}),
        (lambda: nn.LinearGaussianSSM(2, 2), {"transition.noise.factor": PARTLY}),
        (lambda: nn.DynamicFactor(2), {"noise.variance": [0, None]}),
        (lambda: nn.ARIMA((3, 0, 0)), {"arma.ar": [None, 0, None]}),
        (lambda: nn.ARIMA((0, 0, 2)), {"arma.ma": [None, 0.1]}),
        (lambda: nn.ARIMA(input_dim=1), {"regression.intercept": 0.1}),
    ],
)
def test_frozen_entries_survive_training_with_weight_decay(build, frozen):
    model = build()
    free = model.num_free_parameters
    y, inputs = sample(model)
    model.freeze(frozen).initialize(y, inputs=inputs)
    (name,) = frozen
    before, held = model.estimates()[name].detach(), model.quantities()[name].given
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01, weight_decay=0.5)
    for _ in range(3):
        optimizer.zero_grad()
        (-model(y, inputs=inputs)).backward()
        optimizer.step()
    after, mask = model.estimates()[name].detach(), ~held.isnan()
    wanted = [x for x in _flat(frozen[name]) if x is not None]
    assert after[mask].tolist() == wanted
    assert (after != before)[~model.quantities()[name].frozen].all()
    assert model.num_free_parameters == free - len(wanted)
    assert_close(model.unfreeze(name).estimates()[name], after)
    assert model.num_free_parameters == free


def _flat(value):
    return [x for item in value for x in _flat(item)] if isinstance(value, list) else [value]


def test_given_values_are_where_a_fit_starts():
    model = nn.Structural("level", values={"level": {"variance": 1469.1}})
    found = model.initialize(sample(model)[0]).estimates()["level.variance"]
    assert found.item() == pytest.approx(1469.1, rel=1e-14) and found.requires_grad


def test_setting_a_slope_leaves_the_intercept():
    model = nn.ARIMA(input_dim=2)
    before = shaken(model, *sample(model)).estimates()["regression.intercept"]
    model.assign({"regression.coefficients": [5, 7]})
    assert_close(model.estimates()["regression.intercept"], before)


def test_a_partly_frozen_polynomial_refuses_to_be_explosive():
    model = nn.ARIMA((2, 0, 0), frozen={"arma.ar": [None, 0]})
    model.arma.ar.raw.detach()[0] = 1.1
    with pytest.raises(gm.NumericalError, match="no longer stationary"):
        model.distribution()


def test_a_flat_prior_on_learned_matrices_warns():
    with pytest.warns(UserWarning, match="without bound"):
        nn.LinearGaussianSSM(1, 1, prior="flat").distribution()
