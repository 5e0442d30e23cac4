"""A finished run, opened from its checkpoint."""

import os
from pathlib import Path
from typing import Any

from torchgm._data import DataError, Panel
from torchgm._data.matching import adapt, match, settled_in, suit
from torchgm._data.messages import Message, say
from torchgm._fitting.abilities import Wrapped, wrap
from torchgm._fitting.report import Report
from torchgm._fitting.result import Fit, fit_of
from torchgm._fitting.stopping import Ending
from torchgm._forecasting.result import report_kind
from torchgm._reading import read, read_alike
from torchgm._training import sources
from torchgm._training.blueprint import Trusted, build_model, listed
from torchgm._training.checkpoint import read_checkpoint
from torchgm._training.settings import DTYPES
from torchgm.nn import StateSpaceModel

_NEW_DATA = Message("data to apply(data)", "data.path=")


def load(run: str | os.PathLike[str], *, trusted: Trusted = None) -> "Run":
    """Open a run of `torchgm-train`, named by its folder or its checkpoint.

    Args:
        trusted: Classes of your own that the run may use, or their dotted names. Nothing else
            outside `torchgm.nn` is imported or called.
    """
    return Run(read_checkpoint(run), trusted)


class Run:
    """A trained model, and how its data were read. `load` makes one.

    Attributes:
        model: The model, on the CPU and in evaluation mode.
        settings: The settings that it was trained with, as plain values.
    """

    def __init__(self, checkpoint: dict[str, Any], trusted: Trusted = None) -> None:
        self.settings: dict[str, Any] = checkpoint["settings"]
        self._record, self._training = checkpoint["data"], checkpoint["training"]
        self._blueprint = checkpoint["model"]
        self.model: Any = build_model(self._blueprint, listed(trusted))
        adapt(self.model, settled_in(self._record))
        self.model.to(DTYPES[self.settings["trainer"]["precision"]]).eval()
        try:
            self.model.load_state_dict(checkpoint["state_dict"])
        except RuntimeError as error:
            detail = " ".join(str(error).split())
            raise ValueError(f"the class has changed since this run was saved. {detail}") from error

    def __repr__(self) -> str:
        series = f", {len(self._record['names'])} series" if self._on_table else ""
        return f"Run({type(self.model).__name__}{series})"

    def apply(self, data: Any = None, **options: Any) -> Fit:
        """The model on `data`, without training: smooth, forecast or plot with the result.

        Args:
            data: Anything that `gm.fit` takes. By default the run's own source, read again.
            **options: How to read it, where that differs from training.
        """
        return fit_of(self._report(self._read(data, options)), strict=True)

    @property
    def _on_table(self) -> bool:
        """Whether the run's data went through the reader, so that it knows their like."""
        return "names" in self._record

    def _read(self, data: Any, options: dict[str, Any]) -> Panel:
        if not self._on_table:
            if data is None:
                why = "this run was trained on batches, and has no table of its own"
                raise DataError(say("{}: give {}, or use gm.load(run).model", why, _NEW_DATA))
            return read(data, **options)
        if data is None:
            source = self.settings["data"] | options
            if source["path"] is not None and not Path(source["path"]).exists():
                raise DataError(
                    say("the run's data are no longer at {}: give {}", source["path"], _NEW_DATA)
                )
            found = sources.read_source(self.settings["data"], self._record, **options)
            wider = sources.with_seasons(self._blueprint, found)
            return wider if wider.season == self._record.get("season") else found
        return read_alike(self._record, data, options, "run")

    def _report(self, panel: Panel) -> Report:
        """The stop reasons belong to the training data, and go with no others."""
        model, record, ending = self.model, self._record, None
        if not self._on_table:
            model = model if isinstance(model, StateSpaceModel) else wrap(model, panel)
            panel = suit(panel, model)
        else:
            if not isinstance(model, StateSpaceModel):
                sizes = len(record["columns"]), len(record["inputs"])
                model = Wrapped(model, *sizes, record["timed"])
            model, panel = match(model, record, panel, "run")
            if sources.record_of(panel)["sha256"] == record["sha256"]:
                ending = Ending.of_run(self._training, self.settings)
        return report_kind(model)(model, panel, ending)
