"""`MarkovSwitching` and `SwitchingSSM`, against statsmodels, enumeration and simulation."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp
from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds, inf, ogap
from torch.testing import assert_close

import torchgm as gm
from tests.nn.families import shaken
from tests.regimes.enumeration import log_chances
from tests.training.support import train
from torchgm._engines import dispatch
from torchgm.nn import MarkovSwitching, SwitchingSSM

TIGHT = {"rtol": 1e-9, "atol": 1e-9}
GNP, RATE = np.array(rgnp), np.array(fedfunds)
RULE = pd.DataFrame({"t": range(223), "y": RATE[3:], "gap": ogap[3:], "inf": inf[3:]}).fillna(0)
PUBLISHED = {
    "hamilton": (-181.26339, (2, 4), GNP),
    "mean": (-508.63592, (2,), RATE),
    "lag": (-264.71069, (2, 1, ("intercept", "ar")), RATE),
    "three": (-182.27188, (3, 1, ("intercept", "ar", "coefficients")), RULE),
}


def peer(name, x):
    """statsmodels' model, and our estimates in its order."""
    chances = x["chances"].T[:-1].flatten()
    if name == "hamilton":
        model = MarkovAutoregression(GNP, 2, 4, switching_ar=False)
        return model, [chances, x["mean"], x["variance"][None], x["ar"]]
    if name == "mean":
        return MarkovRegression(RATE, 2), [chances, x["mean"], x["variance"][None]]
    slopes = [x["ar"].flatten(), *(x["coefficients"].T if name == "three" else [])]
    model = MarkovRegression(RATE[1:], 2, exog=RATE[:-1])
    if name == "three":
        model = MarkovRegression(RATE[4:], 3, exog=np.c_[RATE[3:-1], ogap[4:], inf[4:]])
    return model, [chances, x["intercept"], *slopes, x["variance"][None]]


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_maxima_from_the_default_start(name):
    maximum, arguments, data = PUBLISHED[name]
    options = {"time": "t", "inputs": ["gap", "inf"]} if name == "three" else {}
    fit = gm.fit(MarkovSwitching(*arguments, input_dim=2 * bool(options)), data, **options)
    assert maximum - 1e-3 < fit.log_likelihood < maximum + (5 if options else 1e-3)
    model, parts = peer(name, fit.parameters)
    theirs = model.smooth(torch.cat(parts).numpy(), cov_type="approx" if name == "mean" else "none")
    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-8)
    assert (fit.num_observations, fit.bic) == (theirs.nobs, pytest.approx(theirs.bic))
    expected = theirs.smoothed_marginal_probabilities
    assert (
        abs(fit.regimes().iloc[-len(expected) :, -arguments[0] :] - expected).max(axis=None) < 1e-8
    )
    assert fit.parameters["duration"].tolist() == pytest.approx(theirs.expected_durations)
    assert (parts[1].diff() > 0).all()
    if name == "mean":
        assert torch.cat(peer(name, fit.standard_errors)[1]).tolist() == pytest.approx(
            theirs.bse, rel=1e-3
        )


def enumerated(model, y, inputs):
    """Each sequence's weight given `y`, and the errors that the model's equation leaves."""
    K, p, m, x = model.regimes, model.order, model.obs_dim, model.estimates()
    paths = torch.tensor([*itertools.product(range(K), repeat=len(y))])

    def at(name, *shape):
        own = name.replace("factor", "variance") in model.switching
        return x[name].reshape(K if own else 1, *shape)[paths * own]

    level = at("mean" if "mean" in x else "intercept", m)
    level = level + (at("coefficients", m, -1) @ inputs[..., None])[..., 0]
    past, errors = y.nan_to_num() - level * ("mean" in x), y.nan_to_num() - level
    for i in range(p):
        errors = errors - (at("ar", p, m, m)[:, :, i] @ past.roll(i + 1, 1)[..., None])[..., 0]
    cov = at("variance", 1, 1) if m == 1 else at("factor", m, m) @ at("factor", m, m).mT
    joint = log_chances(x["chances"][None], paths)
    for t in range(p, len(y)):
        if not y[t - p : t].isnan().any() and (seen := ~y[t].isnan()).any():
            law = torch.distributions.MultivariateNormal(
                errors[:, t, seen], cov[:, t, seen][..., seen]
            )
            joint = joint + law.log_prob(y.new_zeros(int(seen.sum())))
    return joint.logsumexp(0), torch.einsum(
        "s,stk->tk", joint.softmax(0), torch.eye(K).to(y)[paths]
    )


