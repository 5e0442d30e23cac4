"""`LikelihoodModule` under a plain Trainer."""

import copy
import functools
import math
import warnings

import pandas as pd
import pytest
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR
from torch.utils.data import DataLoader, TensorDataset

import torchgm as gm
from tests.lightning.models import Mean, StructuredVAE, Switching, autoregression
from tests.lightning.support import trainer
from torchgm.lightning import LikelihoodModule, SeriesDataModule
from torchgm.lightning._module import _silence_false_alarms

LENGTHS = [20, 3, 17, 5, 20, 2, 11]
RAGGED = autoregression(7, 20, LENGTHS)


@pytest.mark.parametrize("kind", [Switching, StructuredVAE])
def test_a_deep_model_stops_early_and_loads_at_its_best(kind):
    data = SeriesDataModule(autoregression(1, 400), window=20, batch_size=8, validation=0.2)
    best = ModelCheckpoint("saved", monitor="val_loss")
    callbacks = [EarlyStopping("val_loss", min_delta=0.01, patience=2), best]
    fitter = trainer(max_epochs=60, callbacks=callbacks, logger=CSVLogger(".", "logs", ""))
    fitter.fit(LikelihoodModule(kind(), lr=0.1), data)
    curve = pd.read_csv("logs/metrics.csv").val_loss.dropna()
    assert len(curve) < 60 and curve.min() < curve.iloc[0] - 0.1
    assert best.best_model_score.item() == pytest.approx(curve.min())
    again = LikelihoodModule.load_from_checkpoint(best.best_model_path, model=kind().double())
    found = trainer().validate(again, data, verbose=False)[0]["val_loss"]
    assert found == pytest.approx(curve.min(), abs=0.3 if kind is StructuredVAE else 1e-9)


@pytest.mark.parametrize("form", [RAGGED, TensorDataset(RAGGED), [{"y": y} for y in RAGGED]])
def test_the_loss_is_per_value_whatever_the_batches(form):
    module = LikelihoodModule(Switching().double())
    each = module(RAGGED).detach()
    loader = DataLoader(form, batch_size=2)
    expected = pytest.approx(-each.sum().item() / sum(LENGTHS), rel=1e-12)
    assert trainer().validate(module, loader, verbose=False) == [{"val_loss": expected}]
    assert trainer().test(module, loader, verbose=False) == [{"test_loss": expected}]
    torch.testing.assert_close(torch.cat(trainer().predict(module, loader)), each)
    assert LikelihoodModule(module.model).training_step(RAGGED, 0).item() == expected


def test_values_of_short_series_weigh_no_more_than_others():
    y = torch.full((2, 9, 1), torch.nan)
    y[0], y[1, 0] = 0, 10
    module = LikelihoodModule(Mean(), lr=0.03, optimizer=torch.optim.SGD)
    trainer(max_epochs=100).fit(module, DataLoader(y))
    assert module.model.mean.item() == pytest.approx(1, abs=0.05)  # by series, it would be 5


def test_accumulated_batches_take_the_step_of_one_large_batch():
    model, results = Switching(), []
    for size, accumulated in [(2, 2), (4, 1)]:
        module = LikelihoodModule(copy.deepcopy(model), lr=0.3, optimizer=torch.optim.SGD)
        fitter = trainer(max_epochs=2, accumulate_grad_batches=accumulated, gradient_clip_val=0.5)
        fitter.fit(module, DataLoader(RAGGED, batch_size=size))
        results.append(module.state_dict())
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("step", [4, 6])  # inside an epoch, and at its end
def test_a_run_resumes_to_the_same_bits(step):
    def fit(path=None):
        torch.manual_seed(0)
        module = LikelihoodModule(Switching(), scheduler=functools.partial(StepLR, step_size=1))
        saving = ModelCheckpoint("saved", "{step}", every_n_train_steps=2, save_top_k=-1)
        data = SeriesDataModule(RAGGED, batch_size=2, validation=1)
        trainer(max_epochs=4, callbacks=[saving]).fit(module, data, ckpt_path=path)
        return module.state_dict()

    torch.testing.assert_close(fit(), fit(f"saved/step={step}.ckpt"), rtol=0, atol=0)


