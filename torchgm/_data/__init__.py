"""Series as tensors with their times and names, and results back to tables."""

from torchgm._data.embedded import embedded
from torchgm._data.errors import DataError
from torchgm._data.options import OPTIONS
from torchgm._data.output import write_csv
from torchgm._data.panel import Panel

__all__ = ["OPTIONS", "DataError", "Panel", "embedded", "write_csv"]
