"""Marks for tests that need a recent torch."""

import pytest
import torch

# These fail on 2.5 and 2.6, and pass on 2.10. The releases between are untried.
needs_whole_graphs = pytest.mark.skipif(
    torch.__version__ < "2.10", reason="export and fullgraph=True are promised from torch 2.10"
)
