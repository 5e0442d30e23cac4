"""The LightningModule."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import ParallelStrategy
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchgm._algebra.devices import explained
from torchgm.nn import StateSpaceModel

from ._arguments import call, cast, leading_sample
from ._batches import Batches, num_counted
from ._scoring import knows_series, score, windows_of


def _silence_false_alarms() -> None:
    """Lightning would blame our users for the hooks that we define, and for not validating."""
    for message in (
        "You have overridden `on_before_batch_transfer` in `LightningModule` but",
        "You defined a `validation_step` but have no `val_dataloader`",
        "Total length of `list` across ranks is zero",  # a SeriesDataModule without validation
    ):
        warnings.filterwarnings("ignore", message)


_silence_false_alarms()


class LikelihoodModule(pl.LightningModule):
    """Trains a model whose `forward` gives a log-likelihood, or a lower bound, for each series.

    A batch is a tensor, a tuple of arguments or a dict of keywords. It logs `loss`, `val_loss` and
    `test_loss`: the negative log-likelihood for each observed value, over an epoch and over all
    processes. The values counted are those that are not NaN in the keyword `y`, or else in the
    first argument. `predict` gives what `forward` does.

    A model with an `initialize` method, and an `initialized` that is false, is first started from
    the training data. All those of `gm.nn` are.

    Args:
        lr: The learning rate.
        optimizer: Called with the trainable parameters and `lr=`.
        scheduler: Called with the optimiser. It returns a scheduler, which steps once an epoch,
            or Lightning's dict, such as `{"scheduler": ..., "interval": "step"}`.
    """

    _skips_nan = True  # a series that has no mode, say, need not end training

    def __init__(
        self,
        model: nn.Module,
        lr: float = 1e-2,
        *,
        optimizer: Callable[..., Optimizer] = torch.optim.Adam,
        scheduler: Callable[[Optimizer], Any] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            got = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
            raise TypeError(f"model must be an instance of torch.nn.Module, got {got}")
        self.model: Any = model
        self.lr, self._make_optimizer, self._make_scheduler = lr, optimizer, scheduler
        self._set_hparams({"lr": lr})
        self._seen = [0.0, 0.0]  # series and values, over all steps and processes
        self._series_in_step, self._divisor = 0.0, 1.0

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)

    def configure_optimizers(self) -> Any:
        optimizer = self._make_optimizer(self._trainable, lr=self.lr)
        if self._make_scheduler is None:
            return optimizer
        scheduler = self._make_scheduler(optimizer)
        if isinstance(scheduler, ReduceLROnPlateau):
            scheduler = {"scheduler": scheduler, "monitor": "val_loss"}
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def setup(self, stage: str) -> None:
        double = self.trainer.precision == "64-true"
        if double:
            self.double()  # Lightning does so only after it has loaded, and rounded, a checkpoint
        if stage == "fit" and needs_start(self.model):
            # Lightning has no public way to the loader this early, before the model is shared out.
            loader = self.trainer.fit_loop._data_source.dataloader()
            if not isinstance(loader, Iterator):  # which would lose the batches that were read
                start(self.model, loader, torch.float64 if double else None)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        like = next(self.parameters(), None)
        if like is None or windows_of(self._loader(dataloader_idx)) is None:
            return batch
        return cast(batch, like.dtype)  # a table has no dtype of the user's choosing

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        total, series, values = self._score(batch, batch_idx)
        self._report("loss", total, values)
        series, values = self._sum([series, values])
        self._seen = [self._seen[0] + series, self._seen[1] + values]
        first = self._trainer is None or not batch_idx % self.trainer.accumulate_grad_batches
        self._series_in_step = series + (0 if first else self._series_in_step)
        if first:
            self._divisor = self._first_divisor()
        return total * self._world_size / self._divisor  # DDP takes the mean of the gradients

    def backward(self, *args: Any, **kwargs: Any) -> None:
        with explained():
            super().backward(*args, **kwargs)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Settle the divisor, now that all the accumulated batches are known."""
        rest = self._values_in_step() / (self._divisor * self.trainer.accumulate_grad_batches)
        if rest != 1:
            for gradient in self._gradients:
                gradient /= rest

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        total, _, values = self._score(batch, batch_idx, dataloader_idx)
        self._report("val_loss", total, values)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        total, _, values = self._score(batch, batch_idx, dataloader_idx)
        self._report("test_loss", total, values)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        loader = self._loader(dataloader_idx)
        return score(self.model, batch, loader)[0][: num_counted(loader, batch_idx)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchgm"] = {"format_version": 1, "seen": self._seen}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._seen = checkpoint.get("torchgm", {}).get("seen", self._seen)
        # One of ours took its dtype from its data. A new one is float32, and would round them.
        if isinstance(self.model, StateSpaceModel) and needs_start(self.model):
            saved = checkpoint["state_dict"]
            if any(
                saved.get(name, x).dtype == torch.float64 for name, x in self.named_parameters()
            ):
                self.model.double()

    def _score(self, batch: Any, index: int, which: int = 0) -> tuple[Tensor, int, int]:
        """This process's negative log-likelihood, and its numbers of series and of values."""
        loader = self._loader(which)
        kept = slice(num_counted(loader, index))
        value, counts = score(self.model, batch, loader)
        value, counts = value[kept], counts[kept]
        training = self._skips_nan and (self._trainer is None or self.trainer.training)
        if training and (lost := value.isnan()).any() and not lost.all():
            warnings.warn("a step leaves out series whose log-likelihood is NaN", stacklevel=1)
            value, counts = value[~lost], counts[~lost]
        return -value.sum(), counts.numel(), int(counts.sum())

    def _values_in_step(self) -> float:
        """What the gradient is divided by: the values that so many series have on average.

        The step's own count would give more weight to a value in a batch of short series.
        """
        series, values = self._seen
        return self._series_in_step * values / series if values and self._series_in_step else 1.0

    def _first_divisor(self) -> float:
        return self._values_in_step()

    def _report(self, name: str, total: Tensor, values: int) -> None:
        if self._trainer is None:
            return
        # NCCL reduces nothing on the CPU, even for one process. MPS cannot copy and cast at once.
        shared = isinstance(self.trainer.strategy, ParallelStrategy)
        mean = (total if shared else total.cpu()).detach().double() / max(values, 1)
        # Lightning averages the weights over processes as integers, so they must divide evenly.
        self._log_mean(name, mean, values * self._world_size)

    def _log_mean(self, name: str, mean: Tensor, weight: int) -> None:
        shown = {"prog_bar": True, "batch_size": weight}
        self.log(name, mean, on_step=False, on_epoch=True, sync_dist=True, **shown)  # type: ignore[arg-type]
        if name == "loss":
            self.log("loss_step", mean, **shown)  # type: ignore[arg-type]

    def _sum(self, numbers: list[Any]) -> list[Any]:
        """Each of these over all processes."""
        if self._world_size == 1:
            return numbers
        local = torch.tensor(numbers, dtype=torch.float64, device=self.device)
        return self.trainer.strategy.reduce(local, None, "sum").tolist()

    def _loader(self, which: int = 0) -> Any:
        """The one that the batch in hand came from."""
        trainer = self._trainer
        if trainer is None or trainer.state.stage is None:
            return None
        if trainer.training:
            return trainer.train_dataloader
        prefix = "test" if trainer.testing else "predict" if trainer.predicting else "val"
        loaders = getattr(trainer, f"{prefix}_dataloaders")
        loaders = list(loaders.values()) if isinstance(loaders, dict) else loaders
        return loaders[which] if isinstance(loaders, list | tuple) else loaders

    @property
    def _world_size(self) -> int:
        return 1 if self._trainer is None else self.trainer.world_size

    @property
    def _trainable(self) -> list[Tensor]:
        return [p for p in self.parameters() if p.requires_grad]

    @property
    def _gradients(self) -> list[Tensor]:
        return [p.grad for p in self._trainable if p.grad is not None]


def needs_start(model: Any) -> bool:
    """Whether a model asks to be started from the data."""
    return hasattr(model, "initialize") and not getattr(model, "initialized", True)


def start(model: Any, loader: Any, dtype: torch.dtype | None) -> None:
    """Call `model.initialize` on the training data, or on a sample of them if they are many."""
    ours = isinstance(loader, Batches)
    sample = loader.sample(knows_series(model)) if ours else leading_sample(loader)
    with torch.no_grad():
        call(model.initialize, sample if dtype is None else cast(sample, dtype))
