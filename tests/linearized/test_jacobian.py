"""The derivatives of a function, however it is written, beside those of `torch.autograd`."""

import pytest
import torch
from torch.autograd.function import once_differentiable
from torch.autograd.functional import hessian, jacobian
from torch.distributions import Poisson
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchgm as gm
from torchgm._linearized.derivatives.jacobian import Prepared, Recording
from torchgm._linearized.solver.rollouts import WindowedLaw

A = torch.linspace(-1, 2, 27, dtype=torch.float64).view(9, 3).cos()


def unbound(x):
    a, b, c = x.unbind(-1)
    return torch.stack([a * b.sin(), c, torch.ones_like(a), a + a * c], dim=-1)


def of_an_energy(x):
    with torch.enable_grad():
        x = x.requires_grad_()
        energy = x[..., 0].cos() * x[..., 1] + x.square().sum(-1).sqrt()
        return torch.autograd.grad(energy.sum(), x, create_graph=True)[0]


@torch.enable_grad()
def of_an_energy_in_pieces(x):
    x = x.requires_grad_()
    energy = x[..., 0].cos() * x[..., 1] ** 2 * x[..., 2]
    return torch.autograd.grad(energy.sum(), x, create_graph=True)[0]


def filled(x):
    out = x.clone()
    out[..., 0] = x[..., 1].exp()
    return out


def through_a_reshape(x):
    out = x.clone()
    out.reshape(-1, 3)[:, 0] += x[..., 1].sin().flatten()
    return out


def insists(x):
    assert x.is_contiguous()
    return x.sin()


FUNCTIONS = {
    "unbound": unbound,
    "indexed twice": lambda x: torch.stack([x[..., 0] * x[..., -1], x[..., 2].exp()], x.ndim - 1),
    "slices": lambda x: torch.cat([x[..., :1].sin() * x[..., -1:], x[..., 1::2] ** 2], -1),
    "a wide slice": lambda x: x[..., :2].exp() * x[..., 2:],
    "pieces and the whole": lambda x: torch.stack([x[..., 0].sin(), x.prod(-1)], -1),
    "one piece as it is": lambda x: x[..., 1:2],
    "the whole as it is": lambda x: x,
    "constant": lambda x: torch.ones_like(x),
    "stacked on another axis": lambda x: torch.stack([s.sin() * s[..., :1] for s in x.unbind(0)]),
    "selected on another axis": lambda x: torch.stack([x[0].exp(), x[1].sin()]),
    "a view": lambda x: (x.view(-1, 3) @ A[:3].to(x)).tanh().view(x.shape),
    "many outputs": lambda x: (x @ A.to(x).T).tanh(),
    "a network": lambda x: (x @ A[:6].to(x).T).tanh(),
    "filled in": filled,
    "written through a reshape": through_a_reshape,
    "for contiguous states alone": insists,
    "checkpointed": lambda x: checkpoint(unbound, x, use_reentrant=False),
    "the gradient of an energy": of_an_energy,
    "the gradient of an energy in pieces": of_an_energy_in_pieces,
}


def on_the_diagonal(whole):
    """`[B, T, d, B, T, n]` to `[B, T, d, n]`."""
    return torch.einsum("btdbtn->btdn", whole)


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_derivatives(function):
    x = torch.randn(2, 3, 4).mT.requires_grad_()  # time is innermost, as in the search
    plain = x.contiguous()
    weight = torch.randn_like(function(plain))
    slopes = on_the_diagonal(jacobian(function, plain, create_graph=True))
    bends = on_the_diagonal(hessian(lambda x: (weight * function(x)).sum(), plain))
    prepared = Prepared(function, x.dtype)
    with torch.no_grad():
        found = Recording(prepared, x)
        assert_close((found.jacobian(), found.hessian(weight)), (slopes, bends))
        narrow = Recording(Prepared(function, torch.float32), x).jacobian()
        assert_close(narrow, slopes, rtol=1e-4, atol=1e-5)
    with torch.inference_mode():
        assert_close(Recording(prepared, x.clone()).jacobian(), slopes)
    tracked = Recording(prepared, x).jacobian()
    losses = ((J.sin() * weight[..., None]).sum() + x.sum() for J in (tracked, slopes))
    assert_close(*(torch.autograd.grad(loss, x) for loss in losses))


@pytest.mark.parametrize(("angle", "most_calls", "error"), [(0.02, 30, 0.03), (1.0, 200, 1e-12)])
def test_a_rollout_leaps_only_where_the_states_move_smoothly(angle, most_calls, error):
    turn, calls = torch.linalg.matrix_exp(angle * torch.tensor([[0.0, -1], [1, 0]])), []
    law = gm.NonlinearGaussian(lambda x: calls.append(1) or x @ turn.T, torch.eye(2))
    start = torch.eye(2)[:, None]
    windowed = WindowedLaw(law, start.expand(2, 200, 2))
    calls.clear()
    path = windowed.rollout(start, slice(0, 200), False, 1e-16)
    exact = torch.cat([start @ turn.T.matrix_power(t) for t in range(201)], 1)
    assert len(calls) <= most_calls
    assert_close(path, exact, rtol=0, atol=error)


def sine(how):
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x, x.cos())
            return x.sin()

        @staticmethod
        def backward(ctx, weight):
            x, slope = ctx.saved_tensors
            return weight * (slope if how == "from a saved slope" else x.cos())

    if how == "once":
        Sine.backward = staticmethod(once_differentiable(Sine.backward))
    return Sine.apply


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("place", ["function", "family"])
def test_a_custom_function_is_right_or_refused(place, dtype):
    one, y = torch.eye(1, dtype=dtype), torch.poisson(torch.full((3, 20, 1), 2.0, dtype=dtype))

    def results(sin):
        a = torch.tensor(0.3, dtype=dtype, requires_grad=True)
        if place == "function":
            seen = gm.NonlinearGaussian(lambda x: x + a * sin(x), one)
        else:
            seen = gm.GeneralizedLinear(one, lambda s: Poisson((s + a * sin(s)).exp()))
        value = gm.Linearized(gm.Flat(1), gm.LinearGaussian(one, 0.3 * one), seen).log_prob(y).sum()
        return value, *torch.autograd.grad(value, a)

    assert_close(results(sine("in torch")), results(torch.sin))
    for how in ("once", "from a saved slope"):
        with pytest.raises(NotImplementedError, match="custom autograd.Function Sine"):
            results(sine(how))
