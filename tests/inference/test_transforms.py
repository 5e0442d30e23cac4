"""Autograd in all its forms gives the right result, or an error."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional

import torchgm as gm
from tests import oracle
from tests.cases import ENGINES, assert_close, build, gradients, standard, tracked

CASE = standard(q=1, T=4)
NAMES = ("Phi", "Q_sqrt", "R_sqrt", "flat_basis")
THETA = torch.tensor([0.1, -0.2, 0.3, 0.2], dtype=torch.float64)


def moved(theta):
    return CASE | {name: CASE[name] + x for name, x in zip(NAMES, theta, strict=True)}


def loss(theta):
    return build(moved(theta)).log_prob(CASE["y"])


def dense_loss(theta):
    return oracle.log_prob(moved(theta))


def smoothed(theta):
    return build(moved(theta)).smooth(CASE["y"]).cov


def filtered(theta):
    return build(moved(theta)).filter(CASE["y"]).mean[:, -1]


PAIRS = {
    "log_prob": (loss, dense_loss),
    "smooth": (smoothed, lambda theta: oracle.smooth(moved(theta))[1][:, 1:]),
    "filter": (filtered, lambda theta: oracle.smooth(moved(theta))[0][:, -1]),
}


@pytest.mark.parametrize("name", PAIRS)
def test_first_derivatives(name):
    function, dense = PAIRS[name]
    expected = functional.jacobian(dense, THETA)
    assert_close(func.jacrev(function)(THETA), expected)
    assert_close(func.jacfwd(function)(THETA), expected)
    assert_close(functional.jacobian(function, THETA, vectorize=True), expected)
    assert_close(func.grad(lambda x: function(x).sum())(THETA), expected.reshape(-1, 4).sum(0))
    with forward_ad.dual_level(), torch.no_grad():
        dual = function(forward_ad.make_dual(THETA, torch.ones_like(THETA)))
        assert_close(forward_ad.unpack_dual(dual).tangent, expected.sum(-1))


@pytest.mark.parametrize("name", PAIRS)
def test_vmap(name):
    function, dense = PAIRS[name]
    thetas = torch.stack([THETA, -THETA, 2 * THETA]).requires_grad_()
    actual, expected = func.vmap(function)(thetas), torch.stack([dense(x) for x in thetas])
    assert_close(actual, expected)
    (slopes,) = torch.autograd.grad(expected.sum(), thetas)
    assert_close(torch.autograd.grad(actual.sum(), thetas)[0], slopes)
    assert_close(func.vmap(func.grad(lambda x: function(x).sum()))(thetas), slopes)


def test_vmap_over_data_still_checks_them():
    p = standard(constant=True)
    ssm = build(p)
    assert_close(func.vmap(ssm.log_prob)(p["y"]), oracle.log_prob(p))
    p["y"][1, 2, 0] = torch.inf
    with pytest.raises(gm.NumericalError, match="y is infinite at step 3"):
        func.vmap(ssm.log_prob)(p["y"])


def total(theta):
    return loss(theta).sum()


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
def test_hessian_in_every_order(outer, inner):
    expected = functional.hessian(lambda x: dense_loss(x).sum(), THETA)
    assert_close(outer(inner(total))(THETA), expected, 1e-7)


def test_hessian_around_vmap():
    def both(function):
        return lambda theta: function(torch.stack([theta, 2 * theta])).sum()

    expected = functional.hessian(both(lambda xs: sum(map(dense_loss, xs))), THETA)
    assert_close(func.hessian(both(func.vmap(total)))(THETA), expected, 1e-7)
    with pytest.raises(NotImplementedError, match="nest forward mode around vmap"):
        func.jacfwd(func.jacfwd(both(func.vmap(total))))(THETA)


def test_hessian_by_plain_autograd():
    expected = functional.hessian(lambda x: dense_loss(x).sum(), THETA)
    assert_close(functional.hessian(total, THETA, vectorize=True), expected, 1e-7)
    assert_close(functional.hvp(total, THETA, THETA)[1], expected @ THETA, 1e-7)


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
def test_higher_derivatives_raise(outer, inner):
    with pytest.raises(NotImplementedError, match="higher derivative"):
        outer(inner(smoothed))(THETA)
    with pytest.raises(NotImplementedError, match="higher derivative|nest forward mode"):
        outer(inner(inner(total)))(THETA)


def test_factors_and_samples_have_their_own_derivatives():
    def results(theta):
        ssm = build(moved(theta) | {"flat_basis": None})
        torch.manual_seed(0)
        post, future = ssm.smooth(CASE["y"]), ssm.forecast(CASE["y"][:, :2], 2)
        draws = (post.rsample(), *future.rsample(), ssm.rsample())
        return post.cov_sqrt, ssm.filter(CASE["y"]).cov_sqrt, *draws

    assert torch.autograd.gradcheck(results, THETA.clone().requires_grad_(), fast_mode=True)


def test_compile():
    def step(theta):
        return loss(theta.sin()).sum() + smoothed(theta).sum()

    theta = THETA.clone().requires_grad_()
    values = [f(theta) for f in (torch.compile(step, backend="aot_eager"), step)]
    assert_close(*values, 1e-12)
    assert_close(*(torch.autograd.grad(value, theta) for value in values), 1e-12)


@pytest.mark.parametrize("engine", ENGINES)
def test_autocast(engine):
    p = tracked({name: x.float() for name, x in standard().items()})
    with torch.autocast("cpu", torch.bfloat16):
        half = p | {name: p[name] @ torch.eye(p[name].shape[-1]) for name in ("Phi", "d")}
        ssm = build(half, engine)
        actual = (ssm.log_prob(p["y"]), ssm.smooth(p["y"]).cov)
        gradient = gradients(actual[:1], p)
    assert (
        half["Phi"].dtype == torch.bfloat16 and actual[0].dtype == actual[1].dtype == torch.float32
    )
    expected = (oracle.log_prob(half), oracle.smooth(half)[1][:, 1:])
    assert_close(actual, expected, 1e-5)
    assert_close(gradient["C"], gradients(expected[:1], p)["C"], 1e-4)


@pytest.mark.parametrize("name", PAIRS)
def test_inference_mode(name):
    function, dense = PAIRS[name]
    with torch.inference_mode():
        actual = function(THETA.clone())
    assert_close(actual, dense(THETA))


def test_a_result_keeps_the_parameters_and_grad_mode_of_its_call():
    p = tracked(standard())
    post, expected = build(p).smooth(p["y"]), oracle.smooth(p)[2].detach()
    with torch.no_grad():
        p["Phi"].zero_()
        cov = post.lag_one_cov
    assert cov.requires_grad
    assert_close(cov, expected)


def test_changing_a_parameter_before_backward_raises():
    p = tracked(standard())
    value = build(p).log_prob(p["y"]).sum()
    with torch.no_grad():
        p["Phi"].zero_()
    with pytest.raises(RuntimeError, match="inplace"):
        value.backward()


def test_copy_and_pickle():
    ssm = build(CASE)
    for twin in (copy.deepcopy(ssm), pickle.loads(pickle.dumps(ssm))):
        assert torch.equal(twin.log_prob(CASE["y"]), ssm.log_prob(CASE["y"]))


def test_import_is_light():
    heavy = "{'pytorch_lightning', 'hydra', 'pandas', 'matplotlib', 'numba'}"
    code = f"import sys, torchgm; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
