"""Each path of the kernel, and each switch between them, against the dense joint Gaussian."""

import math
import random
from operator import attrgetter

import pytest
import torch

from tests import oracle
from tests.cases import assert_close, assert_matches, build, gradients, standard, tracked
from torchgm._engines.compiled.runtime import launch, threads

T = 48
MOMENTS = {
    # Not those of x_0, whose variance a flat prior and this small Phi take to 1e5.
    "smooth": lambda x: (x.mean, x.variance, x.cov, x.lag_one_cov[..., 1:, :, :]),
    "filter": attrgetter("mean", "variance", "cov", "log_likelihoods", "final.mean", "final.cov"),
}


def quick(batch=(), n=3, m=2, q=0, steps=T, diagonal=False, seed=0):
    """A constant model without gaps, whose recursions converge in about ten steps."""
    p = standard(seed, batch, steps, n, m, q, constant=True)
    p["y"] = p["y"].nan_to_num(0.7)
    p["Phi"] *= 0.25
    if q:
        p["flat_basis"] *= 4
    if diagonal:
        p["R_std"] = p.pop("R_sqrt").diagonal().clone()
    return p


def check(p, reference="oracle"):
    """The value, with gradients under any weights and equal ones; the smoother; the filter."""
    p, y = tracked(p), p["y"]
    ssm, other = build(p, "compiled"), build(p, "parallel")
    value = oracle.log_prob(p) if reference == "oracle" else other.log_prob(p["y"])
    assert_matches([ssm.log_prob(p["y"])], [value], p)
    assert_close(gradients([ssm.log_prob(p["y"]).sum()], p), gradients([value.sum()], p))
    expected = {call: getattr(other, call)(p["y"]) for call in MOMENTS}
    for call, moments in MOMENTS.items():
        assert_matches(moments(getattr(ssm, call)(p["y"])), moments(expected[call]), p)
    assert_matches([ssm.smooth(p["y"]).mean], [expected["smooth"].mean], p)
    with torch.no_grad():
        assert_close(ssm.log_prob(y), value)
        for call, theirs in expected.items():
            ours = getattr(ssm, call)(y)
            assert_close((ours.mean, ours.cov), (theirs.mean, theirs.cov))
            assert_close(ours.log_likelihood, value)
            assert torch.equal(ours.cov_sqrt, ours.cov_sqrt.tril())
            assert (ours.cov_sqrt.diagonal(dim1=-2, dim2=-1) >= 0).all()
            if call == "smooth":
                a, b = ours.transitions, theirs.transitions
                assert_close((a.matrix, a.offset), (b.matrix, b.offset))
                assert_close(a.noise_sqrt @ a.noise_sqrt.mT, b.noise_sqrt @ b.noise_sqrt.mT)


@pytest.fixture
def plans(monkeypatch):
    """Every plan that was run."""
    found, make = [], launch.plan
    monkeypatch.setattr(launch, "plan", lambda request: found.append(make(request)) or found[-1])
    return found


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("gap", [None, slice(0, 1), slice(23, 25), slice(30, None)])
def test_convergence_resumes_at_a_shared_gap(batch, gap, plans):
    p = quick(batch)
    if gap:
        p["y"][..., gap, 0] = math.nan
    check(p)
    assert not any(x.across_series for x in plans)


def test_a_converged_covariance_is_reused_exactly():
    p = quick(steps=200)
    for laws in (build(p).smooth(p["y"]), build(p).filter(p["y"])):
        assert (laws.cov_sqrt[50:150] == laws.cov_sqrt[50]).all()


@pytest.mark.parametrize("series", [0, 8])
@pytest.mark.parametrize("step", [0, 20, T - 1])
def test_one_gap_of_its_own_ends_the_sharing(series, step, plans):
    p = quick((9,), n=2)
    p["y"][series, step, 1] = math.nan
    check(p, "parallel")
    assert [x.across_series for x in plans[:2]] == [False, True]


def test_groups_with_different_gaps_do_not_share_covariances(tune):
    tune(threads=2, MOST_SERIES=16, THREAD_WORK=1)
    p = quick((64,), steps=6)
    p["y"][32:, 3] = math.nan
    check(p, "parallel")


