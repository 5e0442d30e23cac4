"""Where the search for the mode is hard, and what it says when it fails."""

import math

import pytest
import torch
from torch import distributions as D
from torch.testing import assert_close

import torchgm as gm
from tests.laplace import Chain, laplace
from torchgm._data import embedded
from torchgm._reading import read


def walk(family, std=0.3, dtype=torch.float64, **options):
    one = torch.eye(1, dtype=dtype)
    observation = gm.GeneralizedLinear(one, family)
    return gm.Linearized(gm.Flat(1), gm.LinearGaussian(one, std * one), observation, **options)


def poisson(s):
    return D.Poisson(s.exp())


def pendulum(g, noise=1.0, dtype=torch.float64):
    def swing(x):
        return torch.stack(
            [x[..., 0] + 0.05 * x[..., 1], x[..., 1] - 0.05 * g * x[..., 0].sin()], -1
        )

    unit = torch.eye(2, dtype=dtype)
    return gm.Linearized(
        gm.Gaussian(1.5 * unit[0], 0.2 * unit),
        gm.NonlinearGaussian(swing, 0.03 * noise * unit[:, 1:]),
        gm.NonlinearGaussian(lambda x: x[..., :1].sin(), 0.2 * unit[:1, :1]),
    )


def test_the_nile_under_a_gamma_family_has_the_value_of_kfas():
    y = read(embedded("nile")).values[0]
    logs = torch.tensor([0.002, 50]).log().requires_grad_()
    variance, shape = logs.exp()
    ssm = walk(lambda s: D.Gamma(shape, shape * (-s).exp()), variance.sqrt())
    value = ssm.log_prob(y)
    assert value.item() == pytest.approx(-640.595722331, abs=1e-7)
    assert torch.autograd.grad(value, logs)[0].tolist() == pytest.approx(
        [-0.9015746, 2.294170], abs=1e-6
    )
    for level in (-5.0, 0.0, 30.0):  # far starts need the line search
        again = ssm.log_prob(y, start=torch.full_like(y, level))
        assert again.item() == pytest.approx(value.item(), abs=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_returns_of_zero_have_no_curvature(dtype):
    y = torch.randn(12, 1).to(dtype)
    y[3], y[7] = 0.0, 7e-5
    std = torch.tensor(0.3, dtype=dtype, requires_grad=True)
    value = walk(lambda s: D.Normal(0, (s / 2).exp()), std, dtype).log_prob(y)
    chain = Chain(
        torch.zeros(1), torch.zeros(1, 0), torch.eye(1), lambda x, t: x, std.double().view(1, 1), 12
    )
    dense, _ = laplace(chain, lambda s: D.Normal(0, (s / 2).exp()).log_prob(y.double()).sum())
    assert value.dtype == dtype
    assert_close(value, dense.to(dtype))
    assert_close(*(torch.autograd.grad(x, std) for x in (value, dense)), rtol=1e-5, atol=1e-6)


def test_a_binomial_has_curvature_at_a_mode_of_exactly_zero():
    y = torch.full((5, 1), 5.0)
    posterior = walk(lambda s: D.Binomial(10, logits=s), 0.0).smooth(y)
    assert_close(posterior.variance, torch.full((5, 1), 1 / (5 * 10 / 4)))


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_units_of_the_data_play_no_part(size):
    y, ssm = 1 + torch.rand(20, 1), walk(lambda s: D.Gamma(5.0, 5 * (-s).exp()))
    assert_close(ssm.log_prob(size * y), ssm.log_prob(y) - 20 * math.log(size))


def test_counts_from_zero_to_millions():
    y = torch.poisson(torch.linspace(-6, 16, 60).exp())[:, None]
    posterior = walk(poisson).smooth(y)
    assert posterior.mean.exp().sum().item() == pytest.approx(y.sum().item(), rel=1e-12)


def test_each_series_converges_on_its_own():
    y = torch.poisson(torch.tensor([0.2, 5, 1e5]).view(3, 1, 1).expand(3, 30, 1))
    together = walk(poisson).smooth(y)
    assert len(together.iterations.unique()) > 1
    for i in range(3):
        alone = walk(poisson).smooth(y[i])
        assert alone.iterations == together.iterations[i]
        assert_close(alone.log_likelihood, together.log_likelihood[i])


@pytest.mark.parametrize(
    ("family", "value"),
    [
        (poisson, 0.0),
        (lambda s: D.Bernoulli(logits=s), 1.0),
        (lambda s: D.Binomial(1, logits=s), 0.0),
    ],
)
def test_series_with_no_mode_are_named(family, value):
    y = (torch.rand(4, 20, 1) < 0.5).double()
    y[1] = y[3] = value
    std = torch.tensor(0.3, requires_grad=True)
    ssm, good = walk(family, std, max_iterations=30), torch.tensor([True, False, True, False])
    with pytest.warns(gm.ApproximationWarning, match="no mode was found in series 1, 3, whose"):
        value, posterior, ahead = ssm.log_prob(y), ssm.smooth(y), ssm.forecast(y, 2)
        found = [value, posterior.mean, posterior.cov, posterior.rsample(), posterior.entropy()]
        found += [ahead.states.mean, ahead.observations.stddev, ahead.observations.quantile(0.9)]
        found += [ahead.observations.rsample(), ahead.rsample()[1], ssm.signal(y).mean]
        found += [ssm.residuals(y)[:, 1:], ssm.log_prob(y, 10)]
        found += [ssm.log_prob(y, start=posterior)]
    assert all(x[good].isfinite().all() and x[~good].isnan().all() for x in found)
    alone = ssm.log_prob(y[good])
    assert_close(value[good], alone)
    assert_close(*(torch.autograd.grad(x.sum(), std, retain_graph=True) for x in (value, alone)))
    with pytest.raises(gm.NumericalError, match="no mode was found in 30 iterations"):
        ssm.log_prob(y[1])


def test_a_mode_on_a_kink_is_found():
    one = torch.eye(1)
    seen = gm.NonlinearGaussian(lambda x: x + 0.2 * x.abs(), one)
    ssm = gm.Linearized(gm.Gaussian(one[0], one), gm.LinearGaussian(one, one), seen, prior_on="x1")
    # The slope of the energy at zero is -1 + 0.8 on the left, and -1 + 1.2 on the right.
    y = -one
    model = ssm._at_mode(y)[1]
    assert model.observation.path[-1].abs() < 0.01
    sides = [D.Normal(a, (1 + a**2) ** 0.5).log_prob(y).item() for a in (0.8, 1.2)]
    assert min(abs(ssm.log_prob(y).item() - side) for side in sides) < 1e-9


def test_relu_dynamics_give_about_what_the_extended_filter_does():
    net = torch.nn.Sequential(torch.nn.Linear(2, 32), torch.nn.ReLU(), torch.nn.Linear(32, 2))
    unit = torch.eye(2)
    law = gm.NonlinearGaussian(lambda x: 0.5 * (x + net(x)), 0.3 * unit)
    ssm = gm.Linearized(gm.Gaussian(0 * unit[0], unit), law, gm.LinearGaussian(unit, unit / 2))
    y = ssm.simulate(50, (8,))[1].detach() + 0.2
    posterior = ssm.smooth(y)
    assert 15 < posterior.iterations.max() < 100  # some lie on a kink
    values = posterior.log_likelihood, ssm.log_prob(y, method="extended")
    assert_close(*values, rtol=0.02, atol=0)
    slopes = [torch.autograd.grad(x.sum(), net[2].bias)[0] for x in values]
    assert (slopes[0] - slopes[1]).norm() < 0.1 * slopes[1].norm()


def test_data_outside_the_support_are_named():
    y = torch.ones(2, 9, 1)
    y[1, 4] = 2.5
    with pytest.raises(ValueError, match=r"2.5 in series 1 at step 5 \(index 4\).*Poisson"):
        walk(poisson).log_prob(y)


def test_mistakes_name_the_argument():
    one, y = torch.eye(1), torch.ones(5, 1)
    still = gm.LinearGaussian(one, one)
    with pytest.raises(TypeError, match="family must be a function"):
        gm.GeneralizedLinear(one, "poisson")
    with pytest.raises(TypeError, match="observation.family must return a torch distribution"):
        walk(torch.exp).log_prob(y)
    with pytest.raises(ValueError, match=r"observation.function must give shape \[5, 1\]"):
        gm.Linearized(gm.Flat(1), still, gm.NonlinearGaussian(lambda x: x[..., 0], one)).smooth(y)
    with pytest.raises(ValueError, match="transition.function must not change its argument"):
        gm.Linearized(gm.Flat(1), gm.NonlinearGaussian(torch.Tensor.sin_, one), still).smooth(y)
    with pytest.raises(ValueError, match="start must have shape"):
        walk(poisson).log_prob(y, start=y[:3])
    with pytest.raises(NotImplementedError, match="torch.func"):
        torch.func.vmap(walk(poisson).log_prob)(y[None])


def test_second_derivatives_raise_and_are_never_wrong():
    std = torch.tensor(0.3, requires_grad=True)
    for ssm in (walk(poisson, std), pendulum(30 * std)):
        with pytest.raises((NotImplementedError, RuntimeError)):
            (slope,) = torch.autograd.grad(ssm.log_prob(torch.ones(6, 1)), std, create_graph=True)
            slope.backward()


def test_a_long_pendulum_is_tracked_through_many_swings():
    x, y = pendulum(9.81).simulate(600, (6,))
    posterior = pendulum(9.0).smooth(y)
    from_the_truth = pendulum(9.0).smooth(y, start=x)
    assert_close(posterior.mean, from_the_truth.mean, rtol=0, atol=1e-6)
    assert (pendulum(9.0).smooth(y, start=posterior).iterations == 1).all()


def test_a_chaotic_map_is_tracked():
    one = torch.eye(1)
    ssm = gm.Linearized(
        gm.Gaussian(torch.zeros(1), 0.3 * one),
        gm.NonlinearGaussian(lambda x: x + 3 * (1 - x.exp()), 0.05 * one),
        gm.GeneralizedLinear(one, lambda s: D.Poisson(200 * s.exp())),
        prior_on="x1",
    )
    x, y = ssm.simulate(60, (3,))
    assert_close(ssm.log_prob(y), ssm.log_prob(y, start=x))


def test_a_network_in_float32_learns_and_runs_in_inference_mode():
    network = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    y, found = torch.randn(3, 20, 2), []
    for dtype in (torch.float32, torch.float64):
        unit = torch.eye(2, dtype=dtype)
        law = gm.NonlinearGaussian(network.to(dtype), 0.5 * unit)
        ssm = gm.Linearized(gm.Gaussian(0 * unit[0], unit), law, law)
        value = ssm.log_prob(y.to(dtype))
        found.append((value, *torch.autograd.grad(value.sum(), network.parameters())))
        assert ssm.smooth(y.to(dtype)).mean.dtype == value.dtype == dtype
    assert_close(*found, rtol=2e-3, atol=2e-3, check_dtype=False)
    expected = walk(poisson).log_prob(y[..., :1].abs().round())
    with torch.inference_mode():
        made_here = torch.ones(())
        assert_close(ssm.log_prob(y.clone()), value)
        counts = y[..., :1].abs().round()
        assert_close(walk(lambda s: D.Poisson(made_here * s.exp())).log_prob(counts), expected)


def test_a_function_may_bring_the_batch():
    g, y = torch.tensor([[8.0], [10.0]]), pendulum(9.0).simulate(30)[1]

    def model(g):
        ssm = pendulum(9.0)
        swing = ssm.transition.function
        law = gm.NonlinearGaussian(
            lambda x: swing(x) * (g / 9)[..., None] ** 0.01, ssm.transition.noise_sqrt
        )
        return gm.Linearized(ssm.initial, law, ssm.observation)

    assert_close(model(g).log_prob(y), torch.stack([model(x[0]).log_prob(y) for x in g]))


@pytest.mark.parametrize("kind", ["poisson", "student", "function", "a family for each series"])
def test_each_series_of_an_uneven_batch_stops_at_its_own_mode(kind):
    rates = torch.logspace(-1, 3, 12).view(3, 4, 1, 1)
    y = torch.poisson(rates * (0.1 * torch.randn(3, 4, 200, 1)).cumsum(-2).exp())
    y[0, 1, 50:70] = torch.nan
    std = 0.05 + 0.2 * torch.rand(3, 4, 1, 1, 1)
    ssm = {
        "poisson": walk(poisson, std),
        "student": walk(lambda s: D.StudentT(3.0, s, 2.0), 10 * std),
        "function": pendulum(9.81, 5 * std),
        "a family for each series": walk(lambda s: D.Poisson(rates[0] * s.exp()), std),
    }[kind]
    y = ssm.simulate(200)[1] if kind == "function" else y
    found = ssm.smooth(y)
    again = ssm.smooth(y, start=found)
    assert len(found.iterations.unique()) > 1
    assert_close((found.mean, found.log_likelihood), (again.mean, again.log_likelihood))


def test_a_symmetric_prior_does_not_leave_the_search_at_a_saddle():
    one, y = torch.eye(1), 3 + 0.3 * torch.randn(20, 1)
    ssm = gm.Linearized(
        gm.Gaussian(0 * one[0], one),
        gm.LinearGaussian(0.9 * one, 0.3 * one),
        gm.NonlinearGaussian(torch.square, 0.3 * one),
    )
    assert_close(ssm.log_prob(y), ssm.log_prob(y, start=y.sqrt()))


def test_a_student_centre_may_be_any_affine_function_of_the_signal():
    y, shift = torch.randn(20, 1).cumsum(0), torch.zeros((), requires_grad=True)

    def value(family, std, y):
        one = torch.eye(1)
        laws = gm.LinearGaussian(0.8 * one, std * one), gm.GeneralizedLinear(one, family)
        return gm.Linearized(gm.Gaussian(0 * one[0], 0 * one), *laws).log_prob(y)

    inside = value(lambda s: D.StudentT(4.0, 2 * s + shift, 0.3), 0.5, y)
    outside = value(lambda s: D.StudentT(4.0, s, 0.3), 1.0, y - shift)
    assert_close(*((x, torch.autograd.grad(x, shift)) for x in (inside, outside)))


def test_an_empty_batch_has_no_values():
    for ssm in walk(poisson), pendulum(9.81):
        assert ssm.log_prob(torch.ones(0, 5, 1)).shape == (0,)


def test_a_first_path_that_leads_to_a_false_mode_gets_a_second_try(monkeypatch):
    x, y = pendulum(9.81).simulate(80, (2,))
    true = pendulum(9.81).smooth(y, start=x)
    astray = torch.cat([true.initial.mean[:, None], true.mean], 1)
    astray[1, :, 0], astray[1, :, 1] = torch.linspace(1.5, 25, 81), 6.0  # over the top
    false = pendulum(9.81).log_prob(y, start=astray[:, 1:])
    assert false[1] < true.log_likelihood[1] - 50
    monkeypatch.setattr("torchgm._linearized.solver.start.first_path", lambda *_: astray)
    assert_close(pendulum(9.81).log_prob(y), true.log_likelihood)