FORMS = [
    (2, 2, ("mean", "ar", "coefficients", "variance"), 2),
    (3, 2, ("mean",), 1),
    (3, 1, ("intercept", "ar", "variance"), 1),
    (2, 0, ("variance",), 2),
]


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("K", "order", "switching", "m"), FORMS)
def test_the_sum_matches_enumeration(K, order, switching, m, compiled, monkeypatch):
    y, inputs = torch.randn(7, m, dtype=torch.float64), torch.randn(7, 2, dtype=torch.float64)
    model = MarkovSwitching(K, order, switching, obs_dim=m, input_dim=2)
    model = shaken(model, torch.randn(40, m).double(), torch.randn(40, 2))
    y[3, 0] = math.nan
    if not compiled:
        monkeypatch.setattr(dispatch, "over_regimes", lambda *_: None)
    value, probabilities = enumerated(model, y, inputs)
    assert_close(model.regime_probabilities(y, inputs=inputs), probabilities, **TIGHT)
    raws, found = [*model.parameters()], []
    for x in model(y, inputs=inputs), value:
        first = torch.autograd.grad(x, raws, retain_graph=True)
        square = sum(g.square().sum() for g in torch.autograd.grad(x, raws, create_graph=True))
        found.append((x, first, torch.autograd.grad(square, raws)))
    assert_close(*found, **TIGHT)


def hamilton(**options):
    values = {"chances": [[0.8, 0.2], [0.1, 0.9]], "mean": [-2.0, 1.0], "ar": [0.5, -0.2]}
    return MarkovSwitching(
        2, 2, ("mean", "variance"), frozen=values | {"variance": [1, 0.25]}, **options
    ).double()


def simulated(series, steps):
    """From `hamilton`, by its equation."""
    regime, d, y = torch.ones(series, dtype=torch.bool), torch.zeros(2, series), []
    for _ in range(steps + 20):
        regime = torch.rand(series) < torch.where(regime, 0.9, 0.2)
        noise = torch.randn(series) * torch.where(regime, 0.5, 1)
        d = torch.stack([0.5 * d[0] - 0.2 * d[1] + noise, d[0]])
        y.append(d[0] + torch.where(regime, 1, -2))
    return torch.stack(y[20:], 1)[..., None].double()


def test_forecasts_cover_and_residuals_are_normal():
    y = simulated(1000, 19)
    past = y[:, :12].clone()
    past[::3, -1] = past[::5, -2] = math.nan
    low, high = hamilton().forecast(past, 7).observations[:, ::3].quantile([0.1, 0.9])
    for outside in y[:, 12::3] < low, y[:, 12::3] > high:
        assert outside.double().mean(0).flatten().tolist() == pytest.approx([0.1] * 3, abs=0.025)
    z = hamilton().residuals(y)
    assert z[:, :2].isnan().all()
    assert [z[:, 4:].pow(i).mean().item() for i in (1, 2, 4)] == pytest.approx([0, 1, 3], abs=0.1)


def test_a_forecast_after_a_gap_is_a_longer_one():
    y = simulated(2, 12)
    gap = y.clone()
    gap[0, -2:] = math.nan
    found = hamilton().forecast(gap, 2).observations
    for row, expected in enumerate(
        [hamilton().forecast(y[0, :-2], 4), hamilton().forecast(y[1], 2)]
    ):
        law = expected.observations[-2:]
        assert_close((found.mean[row], found.variance[row]), (law.mean, law.variance), **TIGHT)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nothing_underflows(dtype):
    """Regime 1 is left for regime 2 alone, so the outlier must be explained by regime 0."""
    chances = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0.1, 0, 0.9]]
    model = MarkovSwitching(
        3, frozen={"chances": chances, "variance": 1}, values={"mean": [0, 60, 500]}
    ).to(dtype)
    y = torch.zeros(100_000, 1, dtype=dtype)
    y[500] = 60
    value = model(y)
    expected = 99_999 * math.log(0.9) - math.log(3) - 1800 - 50_000 * math.log(2 * math.pi)
    assert value.item() == pytest.approx(expected, rel=1e-6 if dtype == torch.float32 else 1e-10)
    assert torch.autograd.grad(value, model.mean.raw)[0].tolist() == pytest.approx([60, 0, 0])
    assert model.regime_probabilities(y)[:, 0].min() == 1
    one = y.new_ones(1, 1)
    sensors = [gm.LinearGaussian(0 * one, one, mean) for mean in model.mean.value[:, None]]
    ssm = gm.JumpMarkov(
        y.new_tensor(chances), gm.Gaussian(one[0], one), gm.LinearGaussian(one, one), sensors
    )
    assert_close(ssm.log_prob(y), value)


