"""The kernel is never handed what it would misread, and torch takes over where it cannot run."""

import gc
import subprocess
import sys
import warnings
import weakref
from pathlib import Path

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

from tests import oracle
from tests.cases import ENGINES, assert_close, assert_matches, build, gradients, standard, tracked
from torchgm._engines import dispatch
from torchgm._engines.compiled.runtime import library

CALLS = {
    "log_prob": lambda ssm, y: ssm.log_prob(y),
    "smooth": lambda ssm, y: ssm.smooth(y).variance,
    "filter": lambda ssm, y: ssm.filter(y).mean,
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.fixture(autouse=True)
def _not_yet_warned(monkeypatch):
    monkeypatch.setattr(dispatch, "_warned", set())


@each_call
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_a_module_that_is_cast_after_the_model_was_built(dtypes, engine, call):
    p = {name: x.to(dtypes[0]) for name, x in standard().items()}
    owner = torch.nn.ParameterDict({"Phi": p["Phi"]})
    ssm = build(p | {"Phi": owner["Phi"]}, engine)
    owner.to(dtypes[1])
    with pytest.raises(TypeError, match=f"transition.noise_sqrt has dtype {dtypes[0]}"):
        call(ssm, p["y"].to(dtypes[1]))


@each_call
@pytest.mark.parametrize("name", ["Q_sqrt", "u", "C", "R_sqrt", "d", "mean", "cov_sqrt"])
@pytest.mark.parametrize("axis", [0, "rows"])
def test_a_tensor_that_is_resized_after_the_model_was_built(axis, name, call):
    p = standard(batch=(3,), m=3)
    ssm = build(p)
    axis = axis and (-2 if name == "C" or name.endswith("sqrt") else -1)
    p[name].data = p[name].narrow(axis, 0, 2).clone()
    with pytest.raises(ValueError, match="does not fit"):
        call(ssm, p["y"])


def test_tensors_without_memory():
    p = standard()
    symbolic = p | {"u": torch._efficientzerotensor(3, dtype=torch.float64)}
    with pytest.raises(RuntimeError, match="in memory on the CPU, and transition.offset does not"):
        build(symbolic, "compiled").log_prob(p["y"])
    with pytest.warns(RuntimeWarning, match="going on in plain torch"):
        assert_close(build(symbolic).log_prob(p["y"]), oracle.log_prob(p | {"u": 0 * p["u"]}))


def test_storage_that_was_freed():
    p = standard()
    ssm = build(p | {"u": p["u"][1]}, "compiled")
    p["u"].untyped_storage().resize_(0)  # as sharded training does
    with pytest.raises(RuntimeError, match="transition.offset does not"):
        ssm.log_prob(p["y"])


@each_call
@pytest.mark.parametrize("how", ["mutation allowed", "cloning hook"])
def test_the_gradient_is_that_at_the_saved_values(how, call):
    p = tracked(standard(constant=True))
    y = p.pop("y").detach()
    expected = gradients([call(build(p, "sequential"), y)], p)
    graph = torch.autograd.graph
    hooks = graph.saved_tensors_hooks(torch.clone, lambda x: x)
    with hooks if how == "cloning hook" else graph.allow_mutation_on_saved_tensors():
        result = call(build(p), y)
        y.add_(1)
        assert_close(gradients([result], p), expected)


@each_call
@pytest.mark.parametrize("checkpointed", [False, True])
def test_matrices_for_each_step_are_freed(checkpointed, call):
    p, made = tracked(standard()), []

    def loss(Phi):
        scaled = 0.9 * Phi
        made.append(weakref.ref(scaled.untyped_storage()))
        return call(build(p | {"Phi": scaled}), p["y"]).sum()

    gc.disable()
    try:
        value = checkpoint(loss, p["Phi"], use_reentrant=False) if checkpointed else loss(p["Phi"])
        assert not (checkpointed and made[0]())
        value.backward()
        assert not any(x() for x in made)
    finally:
        gc.enable()
    expected = call(build(p | {"Phi": 0.9 * p["Phi"]}, "sequential"), p["y"]).sum()
    assert_close(p["Phi"].grad, torch.autograd.grad(expected, p["Phi"])[0])


@each_call
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("tracer", [torch.jit.trace, lambda f, x: make_fx(f)(x)])
@pytest.mark.parametrize("differentiable", [False, True])
def test_tracing_is_refused(differentiable, tracer, call):
    p = standard()
    with pytest.raises(RuntimeError, match="cannot be traced"):
        tracer(lambda y: call(build(p), y), p["y"].requires_grad_(differentiable))


@each_call
def test_a_symbolic_zero_from_above(call):
    p = tracked(standard())
    call(build(p), p["y"]).sgn().sum().backward()
    assert not p["Phi"].grad.any()


@each_call
def test_without_numba_torch_goes_on_with_one_warning(call, monkeypatch, tmp_path):
    monkeypatch.setattr(library, "_loaded", {})
    monkeypatch.setenv("TORCHGM_CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.delitem(sys.modules, "torchgm._engines.compiled.toolchain.build", raising=False)
    p = tracked(standard())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert_matches([call(build(p), p["y"])], [call(build(p, "parallel"), p["y"])], p)
    assert ["numba" in str(x.message) for x in caught] == [True]
    with pytest.raises(RuntimeError, match="compiled engine cannot run.*numba"):
        call(build(p, "compiled"), p["y"])


def run(script):
    """In a new process, with the kernel on disk."""
    library.kernel(torch.float64)
    start = "from tests.cases import build, standard, torch; p = standard(batch=(64,), T=200)\n"
    start += "def agrees(): print(build(p).log_prob(p['y']).allclose(expected))\n"
    start += "expected = build(p, 'sequential').log_prob(p['y'])\n"
    command = [sys.executable, "-c", start + script]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)


@pytest.mark.skipif(sys.platform != "linux", reason="prctl")
def test_where_executable_memory_is_forbidden():
    done = run("import ctypes\nif ctypes.CDLL(None).prctl(65, 1, 0, 0, 0): exit(77)\nagrees()")
    if done.returncode == 77:
        pytest.skip("this Linux has no PR_SET_MDWE")
    assert done.stdout == "True\n" and "may not make memory executable" in done.stderr


def test_a_worker_after_the_main_thread_has_ended():
    done = run(
        "import threading; from torchgm._engines.compiled.runtime import threads\n"
        "threads._openmp, torch.get_num_threads = lambda _: None, lambda: 2\n"
        "threading.Thread(target=lambda: (threading.main_thread().join(), agrees())).start()"
    )
    assert done.stdout == "True\n", done.stderr
