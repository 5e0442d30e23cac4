"""A name in the pickles of a release."""

from typing import Any

from torchgm._fitting.stopping import Ending


class History:
    """It opens as the `Ending` of the same two sections of a checkpoint."""

    def __new__(cls, training: dict[str, Any], settings: dict[str, Any]) -> Any:
        return Ending.of_run(training, settings)
