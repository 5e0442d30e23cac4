"""The sparse kernel, the switch into it and the way out, against the dense joint Gaussian."""

import math
import random

import pytest
import torch

import torchgm as gm
from tests import oracle, precise
from tests.cases import _normal, assert_close, assert_matches, build, gradients, tracked
from torchgm._engines.compiled.sparse import engine


def sparse_case(seed, batch=None, n=None, T=None):
    """Any mix of sharing, ranks, gaps and priors that the kernel takes."""
    pick, normal = random.Random(seed), _normal(seed)
    batch = pick.choice([(), (2,), (9,), (2, 3)]) if batch is None else batch
    n, m, T = n or pick.choice([1, 2, 5, 9]), pick.choice([1, 1, 2, 3]), T or pick.choice([9, 12])

    def lead(timed=True):
        series = tuple(size if pick.random() < 0.8 else 1 for size in batch)
        return pick.choice([(), (*series, 1), *[(T,), (*series, T)] * timed])

    p = {
        "y": normal(*batch, T, m),
        "Phi": 0.2 * normal(*lead(False), n, n) * (normal(n, n) > 0.8)
        + torch.linspace(1, -0.7, n).diag(),
        "Q_sqrt": 0.5 * normal(*lead(False), n, pick.randint(0, n + 1)),
        "C": normal(*lead(), m, n) * (normal(m, n) > -1).index_fill(1, torch.tensor(0), True),
        "mean": normal(*batch, n),
        "cov_sqrt": normal(n, pick.randint(0, n + 1)),
    }
    if m == 1 and pick.random() < 0.5:
        p["R_sqrt"] = 1 + 0.1 * normal(*lead(), 1, 2)
    else:
        p["R_std"] = 1 + 0.1 * normal(*lead(), m)
    for name, size in (("u", n), ("d", m)):
        if pick.random() < 0.7:
            p[name] = normal(*lead(), size)
    if pick.random() < 0.6:
        p["flat_basis"] = normal(n, min(n, 2))
    padded = torch.arange(T)[:, None] >= T - 2 * normal(*batch, 1, 1).abs()
    p["y"] = p["y"].masked_fill(padded | (normal(*batch, T, m) > 1.3), math.nan)
    return p


def seasonal(period=6, batch=(), T=40, noise=0.5):
    """A level and a dummy seasonal, all flat."""
    Phi = torch.eye(period).roll(1, 0).double()
    Phi[:2] = 0
    Phi[0, 0], Phi[1, 1:] = 1, -1
    unit = torch.eye(period).double()
    return {
        "y": _normal(0)(*batch, T, 1).cumsum(-2),
        "Phi": Phi,
        "Q_sqrt": 0.3 * unit[:, :2],
        "C": unit[:1] + unit[1:2],
        "R_std": torch.tensor([noise]).double(),
        "mean": 0 * unit[0],
        "cov_sqrt": unit[:, :0],
        "flat_basis": unit,
    }


def check(p):
    p = tracked(p)
    ssm, value = build(p, "compiled"), oracle.log_prob(p)
    assert_matches([ssm.log_prob(p["y"])], [value], p)
    with torch.no_grad():
        assert_close(ssm.log_prob(p["y"]), value)


@pytest.mark.parametrize("seed", range(24))
def test_value_and_every_gradient(seed, always, handed_over):
    check(sparse_case(seed))
    assert not handed_over


@pytest.mark.parametrize("batch", [(), (8,)])
def test_checkpoints_and_more_rows_than_wait_at_once(batch, always, handed_over, tune):
    tune(TAPE_BYTES=0)
    check(sparse_case(3, batch, n=3, T=45))
    assert not handed_over


def test_rows_longer_than_four_registers(handed_over):
    p = seasonal(period=37, T=45)
    ours, theirs = (build(p, name).log_prob(p["y"]) for name in ("compiled", "sequential"))
    assert_close(ours, theirs)
    p = tracked(p)
    ours, theirs = (build(p, name).log_prob(p["y"]) for name in ("compiled", "sequential"))
    assert_matches([ours], [theirs], p)
    assert not handed_over


def test_threads_change_nothing(always, tune):
    p = tracked(sparse_case(1, (37,)))
    found = []
    for threads in (1, 3):
        tune(threads, THREAD_WORK=1)
        value = build(p).log_prob(p["y"])
        found.append([value, *gradients([value], p).values()])
    assert all(map(torch.equal, *found))


def test_float32_is_computed_in_float64(handed_over):
    p = tracked({name: x.float() for name, x in seasonal().items()})
    value = build(p).log_prob(p["y"])
    assert value.dtype == torch.float32 and not handed_over
    assert_matches([value], [oracle.log_prob(p)], p, 2e-7)


def test_zero_noise_and_a_second_derivative(handed_over):
    p = tracked(seasonal(noise=0.0, T=14))
    check(p)
    slopes = [
        torch.autograd.grad(value, p["Q_sqrt"], create_graph=True)
        for value in (build(p).log_prob(p["y"]), oracle.log_prob(p))
    ]
    assert_matches(*slopes, {"Q_sqrt": p["Q_sqrt"]})
    assert not handed_over


