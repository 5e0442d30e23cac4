"""Simulated series on which a family should beat Gaussian noise: outliers, and many zeros."""

import torch

import torchgm as gm

LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


def outliers(count=12, steps=200):
    """The error of the fitted level, by model and data. 5% of values are off by 10 to 30 sd."""
    torch.manual_seed(0)
    level = (0.3 * torch.randn(count, steps, 1)).cumsum(1)
    clean = level + torch.randn_like(level)
    gross = (10 + 20 * torch.rand_like(level)) * torch.randn_like(level).sign()
    dirty = clean + gross * (torch.rand_like(level) < 0.05)

    def error(family, y):
        fit = gm.fit(gm.nn.Structural("level", family=family, num_series=count), y)
        return float((fit.model.signal(y).mean.detach() - level).square().mean().sqrt())

    return {
        "Gaussian, clean": error(None, clean),
        "Gaussian, outliers": error(None, dirty),
        "Student-t, outliers": error("student_t", dirty),
    }


def sparse_counts(count, steps):
    torch.manual_seed(0)
    log_mean = 0.5 * torch.randn(count, 1, 1) - 0.7
    log_mean = log_mean + (0.08 * torch.randn(count, steps, 1)).cumsum(1)
    return torch.distributions.NegativeBinomial(
        2.0, logits=log_mean - torch.tensor(2.0).log()
    ).sample()


def pinball(future, quantiles):
    levels = torch.tensor(LEVELS).view(-1, 1, 1, 1)
    return float(((future - quantiles) * (levels - (future < quantiles).double())).mean())


def zeros(count=48, steps=120, horizon=12):
    """The share of zeros, and each family's mean quantile loss on the last steps."""
    y = sparse_counts(count, steps + horizon)
    past, future = y[:, :steps], y[:, steps:]
    losses = {}
    for family in ("gaussian", "poisson", "negative_binomial"):
        fit = gm.fit(gm.nn.Structural("level", family=family, num_series=count), past)
        quantiles = fit.model.forecast(past, horizon).observations.quantile(LEVELS).detach()
        forms = {family: quantiles}
        if family == "gaussian":
            forms["gaussian, rounded to counts"] = quantiles.round().clamp(min=0)
        for name, q in forms.items():
            losses[name] = pinball(future, q)
    return float((y == 0).double().mean()), losses


@torch.no_grad()
def as_a_candidate(count=48, steps=120, horizon=12):
    """The negative binomial beside the candidates of `fit_auto`, judged as they are judged.

    That is by squared errors from each origin in the last eight horizons.
    """
    y, origins = sparse_counts(count, steps + horizon), range(steps - 8 * horizon, steps)
    y = y[y[:, : origins[0]].any(1)[:, 0]]  # until its first event, a series has no mode
    past, future = y[:, :steps], y[:, steps:]
    auto = gm.fit_auto(past, horizon)
    model = gm.fit(
        gm.nn.Structural("level", family="negative_binomial", num_series=len(y)), past
    ).model
    errors = [
        past[:, t : t + horizon]
        - model.forecast(past[:, :t], horizon).observations.mean[:, : steps - t]
        for t in origins
    ]
    own = torch.cat(errors, 1).square().mean((1, 2)).sqrt()
    others = torch.tensor(auto.candidates["error"].to_numpy()).view(len(y), -1)
    quantiles = (
        x.forecast(past, horizon).observations.quantile(LEVELS) for x in (model, auto.model)
    )
    return {
        "Series": len(y),
        "Where its error is the least": int((own < others.nan_to_num(torch.inf).amin(1)).sum()),
        "Its error over their median": f"{(own / others.nanmedian(1).values).median():.3f}",
        "Held-out loss, and auto's": ", ".join(f"{pinball(future, q):.4f}" for q in quantiles),
    }


def count_models():
    return {
        "Level": gm.nn.Structural("level"),
        "Trend": gm.nn.Structural("linear"),
        "Trend and a season of 7": gm.nn.Structural("linear", period=7),
        "Trend and a season of 12": gm.nn.Structural("linear", period=12),
    }


def gradient_calls(model, count=256, steps=200):
    """The likelihood with its gradient in the states' noise: for counts, and for Gaussian data."""
    torch.manual_seed(0)
    y = torch.poisson((1 + (0.05 * torch.randn(count, steps, 1)).cumsum(1)).exp())
    z, std = (y + 0.5).log(), (y + 0.5).rsqrt()
    ssm = model.distribution()
    Phi, C = ssm.transition.matrix.detach(), ssm.observation.matrix.detach()
    stds = torch.tensor([0.05] + [0.002] * (len(Phi) - 1), requires_grad=True)
    family = gm.GeneralizedLinear(C, lambda s: torch.distributions.Poisson(s.exp()))

    def call(kind, observation, data):
        law = kind(gm.Flat(len(Phi)), gm.LinearGaussian(Phi, stds.diag()), observation)
        torch.autograd.grad(law.log_prob(data).sum(), stds)

    return (
        lambda: call(gm.Linearized, family, y),
        lambda: call(gm.GaussMarkov, gm.LinearGaussian.diagonal(C, std), z),
    )
