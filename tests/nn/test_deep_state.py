"""The deep forecaster: against the dense oracle, and on the data that break such models."""

import copy
import io
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchgm as gm
from tests import oracle
from tests.nn.families import shaken
from torchgm._cli.train import main

SMALL = {"period": 4, "embedding_dim": 3, "hidden_dim": 8}
each_scale = pytest.mark.parametrize("log_shift", [None, 0.1])


def index(count, steps):
    grid = torch.meshgrid(torch.arange(count), 7 + torch.arange(steps), indexing="ij")
    return torch.stack(grid, -1).double()


def panel(steps=14):
    """Three series of unequal length and size, with a zero, a gap and one covariate."""
    y = (torch.randn(3, steps, 1, dtype=torch.float64).cumsum(1) / 4).exp()
    y = y * y.new_tensor([1, 300, 0.02])[:, None, None]
    y[0, 3], y[0, 5], y[1, 9:] = 0, math.nan, math.nan
    return y, torch.cat([index(3, steps), 50 + 9 * torch.randn_like(y)], -1)


def fitted(y, inputs, log_shift):
    return shaken(gm.nn.DeepState(3, input_dim=1, log_shift=log_shift, **SMALL), y, inputs)


def dense(model, z, inputs):
    """The model's tensors, under the oracle's names."""
    ssm = model.distribution(inputs=inputs)
    tensors = (*ssm.transition._parts(), *ssm.observation._parts(), *ssm.initial._parts()[:2])
    names = "Phi Q_sqrt u C R_sqrt d mean cov_sqrt".split()  # noqa: SIM905
    return dict(zip(names, tensors, strict=True), y=z)


def train(model, y, inputs, steps, lr=0.03):
    optimizer = torch.optim.Adam(model.initialize(y, inputs=inputs).parameters(), lr=lr)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = -model(y, inputs=inputs).mean()
        loss.backward()
        assert loss.isfinite() and all(raw.grad.isfinite().all() for raw in model.parameters())
        optimizer.step()
    return model


@each_scale
def test_value_and_gradients_match_the_oracle_with_the_jacobian(log_shift):
    y, inputs = panel()
    model, z, jacobian = fitted(y, inputs, log_shift), y, 0
    if log_shift:
        shifted = y + log_shift * y.nanmean(1, keepdim=True)
        z, jacobian = shifted.log(), (1 / shifted).log().nansum((1, 2))
    values = model(y, inputs=inputs), oracle.log_prob(dense(model, z, inputs)) + jacobian
    assert_close(*values, atol=1e-9, rtol=1e-9)
    gradients = [torch.autograd.grad(value.sum(), list(model.parameters())) for value in values]
    assert_close(*gradients, atol=1e-8, rtol=1e-8)
    assert all(gradient.any() for gradient in gradients[0])


def test_the_matrices_are_those_of_the_equations():
    y, inputs = panel()
    model = fitted(y, inputs, 0.1).assign({"damping": 0.7, "persistence": 0.4, "drift": 0.5})
    p = dense(model, y, inputs)
    x, seen = y.new_tensor([10, 1, 3, 2, 5, 1]), []
    for _ in range(4):
        x = p["Phi"] @ x + p["u"][0, 0]
        seen.append((p["C"] @ x).item())
    trend = [10 + 0.5 * t + (1 - 0.7**t) / 0.3 + 3 * 0.4**t for t in (1, 2, 3, 4)]
    assert seen == pytest.approx(np.add(trend, [5 - 1, -2 + 1, -5 - 1, 2 + 1]))


@torch.no_grad()
def test_forecasts_on_the_log_scale_are_log_normal():
    y, inputs = panel()
    model = fitted(y[:, :11], inputs[:, :11], 0.1)
    shift = 0.1 * y[:, :11].nanmean(1, keepdim=True)
    exact = oracle.over_batch(
        lambda s: tuple(oracle.condition(s, until=11)),
        dense(model, (y + shift).log(), inputs),
    )
    mean, variance = exact[4][:, 11:], exact[5].squeeze((2, 4)).diagonal(0, 1, 2)[:, 11:, None]
    expected = stats.lognorm(variance.sqrt().numpy(), -shift.numpy(), mean.exp().numpy())
    forecast = model.forecast(y[:, :11], 3, inputs=inputs)
    law, at = forecast.observations, expected.ppf(0.3)
    np.testing.assert_allclose(law.mean, expected.mean(), rtol=1e-9)
    np.testing.assert_allclose(law.stddev, expected.std(), rtol=1e-9)
    np.testing.assert_allclose(law.quantile([0.3, 0.9]), [at, expected.ppf(0.9)], rtol=1e-9)
    np.testing.assert_allclose(law.log_prob(torch.tensor(at)), expected.logpdf(at)[..., 0])
    assert (law.log_prob(-2 * shift) == -math.inf).all()
    for draws in (forecast.rsample([4000])[1], law.rsample([4000])):
        np.testing.assert_allclose((draws.numpy() < at).mean(0), 0.3, atol=0.03)