@pytest.mark.parametrize("name", ["Phi", "Q_sqrt", "C", "R_sqrt"])
def test_a_matrix_that_changes_once(name):
    p = quick((2,))
    p[name] = torch.stack([p[name]] * 24 + [0.6 * p[name]] * 24)
    check(p)
    # With no gradient of its own, its equal steps make runs.
    others = tracked({key: x for key, x in p.items() if key != name})
    assert_matches([build(p | others).log_prob(others["y"])], [oracle.log_prob(p | others)], others)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("batch", [(), (5,)])
def test_offsets_that_vary_within_a_run(batch, diagonal, tune):
    tune(SPARE_ROWS=-6)
    p = quick(batch, diagonal=diagonal)
    p |= {name: torch.randn(*batch, T, *p[name].shape).double() for name in ("u", "d")}
    check(p | {"mean": torch.randn(*batch, 3).double()}, "parallel")


@pytest.mark.parametrize("seed", range(60))
def test_any_mix_of_paths(seed, tune, monkeypatch):
    monkeypatch.setattr(threads, "_openmp", lambda _: None)  # its idle threads would spin
    pick = random.Random(seed)
    tune(
        threads=pick.choice([1, 3]),
        THREAD_WORK=1,
        TAPE_BYTES=pick.choice([1, 2**25]),
        BLOCK_REALS=pick.choice([1, 20, 128]),
        BLOCK_STEPS=pick.choice([1, 5, 12]),
        COPIED_REALS=pick.choice([0, 2**14]),
        MOST_SERIES=pick.choice([16, 128]),
        LANE_ROWS=pick.choice([0, 48, 48]),
        SPARE_ROWS=pick.choice([-99, -99, 99]),
        WHITENED_ROWS=pick.choice([1, 99]),
    )
    batch = pick.choice([(), (), (2,), (9,), (37,), (3, 6)])
    n, m = pick.choice([(1, 1), (2, 1), (3, 2), (2, 5), (5, 6), (9, 10)])
    q = pick.choice([0, 0, min(n, m)])
    p = quick(batch, n, m, q, diagonal=pick.random() < 0.4, seed=seed)
    for name in pick.sample(["Phi", "Q_sqrt", "C"], pick.choice([0, 0, 1])):
        lead = pick.choice([(*batch, 1), (*batch[-1:], 1), (T,)])
        p[name] = p[name] * (0.5 + torch.rand(*lead, 1, 1) / 2)
    for name in pick.sample(["u", "d"], pick.randint(0, 2)):
        del p[name]
    gaps = pick.choice(["none", "none", "shared", "own", "padding"])
    if gaps == "padding":
        p["y"][torch.arange(T) > torch.randint(20, T, (*batch, 1))] = math.nan
    elif gaps != "none":
        missing = torch.rand(*(batch if gaps == "own" else ()), T - 1, m) < 0.05 / m
        p["y"][..., 1:, :].masked_fill_(missing, math.nan)
    check(p, "parallel")


@pytest.mark.parametrize("batch", [(), (5,)])
def test_many_channels_with_a_zero_variance(batch):
    p = standard(batch=batch, T=4, n=2, m=24, constant=True)
    del p["R_sqrt"]
    check(p | {"R_std": torch.randn(24).double().sign() * (torch.arange(24) != 7)})


def test_a_diagonal_noise_needs_no_square_of_the_channels():
    m = 60_000  # an m by m matrix would take 29 GB
    one, y = torch.ones(1, 1).double(), torch.randn(1, m).double()
    std = torch.ones(m).double().requires_grad_()
    p = {"Phi": 0 * one, "Q_sqrt": one, "C": one.expand(m, 1), "R_std": std}
    value = build(p | {"mean": one[0], "cov_sqrt": one}).log_prob(y)
    law = torch.distributions.LowRankMultivariateNormal(0 * y[0], p["C"], std**2)
    assert_matches([value], [law.log_prob(y[0])], {"R_std": std})


