"""`Linearized` touches no state of the process, so it is safe beside other threads."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import distributions as D
from torch.testing import assert_close

from torchgm._algebra.seeded import Seeded

from .test_search import pendulum, poisson, walk


def test_a_call_leaves_validation_and_warnings_alone_even_while_it_runs():
    filters, before, refusals = warnings.filters, list(warnings.filters), []

    def validates():
        with pytest.raises(ValueError, match="rate"):
            D.Poisson(torch.tensor(-1.0))
        return warnings.filters is filters and filters == before

    def family(s):
        refusals.append(pool.submit(validates).result())
        return D.Poisson(s)  # whose trial points go below zero

    with ThreadPoolExecutor(1) as pool:
        walk(family, 1.0).log_prob(torch.tensor([[9.0], [1], [1], [40], [1], [1]]))
    assert len(refusals) > 5 and all(refusals) and validates()


def test_threads_find_what_one_does_and_leave_no_trace():
    jobs = [(walk(poisson), torch.ones(30, 1)), (pendulum(9.81), pendulum(9.81).simulate(30)[1])]
    expected, before = [ssm.log_prob(y) for ssm, y in jobs], list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(lambda job: job[0].log_prob(job[1]), jobs * 6)), expected * 6)
    assert warnings.filters == before
    with pytest.raises(ValueError, match="rate"):
        D.Poisson(torch.tensor(-1.0))


def test_an_invalid_trial_point_does_not_raise_for_the_batch():
    y, signals = torch.tensor([[9.0], [1], [1], [40], [1], [1]]), []
    ssm = walk(lambda s: signals.append(s.min()) or D.Poisson(s), 10.0)
    found = ssm.smooth(y, start=torch.full_like(y, 30)).mean
    assert min(signals) < 0
    assert_close(found, ssm.smooth(y, start=y).mean)


@pytest.mark.parametrize("name", ["Beta", "Laplace", "LogNormal", "Geometric", "Weibull", "Chi2"])
def test_seeded_draws_repeat_and_leave_the_random_state_alone(name):
    kind, half = getattr(torch.distributions, name), torch.full((5,), 0.5)
    law, state = kind(*[half] * (1 if name in ("Geometric", "Chi2") else 2)), torch.get_rng_state()
    found = []
    for _ in range(2):
        with Seeded():
            found.append(law.sample((3,)))
    assert torch.equal(*found) and torch.equal(state, torch.get_rng_state())