@each_scale
@torch.no_grad()
def test_it_never_reads_a_value_that_it_is_scored_on(log_shift):
    """If it did, the score of that value given the others would not be a density."""
    y, inputs = panel()
    model = fitted(y, inputs, log_shift)
    grid = torch.linspace(-12, 12, 400, dtype=torch.float64)
    values, slope = grid, 1
    if log_shift:  # only values from zero up are taken, so keep the mass away from there
        y = y + 1000
        values = slope = 1000 * (grid / 2).exp()
        slope = slope / 2
    trials = y[0].repeat(len(grid) + 1, 1, 1)
    trials[:, 8, 0] = torch.cat([values, grid.new_tensor([math.nan])])
    scores = model(trials, inputs=inputs[0])
    mass = torch.trapezoid((scores[:-1] - scores[-1]).exp() * slope, grid)
    assert mass.item() == pytest.approx(1, abs=1e-6)


def test_held_out_values_reach_neither_training_nor_their_forecast(tmp_path):
    frame = pd.DataFrame({"shop": ["a"] * 30 + ["b"] * 20, "month": [*range(30), *range(20)]})
    frame["sales"] = 100 * torch.rand(50).numpy()
    tail = frame.groupby("shop").tail(4).index
    arguments = "experiment=tourism data.holdout=4 trainer.max_epochs=2 plots=false"
    tables = []
    for name in ("first", "second"):
        frame.to_csv(path := tmp_path / f"{name}.csv", index=False)
        main([*arguments.split(), f"data.path={path}", f"hydra.run.dir={tmp_path / name}"])
        tables.append(pd.read_csv(tmp_path / name / "holdout.csv"))
        frame.loc[tail, "sales"] *= 1000
    assert list(tables[0].compare(tables[1]).columns.unique(0)) == ["observed"]


@each_scale
def test_each_series_is_scored_as_if_alone_and_unpadded(log_shift):
    y, inputs = panel()
    model = fitted(y, inputs, log_shift)
    assert_close(model(y, inputs=inputs)[1], model(y[1, :9], inputs=inputs[1, :9]))
    assert_close(model(y, inputs=inputs)[[2, 0]], model(y[[2, 0]], inputs=inputs[[2, 0]]))


@each_scale
def test_training_does_not_see_the_units_of_any_series_or_covariate(log_shift):
    y, inputs = panel()
    factors, offset = y.new_tensor([1e9, 1e-4, 3])[:, None, None], 0 if log_shift else 50
    first = gm.nn.DeepState(3, input_dim=1, log_shift=log_shift, **SMALL)
    second, moved = copy.deepcopy(first), inputs * inputs.new_tensor([1, 1, 1e6])
    before = train(first, y, inputs, 3).signal(y, inputs=inputs)
    y = offset + factors * y
    after = train(second, y, moved, 3).signal(y, inputs=moved)
    assert_close((after.quantile(0.9) - offset) / factors, before.quantile(0.9))


@each_scale
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_runs_of_exact_zeros_stay_finite(log_shift, dtype):
    y = 5 * torch.rand(5, 40, 1, dtype=dtype)
    y[0, 10:], y[1, :30], y[2], y[3, 1:], y[4] = 0, 0, 0, math.nan, math.nan
    inputs = index(5, 43).to(dtype)
    model = gm.nn.DeepState(5, log_shift=log_shift, **SMALL)
    train(model, y, inputs[:, :40], 40, lr=0.3)
    with torch.no_grad():
        law = model.forecast(y, 3, inputs=inputs).observations
    assert law.quantile([0.1, 0.9]).isfinite().all() and (law.stddev[:3] > 0).all()
    assert law.quantile(0.5)[2].abs().max() < 0.01


