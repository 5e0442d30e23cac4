"""Gradients through the kernel's smoother and filter, beyond `test_against_oracle.py`."""

import copy
import pickle

import pytest
import torch

import torchgm as gm
from tests import oracle
from tests.cases import (
    ENGINES,
    assert_close,
    assert_matches,
    build,
    gradients,
    random_case,
    standard,
    tracked,
)
from tests.inference.test_against_oracle import is_determined
from tests.inference.test_paths import assert_drawn_from, dense_path, normal
from torchgm._engines.compiled.runtime import launch
from torchgm._engines.plain.backward_forward import BackwardForward

STATES = ("Phi", "Q_sqrt", "u", "mean", "cov_sqrt")


@pytest.fixture
def kernel_only(monkeypatch):
    for name in ("smooth", "filter", "log_likelihood"):
        monkeypatch.setattr(BackwardForward, name, lambda *_: pytest.fail("ran in torch"))


@pytest.fixture
def layouts(monkeypatch):
    """What each launch was asked for."""
    found, plan = [], launch.plan
    monkeypatch.setattr(launch, "plan", lambda asked: found.append(asked) or plan(asked))
    return found


def dense_information(p, other):
    path = normal(oracle.over_batch(dense_path, p))
    prior = normal(oracle.over_batch(lambda s: dense_path(s, 0), other))
    return path.entropy(), torch.distributions.kl_divergence(path, prior)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_entropy_and_divergences(gaps, constant, diagonal, kernel_only):
    p = standard(batch=(5,), constant=constant)
    if diagonal:
        p["R_std"] = p.pop("R_sqrt")[..., 0] + 2
    p = tracked(p if gaps else p | {"y": p["y"].nan_to_num(1)})
    other = tracked(standard(2, batch=(5,), constant=constant))
    post = build(p).smooth(p["y"])
    assert_matches((post.entropy(), post.kl_divergence(build(p))), dense_information(p, p), p)
    both = p | {f"other {name}": x for name, x in other.items()}
    assert_matches([post.kl_divergence(build(other))], dense_information(p, other)[1:], both)


@pytest.mark.parametrize("seed", range(900, 930))
def test_entropy_and_divergence_at_any_rank(seed):
    p = tracked({name: x for name, x in random_case(seed).items() if name != "flat_basis"})
    found = []
    for engine in ("compiled", "sequential"):
        ssm = build(p, engine)
        post = ssm.smooth(p["y"])
        found.append((post.entropy(), post.kl_divergence(ssm)))
    sharp = "R_sqrt" in p and torch.linalg.svdvals(p["R_sqrt"]).min() < 1e-3
    assert_close(*found, 1e-7 if sharp else 1e-9)  # the logarithm of a noise of 1e-7
    if not sharp:  # the others' derivatives depend on how the support is held
        assert_matches(*found, {name: p[name] for name in p.keys() - STATES})


def test_a_prior_that_has_moved_is_no_longer_the_posteriors_own():
    p = tracked(standard())
    before, ssm = tracked(p), build(p)
    post = ssm.smooth(p["y"])
    p["Phi"].data *= 0.5
    assert_close(post.kl_divergence(ssm), dense_information(before, p)[1])


def test_a_posterior_without_a_graph_leaves_the_gradient_to_the_prior():
    p = tracked(standard())
    with torch.no_grad():
        post = build(p).smooth(p["y"])
    expected = dense_information({name: x.detach() for name, x in p.items()}, p)[1]
    assert_matches([post.kl_divergence(build(p))], [expected], p)


@pytest.mark.parametrize("seed", range(1000, 1016))
def test_draws_and_their_gradients_in_expectation(seed):
    p = random_case(seed)
    p = tracked(p if is_determined(p) else {k: x for k, x in p.items() if k != "flat_basis"})
    post, parts = build(p, "compiled").smooth(p["y"]), []
    mean, cov = oracle.over_batch(dense_path, p)
    assert_drawn_from(post.sample([4000]), mean.detach(), cov.detach())
    for _ in range(12):
        x = post.rsample([200]).flatten(-2)
        parts.append(gradients([(x.unsqueeze(-1) * x.unsqueeze(-2)).mean(0)], p))
    exact = gradients([cov + mean.unsqueeze(-1) * mean.unsqueeze(-2)], p)
    for name, expected in ((name, x) for name, x in exact.items() if x.numel()):
        found = torch.stack([part[name] for part in parts])
        assert ((found.mean(0) - expected).abs() <= 8 * found.std(0) / 12**0.5 + 1e-9).all(), name


