"""Going on with a run in its own folder, under the settings that it began with."""

import warnings
from typing import Any, Self

from torchgm._cli.arguments import MULTIRUN, is_override, key_of, quoted, value_of, with_overrides
from torchgm._training.blueprint import require_trust, untrusted
from torchgm._training.checkpoint import find_checkpoint, read_checkpoint
from torchgm._training.settings import Settings

_SWITCHES = ("plots", "standard_errors", "checkpoint_seconds", "early_stopping")
_CHANGEABLE = (
    *("resume", "trusted", "data.path", *_SWITCHES),
    *("forecast", "logger", "trainer", "hydra"),
    *("optimizer.lr", "optimizer.clip", "optimizer.weight_decay"),
)
# A stored run may be anyone's, so nothing in it that could name code is taken over.
_SHAPING = ["max_epochs", "precision", "accumulate_grad_batches", "limit_train_batches"]
_SHAPING += ["limit_val_batches", "check_val_every_n_epoch", "val_check_interval"]
_TRAINER = {*_SHAPING, "accelerator", "devices", "enable_progress_bar"}
_LOGGERS = {None: "none", "pytorch_lightning.loggers.TensorBoardLogger": "tensorboard"}


class Resumption:
    """The checkpoint that `resume=` names, and the command line that continues it."""

    def __init__(self, run: str, arguments: list[str]) -> None:
        if any(flag in arguments for flag in MULTIRUN):
            raise ValueError("resume= takes one run, without --multirun")
        self.checkpoint = read_checkpoint(run)
        self._typed = [key_of(argument) for argument in arguments if is_override(argument)]
        for key in self._typed:
            allowed = any(f"{key}.".startswith(f"{name}.") for name in _CHANGEABLE)
            if not allowed or key == "trainer.precision":
                raise ValueError(f"a resumed run keeps its settings, so {key} cannot be given")
        stored = self.checkpoint["settings"]
        folder = find_checkpoint(run).absolute().parent
        first = [
            f"hydra.run.dir={quoted(str(folder))}",
            "hydra.output_subdir=null",  # the record of how it began stays
            f"logger={_LOGGERS.get(stored['logger'], 'csv')}",
            f"optimizer={'adam' if stored['optimizer']['name'] == 'adam' else 'lbfgs'}",
        ]
        first = [override for override in first if key_of(override) not in self._typed]
        self.arguments = with_overrides(arguments, first)

    @classmethod
    def asked_by(cls, arguments: list[str]) -> Self | None:
        run = value_of("resume", arguments)
        return None if run is None else cls(run, arguments)

    def settings(self, composed: Settings) -> Settings:
        """The stored settings, but for those on the command line."""
        stored = self.checkpoint["settings"]
        plain = {key: x for key, x in stored["trainer"].items() if key in _TRAINER and _is_inert(x)}
        if "trainer" in self._typed:
            plain = {key: x for key, x in plain.items() if key in _SHAPING}
        trusted, theirs = composed.get("trusted"), stored["trainer"].get("callbacks")
        # First, so that a refusal does not come with a warning about the run that it stops.
        require_trust([self.checkpoint["model"], stored["data"]], trusted, optional=theirs)
        if theirs and "callbacks" not in composed["trainer"]:
            strange = untrusted(theirs, trusted)
            if strange or "$" in repr(theirs):
                advice = f"add {','.join(strange)} to trusted=" if strange else "give them again"
                warnings.warn(f"the run's callbacks are left out: {advice}", stacklevel=1)
            else:
                plain["callbacks"] = theirs
        settings = composed | stored | {"trainer": composed["trainer"] | plain}
        settings |= {key: composed.get(key) for key in ("logger", "resume", "trusted")}
        for key in self._typed:
            group, _, name = key.partition(".")
            if group in _SWITCHES:
                settings[group] = composed[group]
            elif group != "logger" and name and name in composed.get(group, ()):
                settings[group] = settings[group] | {name: composed[group][name]}
        return settings


def _is_inert(value: Any) -> bool:
    """Whether Hydra would find nothing in it to call or expand."""
    if isinstance(value, list):
        return all(isinstance(item, int) for item in value)
    return (
        value is None
        or isinstance(value, int | float)
        or (isinstance(value, str) and "$" not in value)
    )
