"""Faults of other devices, shown by mocks and by torch's settings."""

import multiprocessing
import os
import threading
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy
from torch import backends

import torchgm as gm
from torchgm._algebra import devices, internals
from torchgm._algebra.linalg import triangularize
from torchgm._algebra.transforms import as_written
from torchgm._linearized.solver.densities import unchecked
from torchgm._training.learner import Learner
from torchgm.lightning import LikelihoodModule, SeriesDataModule

Y = 20 + torch.randn(40, 1, generator=torch.Generator().manual_seed(0)).double().cumsum(0)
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


def test_what_mps_lacks_is_named_with_the_remedy(monkeypatch):
    message = "The operator 'aten::linalg_qr.out' is not currently implemented for the MPS device."
    monkeypatch.setattr(torch.linalg, "qr", mock.Mock(side_effect=NotImplementedError(message)))
    law = gm.LinearGaussian(torch.eye(2), torch.eye(2))
    with pytest.raises(ValueError, match="needs aten::linalg_qr.out, which mps lacks. Use the CPU"):
        gm.GaussMarkov(gm.Flat(2), law, law, "sequential").log_prob(torch.ones(3, 2))


def test_a_device_without_float64_leaves_its_qr_to_the_cpu(monkeypatch):
    monkeypatch.setitem(devices._HAS_FLOAT64, "meta", False)
    monkeypatch.setattr(torch.Tensor, "cpu", lambda x: torch.ones(x.shape))
    monkeypatch.setattr(torch.linalg, "qr", qr := mock.Mock(wraps=torch.linalg.qr))
    assert triangularize(torch.ones(2, 3, device="meta")).is_meta and qr.call_args.args[0].is_cpu


@pytest.mark.parametrize("strategy", [DDPStrategy, SingleDeviceStrategy])
def test_the_loss_is_logged_on_the_device_for_nccl_and_else_copied_before_it_is_cast(strategy):
    module = LikelihoodModule(torch.nn.Identity())
    module._trainer = SimpleNamespace(strategy=strategy(), world_size=1)
    module._log_mean, total = mock.Mock(), mock.MagicMock()
    module._report("loss", total, 1)
    steps = [name for name, *_ in total.method_calls]
    assert steps == (["detach"] if strategy is DDPStrategy else ["cpu"])


def test_validation_leaves_the_devices_generator_as_it_was(monkeypatch):
    monkeypatch.setattr(torch, "cuda", cuda := mock.Mock())
    device = torch.device("cuda", 1)
    idle = SimpleNamespace(callback_metrics={}, sanity_checking=True)
    learner = SimpleNamespace(device=device, seed=0, global_rank=0, trainer=idle)
    monkeypatch.setattr(torch, "manual_seed", cuda.manual_seed)
    Learner.on_validation_start(learner)
    Learner.on_validation_end(learner)
    assert [x[0] for x in cuda.method_calls] == ["get_rng_state", "manual_seed", "set_rng_state"]
    cuda.set_rng_state.assert_called_with(cuda.get_rng_state.return_value, device)


class Recurrent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.memory, self.modes = torch.nn.GRU(1, 2, 2, dropout=0.5, batch_first=True), set()

    def forward(self, y):
        mean = self.memory(torch.ones_like(y))[0][..., :1]
        if mean.requires_grad:
            self.modes.add((self.memory.training, self.memory.dropout))
        return -(y - mean).square().sum((-2, -1))


@pytest.mark.filterwarnings("ignore")
def test_a_fit_keeps_recurrent_layers_in_the_mode_that_cudnn_needs_but_without_dropout():
    model = Recurrent().eval()
    gm.fit(model, Y[:8] / 40, max_steps=2)
    assert (True, 0.0) in model.modes and (True, 0.5) not in model.modes
    assert (model.memory.training, model.memory.dropout) == (False, 0.5)


@pytest.mark.filterwarnings("ignore")
def test_tables_and_batches_do_not_go_by_the_default_device():
    panel = torch.stack([Y, Y.flip(0)])
    fit = gm.fit(gm.nn.Structural("level", num_series=2), panel)

    def answers():
        data = SeriesDataModule(panel, window=10, batch_size=2, validation=0.25)
        data.setup("fit")
        x = fit.apply(panel)  # with nothing cached
        tables = x.forecast(3), x.smooth(), x.components(), x.residuals(), x.total(3), x.impute()
        return [*map(str, [x, x.to_dict(), x.outliers(), *tables, *data.train_dataloader()])]

    expected = answers()
    with torch.device("meta"):
        assert answers() == expected


class Pid(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, item):
        return torch.full((3, 1), float(os.getpid()))


@pytest.mark.skipif(os.name != "posix", reason="it forks, to be quick")
def test_workers_stay_between_epochs_where_they_must_be_spawned(monkeypatch):
    spawning = mock.Mock(wraps=multiprocessing, get_start_method=lambda _: "spawn")
    monkeypatch.setattr("torchgm.lightning._batches.multiprocessing", spawning)
    data = SeriesDataModule(Pid(), num_workers=1)
    data.setup("fit")
    loader = data.train_dataloader()
    first, second = (torch.cat(list(loader)).unique().item() for _ in range(2))
    assert first == second != os.getpid()


def test_without_torchs_internals_the_results_are_the_same(monkeypatch):
    def gradients():
        std = torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
        law = gm.LinearGaussian(torch.ones_like(std), std)
        ssm = gm.GaussMarkov(gm.Flat(1), law, law)
        return torch.autograd.grad(ssm.log_prob(Y) + ssm.smooth(Y).mean[3, 0], std)

    expected = gradients()
    for name in ("under_functorch", "under_old_vmap", "is_symbolic_zero"):
        monkeypatch.setattr(internals, name, internals._find("_C.no_such_thing", internals._yes))
    torch.testing.assert_close(gradients(), expected)


def test_distributions_go_unchecked_however_this_torch_checks_them():
    scale = torch.tensor([-1.0, 1.0])
    density = unchecked(lambda x: torch.distributions.Normal(0, x).log_prob(x), scale)
    assert density.isnan().tolist() == [True, False]
