"""Fit a structural model to each monthly Tourism series: as one batch, and with statsmodels.

python benchmarks/fit_tourism.py [--cache FILE.npz]
"""

import argparse
from pathlib import Path

import numpy as np
from fit_co2 import fit_statsmodels, score, timed

import torchgm as gm
from torchgm._data import embedded
from torchgm._reading import read

PERIOD, HARMONICS, TEST_MONTHS, MARGIN = 12, 6, 24, 0.01


def loop_statsmodels(panel, cache):
    """The seconds that the loop took, and the variances `[B, 4]`."""
    if cache and cache.exists():
        saved = np.load(cache)
        return float(saved["seconds"]), saved["variances"]
    series = [y[:length, 0].numpy() for y, length in zip(panel.values, panel.lengths, strict=True)]
    seconds, found = timed(
        lambda: np.array([fit_statsmodels(y, PERIOD, HARMONICS) for y in series])
    )
    if cache:
        np.savez(cache, seconds=seconds, variances=found)
    return seconds, found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, help="keep statsmodels' results and time here")
    panel = read(embedded("tourism")).holdout(TEST_MONTHS)
    theirs, variances = loop_statsmodels(panel, parser.parse_args().cache)
    y = panel.values

    def build(count):
        return gm.nn.Structural(period=PERIOD, harmonics=HARMONICS, num_series=count)

    gm.fit(build(16), y[:16])  # compiles, or loads the compiled code
    model = build(len(y))
    ours, fit = timed(gm.fit, model, y)
    print(fit.message)
    print(f"torchgm {ours:.2f} s, statsmodels {theirs:.2f} s, ratio {ours / theirs:.3f}")

    # statsmodels maximises an approximation to the flat-prior likelihood, in at most 50 steps.
    # Polishing its result on the exact one shows whether it was near a higher peak than ours.
    rivals = {"statsmodels": score(model, variances, y).numpy()}
    polished = gm.fit(model, y, warm_start=True)
    rivals["statsmodels, polished"] = polished.series.log_likelihood.to_numpy()
    for name, reached in rivals.items():
        gain = fit.series.log_likelihood.to_numpy() - reached
        print(
            f"against {name}: at least as good on {(gain >= -MARGIN).sum()} of {len(y)} "
            f"({(gain >= -MARGIN).mean():.1%}), better on {(gain > MARGIN).sum()}; "
            f"gain from {gain.min():.3f} to {gain.max():.3f}, median {np.median(gain):.3f}"
        )


if __name__ == "__main__":
    main()