def test_a_collapsed_regime_is_named():
    y = np.random.default_rng(0).normal(3, 1, 120)
    y[40:70] = 0
    with pytest.warns(gm.ConvergenceWarning, match="Regime 0 has shrunk"):
        assert gm.fit(MarkovSwitching(2, 0, ("mean", "variance")), y).stop_reason == "collapsed"


def test_a_noise_that_all_regimes_lose_is_a_collapse_too():
    with pytest.warns(gm.ConvergenceWarning, match="Every regime"):
        gm.fit(MarkovSwitching(2), np.arange(40) // 20 + 0.0, max_steps=30)


def test_units_and_other_series_change_nothing():
    y = torch.tensor(np.stack([RATE, 1e6 - 50 * RATE]))[..., None]
    fit = gm.fit(MarkovSwitching(2, 1, ("intercept", "variance"), num_series=2), y)
    first, second = fit.series.log_likelihood
    assert first == pytest.approx(second + 225 * math.log(50), abs=1e-4)
    assert (fit.parameters["intercept"].diff() > 0).all() and len(fit.regimes()) == 452


def test_ljung_box_deducts_the_free_lags():
    fit = gm.fit(MarkovSwitching(2, 3, frozen={"ar": [None, 0, None]}), GNP)
    expected = acorr_ljungbox(fit.residuals().residual.dropna(), [10], model_df=2).lb_pvalue
    assert fit.residual_checks.ljung_box_p.item() == pytest.approx(expected.item())


def test_values_after_gaps_do_not_count():
    y = np.where(np.arange(20) % 5 == 4, np.nan, GNP[:20])
    with pytest.warns(gm.ConvergenceWarning, match="too_short"):
        fit = gm.fit(MarkovSwitching(2, 3), y, max_steps=3)
    assert fit.num_observations == 4 and fit.parameters["variance"] > np.nanvar(y) / 2


@pytest.mark.filterwarnings("ignore::torchgm.ConvergenceWarning")
def test_a_switching_ssm_starts_from_data_full_of_gaps():
    y = np.where(np.arange(len(RATE)) % 3, RATE, np.nan)
    fit = gm.fit(SwitchingSSM(2, 1, 1), y, max_steps=40)
    assert fit.log_likelihood > gm.fit(gm.nn.ARIMA((1, 0, 0)), y).log_likelihood


def test_given_values_fix_the_labels():
    fit = gm.fit(MarkovSwitching(2, frozen={"mean": [9.556793, None]}), RATE)
    assert fit.parameters["mean"].tolist() == pytest.approx([9.556793, 3.70877], abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((2, 1, ("mean", "intercept")), {}, "keep one"),
        ((2, 0, "ar"), {}, "order is 0"),
        ((2, 0, "level"), {}, "each of switching"),
        ((2, 0, ()), {}, "each of switching"),
        ((3, 12), {}, "lower the order"),
        ((2,), {"values": {"chances": [[0.9, 0.2], [0.5, 0.5]]}}, "sum of one"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        MarkovSwitching(*arguments, **options)


@pytest.mark.filterwarnings("ignore::torchgm.ConvergenceWarning")
def test_a_switching_ssm_learns_which_way_a_point_turns():
    identity = torch.eye(2, dtype=torch.float64)
    turns = [(x * identity.flip(0) * torch.tensor([1, -1])).matrix_exp() for x in (0.4, -0.4)]
    moves = [gm.LinearGaussian(0.98 * x, 0.1 * identity) for x in turns]
    laws = gm.Gaussian(identity[0], identity), moves, gm.LinearGaussian(identity, 0.1 * identity)
    regimes, _, y = (truth := gm.JumpMarkov(0.05 + 0.9 * identity, *laws)).simulate(50, (8,))
    fit = gm.fit(SwitchingSSM(2, 2, 2), y, max_steps=60)
    assert fit.log_likelihood > truth.log_prob(y).sum()
    assert abs((fit.regimes().likeliest == regimes.flatten().numpy()).mean() - 0.5) > 0.4


def test_the_command_finds_the_recessions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = "model=markov_switching model.order=1 model.switching=intercept"
    train("data=macrodata", "data.columns=[unemp]", *model.split())
    table = pd.read_csv("run/regimes.csv", index_col=0)
    assert list(table) == ["likeliest", "regime_0", "regime_1"]
    assert table.regime_1[["1970Q2", "1975Q1", "1980Q2", "1982Q1", "2009Q1"]].min() > 0.9
    assert table.regime_1[["1965Q1", "1977Q1", "1988Q1", "1998Q1", "2005Q1"]].max() < 0.1
    legend = gm.load("run").apply().plot().legends[0]
    assert "chance of regime 1" in [x.get_text() for x in legend.get_texts()]
