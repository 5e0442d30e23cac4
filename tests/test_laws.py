"""Every predictive law and forecast keeps one contract, and the check of it catches faults."""

import pickle

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchgm as gm
from torchgm._algebra.law_contract import check_law
from torchgm._algebra.predictive import NonGaussian
from torchgm._linearized.filters.cloud import Cloud
from torchgm._regimes.mixture import RegimeMixture
from torchgm.nn import StochasticVolatility, Structural
from torchgm.nn._auto.blend import KNOTS, Blend, Shape
from torchgm.nn._auto.parts import Floored
from torchgm.nn._log_scale import LogNormal

MEAN, STD = torch.tensor([[-1.0], [0.2], [3.0], [2.0]]), torch.tensor([[1.0], [0.5], [0.3], [0.0]])
NORMAL = gm.Gaussian(MEAN, STD[..., None])


def blend(floor=-torch.inf, chance=1.0, whole=False):
    quantiles = MEAN + 2 + (STD + 0.5) * torch.tensor(KNOTS).mul(0.5).expm1()
    return Blend(Shape(quantiles, *map(torch.tensor, (chance, floor, whole))), torch.float32)


LAWS = {
    "gaussian": lambda: NORMAL,
    "particles": lambda: Cloud(torch.randn(500, 4, 2).exp(), torch.rand(500, 4).log_softmax(0)),
    "singular": lambda: gm.Gaussian(torch.randn(4, 3), torch.randn(3, 2)),
    "flat": lambda: gm.Gaussian(torch.randn(2, 2), torch.eye(2), torch.eye(2)[:, :1]),
    "regimes": lambda: RegimeMixture(torch.randn(3, 3).log_softmax(-1), NORMAL[None, :3]),
    "lognormal": lambda: LogNormal(NORMAL, MEAN.abs()),
    "floored": lambda: Floored(NORMAL, torch.zeros(())),
    "not floored": lambda: Floored(NORMAL, torch.tensor(-torch.inf)),
    "blend": blend,
    "floored blend": lambda: blend(0.0),
    "sparse blend": lambda: blend(0.0, 0.4),
    "whole blend": lambda: blend(1.0, 0.4, True),
    "volatility": lambda: StochasticVolatility().signal(torch.randn(9, 1)),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_keeps_the_contract(name):
    law, state = LAWS[name](), torch.get_rng_state()
    check_law(law)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "options",
    [{}, {"log": True}, {"family": "binomial", "trials": 12}]
    + [{"family": x} for x in ("poisson", "negative_binomial", "bernoulli", "gamma", "student_t")],
    ids=str,
)
def test_the_laws_of_a_model_keep_the_contract(options):
    y = torch.randint(1, 9, (2, 15, 1)).float()
    y = y % 2 if options.get("family") == "bernoulli" else y
    model = Structural("level", **options).initialize(y)
    forecast = model.forecast(y, 2)
    assert isinstance(forecast, gm.Forecast)
    for law in forecast.states, forecast.observations, model.signal(y):
        check_law(law)
    check_law(model.impute(y.index_fill(1, torch.tensor([3, 14]), torch.nan)))
    counts = options.get("family") not in (None, "gamma", "student_t")
    assert forecast.observations.is_discrete == counts
    paths = forecast.rsample((2000,))[1]
    assert ((paths.mean(0) - forecast.observations.mean).abs() < 0.15 * paths.std(0)).all()


@pytest.mark.parametrize(
    ("member", "fault", "message"),
    [
        ("quantile", lambda x: x + 0.3, "quantile at"),
        ("quantile", lambda x: -x, "must rise"),
        ("rsample", lambda x: x + 0.3, "its mean"),
        ("rsample", lambda x: 1.5 * x, "its stddev"),
        ("log_prob", lambda x: x + 0.5, "its density"),
        ("__getitem__", lambda x: gm.Gaussian(x.mean + 1, x.cov_sqrt), r"law\[-1\]"),
    ],
)
def test_the_check_catches_a_reading_that_disagrees(member, fault, message):
    members = {member: lambda *arguments: fault(getattr(gm.Gaussian, member)(*arguments))}
    with pytest.raises(AssertionError, match=message):
        check_law(type("Faulty", (gm.Gaussian,), members)(torch.zeros(3, 1), torch.eye(1)))


def test_what_a_law_or_a_forecast_leaves_out_is_refused():
    law = NonGaussian(MEAN, STD[..., None])
    check_law(law)
    paths = gm.Forecast(None, law).rsample
    for read in law.sample, law.detach, paths, lambda: law.quantile(0.5), lambda: law[0]:
        with pytest.raises(NotImplementedError, match="has no"):
            read()
    with pytest.raises(ValueError, match="no density"):
        law.log_prob(MEAN)


def test_a_floored_law_is_one_law_however_it_is_read():
    law = Floored(NORMAL, torch.zeros(()))
    assert min(law.sample((500,)).min(), law[0].quantile(0.1), law[0].sample((500,)).min()) == 0
    for i in range(3):
        normal = stats.norm(MEAN[i].item(), STD[i].item())
        mean, square = (normal.expect(f, lb=0) for f in (abs, lambda x: x * x))
        found = law.mean[i].item(), law.variance[i].item(), law[i].log_prob(0 * MEAN[i]).item()
        assert found == pytest.approx((mean, square - mean**2, normal.logcdf(0)), rel=1e-4)
    assert (law.mean[3], law.stddev[3]) == (2, 0) and law[0].log_prob(MEAN[0]) == -torch.inf


def test_a_forecast_draws_the_same_paths_after_pickling():
    with torch.no_grad():
        forecast = Structural("level", log=True).forecast(torch.rand(9, 1) + 1, 3)
    paths = []
    for x in forecast, pickle.loads(pickle.dumps(forecast)):
        torch.manual_seed(0)
        paths.append(x.rsample((2,)))
    assert_close(*paths)


def test_the_signal_of_an_automatic_forecast_is_never_negative():
    y = torch.poisson(torch.linspace(3, -3, 30).exp())[None, :, None].double()
    model = gm.nn.Auto().double().initialize(y)
    law = model.signal(y)
    assert min(law[0].quantile(0.001).min(), law.sample((200,)).min()) == 0
    check_law(law)
    check_law(model.forecast(y, 3).observations)
