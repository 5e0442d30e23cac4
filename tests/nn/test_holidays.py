"""Holidays' effects against the dense formulas of a regression with a Gaussian prior."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchgm as gm
from torchgm.nn._holidays import holiday_effects, holiday_part, make_room, shrunk_effects


def data(steps=200):
    """Three holidays: seen eight times, once, and never. The last input is a regressor."""
    rng = np.random.default_rng(0)
    x = np.zeros((steps, 4))
    x[10::25, 0], x[77, 1], x[:, 3] = 1, 1, rng.normal(size=steps)
    y = x @ [-3, -6, 0, 2] + rng.normal(size=steps)
    return torch.tensor(y)[:, None], torch.tensor(x)


def test_the_likelihood_and_the_effects_are_those_of_the_dense_gaussian():
    y, x = data(100)
    model = gm.nn.Additive({"regression": gm.nn.Regression(1), "noise": gm.nn.Noise()}).double()
    make_room(model, 3)
    model.assign({"holidays.variance": 2, "noise.variance": 1.5, "regression.coefficients": [2]})
    prior, left = 2 * (torch.eye(3).double() + 1), y[:, 0] - 2 * x[:, 3]
    cov = x[:, :3] @ prior @ x[:, :3].T + 1.5 * torch.eye(100)
    dense = torch.distributions.MultivariateNormal(0 * left, cov).log_prob(left)
    torch.testing.assert_close(model(y, inputs=x), dense)
    gain = prior @ x[:, :3].T @ cov.inverse()
    mean, std = holiday_effects(model, y, x)
    torch.testing.assert_close(mean[0], gain @ left)
    torch.testing.assert_close(std[0], (prior - gain @ x[:, :3] @ prior).diag().sqrt())


@pytest.mark.parametrize("options", [{}, {"log": True}, {"drifting": True, "input_dim": 1}])
def test_a_model_with_holidays_keeps_the_contract(options):
    y, x = data(80)
    model = gm.nn.Structural("level", **options)
    make_room(model, 3)
    gm.testing.check_model(model, y + 20, inputs=x[:, : model.input_dim])


def test_rare_holidays_are_drawn_towards_the_others():
    y, x = data()
    mean, std = (each[0] for each in shrunk_effects(y[None], x[None], 3, []))
    alone = (y[:, 0] - 2 * x[:, 3])[77]
    assert mean[0].item() == pytest.approx(-3, abs=0.8) and alone < mean[1] < mean[0]
    assert mean[1] < mean[2] < 0 and std[0] < std[1] < std[2]


@pytest.mark.parametrize("scales", [False, True])
def test_an_effect_is_an_amount_or_a_share_as_the_data_have_it(scales):
    t = np.arange(24 * 40)
    usual, x = 50 + 100 * (t % 24 > 11), np.isin(t // 24, [9, 20, 39])
    effect = x * (-0.4 * usual if scales else -40)
    y = (usual + effect + np.random.default_rng(0).normal(size=len(t)))[:-24]
    inputs = torch.tensor(x).double()[None, :, None]
    part, variance = holiday_part(torch.tensor(y)[None, :, None], inputs, 1, [24])
    np.testing.assert_allclose(part.flatten(), effect, atol=1.5)
    assert (variance > 0).equal(inputs > 0)


def test_an_effect_that_scales_is_given_at_the_latest_level():
    t = np.arange(700)
    usual, x = 100 + t, t % 100 == 20
    y = usual * (1 - 0.4 * x) + np.random.default_rng(0).normal(size=700)
    y, x = (torch.tensor(each).double()[None, :, None] for each in (y, x))
    assert shrunk_effects(y, x, 1, [7])[0].item() == pytest.approx(-0.4 * usual[-1], rel=0.05)


def test_auto_finds_easter():
    days = pd.date_range("2022-03-01", "2024-04-04")
    true = 200 + 150 * days.isin(pd.to_datetime(["2022-04-17", "2023-04-09", "2024-03-31"]))
    y = pd.Series(true + np.random.default_rng(0).normal(0, 5, len(days)), days)
    ahead = gm.fit_auto(y[:-10], 10, holidays="US", season=False).forecast()
    np.testing.assert_allclose(ahead["mean"], true[-10:], atol=10)
