"""Each family's likelihood at fixed parameters, against statsmodels or a dense Gaussian."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.linalg import solve_discrete_lyapunov
from statsmodels.tsa.statespace.initialization import Initialization

from tests.nn.families import estimates, sample, series, shaken
from torchgm import nn


def prepared(model, steps=40):
    y, inputs = sample(model, steps=steps)
    shaken(model, y, inputs)
    exog = None if inputs is None else inputs.numpy()
    return model(y, inputs=inputs).item(), y.numpy(), exog, estimates(model)


def with_our_constant(value, flat):
    return pytest.approx(value + flat / 2 * math.log(2 * math.pi), abs=1e-7)


def dense(y, cov, design):
    """The density of `y = design delta + N(0, cov)`, integrated over `delta`."""
    seen = ~np.isnan(y[:, 0])
    y, cov, design = y[seen, 0], cov[seen][:, seen], design[seen]
    precision = np.linalg.inv(cov)
    information = design.T @ precision @ design
    residual = y - design @ np.linalg.solve(information, design.T @ precision @ y)
    log_dets = np.linalg.slogdet(cov)[1] + np.linalg.slogdet(information)[1]
    constant = (len(y) - design.shape[1]) * math.log(2 * math.pi)
    return pytest.approx(-(constant + log_dets + residual @ precision @ residual) / 2, abs=1e-8)


def test_nile_at_the_published_variances():
    y = series("nile", "volume")
    model = nn.Structural("level", frozen={"noise.variance": 15099, "level.variance": 1469.1})
    assert model.double()(y).item() == pytest.approx(-632.5456251, abs=1e-7)
    level = model.components(y)["level"]
    assert level.mean[[0, 27, 99], 0].tolist() == pytest.approx([1111.66832, 999.58522, 798.37029])
    assert level.variance[[0, 27], 0].tolist() == pytest.approx([4032.15794, 2326.75696])


def test_trend_seasonal_and_regression():
    value, y, exog, p = prepared(nn.Structural(period=5.5, input_dim=2))
    peer = sm.tsa.UnobservedComponents(
        y, "lltrend", freq_seasonal=[{"period": 5.5, "harmonics": 2}], exog=exog,
        use_exact_diffuse=True,
    )  # fmt: skip
    names = ["noise.variance", "trend.level_variance", "trend.slope_variance", "seasonal.variance"]
    parameters = [*(p[name] for name in names), *p["regression.coefficients"]]
    assert value == with_our_constant(peer.loglike(np.array(parameters)), 6)


def test_level_cycle_and_autoregression():
    value, y, _, p = prepared(nn.Structural("level", cycle=True, arma=(2, 0)))
    peer = sm.tsa.UnobservedComponents(
        y, "llevel", cycle=True, stochastic_cycle=True, damped_cycle=True, autoregressive=2,
        use_exact_diffuse=True,
    )  # fmt: skip
    peer.ssm.initialization = Initialization(5)
    peer.ssm.initialization.set(0, "diffuse")
    peer.ssm.initialization.set((1, 5), "stationary")
    variances = [p[f"{name}.variance"] for name in ["noise", "level", "cycle", "arma"]]
    parameters = [*variances, 2 * math.pi / p["cycle.period"], p["cycle.damping"], *p["arma.ar"]]
    assert value == with_our_constant(peer.loglike(np.array(parameters)), 1)


def test_damped_trend_and_drifting_regression():
    value, y, x, p = prepared(nn.Structural("damped", input_dim=2, drifting=True))
    t = np.arange(1, len(y) + 1)
    walk, sums, damping = np.minimum.outer(t, t), np.tri(len(y)), p["trend.damping"]
    slopes = p["trend.slope_variance"] / (1 - damping**2) * damping ** abs(t - t[:, None])
    cov = p["noise.variance"] * np.eye(len(y)) + p["trend.level_variance"] * walk
    cov += sums @ slopes @ sums.T + walk * (x * p["drifting_regression.variance"] @ x.T)
    assert value == dense(y, cov, np.c_[np.ones(len(y)), x])


def test_seasons_that_share_a_frequency_hold_it_once():
    value, y, _, p = prepared(nn.Structural("level", period=[8, 4], harmonics=[3, 2]))
    t = np.arange(1, len(y) + 1)
    walk = np.minimum.outer(t, t)
    cov = p["noise.variance"] * np.eye(len(y)) + p["level.variance"] * walk
    design = [np.ones(len(y))]
    for period, frequency in (4, 1 / 4), (4, 1 / 2), (8, 1 / 8), (8, 3 / 8):
        angle = 2 * np.pi * frequency * t
        cov += p[f"seasonal_{period}.variance"] * walk * np.cos(angle - angle[:, None])
        design += [np.cos(angle)] + [np.sin(angle)] * (frequency < 1 / 2)
    assert value == dense(y, cov, np.stack(design, 1))


def test_a_long_season_takes_a_few_states():
    assert nn.Structural(period=365.25).num_flat_states == 8
    assert nn.Structural(period=12).num_flat_states == 13


@pytest.mark.parametrize(
    "order, seasonal",
    [
        ((0, 0, 0), (0, 0, 0)),
        ((3, 0, 1), (0, 0, 0)),
        ((1, 0, 3), (0, 0, 0)),
        ((0, 1, 0), (0, 0, 0)),
        ((1, 2, 1), (0, 0, 0)),
        ((0, 1, 1), (0, 1, 1)),
        ((2, 1, 1), (2, 1, 1)),
        ((0, 0, 1), (1, 0, 0)),
    ],
)
def test_seasonal_arima_with_regressors(order, seasonal):
    model = nn.ARIMA(order, seasonal_order=seasonal, period=4, input_dim=2)
    value, y, exog, p = prepared(model)
    peer = sm.tsa.SARIMAX(
        y - p.get("regression.intercept", 0), exog, order, (*seasonal, 4), use_exact_diffuse=True
    )
    peer.ssm.tolerance = 0
    sides = [p.get(f"arma.{name}", []) for name in ["ar", "ma", "seasonal_ar", "seasonal_ma"]]
    parameters = np.concatenate([p["regression.coefficients"], *sides, [p["arma.variance"]]])
    assert model.num_flat_states == order[1] + 4 * seasonal[1]
    assert value == with_our_constant(peer.loglike(parameters), model.num_flat_states)


def test_drift_is_the_mean_of_the_differences():
    y = sample(nn.ARIMA())[0][:17]
    model = shaken(nn.ARIMA((1, 1, 0), constant=True), y)
    p = estimates(model)
    peer = sm.tsa.SARIMAX(np.diff(y[:, 0].numpy()) - p["arma.drift"], order=(1, 0, 0))
    assert model(y).item() == pytest.approx(peer.loglike(np.r_[p["arma.ar"], p["arma.variance"]]))


def test_vector_autoregression():
    value, y, exog, p = prepared(nn.VAR(3, 2, input_dim=1))
    errors = y - p["regression.intercept"] - exog @ p["regression.coefficients"].T
    peer = sm.tsa.VARMAX(errors, order=(2, 0), trend="n")
    factor = np.linalg.cholesky(p["var.noise.covariance"])
    parameters = np.r_[np.hstack(p["var.ar"]).ravel(), factor[np.tril_indices(3)]]
    assert value == pytest.approx(peer.loglike(parameters), abs=1e-8)


def test_dynamic_factors():
    value, y, _, p = prepared(nn.DynamicFactor(4, 2, order=2))
    peer = sm.tsa.DynamicFactor(y - p["regression.intercept"], k_factors=2, factor_order=2)
    peer.ssm.tolerance = 0
    pieces = p["factors.loadings"], p["noise.variance"], np.hstack(p["factors.ar"])
    assert value == pytest.approx(peer.loglike(np.concatenate(pieces, None)), abs=1e-8)


def covariance(p, name, dim):
    factor = p.get(f"{name}.noise.factor", np.zeros((dim, 0)))
    return factor @ factor.T + p.get(f"{name}.noise.variance", 0) * np.eye(dim)


@pytest.mark.parametrize("prior", ["learned", "stationary"])
@pytest.mark.parametrize("form", ["full", "diagonal", "low_rank", "scalar"])
def test_dense_model(form, prior):
    torch.manual_seed(0)
    model = nn.LinearGaussianSSM(
        3, 2, input_dim=2, stable=prior == "stationary", prior=prior, transition_offset=True,
        transition_noise=form, observation_noise=form,
    )  # fmt: skip
    value, y, inputs, p = prepared(model)
    Phi, Q = p["transition.matrix"], covariance(p, "transition", 3)
    u, d = (
        p[f"{name}.offset"] + inputs @ p[f"{name}.input_matrix"].T
        for name in ["transition", "observation"]
    )
    if prior == "learned":
        mean, cov = p["initial.mean"], covariance(p, "initial", 3)
    else:
        mean = np.linalg.solve(np.eye(3) - Phi, p["transition.offset"])
        cov = solve_discrete_lyapunov(Phi, Q)
    peer = sm.tsa.statespace.MLEModel(y - d, k_states=3).ssm
    peer["design"], peer["obs_cov"] = p["observation.matrix"], covariance(p, "observation", 2)
    peer["transition"], peer["selection"], peer["state_cov"] = Phi, np.eye(3), Q
    peer["state_intercept"] = np.roll(u, -1, 0).T  # its index t leads to step t + 1
    peer.initialize_known(Phi @ mean + u[0], Phi @ cov @ Phi.T + Q)
    assert value == pytest.approx(peer.loglike(), abs=1e-8)
