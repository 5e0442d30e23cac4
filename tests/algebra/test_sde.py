"""`discretize` against closed forms, and against Van Loan's block exponential in high precision."""

import math
from unittest.mock import Mock

import mpmath
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

import torchgm as gm
from torchgm._algebra import sde, sde_table


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def cov(law):
    return law.noise_sqrt @ law.noise_sqrt.mT


def assert_same_cov(Q, expected, tolerance):
    """Each entry in the units of its own two states."""
    std = expected.diagonal(dim1=-2, dim2=-1).sqrt()
    assert ((Q - expected).abs() <= tolerance * std[..., None] * std[..., None, :]).all()


def precise(A, B, b, dt):
    """Phi, Q and u. The block has exp(-A dt) in it, so only short steps use it directly."""
    n, halvings = len(A), max(math.ceil(math.log2(A.abs().max() * dt)), 0)
    with mpmath.workdps(60):
        block = mpmath.zeros(2 * n + 1)
        A, B, b = (mpmath.matrix(x.tolist()) for x in (A, B, b))
        block[:n, :n], block[n : 2 * n, n : 2 * n] = A, -A.T
        block[:n, n : 2 * n], block[:n, 2 * n] = B * B.T, b
        E = mpmath.expm(block * dt / 2**halvings)
        Phi, u = E[:n, :n], E[:n, 2 * n]
        Q = E[:n, n : 2 * n] * Phi.T
        for _ in range(halvings):
            Phi, Q, u = Phi * Phi, Q + Phi * Q * Phi.T, u + Phi * u
        return [tensor([list(map(float, row)) for row in x.tolist()]) for x in (Phi, Q, u)]


def van_loan(A, B, dt):
    """Phi and Q from a plain Taylor series, which autograd differentiates at any order."""
    n = len(A)
    block = dt * torch.cat([torch.cat([A, B @ B.T], 1), torch.cat([0 * A, -A.T], 1)])
    E = term = torch.eye(2 * n, dtype=A.dtype)
    for j in range(1, 40):
        term = term @ block / j
        E = E + term
    return E[:n, :n], E[:n, n:] @ E[:n, :n].T


@pytest.mark.parametrize("order", range(6))
@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-14), (torch.float32, 5e-6)])
def test_integrated_wiener_has_its_closed_form(order, dtype, tolerance):
    dt = torch.logspace(-4, 3, 15, dtype=dtype)
    drift = torch.ones(order, dtype=dtype).diag(1)
    law = gm.discretize(drift, torch.eye(order + 1, dtype=dtype)[:, -1:], dt)

    h, i = dt.double()[:, None, None], torch.arange(order + 1, dtype=torch.float64)
    lag, left = (i - i[:, None]).clamp(min=0), order - i
    Phi = (h**lag / (lag + 1).lgamma().exp()).triu()
    power, factorials = left + left[:, None] + 1, (left + 1).lgamma().exp()
    Q = h**power / (power * factorials * factorials[:, None])
    L = law.noise_sqrt.double()
    assert_close(law.matrix.double(), Phi, rtol=tolerance, atol=0)
    assert_close(L @ L.mT, Q, rtol=tolerance, atol=0)
    # Forming Q would lose the last pivot: the correlations are as ill-conditioned as Hilbert's.
    last = dt.double().sqrt() / (order + 1)
    assert_close(L[:, -1, -1], last, rtol=1000 * tolerance, atol=0)
    assert law.noise_sqrt.dtype == dtype and (L.triu(1) == 0).all()


CASES = {
    "dense": (lambda: randn(4, 4), 1.7),
    "short": (lambda: randn(4, 4), 1e-9),
    "growing": (lambda: randn(3, 3) + 2 * torch.eye(3), 20.0),
    "decayed": (lambda: randn(3, 3) / 4 - 2 * torch.eye(3), 40.0),
    "very long": (lambda: randn(3, 3) - 4 * torch.eye(3), 1e15),
    "stiff": (lambda: tensor([[-1e9, 1e9, 0], [0, -1, 1], [0, 0, -1e-4]]), 300.0),
    "uneven units": (lambda: tensor([[0, 1], [-1e10, -1e3]]), 1e-4),
    "oscillating": (lambda: tensor([[0, 3], [-3, 0]]), 50.0),
}


@pytest.mark.parametrize("drift, dt", CASES.values(), ids=CASES)
@pytest.mark.parametrize("k", [1, 5])
def test_matches_high_precision(drift, dt, k):
    A = drift()
    B, b = randn(len(A), k), randn(len(A))
    law = gm.discretize(A, B, dt, b)
    Phi, Q, u = precise(A, B, b, dt)
    assert_close(law.matrix, Phi, rtol=1e-11, atol=0)
    assert_close(law.offset, u[:, 0], rtol=1e-11, atol=0)
    assert_same_cov(cov(law), Q, 1e-12)


