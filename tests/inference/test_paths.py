"""Densities, entropies, divergences and draws of whole paths."""

import math

import pytest
import torch
from torch.distributions import Categorical, MixtureSameFamily

import torchgm as gm
from tests import oracle
from tests.cases import ENGINES, assert_close, assert_matches, build, standard, tracked

DRAWS = 20_000


def dense_path(s, until=None, prior_on="x0"):
    c = oracle.condition(s, until, prior_on)
    return c.x_mean[1:].flatten(), c.x_cov[1:, :, 1:].flatten(0, 1).flatten(1)


def normal(moments):
    return torch.distributions.MultivariateNormal(*moments, validate_args=False)


def assert_drawn_from(draws, mean, cov):
    """Each sample mean and covariance is within five standard errors."""
    draws, sd = draws.flatten(-2) - mean, cov.diagonal(0, -2, -1).clamp(0).sqrt()
    error = 5 / math.sqrt(len(draws))
    assert (draws.mean(0).abs() <= error * sd + 1e-9).all()
    sample_cov = torch.einsum("s...i,s...j->...ij", draws, draws) / len(draws)
    assert (
        (sample_cov - cov).abs() <= 1.42 * error * sd[..., None] * sd[..., None, :] + 1e-9
    ).all()


@pytest.mark.parametrize("prior_on", ["x0", "x1"])
@pytest.mark.parametrize("q", [0, 2])
@pytest.mark.parametrize("engine", ENGINES)
def test_density_entropy_and_divergence(engine, q, prior_on):
    p, other = tracked(standard(q=q)), tracked(standard(seed=1))
    post = build(p, engine, prior_on=prior_on).smooth(p["y"])
    x = torch.randn(4, 2, 5, 3, dtype=torch.float64)
    dense = normal(oracle.over_batch(lambda s: dense_path(s, None, prior_on), p))
    prior = normal(oracle.over_batch(lambda s: dense_path(s, 0, prior_on), other))
    assert_matches(
        (post.log_prob(x), post.entropy(), post.kl_divergence(build(other, prior_on=prior_on))),
        (
            dense.log_prob(x.flatten(-2)),
            dense.entropy(),
            torch.distributions.kl_divergence(dense, prior),
        ),
        p | {f"other {name}": x for name, x in other.items()},
    )


@pytest.mark.parametrize("columns", [0, 1, 3])
def test_the_bound_is_tight_with_singular_noise(columns):
    """log p(y) = E log p(y | x) - KL, at the exact posterior."""
    p = standard()
    p = tracked(p | {"Q_sqrt": p["Q_sqrt"][..., :columns], "y": p["y"].nan_to_num(0.3)})
    ssm = build(p)
    post = ssm.smooth(p["y"])
    R = p["R_sqrt"] @ p["R_sqrt"].mT
    fit = normal(((p["C"] @ post.mean[..., None])[..., 0] + p["d"], R)).log_prob(p["y"])
    spread = torch.linalg.solve(p["R_sqrt"], p["C"] @ post.cov_sqrt).square().sum((-2, -1))
    assert_matches([(fit - spread / 2).sum(-1) - post.kl_divergence(ssm)], [oracle.log_prob(p)], p)

    densities = post.log_prob(post.sample([DRAWS]))
    assert ((densities.mean(0) + post.entropy()).abs() < 5 * densities.std(0) / DRAWS**0.5).all()
    if columns < 3:
        assert (post.log_prob(post.mean + 0.1) == -math.inf).all()
        assert (post.kl_divergence(build(standard())) == math.inf).all()


def test_exact_observations_are_infinitely_informative():
    p = standard()
    ssm = build(p | {"R_sqrt": 0 * p["R_sqrt"]})
    post = ssm.smooth(p["y"])
    assert (post.kl_divergence(ssm) == math.inf).all()
    assert post.log_prob(post.sample([3])).isfinite().all()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("prior_on", ["x0", "x1"])
def test_posterior_draws_across_a_gap(engine, prior_on):
    p = standard(q=1, T=6)
    p["y"][:, 2:4], p["Q_sqrt"] = math.nan, p["Q_sqrt"][..., :2]
    draws = build(p, engine, prior_on=prior_on).smooth(p["y"]).rsample([DRAWS])
    assert_drawn_from(draws, *oracle.over_batch(lambda s: dense_path(s, None, prior_on), p))


def test_gradients_of_draws_are_unbiased_at_low_rank():
    p = standard(batch=())
    p = tracked(p | {"Q_sqrt": p["Q_sqrt"][..., :1]})
    post = build(p).smooth(p["y"])
    exact = (post.mean.square() + post.variance).sum()
    drawn = post.rsample([10 * DRAWS]).square().mean(0).sum()
    assert_close(
        *(torch.autograd.grad(x, p["Q_sqrt"], retain_graph=True) for x in (drawn, exact)), 0.02
    )


def dense_observations(s, until):
    c = oracle.condition(s, until)
    return c.y_mean[until:].flatten(), c.y_cov[until:, :, until:].flatten(0, 1).flatten(1)


def test_simulation_and_prior_moments():
    p = standard()
    ssm = build(p)
    x, y = ssm.simulate(sample_shape=[DRAWS])
    mean, cov = oracle.over_batch(lambda s: dense_observations(s, 0), p)
    assert_drawn_from(x, *oracle.over_batch(lambda s: dense_path(s, 0), p))
    assert_drawn_from(y, mean, cov)
    assert_close((ssm.mean.flatten(-2), ssm.variance.flatten(-2)), (mean, cov.diagonal(0, -2, -1)))


def test_forecast_paths_and_quantiles():
    p = standard(q=2, T=7)
    future = build(p).forecast(p["y"][:, :4], 3)
    _, y = future.rsample([DRAWS])
    assert_drawn_from(y, *oracle.over_batch(lambda s: dense_observations(s, 4), p))
    below = (y[:, None] < future.observations.quantile([0.1, 0.75])).double().mean(0)
    assert (below - torch.tensor([0.1, 0.75]).view(2, 1, 1, 1)).abs().max() < 0.015


def test_in_a_mixture():
    p = standard(batch=(3,))
    y, weights = p["y"][0], torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64)
    ssm = build(p)
    assert (ssm.batch_shape, ssm.event_shape) == ((3,), (5, 2))
    mixture = MixtureSameFamily(Categorical(weights), ssm)
    assert y.isnan().any()
    assert_close(mixture.log_prob(y), (oracle.log_prob(p | {"y": y}) + weights.log()).logsumexp(0))
    assert mixture.sample([7]).shape == (7, 5, 2)
    assert mixture.expand([4]).sample().shape == (4, 5, 2)
    assert mixture.mean.shape == (5, 2)


def test_a_constant_model_needs_a_length_to_draw():
    p = standard(constant=True)
    assert build(p, num_steps=9).sample([4]).shape == (4, 9, 2)
    with pytest.raises(ValueError, match="give num_steps"):
        build(p).sample()
    with pytest.raises(ValueError, match="flat directions has no samples"):
        gm.GaussMarkov(gm.Flat(3), build(p).transition, build(p).observation).simulate(3)
