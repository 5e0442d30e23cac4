"""Inputs on which state-space libraries are known to go wrong."""

import math
import warnings

import pytest
import torch
from scipy.linalg import block_diag
from torch.utils._python_dispatch import TorchDispatchMode

import torchgm as gm
from tests import oracle, precise
from tests.cases import ENGINES, assert_close, assert_matches, build, gradients, standard, tracked

pytestmark = pytest.mark.filterwarnings("error")
every_engine = pytest.mark.parametrize("engine", ENGINES)


def double(**fields):
    return {name: torch.as_tensor(x, dtype=torch.float64) for name, x in fields.items()}


@every_engine
@pytest.mark.parametrize("seed", range(4))
def test_unstable_dynamics_in_float32(engine, seed):
    p = standard(seed, T=50, n=4, constant=True)
    p["Phi"] *= 1.8 / torch.linalg.eigvals(p["Phi"]).abs().max()
    single = {name: x.float() for name, x in p.items()}
    ssm = build(single, engine)
    post = ssm.smooth(single["y"])
    for cov in (post.cov, ssm.filter(single["y"]).cov):
        assert torch.equal(cov, cov.mT)
        assert (torch.linalg.eigvalsh(cov.double()) >= -1e-6 * cov.abs().max()).all()
    assert post.rsample([5]).isfinite().all()
    assert_close(post.mean, build(p, "sequential").smooth(p["y"]).mean, 1e-3)


@every_engine
def test_padding_is_two_separate_runs(engine):
    p = tracked(standard(T=3, constant=True))
    y = torch.randn(2, 3, 2, dtype=torch.float64)
    y[0, 2] = math.nan
    apart = [oracle.log_prob(p | {"y": series}) for series in (y[0, :2], y[1])]
    assert_matches([build(p, engine).log_prob(y)], [torch.stack(apart)], p)


@every_engine
def test_a_series_without_data(engine):
    p = standard()
    p["y"][0] = math.nan
    post = build(p, engine).smooth(p["y"])
    assert abs(post.log_likelihood[0]) < 1e-14
    assert_close((post.mean, post.cov), tuple(x[:, 1:] for x in oracle.smooth(p)[:2]))


@every_engine
@pytest.mark.parametrize("index", [(0,), (slice(None), slice(1)), ()])
def test_no_axis_is_mistaken_for_another(engine, index):
    p = standard(batch=(3,), T=3, n=3, m=3)
    p = tracked(p | {name: p[name][index] for name in ("Phi", "u", "R_sqrt", "d")})
    assert_matches([build(p, engine).log_prob(p["y"])], [oracle.log_prob(p)], p)


@every_engine
def test_an_empty_batch(engine):
    p = standard(constant=True)
    assert build(p, engine).log_prob(p["y"][:0]).shape == (0,)


@every_engine
@pytest.mark.parametrize("sd", [1, 1e-2, 1e-4, 1e-8, 0])
def test_float32_gradients_as_the_noise_vanishes(engine, sd):
    for seed in range(3):
        p = standard(seed, T=12, constant=True)
        p = tracked({name: (sd * x if name == "R_sqrt" else x).float() for name, x in p.items()})
        actual = gradients([build(p, engine).log_prob(p["y"])], p)
        expected = gradients([oracle.log_prob(p)], p)
        for name in ("Phi", "Q_sqrt", "C"):
            assert (actual[name] - expected[name]).abs().max() < 1e-3 * expected[name].abs().max()


def test_two_futures_start_from_one_state():
    p = standard(T=7)
    other = p | {"u": p["u"] + (torch.arange(7) >= 5)[:, None]}
    first, second = (build(case).forecast(p["y"][:, :5], 2) for case in (p, other))
    assert_close(second.states.mean[:, 0], first.states.mean[:, 0] + 1)
    C, R_sqrt = p["C"][:, 5:], p["R_sqrt"][:, 5:]
    assert_close(first.observations.cov, C @ first.states.cov @ C.mT + R_sqrt @ R_sqrt.mT)


