"""However often a model is applied, new data are matched to what it was trained on."""

import pickle
from pathlib import Path

import pandas as pd
import pytest

import torchgm as gm
from tests.released import fits
from torchgm._data import DataError
from torchgm._data.matching import match, outline, suit
from torchgm._reading import read

DATA = fits.shops()
STORED = fits.read(Path(fits.__file__).parent / "7208103/fits.pkl.gz")


def shops(names):
    return pd.concat([DATA[DATA.shop == name] for name in names])


def same(found, expected):
    pd.testing.assert_frame_equal(found.forecast(2), expected.forecast(2))


@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [
        *[("deep", *pair) for pair in [("c", "c"), ("c", "a"), ("cb", "abc"), ("bca", "c")]],
        *[(kind, "cb", "c") for kind in ("separate", "run", "auto")],
    ],
)
def test_a_second_apply_gives_what_one_gives(kind, first, second):
    fit = pickle.loads(STORED[kind]["fresh"])
    applied = pickle.loads(pickle.dumps(fit.apply(shops(first))))
    same(applied.apply(shops(second)), fit.apply(shops(second)))


def test_an_array_in_between_leaves_the_training_clock_and_options():
    fit = pickle.loads(STORED["log"]["fresh"])
    one = shops("a").drop(columns="shop")
    same(fit.apply(one.sales.to_numpy()).apply(one.assign(cost=1.5)), fit)


def test_a_part_of_the_training_data_keeps_its_numbers():
    """As does the panel in a release's pickle of an applied fit, which has no origin."""
    model = gm.nn.DeepState(3)
    part = suit(suit(read(DATA), model).select([2]).holdout(2), model)
    assert part.inputs[0, 0, 0] == 2
    assert match(model, outline(part), read(shops("c"), id="shop"), "fit")[1].inputs[0, 0, 0] == 2
    with pytest.raises(DataError, match="not trained on 'a'"):
        match(model, outline(part), read(shops("a"), id="shop"), "fit")


def test_a_setting_that_was_inherited_is_called_so():
    fit, data = pickle.loads(STORED["run"]["fresh"]), DATA.rename(columns={"sales": "units"})
    with pytest.raises(DataError, match="^columns= names 'sales'.*comes from the fit"):
        fit.apply(data)
    with pytest.raises(DataError, match=r"^columns= names 'cost', but .*'remark'\.$"):
        fit.apply(data, columns="cost")
