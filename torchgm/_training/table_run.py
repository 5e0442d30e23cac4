"""A run on a table: its model, its data, and what the model can give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import nn

from torchgm._data import Panel
from torchgm._data.sample import Sample
from torchgm._data.splits import training_part
from torchgm._fitting.abilities import Abilities, check_start, probe, unwrapped
from torchgm._reports.tables import arguments
from torchgm._training import sources
from torchgm._training.blueprint import Blueprint, Trusted
from torchgm._training.settings import DTYPES, Settings, held_out_steps
from torchgm.nn import StateSpaceModel


@dataclass
class TableRun:
    """A run on data that the reader holds. `panel` is `whole` without its held-out tail."""

    settings: Settings
    blueprint: Blueprint
    model: StateSpaceModel
    panel: Panel
    whole: Panel
    abilities: Abilities = Abilities()

    @classmethod
    def of(cls, settings: Settings, config: Blueprint, trusted: Trusted, found: Panel) -> TableRun:
        dtype = DTYPES[settings["trainer"]["precision"]]
        blueprint, model, whole = sources.model_for(config, found, trusted, settings["seed"], dtype)
        panel = training_part(whole, held_out_steps(settings))
        return cls(settings, blueprint, model, panel, whole)

    @property
    def record(self) -> dict[str, Any]:
        return sources.record_of(self.panel) | {"timed": self.model.continuous_time}

    @property
    def tensors(self) -> tuple[Any, ...] | None:
        """`y, inputs, dt`, if the loss is their exact likelihood."""
        return (
            arguments(self.model, self.panel)
            if self._whole and not self.abilities.is_bound
            else None
        )

    def datamodule(self) -> Any:
        y, inputs, dt = arguments(self.model, self.panel)
        given = {name: x for name, x in [("inputs", inputs), ("dt", dt)] if x is not None}
        return _batches().series_data(y, self.settings, unwrapped(self.model), **given)

    def begin(self, resumed: nn.Module | None) -> None:
        """Start the model, or take the weights of `resumed`, and see what it can give."""
        if resumed is not None:
            unwrapped(self.model).load_state_dict(resumed.state_dict())
        elif self._whole and self.model is unwrapped(self.model):
            y, inputs, dt = arguments(self.model, self.panel)
            self.model.initialize(y, inputs=inputs, dt=dt)
            check_start(Sample(self.model, y, inputs, dt).log_likelihoods)
        else:
            _batches().start_model(unwrapped(self.model), self.datamodule(), self.settings)
        self.abilities = probe(self.model, self.whole)
        self.abilities.check_holdout(self.settings["data"]["holdout"])
        if self.tensors is None:
            _batches().try_batch(unwrapped(self.model), self.datamodule(), self.settings)

    @property
    def _whole(self) -> bool:
        return not (self.settings["validation"] or self.settings["data"]["window"])


def _batches() -> Any:
    from torchgm._training import batches  # Lightning takes long to import

    return batches
