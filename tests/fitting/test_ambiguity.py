"""Fits that have several answers, or none: rival peaks, mimicked inputs and free states."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import torchgm as gm
from tests.fitting.test_search import T, monthly, noise, quietly
from torchgm import nn
from torchgm._data.sample import Sample
from torchgm._fitting import starts

AHEAD = np.arange(145)
LAST = AHEAD == 144  # the step at which each input leaves its pattern


def best_of_many(order, y):
    """The highest peak from a grid of starts, each of which is a search of its own."""
    ar, ma = np.reshape(np.meshgrid([-0.9, 0, 0.9], [-0.9, 0, 0.9]), (2, 9, 1))
    model = nn.ARIMA(order, num_series=9, values={"arma.ar": ar, "arma.ma": ma})
    return gm.fit(model, np.tile(y[:, None], 9)).series.log_likelihood.max()


@pytest.mark.parametrize("seed", [17, 10, 20])
def test_a_mixed_arma_finds_roots_that_nearly_cancel(seed):
    y = lfilter([1, -0.8], [1, -0.9], noise(80, seed)).cumsum()
    fit = gm.fit(nn.ARIMA((1, 1, 1)), y)
    assert fit.converged and fit.log_likelihood > best_of_many((1, 1, 1), y) - 1e-4


@pytest.mark.parametrize(
    ("order", "seasonal"), [((1, 0, 1), (0, 0, 0)), ((1, 0, 1), (1, 0, 1)), ((0, 1, 1), (0, 1, 1))]
)
def test_an_arma_with_one_clear_peak_has_one_start(order, seasonal):
    y = torch.tensor(lfilter([1, 0.5], [1, -0.7], noise(2000)))[None, :, None]
    model = nn.ARIMA(order, seasonal_order=seasonal, period=12).initialize(y)
    assert not starts.other_starts(Sample(model, y))


@pytest.mark.parametrize("trend", ["level", None])
def test_a_rounded_sine_beside_a_season_of_no_whole_length_has_no_effect(trend):
    x = (3 + np.sin(2 * np.pi * AHEAD / 52.18)).round(6) + LAST
    fit = gm.fit(nn.Structural(trend, period=52.18, input_dim=1), monthly(), inputs=x)
    alone = gm.fit(nn.Structural(trend, period=52.18), monthly())
    assert fit.converged and fit.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-4)
    assert fit.forecast(1)["mean"][0] == pytest.approx(alone.forecast(1)["mean"][0], abs=0.02)


def test_uneven_times_as_an_input_have_no_effect_beside_a_spline():
    times = torch.tensor(np.exp(noise(2 * 144, 2)).reshape(2, 144).cumsum(1))
    y, dt = torch.tensor(monthly()).expand(2, -1)[..., None], times.diff(prepend=times[:, :1])
    model = nn.GaussianProcess(nn.IntegratedWiener(), input_dim=1)
    model.initialize(y, inputs=times[..., None], dt=dt)
    assert model.estimates()["regression.coefficients"] == 0


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_collinear_inputs_share_their_effect_equally(dtype):
    x, y = noise(seed=3), 2 * noise(seed=3) + monthly()
    both = np.stack([x, 1.8 * x + 32], 1).astype(dtype)
    shared, whole = (
        gm.fit(nn.Structural(input_dim=k), y, inputs=both[:, :k]).parameters for k in (2, 1)
    )
    half = whole["regression.coefficients"].item() / 2
    np.testing.assert_allclose(shared["regression.coefficients"], [half, half / 1.8], rtol=1e-3)


@pytest.mark.parametrize(
    ("x", "period"), [(19.99 + 0 * AHEAD, None), (0 * AHEAD, None), (np.sin(np.pi * AHEAD / 2), 4)]
)
def test_a_drifting_coefficient_that_was_never_seen_starts_from_zero(x, period):
    model = nn.Structural("level", period=period, drifting=True, input_dim=2, num_series=2)
    y, other = 50 + noise(), noise(145, 1)
    inputs = np.stack([np.stack([other, own], 1) for own in (x + LAST, noise(145, 2))])
    fit = gm.fit(model, np.stack([y, y + inputs[1, :-1, 1]])[..., None], inputs=inputs)
    ahead = fit.forecast(1)
    np.testing.assert_allclose(ahead["mean"], [50, 50 + inputs[1, -1, 1]], atol=0.5)
    assert ahead["std"].between(0.8, 2).all()


@pytest.mark.parametrize("model", [nn.Structural("level"), nn.ARIMA((0, 1, 0))])
def test_a_line_that_the_model_cannot_follow_is_no_collapse(model):
    fit = gm.fit(model, 0.1 * T)
    assert fit.converged and fit.forecast(1)["std"][0] == pytest.approx(0.1, rel=1e-3)


@quietly
def test_free_states_are_warned_of_by_name_unless_the_series_is_too_short():
    gaps = np.where(T % 4 == 1, np.nan, monthly())
    frame = pd.DataFrame({"a": monthly(), "short": np.where(T < 3, T, np.nan), "gaps": gaps})
    fit = gm.fit(nn.Structural(period=4, num_series=3), frame)
    assert "short did not (too_short)" in str(fit)
    for result in fit.smooth, fit.components, lambda: fit.forecast(4):
        with pytest.warns(gm.UndeterminedWarning, match="the values of 'gaps' leave") as seen:
            result()
        assert {warning.filename for warning in seen} == {__file__}


def test_a_series_with_no_likelihood_at_the_start_spoils_no_other():
    y = pd.DataFrame({"rigid": noise(), "free": monthly()})
    frozen = {"level.variance": [0, None], "noise.variance": [0, None]}
    with pytest.warns(gm.ConvergenceWarning, match=r"rigid did not \(no_start\)") as seen:
        fit = gm.fit(nn.Structural("level", num_series=2, frozen=frozen), y)
    alone = gm.fit(nn.Structural("level"), y.free)
    assert fit.series.stop_reason.tolist() == ["no_start", "converged"]
    assert (
        fit.log_likelihood == pytest.approx(alone.log_likelihood) and seen[0].filename == __file__
    )
    assert fit.forecast(1)["mean"].isna().tolist() == [True, False]