def test_it_learns_the_noise_and_the_effect_that_a_covariate_brings():
    promoted = (torch.rand(4, 80, 1) < 0.3).double()
    effect = promoted.new_tensor([3, 3, -3, -3])[:, None, None]
    y = 20 + effect * promoted + (0.1 + 0.9 * promoted) * torch.randn_like(promoted)
    promoted[:, -2], promoted[:, -1] = 0, 1
    inputs = torch.cat([index(4, 80), promoted], -1)
    model = train(gm.nn.DeepState(4, input_dim=1, hidden_dim=8), y[:, :78], inputs[:, :78], 120)
    law = model.forecast(y[:, :78], 2, inputs=inputs).observations
    assert_close(law.mean, 20 + effect * promoted[:, -2:], atol=0.8, rtol=0)
    assert law.stddev.mean(0)[:, 0].tolist() == pytest.approx([0.1, 1], rel=0.4)


@each_scale
@torch.no_grad()
def test_components_add_up_to_the_data_and_have_the_moments_of_posterior_draws(log_shift):
    y, inputs = panel()
    model = fitted(y, inputs, log_shift)
    parts = model.components(y, inputs=inputs)
    assert list(parts) == ["trend", "seasonal", "transient", "regression", "noise"]
    total, signal = sum(part.mean for part in parts.values()), model.signal(y, inputs=inputs)
    assert_close(total.where(~y.isnan(), y), y, equal_nan=True)
    assert_close(total - parts["noise"].mean, signal.mean)
    assert_close(parts["noise"].stddev[2], signal.stddev[2])

    z = (y[2] + log_shift * y[2].mean()).log() if log_shift else y[2]
    x = model.distribution(inputs=inputs[2]).smooth(z).rsample([4000])[..., -len(z) :, :]
    level, seasonal = x[..., :1], x[..., 3:4] + x[..., 5:]
    seasonal = (level + seasonal).exp() - level.exp() if log_shift else seasonal
    assert_close(parts["seasonal"].stddev[2], seasonal.std(0), atol=0, rtol=0.08)


def test_copies_and_stored_states_are_the_same_model():
    y, inputs = panel()
    model, file = fitted(y, inputs, 0.1), io.BytesIO()
    torch.save(model.state_dict(), file)
    loaded = gm.nn.DeepState(3, input_dim=1, log_shift=0.1, **SMALL).double()
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    value = model(y, inputs=inputs)
    assert loaded(y, inputs=inputs).equal(value)
    assert pickle.loads(pickle.dumps(model))(y, inputs=inputs).equal(value)
    assert_close(model.float()(y.float(), inputs=inputs.float()), value.float(), atol=1e-3, rtol=0)


def test_a_frame_is_fitted_and_forecast_in_its_own_units():
    days = pd.date_range("2024-01-01", periods=30)
    sales = 1 + 0.05 * torch.randn(30, 2).numpy()
    frame = pd.DataFrame(sales * [10, 1e5], days, ["small", "large"])
    with pytest.warns(gm.ConvergenceWarning):
        fit = gm.fit(gm.nn.DeepState(2, log_shift=0.1), frame, max_steps=3)
    assert fit.forecast(1)["q0.5"].tolist() == pytest.approx([10, 1e5], rel=0.15)
    assert "persistence" in str(fit)


Y, X = torch.ones(2, 6, 1).double(), index(2, 6)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: m(-Y, inputs=X), "y is -1 in series 0.*log_shift=None"),
        (lambda m: m.initialize(Y - X[..., :1], inputs=X), "y is 0 in series 1.*above 0"),
        (lambda m: m(Y), "inputs are missing"),
        (lambda m: m(Y, inputs=X + 1), "from 0 to 1 as num_embeddings=2; got 2"),
        (lambda m: m(Y, inputs=X.flip(-1)), "must not change over time"),
        (lambda m: m.forecast(Y, 2, inputs=X), "inputs must cover 8 steps"),
        (lambda m: m.float()(Y.float(), inputs=X * X.new_tensor([1, 1e7])), "use float64"),
        (lambda _: gm.nn.DeepState(2, log_shift=True), "log_shift must be None or a number"),
        (lambda _: gm.nn.DeepState(0), "num_embeddings must be a whole number"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(gm.nn.DeepState(2, log_shift=0).double())
