"""The tutorials and the recipes run as they are written, and reach the results that they show."""

import re
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from torchgm._cli import train

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    plt.switch_backend("agg")
    yield
    torch.set_default_dtype(torch.float32)
    sys.modules.pop("svae", None)
    plt.close("all")


def follow(page, *overrides):
    """Do as a reader would. Commands get `overrides` too, to be quick."""
    names = {}
    for kind, code in re.findall(r"```(\w*)\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S):
        if kind == "sh":
            run, script, *arguments = shlex.split(code.replace("\\\n", ""))
            assert (run, script) == ("./run", "train.py")
            train.main([*arguments, *overrides])
        elif code.startswith("# svae.py"):
            with open("svae.py", "a") as file:
                file.write(code)
        elif kind == "python":
            exec(code, names)
    return SimpleNamespace(**names)


def test_training_loop():
    page = follow("tutorials/training-loop.md")
    assert (page.state_noise, page.sensor_noise) == pytest.approx((0.1, 0.3), abs=0.02)
    assert_close(page.learned, page.true_angle(page.grid), atol=0.03, rtol=0)
    assert 0.85 < page.covered < 0.95 and Path("training_loop.png").exists()


def test_kalman_layer():
    gru, filtered, smoothed = follow("tutorials/kalman-layer.md").errors
    assert max(gru, filtered) < 0.06 and smoothed < filtered / 2  # the readings' own error is 0.45


def test_structured_vae():
    page = follow("tutorials/structured-vae.md", "trainer.max_epochs=2", "plots=false")
    assert -0.88 < page.trainer.callback_metrics["val_loss"] < -0.7
    assert page.error < page.baseline / 5
    assert page.best(page.new.frames).isfinite().all()


def test_spreadsheet():
    page = follow("tutorials/spreadsheet.md", "plots=false", "data.season=7")
    held_out = pd.read_csv("outputs/check/holdout.csv")
    error = held_out[["q0.5", "seasonal_naive"]].sub(held_out["observed"], axis=0).abs().mean()
    assert error["q0.5"] < 0.7 * error["seasonal_naive"]
    assert len(page.ahead) == 28 and page.ahead["Date"].min() == pd.Timestamp("2025-01")
    bread = held_out.query("Item == 'Bread'").set_index("Date")["q0.5"]
    assert bread["2024-11-28"] > 3 * bread.median() > 9 * bread["2024-12-25"]
    assert_close(
        page.ahead["q0.5"].values, pd.read_csv("outputs/sales/forecast.csv")["q0.5"].values
    )


def test_tracking():
    page = follow("tutorials/tracking.md")
    likely = page.ssm.future_likelihoods(page.y).initial.maximum_likelihood()
    assert_close(likely.mean, page.posterior.initial.mean)
    for start in page.posterior.initial, page.by_radar.initial:
        assert ((start.mean - page.origin).abs() < 3 * start.stddev).all()
    assert_close(page.log_noise.exp(), page.noise, atol=0, rtol=0.15)
    assert (page.echoes[:, 1].diff().abs() > 6).any() and page.miss.mean() < 2  # across the wrap


def test_recipes():
    page = follow("recipes.md")
    assert_close(page.total, page.ssm.log_prob(page.y))
    assert (np.diff(page.history) > 0).all() and page.history[-1] > page.total
    assert_close(page.Phi, page.transition.matrix, atol=0.1, rtol=0)
    assert page.draws["noise"].mean() == pytest.approx(0.5, abs=0.08)
    assert page.replicas.shape == (100, 200, 2)
    assert page.ours == pytest.approx(page.result.llf, abs=1e-6)
    assert page.nowcast["q0.025"].item() < page.gdp.iloc[-1] < page.nowcast["q0.975"].item()
    assert page.nowcast["std"].item() < 0.7 * page.gdp.std()
    assert page.encoder.weight.grad.any()

    r = page.result.filter_results  # the same model, in the fields of dynamax
    Q = r.selection[..., 0] @ r.state_cov[..., 0] @ r.selection[..., 0].T
    params = (
        SimpleNamespace(mean=r.initial_state, cov=r.initial_state_cov),
        SimpleNamespace(weights=r.transition[..., 0], cov=Q, bias=np.zeros(2)),
        SimpleNamespace(weights=r.design[..., 0], cov=r.obs_cov[..., 0], bias=np.zeros(1)),
    )
    assert_close(page.from_dynamax(params).log_prob(page.y[:, :1]), page.ours)