class Largest(TorchDispatchMode):
    """Records the most tensors' worth of memory that one operation returned."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes())
        return result


def test_the_value_alone_keeps_no_covariance_for_each_step():
    p = standard(batch=(), T=150, n=24, m=1, constant=True)
    with Largest() as largest:
        build(p, "sequential").log_prob(p["y"])
    assert largest.size < 150 * 24 * 24 * 8 / 10


@every_engine
@pytest.mark.parametrize("q", [0, 1, 3])
@pytest.mark.parametrize("chunk", [1, 4])
def test_streaming(engine, q, chunk):
    p = standard(T=12, m=1, q=q, constant=True)
    whole = build(p, engine)
    expected, state, total, loss = whole.filter(p["y"]), whole.initial, 0, 0
    for y in p["y"].split(chunk, -2):
        ssm = gm.GaussMarkov(state, whole.transition, whole.observation, engine)
        with warnings.catch_warnings(action="ignore", category=gm.UndeterminedWarning):
            loss = loss + ssm.log_prob(y)
        filt = ssm.filter(y)
        state, total = filt.final, total + filt.log_likelihood
    assert state.flat_basis is None
    assert_close((state.mean, state.cov), (expected.mean[:, -1], expected.cov[:, -1]))
    assert_close((total, loss), (oracle.log_prob(p),) * 2)


@every_engine
def test_residuals(engine):
    p = standard(q=2, m=3, T=6)
    ahead = oracle.filter(p, lag=1)
    usable = ~(p["y"].isnan() | ahead.y_free)
    cov = ahead.y_cov.where(usable[..., None] & usable[..., None, :], torch.eye(3))
    errors = (p["y"] - ahead.y_mean).where(usable, 0)
    expected = torch.linalg.solve(torch.linalg.cholesky(cov), errors).where(usable, math.nan)
    assert_close(build(p, engine).filter(p["y"]).residuals, expected)


def in_other_units(p, units):
    U = torch.tensor(units, dtype=torch.float64)[:, None]
    return p | {"Phi": U * p["Phi"] / U.mT, "Q_sqrt": U * p["Q_sqrt"], "C": p["C"] / U.mT}


@every_engine
@pytest.mark.parametrize("units", [[1, 1, 1], [1e9, 1, 1e-9], [1e-12, 1e6, 1]])
def test_the_rank_does_not_depend_on_units(engine, units):
    flat = double(mean=[0, 0, 0], cov_sqrt=[[0]] * 3, flat_basis=torch.eye(3), u=[0, 0, 0])
    p = standard(T=8, constant=True) | flat
    value = build(in_other_units(p, units), engine).log_prob(p["y"])
    assert_close(value, oracle.log_prob(p) + math.log(math.prod(units)))

    # Two levels of which only the sum is seen, beside a third that is seen itself.
    p |= double(Phi=torch.eye(3), C=[[1, 1, 0], [0, 0, 1]])
    ssm = build(in_other_units(p, units), engine)
    with pytest.warns(gm.UndeterminedWarning, match="undetermined in series 0") as caught:
        post = ssm.smooth(p["y"])
    assert caught[0].filename == __file__
    fitted = post.mean @ ssm.observation.matrix.T
    assert_close(fitted, oracle.smooth(p)[0][:, 1:] @ p["C"].T)
    assert ssm.filter(p["y"]).determined[0, -1].tolist() == [False, False, True]


@every_engine
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_over_a_long_series_determines_nothing(engine, dtype):
    trend = [[1, 1], [0, 1]]
    p = double(
        y=torch.randn(1500, 1).cumsum(0),
        Phi=block_diag(trend, trend),
        Q_sqrt=torch.diag(torch.tensor([1, 0.01, 0.5, 0])),
        C=[[1, 0, 0.3, 0]],
        R_sqrt=[[0.1]],
        mean=[0] * 4,
        cov_sqrt=[[0]] * 4,
        flat_basis=torch.eye(4),
    )
    seen = build(p | {"flat_basis": p["flat_basis"][:, :2]}).log_prob(p["y"])
    p = {name: x.to(dtype) for name, x in p.items()}
    with pytest.warns(gm.UndeterminedWarning):
        value = build(p, engine).log_prob(p["y"])
    assert_close(value, seen - math.log(1 + 0.3**2), 1e-6)


def test_a_slow_season_under_a_flat_prior():
    """Its first steps determine the state only barely, which breaks the usual diffuse filter."""
    angles = [2 * math.pi * k / 365.25 for k in (1, 2, 3)]
    turns = [[[math.cos(a), math.sin(a)], [-math.sin(a), math.cos(a)]] for a in angles]
    p = double(
        y=300 + torch.randn(400, 1),
        Phi=block_diag([[1, 1], [0, 1]], *turns),
        Q_sqrt=torch.diag(torch.tensor([0.1, 2e-4] + [3e-3] * 6)),
        C=[[1, 0] * 4],
        R_sqrt=[[0.3]],
        mean=[0] * 8,
        cov_sqrt=[[0]] * 8,
        flat_basis=torch.eye(8),
    )
    expected = oracle.log_prob(p)
    for ssm in (build(p, engine) for engine in ENGINES):
        assert_close((ssm.log_prob(p["y"]), ssm.filter(p["y"]).log_likelihood), (expected,) * 2)


def constant_velocity(T):
    p = double(
        Phi=[[1, 1], [0, 1]],
        Q_sqrt=[[3**-0.5, 0], [0.75**0.5, 0.5]],
        C=[[1, 0]],
        R_sqrt=[[1]],
        mean=[0, 0],
        cov_sqrt=torch.eye(2),
    )
    return p | {"y": build(p).simulate(T)[1]}


def test_the_parallel_engine_over_100_000_steps():
    p = constant_velocity(100_000)
    y, ssm, reference = p["y"], build(p, "parallel"), build(p, "compiled")
    assert_close(ssm.log_prob(y), reference.log_prob(y), 1e-8)
    for method in ("smooth", "filter"):
        actual, expected = (getattr(model, method)(y) for model in (ssm, reference))
        assert_close(actual.log_likelihood, expected.log_likelihood, 1e-8)
        assert_close(actual.mean.unbind(-1), expected.mean.unbind(-1), 1e-8)
        assert_close(actual.cov, expected.cov, 1e-8)


@every_engine
def test_a_wide_prior_on_a_noise_free_trend(engine):
    p = constant_velocity(1000) | double(Q_sqrt=[[0], [0]], cov_sqrt=1e4 * torch.eye(2))
    p["y"] = torch.randn_like(p["y"]) + 0.1 * torch.arange(1000)[:, None]
    post = build(p, engine).smooth(p["y"])
    mean, cov = precise.smooth(p)
    assert_close((post.log_likelihood, post.mean), (precise.log_prob(p), mean))
    torch.testing.assert_close(post.variance, cov.diagonal(0, -2, -1), rtol=1e-7, atol=0)
    assert post.transitions.matrix.shape == (1000, 2, 2)


@every_engine
@pytest.mark.parametrize(("batch", "T"), [((20,), 3), ((), 70)])
def test_matrices_shared_by_many_series_or_steps(engine, batch, T):
    p = standard(batch=batch, T=T, q=1, constant=True)
    p = tracked(p | {"y": p["y"].nan_to_num(0.3)})
    assert_matches([build(p, engine).log_prob(p["y"])], [oracle.log_prob(p)], p)
