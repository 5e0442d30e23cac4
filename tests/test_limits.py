"""Absurd sizes are refused by name, before anything of that size exists."""

import pytest
import torch

import torchgm as gm
from torchgm import nn

Y, ONE = torch.arange(30.0)[:, None], torch.eye(1)
WALK = gm.GaussMarkov(gm.Flat(1), gm.LinearGaussian(ONE, ONE), gm.LinearGaussian(ONE, ONE))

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
}


@pytest.mark.parametrize("case", ABSURD)
def test_an_absurd_size_is_refused_with_its_limit(case):
    build, message = ABSURD[case]
    with pytest.raises(ValueError, match=message):
        build()


def test_large_sizes_of_real_use_are_accepted():
    assert nn.ARIMA((2, 1, 2), seasonal_order=(2, 1, 2), period=365).num_flat_states == 366
    assert nn.Structural("level", period=365.25 * 86400, harmonics=100).num_flat_states == 201
