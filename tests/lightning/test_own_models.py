"""A subclass is validated as its parent is."""

import pytest
import torch

import torchgm as gm
from tests.lightning.support import trainer
from torchgm.lightning import LikelihoodModule, SeriesDataModule

STEPS = torch.arange(60, dtype=torch.float64)
Y = (STEPS / 2).sin() + torch.randn(60, generator=torch.Generator().manual_seed(0)).cumsum(0)


class Same(gm.nn.Structural):
    def forward(self, y, **given):
        return super().forward(y, **given)


class Penalised(gm.nn.Structural):
    def forward(self, y, **given):
        return super().forward(y, **given) - self.noise.variance.value


class Random(gm.nn.Structural):
    def forward(self, y, **given):
        return super().forward(y + torch.randn_like(y), **given)


def val_loss(kind):
    module = LikelihoodModule(kind(period=12).initialize(Y[:48, None]))
    return trainer().validate(module, SeriesDataModule(Y, validation=12), verbose=False)[0]


@pytest.mark.parametrize("kind", [Same, Penalised])
def test_the_tail_is_scored_given_its_past(kind):
    model = gm.nn.Structural(period=12).initialize(Y[:48, None])
    with torch.no_grad():
        expected = float(model(Y[:48, None]) - model(Y[:, None])) / 12
    assert val_loss(kind)["val_loss"] == pytest.approx(expected)


def test_a_tail_that_the_flat_prior_uses_up_is_refused():
    with pytest.raises(ValueError, match="nothing to score: hold out more"):
        val_loss(Random)
