"""Absurd sizes are refused by name, before anything of that size exists."""

import pytest
import torch

import torchgm as gm
from torchgm import nn
from torchgm.nn._covariance import Covariance

Y, ONE = torch.arange(30.0)[:, None], torch.eye(1)
LAWS = gm.Gaussian(ONE[0], ONE), gm.LinearGaussian(ONE, ONE), gm.LinearGaussian(ONE, ONE)
WALK, BENT = gm.GaussMarkov(*LAWS), gm.Linearized(*LAWS[:2], gm.NonlinearGaussian(torch.sin, ONE))

ABSURD = {
    "harmonics": (lambda: nn.Structural(period=1e7, harmonics=10**6), "harmonics=.* 5,000 states"),
    "period": (lambda: nn.Structural(period=1e10), "period .* 100,000,000 steps"),
    "auto's period": (lambda: nn.Auto(period=1e10), "period .* 100,000,000 steps"),
    "deep harmonics": (lambda: nn.DeepState(1, period=1e7, harmonics=10**6), "5,000 states"),
    "differences": (lambda: nn.ARIMA(seasonal_order=(0, 1, 0), period=10**7), "period=.* states"),
    "seasonal lags": (lambda: nn.ARMA(seasonal=(0, 1), period=10**7), "period=.* 5,000 states"),
    "p": (lambda: nn.ARIMA((10**9, 0, 0)), "1,000 for an order"),
    "d": (lambda: nn.ARIMA((0, 10**10, 0)), "1,000 for an order"),
    "q": (lambda: nn.Structural(arma=(0, 10**9)), "1,000 for an order"),
    "lags": (lambda: nn.VAR(2, order=10**9), "1,000 for an order"),
    "channels": (lambda: nn.VAR(10**5), "5,000 states"),
    "factors": (lambda: nn.DynamicFactor(10**6, factors=10**5), "5,000 states"),
    "dense": (lambda: nn.LinearGaussianSSM(10**5, 1), "state_dim .* 5,000 states"),
    "flat dense": (lambda: nn.LinearGaussianSSM(1e5, 1, prior="flat"), "state_dim .* 5,000 states"),
    "sde": (lambda: nn.LinearSDE(10**5, 1), "state_dim .* 5,000 states"),
    "wiener": (lambda: nn.IntegratedWiener(order=10**5), "1,000 for an order"),
    "a law's horizon": (lambda: WALK.forecast(Y, 10**9), "horizon .* 1,000,000 steps"),
    "a model's horizon": (lambda: nn.Structural().forecast(Y, 10**9), "1,000,000 steps"),
    "auto's horizon": (lambda: gm.fit_auto(Y, 10**9), "horizon .* 1,000,000 steps"),
    "season": (lambda: gm.fit_auto(Y, 3, season=1e10), "100,000,000 steps"),
    "obs_dim": (lambda: nn.LinearGaussianSSM(2, 10**10), "obs_dim .* 10,000,000 series"),
    "input_dim": (lambda: nn.Structural(input_dim=10**10), "input_dim .* 10,000,000"),
    "num_series": (lambda: nn.ARIMA(num_series=1e10), "num_series .* 10,000,000"),
    "embeddings": (lambda: nn.DeepState(10**10), "num_embeddings .* 10,000,000"),
    "hidden": (lambda: nn.DeepState(1, hidden_dim=10**6), "hidden_dim .* 10,000 units"),
    "a layer's channels": (lambda: nn.KalmanLayer(10**10), "channels .* 10,000,000"),
    "regimes": (lambda: nn.MarkovSwitching(10**6), "regimes .* 1,000 regimes"),
    "drifting": (lambda: nn.DriftingRegression(10**6), "input_dim .* 5,000 states"),
    "a product": (lambda: nn.SwitchingSSM(2, 2, obs_dim=10**6), "100,000,000 entries"),
    "copies": (lambda: nn.VAR(300, num_series=10**6), "num_series=.* 100,000,000 entries"),
    "steps": (lambda: WALK.simulate(10**10), "num_steps .* 500,000,000 draws"),
    "paths": (lambda: WALK.simulate(10**5, (10**5,)), "500,000,000 draws"),
    "steps of regimes": (lambda: gm.JumpMarkov(ONE, *LAWS).simulate(10**10), "500,000,000 draws"),
    "nonlinear steps": (lambda: BENT.simulate(10**10), "500,000,000 draws"),
    "particles": (lambda: BENT.log_prob(Y, 10**10, method="particles"), "500,000,000 draws"),
}


@pytest.mark.parametrize("case", ABSURD)
def test_an_absurd_size_is_refused_with_its_limit(case):
    build, message = ABSURD[case]
    with pytest.raises(ValueError, match=message):
        build()


def test_large_sizes_of_real_use_are_accepted():
    assert nn.ARIMA((2, 1, 2), seasonal_order=(2, 1, 2), period=365).num_flat_states == 366
    assert nn.Structural("level", period=365.25 * 86400, harmonics=100).num_flat_states == 201


@pytest.mark.parametrize("form", ["full", "diagonal", "low_rank", "scalar"])
def test_noise_starts_from_the_identity_without_making_one(form):
    made, started = (Covariance(3, form, rank=2) for _ in range(2))
    started.start(torch.eye(3))
    exactly = {"rtol": 0, "atol": 0, "equal_nan": True}
    torch.testing.assert_close(made.state_dict(), started.state_dict(), **exactly)
    assert form == "full" or Covariance(10**6, form).dim == 10**6
