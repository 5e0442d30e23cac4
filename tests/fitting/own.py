"""Models such as a user would write, with public names alone."""

import numpy as np
import torch
from torch.distributions import Normal

import torchgm as gm


def two_regimes(steps=120):
    rng = np.random.default_rng(0)
    return 3 * (np.cumsum(rng.random(steps) < 0.1) % 2) + rng.normal(size=steps)


class Hamilton(gm.nn.StateSpaceModel):
    """Two means, and the log-odds of staying with one. It has no `distribution`."""

    def __init__(self):
        super().__init__()
        self.means, self.stay, self.noise = gm.nn.Real(2), gm.nn.Real(), gm.nn.Variance()
        self.configure({"means": [-1.0, 2.0], "stay": 1.0})

    def forward(self, y, *, inputs=None, dt=None):
        densities = Normal(self.means(), self.noise().sqrt()).log_prob(y).exp()
        stay, chances, total = self.stay().sigmoid(), 0.5, 0
        for density in densities.unbind(-2):
            joint = chances * density
            total, chances = total + joint.sum(-1).log(), joint / joint.sum(-1, keepdim=True)
            chances = stay * chances + (1 - stay) * chances.flip(-1)
        return total


class WhiteNoise:
    """A law with no more than `log_prob` and `residuals`."""

    def __init__(self, mean, std):
        self.law = Normal(mean, std)

    def log_prob(self, y):
        return self.law.log_prob(y).sum((-2, -1))

    def residuals(self, y):
        return (y - self.law.mean) / self.law.stddev


class OwnLaw(gm.nn.StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.mean, self.variance = gm.nn.Real(), gm.nn.Variance()

    def distribution(self, *, inputs=None, dt=None):
        return WhiteNoise(self.mean(), self.variance().sqrt())


class Plain(torch.nn.Module):
    """White noise again, through dropout."""

    def __init__(self):
        super().__init__()
        self.mean, self.dropout = torch.nn.Parameter(torch.zeros(1)), torch.nn.Dropout()

    def forward(self, y):
        return Normal(self.mean, 1.0).log_prob(self.dropout(y)).sum((1, 2))


class Declaring(Plain):
    traits = gm.nn.Traits("exact")


class Penalised(gm.nn.Structural):
    def forward(self, y, **given):
        return super().forward(y, **given) - 1


class Bent(gm.nn.Structural):
    """A level that is seen through a function."""

    def distribution(self, *, inputs=None, dt=None):
        ssm = super().distribution(inputs=inputs, dt=dt)
        seen = gm.NonlinearGaussian(lambda x: x + 0.1 * x.tanh(), ssm.observation.noise_sqrt)
        return gm.Linearized(ssm.initial, ssm.transition, seen, prior_on=ssm.prior_on)
