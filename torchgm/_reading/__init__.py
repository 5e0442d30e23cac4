"""Files, frames and arrays to a `Panel`."""

from torchgm._reading.alike import read_alike
from torchgm._reading.reader import read

__all__ = ["read", "read_alike"]
