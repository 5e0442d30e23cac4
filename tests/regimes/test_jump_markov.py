"""`JumpMarkov` against enumeration, `GaussMarkov` and Kim's published value."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchgm as gm
from tests.regimes.enumeration import exact, model, problem
from torchgm._algebra.law_contract import check_law

TIGHT = {"rtol": 1e-9, "atol": 1e-9}
EXACT = {
    "two steps": {"T": 2, "K": 3},
    "seen": {"kind": "seen", "varying": True},
    "memoryless": {"kind": "memoryless", "K": 3, "T": 4, "varying": True},
}


def double(x):
    return torch.tensor(x, dtype=torch.float64)


@pytest.mark.parametrize("case", EXACT)
@pytest.mark.parametrize("seed", range(2))
def test_exact_cases_match_enumeration(case, seed):
    p, T = problem(seed, **EXACT[case]), EXACT[case].get("T", 5)
    y = model(p).simulate(T)[2]
    if case != "seen":
        y[1, 0] = math.nan
    leaves = [x.requires_grad_() for x in vars(p).values()]
    ssm, truth = model(p), exact(p, y)
    filtered, smoothed = ssm.filter(y), ssm.smooth(y)
    assert ssm.likeliest(y).tolist() == truth.likeliest.tolist()
    pairs = [(ssm.log_prob(y), truth.log_likelihood)]
    for name in "probabilities", "mean", "variance":
        assert_close(getattr(smoothed, name), getattr(truth, name), **TIGHT)
        pairs.append((getattr(filtered, name)[-1], getattr(truth, name)[-1]))
    for found, expected in pairs:
        assert_close(found, expected, **TIGHT)
        weights = torch.randn_like(found)
        gradients = (
            torch.autograd.grad(x, leaves, weights, retain_graph=True, materialize_grads=True)
            for x in (found, expected)
        )
        assert_close(*gradients, **TIGHT)


@pytest.mark.parametrize("prior_on", ["x0", "x1"])
def test_equal_regimes_are_gauss_markov(prior_on):
    p, y = problem(0, K=1, T=9, varying=True), torch.randn(3, 6, 2, dtype=torch.float64)
    y[0, 2], y[1, 3, 0] = math.nan, math.nan

    def both(T):
        parts = [x[:T, 0] for x in (p.Phi, p.Q[..., :1], p.u, p.C, p.R, p.d)]
        laws = gm.Gaussian(p.mean, p.L), *(gm.LinearGaussian(*parts[i : i + 3]) for i in (0, 3))
        chances = torch.randn(3, T, 2, 2, dtype=y.dtype).softmax(-1)
        return gm.JumpMarkov(chances, *laws, prior_on), gm.GaussMarkov(*laws, prior_on=prior_on)

    assert_close(*(x.log_prob(y) for x in both(6)), **TIGHT)
    for read in "filter", "smooth", "signal":
        laws = [getattr(x, read)(y) for x in both(6)]
        assert_close(*((x.mean, x.cov) for x in laws), **TIGHT)
    laws = [x.forecast(y, 3).observations for x in both(9)]
    assert_close(*((x.mean, x.cov, x.quantile([0.01, 0.7])) for x in laws), **TIGHT)
    assert_close(*(x.residuals(y)[..., 0] for x in both(6)), equal_nan=True)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("recurrent", [False, True])
def test_the_kernel_is_the_filter_on_single_steps(varying, recurrent):
    p, y = problem(3, K=3, T=6, varying=varying), torch.randn(2, 3, 6, 2, dtype=torch.float64)
    y[0, 0, 0], y[1, :, 3, 0] = math.nan, math.nan
    pull = torch.randn(3, 1, 3, 2, dtype=y.dtype)
    leaves = [x.requires_grad_() for x in (y, pull, *vars(p).values())]
    feedback = pull if recurrent else None
    ssm = model(p, feedback=feedback, prior_on="x1" if recurrent else "x0")
    values, weights = (ssm.log_prob(y), ssm.filter(y).log_likelihood), torch.randn(2, 3).double()
    assert "Compiled" in values[0].grad_fn.name()
    assert_close(*values, **TIGHT)
    options = {"retain_graph": True, "materialize_grads": True}
    assert_close(*(torch.autograd.grad(x, leaves, weights, **options) for x in values), **TIGHT)


def test_a_very_wide_prior_costs_no_digits():
    p, y = problem(0, K=1), torch.randn(9, 2, dtype=torch.float64)
    p.L = 1e7 * p.L
    laws = (
        gm.LinearGaussian(*(x[0, 0] for x in law)) for law in [(p.Phi, p.Q, p.u), (p.C, p.R, p.d)]
    )
    expected = gm.GaussMarkov(gm.Gaussian(p.mean, p.L), *laws).log_prob(y)
    assert_close(model(p).log_prob(y), expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("width", [1e5, 1e7])
@pytest.mark.parametrize("part", ["L", "Q"])
def test_nor_does_a_wide_direction_that_the_data_never_see(part, width):
    p = problem(1, m=1)
    p.Phi, p.C = 0 * p.Phi + torch.eye(2), 0 * p.C + double([1.3, -0.7])
    y = model(p).simulate(10)[2]
    setattr(p, part, 0 * getattr(p, part) + double([[0.7 * width, 1], [1.3 * width, 0]]))
    assert_close(model(p).log_prob(y), model(p).filter(y).log_likelihood, **TIGHT)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_residual_of_an_outlier_is_as_large_as_it_is(dtype):
    one, y = torch.eye(1, dtype=dtype), torch.tensor([[0.5], [-12], [13], [-40], [1e3]]).to(dtype)
    law = gm.LinearGaussian(0 * one, one)
    ssm = gm.JumpMarkov(one.expand(2, 2) / 2, gm.Gaussian(one[0], one), law, law)
    assert_close(ssm.residuals(y), y)


@pytest.mark.parametrize(("drift", "noise"), [(0, 2), (-1, 0.1)])
def test_far_forecasts_remember_old_regimes(drift, noise):
    """A random walk's law depends only on how many steps it spent in each regime."""
    one, chances, H = double([[1]]), double([[0.99, 0.01], [0.05, 0.95]]), 30
    moves = [gm.LinearGaussian(one, 0.1 * one), gm.LinearGaussian(one, noise * one, drift * one[0])]
    laws = gm.Gaussian(0 * one[0], 0 * one), moves, gm.LinearGaussian(one, 0.3 * one)
    law = gm.JumpMarkov(chances, *laws).forecast(one * math.nan, H - 1).observations[-1]
    count = torch.arange(H + 1).double()
    weights = double([[5 / 6], [1 / 6]]) * (count == 0)
    for _ in range(H):
        calm, wild = chances.T @ weights
        weights = torch.stack([calm, wild.roll(1)])
    weights, variance = weights.sum(0), 0.09 + 0.01 * (H - count) + noise**2 * count
    levels = double([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
    ranks = torch.special.ndtr((law.quantile(levels) - drift * count) / variance.sqrt()) @ weights
    assert_close(ranks, levels, atol=0.01, rtol=0)
    assert_close(law.mean[0], weights @ (drift * count), **TIGHT)
    assert_close((law.variance + law.mean**2)[0], weights @ (variance + (drift * count) ** 2))


def test_approximations_are_close_to_enumeration():
    for seed in range(4):
        p = problem(seed, T=7)
        y = (ssm := model(p)).simulate(7)[2]
        truth, found = exact(p, y), ssm.smooth(y)
        assert_close(found.log_likelihood, truth.log_likelihood, atol=0.2, rtol=0)
        assert (found.probabilities - truth.probabilities).abs().mean() < 0.03


def test_lams_model():
    gnp = np.loadtxt(Path(__file__).with_name("kim1994_gnp.csv"))
    y = 100 * double(gnp).log().diff()[:151, None]
    Phi, Q_sqrt = double([[1.260842, -0.353435], [1, 0]]), double([[0.801414], [0]])
    cov = torch.linalg.solve(torch.eye(4) - torch.kron(Phi, Phi), (Q_sqrt @ Q_sqrt.T).flatten())
    ssm = gm.JumpMarkov(
        double([[0.442799, 0.557201], [0.049738, 0.950262]]),
        gm.Gaussian(double([0, 0]), torch.linalg.cholesky(cov.view(2, 2))),
        gm.LinearGaussian(Phi, Q_sqrt),
        [
            gm.LinearGaussian(double([[1, -1]]), double([[]]), double([mean]))
            for mean in (-1.291663, 0.945767)
        ],
    )
    assert ssm.log_prob(y).item() == pytest.approx(-219.349153, abs=1e-6)
    assert (ssm.log_prob(y) - ssm.log_prob(y[:22])).item() == pytest.approx(-178.915776, abs=1e-5)
    assert_close(ssm.signal(y).mean, y)


def test_a_forecast_has_the_quantiles_of_the_whole_mixture():
    p = problem(1, kind="seen")
    y = model(p).simulate(3)[2]
    weights, means, variances = exact(p, torch.cat([y, torch.full((4, 2), math.nan)])).each
    forecast = model(p).forecast(y, 4)
    for level in 0.001, 0.3, 0.95:
        z = (forecast.observations.quantile(level) - means[:, 3:]) / variances[:, 3:].sqrt()
        ranks = torch.tensordot(weights, torch.special.ndtr(z), 1)
        assert_close(ranks, torch.full_like(ranks, level), **TIGHT)
    check_law(forecast.observations)
    paths = forecast.rsample((4000,))[1]
    assert ((paths.mean(0) - forecast.observations.mean).abs() < 0.08 * paths.std(0)).all()

    def quantile(d):
        p.d = d
        return model(p).forecast(y, 2).observations.quantile(0.8)

    assert torch.autograd.gradcheck(quantile, p.d.requires_grad_())


@pytest.mark.parametrize("feedback", [None, double([[0.5, 0], [0, -0.5]])])
def test_intervals_cover_simulated_regimes(feedback):
    ssm = model(problem(2), feedback=feedback)
    regimes, _, y = ssm.simulate(14, (1000,))
    low, high = ssm.forecast(y[:, :10], 4).observations.quantile([0.1, 0.9])
    covered = ((low < y[:, 10:]) & (y[:, 10:] < high)).double().mean((0, 2))
    assert covered.tolist() == pytest.approx([0.8] * 4, abs=0.04)
    assert abs((ssm.filter(y).probabilities[..., 1] - regimes).mean()) < 0.02


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_regime_that_cannot_be_reentered_survives_any_odds(dtype):
    one, means = torch.ones(1, 1, dtype=dtype), torch.tensor([[0.0], [50.0]], dtype=dtype)
    chances = torch.tensor([[0.9, 0.1], [0, 1]], dtype=dtype, requires_grad=True)
    ssm = gm.JumpMarkov(
        chances,
        gm.Gaussian(one[0], one),
        gm.LinearGaussian(0 * one, one),
        [gm.LinearGaussian(0 * one, one, mean) for mean in means.requires_grad_()],
        first_regime=torch.tensor([1, 0], dtype=dtype),
    )
    y = torch.tensor([0, 50, 50, 0, 0, 0], dtype=dtype)[:, None]
    value = ssm.log_prob(y)
    assert value.item() == pytest.approx(5 * math.log(0.9) - 2500 - 3 * math.log(2 * math.pi))
    assert ssm.likeliest(y).tolist() == [0] * 6 and ssm.smooth(y).probabilities[:, 0].min() == 1
    assert_close(torch.autograd.grad(value, means)[0], torch.tensor([[100], [0]], dtype=dtype))


def test_bad_arguments_are_named():
    one, half = torch.ones(1, 1), torch.full((2, 2), 0.5)
    prior, law, y = gm.Gaussian(one[0], one), gm.LinearGaussian(one, one), torch.zeros(4, 1)
    for arguments, data, message in [
        ((half * 1.1, prior, law, law), y, "regimes must hold chances"),
        ((torch.ones(2, 3) / 3, prior, [law] * 2, law), y, "regimes must have shape"),
        ((torch.eye(2), prior, law, law), y, "first_regime"),
        ((half, gm.Flat(1), law, law), y, "must be proper"),
        ((half, prior, [law] * 3, law), y, "transitions must be one law, or 2"),
        ((half.expand(3, 2, 2), prior, law, law), y, "varies over 3 steps, but needs 4"),
        ((half, prior, law, law), y + math.inf, "no finite density at step 1"),
        ((half, prior, law, law), y[:, 0], "y must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            gm.JumpMarkov(*arguments).log_prob(data)
