"""Effects, outliers, totals, imputed values, impacts and impulse responses."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

import torchgm as gm
from tests import oracle
from torchgm import nn
from torchgm._data import embedded

NILE = {"noise.variance": 15099.0, "level.variance": 1469.1}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def dense(fit, y, inputs=None, until=None):
    """The oracle's law of all of `y`, `[T, m]`, given its first `until` steps."""
    ssm = fit.model.distribution(inputs=inputs)
    first, move, see = ssm.initial, ssm.transition, ssm.observation
    parts = {"y": torch.as_tensor(y), "mean": first.mean, "flat_basis": first.flat_basis}
    parts |= {"Phi": move.matrix, "u": move.offset, "C": see.matrix, "d": see.offset}
    for name, x in {
        "cov_sqrt": first.cov_sqrt,
        "Q_sqrt": move.noise_sqrt,
        "R_sqrt": see.noise_sqrt,
    }.items():
        parts[name] = torch.nn.functional.pad(x, (0, x.shape[-2] - x.shape[-1]))
    with torch.no_grad():
        return oracle.condition(next(oracle.each_series(parts)), until)


def shop(rng, steps=90):
    table = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=steps)})
    table["price"], table["offer"] = rng.normal(size=steps), rng.random(steps).round()
    signal = 3 - 0.2 * table.price + 0.3 * table.offer
    return table.assign(sales=np.exp(signal + rng.normal(0, 0.1, steps)).round())


@pytest.mark.parametrize("log", [False, True])
def test_effects_are_those_of_least_squares(rng, log):
    table = shop(rng)
    fit = gm.fit(nn.Structural(None, input_dim=2, log=log), table, inputs=["price", "offer"])
    x, y = np.c_[table.price, table.offer, np.ones(90)], np.log(table.sales) if log else table.sales
    slopes, squares, *_ = np.linalg.lstsq(x, y)
    errors = np.sqrt(squares / 90 * np.linalg.inv(x.T @ x).diagonal())
    found = fit.effects()
    assert list(found.input) == ["price", "offer"] and ("percent" in found) == log
    assert_allclose(found.estimate, slopes[:2], 1e-5)
    assert_allclose(found["q0.975"], (slopes + 1.959964 * errors)[:2], 1e-5)
    if log:
        assert_allclose(found["percent_q0.025"], 100 * np.expm1(found["q0.025"]))
    assert "regression.coefficients[offer]" in str(fit)
    assert "regression.coefficients[1]" in fit.parameter_table().index
    assert [x.get_text() for x in fit.plot_effects().axes[0].get_yticklabels()] == [
        "price",
        "offer",
    ]


def test_an_exposure_has_no_effect_of_its_own(rng):
    model = nn.Structural(None, input_dim=2, family="poisson", exposure=True)
    found = gm.fit(model, shop(rng).assign(price=2.0), inputs=["offer", "price"]).effects()
    assert list(found.input) == ["offer"]
    assert found["percent_q0.025"][0] < 100 * np.expm1(0.3) < found["percent_q0.975"][0]


def test_holidays_have_effects_by_name_in_each_series(rng):
    days = pd.date_range("2019-01-01", periods=740)
    table = pd.DataFrame({"a": 0, "b": 0, "price": rng.normal(size=740)}, days)
    for name, size in {"a": 20, "b": -20}.items():
        christmas = (days.month == 12) & (days.day == 25)
        table[name] = 3 * table.price + size * christmas + rng.normal(size=740)
    fit = gm.fit(nn.Structural("level", input_dim=1), table, inputs="price", holidays="US")
    found = fit.effects().set_index(["input", "series"]).estimate
    assert_allclose(found["Christmas Day"], [20, -20], atol=2.5)
    assert_allclose(found["price"], 3, atol=0.1)
    assert "regression.coefficients[price]" in str(fit)
    quiet = pd.Series(np.arange(740) % 2 * 1.0, days).mask(christmas, 0.5)
    named = pd.DataFrame({"date": days[christmas], "name": "Christmas"})
    found = gm.fit(nn.Structural("level"), quiet, holidays=named).effects()
    assert (found.note == "at boundary").all() and found["q0.975"].isna().all()


