"""What happens between steps: progress, logs, checkpoints, and stopping."""

import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import Timer

from torchgm._fitting.stopping import Stop
from torchgm._training import requeue
from torchgm._training.checkpoint import write_checkpoint
from torchgm._training.outputs import earlier_results

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def signals_kept() -> Iterator[None]:
    """Put back the handlers that `on_signal` replaces."""
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in before.items():
            on_signal(handler, number)


def on_signal(handler: Callable[..., None] | Any, *numbers: int) -> None:
    """Handle Ctrl-C and SIGTERM, or these signals, if this thread can."""
    if threading.current_thread() is threading.main_thread() and handler is not None:
        for number in numbers or _SIGNALS:
            signal.signal(number, handler)


class Stopping(pl.Callback):
    """Ends training when it is done, stale or has failed, or after the step in which a signal came.

    It goes before the other callbacks, since it also closes each epoch.
    """

    def __init__(self) -> None:
        self._asked = self._heard = self._pressed = False  # heard: by every process

    def on_train_start(self, trainer: pl.Trainer, learner: Any) -> None:
        self._speaks = trainer.is_global_zero
        on_signal(self._handle)
        self._decide(trainer, learner)

    def on_train_batch_end(self, trainer: pl.Trainer, learner: Any, *_: Any) -> None:
        self._heard = trainer.strategy.reduce_boolean_decision(self._asked, all=False)
        if self._heard or learner.finished:
            _stop(trainer)
        elif 0 <= trainer.max_steps <= trainer.global_step:
            trainer.should_stop = True  # so that Lightning validates once more

    def on_train_epoch_end(self, trainer: pl.Trainer, learner: Any) -> None:
        learner.end_epoch()
        self._decide(trainer, learner)

    def on_train_end(self, trainer: pl.Trainer, learner: Any) -> None:
        if not (self._heard or learner.finished):
            learner.end_early(_reason(trainer))

    def _decide(self, trainer: pl.Trainer, learner: Any) -> None:
        if learner.finished:
            _stop(trainer)
        elif learner.stale:
            trainer.should_stop = True

    def _handle(self, number: int, _: Any) -> None:
        self._asked = True
        if number == signal.SIGINT:
            if self._pressed:
                raise SystemExit(130)
            self._pressed = True
            if self._speaks:  # unbuffered, since the signal may have come in the middle of a print
                with open(2, "wb", buffering=0, closefd=False) as stderr:
                    stderr.write(b"\nStopping after this step. Ctrl-C again quits at once.\n")


def _stop(trainer: pl.Trainer) -> None:
    """Stop, whatever `min_epochs` and `min_steps` ask for."""
    trainer.should_stop = True
    trainer.fit_loop.min_epochs, trainer.fit_loop.epoch_loop.min_steps = 0, None


def _reason(trainer: pl.Trainer) -> str:
    """Why training ended before the learner had finished."""
    if 0 <= trainer.max_steps <= trainer.global_step:
        return Stop.MAX_STEPS
    timers = [x for x in trainer.callbacks if isinstance(x, Timer)]  # type: ignore[attr-defined]
    left = [timer.time_remaining() for timer in timers]
    return Stop.MAX_TIME if any(x is not None and x <= 0 for x in left) else Stop.EARLY_STOPPING


