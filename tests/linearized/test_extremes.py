"""Values that are very large, or zero for long."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchgm as gm
from torchgm._linearized.solver.densities import Observed
from torchgm.nn import Structural


def outbreak():
    rate = 200 * np.exp(-(((np.arange(100) - 20) / 6) ** 2))
    return torch.tensor(np.random.default_rng(0).poisson(rate), dtype=torch.float64)[:, None]


def test_log_densities_are_those_of_scipy():
    y = torch.tensor([0, 1, 7, 60, 500], dtype=torch.float64)
    logits = torch.linspace(-3, 2, 5).double()
    p = logits.sigmoid()
    for law, wanted in [
        (D.Poisson(y + p), stats.poisson(y + p)),
        (D.Binomial(500, logits=logits), stats.binom(500, p)),
        (D.NegativeBinomial(2.5, logits=logits), stats.nbinom(2.5, 1 - p)),
    ]:
        assert Observed(y).log_density(law).numpy() == pytest.approx(wanted.logpmf(y), rel=1e-11)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson"},
        {"family": "negative_binomial"},
        {"family": "binomial", "trials": 10**9},
    ],
)
def test_counts_of_tens_of_millions_converge(options):
    rng = np.random.default_rng(0)
    y = rng.poisson(3e7 * np.exp(rng.normal(0, 0.05, 100).cumsum())).astype(float)
    fit = gm.fit(Structural("level", **options), y)
    assert fit.converged
    assert fit.parameters["level.variance"].item() == pytest.approx(0.05**2, rel=0.3)


def test_a_long_run_of_zeros_under_a_wild_slope_is_called_poor():
    frozen = {"trend.level_variance": 0.0, "trend.slope_variance": 6.0}
    model, y = Structural("linear", family="poisson", frozen=frozen).double(), outbreak()
    both = torch.stack([y.flip(0) + 1, y])
    with pytest.warns(gm.ApproximationWarning, match="poor in places: .* run of zeros"):
        model.forecast(both, 2)
    assert "It is poor in places" in str(gm.fit(model, y))
    with warnings.catch_warnings(action="error"):
        model.forecast(y.flip(0)[:85], 1)  # the zeros are long past; step 2 would run away


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_that_die_out_stay_near_the_true_forecast(family):
    y = torch.zeros(50, 1)
    y[[2, 3]] = 1
    frozen = {"level.variance": 2.46} | ({"family.size": 1e5} if family != "poisson" else {})
    model = Structural("level", family=family, frozen=frozen).double()
    grid = torch.linspace(-90, 10, 1001)
    move, law = (-((grid - grid[:, None]) ** 2) / (2 * 2.46)).exp(), torch.ones(1001)
    for count in y:  # the exact filter
        law = move @ (law * D.Poisson(grid.exp()).log_prob(count).exp())
    true = law @ grid.exp() / law.sum()
    with warnings.catch_warnings(action="error"):
        both = model.forecast(torch.stack([y, y + 3]), 1).observations
        assert model.signal(y).mean.sum().item() == pytest.approx(2, rel=1e-2)
    assert true / 2 < both.mean[0] < 2 * true
    torch.testing.assert_close(both.mean[1], model.forecast(y + 3, 1).observations.mean)


def test_a_gamma_forecast_is_in_proportion_to_the_exposure_down_to_none():
    y, exposure = 1000 + 50 * torch.randn(30, 1), torch.tensor([1.0] * 31 + [0.5, 0])[:, None]
    frozen = {"level.variance": 0.0}
    model = Structural("level", family="gamma", exposure=True, frozen=frozen)
    model.initialize(y, inputs=exposure[:30])
    ahead = model.forecast(y, 3, inputs=exposure).observations
    for x in ahead.mean, ahead.stddev, ahead.quantile(0.1):
        assert (x / x[0]).flatten().tolist() == pytest.approx([1, 0.5, 0], rel=1e-6, abs=0)
    padded = torch.cat([y, torch.full((3, 1), torch.nan)])
    fit = gm.fit(model, padded[None], inputs=exposure[None])
    assert fit.converged and fit.standard_errors["family.shape"].isfinite()


def test_future_trials_must_be_whole():
    model, trials = Structural("level", family="binomial", trials=True), torch.full((6, 1), 4.0)
    trials[5] = 2.5
    with pytest.raises(
        ValueError, match="trials, and must be a whole number, but is 2.5 at step 6"
    ):
        model.forecast(torch.ones(4, 1), 2, inputs=trials)


@pytest.mark.parametrize(("shape", "level"), [(0.3, 0.001), (0.1, 0.025), (0.1, 0.9), (50, 0.5)])
def test_gamma_quantiles_keep_their_digits_far_below_the_mean(shape, level):
    one = torch.eye(1)
    seen = gm.GeneralizedLinear(one, lambda s: D.Gamma(shape + 0 * s, shape * (-s).exp()))
    ssm = gm.Linearized(gm.Gaussian(0 * one[0], 0 * one), gm.LinearGaussian(one, 1e-6 * one), seen)
    wanted = stats.gamma(shape, scale=1 / shape).ppf(level)
    found = ssm.forecast(one, 1).observations.quantile(level).item()
    assert found == pytest.approx(wanted, rel=1e-6, abs=0)


def test_a_series_of_zeros_is_refused_by_name_and_spoils_no_other():
    y = torch.stack([outbreak()[:30], torch.zeros(30, 1)])
    with pytest.raises(gm.NumericalError, match="every count is zero"):
        Structural("level", family="poisson").double()(y[1])
    with pytest.warns(gm.ApproximationWarning, match="no mode was found in series 1"):
        assert Structural("level", family="poisson").double()(y).isnan().tolist() == [False, True]
    with pytest.warns(gm.ConvergenceWarning, match="1 of 2"):
        fit = gm.fit(Structural("level", family="poisson", num_series=2), y)
    alone = gm.fit(Structural("level", family="poisson"), y[0])
    assert fit.log_likelihood == pytest.approx(alone.log_likelihood)
    assert "approximate (Laplace)" in str(fit)
    assert fit.forecast(1)["mean"].isna().tolist() == [False, True]
    assert Structural("level", family="student_t").double()(y).isfinite().all()


def test_a_halt_in_trading_gets_a_warning():
    y = torch.linspace(1, 2, 40)[:, None]
    y[5:14] = 0
    with warnings.catch_warnings(action="error"):
        gm.nn.StochasticVolatility().initialize(y)
    y[14] = 0
    with pytest.warns(gm.ApproximationWarning, match="mark them as missing"):
        gm.nn.StochasticVolatility().initialize(y)


def rounded_readings():
    rng = np.random.default_rng
    return np.round(20 + rng(0).normal(0, 0.03, 50).cumsum() + rng(1).normal(0, 0.3, 50))


@pytest.mark.parametrize(
    ("family", "y"),
    [
        ("student_t", rounded_readings()),
        ("student_t", np.full(40, 3.0)),
        ("gamma", np.full(40, 3.0)),
        ("bernoulli", np.repeat([0.0, 1], 60)),
    ],
)
def test_a_likelihood_with_no_maximum_ends_as_collapsed(family, y):
    with pytest.warns(gm.ConvergenceWarning, match="collapsed"):
        fit = gm.fit(Structural("level", family=family), y, max_steps=20)
    assert fit.stop_reason == "collapsed"


def test_ties_alone_are_no_collapse():
    model = Structural("level", family="student_t", frozen={"family.scale": 1e-3})
    assert gm.fit(model, rounded_readings(), max_steps=60).stop_reason != "collapsed"
    assert gm.fit(Structural("level", family="poisson"), np.full(40, 3.0)).converged


@pytest.mark.parametrize("size", [1e9, 1e12])
def test_vast_counts_converge_with_a_standard_error(size):
    rng = np.random.default_rng(0)
    steps = 0.05 * rng.normal(size=60)
    y = rng.poisson(size * np.exp(steps.cumsum())).astype(float)
    fit, variance = gm.fit(Structural("level", family="poisson"), y), np.mean(steps[1:] ** 2)
    assert fit.converged
    assert fit.parameters["level.variance"].item() == pytest.approx(variance, rel=1e-3)
    error = fit.standard_errors["level.variance"].item()
    assert error == pytest.approx(variance * (2 / 59) ** 0.5, rel=1e-2)


def test_a_forecast_of_epidemics_that_runs_away_has_a_warning_and_a_remedy():
    rate = 3 + 300 * np.exp(-(((np.arange(130) % 52 - 15) / 5) ** 2))
    y = np.random.default_rng(0).negative_binomial(10, 10 / (10 + rate)).astype(float)
    fit = gm.fit(Structural(family="negative_binomial"), y)
    with pytest.warns(gm.ApproximationWarning, match=r"far beyond the data.*arma=\(1, 0\)"):
        fit.forecast(104)
    with warnings.catch_warnings(action="error"):
        fit.forecast(4)
        remedy = gm.fit(Structural(None, arma=(1, 0), family="negative_binomial"), y)
        assert remedy.forecast(104)["mean"].max() < y.max()
