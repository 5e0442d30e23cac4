"""What `SeriesDataModule` deals out. Values are their own positions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import Subset, TensorDataset

import torchgm as gm
from tests.lightning.models import Mean
from tests.lightning.support import trainer
from torchgm.lightning import LikelihoodModule, SeriesDataModule, _batches

Y = torch.arange(120.0).view(3, 40, 1)


def values(loader):
    found = torch.cat([batch.flatten() for batch in loader])
    return set(found[found.isfinite()].tolist())


@pytest.mark.parametrize("split", ["time", "series"])
@pytest.mark.parametrize("shape", [{}, {"window": 7}, {"window": 7, "stride": 2}, {"window": 99}])
def test_each_value_is_in_one_part_alone(shape, split):
    y = Y.clone()
    y[1, 20:], y[2, :10] = torch.nan, torch.nan
    data = SeriesDataModule(y, batch_size=2, validation=0.2, test=0.1, split=split, **shape)
    parts = [
        values(x()) for x in (data.train_dataloader, data.val_dataloader, data.test_dataloader)
    ]
    assert sum(map(len, parts)) == 90 and set.union(*parts) == values([y])
    assert values(data.predict_dataloader()) == values([y])
    if split == "time":  # each series' own end, and not its padding
        assert parts[2] == {36, 37, 38, 39, 58, 59, 117, 118, 119}


def test_windows_of_whole_data_have_no_padding_and_carry_their_inputs():
    data = SeriesDataModule(Y, window=16, batch_size=None, inputs=-Y, dt=torch.arange(40.0))
    (batch,) = data.train_dataloader()
    assert batch["y"][:3, 0, 0].tolist() == [0, 16, 24] and batch["y"].shape == (9, 16, 1)
    assert batch["inputs"].equal(-batch["y"]) and batch["dt"].equal(batch["y"][..., 0] % 40)


def test_a_table_with_uneven_times_gives_dt():
    frame = pd.DataFrame({"time": [0, 0.7, 1.1, 3.4, 3.9, 7.3, 8.45, 9.01], "x": range(8)})
    frame.to_csv("uneven.csv", index=False)
    (batch,) = SeriesDataModule("uneven.csv", time="time").train_dataloader()
    assert batch["dt"][0, 1:].tolist() == pytest.approx(frame.time.diff()[1:].tolist())


@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray, lambda x: x.astype(">i2")])
def test_a_mapped_file_gives_what_its_array_does_and_pickles_without_it(convert):
    y = torch.arange(30_000.0).view(3, -1, 2)
    np.save("y.npy", convert(y.numpy()))
    options = {"window": 500, "validation": 0.2}
    stored = pickle.dumps(SeriesDataModule("y.npy", **options))
    assert len(stored) < 10_000
    loaders = (x.train_dataloader() for x in (pickle.loads(stored), SeriesDataModule(y, **options)))
    assert all(one.equal(other) for one, other in zip(*loaders, strict=True))


def test_a_dataset_is_split_by_its_items_and_read_by_workers():
    data = SeriesDataModule(TensorDataset(Y, -Y), validation=1, num_workers=1)
    ((y, other),), ((held, _),) = data.train_dataloader(), data.val_dataloader()
    assert other.equal(-y) and values([y, held]) == values([Y]) and len(held) == 1


def test_a_dataset_of_unequal_lengths_is_padded():
    items = [{"dt": Y[0, :n, 0], "y": Y[1, :n].numpy(), "name": str(n)} for n in (2, 3)]
    (batch,) = SeriesDataModule(Subset(items, [0, 1])).train_dataloader()
    assert batch["y"][..., 0].nan_to_num(-1).tolist() == [[40, 41, -1], [40, 41, 42]]
    assert batch["dt"].tolist() == [[0, 1, 1], [0, 1, 2]] and batch["name"] == ["2", "3"]


@pytest.mark.parametrize("tabulated", [99, 1])
def test_each_item_is_dealt_once_an_epoch(tabulated, monkeypatch):
    monkeypatch.setattr(_batches, "_TABULATED", tabulated)
    loader = SeriesDataModule(torch.arange(22.0).view(22, 1, 1), batch_size=3).train_dataloader()
    shards = [loader.shards(3, rank, world_size=3) for rank in range(3)]
    for whole, *parts in zip(loader.shards(3), *shards, strict=True):
        dealt = np.concatenate([part.items[: part.counted] for part in parts])
        assert sorted(dealt) == sorted(whole.items) and len(dealt) in (2, 3)
    orders = [torch.cat(list(loader)).flatten().tolist() for _ in "12"]
    assert orders[0] != orders[1] and sorted(orders[0]) == sorted(orders[1]) == list(range(22))


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (Y, {"validation": 1.0}, "a share between 0 and 1, or a count"),
        (Y, {"validation": 3}, "nothing to train on: there are 3 series"),
        (Y[0], {"validation": 40}, "the longest series has 40 steps"),
        (Y, {"window": 0}, "window must be a whole number"),
        (Y, {"stride": 2}, "needs window"),
        (Y, {"windw": 2}, "windw= is not for an array"),
        (Y, {"inputs": Y[:, :9]}, "inputs must cover 40 steps"),
        (Y * torch.nan, {}, "all are NaN"),
        (TensorDataset(Y), {"window": 5}, "not for a Dataset"),
        (TensorDataset(Y), {"validation": TensorDataset(Y[:0])}, "given as validation is empty"),
    ],
)
def test_a_mistake_is_named(data, options, words):
    with pytest.raises(ValueError, match=words):
        SeriesDataModule(data, **options)


def val_loss(model, data, **options):
    module, data = LikelihoodModule(model), SeriesDataModule(data, **options)
    if not getattr(model, "initialized", True):
        trainer(max_epochs=0).fit(module, data)
    return trainer().validate(module, data, verbose=False)[0]["val_loss"]


TABLE = pd.DataFrame(
    np.random.default_rng(0).normal(size=(30, 3)) * [1, 100, 1e4],
    pd.date_range("2020-01", periods=30, freq="MS"),
    list("abc"),
)


def test_a_held_out_table_is_matched_by_the_names_of_its_series():
    model = gm.nn.Structural("level", num_series=3)
    same, moved = (val_loss(model, TABLE, validation=TABLE[list(x)]) for x in ("abc", "cab"))
    assert moved == pytest.approx(same)
    model = gm.nn.DeepState(3)
    whole = val_loss(model, TABLE, validation=TABLE)
    parts = [val_loss(model, TABLE, validation=TABLE[list(x)]) for x in ("ab", "bc", "ca")]
    assert np.mean(parts) == pytest.approx(whole)


@pytest.mark.parametrize("model", [gm.nn.VAR(3), Mean()])
def test_held_out_columns_in_another_order_are_refused(model):
    with pytest.raises(ValueError, match="columns are 'a', 'b'.* in that order"):
        val_loss(model, TABLE, validation=TABLE[list("cab")])
    named = val_loss(model, TABLE, validation=TABLE[list("cab")], columns=list("abc"))
    assert named == pytest.approx(val_loss(model, TABLE, validation=TABLE))


def test_the_columns_of_a_mapped_file_are_series_as_an_arrays_are(tmp_path):
    np.save(tmp_path / "wide.npy", TABLE.to_numpy())
    mapped, loaded = (
        val_loss(gm.nn.Structural("level", num_series=3), data, validation=5)
        for data in (tmp_path / "wide.npy", TABLE.to_numpy())
    )
    assert mapped == pytest.approx(loaded)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"window": 12}, "train items .* longer window"),
        ({"window": 20, "validation": 6}, "validation items .* hold out more"),
        ({"validation": 20}, "train items .* hold out less"),
    ],
)
def test_items_that_a_flat_prior_uses_up_are_refused(options, advice):
    with pytest.raises(ValueError, match=advice):
        val_loss(gm.nn.Structural(period=12), TABLE.a, **options)
