"""A run of L-BFGS."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgm._algebra.devices import recurrent_gradients
from torchgm._algebra.errors import NumericalError
from torchgm._fitting.lbfgs import LBFGS
from torchgm._fitting.search import Search
from torchgm._fitting.stopping import Stop
from torchgm._training.learner import Learner
from torchgm.lightning._scoring import score, series_in
from torchgm.nn import StateSpaceModel


class LBFGSLearner(Learner):
    """An epoch is one iteration on one batch of all the data. Each is the best so far."""

    default_epochs = 1000
    _skips_nan = False  # the line search would seek out points at which series are lost

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.automatic_optimization = False  # a line search evaluates as often as it needs to
        self._sets = self.model.num_series if isinstance(self.model, StateSpaceModel) else None

    def make_optimizer(self, resume: dict[str, Any] | None) -> LBFGS:
        self.model.eval()  # dropout would leave the line search no function to search
        limits = {"max_steps": self.max_epochs, "tolerance": self.options["tolerance"]}
        if self.tensors is None:
            optimizer = LBFGS(self.model.parameters(), num_problems=self._sets, **limits)
        else:
            optimizer = Search(self.model, *self._on_device, **limits)
        if resume:
            optimizer.state.update(resume["optimizer"])
        return optimizer

    def snapshot(self, optimizer: LBFGS) -> tuple[list[str], list[int], dict[str, Any]]:
        names = {Stop.RUNNING: Stop.INTERRUPTED, Stop.MAX_STEPS: Stop.MAX_EPOCHS}
        reasons: list[str] = [names.get(reason, reason) for reason in optimizer.stop_reasons]
        # L-BFGS replaces its state and never writes into it, so this needs no copy.
        resume: dict[str, Any] = {"optimizer": dict(optimizer.state)}
        if self._choice:
            resume["state_dict"] = self._weights()
        return reasons, optimizer.steps.tolist(), resume

    def training_step(self, batch: Any, batch_idx: int) -> Any:
        optimizer: Any = self.optimizers()
        self._values = 0
        try:
            with recurrent_gradients(self.model):
                loss = optimizer.step(lambda: self._evaluate(batch, optimizer.optimizer))
        except NumericalError:
            return self._fail()
        self._close(float(loss.sum()), *self._sum([self._values]))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """The search needs the gradient of the total, as it stands."""

    @torch.enable_grad()
    def _evaluate(self, batch: Any, search: Search) -> Tensor:
        """The loss of every process's items together, with its gradient in `.grad`.

        DDP's own hooks would need every process to call `backward` equally often, and they do not
        once some series have stopped.
        """
        self.model.zero_grad()
        if self.tensors is None:
            loss = self._of_batch(batch)
        else:
            shard = self._loader().shard
            search.objective.rows = torch.as_tensor(
                shard.items[: shard.counted], device=self.device
            )
            loss = search.loss()
        self._fill_gradients()
        if self.trainer.world_size > 1:
            parts = [loss, *self._gradients]
            total = self.trainer.strategy.reduce(
                torch.cat([x.flatten() for x in parts]), None, "sum"
            )
            for part, summed in zip(parts, total.split([x.numel() for x in parts]), strict=True):
                part.copy_(summed.view(part.shape))
        return loss

    def _of_batch(self, batch: Any) -> Tensor:
        """As `Objective` gives it, for any model on any items."""
        loader = self._loader()
        loss = self._trainable[0].new_zeros(self._sets or ())
        if not loader.shard.counted:
            return loss
        try:
            value, counts = score(self.model, batch, loader)
        except NumericalError as error:
            self._error = str(error)
            return loss + math.inf
        (-value.sum()).backward()
        self._values, series = int(counts.sum()), series_in(loader)
        if self._sets is None or series is None:
            return -value.detach().sum()
        return loss.index_add(0, series.to(self.device), -value.detach())