def test_a_zero_step_changes_nothing_and_has_finite_derivatives():
    A, B, b = (x.requires_grad_() for x in (randn(3, 3), randn(3, 2), randn(3)))
    dt = tensor([0.0, 0.5]).requires_grad_()
    law = gm.discretize(A, B, dt, b)
    assert torch.equal(law.matrix[0], torch.eye(3))
    assert not law.noise_sqrt[0].any() and not law.offset[0].any()
    alone = gm.discretize(A, B, dt[1], b)
    both, one = (x.matrix.sum() + cov(x).sum() + x.offset.sum() for x in (law, alone))
    assert_close(torch.autograd.grad(both, (A, B, b, dt)), torch.autograd.grad(one, (A, B, b, dt)))


def test_no_drift_or_no_noise():
    B, zero = randn(2, 3), torch.zeros(2, 2, dtype=torch.float64)
    assert_close(cov(gm.discretize(zero, B, 1e6)), 1e6 * B @ B.T)
    assert torch.equal(gm.discretize(randn(2, 2), B[:, :0], 3).noise_sqrt, zero)
    assert gm.discretize(zero, B, zero[0, :0]).matrix.shape == (0, 2, 2)


def test_leading_axes_broadcast():
    A, B, b, dt = randn(2, 1, 3, 3), randn(4, 1, 1, 3, 2), randn(3, 3), tensor([0.01, 0, 5])
    law = gm.discretize(A, B, dt, b)
    assert law.matrix.shape == law.noise_sqrt.shape == (4, 2, 3, 3, 3)
    for i, j, t in (0, 1, 2), (3, 0, 0), (2, 1, 1):
        alone = gm.discretize(A[j, 0], B[i, 0, 0], dt[t], b[t])
        assert_close([x[i, j, t] for x in law._parts()], list(alone._parts()))


