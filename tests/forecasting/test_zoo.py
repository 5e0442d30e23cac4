"""On ordinary series of every kind, each column of an automatic forecast is sane."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import torchgm as gm
from tests.forecasting.zoo import ZOO, sample

LEVELS = [0.025, 0.1, 0.5, 0.9, 0.975]
GROUP = {name: group for group, (_, _, kinds) in enumerate(ZOO) for name in kinds}
# Their pasts leave far more open than the true law does: it knows the slope, and that all is over.
UNSETTLED = {"plateau", "old_plateau", "step_up", "short_line"}


@cache
def fitted(group):
    season, (_, horizon), kinds = ZOO[group]
    past, future = sample(kinds, horizon, seeds=[0])
    fit = gm.fit_auto(past.set_axis(list(kinds), axis=1), horizon, season=season)
    return fit, past.to_numpy().T, future


@cache
def forecasts(group, long):
    """`[series, horizon]` for the mean, the std and each of `LEVELS`; and the true futures."""
    (fit, _, future), horizon = fitted(group), ZOO[group][1][long]
    table = fit.forecast(horizon, quantiles=LEVELS).iloc[:, -7:]
    return table.to_numpy().T.reshape(7, -1, horizon), future[..., :horizon]


@pytest.mark.parametrize("long", [False, True], ids=["short", "long"])
@pytest.mark.parametrize("name", GROUP)
def test_the_mean_the_std_and_the_quantiles_are_sane(name, long):
    (columns, futures), row = forecasts(GROUP[name], long), list(ZOO[GROUP[name]][2]).index(name)
    (mean, std, *quantiles), future = columns[:, row], futures[row]
    assert np.isfinite(columns[:, row]).all() and (np.diff(quantiles, axis=0) >= 0).all()
    assert (abs(mean - quantiles[2]) <= std).all()
    if name == "discontinued":
        assert mean.max() < 2 and quantiles[-1].max() == 0
        return
    noise, times = np.sqrt(future.var(0).mean()), 3 if name in UNSETTLED else 1
    assert abs(mean - future.mean(0)).mean() < 2 * times * noise
    assert noise / 3 < std.mean() < 4 * times * noise
    assert ((quantiles[0] <= future) & (future <= quantiles[-1])).mean() > 0.8
    assert (mean[(future == 0).all(0)] < 0.01 * mean.max()).all()


@pytest.mark.parametrize("long", [False, True], ids=["short", "long"])
def test_the_intervals_cover(long):
    shares = []
    for columns, future in (forecasts(group, long) for group in range(len(ZOO))):
        lower, upper = columns[[3, 2], :, None], columns[[5, 6], :, None]
        shares.append(((lower <= future) & (future <= upper)).mean((2, 3)))
    inner, outer = np.hstack(shares).mean(1)
    assert 0.75 < inner < 0.9 and 0.93 < outer < 0.995


def test_paths_have_the_steps_laws_and_their_totals_cover():
    torch.manual_seed(0)
    shares = []
    for fit, past, future in map(fitted, range(3)):
        forecast = fit.model.forecast(torch.tensor(past)[..., None], 12)
        paths, law = forecast.rsample([2000])[1], forecast.observations
        assert ((paths.mean(0) - law.mean).abs() <= 0.15 * law.stddev + 0.01).all()
        lower, upper = np.quantile(paths.sum((2, 3)), [0.1, 0.9], axis=0)[..., None]
        totals = future[..., :12].sum(2)
        shares.extend(((lower <= totals) & (totals <= upper)).mean(1))
    assert 0.72 < np.mean(shares) < 0.9


def test_zeros_and_spikes_are_told_apart():
    table = pd.concat([fitted(group)[0].series for group in range(len(ZOO))])
    assert table.treatment[table.treatment != ""].to_dict() == {
        "discontinued": "discontinued",
        "leading_zeros": "launched",
        "out_of_stock": "paused",
        **dict.fromkeys(["shut_in_winter", "closed_days"], "closed"),
        **dict.fromkeys(["sparse", "lumpy", "fractional_demand", "small_counts"], "intermittent"),
    }
    assert table.outliers[["first_spike", "two_spikes", "week_51"]].tolist() == [1, 2, 0]


def test_a_last_jump_may_be_an_error_or_a_new_level():
    y = np.tile(100 + np.random.default_rng(0).normal(0, 2, (40, 1)), 2)
    y[-1] = 200, 3000
    fit = gm.fit_auto(y, 1)
    ahead = fit.forecast()
    assert (ahead["q0.1"] < 100).all() and (ahead["q0.9"] > 0.95 * y[-1]).all()
    assert ahead["q0.5"].tolist() == pytest.approx([200, 100], abs=8)
    assert "may be an error or a new level" in str(fit)


def test_vast_values_are_left_out_in_threes_at_the_edges_and_in_a_short_season():
    t, places = np.arange(40), [[25, 26, 27], [0, 1], [28], [38, 39]]
    y = 200 * (1 + 0.3 * np.sin(t / 1.91)) * np.random.default_rng(0).lognormal(0, 0.05, (4, 40))
    for row, steps in zip(y, places, strict=True):
        row[steps] *= 20
    y[2, :20] = np.nan  # so no other year has the month of its spike
    fit = gm.fit_auto(y.T, 12, season=12)
    ahead = fit.forecast()
    assert fit.series.outliers.tolist() == [3, 2, 1, 2]
    assert ahead["mean"][:36].max() < 300 and ahead["q0.5"].max() < 300
    assert ahead["q0.9"][36:].min() > 0.8 * y[3, -1]  # the last two may be a new level


def test_chance_in_two_erratic_years_is_no_season():
    y = np.random.default_rng(0).gamma(1.5, 60, (10, 24))
    means = gm.fit_auto(y.T, 12, season=12).forecast()["mean"].to_numpy().reshape(10, 12)
    assert np.median(means.max(1) / y.mean(1)) < 1.2


def test_a_launch_that_has_levelled_off_stays_there_and_a_line_goes_on():
    t = np.arange(24)
    y = np.stack([1000 / (1 + np.exp((10 - t) / 2)), 40.0 * (t + 1)], 1)
    y *= np.random.default_rng(0).lognormal(0, 0.03, y.shape)
    assert gm.fit_auto(y, 12).forecast()["mean"][[11, 23]].tolist() == pytest.approx(
        [1000, 1440], rel=0.12
    )


def test_a_peak_on_a_fixed_date_is_kept_across_leap_years():
    days = pd.date_range("2019-06-01", "2024-12-10")
    y = 200 + 400 * ((days.month == 12) & (days.day == 24))
    fit = gm.fit_auto(pd.Series(y + np.random.default_rng(0).normal(0, 8, len(y)), days), 15)
    assert fit.forecast()["mean"][-3:].tolist() == pytest.approx([200, 600, 200], abs=30)
    assert not fit.series.outliers.any()


def test_a_season_is_used_from_a_cycle_and_a_half_and_else_named():
    y = pd.Series(
        100.0 + 300 * (np.arange(18) % 12 == 2), pd.period_range("2020-01", "2021-06", freq="M")
    )
    y += np.random.default_rng(0).normal(0, 3, 18)
    assert gm.fit_auto(y, 9).forecast()["mean"].iloc[-1] == pytest.approx(400, abs=60)
    assert "The season of 12 steps is not used" in str(gm.fit_auto(y[:17], 9))


def test_an_effect_that_the_data_hardly_show_widens_the_interval():
    price = np.r_[np.where(np.arange(60) % 20 < 10, 10, 9.95), 10, 8]
    sales = np.r_[100 + np.random.default_rng(0).normal(0, 5, 60), np.nan, np.nan]
    fit = gm.fit_auto(pd.DataFrame({"sales": sales, "price": price}), inputs="price")
    ahead, error = fit.forecast(), fit.effects().standard_error.item()
    assert error == pytest.approx(5 / (0.025 * 60**0.5), rel=0.4)  # as in least squares
    assert ahead["std"][0] < 8 and ahead["std"][1] > error
    assert ahead["q0.025"][1] < 100 < ahead["q0.975"][1]


def test_the_forecast_is_the_same_in_any_units():
    y = sample(ZOO[1][2], 1, seeds=[0])[0]["seasonal 0"].dropna().to_numpy()
    units = np.array([1e-100, 1, 1e100])
    found = gm.fit_auto(y[:, None] * units, 4, season=12).forecast().iloc[:, -7:].to_numpy()
    small, usual, large = found.reshape(3, -1) / units[:, None]
    assert small == pytest.approx(usual, rel=0.02) and large == pytest.approx(usual, rel=0.02)