@pytest.mark.parametrize("count", [1, 3, 21])
def test_a_draw_has_its_own_derivative(count, kernel_only):
    def draws(*tensors):
        torch.manual_seed(0)
        q = dict(zip(p, tensors, strict=True)) | {"y": y}
        return build(q).smooth(y).rsample([count])

    p = tracked(standard(batch=(3,), q=1))
    y = p.pop("y").detach()
    assert torch.autograd.gradcheck(draws, list(p.values()), fast_mode=True)


READINGS = {
    "smoothed": lambda ssm, y: ((x := ssm.smooth(y)).mean, x.variance, x.lag_one_cov),
    "filtered": lambda ssm, y: ((x := ssm.filter(y)).mean, x.cov, x.log_likelihoods),
    "predicted": lambda ssm, y: ((x := ssm.filter(y).predicted_observations).mean, x.variance),
    "forecast": lambda ssm, y: ((x := ssm.forecast(y, 3).observations).mean, x.variance),
    "imputed": lambda ssm, y: ((x := ssm.impute(y)).mean, x.variance),
    "entropy": lambda ssm, y: (ssm.smooth(y).entropy(),),
    "divergence": lambda ssm, y: (ssm.smooth(y).kl_divergence(ssm),),
}


@pytest.mark.parametrize(
    ("noise", "name"),
    [
        (noise, name)
        for noise in (1, 0.1, 1e-2, 1e-4, 1e-8, 0)
        for name in READINGS
        if noise or name not in ("entropy", "divergence")  # a dimension is lost at zero
    ],
)
def test_float32_as_the_noise_vanishes(noise, name):
    p = standard(batch=(9,), T=12, constant=True)
    p = {key: (noise * x if key == "R_sqrt" else x).float() for key, x in p.items()}
    single, double = tracked(p), tracked({key: x.double() for key, x in p.items()})
    found = READINGS[name](build(single), single["y"])
    expected = READINGS[name](build(double, "sequential"), double["y"])
    assert_matches_apart(found, single, expected, double)


def assert_matches_apart(found, single, expected, double):
    assert_close(found, expected, 1e-3)
    found, expected = gradients(found, single), gradients(expected, double)
    for name in ("Phi", "Q_sqrt", "C"):
        assert (found[name] - expected[name]).abs().max() < 1e-3 * expected[name].abs().max()


@pytest.mark.parametrize("width", [30, 1e3, 1e5])
def test_float32_through_the_filter_under_a_wide_prior(width):
    p = standard(T=12, m=1, constant=True)
    p["Phi"] = p["Phi"].new_tensor([[1, 1, 0], [0, 1, 0], [0, 0, -1]])
    p |= {"Q_sqrt": 0.05 * p["Q_sqrt"], "cov_sqrt": width * p["cov_sqrt"]}
    single = tracked({name: x.float() for name, x in p.items()})
    double = tracked({name: x.double() for name, x in single.items()})
    found = build(single).filter(single["y"]).variance[:, 9:]
    expected = build(double, "sequential").filter(double["y"]).variance[:, 9:]
    assert_matches_apart([found], single, [expected], double)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("width", [1e5, 1e7, 1e8])
def test_a_very_wide_prior_has_the_gradients_of_a_flat_one(width, engine):
    p = tracked(standard(T=12, m=1, constant=True))
    unit = torch.eye(3, dtype=torch.float64)
    wide, flat = p | {"cov_sqrt": width * unit}, p | {"flat_basis": unit}
    wide["Phi"] = flat["Phi"] = unit + p["Phi"] / 3
    smoothed, filtered = (
        getattr(build(wide, engine), name)(p["y"]) for name in ("smooth", "filter")
    )
    expected = build(flat, "sequential").filter(p["y"])
    assert_matches(
        (smoothed.mean, filtered.mean[:, 8:], filtered.variance[:, 8:]),
        (oracle.smooth(flat)[0][:, 1:], expected.mean[:, 8:], expected.variance[:, 8:]),
        {name: p[name] for name in ("Phi", "Q_sqrt", "C", "R_sqrt")},
        1e-5,
    )


