"""Fits that once stopped below the maximum, or let one series spoil the rest."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torchgm as gm
from tests.nn.families import series
from torchgm import nn
from torchgm._fitting.lbfgs import LBFGS
from torchgm._fitting.objective import Objective
from torchgm._fitting.search import Search

T = np.arange(144)
NILE = series("nile", "volume")
quietly = pytest.mark.filterwarnings("ignore::torchgm.ConvergenceWarning")


def noise(size=144, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def monthly():
    return 0.1 * T + 3 * np.sin(np.pi * T / 6) + noise() / 2 + noise(seed=1).cumsum() / 2


def sine(period, amplitude=1.5, steps=300):
    return amplitude * np.sin(2 * np.pi * np.arange(steps) / period)


@pytest.mark.parametrize("steps", [100, 120, 144])
def test_an_input_that_never_moved_has_no_effect(steps):
    price = np.append(np.full(steps, 19.99), 1.05 * 19.99)
    fit = gm.fit(nn.ARIMA(input_dim=1), 50 + noise(steps), inputs=price)
    alone = gm.fit(nn.ARIMA(), 50 + noise(steps))
    assert fit.forecast(1)["mean"][0] == pytest.approx(alone.forecast(1)["mean"][0], abs=1e-4)
    assert fit.parameter_table().note["regression.coefficients[0]"] == "not identified"


AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1), "period": 12}


@pytest.mark.parametrize(
    ("family", "options", "exact", "rounded"),
    [
        (nn.ARIMA, {"order": (1, 1, 1)}, T, 2015 + T / 12),
        (nn.ARIMA, AIRLINE, T, 0.1 * T),
        (nn.ARIMA, AIRLINE, T, (2015 + T / 12).astype("float32")),
        (nn.Structural, {"period": 12}, np.sin(np.pi * (T % 12) / 6), np.sin(np.pi * T / 6)),
    ],
)
def test_rounding_error_in_an_input_is_no_signal(family, options, exact, rounded):
    fit, same = (
        gm.fit(family(**options, input_dim=1), monthly(), inputs=x) for x in (rounded, exact)
    )
    assert fit.converged and fit.log_likelihood == pytest.approx(same.log_likelihood, abs=1e-4)
    assert fit.parameters["regression.coefficients"].abs() < 10


def test_a_cycle_is_found_at_any_period():
    periods = [30, 4.5, 70]
    y = np.stack([sine(period) + noise(300, i) for i, period in enumerate(periods)], 1)
    fit = gm.fit(nn.Structural("level", cycle=True, num_series=3), y)
    assert fit.converged
    np.testing.assert_allclose(fit.parameters["cycle.period"], periods, rtol=0.02)


def test_two_cycles_do_not_take_the_same_peak():
    model = nn.Additive({"a": nn.Cycle(), "b": nn.Cycle(), "noise": nn.Noise()})
    found = gm.fit(model, sine(30, 2, 150) + sine(7, 2, 150) + noise(150)).parameters
    assert sorted([found["a.period"], found["b.period"]]) == pytest.approx([7, 30], rel=0.02)


def test_a_damped_trend_finds_the_slope_that_lasts():
    def fitted(**options):
        model = nn.Structural(
            "damped", period=365.25 / 7, frozen={"noise.variance": 0.09}, **options
        )
        return gm.fit(model, series("co2", "co2"))

    fit, helped = fitted(), fitted(values={"trend.damping": 0.9999, "trend.slope_variance": 1e-7})
    assert fit.converged and fit.log_likelihood >= helped.log_likelihood - 1e-4 > -946


def test_a_vector_autoregression_converges_near_a_unit_root():
    fit = gm.fit(nn.VAR(3, 2), series("macrodata", "realgdp", "realcons", "realinv").log())
    assert fit.converged and fit.steps < 500 and fit.log_likelihood > 1982.79


@pytest.mark.parametrize(
    ("name", "raw"), [("level.variance", 1e-9), ("noise.variance", -1e-7), ("arma.ar", 9.0)]
)
def test_the_search_leaves_an_edge_that_is_no_maximum(name, raw):
    def end(optimiser, stuck):
        model = (nn.ARIMA() if "arma" in name else nn.Structural("level")).initialize(NILE)
        if stuck:
            model.quantities()[name].raw.data.fill_(raw)
        optimizer = optimiser(model)
        while not optimizer.finished:
            loss = optimizer.step(Objective(model, NILE[None]))
        return loss.item()

    best = end(lambda model: LBFGS(model.parameters()), stuck=False)
    assert end(lambda model: Search(model, NILE[None]), stuck=True) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("factor", [1, 1e4])
def test_a_warm_start_reaches_the_cold_optimum(factor):
    model, y = nn.Structural(period=12), monthly()
    early = gm.fit(model, np.where(T < 30, y - noise(seed=1).cumsum() / 2, y)[:30])
    assert "at boundary" in early.parameter_table().note.tolist()
    warm = gm.fit(model, factor * y[:100], warm_start=True)
    cold = gm.fit(nn.Structural(period=12), factor * y[:100])
    assert warm.converged and warm.log_likelihood == pytest.approx(cold.log_likelihood, abs=1e-5)


def test_a_warm_start_at_the_optimum_stays_there():
    model, x = nn.ARIMA(input_dim=1), 100 + noise(100)
    cold = gm.fit(model, NILE, inputs=x)
    warm = gm.fit(model, NILE, inputs=x, warm_start=True)
    assert warm.steps <= 2 and warm.log_likelihood == pytest.approx(cold.log_likelihood, abs=1e-7)


def test_the_checks_cost_an_ordinary_fit_nothing():
    def evaluations(optimiser):
        model, calls = nn.Structural("level").initialize(NILE), []
        optimizer = optimiser(model)
        while not optimizer.finished:
            optimizer.step(lambda: calls.append(None) or Objective(model, NILE[None])())
        return len(calls)

    assert evaluations(lambda m: Search(m, NILE[None])) == evaluations(
        lambda m: LBFGS(m.parameters())
    )


def test_a_search_from_several_starts_never_loses_ground_and_resumes_exactly():
    y = torch.tensor(sine(9, 1, 60) + noise(60))[None, :, None]
    model, losses, saved = nn.Structural("level", cycle=True).initialize(y), [], None
    optimizer = Search(model, y)
    while not optimizer.finished:
        losses.append(optimizer.step(Objective(model, y)).item())
        if optimizer.state["review"]["loss"].isfinite() and saved is None:
            saved = copy.deepcopy(model), dict(optimizer.state), len(losses)
    assert np.diff(losses).max() < 1e-9 and -model(y).item() == pytest.approx(losses[-1])
    again, state, taken = saved
    optimizer = Search(again, y)
    optimizer.state.update(state)
    assert [optimizer.step(Objective(again, y)).item() for _ in losses[taken:]] == losses[taken:]
    assert optimizer.stop_reasons == ["converged"] and taken < len(losses)


@quietly
def test_void_series_stop_early_and_spoil_no_other():
    last = np.where(T[-1] == T, 3.0, np.nan)
    frame = pd.DataFrame(
        {"a": monthly(), "zero": 0.0, "price": 19.99, "line": 0.1 * T, "last": last}
    )
    fit = gm.fit(nn.Structural(period=4, num_series=5), frame)
    alone = gm.fit(nn.Structural(period=4), frame.a)
    assert fit.series.stop_reason.tolist() == ["converged", *["collapsed"] * 3, "too_short"]
    assert fit.series.steps[["zero", "price", "last"]].max() == 0 and fit.series.steps["line"] < 30
    assert (fit.log_likelihood, fit.aic) == pytest.approx((alone.log_likelihood, alone.aic))
    assert "Left out of these totals" in str(fit) and fit.to_dict()["series"][1]["aic"] is None
    forecast = fit.forecast(1)
    np.testing.assert_allclose(forecast["mean"][1:], [0, 19.99, 14.4, np.nan], atol=1e-9)
    assert forecast["std"][1:4].max() < 1e-8
    pd.testing.assert_frame_equal(
        fit.parameter_table().loc["a"], alone.parameter_table(), rtol=1e-4
    )
    for method in gm.Fit.smooth, gm.Fit.components:
        np.testing.assert_allclose(
            method(fit).query("series == 'a'")["mean"], method(alone)["mean"], atol=1e-6
        )

    shared = gm.fit(nn.Structural(period=4), frame[["a", "last"]])
    assert shared.converged
    assert shared.series.log_likelihood["a"] == pytest.approx(alone.log_likelihood)


@quietly
@pytest.mark.parametrize(
    "model",
    [nn.ARIMA(), nn.ARIMA((0, 1, 1)), nn.GaussianProcess(nn.Matern()), nn.Structural(log=True)],
)
def test_a_constant_is_forecast_as_itself(model):
    fit = gm.fit(model, np.full(40, 19.99))
    assert (fit.stop_reason, fit.steps) == ("collapsed", 0)
    np.testing.assert_allclose(fit.forecast(3)[["q0.025", "q0.975"]], 19.99, rtol=1e-7)


def test_a_constant_has_a_maximum_under_frozen_noise():
    assert gm.fit(nn.Structural("level", frozen={"noise.variance": 1}), np.zeros(40)).converged


def test_a_column_with_no_values_is_named_and_not_forecast():
    y = np.stack([monthly(), np.nan * T], 1)
    with pytest.warns(UserWarning, match="no values of 'value 1'"):
        joint = gm.fit(nn.VAR(2), y)
    with pytest.warns(gm.ConvergenceWarning, match="value 1"):
        separate = gm.fit(nn.ARIMA(num_series=2), y)
    for fit in joint, separate:
        assert fit.forecast(1)["mean"].isna().tolist() == [False, True]


@quietly
def test_a_joint_model_names_its_constant_column():
    fit = gm.fit(nn.VAR(2), pd.DataFrame({"a": monthly(), "splits": 0.0}))
    assert fit.stop_reason == "collapsed" and fit.steps < 30 and "'splits'" in str(fit)


@quietly
@pytest.mark.parametrize(
    ("model", "values"), [(nn.ARIMA(), 2), (nn.ARIMA(), 3), (nn.Structural(period=12), 15)]
)
def test_no_more_values_than_parameters_is_too_short(model, values):
    fit = gm.fit(model, noise(values))
    assert (fit.stop_reason, fit.steps) == ("too_short", 0)
    assert fit.forecast(1)["std"][0] > 0.01


@pytest.mark.parametrize("level", [1e9, 1e10])
def test_a_level_far_above_the_noise_converges(level):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(20, 100)).cumsum(1) + rng.normal(size=(20, 100))
    y = torch.tensor(y + 3 * np.sin(np.arange(100) * np.pi / 6))[..., None]
    low, high = (
        gm.fit(gm.nn.Structural("level", period=12, num_series=20), y + x) for x in (0, level)
    )
    assert high.converged
    assert (low.series.log_likelihood - high.series.log_likelihood).abs().max() < 1e-3


def test_a_model_with_states_to_spare_converges_once_its_likelihood_has_settled():
    torch.manual_seed(5)
    unit = torch.eye(4, dtype=torch.float64)
    turn = torch.linalg.qr(torch.randn_like(unit)).Q
    seen = gm.LinearGaussian(torch.randn_like(unit[:2]), 0.5 * unit[:2, :2])
    ssm = gm.GaussMarkov(
        gm.Gaussian(0 * unit[0], unit), gm.LinearGaussian(0.9 * turn, 0.3 * unit), seen
    )
    y = ssm.simulate(40, (50,))[1]
    fit = gm.fit(gm.nn.LinearGaussianSSM(6, 2), y)
    assert fit.converged and fit.steps < 1000
    assert fit.log_likelihood > ssm.log_prob(y).sum() + 10  # it has 29 parameters that tell


@quietly
def test_a_large_model_that_still_climbs_has_not_converged():
    model, y = nn.LinearGaussianSSM(24, 24).double(), torch.randn(1, 200, 24).double()
    search = Search(model, y, max_steps=400)

    def valley():  # whose least value is zero
        model.zero_grad()
        x = torch.cat([raw.flatten() for raw in model.parameters()])
        loss = (torch.logspace(-5, 2, len(x)) * (x - 3).square()).sum()
        loss.backward()
        return loss.detach()

    search.run(valley)
    assert valley() > 0.5
    assert search.stop_reasons == ["max_steps"]
