"""Two nonlinear models, each written once for torch and JAX: a pendulum and a turning target."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

import torchgm as gm

DT = 0.01
W = np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]])


class System(NamedTuple):
    f: Callable  # (array library, state, parameter)
    h: Callable
    parameter: float
    mean: np.ndarray
    P: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    scored: int  # how many of the first states count in the error


def swing(xp, x, g):
    a, v = x[..., 0], x[..., 1]
    return xp.stack([a + DT * v, v - g * DT * xp.sin(a)], -1)


def turn(xp, x, rate):
    px, py, vx, vy, w = (x[..., i] for i in range(5))
    angle = rate * w * DT
    sin, cos = xp.sin(angle), xp.cos(angle)
    along, across = DT * (1 - angle**2 / 6), DT * angle * (0.5 - angle**2 / 24)  # exact at w = 0
    position = [px + along * vx - across * vy, py + across * vx + along * vy]
    return xp.stack([*position, cos * vx - sin * vy, sin * vx + cos * vy, w], -1)


def bearings(xp, x):
    return xp.stack([xp.arctan2(x[..., 1] + 6, x[..., 0] - at) for at in (-3, 3)], -1)


TURN_Q = np.pad(np.kron(0.01 * W, np.eye(2)), (0, 1)) + np.diag([0, 0, 0, 0, 0.1 * DT])
SYSTEMS = {
    "pendulum": System(
        *(swing, lambda xp, x: xp.sin(x[..., :1]), 9.81),
        *(np.array([1.5, 0]), 0.1 * np.eye(2), 0.01 * W, 0.1 * np.eye(1), 1),
    ),
    "turn": System(
        *(turn, bearings, 1.0, np.array([0.0, 0, 1, 0, 1])),
        *(np.diag([0.01] * 4 + [0.04]), TURN_Q, 0.05**2 * np.eye(2), 2),
    ),
}


def read(folder, name):
    """The true states and the observations, each `[64, 500, ...]`."""
    table = pd.read_csv(folder / f"{name}.csv.gz")
    parts = (table.filter(regex=rf"^{letter}\d").to_numpy() for letter in "xy")
    return [
        torch.tensor(x).contiguous().reshape(table.series.nunique(), -1, x.shape[1]) for x in parts
    ]


def ours(system, theta, **options):
    """`theta` holds the parameter of the dynamics, and factors on the two noises' deviations."""
    P, Q, R = (torch.tensor(np.linalg.cholesky(x)) for x in (system.P, system.Q, system.R))
    return gm.Linearized(
        gm.Gaussian(torch.tensor(system.mean), P),
        gm.NonlinearGaussian(lambda x: system.f(torch, x, theta[0]), theta[1] * Q),
        gm.NonlinearGaussian(lambda x: system.h(torch, x), theta[2] * R),
        prior_on="x1",
        **options,
    )


def _dynamax(system):
    """JAX, dynamax's module, and its model as a function of `theta`."""
    import jax
    from dynamax import nonlinear_gaussian_ssm as peer

    jax.config.update("jax_enable_x64", True)
    jnp = jax.numpy

    def model(theta):
        return peer.ParamsNLGSSM(
            *(jnp.asarray(system.mean), jnp.asarray(system.P)),
            *(lambda x: system.f(jnp, x, theta[0]), theta[1] ** 2 * system.Q),
            *(lambda x: system.h(jnp, x), theta[2] ** 2 * system.R),
        )

    return jax, peer, model


def smoothed(system, y):
    """The means of dynamax's two smoothers."""
    jax, peer, model = _dynamax(system)
    model = model(jax.numpy.array([system.parameter, 1, 1]))
    smoothers = {
        "EKF": lambda y: peer.extended_kalman_smoother(model, y),
        "UKF": lambda y: peer.unscented_kalman_smoother(model, y, peer.UKFHyperParams()),
    }
    return {
        name: torch.tensor(np.array(jax.jit(jax.vmap(smoother))(y.numpy()).smoothed_means))
        for name, smoother in smoothers.items()
    }


def filtered(system, y):
    """The log-likelihoods and the means of dynamax's two filters."""
    jax, peer, model = _dynamax(system)
    model = model(jax.numpy.array([system.parameter, 1, 1]))
    filters = {
        "extended": lambda y: peer.extended_kalman_filter(model, y),
        "sigma": lambda y: peer.unscented_kalman_filter(model, y, peer.UKFHyperParams(3**0.5)),
    }
    found = {name: jax.jit(jax.vmap(run))(y.numpy()) for name, run in filters.items()}
    return {
        name: [torch.tensor(np.array(part)) for part in (x.marginal_loglik, x.filtered_means)]
        for name, x in found.items()
    }


def gradient_calls(system, y):
    """The value and its gradient: from nothing, from the path of parameters 0.1% away, by EKF."""
    jax, peer, model = _dynamax(system)
    theta = torch.tensor([system.parameter, 1, 1], requires_grad=True)
    path = ours(system, 1.001 * theta.detach()).smooth(y).mean

    def cold():
        torch.autograd.grad(ours(system, theta).log_prob(y).sum(), theta)

    def warm():  # as in training, which needs the new path too
        posterior = ours(system, theta).smooth(y, start=path)
        torch.autograd.grad(posterior.log_likelihood.sum(), theta)
        return posterior.mean

    def loss(theta, y):
        each = jax.vmap(lambda y: peer.extended_kalman_filter(model(theta), y).marginal_loglik)
        return each(y).sum()

    step = jax.jit(jax.value_and_grad(loss))
    arguments = jax.device_put((theta.detach().numpy(), y.numpy()))
    return cold, warm, lambda: jax.block_until_ready(step(*arguments))


def error(system, mean, x):
    """The root mean square distance from the truth, averaged over the series."""
    return float((mean - x)[..., : system.scored].square().sum(-1).mean(-1).sqrt().mean())
