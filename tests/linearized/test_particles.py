"""Particles against quadrature on a grid, and against the exact smoother."""

import pytest
import torch
from torch.distributions import Normal, Poisson
from torch.testing import assert_close

import torchgm as gm
from torchgm._algebra.law_contract import check_law

STEPS, RUNS = 12, 100


def parts(name, a, q):
    """The transition's mean and deviation, and the law of an observation."""
    push = 8 * torch.cos(1.2 * torch.arange(STEPS))[:, None]
    return {
        "counts": (lambda x: 0.6 * a * x, lambda x: q + 0 * x, lambda x: Poisson(x.exp())),
        "well": (lambda x: a * x.tanh(), lambda x: q + 0 * x, lambda x: Normal(x, 1)),
        "moving": (
            lambda x: a * x / 2,
            lambda x: q * (1 + x.tanh() / 2),
            lambda x: Normal(x, 1 + x.sin() / 2),
        ),
        "kitagawa": (
            lambda x: a * x / 3 + 25 * x / (1 + x * x) + push,
            lambda x: 6 * q + 0 * x,
            lambda x: Normal(x * x / 20, 1),
        ),
    }[name]


def model(name, a=1.5, q=0.5):
    (mean, std, law), one = parts(name, a, q), torch.eye(1)
    motion = gm.NonlinearGaussian(mean, lambda x: std(x)[..., None])
    sensor = gm.NonlinearGaussian(lambda x: law(x).mean, lambda x: law(x).stddev[..., None])
    sensor = gm.GeneralizedLinear(one, law) if name == "counts" else sensor
    return gm.Linearized(gm.Gaussian(0 * one[0], one), motion, sensor)


def data(name):
    torch.manual_seed(1)
    y = model(name).simulate(STEPS)[1]
    y[4] = torch.nan
    return y


def quadrature(name, y, a=1.5, q=0.5):
    """The log-likelihood, the grid, and the filtered and the smoothed chances on it."""
    (mean, std, law), reach = parts(name, a, q), 30 if name == "kitagawa" else 6
    grid = torch.linspace(-reach, reach, 201)
    x, width = grid[:, None, None].expand(-1, STEPS, 1), grid[1] - grid[0]
    moves = Normal(mean(x), std(x)).log_prob(grid).exp().unbind(1)
    seen = law(x).log_prob(y.nan_to_num()).exp().where(~y.isnan(), 1)[..., 0].T
    p, value, filtered = Normal(0, 1).log_prob(grid).exp() * width, 0, []
    for move, density in zip(moves, seen, strict=True):
        p = p @ move * width * density
        value, p = value + p.sum().log(), p / p.sum()
        filtered.append(p)
    later = [torch.ones_like(p)]
    for t in range(STEPS - 1, 0, -1):
        later.insert(0, moves[t] @ (seen[t] * later[0]))
    smoothed = torch.stack(filtered) * torch.stack(later)
    return value, grid, torch.stack(filtered), smoothed / smoothed.sum(1, True)


def within_error(runs, wanted, slack=0.0):
    return ((runs.mean(0) - wanted).abs() <= 4 * runs.std(0) / len(runs) ** 0.5 + slack).all()


@pytest.mark.filterwarnings("ignore::torchgm.ApproximationWarning")
@pytest.mark.parametrize(
    ("name", "guided"),
    [("counts", True), ("moving", True), ("moving", False), ("well", None), ("kitagawa", None)],
)
def test_the_likelihood_is_unbiased_and_its_gradient_consistent(name, guided):
    y, theta = data(name), torch.tensor([1.5, 0.5], requires_grad=True)
    wanted = quadrature(name, y, *theta)[0]
    each = theta.detach().repeat(RUNS, 1).requires_grad_()
    found = model(name, *each.T[..., None, None]).log_prob(
        y, 300, method="particles", guided=guided
    )
    assert within_error((found - wanted).exp(), 1) and found.std() < 1
    slopes, slope = torch.autograd.grad(found.sum(), each)[0], torch.autograd.grad(wanted, theta)[0]
    assert within_error(slopes, slope, 0.1) and (slopes.std(0) < 10).all()


def test_importance_sampling_weighs_moving_noise_truly():
    y = data("moving")
    y[2:] = torch.nan
    ssm, wanted = model("moving"), quadrature("moving", y)[0]
    assert abs(ssm.log_prob(y[:2], 20_000) - wanted) < 0.02 < abs(ssm.log_prob(y[:2]) - wanted)


