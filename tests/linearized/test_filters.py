"""The one-pass filters against textbook ones; angles and moving noise under every method."""

import math
import pickle

import pytest
import torch
from torch.distributions import MultivariateNormal, Poisson
from torch.testing import assert_close

import torchgm as gm

ONE_PASS = ["extended", "sigma"]
METHODS = ["mode", *ONE_PASS, "particles"]
pytestmark = pytest.mark.filterwarnings("error::torchgm.ApproximationWarning")


def swinging(theta):
    """A prior and two laws. The observation's noise grows with the state."""

    def swing(x):
        angle, speed = x.unbind(-1)
        return torch.stack([angle + 0.2 * speed, speed - theta[0] * angle.sin()], -1)

    def noise(x):
        return (theta[2] * (1 + x.square() / 4).sqrt()).diag_embed()

    prior = gm.Gaussian(torch.tensor([1.0, 0]), theta[1] * torch.tensor([[2.0, 1], [0, 3]]))
    motion = gm.NonlinearGaussian(swing, theta[1] * torch.eye(2))
    return prior, motion, gm.NonlinearGaussian(lambda x: x.sin() + x.flip(-1) / 3, noise)


def data(steps=6):
    torch.manual_seed(0)
    theta = torch.tensor([0.5, 0.1, 0.3])
    y = gm.Linearized(*swinging(theta)).simulate(steps, (3,))[1]
    y[0, 2], y[1, 3, 0] = torch.nan, torch.nan
    return theta.requires_grad_(), y


def moments(law, m, P, points):
    """The output's mean and covariance, and its covariance with the input."""
    noise, n = law.noise_sqrt if callable(law.noise_sqrt) else lambda x: law.noise_sqrt, len(m)
    if points is None:
        J = torch.autograd.functional.jacobian(law.function, m, create_graph=True)
        return law.function(m), J @ P @ J.T + noise(m) @ noise(m).T, P @ J.T
    (alpha, beta, kappa), L = points, torch.linalg.cholesky(P)
    square, sides = alpha**2 * (n + kappa), torch.cat([L.T, -L.T])
    x = torch.cat([m[None], m + square**0.5 * sides])
    w = torch.tensor([1 - n / square, *[0.5 / square] * 2 * n])
    mean, v = w @ law.function(x), w + (1 - alpha**2 + beta) * torch.eye(2 * n + 1)[0]
    R, error = (
        sum(N @ N.T for N in map(noise, m + n**0.5 * sides)) / (2 * n),
        law.function(x) - mean,
    )
    return mean, error.T * v @ error + R, (x - m).T * v @ error


def textbook(prior, motion, sensor, y, points):
    m, P, total = prior.mean, prior.cov, 0
    for row in y:
        m, P, _ = moments(motion, m, P, points)
        if (seen := ~row.isnan()).any():
            mean, S, cross = moments(sensor, m, P, points)
            S, gain = S[seen][:, seen], cross[:, seen] @ S[seen][:, seen].inverse()
            total = total + MultivariateNormal(mean[seen], S).log_prob(row[seen])
            m, P = m + gain @ (row - mean)[seen], P - gain @ S @ gain.T
    return torch.cat([m, P.flatten(), total[None]])


