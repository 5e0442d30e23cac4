"""`KalmanLayer` against the dense joint Gaussian, on both of its engines."""

import copy
import io
import math

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchgm as gm
from tests import oracle
from tests.versions import needs_whole_graphs
from torchgm.nn import KalmanLayer

ENGINES = ["compiled", "parallel"]


def trained(channels, states=1, smooth=False, spread=0.5, **options):
    layer = KalmanLayer(channels, states, smooth, **options).double()
    for parameter in layer.parameters():
        parameter.data.normal_(std=spread)
    return layer


def data(B, T, C, dtype=torch.float64):
    y, w = torch.randn(2, B, T, C, dtype=dtype)
    return y, w.exp() * (torch.rand(B, T, C) > 0.3)


def flat(out):
    return [*out[:3], *out.state]


def dense(layer, y, w, dt, control):
    prior, law = layer.laws(dt)
    p = {
        "y": y.where(w > 0, math.nan).mT[..., None],
        "R_std": w.where(w > 0, 1).rsqrt().mT[..., None],
        "C": torch.eye(1, layer.states).double(),
        "u": control.transpose(1, 2),
        **{"Phi": law.matrix, "Q_sqrt": law.noise_sqrt},
        **{"mean": prior.mean, "cov_sqrt": prior.cov_sqrt},
    }
    mean, cov = (
        (x[:, :, 1:] for x in oracle.smooth(p)[:2]) if layer.smooth else oracle.filter(p)[1:3]
    )
    moments = [x.transpose(1, 2) for x in (mean, cov.diagonal(dim1=-2, dim2=-1))]
    return [*moments, oracle.log_prob(p).sum(1), mean[:, :, -1], cov[:, :, -1]]


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_values_and_gradients_match_the_oracle(n, smooth):
    layer, (y, w) = trained(3, n, smooth), data(2, 5, 3)
    w[:, 0] = 1
    dt, control = (
        torch.rand([(2, 5), (2, 5, 3)][n % 2]).double() * 3,
        torch.randn(2, 5, 3, n).double(),
    )
    log_w = torch.zeros_like(w)
    inputs = [*(x.requires_grad_() for x in (y, log_w, dt, control)), *layer.parameters()]
    expected = dense(layer, y, w * log_w.exp(), dt, control)
    by = [torch.randn_like(x) for x in expected]
    gradients = torch.autograd.grad(expected, inputs, by)
    for layer.engine in ENGINES:
        found = flat(layer(y, w * log_w.exp(), dt, control=control))
        assert_close(found, expected, rtol=1e-9, atol=1e-9)
        assert_close(torch.autograd.grad(found, inputs, by), gradients, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_the_laws_are_those_of_one_stationary_sde(n):
    layer, dt = trained(2, n), torch.tensor([[0, 1e-3, 0.7, 30]]).double()
    prior, law = layer.laws(dt)
    drift = torch.func.jacfwd(lambda t: layer.laws(t)[1].matrix)(dt.new_zeros(()))
    P, Phi, L = prior.cov[:, None], law.matrix[0], law.noise_sqrt[0]
    exact = gm.discretize(drift, torch.linalg.cholesky(-drift @ P - P @ drift.mT), dt[0])
    assert_close([Phi, L], [exact.matrix, exact.noise_sqrt], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_gap_ignores_y_and_has_the_exact_gradient(engine):
    layer, (y, w) = trained(4, 2, True, engine=engine), data(2, 6, 4)
    assert_close(layer(y.where(w > 0, math.nan), w), layer(y, w))
    out = layer(y.where(w > 0, 1e200), w)  # a fill value, whose square overflows
    assert torch.autograd.grad(out.log_likelihood.sum(), layer.log_rate)[0].isfinite().all()
    gap, w = (w == 0).double(), w.requires_grad_()
    (gradient,) = torch.autograd.grad(layer(y, w).mean.sum(), w)
    slope = (layer(y, w + 1e-8 * gap).mean - layer(y, w).mean).sum() / 1e-8
    assert_close((gradient * gap).sum(), slope, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_chunks_and_single_steps_carry_the_state(engine):
    layer, (y, w) = trained(5, 2, engine=engine), data(3, 9, 5)
    dt = torch.rand(3, 9).double() * (torch.arange(9) % 4)
    whole, state, parts = layer(y, w, dt), None, []
    for chunk in zip(*(x.split([1, 5, 1, 2], 1) for x in (y, w, dt)), strict=True):
        parts.append(layer(*chunk, state))
        state = parts[-1].state
    mean, total = torch.cat([x.mean for x in parts], 1), sum(x.log_likelihood for x in parts)
    assert_close([mean, total, state], [whole.mean, whole.log_likelihood, whole.state])
    pair = mean.sum() + total.sum(), whole.mean.sum() + whole.log_likelihood.sum()
    assert_close(*(torch.autograd.grad(x, list(layer.parameters())) for x in pair))
    assert not state.detach().cov.requires_grad


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "n, smooth", [(1, False), (1, True), (2, False), (2, True), (3, False), (4, True)]
)
def test_float32_holds_over_long_sequences_and_all_precisions(n, smooth, engine):
    single = trained(8, n, smooth, 0.1, engine=engine).float()
    double = copy.deepcopy(single).double()
    double.engine, y = "compiled", torch.randn(1, 4096, 8)
    w = 10 ** (10 * torch.rand_like(y) - 4) * (torch.rand_like(y) > 0.3)
    w[:, 1000:1500], w[:, 2000:2100] = 0, 1e6
    results, by = [], torch.randn(2, 1, 4096, 8, n)
    for layer in single, double:
        inputs = [x.detach().to(layer.log_rate).requires_grad_() for x in (y, torch.zeros_like(w))]
        out = layer(inputs[0], w * inputs[1].exp())
        loss = (by[0] * out.mean + by[1] * out.variance.log()).sum()
        results.append([*out[:3], *torch.autograd.grad(loss, inputs)])
    assert_close(results[0][1].double(), results[1][1], rtol=1e-4, atol=0)
    for found, expected in zip(*results, strict=True):
        assert (found - expected).abs().max() < 1e-4 * expected.abs().max()


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_any_parameters_are_stable(n):
    layer, (y, w) = trained(64, n, spread=1e3).float(), data(2, 50, 64, torch.float32)
    assert torch.linalg.eigvals(layer.laws()[1].matrix.double()).abs().max() < 1
    out = layer(y, w)
    assert out.mean.isfinite().all() and (out.variance > 0).all()


def test_threads_strides_and_extreme_precisions_change_nothing():
    layer, both = trained(36), torch.randn(1, 2000, 72).double()
    y, w = both.chunk(2, -1)[0], (both[..., 1::2] * 100).clamp(max=200).exp()
    w[0, :5] = 1e-310
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        found = layer(y, w)
    finally:
        torch.set_num_threads(threads)
    layer.engine = "parallel"
    assert_close(found, layer(y, w))


def test_memory_is_not_used_again_while_a_view_of_a_result_lives():
    layer, (y, w) = trained(64), data(2, 256, 64)
    row = layer(y, w).mean.detach()[1, -1]
    before = row.clone()
    assert not any(layer(y + shift, w).mean[1, -1].equal(row) for shift in (1, 2, 3))
    assert row.equal(before)


def test_a_single_step_may_be_changed_in_place():
    layer, (y, w) = trained(3), data(1, 1, 3)
    assert_close(layer(y, w).mean.relu_(), layer(y, w).mean.relu())


def test_half_precision_is_raised_to_float32():
    layer, (y, w) = trained(8, 2).float(), data(2, 5, 8, torch.bfloat16)
    with torch.autocast("cpu"):
        found = layer(y, w, w[..., 0])
    assert_close(found, layer(y.float(), w.float(), w[..., 0].float()), rtol=0, atol=0)


def test_second_derivatives_and_function_transforms():
    layer, (y, w) = trained(2, 2), data(2, 3, 2)

    def loss(y, w=w):
        return layer(y, w).mean.sin().sum()

    assert torch.autograd.gradgradcheck(loss, y.requires_grad_(), fast_mode=True)
    each = torch.func.vmap(torch.func.grad(loss))(y[:, None], w[:, None])
    assert_close(each[:, 0], torch.autograd.grad(loss(y), y)[0])


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "name, value",
    [("precision", x) for x in (-1e-9, -5, math.inf, math.nan)]
    + [("y", math.nan), ("y", math.inf), ("control", math.nan), ("dt", -1), ("dt", math.inf)],
)
def test_bad_numbers_are_named(name, value, engine):
    given = {key: torch.ones(2, 4, 3).double() for key in ("y", "precision", "dt")}
    given["control"] = torch.ones(2, 4, 3, 1).double()
    given[name][1, 3, 2] = value
    place = r"dt\[1, 3, 2\]" if name == "dt" else "sequence 1 at index 3, channel 2"
    with pytest.raises(gm.NumericalError, match=f"{name} must be finite.*{place}"):
        trained(3, engine=engine)(**given)


def test_mistakes_are_named():
    layer, y = KalmanLayer(3), torch.ones(2, 4, 3)
    indefinite = torch.zeros(2, 3, 2), (9 - 8 * torch.eye(2)).expand(2, 3, 2, 2)
    for call, message in [
        (lambda: KalmanLayer(3, 5), "states must be 1 to 4"),
        (lambda: KalmanLayer(3, time_scales=(0, 1)), "time_scales must be"),
        (lambda: layer(y[0], y[0]), r"y must have shape \[B, T, 3\]"),
        (lambda: layer(y, y.mT), r"precision must have shape \[2, 4, 3\], got \[2, 3, 4\]"),
        (lambda: layer(y, y, y[0]), r"dt must have shape \[2, 4\] or \[2, 4, 3\]"),
        (lambda: layer(y.double(), y), "y is torch.float64, but the layer is torch.float32"),
        (lambda: layer(y, y, state=layer(y, y)), r"state must be the \.state of an output"),
        (lambda: KalmanLayer(3, 2)(y, 9 * y, 1, indefinite), "cov positive semidefinite"),
        (lambda: layer(y[:1], y[:1], state=layer(y, y).state), "state.mean must have shape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += 1
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("smooth", [False, True])
def test_the_scan_is_shallow_and_reads_nothing(smooth):
    with torch.device("meta"):
        layer, y = KalmanLayer(4, 1, smooth), torch.empty(2, 1024, 4, requires_grad=True)
        assert KalmanLayer(4, 3, smooth)(y[:, :3], y[:, :3], y[:, :3]).mean.shape == (2, 3, 4, 3)
    with Operations() as operations:
        out = layer(y, y)
        (out.mean + out.variance).sum().backward()
    assert operations.count < 3000


class Network(torch.nn.Module):
    def __init__(self, engine="auto"):
        super().__init__()
        self.layer = trained(4, 2 if engine == "auto" else 1, engine=engine)

    def forward(self, y, w):
        out = self.layer(y, w, y.sigmoid())
        return out.mean * out.variance + out.log_likelihood[:, None, None, None]


@pytest.mark.parametrize("engine", ["auto", "parallel"])
@needs_whole_graphs
def test_an_exported_network_is_right_on_new_inputs(engine):
    network, free = Network(engine), torch.export.Dim.DYNAMIC
    sizes = {0: free, 1: free} if engine == "auto" else {0: free}
    exported = torch.export.export(network, data(2, 3, 4), dynamic_shapes=[sizes] * 2).module()
    new = data(5, 7 if engine == "auto" else 3, 4)
    assert_close(exported(*new), network(*new))


@needs_whole_graphs
def test_a_state_and_an_exported_step_can_be_saved():
    layer, (y, w), files = trained(4), data(2, 1, 4), (io.BytesIO(), io.BytesIO())
    state = layer(y, w).state.detach()
    torch.save(state, files[0])
    torch.export.save(torch.export.export(layer, (y, w, None, state)), files[1])
    stored, program = (io.BytesIO(file.getvalue()) for file in files)
    found = torch.export.load(program).module()(-y, w, None, torch.load(stored, weights_only=True))
    assert_close(found.mean, layer(-y, w, None, state).mean)


@needs_whole_graphs
def test_it_compiles_as_one_graph():
    network, (y, w) = Network(), data(2, 5, 4)
    inputs = [y.requires_grad_(), *network.parameters()]
    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")
    assert_close(*(torch.autograd.grad(f(y, w).sum(), inputs) for f in (compiled, network)))
    with pytest.raises(gm.NumericalError, match="precision must be"):
        compiled(y, w - 1)
