"""Stand-ins that are collapsed to the states give what a row for each channel gives."""

import pytest
import torch
from torch import distributions as D
from torch.testing import assert_close

import torchgm as gm
from tests.laplace import Chain, laplace
from torchgm._linearized.derivatives.calculus import is_exponential
from torchgm._linearized.solver.collapse import Collapsed, ManyChannels

CASES = "plain gaps unseen_state varying by_series gain binomial nonlinear flat"


def build(case):
    y = torch.poisson(torch.rand(2, 6, 16) * 3)
    shape = {"varying": (6, 16, 2), "by_series": (2, 1, 16, 2)}.get(case, (16, 2))
    C, d, Phi, gain = (
        0.5 * torch.randn(shape),
        torch.randn(16) / 3,
        torch.rand(2, 2),
        torch.ones(()),
    )
    if case == "gaps":  # here and there, a whole step, and all but one channel
        y[torch.rand_like(y) < 0.2] = y[0, 2] = y[1, 3, 1:] = torch.nan
    if case == "unseen_state":
        C[:, 1] = 0
    parameters = [x.requires_grad_() for x in (C, d, Phi, gain)]
    family = {
        "gain": lambda s: D.Poisson((gain * s).exp()),
        "binomial": lambda s: D.Binomial(20, logits=gain * s),
    }.get(case, lambda s: D.Poisson(gain * s.exp()))
    unit = torch.eye(2)
    moves = gm.LinearGaussian(Phi, 0.4 * unit)
    if case == "nonlinear":
        moves = gm.NonlinearGaussian(lambda x: (x @ Phi).tanh(), 0.4 * unit)
    initial = gm.Flat(2) if case == "flat" else gm.Gaussian(0 * unit[0], unit)
    seen = gm.GeneralizedLinear(C, family, d)
    return gm.Linearized(initial, moves, seen, tolerance=1e-11), y, parameters


@pytest.mark.parametrize("case", CASES.split())
def test_every_result_is_that_of_all_the_rows(case, monkeypatch):
    ssm, y, parameters = build(case)

    def results():
        value, posterior = ssm.log_prob(y), ssm.smooth(y)
        found = [value, posterior.log_likelihood, posterior.mean, posterior.cov]
        found += [ssm.signal(y).mean, ssm.forecast(y[:, :4], 2).observations.mean]
        gradients = [
            torch.autograd.grad(x.square().sum(), parameters, retain_graph=True) for x in found
        ]
        return found, gradients, ssm.residuals(y)

    assert isinstance(ssm._at_mode(y)[1].observation, Collapsed)
    collapsed = results()
    monkeypatch.setattr(ManyChannels, "suits", lambda matrix: False)
    assert_close(collapsed, results(), rtol=1e-6, atol=1e-6, equal_nan=True)


def test_the_value_and_gradient_are_those_of_one_dense_problem():
    ssm, y, parameters = build("plain")
    (C, d, Phi, gain), unit = parameters, torch.eye(2)
    chain = Chain(0 * unit[0], unit, unit[:, :0], lambda x, t: Phi @ x, 0.4 * unit, 6)
    dense, _ = laplace(chain, lambda x: D.Poisson(gain * (x @ C.T + d).exp()).log_prob(y[0]).sum())
    assert_close(*((x, torch.autograd.grad(x, parameters)) for x in (ssm.log_prob(y[0]), dense)))
    assert ssm.log_prob(y[0], 2000).item() == pytest.approx(dense.item(), abs=0.1)


def test_only_a_true_log_link_takes_the_closed_form():
    a, x = torch.ones((), requires_grad=True), torch.ones(3)
    assert all(is_exponential(f, x) for f in (torch.exp, lambda s: 2 * a * (s + a).exp()))
    others = [
        lambda s: (a * s).exp(),
        lambda s: s.exp() + 1e-6,
        lambda s: s.clamp(max=50).exp(),
        lambda s: (s + s).exp(),
        lambda s: torch.add(a, s, alpha=2).exp(),
        lambda s: s,
        lambda s: a.exp(),
    ]
    assert not any(is_exponential(f, x) for f in others)


@pytest.mark.parametrize("dense", [False, True])
def test_ready_made_models_recover_the_rates_behind_many_counts(dense):
    unit, exposure = torch.eye(1), 0.5 + torch.rand(150, 1)
    walk = gm.LinearGaussian(0.9 * unit, 0.4 * unit)
    signal = gm.LinearGaussian(0.7 * torch.randn(16, 1), 1e-6 * torch.eye(16), torch.rand(16))
    signal = gm.GaussMarkov(gm.Gaussian(0 * unit[0], unit), walk, signal).simulate(150)[1]
    y, options = torch.poisson(exposure * signal.exp()), {"family": "poisson", "exposure": True}
    model = gm.nn.DynamicFactor(16, **options)
    if dense:
        model = gm.nn.LinearGaussianSSM(1, 16, stable=True, prior="stationary", **options)
    fit = gm.fit(model, y[None], inputs=exposure[None])
    assert fit.converged and not any("observation.noise" in name for name in fit.parameters)
    found = (fit.model.signal(y, inputs=exposure).mean / exposure).log()
    assert (found - signal).square().mean() < 0.04  # the true model would leave about 0.03
