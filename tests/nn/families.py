"""One small model of each family, and data to try them on."""

import pandas as pd
import torch

from torchgm import nn
from torchgm._data import embedded

FAMILIES = {
    "level": lambda **kw: nn.Structural("level", **kw),
    "seasonal": lambda **kw: nn.Structural(period=4, input_dim=2, **kw),
    "cycle": lambda **kw: nn.Structural("damped", cycle=True, **kw),
    "drifting": lambda **kw: nn.Structural(None, arma=(1, 0), input_dim=2, drifting=True, **kw),
    "arma": lambda **kw: nn.ARIMA((2, 0, 1), input_dim=2, **kw),
    "arima": lambda **kw: nn.ARIMA(
        (1, 1, 0), seasonal_order=(1, 0, 1), period=3, constant=True, **kw
    ),
    "var": lambda **kw: nn.VAR(2, 2, input_dim=1, **kw),
    "factor": lambda **kw: nn.DynamicFactor(3, 2, **kw),
    "dense": lambda **kw: nn.LinearGaussianSSM(3, 2, input_dim=1, **kw),
    "stable": lambda **kw: nn.LinearGaussianSSM(
        2, 3, stable=True, prior="stationary", transition_offset=True, **kw
    ),
    "process": lambda **kw: nn.GaussianProcess(
        {"trend": nn.IntegratedWiener(1), "wiggle": nn.Matern(1.5)}, input_dim=1, **kw
    ),
    "sde": lambda **kw: nn.LinearSDE(3, 2, **kw),
}


def sample(model, *batch, steps=30, seed=0):
    """Persistent data with gaps, and inputs if the model takes any."""
    generator = torch.Generator().manual_seed(seed)

    def draw(width):
        return torch.randn(*batch, steps, width, generator=generator, dtype=torch.float64)

    y = 3 + draw(model.obs_dim) + draw(model.obs_dim).cumsum(-2) / 2
    y[..., 17, :] = y[..., 21, 0] = torch.nan
    return y, 1 + draw(model.input_dim) if model.input_dim else None


@torch.no_grad()
def shaken(model, y, inputs=None):
    """The model at a generic point near its start."""
    model.initialize(y, inputs=inputs)
    generator = torch.Generator().manual_seed(1)
    for raw in model.parameters():
        raw += 0.2 * torch.randn(raw.shape, generator=generator, dtype=raw.dtype)
    return model


def estimates(model):
    return {name: value.detach().numpy() for name, value in model.estimates().items()}


def series(name, *columns):
    return torch.tensor(pd.read_csv(embedded(name))[list(columns)].to_numpy(float))
