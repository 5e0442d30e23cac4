"""Chains with no observation, a `Likelihood` for each step, and `mask=`."""

import math

import pytest
import torch

import torchgm as gm
from tests.cases import assert_close, assert_matches, build, standard, tracked


def chain_of(p, **options):
    prior = gm.Gaussian(p["mean"], p["cov_sqrt"])
    return gm.GaussMarkov(prior, gm.LinearGaussian(p["Phi"], p["Q_sqrt"], p["u"]), **options)


def dense_prior(p):
    """The mean and covariance of one whole path."""
    mean, L, means, rows = p["mean"], p["cov_sqrt"], [], []
    for Phi, Q_sqrt, u in zip(p["Phi"], p["Q_sqrt"], p["u"], strict=True):
        mean, L = Phi @ mean + u, torch.cat([Phi @ L, Q_sqrt], -1)
        means.append(mean)
        rows.append(L)
    L = torch.cat([torch.nn.functional.pad(x, (0, L.shape[-1] - x.shape[-1])) for x in rows])
    return torch.cat(means), L @ L.T


def case(rows):
    p = standard(batch=())
    C_bar = torch.randn(5, rows, 3).double()
    C_bar[1], C_bar[3] = 0, C_bar[3, :1].clone()  # of rank zero, and one
    potentials = {"C_bar": C_bar, "y_bar": torch.randn(5, rows), "log_c": torch.randn(5)}
    p = {name: p[name] for name in ("mean", "cov_sqrt", "Phi", "Q_sqrt", "u")} | potentials
    p = tracked({name: x.double() for name, x in p.items()})
    return p, gm.Likelihood(p["C_bar"], p["y_bar"], p["log_c"])


@pytest.mark.parametrize("engine", ["compiled", "parallel"])
@pytest.mark.parametrize("rows", [0, 2, 5])
def test_potentials_match_the_dense_posterior(rows, engine):
    p, h = case(rows)
    (m, P), C, y = dense_prior(p), torch.block_diag(*h.C_bar), h.y_bar.flatten()
    S, error = C @ P @ C.T + torch.eye(len(y)), y - C @ m
    gain = P @ C.T @ S.inverse()
    mean, cov = m + gain @ error, P - gain @ C @ P
    log_z = h.log_c.sum() - (error @ S.inverse() @ error + S.logdet()) / 2
    fit = h.log_prob(mean.view(5, 3)).sum() - (C @ cov @ C.T).trace() / 2

    chain = chain_of(p, engine=engine)
    post, filtered = chain.smooth(h), chain.filter(h)
    values = chain.log_prob(h), post.log_likelihood, filtered.log_likelihood
    found = post.mean.flatten(), post.variance.flatten(), post.kl_divergence(chain), *values
    assert_matches(found, (mean, cov.diagonal(), fit - log_z, log_z, log_z, log_z), p)


def test_a_chain_alone_is_the_law_of_its_paths():
    p, _ = case(1)
    p["Q_sqrt"] = torch.randn(5, 3, 3).double()
    chain, law = chain_of(p), torch.distributions.MultivariateNormal(*dense_prior(p))
    x = chain.expand([4]).sample()
    assert_close(chain.log_prob(x), law.log_prob(x.flatten(1)))
    assert_close(chain.variance.flatten(), law.variance)


def test_masked_potentials_may_hold_anything():
    (p, h), seen = case(2), torch.tensor([True, True, False, True, True])
    lost = gm.Likelihood(*(x.index_fill(0, torch.tensor(2), math.nan) for x in h._parts()))
    blank = gm.Likelihood(*(x.index_fill(0, torch.tensor(2), 0) for x in h._parts()))
    chain = chain_of(p)
    assert_matches([chain.log_prob(lost, mask=seen)], [chain.log_prob(blank)], p)
    with pytest.raises(gm.NumericalError, match=r"y_bar has NaN or inf at step 3 \(index 2\)"):
        chain.smooth(gm.Likelihood(h.C_bar, lost.y_bar, h.log_c))


@pytest.mark.parametrize(
    "call",
    [
        lambda ssm, y, **mask: ssm.log_prob(y, **mask),
        lambda ssm, y, **mask: ssm.smooth(y, **mask).mean,
        lambda ssm, y, **mask: ssm.filter(y, **mask).mean,
        lambda ssm, y, **mask: ssm.forecast(y, 2, **mask).observations.mean,
        lambda ssm, y, **mask: ssm.impute(y, **mask).mean,
        lambda ssm, y, **mask: ssm.signal(y, **mask).mean,
        lambda ssm, y, **mask: ssm.residuals(y, **mask).nan_to_num(),
        lambda ssm, y, **mask: ssm.future_likelihoods(y, **mask).initial.log_c,
    ],
)
def test_a_mask_marks_the_gaps_and_any_other_nan_is_an_error(call):
    ssm, y = build(standard(constant=True)), torch.randn(2, 5, 2).double()
    entries, steps = torch.rand(2, 5, 2) > 0.3, torch.rand(2, 5) > 0.3
    for mask, full in (entries, entries), (steps, steps[..., None]), (entries[0], entries[0]):
        gappy = y.where(full, math.nan)
        for data in y, gappy, y.where(full, math.inf):
            assert_close(call(ssm, data, mask=mask), call(ssm, gappy))
    y[1, 3, 0], steps[1, 3] = math.nan, True
    with pytest.raises(gm.NumericalError, match="series 1 at step 4 .*where mask is True"):
        call(ssm, y, mask=steps)


@pytest.mark.parametrize("T", [2, 5])
def test_a_mask_of_steps_is_shared_by_the_batch_even_with_as_many_steps_as_values(T):
    ssm, y, seen = (
        build(standard(constant=True)),
        torch.randn(2, T, 2).double(),
        torch.arange(T) > 0,
    )
    assert_close(ssm.log_prob(y, mask=seen), ssm.log_prob(y.where(seen[:, None], math.nan)))
    with pytest.raises(ValueError, match="could be .* as many axes as y"):
        ssm.log_prob(y[:, :2], mask=seen[None, :2])


def test_mistakes_are_named():
    (p, h), ssm, y = case(2), build(standard()), standard()["y"]
    chain, (C, y_bar, log_c) = chain_of(p), h._parts()
    for call, message in [
        (lambda: ssm.log_prob(y, mask=y), "mask must be a tensor of bool"),
        (lambda: ssm.log_prob(y, mask=y.mT > 0), r"\[2, 5, 2\]; got \[2, 2, 5\]"),
        (lambda: ssm.smooth(h), "a Likelihood takes the place of the observation"),
        (lambda: chain.smooth(gm.Likelihood(C[..., :2], y_bar, log_c)), r"C_bar must .* r, 3\]"),
        (lambda: chain.smooth(gm.Likelihood(C, y_bar, log_c[:4])), "leading axes"),
        (lambda: chain.smooth(gm.Likelihood(C[0], y_bar[0], log_c[0])), "for each step"),
        (lambda: chain.smooth(gm.Likelihood(C, y_bar.float(), log_c)), "y_bar has dtype"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
