"""A pickled `Fit` of each kind, with what it gave. `record.py` makes them."""

import gzip
import pickle
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchgm as gm

FIGURES = ("log_likelihood", "aic", "bic", "num_observations", "steps", "stop_reason", "converged")
BY_NAME = ("parameters", "standard_errors")
TABLES = ("series", "residual_checks", "parameter_table", "smooth", "components", "residuals")


def shops():
    """Three quarterly series of counts, far apart in size. The reader notes the empty column."""
    rng, season = np.random.default_rng(0), np.tile([1.0, 1.3, 0.8, 1.1], 6)
    dates = pd.date_range("2015-01-01", periods=24, freq="QS")
    frames = [
        pd.DataFrame({"shop": name, "date": dates, "sales": rng.poisson(level * season * drift)})
        for name, level in {"a": 20, "b": 300, "c": 5000}.items()
        for drift in [np.exp(rng.normal(0, 0.1, 24).cumsum())]
    ]
    return pd.concat(frames, ignore_index=True).assign(remark="none")


def results(fit):
    """What a user reads from a fit, but for what it refuses."""
    found = {}
    for name in (*FIGURES, *BY_NAME, *TABLES):
        try:
            value = getattr(fit, name)
            found[name] = value() if callable(value) else value
        except (ValueError, NotImplementedError):
            continue
    found["forecast"] = fit.forecast(3)
    # As plain lists, which outlast a version of pandas.
    return {name: _plain(value) for name, value in found.items()}


def _plain(value):
    if isinstance(value, dict):
        return {name: x.flatten().tolist() for name, x in value.items()}
    if not isinstance(value, pd.DataFrame):
        return {"value": [value]}
    columns = value.reset_index().items()
    return {name: (x if x.dtype.kind in "fiub" else x.map(str)).tolist() for name, x in columns}


def _fits(release, folder):
    def run(*overrides):
        out = folder / str(len(list(folder.iterdir())))
        sys.argv[1:] = [f"data.path={folder / 'shops.csv'}", f"hydra.run.dir={out}", *overrides]
        sys.argv += ["plots=false", "logger=none"]
        try:
            runpy.run_path(str(release / "train.py"), run_name="__main__")
        except SystemExit as stop:
            assert not stop.code
        return gm.load(out).apply()

    data = shops()
    data.to_csv(folder / "shops.csv", index=False)
    one = data[data.shop == "a"].drop(columns="shop")
    yield "separate", gm.fit(gm.nn.Structural(period=4, num_series=3), data)
    yield "deep", gm.fit(gm.nn.DeepState(3, period=4, hidden_dim=4), data, max_steps=3)
    yield "run", run("model=local_level")
    if hasattr(gm, "fit_auto"):
        yield "log", gm.fit(gm.nn.Structural(period=4, log=True), one)
        yield "family", gm.fit(gm.nn.Structural(family="poisson"), one)
        yield "auto", gm.fit_auto(data, 3)
        yield "auto_run", run("model=auto")
        inexact = run(
            "model=local_level", "validation=4", "data.split=time", "trainer.max_epochs=2"
        )
        yield "validated_run", inexact
        # A pickle cannot hold a class of the user's own, so one of ours stands in for it.
        trained = sys.modules[type(inexact).__module__]
        yield "inexact_run", trained.fit_of(inexact.model, inexact._panel, False, inexact._history)


def write(release, path):
    """Each fit is pickled twice: as it was made, and with its results cached."""
    kept = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, fit in _fits(release, Path(folder)):
            fresh = pickle.dumps(fit)
            torch.manual_seed(0)
            kept[name] = {"kind": type(fit).__name__, "fresh": fresh, "results": results(fit)}
            str(fit)
            kept[name]["used"] = pickle.dumps(fit)
    path.write_bytes(gzip.compress(pickle.dumps(kept), mtime=0))


def read(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))