def test_states_that_are_seen_exactly_keep_the_filter_on_the_kernel(kernel_only):
    p = standard(T=12, n=2, m=1, constant=True)
    shift = p["Phi"].new_tensor([[0.5, 0.2], [1, 0]])  # an AR(2) model, with no noise beside it
    p |= {"Phi": shift, "Q_sqrt": shift[1, :, None], "C": shift[1:], "R_sqrt": 0 * p["R_sqrt"]}
    p = tracked(p | {"y": p["y"].nan_to_num()})
    assert_matches([build(p).filter(p["y"]).log_likelihood], [oracle.log_prob(p)], p)


@pytest.mark.parametrize("name", READINGS)
def test_no_recursion_runs_in_torch(name, request):
    p = tracked(standard(constant=True))
    expected = READINGS[name](build(p, "sequential"), p["y"])
    request.getfixturevalue("kernel_only")
    assert_matches(READINGS[name](build(p), p["y"]), expected, p)


def test_a_loss_on_the_means_computes_no_covariance_of_a_step(layouts):
    p = tracked(standard())
    build(p).smooth(p["y"]).mean.sum().backward()
    forward, backward = layouts
    assert [name for name in forward.results if name.startswith("steps.")] == ["steps.mean"]
    assert list(dict(backward.extras)) == ["steps.by_mean"]


def test_many_moments_share_one_backward_pass(layouts):
    p = tracked(standard())
    post = build(p).smooth(p["y"])
    loss = sum(x.sum() for x in (post.mean, post.variance, post.cov_sqrt, post.lag_one_cov))
    layouts.clear()
    loss.backward()
    assert len(layouts) == 1


@pytest.mark.parametrize("call", ["smooth", "filter"])
def test_an_expanded_matrix_gets_a_gradient_for_each_series(call):
    p = standard(batch=(4,), constant=True)
    p["y"], leaf = p["y"].nan_to_num(1), {"Phi": p["Phi"].expand(4, 1, 3, 3).requires_grad_()}
    found = [getattr(build(p | leaf, e), call)(p["y"]).variance for e in ("auto", "sequential")]
    assert_matches(found[:1], found[1:], leaf)


@pytest.mark.parametrize("call", ["smooth", "filter"])
def test_a_graph_of_the_gradient_is_built_in_torch(call):
    """Forward mode by a double backward pass, with one tensor in two places."""

    def mean(engine):
        return lambda L: getattr(build(p | {"Q_sqrt": L, "cov_sqrt": L}, engine), call)(y).mean

    p = standard(constant=True)
    y, direction = p["y"], torch.randn(3, 3).double()
    expected = torch.func.jvp(mean("sequential"), (p["Q_sqrt"],), (direction,))
    assert_close(torch.autograd.functional.jvp(mean("auto"), p["Q_sqrt"], direction), expected)


@pytest.mark.parametrize("name", ["variance", "cov"])
@pytest.mark.parametrize("graph", [False, True])
def test_a_covariance_that_all_series_share_is_the_callers_to_edit(name, graph):
    p = standard(batch=(4,), constant=True)
    p = {key: x.nan_to_num(1).requires_grad_(graph) for key, x in p.items()}
    ssm, y = build(p), p["y"]
    for result in (ssm.smooth(y), ssm.filter(y), ssm.forecast(y, 2).states):
        x, before = getattr(result, name), getattr(result, name).clone()
        x[0] *= 2
        x.view(-1).add_(1)
        assert_close((x[1:], getattr(result, name)), (before[1:] + 1, before), 1e-14)


def test_results_can_be_copied_and_pickled():
    p = standard(constant=True)
    ssm = build(p)
    for result in (ssm.smooth(p["y"]), ssm.filter(p["y"]), ssm.impute(p["y"])):
        for twin in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
            assert_close((twin.mean, twin.cov), (result.mean, result.cov), 1e-14)
    assert isinstance(ssm.impute(p["y"]), gm.Gaussian)
