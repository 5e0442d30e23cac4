"""What users do next with the laws that inference hands out."""

import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence

import torchgm as gm


def model(scale, engine="auto", prior_on="x0", rank=2):
    unit = torch.eye(2, dtype=torch.float64)
    Phi = scale * unit + 0.2 * unit.roll(1, 0).tril()
    transition = gm.LinearGaussian(Phi, (unit + scale)[:, :rank])
    observation = gm.LinearGaussian(unit[:1] + 0.5, scale * unit[:1, :1])
    return gm.GaussMarkov(
        gm.Gaussian(unit[0], unit), transition, observation, engine, prior_on=prior_on
    )


def data(*shape):
    return torch.randn(*shape, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def dense_posterior(ssm, y):
    """Of the whole path, by conditioning the joint Gaussian."""
    (T, _), Phi = y.shape, ssm.transition.matrix
    noises = torch.eye(2 * T + 2, dtype=y.dtype).split(2)
    mean, factor, means, factors = ssm.initial.mean, ssm.initial.cov_sqrt @ noises[0], [], []
    for t in range(T):
        if t or ssm.prior_on == "x0":
            mean, factor = Phi @ mean, Phi @ factor + ssm.transition.noise_sqrt @ noises[t + 1]
        means.append(mean), factors.append(factor)
    mean, factor = torch.cat(means), torch.cat(factors)
    C = torch.block_diag(*[ssm.observation.matrix / ssm.observation.noise_sqrt] * T)
    precision = torch.linalg.inv(factor @ factor.T) + C.T @ C
    error = y[:, 0] / ssm.observation.noise_sqrt[0] - C @ mean
    shift = torch.linalg.solve(precision, C.T @ error)
    return MultivariateNormal(mean + shift, precision_matrix=(precision + precision.T) / 2)


@pytest.mark.parametrize("prior_on", ["x0", "x1"])
@pytest.mark.parametrize("engine", ["auto", "sequential"])
def test_the_divergence_between_two_posteriors(engine, prior_on):
    scales = torch.tensor([0.5, 0.8], dtype=torch.float64, requires_grad=True)
    p, q, y = model(scales[0], engine), model(scales[1], engine, prior_on), data(3, 4)
    found = kl_divergence(p.smooth(y[0]), q.smooth(y))
    first = dense_posterior(p, y[0])
    expected = torch.stack([kl_divergence(first, dense_posterior(q, series)) for series in y])
    torch.testing.assert_close(found, expected)
    gradients = (torch.autograd.grad(x.sum(), scales, retain_graph=True) for x in (found, expected))
    torch.testing.assert_close(*gradients)


def test_posteriors_on_a_subspace():
    y = data(4)
    thin = model(0.5, rank=1).smooth(y)
    assert thin.kl_divergence(thin).abs() < 1e-12
    assert 0 < thin.kl_divergence(model(0.5, rank=1).smooth(y + 1)) < torch.inf
    assert thin.kl_divergence(model(0.5).smooth(y)) == torch.inf


def test_what_is_no_second_posterior_is_refused():
    ssm, y = model(0.5), data(4)
    with pytest.raises(ValueError, match="second posterior"):
        ssm.smooth(y).kl_divergence(ssm.smooth(y[:3]))
    with pytest.raises(TypeError, match="GaussMarkov or its posterior, got Filter"):
        ssm.smooth(y).kl_divergence(ssm.filter(y))


LAWS = {
    "filter.final": lambda ssm, y: ssm.filter(y).final,
    "filter.predicted_states": lambda ssm, y: ssm.filter(y).predicted_states,
    "filter.predicted_observations": lambda ssm, y: ssm.filter(y).predicted_observations[1],
    "smooth.initial": lambda ssm, y: ssm.smooth(y).initial,
    "forecast.states": lambda ssm, y: ssm.forecast(y, 2).states,
    "forecast.observations": lambda ssm, y: ssm.forecast(y, 2).observations,
    "impute": lambda ssm, y: ssm.impute(y.where(y > 0, torch.nan)),
}


@pytest.mark.parametrize("engine", ["auto", "sequential"])
@pytest.mark.parametrize("name", LAWS)
def test_every_law_can_be_detached(name, engine):
    scale = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    law = LAWS[name](model(scale, engine), data(3, 4))
    detached = law.detach()
    assert law.mean.requires_grad
    assert not (detached.mean.requires_grad or detached.cov.requires_grad)
    torch.testing.assert_close((detached.mean, detached.cov), (law.mean, law.cov))


def test_chunks_train_one_by_one_from_a_detached_final_law():
    scale = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    y, prior, total = data(12), model(scale).initial, 0
    for chunk in y.split(4):
        ssm = model(scale)
        filtered = gm.GaussMarkov(prior, ssm.transition, ssm.observation).filter(chunk)
        filtered.log_likelihood.backward()  # a second pass through an earlier chunk would raise
        prior, total = filtered.final.detach(), total + filtered.log_likelihood
    torch.testing.assert_close(total, model(scale).log_prob(y))
