"""Modules that own parameters and build a `GaussMarkov`."""

from ._additive import Additive
from ._arima import ARIMA, ARMA
from ._auto.model import Auto
from ._base import StateSpaceModel
from ._component import Block, Component
from ._continuous import GaussianProcess, IntegratedWiener, Matern, OrnsteinUhlenbeck
from ._continuous_dense import LinearSDE
from ._deep_state import DeepState
from ._dense import LinearGaussianSSM
from ._entrywise import Bounded, Positive, Real, Variance
from ._kalman_layer import KalmanLayer
from ._layers import InitialLayer, ObservationLayer, TransitionLayer
from ._markov_switching import MarkovSwitching
from ._multivariate import VAR, DynamicFactor
from ._patterns import Cycle, Level, Noise, Seasonal, Trend
from ._regression import DriftingRegression, Regression
from ._structural import Structural
from ._switching_ssm import SwitchingSSM
from ._traits import StateSpaceLaw, Traits
from ._volatility import StochasticVolatility

__all__ = [
    "ARIMA",
    "ARMA",
    "VAR",
    "Additive",
    "Auto",
    "Block",
    "Bounded",
    "Component",
    "Cycle",
    "DeepState",
    "DriftingRegression",
    "DynamicFactor",
    "GaussianProcess",
    "InitialLayer",
    "IntegratedWiener",
    "KalmanLayer",
    "Level",
    "LinearGaussianSSM",
    "LinearSDE",
    "MarkovSwitching",
    "Matern",
    "Noise",
    "ObservationLayer",
    "OrnsteinUhlenbeck",
    "Positive",
    "Real",
    "Regression",
    "Seasonal",
    "StateSpaceLaw",
    "StateSpaceModel",
    "StochasticVolatility",
    "Structural",
    "SwitchingSSM",
    "Traits",
    "TransitionLayer",
    "Trend",
    "Variance",
]
