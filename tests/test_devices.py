"""Faults of other devices, shown by mocks and by torch's settings."""

import threading

import pytest
import torch
from torch import backends

from torchgm._algebra.transforms import as_written

BY_BACKEND = hasattr(backends, "fp32_precision")  # from torch 2.9 on
TF32 = {
    "overall": lambda: torch.set_float32_matmul_precision("medium"),
    "flag": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
}
if BY_BACKEND:
    TF32["backend"] = lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32")
    TF32["inherited"] = lambda: setattr(backends, "fp32_precision", "tf32")


def precisions():
    if not BY_BACKEND:
        return {"highest": ["ieee"]}.get(overall := torch.get_float32_matmul_precision(), [overall])
    return [x.matmul.fp32_precision for x in (backends.cuda, backends.mkldnn)]


@pytest.fixture(params=TF32)
def tf32(request):
    TF32[request.param]()
    yield
    torch.set_float32_matmul_precision("highest")
    for setting in (backends, backends.cuda.matmul, backends.mkldnn.matmul) if BY_BACKEND else ():
        setting.fp32_precision = "none"


def test_tf32_is_off_until_the_last_thread_leaves_and_then_as_it_was(tf32):
    before, entered, left, seen = precisions(), threading.Event(), threading.Event(), []

    @as_written
    def second():
        entered.set()
        left.wait()
        seen.extend(precisions())

    @as_written
    def first():
        thread.start()
        entered.wait()

    thread = threading.Thread(target=second)
    first()
    left.set()
    thread.join()
    assert set(seen) == {"ieee"} and precisions() == before != seen
