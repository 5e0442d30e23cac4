"""Train the deep forecaster on the monthly Tourism series, once for each seed, and score it.

python benchmarks/deep_tourism.py [--validation] [--seeds 0,1,2] [OVERRIDE ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from torchgm._data import DataError, embedded

TRAIN = Path(__file__).parents[1] / "train.py"
PERIOD, HORIZON = 12, 24


def score(data, forecast):
    """The MASE of the median and the coverage of the 80% interval, each averaged over series."""
    ahead, scores = forecast.groupby("series"), []
    for name, values in data.groupby("series").value:
        past, future = np.split(values.to_numpy(), [-HORIZON])
        lower, median, upper = ahead.get_group(name)[["q0.1", "q0.5", "q0.9"]].to_numpy().T
        naive_error = np.abs(past[PERIOD:] - past[:-PERIOD]).mean()
        covered = (lower <= future) & (future <= upper)
        scores.append([np.abs(future - median).mean() / naive_error, covered.mean()])
    return np.mean(scores, 0)


def without_tail(data):
    return data[data.groupby("series").cumcount(ascending=False) >= HORIZON]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--validation",
        action="store_true",
        help="drop the test split, and score the last 24 months of the training years",
    )
    parser.add_argument("--seeds", default="0,1,2")
    parser.add_argument("overrides", nargs="*", help="for train.py, such as optimizer.lr=0.02")
    options = parser.parse_args()
    try:
        data = embedded("tourism")
    except DataError as error:
        parser.exit(1, f"{error}\n")

    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, TRAIN, "experiment=tourism", *options.overrides]
        if options.validation:
            data = without_tail(data)
            data.to_csv(f"{scratch}/training.csv", index=False)
            command.append(f"data.path={scratch}/training.csv")
        for seed in options.seeds.split(","):
            folder, start = Path(scratch, seed), time.perf_counter()
            quiet = [f"seed={seed}", f"hydra.run.dir={folder}", "trainer.enable_progress_bar=false"]
            subprocess.run(command + quiet, check=True, stdout=subprocess.DEVNULL)
            seconds = time.perf_counter() - start
            mase, coverage = score(data, pd.read_csv(folder / "holdout.csv"))
            reported = json.loads((folder / "summary.json").read_text())["holdout"]
            if not np.isclose(mase, reported["model"]["mase"], rtol=1e-4):
                sys.exit(f"the run reports a MASE of {reported['model']['mase']}, not {mase}")
            rows.append([mase, coverage, seconds])
            show(f"seed {seed}", *rows[-1])
    show("mean", *np.mean(rows, 0))
    naive = reported["seasonal_naive"]
    print(
        f"seasonal naive: MASE {naive['mase']:.3f}, 80% intervals cover {naive['coverage_80']:.1%}"
    )


def show(label, mase, coverage, seconds):
    print(
        f"{label}: MASE {mase:.3f}, 80% intervals cover {coverage:.1%}, {seconds:.0f} s", flush=True
    )


if __name__ == "__main__":
    main()
