import json
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchgm as gm
from torchgm._data import embedded
from torchgm._fitting.objective import Objective

NILE = pd.read_csv(embedded("nile")).set_index("year")["volume"]
RAGGED = {"a": NILE.iloc[:40], "b": 1e3 * NILE.iloc[20:], "c": NILE.iloc[10:70] - 500}


def level(**options):
    return gm.nn.Structural("level", **options)


@pytest.fixture(scope="module")
def nile():
    return gm.fit(level(), NILE)


@pytest.fixture(scope="module")
def ragged():
    long = pd.concat(RAGGED, names=["river"]).reset_index()
    return gm.fit(level(num_series=3), long, id="river")


def test_nile_matches_the_published_fit(nile):
    assert nile.converged and nile.log_likelihood == pytest.approx(-632.5456, abs=1e-4)
    table = nile.parameter_table().loc[["noise.variance", "level.variance"]]
    np.testing.assert_allclose(table.estimate, [15098.5, 1469.2], rtol=1e-4)
    np.testing.assert_allclose(table.standard_error, [3146, 1280], rtol=1e-3)
    assert nile.aic == pytest.approx(2 * 632.5456 + 2 * 3)
    assert nile.bic == pytest.approx(2 * 632.5456 + 3 * math.log(100))


def test_tables_keep_the_users_index(nile):
    smoothed = nile.smooth().set_index("year")
    np.testing.assert_allclose(smoothed["mean"][[1871, 1898]], [1111.668, 999.585], rtol=1e-5)
    np.testing.assert_allclose(smoothed["std"][[1871, 1898]] ** 2, [4032.2, 2326.8], rtol=1e-4)
    np.testing.assert_allclose(nile.components().groupby("year")["mean"].sum(), NILE)
    assert nile.residuals().year.tolist() == NILE.index.tolist()

    forecast = nile.forecast(3, quantiles=[0.9])
    stddev = np.sqrt(4032.2 + 15098.5 + 1469.2 * np.arange(1, 4))
    assert forecast.year.tolist() == [1971, 1972, 1973]
    np.testing.assert_allclose(forecast["q0.9"], 798.37 + 1.28155 * stddev, rtol=1e-5)


def test_summaries_name_what_was_found(nile, ragged):
    for text in ["Converged", "-632.5456", "noise.variance", "3146", "Ljung-Box"]:
        assert text in str(nile)
    assert "All 3 series converged" in str(ragged)
    record = json.loads(json.dumps(ragged.to_dict(), allow_nan=False))
    assert record["parameters"]["level.variance"] == ragged.parameters["level.variance"].tolist()
    assert [row["series"] for row in record["series"]] == list(RAGGED)


@pytest.mark.parametrize(
    "data",
    [NILE.to_numpy(), NILE.to_frame(), torch.tensor(NILE.to_numpy())[None, :, None].float()],
    ids=["array", "frame", "tensor"],
)
def test_every_container_gives_the_same_fit(nile, data):
    model = level()
    assert_close(gm.fit(model, data).parameters, nile.parameters)
    if isinstance(data, torch.Tensor):
        assert model(data).item() == pytest.approx(nile.log_likelihood, abs=1e-2)


@pytest.mark.parametrize(("shift", "scale"), [(50, 1), (0, 1e-4), (0, 1e9), (1e8, 1)])
def test_the_fit_follows_the_units(nile, shift, scale):
    fit = gm.fit(level(), scale * NILE + shift)
    assert fit.converged
    assert fit.log_likelihood + 99 * math.log(scale) == pytest.approx(nile.log_likelihood)
    for found, expected in [(fit.parameters, nile.parameters)] + [
        (fit.standard_errors, nile.standard_errors)
    ]:
        assert_close({k: x / scale**2 for k, x in found.items()}, expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", RAGGED)
def test_a_batch_equals_separate_fits(ragged, name):
    alone = gm.fit(level(), RAGGED[name])
    pd.testing.assert_frame_equal(
        ragged.parameter_table().loc[name], alone.parameter_table(), rtol=1e-4, atol=1e-3
    )
    assert ragged.series.bic[name] == pytest.approx(alone.bic)
    np.testing.assert_allclose(ragged.residual_checks.loc[name], alone.residual_checks, rtol=1e-4)
    forecast = ragged.forecast(2).query("river == @name")
    columns = ["year", "mean", "std"]
    np.testing.assert_allclose(forecast[columns], alone.forecast(2)[columns], rtol=1e-5)


def test_columns_share_the_parameters_of_a_univariate_model(nile):
    fit = gm.fit(level(), pd.DataFrame({"a": NILE, "b": -NILE}))
    assert fit.log_likelihood == pytest.approx(2 * nile.log_likelihood)
    expected = {name: error / 2**0.5 for name, error in nile.standard_errors.items()}
    assert_close(fit.standard_errors, expected, rtol=1e-3, atol=0)


def test_regression_matches_least_squares_and_forecasts_with_future_inputs():
    x, noise = np.random.default_rng(0).normal(size=(2, 42))
    y = np.append(3 + 2 * x[:40] + noise[:40], [np.nan, np.nan])
    frame = pd.DataFrame({"x": x, "y": y}, pd.date_range("2020-01-01", periods=42, name="day"))
    fit = gm.fit(gm.nn.Structural(None, input_dim=1), frame, inputs=["x"])
    coefficients, unit_cov = np.polyfit(x[:40], y[:40], 1, cov="unscaled")
    variance = np.mean((y - np.polyval(coefficients, x))[:40] ** 2)
    expected = np.sqrt([*(variance * unit_cov.diagonal()), 2 * variance**2 / 40])
    np.testing.assert_allclose(sorted(fit.parameter_table().standard_error), sorted(expected), 1e-4)
    forecast = fit.forecast(2)
    assert forecast.day.tolist() == frame.index[40:].tolist()
    np.testing.assert_allclose(forecast["mean"], np.polyval(coefficients, x[40:]), rtol=1e-5)
    with pytest.raises(ValueError, match="3 steps"):
        fit.forecast(3)


def test_a_variance_at_zero_has_no_standard_error():
    y = np.tile([1.0, -1.0], 25)
    table = gm.fit(level(), y).parameter_table()
    assert table.note.to_dict() == {"level.variance": "at boundary", "noise.variance": ""}
    expected = [math.nan, y.var(ddof=1) * math.sqrt(2 / 49)]
    np.testing.assert_allclose(table.standard_error, expected, rtol=1e-4)


def test_parameters_that_the_data_cannot_tell_apart_have_none(nile):
    model = gm.nn.Additive({"level": gm.nn.Level(), "a": gm.nn.Noise(), "b": gm.nn.Noise()})
    table = gm.fit(model, NILE).parameter_table()
    assert table.note.tolist() == ["", "not identified", "not identified"]
    assert table.standard_error.iloc[0] == pytest.approx(1280, rel=1e-3)


def test_a_saddle_is_not_taken_for_a_maximum():
    fit = gm.fit(level(values={"level.variance": 0}), NILE)
    assert fit.log_likelihood == pytest.approx(-632.5456, abs=1e-4)
    again = gm.fit(fit.model.assign({"level.variance": 0}), NILE, warm_start=True)
    assert again.log_likelihood == pytest.approx(-632.5456, abs=1e-4)


def test_frozen_parameters_stay_and_are_not_counted():
    fit = gm.fit(level(frozen={"level.variance": 1000}), NILE)
    assert fit.parameters["level.variance"] == 1000
    assert fit.parameter_table().note.tolist() == ["fixed", ""]
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2 * 2)

    fit = gm.fit(level(frozen={"level.variance": 1469.1, "noise.variance": 15099}), NILE)
    assert fit.steps == 0 and fit.log_likelihood == pytest.approx(-632.5456251)
    assert str(fit).count("(fixed)") == 2


