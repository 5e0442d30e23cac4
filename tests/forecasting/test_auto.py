"""`gm.fit_auto` on the kinds of series that it promises to handle."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchgm as gm
from torchgm.nn._auto import backtest
from torchgm.nn._auto.blend import KNOTS, Blend, Shape
from torchgm.nn._auto.history import History
from torchgm.nn._auto.record import Origins

STEPS, HORIZON = 72, 8
T = np.arange(STEPS + HORIZON)
SEASON = np.array([3.0, -1, -4, 2])[T % 4]
NOISE = np.random.default_rng(0).normal(size=(4, len(T)))
TRUTH = {
    "additive": 50 + 0.5 * T + 2 * SEASON,
    "growing": 20 * np.exp(0.03 * T + SEASON / 15),
    "signed": 0.0 * T + SEASON,
}


def table():
    columns = {
        "additive": TRUTH["additive"] + NOISE[0],
        "growing": TRUTH["growing"] * np.exp(0.02 * NOISE[1]),
        "signed": TRUTH["signed"] + NOISE[2],
        "falling": np.maximum(75 - T + NOISE[3], 0.5),
        "counts": np.random.default_rng(1).poisson(0.4, len(T)),
        "constant": 7 + 0.0 * T,
        "line": 1.0 + 2 * T,
        "short": np.where(T >= STEPS - 3, T - 60.0, np.nan),
        "single": np.where(T == STEPS - 1, 5.0, np.nan),
    }
    columns["spiked"] = columns["additive"] + 500 * (T == STEPS - 3)
    columns["gappy"] = np.where((T % 7 == 3) | (abs(T - 30) < 6), np.nan, columns["additive"])
    columns["moved"] = 1e9 + 1e3 * columns["signed"]
    return pd.DataFrame(columns, pd.period_range("2000Q1", periods=len(T), freq="Q"))[:STEPS]


@pytest.fixture(scope="module")
def fit():
    return gm.fit_auto(table(), HORIZON)


@pytest.fixture(scope="module")
def ahead(fit):
    return dict(list(fit.forecast().groupby("series")))


def test_forecasts_find_the_truth(ahead):
    same = {"spiked": "additive", "gappy": "additive"}
    for name, truth in ({name: name for name in TRUTH} | same).items():
        future = TRUTH[truth][STEPS:]
        tolerance = 0.04 * future if name == "growing" else 1
        assert (abs(ahead[name]["q0.5"] - future) < tolerance).all(), name
        assert ((ahead[name]["q0.1"] < future) & (future < ahead[name]["q0.9"])).all(), name
    assert ahead["additive"]["std"].between(0.8, 1.8).all()
    assert np.allclose((ahead["moved"]["q0.5"] - 1e9) / 1e3, ahead["signed"]["q0.5"], atol=0.3)


def test_every_forecast_is_finite_and_ordered(fit):
    found = fit.forecast(40).iloc[:, 3:].to_numpy()
    assert np.isfinite(found).all() and (np.diff(found[:, 2:]) >= 0).all()


def test_degenerate_series(fit, ahead):
    assert (ahead["constant"][["mean", "q0.025", "q0.975"]] == 7).all(axis=None)
    assert np.allclose(ahead["line"]["q0.9"], 1 + 2 * T[STEPS:], atol=1e-2)
    assert (ahead["short"]["q0.5"] == 11).all() and (ahead["short"]["q0.9"] > 12).all()
    assert (ahead["single"]["q0.5"] == 5).all() and (ahead["single"]["std"] > 4).all()
    treated = fit.series.treatment[fit.series.treatment != ""].to_dict()
    assert treated == {
        "counts": "intermittent",
        "constant": "constant",
        "short": "too_short",
        "single": "too_short",
    }


def test_no_quantile_is_negative_unless_the_history_is_or_the_user_allows_it(ahead):
    assert [name for name, x in ahead.items() if x["q0.025"].min() < 0] == ["signed"]
    lifted = gm.fit_auto(table().falling, HORIZON, allow_negative=True).forecast()
    assert lifted["q0.5"].iloc[-1] < 0 == ahead["falling"]["q0.5"].iloc[-1]


def test_counts_keep_their_mean_and_have_whole_quantiles(ahead):
    counts = ahead["counts"]
    assert counts["mean"].mean() == pytest.approx(table().counts.mean(), abs=0.15)
    assert (counts["q0.5"] == 0).all() and counts["q0.975"].isin([2, 3]).all()


def test_a_short_intermittent_series_is_forecast_by_its_mean():
    found = gm.fit_auto(np.array([0, 0, 3, 0.0]), 2)
    ahead = found.forecast()
    assert np.allclose(ahead["mean"], 0.75, atol=0.02) and (ahead["q0.975"] >= 3).all()
    assert found.message == "Fitted 0 of 5 candidates."


def test_the_summary_says_what_was_chosen(fit):
    weights = fit.candidates.weight.unstack()
    assert weights.loc["growing"].filter(like="log_").sum() > 0.9
    assert weights.loc["signed"].filter(like="log_").sum() == 0
    assert fit.series.outliers[fit.series.outliers > 0].to_dict() == {"spiked": 1}
    for words in "mean weight", "Constant, and forecast as such: 'constant'", "outliers: 1 value":
        assert words in str(fit)
    record = fit.to_dict()
    assert record["log_likelihood"] is None and record["horizon"] == HORIZON
    assert np.isnan(fit.parameter_table().estimate["signed", "log_drift.noise.variance"])


def test_the_past_is_described(fit):
    total = fit.components().groupby(["series", "time"], sort=False)["mean"].sum().to_numpy()
    smooth = fit.smooth()
    assert set(smooth.series[smooth["q0.025"] < 0]) == {"signed"}
    seen = smooth.observed.notna()
    assert np.allclose(total[seen], smooth.observed[seen])
    assert np.allclose(
        smooth["mean"][smooth.series == "gappy"], TRUTH["additive"][:STEPS], atol=1.5
    )
    assert fit.residuals().groupby("series").residual.std()["additive"] == pytest.approx(1, abs=0.2)


def test_a_series_is_forecast_the_same_alone_and_padded():
    long = table()[["additive", "growing"]].melt(var_name="shop", ignore_index=False)
    long = long[(long.shop == "additive") | (long.index.year < 2010)].rename_axis("t").reset_index()
    together = gm.fit_auto(long, 4, id="shop").forecast()
    alone = gm.fit_auto(long[long.shop == "growing"], 4, id="shop").forecast()
    assert np.allclose(together.iloc[4:, 3:], alone.iloc[:, 3:], rtol=1e-3)  # the fits are loose


def test_new_data_are_weighed_anew(fit):
    found = fit.apply(table().assign(growing=lambda x: x.growing - 30))
    assert found.candidates.weight["growing"].filter(like="log_").sum() == 0
    assert np.isfinite(found.forecast()["mean"]).all()


def test_inputs_explain_spikes_and_move_the_forecast():
    offer = (T % 15 == 14).astype(float)
    sales = np.where(T < STEPS, 100 + 80 * offer + NOISE[0], np.nan)
    found = gm.fit_auto(pd.DataFrame({"sales": sales, "offer": offer}), inputs="offer")
    assert found.horizon == HORIZON and not found.series.outliers.any()
    assert np.allclose(found.forecast()["q0.5"], 100 + 80 * offer[STEPS:], atol=2)


def test_a_long_season_is_followed_in_detail():
    pattern = 10 * np.random.default_rng(2).normal(size=30)
    y = np.tile(pattern, 6) + np.random.default_rng(3).normal(size=180)
    found = gm.fit_auto(y, 30, season=30).forecast()
    assert np.abs(found["q0.5"] - pattern).mean() < 1


@pytest.mark.parametrize("name", ["damped", "level_ar", "seasonal_arima"])
@torch.no_grad()
def test_one_filter_gives_the_exact_forecasts_from_every_origin(fit, name, monkeypatch):
    model, y = fit.model.candidates[name].select([0]), fit._y[:1]
    origins = Origins(History(y, None, [4], 5).plain, torch.tensor([STEPS]), 5, 4)
    monkeypatch.setattr(origins, "trial", lambda *found: found)
    means, stds, (mean, *_) = backtest.backtest(model, origins)
    for back in 40, 20, 0:
        law = model.forecast(y[:, : STEPS - back], 5).observations
        assert_close(means[:, -1 - back], law.mean[..., 0])
        assert_close(stds[:, -1 - back, 0], law.stddev[:, 0, 0])
    assert_close((mean, stds[:, -1]), (law.mean[..., 0], law.stddev[..., 0]))


def test_only_the_last_steps_of_a_long_series_are_read():
    y = torch.arange(18.0).reshape(3, 6, 1)
    y[1, 4:] = y[2, :4] = torch.nan
    history = History(y, y.nan_to_num() ** 2, [])
    recent, lengths = history.plain.last(3, history.ends)
    assert recent.z[..., 0].nan_to_num().tolist() == [[3, 4, 5], [7, 8, 9], [16, 17, 0]]
    assert lengths.tolist() == [3, 3, 2]
    assert_close(recent.inputs[:, :2], recent.z[:, :2] ** 2)


@pytest.mark.parametrize(
    "floor, chance, mean, square",
    [(-np.inf, 1, 0, 1), (0, 1, (2 * np.pi) ** -0.5, 0.5), (0, 0.2, 0.2 / (2 * np.pi) ** 0.5, 0.1)],
)
def test_a_blend_has_the_moments_of_its_quantiles(floor, chance, mean, square):
    fields = [KNOTS], float(chance), float(floor), False
    law = Blend(Shape(*map(torch.tensor, fields)), torch.float64)
    found = law.mean.item(), (law.variance + law.mean**2).item()
    assert found == pytest.approx((mean, square), abs=1e-3)
    assert law.quantile(1 - chance / 10).item() == pytest.approx(1.2816, abs=1e-3)


def test_the_module_trains_and_forecasts_by_itself():
    y = torch.tensor(table().additive.to_numpy(), dtype=torch.float32)[:, None]
    model = gm.nn.Auto(period=4).initialize(y)
    model(y).backward()
    assert all(raw.grad.isfinite().all() for raw in model.parameters())
    law = model.forecast(y, 3).observations
    assert law.mean.dtype == torch.float32 and law.rsample([5]).shape == (5, 3, 1)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda y: gm.fit(gm.nn.Auto(), y), "call gm.fit_auto"),
        (lambda y: gm.fit_auto(y, 0), "horizon must be a whole number"),
        (lambda y: gm.fit_auto(y, allow_negative="yes"), "allow_negative must be one of"),
        (lambda y: gm.fit_auto(1e-200 * y), "change its units"),
        (lambda _: gm.nn.Auto(period=1), "period must be a number of steps"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.arange(9.0))
