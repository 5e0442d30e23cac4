"""Models, data and a callback such as a user would write, with public names alone."""

import os
import signal

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset

import torchgm as gm
from tests.lightning.models import Mean, StructuredVAE, autoregression


class Doomed(StructuredVAE):
    """KILL_AT kills its process in that step."""

    steps = 0

    def forward(self, y):
        Doomed.steps += self.training
        if Doomed.steps == int(os.environ.get("KILL_AT", -1)):
            os.kill(os.getpid(), signal.SIGKILL)
        return super().forward(y)


class Forecaster(torch.nn.Module):
    """A plain module with one method of ours. Its constants are in the default dtype."""

    def __init__(self):
        super().__init__()
        self.log_noise = torch.nn.Parameter(torch.zeros(2, 1, 1))

    def chain(self):
        laws = (gm.LinearGaussian(torch.eye(1), x) for x in self.log_noise.exp())
        return gm.GaussMarkov(gm.Flat(1), *laws)

    def forward(self, y):
        return self.chain().log_prob(y)

    def forecast(self, y, horizon):
        return self.chain().forecast(y, horizon)


class Bound(gm.nn.Structural):
    """Its `distribution` is of a latent series, which happens to have the shape of the data."""

    def forward(self, y, **given):
        return super().forward(y + torch.randn_like(y), **given)


class Penalised(gm.nn.Structural):
    def forward(self, y, **given):
        return super().forward(y, **given) - 1


class Unnamed(gm.nn.StateSpaceModel):
    """Exact, with ordinary parameters alone."""

    def __init__(self):
        super().__init__()
        self.inner = Forecaster()

    def distribution(self, *, inputs=None, dt=None):
        one = self.inner.log_noise.new_ones(1, 1)
        laws = (gm.LinearGaussian(one, 100 * x) for x in self.inner.log_noise.exp())
        return gm.GaussMarkov(gm.Flat(1), *laws)


class Careless(Mean):
    def forward(self, y):
        return -(y - self.mean).square().sum((1, 2))


class Items(Dataset):
    def __init__(self, count=6):
        self.y = autoregression(count, 10).float()

    def __len__(self):
        return len(self.y)

    def __getitem__(self, index):
        return {"y": self.y[index]}


class Stream(IterableDataset):
    def __iter__(self):
        return iter(autoregression(5, 10))


class Loaders(pl.LightningDataModule):
    def setup(self, stage):
        self.y = autoregression(9, 10) + 1

    def train_dataloader(self):
        return DataLoader(self.y[:5], 2, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.y[5:7], 2)

    def test_dataloader(self):
        return DataLoader(self.y[7:], 2)


class Report(pl.Callback):
    def on_test_epoch_end(self, trainer, module):
        module.log("mean", module.model.mean)
        with open(os.path.join(trainer.default_root_dir, "report.txt"), "w") as file:
            file.write("done")
