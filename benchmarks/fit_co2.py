"""Time the fit of a structural model to the weekly CO2 series, beside statsmodels' fit.

python benchmarks/fit_co2.py
"""

import statistics
import time
import warnings

import pandas as pd
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchgm as gm
from torchgm._data import embedded

# The parameters of `Structural`, in statsmodels' order.
NAMES = ["noise.variance", "trend.level_variance", "trend.slope_variance", "seasonal.variance"]
PERIOD, HARMONICS, REPEATS = 365.25 / 7, 3, 5


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def fit_statsmodels(values, period, harmonics):
    """The variances that statsmodels finds with its defaults, less the work on standard errors."""
    season = {"period": period, "harmonics": harmonics}
    with warnings.catch_warnings(action="ignore"):
        model = UnobservedComponents(values, "local linear trend", freq_seasonal=[season])
        return model.fit(disp=False, return_params=True)


@torch.no_grad()
def score(model, variances, y):
    """The exact flat-prior log-likelihood at `variances`, `[..., 4]`. It changes `model`."""
    return model.assign(dict(zip(NAMES, torch.as_tensor(variances).unbind(-1), strict=True)))(y)


def main():
    values = pd.read_csv(embedded("co2"))["co2"].to_numpy(copy=True)

    def fit_torchgm():
        return gm.fit(gm.nn.Structural(period=PERIOD, harmonics=HARMONICS), values)

    fit_torchgm()  # compiles, or loads the compiled code
    ours, theirs = [], []
    for _ in range(REPEATS):
        seconds, fit = timed(fit_torchgm)
        ours.append(seconds)
        seconds, variances = timed(fit_statsmodels, values, PERIOD, HARMONICS)
        theirs.append(seconds)
    ours, theirs = statistics.median(ours), statistics.median(theirs)
    print(f"torchgm      {ours:6.3f} s   log-likelihood {fit.log_likelihood:.4f}   {fit.message}")
    reached = score(fit.model, variances, torch.from_numpy(values)[:, None])
    print(f"statsmodels  {theirs:6.3f} s   log-likelihood {reached:.4f}")
    print(f"ratio        {ours / theirs:6.3f}     (medians of {REPEATS})")


if __name__ == "__main__":
    main()
