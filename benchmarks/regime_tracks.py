"""Whether `SwitchingSSM` learns three manoeuvres from noisy positions alone: `[SEED ...]`."""

import itertools
import sys
import time

import torch

import torchgm as gm

TURNS = (0.0, 0.3, -0.3)  # radians a step: straight on, left and right


def tracker(noise: float) -> gm.JumpMarkov:
    """The state is a position and a velocity in the plane."""
    identity = torch.eye(4, dtype=torch.float64)
    laws = []
    for turn in TURNS:
        drift = identity.new_tensor([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -turn], [0, 0, turn, 0]])
        laws.append(gm.LinearGaussian(drift.matrix_exp(), 0.02 * identity))
    return gm.JumpMarkov(
        0.02 + 0.94 * identity[:3, :3],
        gm.Gaussian(identity[2], identity * identity.new_tensor([3, 3, 0.2, 0.2])),
        laws,
        gm.LinearGaussian(identity[:2], noise * identity[:2, :2]),
    )


def agreement(probabilities: torch.Tensor, regimes: torch.Tensor) -> float:
    """The share of steps with the right label, under the best renaming."""
    labels, names = probabilities.argmax(-1), itertools.permutations(range(len(TURNS)))
    return max((torch.tensor(x)[labels] == regimes).double().mean().item() for x in names)


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:] or range(5)):
        torch.manual_seed(seed)
        regimes, _, y = (truth := tracker(0.1)).simulate(60, (16,))
        model, began = gm.nn.SwitchingSSM(3, 4, 2), time.process_time()
        fit = gm.fit(model, y)
        found, known = model.regime_probabilities(y), truth.smooth(y).probabilities
        print(
            f"seed {seed}: {agreement(found, regimes):.1%} of steps, where the true model has "
            f"{agreement(known, regimes):.1%}; {fit.stop_reason} after {fit.steps} steps and "
            f"{time.process_time() - began:.0f} s",
            flush=True,
        )
