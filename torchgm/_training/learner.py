"""What a run adds to `LikelihoodModule`: its history, its best weights, and resuming."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchgm._algebra.errors import NumericalError
from torchgm._fitting.stopping import Stop
from torchgm._training.checkpoint import progress
from torchgm._training.settings import Settings
from torchgm.lightning import LikelihoodModule
from torchgm.lightning._batches import mix


class Learner(LikelihoodModule):
    """Keeps the changing sections of a checkpoint, for an optimiser that a subclass supplies.

    Args:
        tensors: All the `y, inputs, dt`, if an exact likelihood is maximised on just those. The
            loss is then their total. Otherwise it is for each observed value.
        saved: The `training` section of a checkpoint to go on from.

    Attributes:
        losses, val_losses: Those of each finished epoch; NaN where there was no validation.
        sections: The `state_dict` and `training` of a checkpoint, as of the last whole epoch.
    """

    default_epochs: int

    def __init__(
        self,
        model: nn.Module,
        settings: Settings,
        tensors: tuple[Any, ...] | None = None,
        saved: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(model.train())
        self.options, self.seed = settings["optimizer"], settings["seed"]
        self.max_epochs = settings["trainer"]["max_epochs"] or self.default_epochs
        self.patience, self.tensors = settings["early_stopping"], tensors
        self.losses: list[float] = list(saved["losses"]) if saved else []
        self.val_losses: list[float] = list(saved["val_losses"]) if saved else []
        self.sections: dict[str, Any] = {}
        self._saved, self._per_value = saved, saved["per_value"] if saved else tensors is None
        self._best: dict[str, Any] = {}
        self._loss: float | None = None  # of this epoch, once its last step is taken
        self._judged: tuple[float, dict[str, Any]] | None = None  # its best validation
        self._error: str | None = None

    def make_optimizer(self, resume: dict[str, Any] | None) -> torch.optim.Optimizer:
        """The optimiser, in the state that `snapshot` gave."""
        raise NotImplementedError

    def snapshot(self, optimizer: Any) -> tuple[list[str], list[int], dict[str, Any]]:
        """The stop reasons, the steps taken, and what it takes to resume."""
        raise NotImplementedError

    def unvalidated_choice(self) -> dict[str, Any]:
        """The weights to save if no validation chooses them."""
        return self._weights()

    @property
    def finished(self) -> bool:
        """Whether nothing is left to do, or nothing can be done."""
        training = self.sections["training"]
        return bool(training["failure"]) or Stop.INTERRUPTED not in training["stop_reasons"]

    @property
    def stale(self) -> bool:
        """Whether `early_stopping` epochs have passed since the best."""
        watched = self.val_losses if self._validated else self.losses
        if not self.patience or not watched or (self._validates and not self._validated):
            return False
        best = watched.index(min(x for x in watched if not math.isnan(x)))
        return len(watched) - 1 - best >= self.patience

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._best = self._weights()
        resume = copy.deepcopy(self._saved and self._saved["resume"])
        if resume and self._saved and not self._saved["failure"] and "state_dict" in resume:
            self.model.load_state_dict(resume["state_dict"])
        optimizer = self.make_optimizer(resume or None)
        self._record(optimizer)
        return optimizer

    def on_train_epoch_start(self) -> None:
        # A resumed run then draws the dropout that the whole run would have drawn.
        torch.manual_seed(mix(self.seed, len(self.losses), self.global_rank + 1))

    def on_validation_start(self) -> None:
        # The same draws each time, so that a bound's noise does not choose the best epoch.
        self._random_states: list[Any] = [(torch, (), torch.get_rng_state())]
        if self.device.type != "cpu":
            backend = getattr(torch, self.device.type)
            self._random_states += [(backend, (self.device,), backend.get_rng_state(self.device))]
        torch.manual_seed(mix(self.seed, self.global_rank + 1))

    def on_validation_end(self) -> None:
        for backend, device, state in self._random_states:
            backend.set_rng_state(state, *device)
        metrics = self.trainer.callback_metrics
        loss = float(metrics.get("val_loss", metrics.get("val_loss/dataloader_idx_0", math.nan)))
        if self.trainer.sanity_checking or not math.isfinite(loss):
            return
        if self._judged is None or loss < self._judged[0]:
            self._judged = loss, self._weights()

    def end_epoch(self) -> None:
        """Enter the epoch in the history, if it was whole."""
        if self._loss is not None:
            self._take_validation(len(self.losses))
            self.losses.append(self._loss)
            self._loss = None
            self._record(self.trainer.optimizers[0])
        # A callback that monitors it would fail on a first epoch that was cut short.
        self.trainer.callback_metrics.setdefault("loss", torch.tensor(math.inf))

    def end_early(self, reason: str) -> None:
        """Give a reason for stopping that is no interruption. Part of an epoch then counts too."""
        training = self.sections["training"]
        if self._judged and self._judged[0] < self._least_val_loss:
            training["best"] = {"epoch": len(self.losses) + 1, "val_loss": self._judged[0]}
            self.sections["state_dict"] = self._judged[1]
        elif not self._validated and (reason == Stop.MAX_STEPS or not self.losses):
            self.sections["state_dict"] = self._weights()
        reasons = training["stop_reasons"]
        training["stop_reasons"] = [str(reason) if x == Stop.INTERRUPTED else x for x in reasons]

    def _take_validation(self, epoch: int) -> None:
        if self._judged and self._judged[0] < self._least_val_loss:
            self._best = self._judged[1]
            self.sections["training"]["best"] = {"epoch": epoch + 1, "val_loss": self._judged[0]}
        if self._validates:
            self.val_losses += [math.nan] * (epoch - len(self.val_losses))
            self.val_losses.append(self._judged[0] if self._judged else math.nan)
        self._judged = None

    def _record(self, optimizer: Any) -> None:
        best = self._choice
        reasons, steps, resume = self.snapshot(optimizer)
        weights = self._best if best else self.unvalidated_choice()
        self.sections = progress(weights, self.losses, reasons, steps, resume)
        history = {"val_losses": list(self.val_losses), "best": best, "per_value": self._per_value}
        self.sections["training"] |= history

    def _close(self, total: float, values: float) -> None:
        """Take note of an epoch's loss."""
        self._loss = total / max(values, 1) if self._per_value else total
        # For the user's callbacks. `Saving` gives it to the loggers.
        self.trainer.callback_metrics["loss"] = torch.tensor(
            self._loss, dtype=torch.float64, device="cpu"
        )

    def _score(self, batch: Any, index: int, which: int = 0) -> tuple[Tensor, int, int]:
        """A failure gives NaN, so that every process takes its part in the step that shows it."""
        try:
            return super()._score(batch, index, which)
        except NumericalError as error:
            self._error = str(error)
            return torch.stack([p.sum() for p in self._trainable]).sum() * math.nan, 1, 1

    def _fail(self, finite_loss: bool = True) -> None:
        self.sections["training"]["failure"] = self._cause(finite_loss and not self._error)

    def _cause(self, finite_loss: bool) -> str:
        """Why the loss or its gradient is not finite at the present parameters."""
        if self.tensors is not None:  # in all the data, a series has the number that the user knows
            y, inputs, dt = self._on_device
            try:
                with torch.no_grad():
                    finite_loss = bool(self.model(y, inputs=inputs, dt=dt).isfinite().all())
            except NumericalError as error:
                return str(error)
        for name, p in self.model.named_parameters():
            if finite_loss and p.grad is not None and not p.grad.isfinite().all():
                return f"the gradient of {name.removesuffix('.raw')} has NaN or inf"
        return self._error or "the model's log-likelihood has NaN or inf"

    def _fill_gradients(self) -> None:
        for p in self._trainable:
            p.grad = torch.zeros_like(p) if p.grad is None else p.grad

    def _weights(self) -> dict[str, Any]:
        return copy.deepcopy(dict(self.model.state_dict()))

    @property
    def _on_device(self) -> list[Any]:
        return [None if x is None else x.to(self.device) for x in self.tensors or ()]

    @property
    def _choice(self) -> dict[str, Any] | None:
        """The epoch that validation has chosen, with its `val_loss`."""
        return (self.sections.get("training") or self._saved or {}).get("best")

    @property
    def _validated(self) -> bool:
        return any(map(math.isfinite, self.val_losses))

    @property
    def _validates(self) -> bool:
        return self.trainer.enable_validation and bool(sum(self.trainer.num_val_batches))

    @property
    def _least_val_loss(self) -> float:
        return self._choice["val_loss"] if self._choice else math.inf

    def _log_mean(self, name: str, mean: Tensor, weight: int) -> None:
        if name != "loss":
            self.log(name, mean, batch_size=weight, sync_dist=True, logger=False)
