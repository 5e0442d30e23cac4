"""Continuous-time models at irregular times, against dense Gaussian processes."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import interpolate, linalg, special
from torch.autograd.functional import hessian
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import torchgm as gm
from tests.nn.families import FAMILIES, sample, series
from tests.test_docs import run
from torchgm import nn

TIGHT = {"rtol": 1e-10, "atol": 1e-10}
each_family = pytest.mark.parametrize("family", ["process", "sde"])


def irregular(*shape):
    """Steps over six orders of magnitude, and one of zero."""
    dt = torch.empty(shape, dtype=torch.float64).exponential_()
    dt[..., 3], dt[..., 8], dt[..., 12] = 1e-4, 0, 100
    return dt


def matern_cov(times, nu, variance, length_scale):
    r = math.sqrt(2 * nu) * (times[:, None] - times).abs().numpy() / length_scale
    r = np.maximum(r, 1e-30)
    return torch.tensor(variance * 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r))


def dense_log_prob(cov, y):
    seen = ~y.isnan()
    return MultivariateNormal(0 * y[seen], cov[seen][:, seen]).log_prob(y[seen])


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5, 5.5])
def test_matern_is_the_dense_gaussian_process(nu):
    values = {"process": {"variance": 2.5, "length_scale": 3.0}, "noise.variance": 0.3}
    process = nn.OrnsteinUhlenbeck() if nu == 0.5 else nn.Matern(nu)
    model = nn.GaussianProcess(process).double().assign(values | {"regression.intercept": 4.0})
    y, dt = sample(model)[0], irregular(33)
    K = matern_cov(dt.cumsum(0), nu, 2.5, 3.0)
    noisy = K + 0.3 * torch.eye(33, dtype=K.dtype)
    assert_close(model(y, dt=dt[:30]), dense_log_prob(noisy[:30, :30], y[:, 0] - 4), **TIGHT)

    seen = (~y[:, 0].isnan()).nonzero()[:, 0]
    gain = torch.linalg.solve(noisy[seen][:, seen], K[seen]).T
    mean, variance = 4 + gain @ (y[seen, 0] - 4), (K - gain @ K[seen]).diag()
    signal, ahead = model.signal(y, dt=dt[:30]), model.forecast(y, 3, dt=dt).observations
    assert_close(torch.cat([signal.mean, ahead.mean])[:, 0], mean, **TIGHT)
    assert_close(torch.cat([signal.variance, ahead.variance - 0.3])[:, 0], variance, **TIGHT)


@pytest.mark.parametrize("on_grid", [False, True])
def test_standard_errors_are_those_of_the_dense_hessian(on_grid):
    dt = irregular(120).ceil() if on_grid else irregular(120)
    values = {"process.length_scale": 5, "noise.variance": 0.1}
    y = nn.GaussianProcess(nn.Matern(), values=values).double().distribution(dt=dt).sample()
    times, y = dt.cumsum(0)[dt > 0], y[dt > 0, 0]
    model = nn.GaussianProcess(nn.Matern())
    fit = gm.fit(model, pd.DataFrame({"time": times, "y": y}), frequency="irregular")

    def dense(p):
        r = math.sqrt(3) * (times[:, None] - times).abs() / p[1]
        return dense_log_prob(p[0] * (1 + r) * (-r).exp() + p[3] * torch.eye(len(y)), y - p[2])

    best = torch.stack(list(model.estimates().values())).detach()
    assert fit.converged and fit.log_likelihood == pytest.approx(dense(best).item(), abs=1e-9)
    expected = (-hessian(dense, best)).inverse().diag().sqrt()
    assert_close(torch.stack(list(fit.standard_errors.values())), expected, rtol=1e-4, atol=0)


def test_a_wiener_process_at_even_steps_is_the_local_level():
    values = {"process.variance": 1469.1 / 5, "noise.variance": 15099}
    model = nn.GaussianProcess(nn.IntegratedWiener(0), frozen=values).double()
    value = model(series("nile", "volume"), dt=torch.full((100,), 5.0))
    assert value.item() == pytest.approx(-632.5456251, abs=1e-6)


def test_an_integrated_wiener_process_is_the_smoothing_spline():
    values = {"process.variance": 0.2, "noise.variance": 0.5}
    model = nn.GaussianProcess(nn.IntegratedWiener(1), frozen=values).double()
    y, dt = torch.randn(30, 1).double().cumsum(0), 0.1 + 2 * torch.rand(30).double()
    times = dt.cumsum(0).numpy()
    spline = interpolate.make_smoothing_spline(times, y[:, 0].numpy(), lam=0.5 / 0.2)
    states = model.distribution(dt=dt).smooth(y).mean
    assert_close(states, torch.tensor(np.stack([spline(times), spline(times, 1)], 1)), **TIGHT)


def test_a_linear_sde_is_the_dense_gaussian_process():
    model = nn.LinearSDE(3, 2, intercept=False).double()
    with torch.no_grad():
        for raw in model.parameters():
            raw += 0.3 * torch.randn_like(raw)
    y, dt = sample(model)[0], irregular(30)
    A, B, C, R = (x.detach().numpy() for x in model.estimates().values())
    P, times = linalg.solve_continuous_lyapunov(A, -B @ B.T), dt.cumsum(0).numpy()

    def between(t, s):
        return C @ linalg.expm(A * (t - s)) @ P @ C.T if t >= s else between(s, t).T

    cov = np.block([[between(t, s) for s in times] for t in times]) + np.diag(np.tile(R, 30))
    assert_close(model(y, dt=dt), dense_log_prob(torch.tensor(cov), y.flatten()), **TIGHT)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e6])
def test_any_stable_drift_can_be_given(scale):
    drift = scale * torch.tensor([[0.5, 9, 0], [-1, -0.7, 0], [3, 1, -40]], dtype=torch.float64)
    model = nn.LinearSDE(3, 1).double().assign({"sde.drift": drift})
    assert_close(model.estimates()["sde.drift"], drift, rtol=1e-9, atol=1e-9 * scale)


@each_family
@pytest.mark.parametrize("on_grid", [False, True])
def test_series_have_their_own_times_and_parameters(family, on_grid):
    model = FAMILIES[family](num_series=2)
    (y, inputs), dt = sample(model, 2), irregular(2, 30) * torch.tensor([[1], [3]])
    dt = dt.clamp(max=5).ceil() if on_grid else dt
    together = model.initialize(y, inputs=inputs, dt=dt)(y, inputs=inputs, dt=dt)
    for i in range(2):
        # A dt that has a gradient is discretised step by step.
        own = {"inputs": inputs if inputs is None else inputs[i], "dt": dt[i].requires_grad_()}
        assert_close(together[i], FAMILIES[family]().initialize(y[i], **own)(y[i], **own))


@each_family
@pytest.mark.parametrize("unit", [1e-5, 86_400])
def test_the_start_does_not_see_the_unit_of_time(family, unit):
    first, second = FAMILIES[family](), FAMILIES[family]()
    (y, inputs), dt = sample(first, 2), irregular(2, 30)
    fitted = [
        model.initialize(y, inputs=inputs, dt=steps).signal(y, inputs=inputs, dt=steps).mean
        for model, steps in [(first, dt), (second, unit * dt)]
    ]
    assert_close(*fitted)
    assert_close(list(first.parameters()), list(second.parameters()))


@pytest.mark.parametrize("length_scale", [1e-30, 1e12])
def test_extreme_length_scales_are_white_noise_and_a_constant(length_scale):
    model = nn.GaussianProcess(nn.Matern(2.5)).double()
    y, dt = sample(model)[0], irregular(30)
    value = model.assign({"process.length_scale": length_scale})(y, dt=dt)
    times = dt.cumsum(0)
    same = (times[:, None] - times).abs() < length_scale
    assert_close(value, dense_log_prob(same + torch.eye(30).double(), y[:, 0]))
    assert all(x.isfinite() for x in torch.autograd.grad(value, list(model.parameters())))


@pytest.mark.parametrize("build", [lambda: nn.GaussianProcess(nn.Matern(4.5)), FAMILIES["sde"]])
def test_torch_func_agrees_with_autograd(build):
    model = build().double()
    y, dt = sample(model)[0], irregular(30)
    raws = dict(model.named_parameters())
    found = torch.func.grad(lambda p: torch.func.functional_call(model, p, y, {"dt": dt}))(raws)
    model(y, dt=dt).backward()
    assert_close(found, {name: raw.grad for name, raw in raws.items()})


def test_the_page_recovers_what_it_simulates():
    names = run("docs/continuous-time.md")
    assert names["model"].estimates()["process.length_scale"].item() == pytest.approx(12, rel=0.3)
    found, errors = names["spring"].estimates()["sde.drift"], names["fit"].standard_errors
    assert found[0].tolist() == [0, 1] and (errors["sde.drift"][1] < 0.06).all()
    assert ((found[1] - torch.tensor([-0.25, -0.1])).abs() < 3 * errors["sde.drift"][1]).all()


Y, BACKWARDS = torch.ones(4, 1), torch.tensor([1.0, 1, -1, 1])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: nn.Matern(2), r"nu must be one of 0.5, 1.5, \.\.\., 5.5; got 2"),
        (lambda: nn.Matern("3/2"), "nu must be one of"),
        (lambda: nn.IntegratedWiener(-1), "order must be a whole number of at least 0"),
        (lambda: nn.GaussianProcess(nn.Level()), "process must be a continuous-time.*got Level"),
        (lambda: nn.GaussianProcess(nn.Matern), "got the class Matern"),
        (lambda: nn.GaussianProcess({}), "process must be a continuous-time"),
        (lambda: nn.GaussianProcess({"noise": nn.Matern()}), "the name 'noise' is taken"),
        (lambda: nn.LinearSDE(2, 1, values={"sde.drift": 1}), "sde.drift must be stable"),
        (lambda: nn.LinearSDE(2, 1, frozen={"sde.drift": 0}), "sde.drift must be stable"),
        (lambda: nn.LinearSDE(2, 1)(Y, dt=BACKWARDS), r"dt\[2\] is not: are the times in order"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
