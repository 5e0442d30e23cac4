"""The Hessian from differences, against the one that autograd takes of the closed-form score."""

import math

import pytest
import torch

import torchgm as gm
from tests.nn.families import FAMILIES, sample, series, shaken
from torchgm import nn
from torchgm._data.sample import Sample
from torchgm._fitting import hessian, stacking


def exact(model, y, inputs=None):
    sets, raws = model.num_series or 1, [x for x in model.parameters() if x.requires_grad]

    def slope(output, **options):
        found = torch.autograd.grad(
            output, raws, retain_graph=True, materialize_grads=True, **options
        )
        return torch.cat([x.reshape(sets, -1) for x in found], 1)

    gradient = slope(-model(y, inputs=inputs).sum(), create_graph=True)
    return gradient.detach(), torch.stack([slope(x) for x in gradient.sum(0)], 1)


def found(model, y, inputs=None):
    size = sum(x.numel() for x in model.parameters() if x.requires_grad)
    varied = torch.ones(size, dtype=torch.bool).reshape(model.num_series or 1, -1)
    return hessian.curvature(Sample(model, y, inputs), varied)


@pytest.mark.parametrize(
    "name, sets, count",
    [(name, None, 1) for name in FAMILIES if name not in ("stable", "sde")]
    + [("seasonal", 1, 1), ("seasonal", 3, 3), ("arima", 5, 5), ("cycle", None, 3)],
)
def test_at_any_point(name, sets, count):
    model = FAMILIES[name](num_series=sets)
    y, inputs = sample(model, count, steps=22)
    shaken(model, y, inputs)
    for ours, theirs in zip(found(model, y, inputs), exact(model, y, inputs), strict=True):
        assert (ours - theirs).abs().max() < 1e-7 * theirs.abs().max()


def sharp_cycle():
    y = torch.sin(2 * math.pi / 9.3 * torch.arange(400.0)) + 0.05 * torch.randn(400)
    model = nn.Structural(None, cycle=True, frozen={"cycle.damping": 0.99999})
    return model.freeze({"cycle.variance": 1e-6}), y.double()[:, None]


def collinear():
    x = torch.randn(60, 1) + 3e-3 * torch.randn(60, 2)
    return nn.ARIMA((1, 0, 0), input_dim=2), torch.cat([x.sum(1, True) + torch.randn(60, 1), x], 1)


@pytest.mark.parametrize(
    "case",
    [
        lambda: (nn.Structural("level"), series("nile", "volume")),
        lambda: (nn.ARIMA((2, 0, 1)), series("sunspots", "SUNACTIVITY")[:100]),
        sharp_cycle,
        collinear,
    ],
)
def test_standard_errors_have_six_digits(case):
    model, data = case()
    y, inputs = data.double()[None, :, :1], data.double()[None, :, 1:] if model.input_dim else None
    gm.fit(model, y, **{} if inputs is None else {"inputs": inputs})
    ours, theirs = (
        x[1].inverse().diagonal(0, 1, 2).sqrt()
        for x in (found(model, y, inputs), exact(model, y, inputs))
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=0)


def test_entries_that_are_held_cost_nothing_and_stay_out():
    model = FAMILIES["seasonal"](num_series=2)
    y, inputs = sample(model, 2, steps=22)
    shaken(model, y, inputs)
    varied = torch.tensor([[1, 0, 1, 1, 0, 1], [1, 0, 0, 1, 1, 1]]).bool()
    both = varied[:, None] & varied[..., None]
    expected = exact(model, y, inputs)[1].where(both, torch.eye(6))
    torch.testing.assert_close(
        hessian.curvature(Sample(model, y, inputs), varied).hessian, expected
    )


def test_boundaries_in_one_batch_are_those_of_the_model():
    model, y = nn.Structural(), series("nile", "volume")[None]
    gm.fit(model, y)
    ours = stacking.at_boundary(Sample(model, y))
    assert ours == model.at_boundary(y)
    assert [name for name, mask in ours.items() if mask] == ["trend.slope_variance"]
