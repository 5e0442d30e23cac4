"""How training ended, and what the user can do about it."""

from collections import Counter
from collections.abc import Sequence
from enum import StrEnum, auto
from typing import Any, NamedTuple, Self

from torchgm._data.errors import count


class Stop(StrEnum):
    """From the gravest down. Users and checkpoints get the plain `str`."""

    INTERRUPTED = auto()
    NO_START = auto()
    COLLAPSED = auto()
    TOO_SHORT = auto()
    LINE_SEARCH_FAILED = auto()
    MAX_STEPS = auto()
    MAX_EPOCHS = auto()
    MAX_TIME = auto()
    EARLY_STOPPING = auto()
    RUNNING = auto()
    NOT_FITTED = auto()
    FINISHED = auto()  # every candidate of `Auto`
    CONVERGED = auto()


_EXPLANATIONS: dict[str, str] = {
    Stop.INTERRUPTED: "training was stopped early, and this is the best fit so far",
    Stop.NO_START: (
        "the likelihood cannot be computed at the starting values. Fit it alone to see why"
    ),
    Stop.COLLAPSED: (
        "the noise collapsed to zero, because the model can predict some values exactly and the "
        "likelihood has no maximum. Drop constant or duplicated columns, or freeze a noise "
        "variance above zero; with a family, freeze its scale or shape, or the states' variances"
    ),
    Stop.TOO_SHORT: (
        "there are no more values than parameters and flat initial states, so the parameters are "
        "only rough guesses. Use a simpler model, or freeze some of them"
    ),
    Stop.LINE_SEARCH_FAILED: (
        "no step improved the likelihood, though its gradient is not zero. The model may be too "
        "rich for the data, or near an edge of its range"
    ),
    Stop.MAX_STEPS: "the optimiser ran out of steps. Raise max_steps",
    Stop.MAX_EPOCHS: "training used all of trainer.max_epochs. Raise it",
}
_CUT_SHORT: dict[str, str] = {
    Stop.EARLY_STOPPING: "Stopped early after {} (early_stopping).",
    Stop.MAX_STEPS: "Stopped after {}, as trainer.max_steps was reached (max_steps).",
    Stop.MAX_TIME: "Stopped after {}, as trainer.max_time was used up (max_time).",
}


class Ending(NamedTuple):
    """How training ended. By default there was none on these data.

    Attributes:
        reasons, steps: One for each set of parameters, or one for all.
        optimizer: Its name, if a run did the training. Only a run has the rest.
        losses, val_losses: Those of each epoch.
        best: The `epoch` that validation chose, and its `val_loss`.
        per_value: Whether the loss was for each value, and not the likelihood of all the data.
    """

    reasons: Sequence[str] = (Stop.NOT_FITTED,)
    steps: Sequence[int] = (0,)
    optimizer: str | None = None
    losses: Sequence[float] = ()
    val_losses: Sequence[float] = ()
    best: dict[str, Any] | None = None
    per_value: bool = False

    @classmethod
    def of_run(cls, training: dict[str, Any], settings: dict[str, Any]) -> Self:
        """From these two sections of a checkpoint."""
        rest = (training[name] for name in cls._fields[3:])
        return cls(
            training["stop_reasons"], training["steps"], settings["optimizer"]["name"], *rest
        )

    @property
    def fitted(self) -> bool:
        return Stop.NOT_FITTED not in self.reasons

    @property
    def reason(self) -> str:
        """One for a whole batch: the gravest of any."""
        return next(stop.value for stop in Stop if stop in self.reasons)

    def message(self, names: Sequence[str] = (), finished: str = "") -> str:
        """In words. `names` are those of the sets, and `finished` is what to say of that reason."""
        if not self.fitted:
            return "The parameters were not fitted to these data."
        taken = count(len(self.losses), "epoch") if self.losses else "part of an epoch"
        if self.reason == Stop.FINISHED:
            text = finished
        elif self.reason == Stop.MAX_EPOCHS and self.optimizer == "adam":
            text = f"Finished its {taken} of Adam."
        elif self.optimizer and self.reason in _CUT_SHORT:
            text = _CUT_SHORT[self.reason].format(taken)
            if converged := self.reasons.count(Stop.CONVERGED):
                text += f" {converged} of {len(self.reasons)} series had converged."
        else:
            text = _explain(self.reasons if names else [self.reason], names, max(self.steps))
        if best := self.best:
            text += f"\nSaved epoch {best['epoch']}, the best: val_loss {best['val_loss']:.4f}."
        return text


def _explain(reasons: Sequence[str], names: Sequence[str], steps: int) -> str:
    """A sentence or two for the user. `names` go with `reasons` where there are several."""

    def why(reason: str) -> str:
        return (
            f"({reason}): {_EXPLANATIONS[reason]}." if reason in _EXPLANATIONS else f"({reason})."
        )

    counts = Counter(reasons)
    converged = counts.pop(Stop.CONVERGED, 0)
    taken = count(steps, "step")
    if len(reasons) == 1:
        return f"Converged in {taken}." if converged else f"Not converged {why(reasons[0])}"
    if not counts:
        return f"All {converged} series converged, in at most {taken}."
    lines = [f"{converged} of {len(reasons)} series converged."]
    for reason, number in counts.items():
        these = [name for name, its in zip(names, reasons, strict=True) if its == reason]
        listed = ", ".join(these[:3]) + (f" and {number - 3} more" if number > 3 else "")
        lines.append(f"Series {listed} did not {why(reason)}")
    return "\n".join(lines)