@pytest.mark.parametrize("end", ["2023-03-25 20:00", "2023-10-28 20:00"])
def test_a_total_counts_the_hours_of_the_forecast_when_the_clocks_change(rng, end):
    hours = pd.date_range(end=end, periods=72, freq="h", tz="Europe/Berlin")
    fit = gm.fit(nn.Structural("level"), pd.Series(rng.normal(9, 1, 72), hours))
    total, ahead = fit.total(12), fit.forecast(12)
    assert total["mean"].item() == pytest.approx(ahead["mean"].sum()) and total.steps.item() == 12
    assert total.iloc[0, 0] == ahead.iloc[-1, 0]


def test_joint_models_name_their_columns(rng):
    table = pd.DataFrame(rng.normal(size=(80, 3)), columns=["gdp", "jobs", "oil"])
    table["jobs"] += 5 * table.oil
    fit = gm.fit(nn.VAR(2, input_dim=1), table, inputs="oil")
    assert "var.ar[0, gdp, jobs]" in str(fit) and "coefficients[jobs, oil]" in str(fit)
    assert fit.effects().set_index("column").estimate.round().to_dict() == {"gdp": 0, "jobs": 5}
    assert "factors.loadings[oil, 0]" in str(gm.fit(nn.DynamicFactor(3), table))


def test_the_nile_has_the_scores_of_statsmodels():
    fit = gm.fit(nn.Structural("level"), embedded("nile"))
    assert fit.outliers()[["year", "kind"]].values.tolist() == [[1899, "level"]]
    fit = gm.fit(nn.Structural("level", frozen=NILE), embedded("nile"))
    found = fit.outliers(threshold=3)
    assert found[["year", "kind"]].values.tolist() == [[1899, "level"], [1913, "outlier"]]
    assert_allclose(found["size"], [-315.74, -406.02], atol=0.006)
    assert_allclose(found.score, [-3.2337, -3.0390], atol=6e-5)
    lines = fit.plot_outliers(threshold=3).axes[0].lines
    assert lines[1].get_xydata().tolist() == [[1913, 456]] and lines[3].get_xdata()[0] == 1899


@pytest.mark.parametrize("units", [1e-6, 1e8])
def test_events_close_together_are_those_of_generalised_least_squares(rng, units):
    t = np.arange(80)
    x = np.c_[t == 30, t >= 32, (t - 50).clip(0)].astype(float)
    y = units * (x @ [12, -9, 2] + rng.normal(size=80))[:, None]
    y[[5, 31]] = np.nan
    frozen = {"noise.variance": units**2, "level.variance": 0.01 * units**2}
    found = gm.fit(nn.Structural("level", frozen=frozen), y).outliers().sort_values("step")
    assert list(found.kind) == ["outlier", "level", "slope"] and list(found.step[:2]) == [31, 33]
    seen, x[:, 2] = np.isfinite(y[:, 0]), (t + 1 - found.step.iloc[2]).clip(0)
    x = np.c_[x, np.ones(80)][seen]
    weights = np.linalg.inv((np.eye(80) + 0.01 * np.minimum.outer(t, t))[seen][:, seen])
    cov = np.linalg.inv(x.T @ weights @ x)
    sizes = cov @ x.T @ weights @ y[seen, 0]
    assert_allclose(found["size"], sizes[:3], 1e-6)
    assert_allclose(found.score, (sizes / units / cov.diagonal() ** 0.5)[:3], 1e-6)


def test_a_step_beside_a_fitted_mean_has_its_whole_size(rng):
    y = rng.normal(size=(150, 2))
    y[70:, 1] += 2.5
    found = gm.fit(nn.VAR(2, frozen={"var.ar": torch.zeros(1, 2, 2)}), y).outliers()
    assert found[["step", "kind"]].values.tolist() == [[71, "level"]]
    assert found["size"][0] == pytest.approx(y[70:, 1].mean() - y[:70, 1].mean(), abs=0.05)


def test_a_kink_that_the_trend_would_absorb_is_found(rng):
    y = rng.normal(size=(10, 200, 1)) + 0.3 * (np.arange(200)[:, None] - 120).clip(0)
    fit = gm.fit(nn.Structural(num_series=10), y)
    found = fit.outliers().query("kind == 'slope' and 115 < step < 127")
    assert len(found) >= 8 and found["size"].between(0.2, 0.4).all()
    assert fit.outliers(threshold=2).score.abs().min() > 2


