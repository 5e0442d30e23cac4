"""The `compiled` engine: the same recursions as a numba kernel, for the CPU."""

from .engine import log_likelihood
from .moments import filter, last_law, smooth

__all__ = ["filter", "last_law", "log_likelihood", "smooth"]
