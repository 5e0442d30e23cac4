import pytest
import torch

from tests.cases import assert_close, assert_matches
from torchgm._algebra import linalg


def of_rank(rank, d, k):
    Z = torch.randn(2, d, rank, dtype=torch.float64) @ torch.randn(rank, k, dtype=torch.float64)
    return Z.requires_grad_()


@pytest.mark.parametrize(("rank", "k"), [(0, 5), (1, 5), (3, 5), (2, 2)])
def test_compress_keeps_the_gram_matrix_at_any_rank(rank, k):
    Z = of_rank(rank, 3, k)
    for L in (linalg.compress(Z), linalg.entrywise(linalg.compress(Z))):
        assert L.shape == (2, 3, 3) and torch.equal(L, L.tril())
        assert_matches([L @ L.mT], [Z @ Z.mT], {"Z": Z})


def test_at_full_rank_the_factor_is_choleskys():
    Z = of_rank(5, 3, 5)
    for L in (linalg.triangularize(Z), linalg.entrywise(linalg.compress(Z))):
        assert_matches([L], [torch.linalg.cholesky(Z @ Z.mT)], {"Z": Z})
    assert torch.autograd.gradcheck(linalg.lq, Z, fast_mode=True)
    assert torch.autograd.gradgradcheck(linalg.lq, Z, fast_mode=True)


@pytest.mark.parametrize("rank", [0, 2, 3])
def test_the_accelerators_qr(rank):
    A = of_rank(rank, 5, 3).detach()
    assert_close(linalg._qr_by_reflectors(A), tuple(torch.linalg.qr(A)))


@pytest.mark.parametrize("rank", [0, 2, 3])
def test_a_shared_matrix_is_compressed_once(rank):
    A, b = of_rank(rank, 5, 3).detach()[0], torch.randn(40, 5, dtype=torch.float64)
    rows, column = linalg.compress_rows(A, b)
    assert rows.shape == (4, 3) and not rows[-1].any()
    assert_close(
        (rows.T @ rows, column @ rows, column.square().sum(-1)),
        (A.T @ A, b @ A, b.square().sum(-1)),
    )
