"""Results keep their digits under small noise and wide priors, on every engine."""

import mpmath
import pytest
import torch

import torchgm as gm
from tests import precise
from tests.cases import ENGINES, build, gradients, standard, tracked

every_engine = pytest.mark.parametrize("engine", ENGINES)


def relative(found, expected):
    return float((found - expected).norm() / expected.norm())


def one_state(C, std, y):
    """The log-likelihood, less its constant, of an AR(1) state seen through the entries of `C`."""
    x, P, value = 0, 1, 0
    for row in y.tolist():
        x, P = mpmath.mpf(0.9) * x, mpmath.mpf(0.9) ** 2 * P + 1
        for c, seen in zip(C, row, strict=True):
            S, e = c * c * P + mpmath.mpf(std) ** 2, seen - c * x
            value -= (e * e / S + mpmath.log(S)) / 2
            x, P = x + P * c * e / S, P - (P * c) ** 2 / S
    return value


@every_engine
@pytest.mark.parametrize("std", [1e-5, 1e-7])
@mpmath.workdps(80)
def test_the_gradient_in_C_where_precise_channels_disagree(engine, std):
    p = standard(batch=(), T=25, n=1, m=3, constant=True)
    y, C, one = p["y"].nan_to_num(), p["C"].requires_grad_(), torch.eye(1, dtype=torch.float64)
    observation = gm.LinearGaussian.diagonal(C, torch.full((3,), std, dtype=torch.float64))
    laws = gm.Gaussian(0 * one[0], one), gm.LinearGaussian(0.9 * one, one), observation
    (found,) = torch.autograd.grad(gm.GaussMarkov(*laws, engine).log_prob(y), C)
    at = [mpmath.mpf(x) for x in C[:, 0].tolist()]
    expected = [
        mpmath.diff(lambda *c: one_state(c, std, y), at, order)
        for order in torch.eye(3, dtype=int).tolist()
    ]
    assert relative(found[:, 0], y.new_tensor([float(x) for x in expected])) < 1e-6


@pytest.mark.parametrize("engine", ["compiled", "sequential"])
@pytest.mark.parametrize("prior_on", ["x0", "x1"])
@pytest.mark.parametrize(
    "m, q, width, rank", [(25, 0, 100, 6), (24, 0, 100, 3), (2, 0, 1000, 6), (1, 6, 1, 6)]
)
def test_gradients_in_float32_under_a_wide_prior(engine, prior_on, m, q, width, rank):
    p = standard(batch=(), T=30, n=6, m=m, q=q, constant=True)
    p |= {"Phi": 0.9 * torch.eye(6) + p["Phi"] / 6, "cov_sqrt": width * p["cov_sqrt"][:, :rank]}

    def slopes(dtype):
        own = tracked({name: x.float().to(dtype) for name, x in p.items()})
        ssm = build(own, engine, prior_on=prior_on)
        post = ssm.smooth(own["y"])
        own = {name: own[name] for name in ["Phi", "C", "Q_sqrt", *["cov_sqrt"] * (not q)]}
        return [gradients([x], own) for x in (post.mean, post.variance, ssm.log_prob(y.to(dtype)))]

    y = p["y"].float()
    for found, expected in zip(slopes(torch.float32), slopes(torch.float64), strict=True):
        assert max(relative(found[name], x) for name, x in expected.items()) < 1e-3


@pytest.mark.parametrize("lead", [0, 200])
def test_the_first_residuals_under_a_yearly_season_of_days(lead):
    torch.manual_seed(0)
    y = 1000 + torch.randn(400, 1, dtype=torch.float64).cumsum(0)
    model = gm.nn.Structural("linear", period=365.25).initialize(y)
    model.assign({"trend.level_variance": 1.0, "trend.slope_variance": 1.0, "noise.variance": 1.0})
    with torch.no_grad():
        found = model.residuals(torch.cat([y.new_full((lead, 1), torch.nan), y]))[lead:, 0][:70]
        ssm = model.distribution()
    laws = [ssm.transition.matrix, ssm.transition.noise_sqrt]
    laws += [ssm.observation.matrix, ssm.observation.noise_sqrt]
    p = dict(zip(["Phi", "Q_sqrt", "C", "R_sqrt"], laws, strict=True))
    unit = torch.eye(laws[0].shape[-1], dtype=torch.float64)
    expected = precise.residuals(p | {"y": y[:70], "mean": 0 * unit[0], "cov_sqrt": 1e25 * unit})
    assert found[50:].isfinite().all() and (found - expected).nan_to_num().abs().max() < 1e-5