class Saving(pl.Callback):
    """Logs each epoch, and writes the checkpoint every few seconds and however training ends.

    Args:
        header: The sections of the checkpoint that training does not change.
        note: Where to say, for a job that Slurm starts again, that this folder has its checkpoint.
    """

    def __init__(
        self, folder: Path, header: dict[str, Any], seconds: float, note: Path | None
    ) -> None:
        self.folder, self.header, self.seconds, self.note = folder, header, seconds, note
        self._saved_at = 0.0
        self._logged = 0  # a resumed run logs its past again, since loggers start afresh

    def on_train_start(self, trainer: pl.Trainer, learner: Any) -> None:
        if trainer.is_global_zero:
            # A resumed run that has nothing left to do keeps the model that its results are of.
            same = learner.finished and learner.losses
            displaced = [] if same else earlier_results(self.folder)
            write_checkpoint(self.folder, self.header | learner.sections, displaced)
            requeue.leave(self.note, self.folder)
        self._log(trainer, learner)

    def on_train_epoch_end(self, trainer: pl.Trainer, learner: Any) -> None:
        if time.monotonic() - self._saved_at >= self.seconds:
            try:
                self._save(trainer, learner)
            except PermissionError as error:  # on Windows, while another program has it open
                warnings.warn(f"a checkpoint was skipped: {error}", stacklevel=1)
                self._saved_at = time.monotonic()

    def on_train_end(self, trainer: pl.Trainer, learner: Any) -> None:
        self._save(trainer, learner)

    def on_exception(self, trainer: pl.Trainer, learner: Any, exception: BaseException) -> None:
        if learner.sections and not isinstance(exception, OSError):
            self._save(trainer, learner)

    def _save(self, trainer: pl.Trainer, learner: Any) -> None:
        if trainer.is_global_zero:
            write_checkpoint(self.folder, self.header | learner.sections)
        self._log(trainer, learner)

    def _log(self, trainer: pl.Trainer, learner: Any) -> None:
        if trainer.is_global_zero:
            for logger in trainer.loggers:
                for epoch, loss in enumerate(learner.losses[self._logged :], self._logged + 1):
                    if not math.isnan(loss):
                        logger.log_metrics({"loss": loss} | _val_loss(learner, epoch), step=epoch)
                logger.save()
        self._logged, self._saved_at = len(learner.losses), time.monotonic()


def _val_loss(learner: Any, epoch: int) -> dict[str, float]:
    """That of an epoch, counted from 1, if it has one."""
    loss = learner.val_losses[epoch - 1] if epoch <= len(learner.val_losses) else math.nan
    return {} if math.isnan(loss) else {"val_loss": loss}


class ProgressLine(pl.Callback):
    """One line that updates on a terminal, and a line every few seconds in a log."""

    def on_train_start(self, trainer: pl.Trainer, learner: Any) -> None:
        self._began = self._due = time.monotonic()
        self._shown, self._quiet_since = len(learner.losses), self._began

    def on_train_batch_end(
        self, trainer: pl.Trainer, learner: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        batches = trainer.num_training_batches
        if trainer.is_global_zero and batches > 1 and time.monotonic() > self._quiet_since + 10:
            total = f"/{batches:,}" if math.isfinite(batches) else ""
            self._print(f"epoch {len(learner.losses) + 1}   batch {index + 1:,}{total}")
            self._due = 0.0  # an epoch this long always gets its line

    def on_train_epoch_end(self, trainer: pl.Trainer, learner: Any) -> None:
        if trainer.is_global_zero and time.monotonic() >= self._due:
            self._show(learner)

    def on_train_end(self, trainer: pl.Trainer, learner: Any) -> None:
        if trainer.is_global_zero:
            self._show(learner)
            print("\n" * sys.stdout.isatty(), flush=True)

    def _show(self, learner: Any) -> None:
        epochs = len(learner.losses)
        if epochs == self._shown:
            return
        if hasattr(learner, "progress_line"):
            self._shown = epochs
            return self._print(learner.progress_line())
        total = f"/{learner.max_epochs}" * (learner.options["name"] == "adam")
        loss, exact = learner.losses[-1], learner.tensors is not None
        figures = (
            {"log-likelihood": -loss} if exact else {"loss": loss} | _val_loss(learner, epochs)
        )
        self._print(
            f"epoch {epochs}{total}" + "".join(f"   {k} {x:.4f}" for k, x in figures.items())
        )
        self._shown = epochs

    def _print(self, line: str) -> None:
        now, terminal = time.monotonic(), sys.stdout.isatty()
        line += f"   {now - self._began:.1f} s"
        print(f"\r{line:64}" if terminal else line, end="" if terminal else "\n", flush=True)
        self._quiet_since, self._due = now, now + (0.1 if terminal else 5)
