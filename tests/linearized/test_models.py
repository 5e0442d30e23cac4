"""Families in the models, through `gm.fit`."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.testing import assert_close

import torchgm as gm
from tests.test_docs import run
from tests.training.support import summary, train
from torchgm._data import embedded
from torchgm.nn import Additive, Level, Noise, StochasticVolatility, Structural


def test_the_nile_under_a_gamma_family_has_the_optimum_of_kfas():
    fit = gm.fit(Structural("level", family="gamma"), embedded("nile"))
    found = [x.item() for x in fit.parameters.values()]
    assert fit.converged and found == pytest.approx([0.00125324, 50.3005], rel=1e-4)
    text = str(fit)
    assert "Structural (gamma)" in text and "approximate (Laplace)" in text and "poor" not in text
    assert abs(fit.to_dict()["approximation"]["correction"]) < 0.02

    def value(p):
        values = {"level.variance": p[0], "family.shape": p[1]}
        return Structural("level", family="gamma", frozen=values)(fit._y).item()

    steps = np.diag(found) / 300
    hessian = [
        [sum(i * j * value(found + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4))) * np.diag(steps)
    assert [x.item() for x in fit.standard_errors.values()] == pytest.approx(errors, rel=1e-3)
    smoothed = fit.smooth()
    assert smoothed["mean"].mean() == pytest.approx(smoothed.observed.mean(), rel=0.01)
    assert (smoothed["q0.025"] < smoothed["mean"]).all()
    for figure, label, expected in (
        (fit.plot(), "observed", smoothed.observed),
        (fit.plot(), "smoothed", smoothed["mean"]),
        (fit.plot_forecast(5), "forecast", fit.forecast(5)["mean"]),
    ):
        (line,) = (x for x in figure.axes[0].lines if x.get_label().startswith(label))
        assert line.get_ydata() == pytest.approx(expected.to_numpy())
    y = torch.tensor(smoothed.observed.to_numpy())[:, None]
    for axes, expected in (
        (fit.plot_components().axes[1], fit.model.components(y)["level"].mean),
        (fit.plot_residuals().axes[0], fit.model.residuals(y)),
    ):
        drawn = axes.lines[0].get_ydata()
        assert np.isfinite(drawn[1:]).all()
        assert drawn == pytest.approx(expected[:, 0].numpy(force=True), nan_ok=True)


STILL = {"level.variance": 0.0}
CASES = {  # the model's arguments, and the law of y given the signal and the last input
    "poisson": (dict(exposure=True), lambda s, a: stats.poisson(a * np.exp(s))),
    "negative_binomial": (
        dict(exposure=True, values={"family.size": 3.0}),
        lambda s, a: stats.nbinom(3, 3 / (3 + a * np.exp(s))),
    ),
    "bernoulli": ({}, lambda s, a: stats.bernoulli(1 / (1 + np.exp(-s)))),
    "binomial": (dict(trials=True), lambda s, a: stats.binom(a.astype(int), 1 / (1 + np.exp(-s)))),
    "gamma": (dict(values={"family.shape": 3.0}), lambda s, a: stats.gamma(3, scale=np.exp(s) / 3)),
    "student_t": (
        dict(values={"family.df": 3.0, "family.scale": 0.5}),
        lambda s, a: stats.t(3, s, 0.5),
    ),
}


@pytest.mark.parametrize("family", CASES)
def test_with_no_states_the_likelihood_is_that_of_the_family(family):
    arguments, law = CASES[family]
    inputs = torch.stack([torch.randn(400), torch.randint(1, 9, (400,))], -1)
    given = law(0.3 + 0.5 * inputs[:, 0].numpy(), inputs[:, 1].numpy())
    y = given.rvs(random_state=0)
    expected = (given.logpmf if hasattr(given.dist, "pmf") else given.logpdf)(y).sum()
    inputs = inputs[:, : 1 + bool({"exposure", "trials"} & set(arguments))]
    frozen = {"regression.intercept": 0.3, "regression.coefficients": [0.5]}
    model = Structural(None, family=family, input_dim=inputs.shape[1], frozen=frozen, **arguments)
    y = torch.tensor(y).double()[:, None]
    assert model(y, inputs=inputs).item() == pytest.approx(expected, abs=1e-3)
    assert_close(model.signal(y, inputs=inputs).mean[:, 0], torch.tensor(given.mean()))
    assert stats.kstest(model.residuals(y, inputs=inputs)[:, 0], "norm").pvalue > 0.01


def test_exposure_serves_series_of_unequal_length_and_their_forecasts():
    people = np.linspace(100, 900, 43)
    tables = [
        pd.DataFrame({"town": town, "week": range(n), "people": people[:n], "cases": np.nan})
        for town, n in (("a", 43), ("b", 30))
    ]
    for table, rate in zip(tables, (0.01, 0.1), strict=True):
        table.loc[: len(table) - 4, "cases"] = stats.poisson(rate * table.people[:-3]).rvs(
            random_state=1
        )
    model = Structural("level", family="negative_binomial", exposure=True, num_series=2)
    fit = gm.fit(model, pd.concat(tables), id="town", time="week", inputs="people")
    ahead = fit.forecast(3)
    assert fit.converged and (ahead["q0.9"] % 1 == 0).all()
    expected = np.r_[0.01 * people[40:], 0.1 * people[27:30]]
    assert ahead["mean"].to_numpy() == pytest.approx(expected, rel=0.25)


def test_counts_with_no_extra_variance_put_the_size_at_its_boundary():
    y = D.Binomial(12, 0.5).sample((60,))
    fit = gm.fit(Structural("level", family="negative_binomial", frozen=STILL), y)
    poisson = gm.fit(Structural("level", family="poisson", frozen=STILL), y)
    assert fit.converged and fit.parameter_table().note["family.size"] == "at boundary"
    assert fit.log_likelihood == pytest.approx(poisson.log_likelihood, abs=1e-3)


def test_noise_beside_a_family_joins_the_signal():
    y = torch.poisson((1 + torch.randn(12, 1)).exp())
    model = Additive(
        {"level": Level(), "noise": Noise()},
        family="poisson",
        values={"level.variance": 0.1, "noise.variance": 0.5},
    )
    unit = torch.eye(2)
    by_hand = gm.Linearized(
        gm.Gaussian(0 * unit[0], 0 * unit, unit[:, :1]),
        gm.LinearGaussian(unit * unit[0], unit * torch.tensor([0.1, 0.5]).sqrt()),
        gm.GeneralizedLinear(torch.ones(1, 2), lambda s: D.Poisson(s.exp())),
    ).smooth(y)
    assert_close(model(y), by_hand.log_likelihood)
    assert_close(torch.cat([x.mean for x in model.components(y).values()], -1), by_hand.mean)


@pytest.mark.filterwarnings("error")
def test_student_noise_ignores_outliers():
    level = (0.3 * torch.randn(100, 1)).cumsum(0)
    clean = level + torch.randn(100, 1)
    dirty = clean.index_add(
        0, torch.tensor([0, 20, 21, 55, 80]), torch.tensor([[15.0], [-25], [-20], [30], [12]])
    )
    robust, plain = (
        gm.fit(Structural("level", family=name), y)
        for name, y in (("student_t", dirty), (None, clean))
    )
    errors = [
        (fit.model.signal(fit._y).mean - level).square().mean().sqrt() for fit in (robust, plain)
    ]
    assert robust.converged and errors[0] < 1.5 * errors[1]
    assert robust.forecast(2)[["mean", "q0.1"]].notna().all(axis=None)


def test_volatility_is_recovered_for_each_series():
    truth = {"scale": 2.0, "persistence": 0.95, "variance": 0.09}
    s, y = StochasticVolatility(frozen=truth).distribution().simulate(1500, (2,))
    fit = gm.fit(StochasticVolatility(mean=True, num_series=2), y + 5)
    for name, value in (truth | {"mean": 5.0}).items():
        assert ((fit.parameters[name] - value).abs() < 3 * fit.standard_errors[name]).all()
    low, high = fit.model.signal(y + 5).quantile([0.05, 0.95])
    assert 0.8 < ((low < 2 * (s / 2).exp()) & (2 * (s / 2).exp() < high)).double().mean() < 0.97


def test_the_summary_says_when_laplace_is_poor():
    y = (torch.randn(200).cumsum(0).sin() > 0).double()
    model = Structural("level", family="bernoulli", frozen={"level.variance": 1.0})
    assert "poor" in str(gm.fit(model, y))


def test_data_outside_the_family_are_named_by_row():
    table = pd.DataFrame({"year": range(2001, 2011), "sales": [1, 2, 0, 3, -1, 2, 2, 1, 0, 4]})
    with pytest.raises(ValueError, match=r"'sales' at year 2005 \(row 5 .* is -1, .* whole number"):
        gm.fit(Structural(family="poisson"), table)
    with pytest.raises(ValueError, match="time index 1 is 7, .* from 0 to 5"):
        Structural(family="binomial", trials=5)(torch.tensor([[1.0], [7.0]]))
    with pytest.raises(ValueError, match="time index 0 of series 1 is 0, .* above zero"):
        Structural(family="gamma").initialize(torch.tensor([[[1.0]], [[0.0]]]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(family="poison"), "family must be one of"),
        (dict(family="binomial"), "needs trials"),
        (dict(family="poisson", trials=3), "trials needs"),
        (dict(exposure=True), "exposure needs"),
        (dict(family="poisson", exposure="people"), "last of the inputs"),
        (dict(family="gamma", log=True), "log=True cannot"),
    ],
)
def test_arguments_that_do_not_go_together(arguments, message):
    with pytest.raises(ValueError, match=message):
        Structural(**arguments)


def test_the_command_line_fits_counts_and_the_run_opens_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = stats.poisson(4).rvs(40, random_state=0)
    pd.DataFrame({"year": range(1981, 2021), "storms": counts}).to_csv("storms.csv", index=False)
    arguments = "data.path=storms.csv model=local_level model.family=poisson data.holdout=4"
    train(*arguments.split(), "plots=false")
    assert summary("run")["approximation"]["method"] == "Laplace"
    ahead = gm.load("run").apply().forecast(2)
    assert (
        ahead["mean"].tolist() == pytest.approx([4, 4], abs=1.5) and (ahead["q0.9"] % 1 == 0).all()
    )


def test_the_manual():
    torch.set_default_dtype(torch.float32)
    assert run("docs/families.md")["fit"].converged
    assert run("docs/nonlinear.md")["g"].item() == pytest.approx(9.81, abs=0.4)


def test_an_exposure_with_no_column_is_asked_for():
    with pytest.raises(ValueError, match="exposure or the trials .* with inputs="):
        gm.fit(Structural("level", family="poisson", exposure=True), np.arange(20.0))
