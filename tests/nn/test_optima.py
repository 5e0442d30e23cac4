"""Fits from the default start reach known optima."""

import math

import pytest
import statsmodels.api as sm
import torch

import torchgm as gm
from tests.nn.families import estimates, series
from torchgm import nn


def fitted(model, y, **kwargs):
    assert gm.fit(model, y, **kwargs).stop_reason == "converged"
    return model(y, **kwargs).item(), estimates(model)


def growth():
    logs = series("macrodata", "realgdp", "realcons", "realinv", "realdpi").log()
    return 100 * (logs.diff(dim=0) - logs.diff(dim=0).mean(0))


@pytest.mark.parametrize("shift, scale", [(0, 1), (50, 1), (0, 1e-4), (0, 1e9)])
def test_nile_in_any_units(shift, scale):
    value, p = fitted(nn.Structural("level"), shift + scale * series("nile", "volume"))
    assert value + 99 * math.log(scale) == pytest.approx(-632.5456, abs=1e-4)
    assert p["noise.variance"] / scale**2 == pytest.approx(15098.5, rel=1e-3)
    assert p["level.variance"] / scale**2 == pytest.approx(1469.2, rel=1e-3)


def test_co2():
    model, y = nn.Structural(period=365.25 / 7), series("co2", "co2")
    value, p = fitted(model, y)
    assert value == pytest.approx(-947.785, abs=0.01)
    assert list(p.values()) == pytest.approx([0.01283, 4.1e-8, 1.07e-5, 0.09091], rel=0.02)
    assert not any(model.at_boundary(y).values())  # the slope's variance is small, but not zero


def test_sunspots():
    value, p = fitted(nn.ARIMA((2, 0, 1)), series("sunspots", "SUNACTIVITY"))
    assert value == pytest.approx(-1305.1386, abs=1e-3)
    found = [*p["arma.ar"], *p["arma.ma"], p["arma.variance"], p["regression.intercept"]]
    assert found == pytest.approx([1.4707, -0.7551, -0.1537, 270.88, 49.749], rel=1e-3)


def test_a_dynamic_factor_whose_first_variance_is_zero():
    model, y = nn.DynamicFactor(4, intercept=False), growth()
    value, p = fitted(model, y)
    assert value == pytest.approx(-1135.0576, abs=1e-3)
    assert p["factors.ar"].item() == pytest.approx(0.3060, abs=1e-3)
    assert model.at_boundary(y)["noise.variance"].tolist() == [True, False, False, False]


def test_a_vector_autoregression_improves_on_least_squares():
    y = growth()
    value, p = fitted(nn.VAR(4, 2, intercept=False), y)
    peer = sm.tsa.VARMAX(y.numpy(), order=(2, 0), trend="n")
    assert 0 < value - peer.loglike(peer.start_params) < 2
    assert p["var.ar"] == pytest.approx(sm.tsa.VAR(y.numpy()).fit(2, trend="n").coefs, abs=0.2)


def test_differenced_noise_has_its_moving_average_on_the_boundary():
    torch.manual_seed(1)
    model, y = nn.ARIMA((0, 1, 1)), torch.randn(100, 1, dtype=torch.float64)
    assert -1 < fitted(model, y)[1]["arma.ma"].item() < -0.999
    assert model.at_boundary(y)["arma.ma"].all()


@pytest.mark.parametrize("stable", [False, True])
def test_a_dense_model_predicts_as_well_as_the_true_one(stable):
    torch.manual_seed(0)
    Phi = 0.95 * torch.linalg.qr(torch.randn(4, 4).double()).Q
    true = gm.GaussMarkov(
        gm.Gaussian(Phi.new_zeros(4), torch.eye(4).double()),
        gm.LinearGaussian(Phi, torch.randn(4, 4).double().tril() / 2),
        gm.LinearGaussian.diagonal(
            torch.randn(2, 4).double(), Phi.new_tensor([0.5, 1]), Phi.new_tensor([10, -3])
        ),
    )
    training, held_out = true.simulate(100, (2, 32))[1]
    model = nn.LinearGaussianSSM(4, 2, stable=stable)
    gm.fit(model, training)
    expected = true.log_prob(held_out).sum().item()
    assert model(held_out).sum().item() == pytest.approx(expected, rel=0.01)
