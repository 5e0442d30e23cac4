"""The kernel in a process: its cache on disk, threads, and forks."""

import ctypes
import multiprocessing
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests import oracle
from tests.cases import assert_close, build, gradients, standard, tracked
from torchgm._engines.compiled.runtime import launch, library, threads
from torchgm._engines.compiled.toolchain import build as toolchain


def value_and_gradient(seed):
    p = tracked(standard(seed, batch=(40,), T=20, constant=True))
    value = build(p).log_prob(p["y"]).sum()
    return value.item(), torch.autograd.grad(value, p["Phi"])[0].tolist()


@pytest.fixture(params=["torch's threads", "its own"])
def either_pool(request, monkeypatch):
    if request.param == "its own":
        monkeypatch.setattr(threads, "_openmp", lambda _: None)


@pytest.fixture
def fresh_start(monkeypatch, tmp_path):
    """Starts as a new process would, on a copy of the sources. Compiling is only pretended."""
    library.kernel(torch.float64)
    cpu, features = library._host()
    width = library.kernel(torch.float64).width
    code = library._read(library._file_name("square_root", "float64", cpu, features, width))
    ignore = shutil.ignore_patterns("__pycache__")
    monkeypatch.setattr(
        library, "_HERE", shutil.copytree(library._HERE, tmp_path / "install", ignore=ignore)
    )
    monkeypatch.delenv("TORCHGM_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    compilations = []
    monkeypatch.setattr(toolchain, "build", lambda *_: compilations.append(1) or code)

    def start():
        """How many times it had to compile."""
        monkeypatch.setattr(library, "_loaded", {})
        compilations.clear()
        for n in (2, 5):
            p = standard(n=n)
            assert_close(build(p).log_prob(p["y"]), oracle.log_prob(p))
        return len(compilations)

    return start


def test_it_compiles_once_and_says_so(fresh_start, capsys):
    assert fresh_start() == 1
    assert "compiling the float64 square_root kernel" in capsys.readouterr().err
    assert fresh_start() == 0
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "source", ["runtime/call.py", "square_root/products.py", "toolchain/simd.py"]
)
def test_an_edit_to_any_source_compiles_anew(source, fresh_start):
    fresh_start()
    with (library._HERE / source).open("a") as file:
        file.write("\n")
    assert fresh_start() == 1


def test_a_damaged_cache_is_replaced(fresh_start):
    fresh_start()
    (stored,) = library._HERE.glob("__pycache__/square_root-*")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert [fresh_start(), fresh_start()] == [1, 0]


def test_an_install_that_cannot_be_written(fresh_start, tmp_path, capsys):
    (library._HERE / "__pycache__").touch()  # a file in the way stops root too
    assert [fresh_start(), fresh_start()] == [1, 0]
    assert len(list((tmp_path / "user" / "torchgm").iterdir())) == 1

    shutil.rmtree(tmp_path / "user")
    (tmp_path / "user").touch()
    assert fresh_start() == 1
    assert "set TORCHGM_CACHE_DIR" in capsys.readouterr().err


def test_a_chosen_cache_folder(fresh_start, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHGM_CACHE_DIR", str(tmp_path / "chosen" / "folder"))
    assert [fresh_start(), fresh_start()] == [1, 0]
    assert len(list((tmp_path / "chosen" / "folder").iterdir())) == 1


def test_a_warm_start_does_not_import_numba():
    library.kernel(torch.float64)
    script = (
        "import sys; from tests.cases import build, standard; p = standard();"
        "build(p, 'compiled').log_prob(p['y']); sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=library._HERE.parents[2])


@pytest.mark.parametrize("count", [1, 3])
def test_the_work_is_shared_as_torch_allows(count, tune, monkeypatch):
    tune(count, THREAD_WORK=1)
    counts = []
    run = launch.run_in_threads
    monkeypatch.setattr(launch, "run_in_threads", lambda *x: counts.append(x[2]) or run(*x))
    p = standard(batch=(64,))
    assert_close(build(p).log_prob(p["y"]), build(p, "sequential").log_prob(p["y"]))
    assert set(counts) == {count}


def test_the_result_does_not_depend_on_which_thread_takes_a_share(tune, monkeypatch):
    tune(3, THREAD_WORK=1)
    monkeypatch.setattr(threads, "_openmp", lambda _: None)
    p = tracked(standard(batch=(203,), T=20, constant=True))

    def result(engine="compiled"):
        return gradients([build(p, engine).log_prob(p["y"])], p)

    first, others = result(), [result() for _ in range(5)]
    monkeypatch.setattr(launch, "run_in_threads", lambda entry, order, *_: entry(order))
    for other in [*others, result()]:  # in the last, one thread comes and takes all
        assert_close(other, first, 0)
    assert_close(first, result("sequential"))


def test_the_threads_run_at_once(tune, either_pool):
    tune(3)
    together, met = threading.Barrier(3), []
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda _: met.append(together.wait(30)))
    threads.run_in_threads(function, 0, 3, None)
    assert sorted(met) == [0, 1, 2]


def test_several_python_threads(tune, either_pool):
    tune(2, THREAD_WORK=1)
    expected = list(map(value_and_gradient, range(4)))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(value_and_gradient, [0, 1, 2, 3] * 10)) == expected * 10


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_after_a_fork(tune, either_pool):
    tune(2, THREAD_WORK=1)
    expected = value_and_gradient(0)  # the parent's pool now has threads
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(value_and_gradient, (0,)).get(30) == expected


def test_memory_does_not_grow_with_the_steps(tune):
    tune(TAPE_BYTES=2**20)

    def needed(steps, gradient):
        p = standard(batch=(), T=steps, constant=True)
        p["Phi"].requires_grad_(gradient)
        vars(launch._kept).clear()
        build(p).log_prob(p["y"])
        return launch._kept.memory.size

    assert needed(50_000, False) == needed(500, False)
    assert needed(50_000, True) < 2**21
