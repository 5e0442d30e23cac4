"""What the front relies on: any strides, a pullback for any weights, and an honest risk."""

import gc
import math
import weakref

import pytest
import torch

import torchgm as gm
from tests import oracle
from tests.cases import assert_close, assert_matches, build, random_case, standard, tracked
from torchgm._engines import compiled, dispatch

NOTHING = (False,) * 11


def posed_of(p):
    return build(p)._request(p["y"])


def scattered(x):
    """The same numbers, in reversed axes with holes between them."""
    wide = torch.full((*reversed(x.shape), 2), math.nan, dtype=x.dtype)
    return wide[..., 1].permute(*reversed(range(x.ndim))).copy_(x)


@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_any_strides(batch):
    p = tracked(standard(batch=batch, q=1))
    views = {name: scattered(x) for name, x in p.items()}
    views["u"] = torch._neg_view(-views["u"])
    assert_matches([build(views).log_prob(views["y"])], [oracle.log_prob(p)], p)


def test_expanded_parameters_get_a_gradient_for_each_series_and_step():
    p = standard(batch=(5,), T=30, constant=True)
    p["y"] = p["y"].nan_to_num(1)
    p["Phi"] = (0.2 * p["Phi"]).expand(5, 30, 3, 3).requires_grad_()
    expected = build(p, "parallel").log_prob(p["y"])
    assert_matches([build(p).log_prob(p["y"])], [expected], {"Phi": p["Phi"]})


@pytest.mark.parametrize("constant", [False, True])
def test_the_pullback_can_be_called_again_with_any_weights(constant):
    p = tracked(standard(batch=(2, 3), constant=constant))
    leaves, expected = list(p.values()), oracle.log_prob(p)
    weights = [torch.full((2, 3), -0.5).double(), torch.randn(2, 3).double(), torch.ones(2, 3)]
    for start in range(3):
        value = build(p).log_prob(p["y"])
        for weight in weights[start:] + weights[:start]:
            got = torch.autograd.grad(value, leaves, weight, retain_graph=True)
            assert_close(got, torch.autograd.grad(expected, leaves, weight, retain_graph=True))
            for gradient in got:
                gradient.fill_(math.nan)  # it is the caller's to change


def test_the_value_is_freed_without_the_collector():
    p = tracked(standard())
    gc.disable()
    try:
        value = weakref.ref(build(p).log_prob(p["y"]))
        assert value() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("seed", range(30))
def test_the_risk_is_that_of_the_torch_engines(seed):
    posed = posed_of(random_case(seed))
    ours = compiled.log_likelihood(posed.problem, posed.batch, NOTHING).risk
    theirs = dispatch.SEQUENTIAL.log_likelihood(posed.problem, posed.batch, NOTHING).risk
    assert ((ours + 1) / (theirs + 1)).log().abs().max() < math.log(10)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("path", ["across series", "shared", "row by row"])
def test_any_bad_number_shows_in_the_risk(path, bad, falls_back):
    m = 22 if path == "row by row" else 2
    p = standard(batch=(9,), T=40, m=m, constant=True)
    p["Phi"], p["y"] = 0.1 * p["Phi"], p["y"].nan_to_num(1)
    p["y"][4 if path == "across series" else slice(None), :, -1] = math.nan
    if path == "row by row":
        p["R_std"] = p.pop("R_sqrt")[:, 0].clone()
    for name in p.keys() - ({"y"} if math.isnan(bad) else set()):
        spoilt = p | {name: p[name].clone()}
        spoilt[name][(2, 11, 0) if name == "y" else (-1,) * p[name].ndim] = bad
        posed = posed_of(spoilt)
        assert (
            not compiled.log_likelihood(posed.problem, posed.batch, NOTHING).risk.isfinite().all()
        )
        assert not compiled.filter(posed.problem, posed.batch).risk.isfinite().all()


@pytest.mark.parametrize("call", ["log_prob", "filter"])
def test_too_many_noiseless_channels_are_refused(call, falls_back):
    p = standard(T=3, n=2, m=24, constant=True)
    del p["R_sqrt"]
    p |= {"R_std": (torch.arange(24) > 2).double(), "y": p["y"].nan_to_num(1)}
    with pytest.raises(gm.NumericalError, match="must be positive definite"):
        getattr(build(p), call)(p["y"])


@pytest.mark.parametrize("unit", [1e-25, 1e-18, 1e-15, 1e-11, 1e11, 1e15, 1e18])
@pytest.mark.parametrize("of", ["states", "data"])
def test_float32_in_extreme_units(of, unit, falls_back):
    p = standard(T=30, constant=True)
    scaled = ("Q_sqrt", "u", "mean", "cov_sqrt") if of == "states" else ("y", "R_sqrt", "d")
    p |= {name: unit * p[name] for name in scaled}
    p["C"] = p["C"] / unit if of == "states" else p["C"] * unit
    single = build({name: x.float() for name, x in p.items()})
    size = unit if of == "states" else 1
    assert_close(single.log_prob(p["y"].float()), build(p).log_prob(p["y"]), 1e-5)
    for call in ("smooth", "filter"):
        ours, exact = getattr(single, call)(p["y"].float()), getattr(build(p), call)(p["y"])
        assert_close(ours.log_likelihood, exact.log_likelihood, 1e-5)
        assert_close(ours.mean.double() / size, exact.mean / size, 1e-4)
        assert_close(ours.cov_sqrt.double() / size, exact.cov_sqrt / size, 1e-4)


def test_a_gap_in_which_the_likelihood_underflows():
    p = standard(batch=(), T=1500, constant=True)
    p["Phi"] *= 0.3
    p["y"][3:-3] = math.nan
    p = tracked(p)
    assert_matches([build(p).log_prob(p["y"])], [build(p, "parallel").log_prob(p["y"])], p)
