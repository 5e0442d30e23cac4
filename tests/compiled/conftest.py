import pytest
import torch

from torchgm._engines import dispatch
from torchgm._engines.compiled.runtime import plan
from torchgm._engines.compiled.sparse import engine as sparse


@pytest.fixture(autouse=True)
def _no_fallback(request, monkeypatch):
    """A safer engine would hide a fault of the kernel."""
    if "falls_back" not in request.fixturenames:
        exceeds = dispatch.exceeds
        monkeypatch.setattr(dispatch, "exceeds", lambda *x: exceeds(*x) and pytest.fail("at risk"))


@pytest.fixture(autouse=True)
def _square_root_kernel(monkeypatch):
    """`tests/sparse/` has the other."""
    monkeypatch.setattr(sparse, "is_quicker", lambda *_: False)


@pytest.fixture
def falls_back():
    """Lets the front move on to a safer engine."""


@pytest.fixture
def tune(monkeypatch):
    """Sets the constants of `plan`, so that small problems take the paths of large ones."""

    def change(threads=1, **constants):
        for name, value in constants.items():
            monkeypatch.setattr(plan, name, value)
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        plan.plan.cache_clear()

    yield change
    plan.plan.cache_clear()
