import math

import pytest
import scipy.stats
import torch

import torchgm as gm
from tests.cases import assert_close, assert_matches, tracked


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def test_products_and_information_form():
    a, b = (gm.Likelihood(normal(2, r, 3), normal(r), normal(2)) for r in (1, 5))
    x = normal(4, 1, 3)
    product = a * b
    assert product.C_bar.shape == (2, 4, 3)
    assert_close(product.log_prob(x), a.log_prob(x) + b.log_prob(x))
    Lambda, xi, k = product.information_form()
    quadratic = torch.einsum("...i,...ij,...j->...", x, Lambda, x)
    assert_close(k + (xi * x).sum(-1) - quadratic / 2, product.log_prob(x))


@pytest.mark.parametrize(("rows", "rank"), [(1, 1), (2, 1), (5, 2), (5, 3), (3, 0)])
def test_maximum_likelihood_at_any_rank(rows, rank):
    p = tracked({"A": normal(rows, rank), "B": normal(rank, 3), "y": normal(rows)})
    h = gm.Likelihood(p["A"] @ p["B"], p["y"], normal())
    estimate, inverse = h.maximum_likelihood(), torch.linalg.pinv(h.C_bar, rtol=1e-12)
    assert h.rank == rank
    assert_matches((estimate.mean, estimate.cov), (inverse @ p["y"], inverse @ inverse.T), p)


@pytest.mark.parametrize("columns", [1, 3, 5])
def test_density_on_the_support(columns):
    law = gm.Gaussian(normal(3), normal(3, columns))
    x = law.rsample([4])
    peer = scipy.stats.multivariate_normal(law.mean, law.cov, allow_singular=True)
    assert_close(law.log_prob(x), torch.tensor(peer.logpdf(x)))
    assert law.log_prob(x + 0.01).isinf().all() == (columns < 3)


def test_flat_entries_are_marked():
    law = gm.Gaussian(torch.zeros(2), 2 * torch.eye(2), torch.tensor([[0.0], [1.0]]))
    assert law.determined.tolist() == [True, False]
    assert law.variance.tolist() == [4, math.inf]
    assert_close(law.cov, torch.tensor([[4, math.nan], [math.nan, math.inf]]))
    assert_close(law.quantile(0.025), torch.tensor([-2 * 1.959964, -math.inf]), 1e-6)
    with pytest.raises(ValueError, match="p must lie strictly between 0 and 1, got 95"):
        law.quantile(95)
