"""`predict` and `update` in a loop, against the filter."""

import pytest
import torch
from torch.distributions import Binomial, Poisson, StudentT

import torchgm as gm
from torchgm import predict, update


def tensors(n, m, k, rank, batch=(3,), steps=6):
    """Those of a model with `k` noises in the state and `rank` in the data, and data with gaps."""
    torch.manual_seed(n + m)
    shapes = [(n,), (n, n), (*batch, n, n), (n, k), (n,), (m, n), (m, rank), (*batch, m)]
    parts = [torch.randn(*shape, dtype=torch.float64) / 2 for shape in shapes]
    y = torch.randn(*batch, steps, m, dtype=torch.float64)
    y[..., 2, :] = torch.nan
    y[torch.rand(y.shape) < 0.2] = torch.nan
    return [x.requires_grad_() for x in (*parts, y)]


def by_steps(mean, L, Phi, Q, u, C, R, d, y):
    belief, found = gm.Gaussian(mean, L), []
    for row in y.unbind(-2):
        belief = predict(belief, gm.LinearGaussian(Phi, Q, u))
        belief, value = update(belief, gm.LinearGaussian(C, R, d), row)
        found.append(torch.cat([belief.mean, belief.cov.flatten(-2), value[..., None]], -1))
    return torch.stack(found, -2)


def by_filter(mean, L, Phi, Q, u, C, R, d, y):
    laws = gm.LinearGaussian(Phi[..., None, :, :], Q, u), gm.LinearGaussian(C, R, d[..., None, :])
    found = gm.GaussMarkov(gm.Gaussian(mean, L), *laws, "sequential").filter(y)
    return torch.cat([found.mean, found.cov.flatten(-2), found.log_likelihoods[..., None]], -1)


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (2, 2, 2, 2), (2, 1, 1, 0), (12, 5, 4, 2)])
def test_steps_in_a_loop_equal_the_filter(sizes):
    parts = tensors(*sizes)
    found, wanted = by_steps(*parts), by_filter(*parts)
    torch.testing.assert_close(found, wanted, rtol=1e-9, atol=1e-9)
    weight = torch.randn_like(found)
    gradients = (torch.autograd.grad(x, parts, weight) for x in (found, wanted))
    torch.testing.assert_close(*gradients, rtol=1e-9, atol=1e-9)


def test_steps_in_torch_equal_the_compiled_ones_under_vmap():
    parts = [x.detach() for x in tensors(2, 2, 2, 2)]

    def one(Phi, d, y):
        return by_steps(*parts[:2], Phi, *parts[3:7], d, y)

    torch.testing.assert_close(torch.vmap(one)(parts[2], *parts[7:]), by_steps(*parts))


def test_steps_start_from_a_flat_belief():
    torch.manual_seed(0)
    eye, y = torch.eye(2), torch.randn(4, 1)
    laws = gm.LinearGaussian(eye + torch.ones(1).diag(1), eye), gm.LinearGaussian(eye[:1], eye[:1])
    belief, total, wanted = gm.Flat(2), 0, gm.GaussMarkov(gm.Flat(2), *laws).filter(y)
    for row in y:
        belief, value = update(predict(belief, laws[0]), laws[1], row)
        total = total + value
    torch.testing.assert_close((belief.cov, total), (wanted.final.cov, wanted.log_likelihood))


@pytest.mark.parametrize(
    "family", [lambda s: Poisson(s.exp()), lambda s: Binomial(5000, logits=s)], ids=["log", "logit"]
)
def test_a_family_is_updated_at_the_mode_of_its_step(family):
    mean, C = torch.zeros(2, requires_grad=True), torch.tensor([[1.0, 0], [1, 2], [0, 1]])
    y = torch.tensor([[0, 3, 1], [4000, torch.nan, 0], [torch.nan] * 3])
    prior, law = gm.Gaussian(mean, 2 * C[:2]), gm.GeneralizedLinear(C.requires_grad_(), family)
    belief, value = update(prior, law, y)
    still = gm.LinearGaussian(torch.eye(2), torch.eye(2))
    mode = gm.Linearized(prior, still, law, prior_on="x1").smooth(y[:, None])
    found, wanted = (belief.mean, belief.cov, value), (mode.mean, mode.cov, mode.log_likelihood)
    for a, b in zip(found, wanted, strict=True):
        torch.testing.assert_close(a, b.reshape(a.shape), rtol=1e-6, atol=1e-6)
    gradients = (torch.autograd.grad(x.sum(), (mean, C)) for x in (value, mode.log_likelihood))
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-5)


def test_an_outlier_under_heavy_tails_barely_moves_the_belief():
    one, y = torch.eye(1), torch.tensor([[30.0], [0.5]])
    law = gm.GeneralizedLinear(one, lambda s: StudentT(3.0, s, 1.0))

    def updated(mean):
        belief, value = update(gm.Gaussian(mean, one), law, y)
        return belief.mean, value

    assert 0 < updated(torch.zeros(1))[0][0] < 0.2
    assert torch.autograd.gradcheck(updated, torch.zeros(1, requires_grad=True))


@pytest.mark.parametrize("method", ["extended", "sigma"])
def test_a_function_may_bring_the_batch_and_leaves_no_graph(method):
    one, gains = torch.eye(1), torch.tensor([[1.0], [2.0], [3.0]])
    law = gm.NonlinearGaussian(lambda x: gains * x, 0 * one)
    found = predict(gm.Gaussian(one[0], one), law, method=method)
    torch.testing.assert_close((found.mean, found.stddev), (gains, gains))
    assert not found.mean.requires_grad and not found.cov_sqrt.requires_grad


def test_a_step_names_what_is_wrong():
    one = torch.eye(1)
    x, law, curved = gm.Gaussian(one[0], one), gm.LinearGaussian(one, one), gm.NonlinearGaussian
    for message, step in {
        "y must have shape": lambda: update(x, law, torch.ones(2)),
        "y is torch.float32": lambda: update(x, law, one[0].float()),
        "no finite density in series 1": lambda: update(x, law, torch.tensor([[0], [torch.inf]])),
        "outside the support": lambda: update(x, gm.GeneralizedLinear(one, Poisson), -one[0]),
        "flat directions of belief": lambda: predict(gm.Flat(1), curved(torch.sin, one)),
        "result of function": lambda: predict(x, curved(torch.sum, one)),
        "method must be": lambda: predict(x, law, method="ukf"),
        "negative variance": lambda: predict(
            x, curved(torch.sin, one), method="sigma", sigma_points=(1, 0, -0.5)
        ),
        "period must list": lambda: curved(torch.sin, one, 360),
        "each of the 1 outputs": lambda: curved(torch.sin, one, [None, 360]),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            step()