@pytest.mark.parametrize("tape", [1, 2**25])
@pytest.mark.parametrize("batch", [(), (5,)])
def test_whitening_gives_way_where_the_noise_is_small(batch, tape, tune):
    tune(TAPE_BYTES=tape)  # so that it also does at a checkpoint
    p = standard(batch=batch, T=32, n=4, m=4)
    p["R_sqrt"] *= torch.tensor([3, 1e-9, 2, 2, 0, 1e-4, 0.1, 3] * 4)[:, None, None]
    p["C"] = torch.linalg.qr(p["C"]).Q
    check(p)


@pytest.mark.parametrize("tape", [1, 2**25])
@pytest.mark.parametrize("batch", [(), (9,)])
@pytest.mark.parametrize("shape", [torch.tril, torch.triu, torch.diag_embed])
def test_whitened_steps_between_runs(shape, batch, tape, tune):
    """They leave `C_bar` square, and skip the zeros that a triangular `Q^{1/2}` gives."""
    tune(TAPE_BYTES=tape)
    p = quick(batch, n=5, m=4)
    p["Q_sqrt"] = shape(p["Q_sqrt"][0] if shape is torch.diag_embed else p["Q_sqrt"])
    p["R_sqrt"] = 2 * p["R_sqrt"].tril()
    for t in (0, 1, 20, 21, 22, T - 1):
        p["y"][..., t, :][torch.rand(*batch, 4) < 0.4] = math.nan
    check(p, "parallel" if batch else "oracle")


@pytest.mark.parametrize("smallest", [0, 1e-15, 1e-12, 1e-7])
@pytest.mark.parametrize("batch", [(), (40,)])
def test_a_run_keeps_the_whole_gain_where_Phi_is_singular(batch, smallest):
    p = quick(batch, n=3, m=4, steps=30)
    U, S, Vh = torch.linalg.svd(p["Phi"])
    p["Phi"] = U * torch.tensor([S[0], S[1], smallest]) @ Vh
    check(p, "parallel" if batch else "oracle")


@pytest.mark.parametrize(("n", "m"), [(4, 4), (5, 7), (8, 3)])
def test_series_that_are_read_and_written_in_tiles_of_four(n, m):
    check(standard(batch=(11,), T=3, n=n, m=m))


@pytest.mark.parametrize("constant", [False, True])
def test_series_that_are_read_and_written_in_whole_registers(constant):
    p = standard(batch=(32,), T=3, n=8, m=4, constant=constant)
    check(p | {"y": p["y"].nan_to_num(1)}, "parallel")


def test_large_blocks():
    check(standard(batch=(2,), T=3, n=33, m=37, constant=True))


def test_a_series_that_leaves_the_prior_undetermined(falls_back):
    p = quick((9,), q=2, steps=6)
    p["y"][4, 1:], p["y"][4, 0, 0] = math.nan, math.nan
    p = tracked(p)
    with pytest.warns(match="undetermined in series 4"):
        value = build(p).log_prob(p["y"])
    assert_matches([value], [oracle.log_prob(p)], p)


def test_slow_convergence_is_not_taken_for_convergence():
    p = quick(n=1, m=1, steps=30_000)
    p |= {"Phi": torch.ones(1, 1).double(), "Q_sqrt": 1e-3 * p["R_sqrt"] / p["C"], "u": 0 * p["u"]}
    check(p, "parallel")


@pytest.mark.parametrize("noise", [1, 0.5, 0.3, 0.1, 1e-2, 1e-4, 1e-8, 0])
@pytest.mark.parametrize("path", ["runs", "many series", "across series", "row by row"])
def test_float32_gradients_as_the_noise_vanishes(path, noise, tune):
    tune(SPARE_ROWS=-99, WHITENED_ROWS=1)
    batch = {"many series": (40,), "across series": (9,)}.get(path, ())
    p = quick(batch, diagonal=path == "row by row")
    if path == "across series":
        p["y"][torch.rand(9, T, 2) < 0.1] = math.nan
    p = {name: (noise * x if name[0] == "R" else x).float() for name, x in p.items()}
    single, double = tracked(p), tracked({name: x.double() for name, x in p.items()})
    build(single).log_prob(single["y"]).sum().backward()
    build(double, "parallel").log_prob(double["y"]).sum().backward()
    for name in ("Phi", "Q_sqrt", "C"):
        error = (single[name].grad - double[name].grad).abs().max()
        assert error < 1e-3 * double[name].grad.abs().max()