def test_every_entry_has_two_derivatives():
    def parts(A, B, dt, b):
        return gm.discretize(A, B, dt, b)._parts()

    arguments = [x.requires_grad_() for x in (randn(3, 3), randn(3, 2), tensor([0.1, 2]), randn(3))]
    assert gradcheck(parts, arguments, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(parts, arguments, fast_mode=True, check_fwd_over_rev=True)


def ours_and_reference(dt, n):
    """One function of Phi and Q, twice over, of the matrix [A, B]."""
    weights = randn(n, n)

    def score(Phi, Q):
        return (weights * (Phi + Q / dt)).sin().sum()

    def ours(both):
        law = gm.discretize(both[:, :n], both[:, n:], dt)
        return score(law.matrix, cov(law))

    return ours, lambda both: score(*van_loan(both[:, :n], both[:, n:], dt))


@pytest.mark.parametrize("dt", [1e-7, 1e-3, 1.0])
@pytest.mark.parametrize("k", [1, 3])
def test_hessians_hold_where_the_factor_is_all_but_singular(dt, k):
    ours, reference = ours_and_reference(dt, 3)
    both = randn(3, 3 + k)
    assert_close(jacobian(ours, both), jacobian(reference, both), rtol=1e-10, atol=1e-11)
    found, expected = (hessian(f, both, vectorize=True) for f in (ours, reference))
    assert_close(found, expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    "both",
    [
        [[-1, 1, 0, 1], [0, 0, 0, 0], [1, 0, -2, 1]],  # a constant state
        [[-1, 0, 0, 1], [0, -1, 0, 1], [1, 0, -2, 3]],  # two states that are the same
    ],
)
def test_singular_noise_has_one_derivative_and_refuses_a_second(both):
    ours, reference = ours_and_reference(1.5, 3)
    assert_close(jacobian(ours, tensor(both)), jacobian(reference, tensor(both)))
    with pytest.raises(NotImplementedError):
        hessian(ours, tensor(both))


def test_derivatives_of_a_stiff_drift_over_a_very_long_step():
    turn, B, weights = torch.linalg.qr(randn(3, 3)).Q, randn(3, 1), randn(3, 3)
    A, unit = turn @ tensor([-1e4, -1, -0.1]).diag() @ turn.T, torch.eye(3, dtype=torch.float64)

    def stationary(A):
        lyapunov = torch.kron(A, unit) + torch.kron(unit, A)
        return weights.flatten() @ torch.linalg.solve(lyapunov, -(B @ B.T).flatten())

    def ours(A):
        return (weights * cov(gm.discretize(A, B, 1e9))).sum()

    assert_close(jacobian(ours, A), jacobian(stationary, A), rtol=1e-8, atol=1e-9)


def test_function_transforms_and_autocast():
    A, B, dt = randn(3, 2, 2), randn(2, 1), tensor([[0.1, 3], [4, 0], [0.2, 0.3]])

    def total(A, dt):
        return cov(gm.discretize(A, B, dt)).sum()

    each = torch.stack([jacobian(total, pair)[0] for pair in zip(A, dt, strict=True)])
    assert_close(torch.func.vmap(torch.func.grad(total))(A, dt), each)
    assert_close(torch.func.jacfwd(total)(A[0], dt[0]), each[0])
    single = A[0].float(), B.float(), dt[0]
    with torch.autocast("cpu"):
        mixed = gm.discretize(*single)
    assert torch.equal(mixed.noise_sqrt, gm.discretize(*single).noise_sqrt)


MANY = {  # the drift, the diffusion, the mean step, and whether a table serves any of the steps
    "dense": (lambda: (randn(4, 4) - 2 * torch.eye(4), randn(4, 4)), 0.3, True),
    "short": (lambda: (randn(3, 3), randn(3, 3)), 1e-9, True),
    "stiff": (lambda: (CASES["stiff"][0](), randn(3, 3)), 1e-9, True),
    "integrator": (lambda: (torch.ones(4).double().diag(1), tensor([[0]] * 4 + [[1]])), 99, True),
    "all but singular": (lambda: (randn(4, 4) / 2 - torch.eye(4), randn(4, 1)), 1, True),
    "singular": (lambda: (tensor([[-1, 1], [0, 0]]), tensor([[1], [0]])), 1, False),
    "two drifts": (lambda: (randn(2, 1, 2, 2) - 3 * torch.eye(2), randn(2, 1)), 0.2, True),
}


@pytest.mark.parametrize("laws, mean, tabulated", MANY.values(), ids=MANY)
def test_many_steps_at_once_are_as_exact_as_a_few(laws, mean, tabulated, monkeypatch):
    (A, B), dt = laws(), mean * torch.empty(750).double().exponential_()
    dt[:3] = tensor([0, 1e-12, 1e3]) * mean
    inputs = [x.requires_grad_() for x in (A, B, dt, randn(750, A.shape[-1]))]
    evaluate = Mock(wraps=sde_table.evaluate)
    monkeypatch.setattr(sde_table, "evaluate", evaluate)
    # Off an integrator's zeros the factor of a short step turns so fast that no digits are left.
    law = gm.discretize(A * (A != 0), B * (B != 0), *inputs[2:])
    monkeypatch.setattr(sde, "_MANY_STEPS", math.inf)
    direct = gm.discretize(A * (A != 0), B * (B != 0), *inputs[2:])
    assert evaluate.call_count == tabulated and (law.noise_sqrt.triu(1) == 0).all()
    assert_same_cov(cov(law), cov(direct), 2e-14)
    found, expected = ([x.matrix, cov(x), x.offset.unsqueeze(-1)] for x in (law, direct))
    sizes = [x.detach().abs().amax((-2, -1), True).clamp(min=1e-100) for x in expected]
    for x, y, size in zip(found, expected, sizes, strict=True):
        assert_close(x / size, y / size, rtol=0, atol=1e-12)
    by = [torch.randn_like(x) / size for x, size in zip(expected, sizes, strict=True)]
    for x, y in zip(*(torch.autograd.grad(z, inputs, by) for z in (found, expected)), strict=True):
        assert_close(x, y, rtol=1e-9, atol=1e-11 * y.abs().max().item())


def test_many_steps_have_two_derivatives_in_every_entry():
    def parts(A, B, scale):
        return gm.discretize(A, B, scale * torch.linspace(0.1, 1, 400))._parts()[:2]

    arguments = [x.requires_grad_() for x in (randn(2, 2), randn(2, 2), tensor([0.7]))]
    assert gradgradcheck(parts, arguments, fast_mode=True)


A, B = torch.eye(2), torch.ones(2, 1)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((B, B, 1), r"drift must have shape \[..., 1, 1\], got \[2, 1\]"),
        ((A, B.T, 1), r"diffusion must have shape \[..., 2, k\]"),
        ((A, B, 1, B), r"offset must have shape \[..., 2\]"),
        ((A.long(), B, 1), "drift must be float32 or float64"),
        ((A, B.double(), 1), "diffusion is torch.float64, but drift is torch.float32"),
        ((A, B, [1, 2]), "dt must be a tensor or a number, got list"),
        ((A, B, torch.tensor([1, -1])), r"zero or more, but dt\[1\] is not"),
        ((A, B, math.inf), "dt must be finite"),
        ((A * math.nan, B, 1), "drift must be finite"),
        ((A.expand(3, 2, 2), B, torch.ones(4)), r"drift \[3\], diffusion \[\], dt \[4\]"),
        ((A, B, 1000), "overflows torch.float32: drift grows too much"),
        ((-1e30 * A, B, 1e30), "drift times dt overflows"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gm.discretize(*arguments)
