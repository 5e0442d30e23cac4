"""`predict` and `update` in a loop, against the filter."""

import pytest
import torch

import torchgm as gm
from torchgm._linearized.filters.steps import predict, update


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


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (4, 2, 2, 2), (3, 1, 1, 0), (9, 5, 4, 2)])
def test_steps_in_a_loop_equal_the_filter(sizes):
    parts = tensors(*sizes)
    found, wanted = by_steps(*parts), by_filter(*parts)
    torch.testing.assert_close(found, wanted, rtol=1e-9, atol=1e-9)
    weight = torch.randn_like(found)
    gradients = (torch.autograd.grad(x, parts, weight) for x in (found, wanted))
    torch.testing.assert_close(*gradients, rtol=1e-9, atol=1e-9)
