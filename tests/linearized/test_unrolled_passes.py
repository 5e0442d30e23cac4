"""The search on the unrolled programs, beside the same search on an engine."""

from functools import cache
from types import SimpleNamespace

import pytest
import torch
from torch import distributions as D
from torch.testing import assert_close

import torchgm as gm
from tests.linearized.test_search import pendulum, poisson, walk
from torchgm._engines import dispatch
from torchgm._engines.compiled.unrolled import launch
from torchgm._linearized.solver import unrolled_passes


@pytest.fixture
def launches(monkeypatch):
    """Lets small problems take the programs, and lists their launches."""
    run, found = unrolled_passes._run, []
    monkeypatch.setattr(dispatch, "UNROLLED_STEPS", 0)
    monkeypatch.setattr(unrolled_passes, "_run", lambda *x: found.append(x[3:]) or run(*x))
    return found


def swinging(theta, observed):
    ssm, unit = pendulum(9 * theta[0], theta[1], theta.dtype), torch.eye(2, dtype=theta.dtype)
    observation = {
        "a function": gm.NonlinearGaussian(
            lambda x: (theta[2] * x).sin(), 0.2 * theta[1] * unit + 0.05
        ),
        "a matrix": gm.LinearGaussian.diagonal(theta[2] * unit[:1], 0.3 * theta[:1]),
        "counts": gm.GeneralizedLinear(unit[:1], lambda s: poisson(theta[2] * s + 2)),
    }[observed]
    initial = gm.Gaussian(theta[2] * unit[0], 0.2 * theta[0] * unit)
    prior_on = "x1" if observed == "a function" else "x0"
    return gm.Linearized(initial, ssm.transition, observation, prior_on=prior_on)


MODELS = {
    "a function": lambda theta: swinging(theta, "a function"),
    "a matrix": lambda theta: swinging(theta, "a matrix"),
    "counts of a function": lambda theta: swinging(theta, "counts"),
    "counts under a flat prior": lambda theta: walk(
        lambda s: D.NegativeBinomial(4 * theta[0], logits=s * theta[2]), 0.3 * theta[1], theta.dtype
    ),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
@pytest.mark.parametrize("name", MODELS)
def test_values_and_gradients_are_those_of_an_engine(name, dtype, tolerance, launches, monkeypatch):
    theta, weight = (
        torch.tensor([1.1, 0.9, 1.2], dtype=dtype, requires_grad=True),
        torch.randn(2, 3),
    )
    if "flat" in name:
        y = torch.poisson(torch.full((2, 3, 30, 1), 4.0)).to(dtype)
    else:
        y = MODELS[name](theta.detach().round()).simulate(30, (2, 3))[1]
    y[0, 1, 4:9], y[1, 2, 0, 0] = torch.nan, torch.nan

    def results():
        value, mean = MODELS[name](theta).log_prob(y), MODELS[name](theta).smooth(y).mean
        losses = (weight * value).sum(), mean.sin().sum()
        return value, mean, *(torch.autograd.grad(x, theta)[0] for x in losses)

    found = results()
    assert any("value" in x for x in launches)
    with torch.inference_mode():
        assert_close(
            MODELS[name](theta).log_prob(y.clone()), found[0], rtol=tolerance, atol=tolerance
        )
    monkeypatch.setattr(dispatch, "UNROLLED_ROWS", 0)
    launches.clear()
    assert_close(found, results(), rtol=tolerance, atol=tolerance)
    assert not launches


@pytest.mark.parametrize("name", ["a matrix", "counts under a flat prior"])
def test_second_derivatives_raise(name, launches):
    y = torch.ones(4, 8, 1)
    with pytest.raises(NotImplementedError, match="a higher derivative"):
        torch.autograd.functional.hessian(
            lambda x: MODELS[name](x).log_prob(y).sum(), torch.ones(3)
        )
    assert launches


@pytest.mark.parametrize("prior_on", ["x0", "x1"])
def test_the_scores_of_all_series_come_from_one_backward_pass(prior_on, launches):
    y, theta = torch.poisson(torch.full((4, 8, 1), 3.0)), torch.tensor([0.3, 0.9])

    def values(theta):
        ssm = walk(lambda s: poisson(theta[1] * s), theta[0], prior_on=prior_on)
        return ssm.log_prob(y)

    jacobian = torch.autograd.functional.jacobian
    assert_close(jacobian(values, theta, vectorize=True), jacobian(values, theta))
    assert launches


def test_a_function_under_vmap_says_what_to_do(launches):
    with pytest.raises(NotImplementedError, match="vectorize=False"):
        torch.autograd.functional.jacobian(
            lambda g: pendulum(g).log_prob(torch.ones(4, 8, 1)), torch.tensor(9.0), vectorize=True
        )
    assert launches


def test_a_compiler_that_fails_is_tried_once_a_program_and_an_engine_serves(launches, monkeypatch):
    y, tries = torch.poisson(torch.full((4, 8, 1), 3.0)), []
    expected = walk(poisson).log_prob(y)

    def fail(name, dtype, build, *program):
        tries.append(program)
        raise AttributeError("another llvmlite")

    monkeypatch.setattr(launch, "library", SimpleNamespace(machine_code=fail))
    for name in ("_code", "_plan"):
        monkeypatch.setattr(launch, name, cache(getattr(launch, name).__wrapped__))
    for _ in range(2):
        assert_close(walk(poisson).log_prob(y), expected)
    assert len(set(tries)) == len(tries) == 2  # the path's program, and the value's


def test_a_series_without_data_gets_an_engines_warning(launches):
    y = torch.poisson(torch.full((4, 10, 1), 3.0))
    y[2] = torch.nan
    with pytest.warns(gm.UndeterminedWarning, match="in series 2"):
        value = walk(poisson).log_prob(y)
    assert launches
    assert_close(value[:2], walk(poisson).log_prob(y[:2]))
