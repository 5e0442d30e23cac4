"""A run of Adam."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torchgm._fitting.stopping import Stop
from torchgm._training.learner import Learner

_WARM_UP = 0.05  # of the steps


class AdamLearner(Learner):
    """An epoch is one pass over the series. Until the last, the best epoch is the saved model."""

    default_epochs = 300

    def make_optimizer(self, resume: dict[str, Any] | None) -> torch.optim.AdamW:
        options = {name: self.options[name] for name in ("lr", "weight_decay")}
        optimizer = torch.optim.AdamW(self._trainable, foreach=True, **options)
        if resume and self._saved and not self._saved["failure"]:  # after one, start afresh
            optimizer.load_state_dict(optimizer.state_dict() | {"state": resume["optimizer"]})
            self._seen = resume.get("seen", self._seen)
        if self.tensors is not None:
            y = self.tensors[0]
            self._values_per_series = float((~y.isnan()).sum()) / len(y)
        return optimizer

    def snapshot(self, optimizer: Any) -> tuple[list[str], list[int], dict[str, Any]]:
        state = copy.deepcopy(optimizer.state_dict()["state"])
        resume = {"optimizer": state, "state_dict": self._weights(), "seen": self._seen}
        return [Stop.MAX_EPOCHS if self._done else Stop.INTERRUPTED], [len(self.losses)], resume

    def unvalidated_choice(self) -> dict[str, Any]:
        return self._weights() if self._done else self._best

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._steps, self._total, self._values = 0, 0.0, 0  # the last two are this process's

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._last = (
            self.trainer.is_last_batch or batch_idx + 1 >= self.trainer.num_training_batches
        )

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = super().training_step(batch, batch_idx)
        if self._world_size == 1:
            return loss
        # DDP waits for the gradient of every parameter, used or not.
        return loss + 0 * torch.stack([p.sum() for p in self._trainable]).sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self._fill_gradients()
        super().on_before_optimizer_step(optimizer)
        total, values = self._sum([self._total, self._values])
        norm = torch.stack([x.norm() for x in self._gradients]).norm()
        overflow = self.trainer.precision == "16-mixed"  # is usual, and the scaler skips the step
        if not (math.isfinite(total) and (overflow or norm.isfinite())):
            self._fail(math.isfinite(total))
            return optimizer.zero_grad()  # which leaves Adam nothing to move
        if self.options["clip"] is not None:
            torch.nn.utils.clip_grad_norm_(self._trainable, self.options["clip"])
        optimizer.param_groups[0]["lr"] = self.options["lr"] * self._schedule()
        self._steps += 1
        if self._last:
            self._close(total, values)
            if not self._choice and (self._loss or 0) < min(self.losses, default=math.inf):
                self._best = self._weights()  # before the step, which nothing has judged yet

    def _report(self, name: str, total: Tensor, values: int) -> None:
        if name != "loss":
            return super()._report(name, total, values)
        self._total, self._values = self._total + total.item(), self._values + values

    def _values_in_step(self) -> float:
        if self.tensors is None:
            return super()._values_in_step()
        return self._series_in_step * self._values_per_series

    def _first_divisor(self) -> float:
        # Dividing after the backward pass rounds as stored runs did, so they resume bit for bit.
        return super()._first_divisor() if self.tensors is None else 1.0

    def _schedule(self) -> float:
        """A straight line up, then a cosine down to zero. A stream of batches goes by epochs."""
        batches, step, steps = self.trainer.num_training_batches, len(self.losses), self.max_epochs
        if math.isfinite(batches):
            per_epoch = math.ceil(batches / self.trainer.accumulate_grad_batches)
            step, steps = step * per_epoch + self._steps, steps * per_epoch
        rising = (step + 1) / math.ceil(_WARM_UP * steps)
        return min(rising, (1 + math.cos(math.pi * step / steps)) / 2)

    @property
    def _done(self) -> bool:
        return len(self.losses) >= self.max_epochs