def test_running_out_of_steps_warns_and_can_be_continued(nile):
    model = level()
    with pytest.warns(gm.ConvergenceWarning, match="ran out of steps"):
        short = gm.fit(model, NILE, max_steps=3)
    assert short.stop_reason == "max_steps" and not short.converged
    assert short.standard_errors["noise.variance"].isnan()
    assert gm.fit(model, NILE, warm_start=True).log_likelihood == pytest.approx(nile.log_likelihood)
    assert short.log_likelihood < nile.log_likelihood - 1e-4  # its model is a copy


def test_identical_channels_name_the_collapse():
    with pytest.warns(gm.ConvergenceWarning, match="collapsed.*duplicated columns"):
        fit = gm.fit(gm.nn.DynamicFactor(2), pd.DataFrame({"a": NILE, "b": NILE}).iloc[:30])
    assert fit.stop_reason == "collapsed" and math.isfinite(fit.log_likelihood)


def test_a_hopeless_series_does_not_spoil_the_batch(nile):
    frame = pd.DataFrame({"nile": NILE, "constant": 7.0, "lone": NILE.iloc[:1]})
    with pytest.warns(gm.ConvergenceWarning, match="1 of 3 series converged"):
        fit = gm.fit(level(num_series=3), frame)
    assert fit.series.stop_reason.tolist() == ["converged", "collapsed", "too_short"]
    pd.testing.assert_frame_equal(
        fit.parameter_table().loc["nile"], nile.parameter_table(), rtol=1e-4
    )
    assert "Series constant" in str(fit)


def test_the_objective_skips_finished_series_and_isolates_faulty_ones():
    y = torch.tensor(NILE.to_numpy(float)).reshape(5, 20, 1)
    model = level(num_series=5).initialize(y)
    expected = -model(y)
    (gradient,) = torch.autograd.grad(expected.sum(), model.quantities()["noise.variance"].raw)
    model.quantities()["level.variance"].raw.data[3] = math.nan
    loss = Objective(model, y, shard=[0, 1, 2, 3])(torch.arange(5) != 1)
    used = torch.tensor([1, 0, 1, 0, 0])
    assert_close(loss, (expected * used).index_fill(0, torch.tensor(3), math.inf))
    assert_close(model.quantities()["noise.variance"].raw.grad, gradient * used)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_works_where_gradients_are_off(nile, mode):
    model = level()
    with mode():
        assert_close(gm.fit(model, NILE).standard_errors, nile.standard_errors)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (gm.nn.Structural, NILE, "an instance .* got the class Structural"),
        (level(num_series=2), NILE, "num_series=2.* is 1"),
        (level(input_dim=1), NILE, "input_dim=1.* is 0"),
        (gm.nn.VAR(3, 1), np.ones((9, 2)), "obs_dim=3.* is 2"),
        (level(), np.array([1, math.inf]), "infinite"),
        (level(), pd.Series(range(5), [0, 1, 2.37, 3.1, 9.001]), "evenly spaced"),
        (level(frozen={"level.variance": 0, "noise.variance": 0}), NILE, "singular"),
        (gm.nn.Structural(None, noise=False), NILE, "singular"),
    ],
)
def test_mistakes_are_explained(model, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gm.fit(model, data)


def test_needs_no_trainer_and_no_pyplot():
    code = (
        "import sys, torchgm as gm; assert 'pandas' not in sys.modules; gm.fit;"
        "assert not {'hydra', 'pytorch_lightning', 'matplotlib'} & set(sys.modules);"
        "import torchgm._reports.charts; assert 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
