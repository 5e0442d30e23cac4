"""`gm.fit` needs only `forward`, and claims no more than is known of it."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchgm as gm
from tests.fitting import own

Y = own.two_regimes()


def hamilton(low, high, odds, variance):
    """The same likelihood as a product of matrices."""
    stay, row = 1 / (1 + np.exp(-odds)), np.full(2, 0.5)
    for y in Y:
        row = row * norm.pdf(y, [low, high], variance**0.5) @ [[stay, 1 - stay], [1 - stay, stay]]
    return np.log(row.sum())


def test_a_forward_alone_gets_estimates_and_standard_errors():
    fit = gm.fit(own.Hamilton(), Y)
    table = fit.parameter_table()
    at, steps = table.estimate.to_numpy(), 1e-3 * np.eye(4)
    assert fit.converged and fit.log_likelihood == pytest.approx(hamilton(*at))
    assert fit.aic == pytest.approx(8 - 2 * hamilton(*at))

    def slope(x, step):
        return hamilton(*x + step) - hamilton(*x - step)

    hessian = [[(slope(at + a, b) - slope(at - a, b)) / -4e-6 for a in steps] for b in steps]
    expected = np.linalg.inv(hessian).diagonal() ** 0.5
    assert table.standard_error.to_numpy() == pytest.approx(expected, rel=1e-4)
    assert "Skipping forecast, smoothed, components, residuals: Hamilton" in str(fit)
    assert type(fit.stop_reason) is type(fit.to_dict()["stop_reason"]) is str
    with pytest.raises(NotImplementedError, match="distribution"):
        fit.forecast(1)


def test_a_law_of_ones_own_gives_what_it_has_members_for():
    fit = gm.fit(own.OwnLaw(), Y)
    errors = [Y.std() / len(Y) ** 0.5, Y.var() * (2 / len(Y)) ** 0.5]
    table = fit.parameter_table()
    assert table.estimate.tolist() == pytest.approx([Y.mean(), Y.var()], rel=1e-4)
    assert table.standard_error.tolist() == pytest.approx(errors, rel=1e-4)
    assert fit.residuals().residual.to_numpy() == pytest.approx((Y - Y.mean()) / Y.std(), abs=1e-4)
    assert "has no forecast()" in str(fit) and "Ljung-Box" in str(fit)


@pytest.mark.parametrize("kind", [own.Plain, own.Declaring])
def test_a_plain_module_is_fitted_without_dropout_and_gets_its_mode_back(kind):
    model = kind()
    fit = gm.fit(model, Y)
    assert fit.converged and model.training and model.dropout.training
    assert model.mean.item() == fit.model.mean.item() == pytest.approx(Y.mean())
    expected = np.nan if kind is own.Plain else len(Y) ** -0.5
    assert fit.standard_errors["mean"].item() == pytest.approx(expected, nan_ok=True)
    assert ("AIC" in str(fit)) == (kind is own.Declaring)
    assert f"{kind.__name__} has no forecast(), signal()" in str(fit.apply(Y[:50]))


def test_a_penalised_forward_gets_no_criteria_however_it_is_applied():
    fit, plain = gm.fit(own.Penalised("level"), Y), gm.fit(gm.nn.Structural("level"), Y)
    for found in fit, fit.apply(Y), pickle.loads(pickle.dumps(fit.apply(Y).apply(Y))):
        assert np.isnan([found.log_likelihood, found.aic, found.bic]).all()
        assert found.to_dict()["aic"] is None and "AIC" not in str(found) + repr(found)
        assert found.parameter_table().standard_error.isna().all()
        assert found.forecast(2)["std"].tolist() == pytest.approx(plain.forecast(2)["std"], 1e-4)


def test_an_additive_model_may_build_a_linearized():
    fit = gm.fit(own.Bent("level"), Y[:40])
    assert fit.converged and "is approximate" in str(fit)
    assert fit.parameter_table().standard_error.gt(0).all()
    assert fit.forecast(2)["std"].gt(0).all() and len(fit.smooth()) == 40


def test_fits_in_threads_leave_no_trace():
    def forecast(y):
        return gm.fit_auto(y).forecast(2)["mean"].tolist()

    data = [Y[:30], Y[30:60], Y[60:90]]
    alone = list(map(forecast, data))
    filters, state = warnings.filters, (list(warnings.filters), torch.get_rng_state().tolist())
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(forecast, data)) == alone
    assert warnings.filters is filters and state == (filters, torch.get_rng_state().tolist())


class Averaged(own.Hamilton):
    def forward(self, y, **given):
        return super().forward(y, **given).mean()


@pytest.mark.parametrize("series", [1, 3])
def test_a_forward_must_keep_the_series_apart(series):
    with pytest.raises(ValueError, match=rf"one value for each series, \[{series}\]; got shape"):
        gm.fit(Averaged(), np.tile(Y[:, None], (series, 1, 1)))


def test_a_hook_that_changes_the_objective_costs_the_criteria():
    model = gm.nn.Structural(trend="level")
    model.register_forward_hook(lambda module, arguments, value: value - 1)
    text = str(gm.fit(model, Y))
    assert "AIC" not in text and "if it transforms the data, forecast()" in text


class LeakyGaps(gm.nn.StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.centre = gm.nn.Real()

    def forward(self, y, *, inputs=None, dt=None):
        return -(y - self.centre()).square().nansum((-2, -1))


class NoKeywords(LeakyGaps):
    def forward(self, y):
        return super().forward(y)


@pytest.mark.parametrize("kind, fault", [(LeakyGaps, "reach the gradient"), (NoKeywords, "inputs")])
def test_check_model_finds_what_a_fit_would_meet(kind, fault):
    with pytest.raises(AssertionError, match=fault):
        gm.testing.check_model(kind(), torch.tensor(Y[:20, None]))