def test_clean_series_seldom_have_a_row_and_ragged_ones_keep_their_dates(rng):
    y = np.exp(0.1 * rng.normal(size=(60, 100, 1)) + rng.normal(0, 0.03, (60, 100, 1)).cumsum(1))
    y[0, 0], y[1, 79], y[1, 80:], y[2] = 3 * y[0, 0], y[1, 79] / 3, np.nan, 1
    with pytest.warns(gm.ConvergenceWarning):
        fit = gm.fit(nn.Structural("level", log=True, num_series=60), y)
    found = fit.outliers()
    assert sorted(found[["step", "kind"]][:2].values.tolist()) == [[1, "outlier"], [80, "outlier"]]
    assert len(found) <= 7 and 150 < found.percent.max() < 250
    assert len(fit.plot_outliers().axes) == found.series.nunique()


GAUSSIAN = {
    "seasonal": lambda: nn.Structural(period=4),
    "arima": lambda: nn.ARIMA((1, 1, 1), input_dim=1),
    "drifting": lambda: nn.Structural("level", input_dim=1, drifting=True),
    "var": lambda: nn.VAR(2, 2),
    "factor": lambda: nn.DynamicFactor(3),
}


@pytest.mark.parametrize("name", GAUSSIAN)
def test_totals_and_imputed_values_are_the_oracles(rng, name):
    model = GAUSSIAN[name]()
    m, k = model.obs_dim, model.input_dim
    y, x = rng.normal(size=(36, m)) + rng.normal(size=(36, 1)).cumsum(0), rng.normal(size=(36, k))
    y[[3, 17, 18], 0], y[30:] = np.nan, np.nan
    table = pd.DataFrame(np.c_[y, x], columns=[*"abc"[:m], *"x" * k])[: 36 if k else 30]
    with pytest.warns(gm.ConvergenceWarning):
        fit = gm.fit(model, table, inputs=["x"] * k or None, max_steps=3)
    law = dense(fit, y, torch.tensor(x) if k else None)
    found = fit.total(6)
    std = law.y_cov[30:, :, 30:].sum((0, 2)).diagonal().sqrt()
    assert_allclose(found[["mean", "std"]].T, [law.y_mean[30:].sum(0), std], 1e-7)
    assert_allclose(found["q0.9"], law.y_mean[30:].sum(0) + stats.norm.ppf(0.9) * std, 1e-7)
    found, variance = fit.impute(), oracle.per_step(law.y_cov).diagonal(0, 1, 2)
    assert_allclose(found["mean"], law.y_mean[: len(table)].ravel(), atol=1e-8)
    assert_allclose(found["std"] ** 2, variance[: len(table)].ravel(), atol=1e-8)


def test_a_total_on_the_log_scale_has_the_moments_of_a_sum_of_lognormals(rng):
    y = np.exp(rng.normal(0, 0.1, (40, 1)).cumsum(0) + rng.normal(0, 0.1, (40, 1)))
    fit, state = gm.fit(nn.Structural("level", log=True), y), torch.get_rng_state()
    law = dense(fit, np.r_[np.log(y), np.full((8, 1), np.nan)])
    cov = law.y_cov[40:, 0, 40:, 0]
    means, found = (law.y_mean[40:, 0] + cov.diagonal() / 2).exp(), fit.total(8)
    assert_allclose(found["mean"], means.sum(), 1e-9)
    assert_allclose(found["std"], (means @ cov.expm1() @ means).sqrt(), 0.03)
    assert found.equals(fit.total(8)) and torch.equal(state, torch.get_rng_state())


def test_counts_of_a_known_rate_have_poisson_totals_and_gaps(rng):
    y = rng.poisson(7, 40).astype(float)
    y[9] = np.nan
    fit = gm.fit(nn.Structural(None, family="poisson"), y)
    rate, gap = np.nanmean(y), fit.impute().iloc[9]
    assert_allclose(gap[["mean", "std"]].astype(float), [rate, rate**0.5], 1e-4)
    assert [gap["q0.025"], gap["q0.975"]] == list(stats.poisson(rate).ppf([0.025, 0.975]))
    assert_allclose(
        fit.total(5)[["q0.1", "q0.9"]].values[0], stats.poisson(5 * rate).ppf([0.1, 0.9]), atol=1
    )


