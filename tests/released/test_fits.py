"""A release's pickled fits open whole, and give what they gave."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import torchgm as gm
from tests.released import fits

STORED = {
    f"{path.parent.name}-{name}": stored
    for path in sorted(Path(__file__).parent.glob("*/fits.pkl.gz"))
    for name, stored in fits.read(path).items()
}


def test_every_kind_is_recorded():
    kinds = {stored["kind"] for stored in STORED.values()}
    assert kinds >= {"Fit", "AutoFit", "RunFit", "InexactFit", "AutoRunFit"}


@pytest.mark.parametrize("state", ["fresh", "used"])
@pytest.mark.parametrize("name", STORED)
def test_a_pickled_fit_opens_and_agrees(name, state):
    fit, then = pickle.loads(STORED[name][state]), STORED[name]["results"]
    assert isinstance(fit, gm.Fit)
    now = fits.results(fit)
    assert now.keys() >= then.keys()
    if isinstance(fit.model, gm.nn.Auto):  # it promises a good forecast, not one recipe
        assert now["forecast"]["date"] == then["forecast"]["date"]
        assert now["forecast"]["mean"] == pytest.approx(then["forecast"]["mean"], rel=0.3)
        assert np.all(np.array(now["forecast"]["std"]) > 0)
        then = {key: then[key] for key in ("parameters", "num_observations", "stop_reason")}
    for result, columns in then.items():
        # Standard errors come from differences of gradients.
        rel = 1e-4 if result in ("standard_errors", "parameter_table") else 1e-6
        for column, values in columns.items():
            if isinstance(values[0], float):
                values = pytest.approx(values, rel=rel, abs=1e-9, nan_ok=True)
            assert now[result][column] == values, (result, column)
    assert fit.message in str(fit)
    assert repr(fit).startswith("Fit(")
    assert fit.to_dict()["stop_reason"] == fit.stop_reason


@pytest.mark.parametrize("name", STORED)
def test_a_pickled_fit_takes_new_data_and_is_pickled_again(name):
    fit, data = pickle.loads(STORED[name]["fresh"]), fits.shops()
    last = fit.forecast(3)["mean"].to_numpy()[-3:]
    data = data[data.shop == "c"] if len(fit.residuals()) > 24 else data[:24].drop(columns="shop")
    again = pickle.loads(pickle.dumps(fit.apply(data)))
    assert again.forecast(3)["mean"].to_numpy() == pytest.approx(last, rel=1e-6)
