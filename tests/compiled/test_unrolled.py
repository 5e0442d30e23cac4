"""The unrolled programs beside the dense joint Gaussian, on tensors between guard pages."""

import os
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests import oracle
from tests.cases import assert_close, assert_matches, build, random_case, standard, tracked
from tests.compiled.test_bounds import guarded, strewn
from torchgm._engines.compiled.unrolled import launch
from torchgm._engines.dispatch import SEQUENTIAL
from torchgm._engines.problem import NO_GRADIENT
from torchgm._engines.risk import HARMLESS, exceeds
from torchgm._linearized.solver import unrolled_passes
from torchgm._linearized.solver.stand_in import StandIn
from torchgm._linearized.solver.terms import Expansion, Tangent

pytestmark = pytest.mark.skipif(os.name != "posix", reason="mprotect")

DECLINED = {6, 7, 19}  # the seeds of the random problems that the programs leave to an engine


def stand_in(p, prior_on="x0"):
    ssm = build(p)
    sides = Expansion(Tangent(ssm.transition), None), Expansion(Tangent(ssm.observation), p["y"])
    return StandIn(ssm.initial, *sides, "auto", prior_on)


@pytest.fixture(autouse=True)
def _guarded_tape(monkeypatch):
    arrays = {"empty": lambda size, dtype: guarded([size], dtype, 255, True)}
    monkeypatch.setattr(launch, "np", SimpleNamespace(**vars(np) | arrays))


def agree(p, prior_on):
    model, first = stand_in(p, prior_on), int(prior_on == "x1")
    (path, variance), value = unrolled_passes.smooth(model, True), unrolled_passes.log_prob(model)
    mean, cov, _ = oracle.smooth(p, prior_on)
    expected = oracle.log_prob(p, prior_on), mean[..., first:, :]
    assert_matches((value, path[..., first:, :]), expected, p)
    assert_close(variance, cov[..., 1:, :, :].diagonal(0, -2, -1).mean(-2, keepdim=True))
    assert not first or torch.equal(path[..., 0, :], path[..., 1, :])


@pytest.mark.parametrize("seed", [*range(10), 19])
def test_random_problems(seed):
    p, prior_on = random_case(seed), ["x0", "x1"][seed % 2]
    declined = unrolled_passes.smooth(stand_in(p, prior_on), True) is None
    assert declined == (seed in DECLINED)
    if declined:
        request = build(p, "sequential", prior_on=prior_on)._request(p["y"])
        found = SEQUENTIAL.log_likelihood(request.problem, request.batch, NO_GRADIENT)
        hard = found.undetermined is not None or exceeds(found.risk, HARMLESS[torch.float64])
        assert hard or (prior_on == "x1" and "flat_basis" in p and "R_sqrt" in p)
        return
    pick = random.Random(seed)
    agree(
        {k: (strewn(x, pick) if x.numel() else x).requires_grad_() for k, x in p.items()}, prior_on
    )


@pytest.mark.parametrize("threads", [1, 3])
def test_many_series_in_threads(threads, monkeypatch):
    monkeypatch.setattr(launch, "THREAD_STEPS", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    agree(tracked(standard(batch=(27,), T=3, n=2, m=1, q=1)), "x0")


@pytest.mark.parametrize("prior_on", ["x0", "x1"])
def test_the_filter(prior_on):
    p = standard(batch=(3, 3), n=2)
    mean, stddev, factor = unrolled_passes.filter(stand_in(p, prior_on))
    expected = oracle.filter(p, prior_on=prior_on)
    deviations = expected.x_cov.diagonal(0, -2, -1).sqrt()
    assert_close((mean, factor @ factor.mT, stddev), (expected.x_mean, expected.x_cov, deviations))


def hard_cases():
    p = standard(T=120, n=2, m=1, q=1, constant=True)
    unit = torch.eye(2, dtype=torch.float64)
    turn = torch.tensor([[0.6, -0.8], [0.8, 0.6]], dtype=torch.float64)
    return {
        "a growing mode without noise": p | {"Phi": 1.5 * unit, "Q_sqrt": 0 * unit},
        "no noise at all": p | {"Q_sqrt": 0 * unit, "R_sqrt": 0 * p["R_sqrt"]},
        "noise that cancels": p
        | {"Q_sqrt": turn[:, 1:] * unit[:1], "C": turn.T[:1], "R_sqrt": 0 * p["R_sqrt"]},
        "no data under a flat prior": p | {"y": p["y"] * torch.nan},
        "a flat direction unseen": p | {"Phi": unit, "C": turn.T[:1], "flat_basis": turn[:, 1:]},
        "a parameter that is not finite": p | {"u": p["u"] / 0},
    }


@pytest.mark.parametrize("p", hard_cases().values(), ids=hard_cases())
def test_hard_cases_are_left_to_an_engine(p):
    assert unrolled_passes.smooth(stand_in(p), False) is None
    assert unrolled_passes.log_prob(stand_in(p)) is None


def test_a_spread_that_overflows_beside_a_finite_path_is_left_to_an_engine():
    p = standard(T=120, n=1, m=1, q=0, constant=True)
    p |= {name: 0 * p[name] for name in ("u", "mean")}
    p |= {"Phi": torch.full_like(p["Phi"], 30), "y": p["y"] * torch.nan}
    assert unrolled_passes.smooth(stand_in(p), True) is None
    assert unrolled_passes.filter(stand_in(p)) is None


def test_tensors_that_do_not_fit_are_refused():
    p = standard(n=2, m=1)
    with pytest.raises(ValueError, match="transition.offset has shape"):
        launch.launch("smooth", False, p | {"u": p["u"][:, 1:]}, "path")
    with pytest.raises(TypeError, match="observation.matrix has dtype"):
        launch.launch("smooth", False, p | {"C": p["C"].float()}, "path")