@pytest.mark.parametrize("points", [None, (1, 2, 0), (3**0.5, 2, 1), (0.3, 2, 0)], ids=str)
def test_the_filter_equals_its_steps_and_the_textbook(points):
    theta, y = data()
    options = {"method": "sigma" if points else "extended", "sigma_points": points}
    (belief, motion, sensor), total = swinging(theta), 0
    found = gm.Linearized(belief, motion, sensor).filter(y, **options)
    wanted = torch.stack([textbook(belief, motion, sensor, x, points) for x in y])
    for row in y.unbind(1):
        belief, value = gm.update(gm.predict(belief, motion, **options), sensor, row, **options)
        total = total + value
    weight = torch.randn_like(wanted)
    for last, value in (found.final, found.log_likelihood), (belief, total):
        result = torch.cat([last.mean, last.cov.flatten(1), value[:, None]], 1)
        assert_close(result, wanted, rtol=1e-9, atol=1e-9)
        slopes = (torch.autograd.grad(x, theta, weight, True) for x in (result, wanted))
        assert_close(*slopes, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("prior_on", ["x0", "x1"])
@pytest.mark.parametrize("form", ["held", "joined", "counted"])
@pytest.mark.parametrize("series", [2, 7])  # as many as steps, which hides the axis of time
def test_a_function_may_vary_in_time(form, series, prior_on):
    torch.manual_seed(0)
    one, push, y = torch.eye(1), torch.arange(7.0).cos()[:, None], torch.randn(series, 5, 1)
    a, noise = torch.full((series, 1, 1), 0.8, requires_grad=True), 1 + torch.rand(7, 1, 1)
    function = {
        "held": lambda x: a * x + push,
        "joined": lambda x: torch.cat([a * x, push.expand(series, 7, 1)], -1).sum(-1, True),
        "counted": lambda x: a * x + torch.arange(x.shape[-2])[:, None].cos(),
    }[form]
    prior, sensor = gm.Gaussian(one[0], one), gm.LinearGaussian(one, noise)
    linear = gm.LinearGaussian(a[..., None], noise, push)
    wanted = gm.GaussMarkov(prior, linear, sensor, prior_on=prior_on).forecast(y, 2).observations
    ssm = gm.Linearized(prior, gm.NonlinearGaussian(function, noise), sensor, prior_on=prior_on)
    for method in ONE_PASS[: 1 if form == "joined" else 2]:
        found = ssm.forecast(y, 2, method=method).observations
        assert_close((found.mean, found.cov), (wanted.mean, wanted.cov))
        assert_close(*(torch.autograd.grad(x.mean.sum(), a, None, True) for x in (found, wanted)))


@pytest.mark.parametrize("counted", [False, True])
def test_a_function_that_varies_in_time_is_called_on_single_steps(counted):
    one, push, sizes = torch.eye(1), torch.arange(30.0)[:, None], []

    def function(x):
        sizes.append(x.numel())
        return x / 2 + (torch.arange(x.shape[-2])[:, None] if counted else push)

    laws = gm.NonlinearGaussian(function, one), gm.LinearGaussian(one, one)
    gm.Linearized(gm.Gaussian(one[0], one), *laws).filter(push.expand(30, -1, -1))
    assert sizes.count(30 * 30) <= 4


def test_the_filter_of_a_family_with_exposures_equals_its_steps():
    one, exposure = torch.eye(1), torch.tensor([[1.0], [50], [2], [7]])
    y, total = torch.tensor([[0], [70], [torch.nan], [3]]), 0
    belief, motion = gm.Gaussian(0 * one[0], one), gm.LinearGaussian(one, one / 3)

    def counts(exposure):
        return gm.GeneralizedLinear(one, lambda s: Poisson(exposure * s.exp()))

    found = gm.Linearized(belief, motion, counts(exposure)).filter(y)
    for size, row in zip(exposure, y, strict=True):
        belief, value = gm.update(gm.predict(belief, motion), counts(size), row)
        total = total + value
    assert_close((found.mean[-1], found.log_likelihood), (belief.mean, total), rtol=1e-9, atol=1e-9)


def compass(period, wrap_state=False, course=359):
    torch.manual_seed(4)
    one = torch.eye(1)
    y = (course + 0.3 * torch.randn(30, 1).cumsum(0) + 3 * torch.randn(30, 1)) % 360
    prior, motion = gm.Gaussian(course * one[0], 2 * one), gm.LinearGaussian(one, 0.3 * one)
    exact = gm.GaussMarkov(prior, motion, gm.LinearGaussian(one, 3 * one))
    if wrap_state:
        motion = gm.NonlinearGaussian(lambda x: x % 360, 0.3 * one, period)
    ssm = gm.Linearized(prior, motion, gm.NonlinearGaussian(lambda x: x % 360, 3 * one, period))
    return ssm, y, exact, (y + 180) % 360 + 180


@pytest.mark.parametrize("wrap_state", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_compass_near_north_is_right_with_its_period(method, wrap_state):
    ssm, y, exact, unwrapped = compass([360], wrap_state)
    if method == "mode":
        found, wanted = ssm.smooth(y), exact.smooth(unwrapped)
        assert_close(ssm.log_prob(y, 8), wanted.log_likelihood)
    else:
        found, wanted = ssm.filter(y, method=method), exact.filter(unwrapped)
    close = {"atol": 0.25 if method == "particles" else 1e-7, "rtol": 0}
    assert_close((found.mean - wanted.mean + 180) % 360, torch.full_like(y, 180), **close)
    assert_close(found.stddev, wanted.stddev, **close)
    assert_close(ssm.log_prob(y, method=method), wanted.log_likelihood, **close)


@pytest.mark.parametrize("method", METHODS)
def test_a_compass_without_its_period_gets_a_warning(method):
    ssm, y, *_ = compass(None, course=356)
    with pytest.warns(gm.ApproximationWarning) as caught:
        ssm.log_prob(y, method=method)
    assert any("period=" in str(x.message) for x in caught)


def test_the_mode_holds_moving_noise_at_its_path_and_has_its_gradient():
    theta, y = data()
    prior, motion, sensor = swinging(theta.detach())
    found = gm.Linearized(prior, motion, sensor).smooth(y)
    held = gm.NonlinearGaussian(sensor.function, sensor.noise_sqrt(found.mean))
    assert_close(gm.Linearized(prior, motion, held).smooth(y).mean, found.mean)

    def value(theta):
        prior, motion, sensor = swinging(theta)
        motion = gm.NonlinearGaussian(motion.function, lambda x: sensor.noise_sqrt(x) / 3)
        return gm.Linearized(prior, motion, sensor, tolerance=1e-11).log_prob(y).sum()

    assert torch.autograd.gradcheck(value, theta, eps=1e-5, atol=1e-4, rtol=1e-4)


def test_a_relu_network_trains_in_one_pass():
    torch.manual_seed(0)
    eye, linear = torch.eye(2, dtype=torch.float32), torch.nn.Linear
    net = torch.nn.Sequential(linear(2, 16), torch.nn.ReLU(), linear(16, 2)).float()

    def model(function):
        laws = gm.NonlinearGaussian(function, 0.1 * eye), gm.LinearGaussian(eye, 0.2 * eye)
        return gm.Linearized(gm.Gaussian(0 * eye[0], eye), *laws)

    true = model(lambda x: 0.9 * x.abs())
    y, optimizer = true.simulate(5, (64,))[1], torch.optim.Adam(net.parameters(), 0.04)
    for _ in range(50):
        optimizer.zero_grad()
        (loss := -model(net).log_prob(y, method="extended").mean()).backward()
        optimizer.step()
    assert loss.dtype == torch.float32 and loss < 0.5 - true.log_prob(y, method="extended").mean()


def test_a_law_from_before_periods_has_none():
    law = gm.NonlinearGaussian.__new__(gm.NonlinearGaussian)
    law.function, law.noise_sqrt = math.sin, torch.eye(1)
    assert pickle.loads(pickle.dumps(law)).period is None


def test_a_method_refuses_what_it_would_ignore():
    theta, y = data()
    prior, *laws = swinging(theta)
    ssm = gm.Linearized(prior, *laws)
    vector = gm.NonlinearGaussian(torch.sin, torch.cosh)
    for message, call in {
        "one of 'extended', 'sigma', 'particles'": lambda: ssm.filter(y, method="mode"),
        "takes no num_samples": lambda: ssm.log_prob(y, 10, method="sigma"),
        "takes no guided": lambda: ssm.smooth(y, guided=True),
        "sigma_points is for": lambda: ssm.filter(y, sigma_points=(1, 0, 0)),
        "flat directions of initial": lambda: gm.Linearized(gm.Flat(2), *laws).filter(y),
        "result of observation.noise_sqrt": lambda: gm.Linearized(prior, laws[0], vector).filter(y),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("turn", [360, 2 * math.pi])
def test_in_training_a_wrap_gets_a_warning_and_an_untrained_decoder_none(turn):
    torch.manual_seed(0)
    one = torch.eye(1)
    prior, walk = gm.Gaussian(one[0], one), gm.LinearGaussian(one, turn / 1000 * one)
    decoder = gm.NonlinearGaussian(torch.nn.Linear(1, 30), 0.05 * torch.eye(30))
    for y in torch.randn(8, 40, 30), torch.rand(8, 40, 30).round():
        gm.Linearized(prior, walk, decoder).log_prob(y)
    needle = gm.NonlinearGaussian(torch.clone, (turn / 200 * one).requires_grad_())
    with pytest.warns(gm.ApproximationWarning, match="period="):
        gm.Linearized(prior, walk, needle).log_prob(turn / 200 * torch.randn(40, 1) % turn)


@pytest.mark.parametrize("case", ["first path", "later step", "start", "family"])
def test_a_series_that_is_not_finite_at_the_start_leaves_the_rest_of_its_batch(case):
    one, size = torch.eye(1).double(), torch.tensor(1.0).double().requires_grad_()
    means, push = 5 * one.expand(3, 1).clone(), torch.zeros(3, 12, 1).double()
    y = 2 + torch.arange(36.0).double().reshape(3, 12, 1) % 2
    if case == "later step":
        push[1, 6] = -50
    else:
        means[1] = -50
    law = gm.NonlinearGaussian(lambda x: 1.5 * size * x.log(), one)
    if case == "family":
        law = gm.GeneralizedLinear(one, lambda s: Poisson(size * s))

    def log_prob(rows):
        motion = gm.LinearGaussian(one, 0.1 * one, push[rows])
        ssm = gm.Linearized(gm.Gaussian(means[rows], 0.1 * one), motion, law)
        start = means[rows, None].expand(-1, 12, 1) if case in ("start", "family") else None
        return ssm.log_prob(y[rows], start=start)

    with pytest.warns(gm.ApproximationWarning, match="in series 1, whose results are NaN"):
        found = log_prob([0, 1, 2])
    wanted = log_prob([0, 2])
    assert found[1].isnan()
    assert_close(found[::2], wanted)
    assert_close(*(torch.autograd.grad(x.nansum(), size) for x in (found, wanted)))
    with pytest.raises(gm.NumericalError):
        log_prob([1])


def test_particles_seldom_refuse_a_perfect_guide():
    torch.manual_seed(0)
    one = torch.eye(1).double()
    prior, sensor = gm.Gaussian(one[0], one), gm.LinearGaussian(one, one)
    exact = gm.GaussMarkov(prior, gm.LinearGaussian(0.9 * one, one), sensor)
    ssm = gm.Linearized(prior, gm.NonlinearGaussian(lambda x: 0.9 * x, one), sensor)
    y = exact.simulate(12, (100,))[1]
    error = ssm.log_prob(y, 400, method="particles") - exact.log_prob(y)
    assert (error.abs() < 1e-9).sum() >= 85  # a plain comparison of means keeps about 60
