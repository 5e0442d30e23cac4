"""The test scores, and a picture of some test films."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Normal

from .data import FRAMES, INTERVAL, SIDE

Z95 = 1.959964
SHOWN, STILLS = 3, 25  # films in the picture, and frames of each


def scores(law: Normal, y: Tensor) -> dict[str, Tensor]:
    """The mean squared error, and the share of targets inside their 95% interval and its width."""
    error, reach = y - law.mean, Z95 * law.stddev
    return {
        "mse": error.square().mean(),
        "coverage_95": (error.abs() <= reach).float().mean(),
        "width_95": 2 * reach.mean(),
    }


def plot(law: Normal, y: Tensor, frames: Tensor, dt: Tensor) -> Figure:
    """The first films: the frame nearest to each of some even times, above the targets."""
    count, end = min(SHOWN, len(y)), FRAMES * INTERVAL
    figure = Figure(figsize=(9, 2.3 * count), layout="constrained")
    rows = figure.subplots(2 * count, sharex=True, height_ratios=[1, 4] * count)
    for i, (strip, axes) in enumerate(rows.reshape(count, 2)):
        times = dt[i].cumsum(0)
        middles = (torch.arange(STILLS) + 0.5) * end / STILLS
        stills = frames[i, (times - middles[:, None]).abs().argmin(1)]
        film = stills.transpose(0, 1).reshape(SIDE, -1).numpy()
        strip.imshow(film, "gray", vmin=0, vmax=255, extent=(0, end, 0, 1), aspect="auto")
        strip.set_axis_off()
        t, truth = times.numpy(), y[i].numpy()
        for j, name in enumerate(["sine", "cosine"]):
            mean, reach = law.mean[i, :, j].numpy(), Z95 * law.stddev[i, :, j].numpy()
            axes.plot(t, mean, color=f"C{j}", label=f"{name}, with its 95% interval")
            axes.fill_between(t, mean - reach, mean + reach, color=f"C{j}", alpha=0.25, lw=0)
            axes.plot(t, truth[:, j], "k.", markersize=3, label="truth" if j else None)
        axes.set(ylim=(-1.4, 1.4), yticks=[-1, 0, 1])
    rows[-1].set_xlabel("seconds")
    figure.legend(*rows[1].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


class Report(pl.Callback):
    """Logs `val_mse` and the test films' `scores`, and saves `pendulum.png` in the run's folder."""

    def on_validation_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, *_: int
    ) -> None:
        law = module.model.predict(batch["frames"], batch["dt"])
        module.log("val_mse", scores(law, batch["y"])["mse"], batch_size=len(batch["y"]))

    def on_test_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int, *_: int
    ) -> None:
        law = module.model.predict(batch["frames"], batch["dt"])
        module.log_dict(scores(law, batch["y"]), batch_size=len(batch["y"]))
        if index == 0:
            law, batch = (
                Normal(law.mean.cpu(), law.stddev.cpu()),
                {k: x.cpu() for k, x in batch.items()},
            )
            plot(law, **batch).savefig(Path(trainer.default_root_dir, "pendulum.png"), dpi=90)