@pytest.mark.parametrize("name", ["well", "counts"])
def test_moments_paths_and_forecasts_are_those_of_quadrature(name):
    ssm, y, options = model(name), data(name), {"method": "particles", "num_samples": 10_000}
    y[-2:] = torch.nan
    _, grid, filtered, smoothed = quadrature(name, y)
    forward, both = ssm.filter(y, **options), ssm.smooth(y, **options)
    ahead, close = ssm.forecast(y[:-2], 2, **options), {"atol": 0.08, "rtol": 0}
    for found, p in (forward, filtered), (both, smoothed), (ahead.states, filtered[-2:]):
        assert_close(found.mean[:, 0], p @ grid, **close)
        assert_close(found.stddev[:, 0], (p @ grid**2 - (p @ grid) ** 2).sqrt(), **close)
        below = (p * (grid <= found.quantile(0.8))).sum(1)
        assert_close(below, torch.full_like(below, 0.8), **close)
    for found in forward, both:
        assert_close(found.sample((5000,)).mean(0)[:, 0], smoothed @ grid, **close)
        assert ((found.effective_sample_size > 100) & (found.effective_sample_size < 10_001)).all()
    expected = filtered[-2:] @ parts(name, 1.5, 0.5)[2](grid).mean
    assert_close(ahead.observations.mean[:, 0], expected, atol=0.1, rtol=0.1)
    assert ahead.observations.is_discrete == (name == "counts")
    assert ahead.rsample((3,))[1].shape == (3, 2, 1)
    for law in forward.final, ahead.states, ahead.observations:
        check_law(law)


def test_particles_go_on_into_the_next_chunk_and_follow_the_seed():
    ssm, y, found = model("well"), data("well"), []
    for _ in range(2):
        torch.manual_seed(0)
        head = ssm.filter(y[:5], method="particles", num_samples=5000)
        rest = gm.Linearized(head.final, ssm.transition, ssm.observation)
        found.append(head.log_likelihood + rest.log_prob(y[5:], 5000, method="particles"))
    assert found[0] == found[1] and abs(found[0] - quadrature("well", y)[0]) < 0.1
    with pytest.raises(NotImplementedError, match="not Gaussian"):
        rest.filter(y[5:])


@pytest.mark.parametrize("prior_on", ["x0", "x1"])
@pytest.mark.parametrize("flat", [False, True])
def test_the_guide_of_a_linear_model_is_perfect(flat, prior_on):
    torch.manual_seed(0)
    Phi, y = torch.tensor([[1.0, 1], [0, 0.9]], requires_grad=True), torch.randn(3, 8, 2)
    y[0, 2], y[1, 3, 0] = torch.nan, torch.nan
    prior = gm.Flat(2) if flat else gm.Gaussian(torch.ones(3, 2), torch.rand(2, 3))
    laws = [gm.LinearGaussian(Phi, torch.rand(2, k), torch.rand(2)) for k in (1, 3)]
    found = gm.Linearized(prior, *laws, prior_on=prior_on).log_prob(y, 3, method="particles")
    wanted = gm.GaussMarkov(prior, *laws, prior_on=prior_on).log_prob(y)
    assert_close(found, wanted)
    assert_close(*(torch.autograd.grad(x.sum(), Phi) for x in (found, wanted)))


def test_a_guide_that_misses_a_mode_is_dropped():
    """Only the square is seen, so half of the posterior lies on the other side of zero."""
    torch.manual_seed(0)
    one, y = torch.eye(1), torch.full((40, 3, 1), 4.0)
    laws = gm.LinearGaussian(one, one / 5), gm.NonlinearGaussian(torch.square, one)
    ssm = gm.Linearized(gm.Gaussian(one[0] / 100, 2 * one), *laws)
    chosen, guided, blind = (
        ssm.log_prob(y, method="particles", guided=x).median() for x in (None, True, False)
    )
    assert abs(chosen - blind) < 0.1 and guided < blind - 0.5


def test_particles_say_when_they_fail():
    one, y = torch.eye(1), torch.tensor([[0.0], [50.0]])
    parts = gm.Gaussian(one[0], one), gm.LinearGaussian(one, one)
    with pytest.warns(gm.ApproximationWarning, match="one particle carried"):
        gm.Linearized(*parts, gm.LinearGaussian(one, one / 9)).filter(y, method="particles")
    with pytest.raises(gm.NumericalError, match="noise_sqrt is singular"):
        gm.Linearized(*parts, gm.LinearGaussian(one, 0 * one)).log_prob(y, method="particles")
    outside = gm.NonlinearGaussian(lambda x: (x - 99).log(), one)
    with pytest.raises(gm.NumericalError, match="no particle gives y a density"):
        gm.Linearized(*parts, outside).log_prob(y, method="particles")