@pytest.mark.parametrize("kind", [Switching, StructuredVAE])
def test_mixed_precision_and_a_scheduler_that_watches_the_loss(kind):
    module = LikelihoodModule(kind(), scheduler=ReduceLROnPlateau)
    before = copy.deepcopy(module.model.log_noise)
    fitter = trainer(max_epochs=2, precision="bf16-mixed")
    fitter.fit(module, SeriesDataModule(RAGGED, validation=0.3))
    assert fitter.callback_metrics["val_loss"].isfinite()
    assert (module.model.log_noise != before).all() and before.dtype == torch.float32


@pytest.mark.filterwarnings("ignore:.*AMP with fp16 is not supported on CPU")
@pytest.mark.parametrize("kind", [Switching, StructuredVAE, gm.nn.Structural])
def test_mixed_precision_learns_what_float32_does(kind):
    def losses(precision):
        torch.manual_seed(0)
        module, data = LikelihoodModule(kind(), lr=0.1), DataLoader(RAGGED.float(), 7)
        for epochs in (1, 5):
            fitter = trainer(max_epochs=epochs, precision=precision)
            fitter.fit(module, data)
            yield fitter.callback_metrics["loss"].item()

    single, brain, half = (list(losses(x)) for x in ("32-true", "bf16-mixed", "16-mixed"))
    assert brain == pytest.approx(single, abs=0.01) and brain[1] < brain[0] - 0.03
    assert half == brain  # on a CPU, Lightning takes the one for the other


@pytest.mark.parametrize("load", [SeriesDataModule, DataLoader])
def test_training_without_validation_gives_no_warning(load):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _silence_false_alarms()  # as the import did, before pytest reset the filters
        trainer(max_epochs=1).fit(LikelihoodModule(Mean()), load(RAGGED))
    messages = [str(x.message) for x in caught if issubclass(x.category, UserWarning)]
    assert [x for x in messages if "many workers" not in x] == []


@pytest.mark.parametrize("window", [None, 6])
@pytest.mark.parametrize("later", [5.0, 7.0])
def test_a_series_that_is_constant_in_training_has_no_say_in_val_loss(window, later):
    def val_loss(y):
        fitter, model = trainer(max_epochs=3), gm.nn.Structural("level", num_series=len(y))
        data = SeriesDataModule(y, window=window, validation=6, split="time")
        fitter.fit(LikelihoodModule(model, lr=0.1), data)
        return fitter.callback_metrics["val_loss"].item()

    y = autoregression(3, 30)
    y[1, :24], y[1, 24:] = 5.0, later
    with pytest.warns(UserWarning, match="val_loss leaves out 1 of 3 series"):
        assert val_loss(y) == pytest.approx(val_loss(y[::2]), rel=1e-5)
    assert math.isfinite(val_loss(y[1:2]))  # with no other series, it stays


def test_separate_parameters_follow_their_series_through_shuffled_batches():
    y = autoregression(4, 30) * torch.tensor([1.0, 10, 100, 1000])[:, None, None]
    model = gm.nn.Structural("level", num_series=4)
    best = gm.fit(copy.deepcopy(model), y).series.log_likelihood
    trainer(max_epochs=40).fit(LikelihoodModule(model, lr=0.1), SeriesDataModule(y, batch_size=2))
    assert model(y).tolist() == pytest.approx(best.tolist(), abs=0.3)
    with pytest.raises(ValueError, match="does not say which series"):
        trainer(max_epochs=1).fit(LikelihoodModule(model), DataLoader(y, 4, shuffle=True))


