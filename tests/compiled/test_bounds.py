"""The kernel checks no bounds. Here every buffer ends at a page that kills whoever touches it."""

import ctypes
import math
import mmap
import os
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.cases import assert_close, build, gradients, standard, tracked
from torchgm._engines.compiled.runtime import launch
from torchgm._engines.compiled.square_root.work import WORK_BYTES
from torchgm._inference.model import GaussMarkov

pytestmark = pytest.mark.skipif(os.name != "posix", reason="mprotect")


def guarded(shape, dtype, fill, at_end):
    """An array between two such pages, hard against one of them."""
    page, count = mmap.PAGESIZE, math.prod(shape)
    size = count * np.dtype(dtype).itemsize
    inner = -(-size // page) * page
    whole = np.frombuffer(mmap.mmap(-1, inner + 2 * page), np.uint8)
    for start in (0, page + inner):
        address = ctypes.c_void_p(whole.ctypes.data + start)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    start = page + (inner - size) * at_end
    array = whole[start : start + size].view(dtype).reshape(shape)
    array[...] = fill
    return array


def strewn(x, pick):
    """The same numbers, with the axes in any order and NaN between them."""
    order, strides, extent = pick.sample(range(x.ndim), x.ndim), [0] * x.ndim, 1
    for axis in reversed(order if pick.random() < 0.6 else range(x.ndim)):
        strides[axis] = extent * pick.choice([1, 1, 1, 2, 3])
        extent += strides[axis] * (x.shape[axis] - 1)
    memory = guarded([extent], x.numpy().dtype, math.nan, pick.random() < 0.7)
    return torch.from_numpy(memory).as_strided(x.shape, strides).copy_(x)


@pytest.fixture
def pick(request, monkeypatch):
    """A seeded choice, under which the kernel's memory and its outputs are guarded too."""
    choice = random.Random(request.node.callspec.params["seed"])

    class Memory:
        def __init__(self, count, size):
            self.count, self.size = count, size + 63 & -64
            self.owner = guarded([count * self.size], np.uint8, 255, True)  # all NaN
            self.address = self.owner.ctypes.data

    def outputs(fill):
        return lambda shape, dtype: guarded(shape, dtype, fill, choice.random() < 0.7)

    arrays = SimpleNamespace(zeros=outputs(0), empty=outputs(math.nan), errstate=np.errstate)
    changes = {"np": arrays, "Memory": Memory, "FIRST_BYTES": WORK_BYTES, "KEPT_BYTES": 0}
    for name, value in changes.items():
        monkeypatch.setattr(launch, name, value)
    vars(launch._kept).clear()
    monkeypatch.setattr(GaussMarkov, "_snapshot", GaussMarkov._request)  # copies have no guards
    return choice


def results(p, engine):
    ssm = build(p, engine)
    post = ssm.smooth(p["y"])
    found = [ssm.log_prob(p["y"]), post.mean, post.variance, post.cov_sqrt, post.lag_one_cov]
    if "flat_basis" not in p:
        filtered = ssm.filter(p["y"])
        found += [filtered.mean, filtered.variance, filtered.log_likelihoods, filtered.final.cov]
        found.append(post.kl_divergence(ssm))
    return found


@pytest.mark.parametrize("seed", range(32))
def test_random_strides_and_sizes(seed, pick, tune, falls_back):
    tune(
        threads=pick.choice([1, 1, 2]),
        THREAD_WORK=1,
        TAPE_BYTES=pick.choice([1, 2**14, 2**25]),
        BLOCK_REALS=pick.choice([1, 20, 128]),
        BLOCK_STEPS=pick.choice([1, 5, 12]),
        MOST_SERIES=pick.choice([16, 128]),
        SPARE_ROWS=pick.choice([-99, 99]),
        WHITENED_ROWS=pick.choice([1, 99]),
    )
    batch = pick.choice([(), (3,), (pick.randint(5, 35),), (2, 9), (32,)])
    n, m, T = pick.choice([1, 2, 3, 4, 8, 8, 9, 17]), pick.randint(1, 9), pick.choice([1, 2, 7, 25])
    q = pick.choice([0, 0, 1])
    p = standard(seed, batch, T, n, m, q, constant=pick.random() < 0.6)
    p["Phi"], p["y"][..., 0, :] = 0.4 * p["Phi"], 1
    extra = p["Q_sqrt"][..., : pick.randint(0, n)] / 2
    p["Q_sqrt"] = torch.cat([extra, torch.eye(n).expand(p["Phi"].shape)], -1)
    if pick.random() < 0.5:
        p["R_std"] = p.pop("R_sqrt")[..., 0].abs() + 0.5
    if pick.random() < 0.6:
        p["y"] = p["y"].nan_to_num(1)
    dtype, tolerance = pick.choice([(torch.float64, 1e-9), (torch.float32, 1e-3)])

    exact = tracked({name: x.to(dtype).double() for name, x in p.items()})
    views = {name: strewn(x.to(dtype), pick).requires_grad_() for name, x in p.items()}
    found, expected = results(views, "compiled"), results(exact, "parallel")
    assert_close(found, expected, tolerance)
    assert_close(gradients(found, views), gradients(expected, exact), tolerance)
