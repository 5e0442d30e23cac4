"""Learnable Gauss-Markov state-space models for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING

from . import nn, testing
from ._algebra.errors import NumericalError, UndeterminedWarning
from ._algebra.gaussian import Flat, Gaussian
from ._algebra.likelihood import Likelihood
from ._algebra.linear_gaussian import LinearGaussian
from ._algebra.sde import discretize
from ._inference import divergences as _divergences
from ._inference.filtering import Filter
from ._inference.model import GaussMarkov
from ._inference.posterior import Posterior
from ._inference.prediction import Forecast
from ._linearized.filters.steps import predict, update
from ._linearized.laws import ApproximationWarning, GeneralizedLinear, NonlinearGaussian
from ._linearized.model import Linearized
from ._regimes.model import JumpMarkov

if TYPE_CHECKING:  # for editors and type checkers, which do not run `__getattr__`
    from ._fitting.fit import ConvergenceWarning as ConvergenceWarning
    from ._fitting.fit import fit as fit
    from ._fitting.result import Fit as Fit
    from ._forecasting.fit import fit_auto as fit_auto
    from ._training.run import Run as Run
    from ._training.run import load as load

__version__ = "0.1.0"

_divergences.register()

__all__ = [
    "ApproximationWarning",
    "Filter",
    "Flat",
    "Forecast",
    "GaussMarkov",
    "Gaussian",
    "GeneralizedLinear",
    "JumpMarkov",
    "Likelihood",
    "LinearGaussian",
    "Linearized",
    "NonlinearGaussian",
    "NumericalError",
    "Posterior",
    "UndeterminedWarning",
    "discretize",
    "nn",
    "predict",
    "testing",
    "update",
]

# These need pandas or more, so they load on first use.
_LAZY = {
    "ConvergenceWarning": "._fitting.fit",
    "Fit": "._fitting.result",
    "Run": "._training.run",
    "fit": "._fitting.fit",
    "fit_auto": "._forecasting.fit",
    "load": "._training.run",
}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name], __name__), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_LAZY])
