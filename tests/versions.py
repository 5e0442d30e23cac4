"""Marks for tests that need a recent torch."""

import pytest
import torch

needs_whole_graphs = pytest.mark.skipif(
    torch.__version__ < "2.6", reason="this torch cannot trace the model's Python as one graph"
)
