"""What the modules tell the sparse kernel, against the full gradient of the engine in torch."""

import math

import pandas as pd
import pytest
import torch

import torchgm as gm
from tests import oracle
from tests.cases import assert_close, assert_matches
from tests.nn.families import sample, shaken
from torchgm import nn
from torchgm._engines.problem import Problem
from torchgm._reports import tables


class Leaky(nn.Seasonal):
    """It moves an entry that its base class does not list."""

    def __init__(self):
        super().__init__(6)
        self.leak = nn.Real()

    def block(self, inputs, dt):
        block = super().block(inputs, dt)
        return block._replace(
            matrix=block.matrix + 0.1 * self.leak()[..., None, None] * block.matrix.T
        )


MODELS = {
    "airline": lambda **kw: nn.ARIMA((0, 1, 1), seasonal_order=(0, 1, 1), period=4, **kw),
    "sarima": lambda **kw: nn.ARIMA(
        (2, 0, 1), seasonal_order=(1, 1, 1), period=4, constant=True, **kw
    ),
    "overlapping": lambda **kw: nn.ARIMA((3, 0, 2), seasonal_order=(1, 0, 2), period=2, **kw),
    "structural": lambda **kw: nn.Structural("damped", period=5, cycle=True, arma=(1, 2), **kw),
    "inputs": lambda **kw: nn.Structural(period=4, input_dim=2, drifting=True, **kw),
    "custom": lambda **kw: nn.Additive(
        {"level": nn.Level(), "leaky": Leaky(), "noise": nn.Noise()}, **kw
    ),
}


@pytest.mark.parametrize("sets", [None, 8])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_in_the_parameters(name, sets, handed_over):
    model = MODELS[name](num_series=sets)
    y, inputs = sample(model, sets or 1, steps=25)
    ssm = shaken(model, y, inputs).distribution(inputs=inputs)
    plain = gm.GaussMarkov(ssm.initial, ssm.transition, ssm.observation, "parallel")
    ours, theirs = (
        (value, *torch.autograd.grad(value.sum(), list(model.parameters())))
        for value in (model(y, inputs=inputs), plain.log_prob(y))
    )
    assert_close(ours, theirs)
    assert not handed_over


@pytest.mark.parametrize("sets", [None, 3])
@pytest.mark.parametrize(
    "orders", [[(0, 1, 0), (0, 0, 0)], [(1, 2, 1), (0, 0, 0)], [(1, 1, 1), (1, 1, 1)]]
)
def test_arima_without_gaps_goes_by_its_differences(orders, sets, monkeypatch):
    order, seasonal = orders
    model = nn.ARIMA(
        order, seasonal_order=seasonal, period=3, constant=True, input_dim=1, num_series=sets
    )
    y, inputs = sample(model, 3, steps=22)
    y, inputs = y[:, :17].clone(), inputs[:, :17]
    y[0, :2] = y[1, 11:] = torch.nan
    ssm = shaken(model, y, inputs).distribution(inputs=inputs)
    tensors = dict(model.named_parameters(), y=y.requires_grad_())
    names = (name for name in Problem._fields if name != "y")
    expected = oracle.log_prob(dict(zip(names, ssm._parameters, strict=True), y=y))
    monkeypatch.setattr(nn.Additive, "_log_likelihood", None)
    assert_matches([model(y, inputs=inputs)], [expected], tensors)


@pytest.mark.parametrize("name", MODELS)
def test_residuals_are_those_of_the_filter(name):
    model = MODELS[name](num_series=4)
    y, inputs = sample(model, 4, steps=25)
    y[1, :3] = y[2, 2:] = y[3, 2::4] = torch.nan
    with torch.no_grad():
        ssm = shaken(model, y, inputs).distribution(inputs=inputs)
        assert_close(model.residuals(y, inputs=inputs), ssm.filter(y).residuals)


@pytest.mark.parametrize("log", [False, True])
def test_forecasts_of_series_of_all_lengths(log):
    """The table comes of one pass over the padded batch, and the model's own of the last law."""
    model = nn.Structural(period=12, input_dim=1, log=log, num_series=3)
    y, inputs = sample(model, 3, steps=34)
    y, lengths = y.abs() + 1, [30, 24, 27]
    frames = [
        pd.DataFrame(
            {"id": f"s{i}", "t": range(T + 4), "y": y[i, : T + 4, 0], "x": inputs[i, : T + 4, 0]}
        )
        for i, T in enumerate(lengths)
    ]
    for frame in frames:
        frame.loc[len(frame) - 4 :, "y"] = math.nan
    fit = gm.fit(
        model, pd.concat(frames), id="id", time="t", columns="y", inputs="x", tolerance=1.0
    )
    table = torch.tensor(fit.forecast(4)[["mean", "std", "q0.9"]].to_numpy()).reshape(3, 4, 3)
    for i, T in enumerate(lengths):
        one = fit.model.select([i])
        for mode in (torch.no_grad, torch.enable_grad):
            with mode():
                law = one.forecast(y[i, None, :T], 4, inputs=inputs[i, None]).observations
            assert_close(table[i], torch.cat([law.mean, law.stddev, law.quantile(0.9)], -1)[0])


def test_chunks_change_no_table(monkeypatch):
    y, _ = sample(nn.Structural(), 5, steps=30)
    y[1, 24:] = y[3, 19:] = math.nan
    fit = gm.fit(nn.Structural(period=3, num_series=5), y, tolerance=1.0)
    whole = fit.smooth(), fit.components()
    monkeypatch.setattr(tables, "_CHUNK_REALS", 2200)
    assert len(tables.chunks(fit.model, fit._panel)) == 3
    for ours, theirs in zip((fit.smooth(), fit.components()), whole, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)


def test_a_distribution_in_the_users_hands_has_every_gradient(handed_over):
    model = MODELS["sarima"]()
    y, _ = sample(model, steps=25)
    ssm = shaken(model, y).distribution()
    plain = gm.GaussMarkov(ssm.initial, ssm.transition, ssm.observation, "parallel")
    matrices = ssm.transition.matrix, ssm.transition.noise_sqrt
    assert_close(*(torch.autograd.grad(x.log_prob(y), matrices) for x in (ssm, plain)))
    assert not handed_over