def test_the_end_of_a_series_is_scored_given_its_past():
    y, model = autoregression(2, 20, [20, 10]), gm.nn.Structural("level")
    fitter = trainer(max_epochs=1)
    fitter.fit(LikelihoodModule(model), SeriesDataModule(y, validation=0.2, split="time"))
    terms = model.distribution().filter(y).log_likelihoods
    expected = -(terms[0, 16:].sum() + terms[1, 8:].sum()) / 6
    assert fitter.callback_metrics["val_loss"].item() == pytest.approx(expected.item(), rel=1e-10)


@pytest.mark.parametrize("options", [{"window": 5}, {"split": "time"}, {}])
def test_held_out_values_reach_neither_a_step_nor_a_scale(options):
    y = autoregression(5, 20)
    held = SeriesDataModule(y, validation=0.2, **options).val_dataloader()
    spoilt = y.where(~torch.isin(y, torch.cat(list(held))), 1e6)
    assert (spoilt == 1e6).sum() == 20
    states = []
    for values in (y, spoilt):
        module = LikelihoodModule(gm.nn.Structural("level"))
        trainer(max_epochs=2).fit(module, SeriesDataModule(values, validation=0.2, **options))
        assert module.model.initialized
        states.append(module.state_dict())
    torch.testing.assert_close(*states, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gm.nn.DeepState(2, period=4),
        lambda: gm.nn.GaussianProcess(gm.nn.Matern()),
        lambda: gm.nn.VAR(2),
        Mean,
    ],
)
def test_each_model_gets_a_table_as_it_takes_it(make):
    quarters = pd.period_range("2020Q1", periods=20, freq="Q", name="quarter")
    frame = pd.DataFrame(autoregression(2, 20)[..., 0].T, quarters, ["a", "b"])
    fitter = trainer(max_epochs=1, precision="32-true")
    fitter.fit(LikelihoodModule(make()), SeriesDataModule(frame, window=8, validation=4))
    assert fitter.callback_metrics["val_loss"].isfinite()


def test_a_forward_that_averages_is_refused():
    model = Mean()
    model.register_forward_hook(lambda *call: call[-1].mean())
    with pytest.raises(ValueError, match=r"each series, of shape \[7\].*got shape \[\]"):
        trainer(max_epochs=1).fit(LikelihoodModule(model), SeriesDataModule(RAGGED))
    with pytest.raises(TypeError, match="got the class Mean"):
        LikelihoodModule(Mean)


def test_a_new_model_of_ours_loads_float64_weights_unrounded(tmp_path):
    model, fitter = gm.nn.ARIMA(), trainer(max_epochs=1, precision="32-true")
    fitter.fit(LikelihoodModule(model), SeriesDataModule(1e8 + RAGGED.double()))
    fitter.save_checkpoint(tmp_path / "last.ckpt")
    loaded = LikelihoodModule.load_from_checkpoint(tmp_path / "last.ckpt", model=gm.nn.ARIMA())
    torch.testing.assert_close(loaded.model.estimates(), model.estimates(), rtol=0, atol=0)


def test_a_series_with_no_likelihood_is_left_out_of_training_but_not_of_validation():
    class Failing(torch.nn.Linear):
        def forward(self, y):
            return -(y - self.bias).square().sum((1, 2)).where(y[:, 0, 0] < 5, torch.nan)

    loader = torch.utils.data.DataLoader(torch.tensor([1.0, 3, 9]).double().view(3, 1, 1), 3)
    model, fitting = Failing(1, 1), trainer(max_epochs=1)
    torch.nn.init.zeros_(model.bias)
    with pytest.warns(UserWarning, match="leaves out series"):
        fitting.fit(LikelihoodModule(model, 0.25, optimizer=torch.optim.SGD), loader, loader)
    assert model.bias.item() == 1 and fitting.callback_metrics["loss"] == 5
    assert fitting.callback_metrics["val_loss"].isnan()