def test_impact_has_the_intervals_of_a_regression(rng):
    table = shop(rng).drop(columns="offer")
    table.loc[60:, ["price", "sales"]] += [2, 5]
    table.loc[70, "sales"] = np.nan
    fit = gm.fit(nn.Structural(None, input_dim=1), table[:60], inputs="price")
    found, x = fit.impact(table), np.c_[table.price, np.ones(90)]
    slopes, squares, *_ = np.linalg.lstsq(x[:60], table.sales[:60])
    later = x[60:][table.sales[60:].notna()].sum(0)
    total = table.sales[60:].sum() - later @ slopes
    std = np.sqrt(squares[0] / 58 * (29 + later @ np.linalg.inv(x[:60].T @ x[:60]) @ later))
    assert list(found.day) == list(table.day[60:])
    assert_allclose(found.effect, table.sales[60:] - x[60:] @ slopes, atol=1e-4)
    last = found.iloc[-1]
    assert_allclose([last.total, last.percent], [total, 100 * total / (later @ slopes)], 1e-5)
    assert last["total_q0.975"] - total == pytest.approx(stats.t(58).ppf(0.975) * std, rel=0.025)
    pd.testing.assert_frame_equal(found, fit.impact(table[60:]))
    assert fit.plot_impact(table).axes[2].lines[0].get_ydata()[-1] == last.total
    for data, message in [
        (table[:60], "no value follows"),
        (table[65:], "go on at"),
        (table.assign(sales=table.sales + 1), "other values"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.impact(data)


@pytest.mark.parametrize("before", [0.0, 0.1])
def test_impact_refuses_an_input_whose_effect_the_fit_never_saw(rng, before):
    table = shop(rng).assign(offer=before)
    fit = gm.fit(nn.Structural("level", input_dim=2), table[:60], inputs=["price", "offer"])
    assert fit.impact(table).total.notna().all()
    table.loc[70:, "offer"] = 1
    with pytest.raises(ValueError, match="do not tell the effect of 'offer'"):
        fit.impact(table)


def test_impact_on_few_counts_has_a_percent_with_no_upper_end(rng):
    y = np.r_[rng.poisson(1, 40), 3.0]
    row = gm.fit(nn.Structural(None, family="poisson"), y[:40]).impact(y).iloc[0]
    assert row.percent == pytest.approx(100 * (3 / y[:40].mean() - 1), rel=0.02)
    assert row["percent_q0.975"] == np.inf


def test_impact_on_the_log_scale_is_in_the_units_of_the_data(rng):
    table = shop(rng)
    table.loc[60:, "sales"] *= 0.5
    model = nn.Structural("level", input_dim=2, log=True)
    last = gm.fit(model, table[:60], inputs=["price", "offer"]).impact(table).iloc[-1]
    assert last["percent_q0.025"] < -50 < last["percent_q0.975"] < -25


@pytest.mark.parametrize("orthogonal", [True, False])
def test_impulse_responses_are_those_of_statsmodels(rng, orthogonal):
    process = pytest.importorskip("statsmodels.tsa.vector_ar.var_model").VARProcess
    y = rng.normal(size=(81, 2)) @ [[1, 0.5], [0, 2]]
    fit = gm.fit(nn.VAR(2, 2), pd.DataFrame(y[1:] + 0.5 * y[:-1, ::-1], columns=["a", "b"]))
    theirs = process(
        *(
            x if x is None else fit.parameters[x].numpy()
            for x in ("var.ar", None, "var.noise.covariance")
        )
    )
    wanted = theirs.orth_ma_rep(5) if orthogonal else theirs.ma_rep(5)
    found = fit.impulse_responses(5, orthogonal=orthogonal)
    assert found.iloc[7, :3].tolist() == ["a", "b", 1]
    assert_allclose(found.estimate, wanted.T.ravel(), atol=1e-12)


def test_bands_of_correlated_columns_are_as_wide_as_those_of_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    macro = pd.read_csv(embedded("macrodata"))[["realgdp", "realcons", "realinv"]]
    y = 100 * np.diff(np.log(macro.to_numpy()), axis=0)
    found = gm.fit(nn.VAR(3, 2), y).impulse_responses(1).query("step == 1")
    wanted = 1.96 * sm.tsa.VAR(y).fit(2).irf(1).stderr(orth=True)[1].T.ravel()
    assert_allclose(found["q0.975"] - found.estimate, wanted, 0.15)
    assert_allclose(found.estimate - found["q0.025"], wanted, 0.15)


def test_a_factors_responses_are_those_of_statsmodels(rng):
    sm = pytest.importorskip("statsmodels.api")
    y = np.convolve(rng.normal(size=80), [1, 0.6], "same")[:, None] + rng.normal(size=(80, 3))
    fit = gm.fit(nn.DynamicFactor(3, order=2), y)
    values = [
        fit.parameters[x].ravel() for x in ("factors.loadings", "noise.variance", "factors.ar")
    ]
    theirs = sm.tsa.DynamicFactor(y, k_factors=1, factor_order=2)
    wanted = theirs.impulse_responses(torch.cat(values).numpy(), 4)
    assert_allclose(fit.impulse_responses(4).estimate, wanted.T.ravel(), atol=1e-12)
    assert_allclose(fit.plot_impulse_responses(4).axes[2].lines[1].get_ydata(), wanted[:, 2])


def test_a_factor_of_counts_moves_their_log_means(rng):
    y = rng.poisson(np.exp(2 + np.sin(np.arange(40))[:, None] * [0.5, 0.3]))
    fit = gm.fit(nn.DynamicFactor(2, family="poisson"), y)
    loadings, ar = (fit.parameters[f"factors.{name}"] for name in ("loadings", "ar"))
    assert_allclose(
        fit.impulse_responses(2).estimate, (loadings * ar[0] ** torch.arange(3)).ravel()
    )


def test_auto_answers_the_first_four_questions(rng):
    table = shop(rng).drop(columns="offer")
    table["sales"] = 50 - 4 * table.price + rng.normal(size=90)
    table.loc[40, "sales"] += 80
    table.loc[[20, *range(84, 90)], "sales"] = np.nan
    fit = gm.fit_auto(table, 6, inputs="price")
    assert fit.effects().estimate.item() == pytest.approx(-4, abs=0.4)
    found = fit.outliers()
    assert list(found.day) == [table.day[40]] and found["size"][0] == pytest.approx(80, abs=3)
    total, gap = fit.total().iloc[0], fit.impute().iloc[20]
    assert total["mean"] == pytest.approx(fit.forecast()["mean"].sum())
    assert total["q0.025"] < (50 - 4 * table.price[84:]).sum() < total["q0.975"]
    assert gap["mean"] == pytest.approx(50 - 4 * table.price[20], abs=1) and 0.8 < gap["std"] < 1.3
    with pytest.raises(ValueError, match="errors of the parameters"):
        fit.impact(table)


class Roots(nn.Structural):
    """Its `distribution` is that of the data's square roots."""

    def forward(self, y, **given):
        return super().forward(y.sqrt()) - (2 * y.sqrt()).log().nansum((-2, -1))

    def residuals(self, y, **given):
        return super().residuals(y.sqrt())

    def signal(self, y, **given):
        root = super().signal(y.sqrt())
        return gm.Gaussian(root.mean**2, 2 * root.mean[..., None] * root.cov_sqrt)


def test_what_cannot_be_answered_is_refused_with_a_reason(rng):
    y = rng.poisson(20, 30).astype(float)
    counts, own = (gm.fit(x, y) for x in (nn.Structural("level", family="poisson"), Roots("level")))
    for ask, message in [
        (counts.effects, r"no effects\(\): the model has no inputs"),
        (counts.outliers, "linear Gaussian"),
        (lambda: counts.outliers(threshold=-1), "threshold must"),
        (lambda: counts.impulse_responses(3), "VAR or a DynamicFactor"),
        (lambda: counts.total(0), "horizon"),
        (lambda: counts.total(2, quantiles=[2]), "quantiles must"),
        (lambda: counts.forecast(2, quantiles=0.9), "quantiles must be a list"),
        (lambda: counts.apply(y[:20]).impact(y), "errors of the parameters"),
        (own.outliers, "not that of a distribution"),
        (own.impute, "not that of a distribution"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


def test_fit_names_a_component_and_a_random_forward(rng):
    class Noisy(nn.Structural):
        def forward(self, y, **given):
            return super().forward(y + torch.randn_like(y), **given)

    with pytest.raises(TypeError, match="Matern is a component.*GaussianProcess"):
        gm.fit(nn.Matern(), rng.normal(size=30))
    torch.manual_seed(0)
    with pytest.warns(gm.ConvergenceWarning, match="forward is random even in eval mode"):
        gm.fit(Noisy("level"), rng.normal(size=30))
