"""The LightningModules: one step of L-BFGS or of Adam, and what it takes to resume after it."""

import copy
import math
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from torchgm._algebra.errors import NumericalError
from torchgm._fitting.lbfgs import LBFGS
from torchgm._fitting.objective import Objective
from torchgm._training.batches import Batch, SeriesData, mix
from torchgm._training.checkpoint import progress
from torchgm._training.settings import Settings
from torchgm.nn import StateSpaceModel

_WARM_UP = 0.05  # of Adam's steps


class Learner(pl.LightningModule):
    """Minimises the negative log-likelihood of all the series.

    Args:
        saved: The `training` section of a checkpoint to go on from.

    Attributes:
        losses: The loss of each finished epoch.
        sections: The `state_dict` and `training` of a checkpoint, as of the last whole epoch.
    """

    default_epochs: int

    def __init__(
        self, model: StateSpaceModel, settings: Settings, saved: dict[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.options, self.seed = model.train(), settings["optimizer"], settings["seed"]
        self.max_epochs = settings["trainer"]["max_epochs"] or self.default_epochs
        self.losses: list[float] = list(saved["losses"]) if saved else []
        self.sections: dict[str, Any] = {}
        self._saved = saved

    @property
    def finished(self) -> bool:
        """Whether nothing is left to do."""
        return "interrupted" not in self.sections["training"]["stop_reasons"]

    def make_optimizer(self) -> torch.optim.Optimizer:
        raise NotImplementedError

    def advance(self, batch: Batch) -> float | None:
        """Take a step. At the end of an epoch, return its loss."""
        raise NotImplementedError

    def record(self, optimizer: Any) -> None:
        """Bring `sections` up to date."""
        raise NotImplementedError

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = self.make_optimizer()
        self.record(optimizer)
        return optimizer

    def on_train_start(self) -> None:
        data: SeriesData = self.trainer.datamodule  # type: ignore[attr-defined]
        self._data = [None if x is None else x.to(self.device) for x in data.tensors]
        self._objective = Objective(self.model, *self._data)  # type: ignore[arg-type]

    def on_train_epoch_start(self) -> None:
        # A resumed run then draws the dropout that the whole run would have drawn.
        torch.manual_seed(mix(self.seed, len(self.losses), self.global_rank + 1))

    def training_step(self, batch: Batch, index: int) -> None:
        if self.finished:
            return
        self._objective.rows = batch.rows
        try:
            loss = self.advance(batch)
        except NumericalError:
            self.sections["training"]["failure"] = self._cause()
            return
        if loss is not None:
            self.losses.append(loss)
            self.record(self.trainer.optimizers[0])
            # For the user's callbacks. `self.log` would round it to the default dtype.
            self.trainer.callback_metrics["loss"] = torch.tensor(loss, dtype=torch.float64)

    def _evaluate(self, running: Tensor | None = None) -> Tensor:
        """The loss of every process's rows together, with its gradient in `.grad`.

        DDP's own hooks would average the shards' gradients, and need every process to call
        `backward` equally often. Sums are right for shards of any size, empty ones included.
        """
        self.model.zero_grad()
        loss = self._objective(running)
        for p in self._trainable:
            p.grad = torch.zeros_like(p) if p.grad is None else p.grad
        if self.trainer.world_size > 1:
            parts = [loss, *self._gradients]
            total = self.trainer.strategy.reduce(
                torch.cat([x.flatten() for x in parts]), None, "sum"
            )
            for part, summed in zip(parts, total.split([x.numel() for x in parts]), strict=True):
                part.copy_(summed.view(part.shape))
        return loss

    @property
    def _trainable(self) -> list[Tensor]:
        return [p for p in self.model.parameters() if p.requires_grad]

    @property
    def _gradients(self) -> list[Tensor]:
        return [p.grad for p in self._trainable if p.grad is not None]

    def _weights(self) -> dict[str, Any]:
        return copy.deepcopy(dict(self.model.state_dict()))

    def _cause(self) -> str:
        """Why the loss or its gradient is not finite at the present parameters."""
        y, inputs, dt = self._data
        try:
            with torch.no_grad():
                finite = self.model(y, inputs=inputs, dt=dt).isfinite().all()
        except NumericalError as error:
            return str(error)
        for name, p in self.model.named_parameters():
            if finite and p.grad is not None and not p.grad.isfinite().all():
                return f"the gradient of {name.removesuffix('.raw')} has NaN or inf"
        return "the model's log-likelihood has NaN or inf"


class LBFGSLearner(Learner):
    """An epoch is one iteration on all the data. Each is the best so far."""

    default_epochs = 1000

    def make_optimizer(self) -> LBFGS:
        self.model.eval()  # dropout would leave the line search no function to search
        limits = {"max_steps": self.max_epochs, "tolerance": self.options["tolerance"]}
        optimizer = LBFGS(self.model.parameters(), num_problems=self.model.num_series, **limits)
        if self._saved:
            optimizer.state.update(copy.deepcopy(self._saved["resume"]["optimizer"]))
        return optimizer

    def advance(self, batch: Batch) -> float:
        optimizer: Any = self.optimizers()
        return float(optimizer.step(lambda: self._evaluate(optimizer.optimizer.running)).sum())

    def record(self, optimizer: LBFGS) -> None:
        names = {"running": "interrupted", "max_steps": "max_epochs"}
        reasons = [names.get(reason, reason) for reason in optimizer.stop_reasons]
        # L-BFGS replaces its state and never writes into it, so this needs no copy.
        resume = {"optimizer": dict(optimizer.state)}
        steps = optimizer.steps.tolist()
        self.sections = progress(self._weights(), self.losses, reasons, steps, resume)


class AdamLearner(Learner):
    """An epoch is one pass over the series. Until the last, the best epoch is the saved model."""

    default_epochs = 300

    def make_optimizer(self) -> torch.optim.AdamW:
        decay = self.options["weight_decay"]
        optimizer = torch.optim.AdamW(self._trainable, weight_decay=decay, foreach=True)
        self._best, self._parts = self._weights(), []  # type: ignore[var-annotated]
        if self._saved and not self._saved["failure"]:  # after one, go on from the best epoch
            resume = copy.deepcopy(self._saved["resume"])
            self.model.load_state_dict(resume["state_dict"])
            optimizer.load_state_dict(optimizer.state_dict() | {"state": resume["optimizer"]})
        return optimizer

    def on_train_start(self) -> None:
        super().on_train_start()
        y = self._objective.data[0]
        self._values_per_series = float((~y.isnan()).sum()) / len(y)

    def advance(self, batch: Batch) -> float | None:
        optimizer: Any = self.optimizers()
        optimizer.param_groups[0]["lr"] = self.options["lr"] * self._schedule()
        loss = self._evaluate().sum()
        # Not the batch's own count of values: that would favour the values of short series.
        for gradient in self._gradients:
            gradient /= batch.size * self._values_per_series
        norm = torch.nn.utils.get_total_norm(self._gradients)
        if not (loss + norm).isfinite():
            raise NumericalError
        if self.options["clip"] is not None:
            torch.nn.utils.clip_grads_with_norm_(self._trainable, self.options["clip"], norm)
        self._parts.append(float(loss))
        total = sum(self._parts)
        if batch.last and total < min(self.losses, default=math.inf):
            self._best = self._weights()  # before the step, which nothing has judged yet
        optimizer.step()
        if not batch.last:
            return None
        self._parts = []
        return total

    def record(self, optimizer: torch.optim.AdamW) -> None:
        epochs, weights = len(self.losses), self._weights()
        resume = {
            "optimizer": copy.deepcopy(optimizer.state_dict()["state"]),
            "state_dict": weights,
        }
        done = epochs >= self.max_epochs
        chosen, reason = (weights, "max_epochs") if done else (self._best, "interrupted")
        self.sections = progress(chosen, self.losses, [reason], [epochs], resume)

    def _schedule(self) -> float:
        """A straight line up, then a cosine down to zero."""
        per_epoch = self.trainer.num_training_batches
        step, steps = len(self.losses) * per_epoch + len(self._parts), self.max_epochs * per_epoch
        rising = (step + 1) / math.ceil(_WARM_UP * steps)
        return min(rising, (1 + math.cos(math.pi * step / steps)) / 2)


LEARNERS = {"lbfgs": LBFGSLearner, "adam": AdamLearner}
