"""A run of `model=auto`."""

import math
from typing import Any

import torch

from torchgm._algebra.errors import NumericalError
from torchgm._fitting.stopping import Stop
from torchgm._forecasting.fit import fit_candidate
from torchgm._training.learner import Learner
from torchgm.nn._auto.model import tasks


class AutoLearner(Learner):
    """An epoch fits one candidate. Each process fits its own share of the series, start to end.

    The candidates' likelihoods do not compare, so every epoch's loss is NaN.
    """

    default_epochs = 1000
    model: Any

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.automatic_optimization = False

    def make_optimizer(self, resume: dict[str, Any] | None) -> torch.optim.Optimizer:
        y, inputs, _ = self._on_device
        self._tasks = tasks(self.model, y, inputs)
        return torch.optim.SGD(self.model.parameters(), lr=0.0)  # Lightning counts its steps

    def snapshot(self, optimizer: Any) -> tuple[list[str], list[int], dict[str, Any]]:
        done = len(self.losses)
        unfinished = Stop.MAX_EPOCHS if done >= self.max_epochs else Stop.INTERRUPTED
        return [Stop.FINISHED if done == len(self._tasks) else unfinished], [done], {}

    def progress_line(self) -> str:
        names, done = list(self.model.candidates), len(self.losses)
        return f"candidate {done}/{len(names)}   {names[done - 1]}"

    def training_step(self, batch: Any, batch_idx: int) -> Any:
        task, processes = self._tasks[len(self.losses)], self.trainer.world_size
        divided = processes > 1 and task.model.num_series is not None
        rows = task.rows[self.global_rank :: processes] if divided else task.rows
        try:
            fit_candidate(task._replace(rows=rows))
        except NumericalError as error:
            self._error = str(error)
        if self.trainer.strategy.reduce_boolean_decision(bool(self._error), all=False):
            return self._fail()
        for raw in task.model.parameters() if divided else ():
            own = torch.zeros_like(raw)
            own[rows] = raw.detach()[rows]
            raw.detach()[task.rows] = self.trainer.strategy.reduce(own, None, "sum")[task.rows]
        self.optimizers().step()  # type: ignore[union-attr]
        self._close(math.nan, 1)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """There is no gradient to scale."""