@pytest.mark.parametrize(
    "change, sparse",
    [
        ({}, True),
        ({"y": torch.randn(20, 40, 1).double()}, False),  # the series share their matrices
        ({"y": torch.randn(20, 40, 1).double().log()}, True),  # but not their gaps
        ({"y": torch.randn(20, 40, 1).double(), "R_std": torch.rand(20, 1, 1).double()}, True),
        ({"Phi": torch.randn(6, 6).double()}, False),
        ({"Q_sqrt": torch.randn(40, 6, 2).double()}, False),
        ({"flat_basis": None, "y": torch.randn(700, 1).double()}, False),
    ],
)
def test_the_switch(change, sparse):
    p = seasonal() | change
    posed = build(p)._request(p["y"])
    assert engine.is_quicker(posed.problem, posed.batch.numel()) == sparse


def test_only_the_series_at_risk_are_handed_over(handed_over):
    p = seasonal(batch=(2, 3), T=20)
    p["cov_sqrt"] = torch.eye(6).double().repeat(2, 3, 1, 1)
    p["cov_sqrt"][1, 1] *= 1e3
    del p["flat_basis"]
    p = tracked(p)
    ours, theirs = (build(p, name).log_prob(p["y"]) for name in ("compiled", "sequential"))
    assert_matches([ours], [theirs], p)
    assert handed_over == [1]


def test_an_undetermined_series_is_handed_over(handed_over):
    p = seasonal(batch=(5,), T=20)
    p["y"][2, 3:] = math.nan
    with pytest.warns(match="series 2"):
        check(p)
    assert handed_over[0] == 1


def moving_average(theta, T):
    """`y_t = e_t + theta e_{t-1}`, from a known start, among idle states."""
    unit = torch.eye(6).double()
    return {
        "y": _normal(0)(T, 1),
        "Phi": unit.roll(1, 0).tril(),
        "Q_sqrt": unit[:, :1],
        "C": sum(c * unit[lag : lag + 1] for lag, c in enumerate([1, *theta])),
        "R_sqrt": unit[:1, :0],
        "mean": 0 * unit[0],
        "cov_sqrt": unit,
    }


@pytest.mark.parametrize(
    "p",
    [
        moving_average([-1.0], 200),
        moving_average([-2.0, 1.0], 300),  # errors in the covariance never die away
        moving_average([-3.0, 3.0, -1.0], 100),
        moving_average([-2.5], 60),
        *(moving_average([0.5], 30) | {"cov_sqrt": 10**k * torch.eye(6).double()} for k in (2, 5)),
    ],
)
def test_digits_are_kept_where_covariances_lose_them(p):
    p["R_sqrt"] = torch.zeros(1, 1).double()
    assert_close(build(p).log_prob(p["y"]), precise.log_prob(p))


def test_a_flat_mode_that_grows_without_noise(always, handed_over):
    p = moving_average([-2.0], 40)
    p |= {"cov_sqrt": p["cov_sqrt"][:, :0], "flat_basis": torch.eye(6).double()[:, :1]}
    ours, theirs = (build(p, name).log_prob(p["y"]) for name in ("compiled", "sequential"))
    assert_close(ours, theirs)


@pytest.mark.parametrize("name", ["y", "Phi", "Q_sqrt", "C", "R_std", "mean", "flat_basis"])
def test_bad_numbers_are_named_as_by_any_engine(name):
    p = seasonal()
    p[name] = p[name].clone()
    p[name].view(-1)[-1] = math.inf
    with pytest.raises(gm.NumericalError, match="finite"):
        build(p).log_prob(p["y"])


def test_singular_noise_is_refused():
    p = seasonal(noise=0.0)
    p["Q_sqrt"] = torch.eye(6).double()[:, 2:3]
    with pytest.raises(gm.NumericalError, match="positive definite|singular"):
        build(p).log_prob(p["y"])


@pytest.mark.parametrize("seed", range(8))
def test_predictions(seed):
    p = sparse_case(seed, batch=(4,) if seed % 2 else (), T=9)
    posed = build(p)._request(p["y"])
    mean, std, sound = engine.laws(posed.problem, posed.batch, last=False)
    expected = oracle.filter(p, lag=1)
    free = expected.y_free[..., 0]
    assert sound.all() and torch.equal(std[..., 0].isinf(), free)
    assert_close(mean[..., 0][~free], expected.y_mean[..., 0][~free])
    assert_close(std[..., 0][~free].square(), expected.y_cov[..., 0, 0][~free])
    known = ~expected.y_free.any(-1)
    residuals = build(p, "sequential").filter(p["y"]).residuals
    assert_close(((p["y"] - mean) / std)[known], residuals[known])


@pytest.mark.parametrize("seed", range(8))
def test_the_last_law(seed):
    p = sparse_case(seed, batch=(4,) if seed % 2 else (), T=9) if seed else seasonal(noise=0.0)
    posed = build(p)._request(p["y"])
    mean, factor, sound = engine.laws(posed.problem, posed.batch, last=True)
    means, covs, _ = oracle.smooth(p)
    assert sound.all()
    assert_close((mean, factor @ factor.mT), (means[..., -1, :], covs[..., -1, :, :]))
