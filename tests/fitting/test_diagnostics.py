import numpy as np
import pytest
import torch
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import breakvar_heteroskedasticity_test

from torchgm._reports.diagnostics import residual_checks


@pytest.mark.parametrize(("count", "season", "lags"), [(30, None, 6), (99, 4, 10), (200, 12, 24)])
def test_match_scipy_and_statsmodels_whatever_the_padding(count, season, lags):
    x = np.random.default_rng(count).standard_t(8, count)
    padded = torch.from_numpy(np.pad(x, (3, 50), constant_values=np.nan))
    found = {name: value.item() for name, value in residual_checks(padded, season).items()}
    expected = {
        "ljung_box": acorr_ljungbox(x, [lags]).iloc[0].tolist(),
        "jarque_bera": list(stats.jarque_bera(x)),
    }
    for name, pair in expected.items():
        assert [found[name], found[f"{name}_p"]] == pytest.approx(pair)
    ratio, p = tuple(breakvar_heteroskedasticity_test(x))[:2]
    assert found["variance_ratio"] == pytest.approx(ratio)
    assert found["variance_ratio_p"] == pytest.approx(p, abs=1e-3)  # theirs is an F test


def test_white_noise_with_gaps_is_rejected_one_time_in_twenty():
    rng = np.random.default_rng(0)
    x = np.where(rng.random((2000, 400)) < 0.4, np.nan, rng.normal(size=(2000, 400)))
    checks = residual_checks(torch.from_numpy(x))
    for name in ["ljung_box_p", "jarque_bera_p", "variance_ratio_p"]:
        assert 0.03 < (checks[name] < 0.05).double().mean() < 0.07


def test_too_few_residuals_give_no_verdict():
    checks = residual_checks(torch.tensor([[1.0, -2.0, 0.5], [torch.nan] * 3]))
    assert checks["count"].tolist() == [3, 0]
    assert checks["ljung_box_p"].isnan().all() and checks["jarque_bera_p"].isnan().all()
