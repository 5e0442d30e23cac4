"""Inputs of words, and inputs that are empty before a launch."""

import numpy as np
import pandas as pd
import pytest

import torchgm as gm
from tests.data.business import DAYS, level, noise
from torchgm._data import DataError
from torchgm._reading import read


@pytest.fixture
def offers():
    kinds = np.random.default_rng(0).choice(["", "", "Half price", "bundle"], 70)
    y = 50 + 20 * (kinds == "Half price") + 8 * (kinds == "bundle") + noise(70, 0.5)
    return pd.DataFrame({"date": DAYS, "y": np.r_[y[:64], [np.nan] * 6], "offer": kinds})


def test_an_input_of_words_has_an_effect_for_each_kind(offers):
    fit = gm.fit(level(input_dim=1), offers, inputs="offer")
    assert fit._panel.input_names == ("offer=bundle", "offer=Half price")
    np.testing.assert_allclose(fit.parameters["regression.coefficients"], [8, 20], atol=0.5)
    later = offers[offers.offer != "bundle"].assign(offer=offers.offer.str.upper())
    assert fit.apply(later)._panel.input_names == fit._panel.input_names
    with pytest.raises(DataError, match=r"'gift' is a kind that the model was not fitted to"):
        fit.apply(offers.replace("bundle", "gift"))


def test_a_kind_that_only_the_future_has_is_named(offers):
    offers.loc[67, "offer"] = "gift"
    with pytest.warns(UserWarning, match="'gift'"):
        fit = gm.fit(level(input_dim=1), offers, inputs="offer")
    assert len(fit.forecast()) == 3
    with pytest.raises(DataError, match="'gift'"):
        fit.forecast(6)


@pytest.mark.parametrize("before", [np.nan, 0])
def test_an_input_may_be_empty_before_a_launch(before):
    frame = pd.DataFrame({"date": DAYS[:9], "old": 5.0, "new": 3.0, "price": np.arange(9.0)})
    frame.loc[:2, ["new", "price"]] = before, np.nan
    for data in frame, frame.drop(columns="old"), frame[::-1]:
        assert read(data, inputs="price").inputs.flatten().tolist() == [3] * 4 + [4, 5, 6, 7, 8]
    frame.loc[5, "price"] = np.nan
    with pytest.raises(DataError, match=r"row 5 .* no input 'price'"):
        read(frame, inputs="price")
    assert read([np.nan, 1, 2], inputs=[np.nan, 4, 5]).inputs.flatten().tolist() == [4, 4, 5]


def test_yes_is_a_kind_among_other_words(offers):
    frame = offers.assign(offer=np.resize(["no", "yes", "maybe"], 70))
    assert read(frame, inputs="offer").input_names == ("offer=maybe", "offer=yes")
    with pytest.raises(DataError, match="out of inputs="):
        read(offers.assign(offer=np.resize(["1", "2", "3+"], 70)), inputs="offer")
