import gc

import pytest

from tests.training.support import write_panel


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    # Hydra composes each config twice, once only to look for a `hydra.mode` that no test sets.
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)


@pytest.fixture(autouse=True, scope="module")
def _quick_collections():
    gc.freeze()  # Hydra's garbage sets off many full collections, which would scan all of torch


@pytest.fixture(scope="session")
def shops(tmp_path_factory):
    """Five quarterly series of unequal length, with a gap."""
    return write_panel(tmp_path_factory.mktemp("data") / "shops.csv")
