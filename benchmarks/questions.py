"""How often a fit's answers are right, on simulated series whose parameters are fitted.

python benchmarks/questions.py [outliers totals regimes auto impact impact_on_counts impulses speed]
"""

import re
import sys
import time
import warnings

import numpy as np
import pandas as pd

import torchgm as gm
from torchgm.nn import VAR, DynamicFactor, MarkovSwitching, Structural


def walk(rng, size, std):
    return rng.normal(0, std, size).cumsum(1)


def long(**columns):
    """Arrays `[B, T]` as one table."""
    count, steps = columns["y"].shape
    keys = {"id": np.arange(count).repeat(steps), "t": np.tile(np.arange(steps), count)}
    return pd.DataFrame(keys | {name: x.ravel() for name, x in columns.items()})


def fit_each(table, model=Structural, *arguments, inputs=None, **options):
    built = model(*arguments, num_series=table.id.nunique(), **options)
    return gm.fit(built, table, id="id", time="t", inputs=inputs)


def outliers(rng, count=1000):
    """A level whose steps have a tenth of the noise's variance, as the Nile's do."""
    for steps in 100, 400:
        y = walk(rng, (count, steps), 0.1**0.5) + rng.normal(size=(count, steps))
        at = rng.integers(10, steps - 10, count)
        since = np.arange(steps) - at[:, None]
        for kind, added in {"clean": 0, "outlier": since == 0, "level": since >= 0}.items():
            found = fit_each(long(y=y + 6 * added), Structural, "level").outliers()
            if kind != "clean":
                found = found[(found.kind == kind) & (found.t == at[found.id.astype(int)])]
            print(f"{steps} steps, {kind}: a row for {found.id.nunique() / count:.1%}")


def report_total(name, fit, y):
    found, total = fit.total(12), y[:, -12:].sum(1)
    print(f"{name}: {((found['q0.1'] <= total) & (total <= found['q0.9'])).mean():.1%} in 80%")


def signals(rng, count, steps=132):
    season = 0.3 * np.sin(np.pi * (np.arange(steps) + rng.uniform(0, 12, (count, 1))) / 6)
    return 3 + walk(rng, (count, steps), 0.04) + season


def totals(rng, count=400):
    mean = np.exp(signals(rng, count))
    cases = {
        "gaussian": np.log(mean) + rng.normal(0, 0.1, mean.shape),
        "log": mean * rng.lognormal(0, 0.1, mean.shape),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.negative_binomial(20, 20 / (20 + mean)),
        "gamma": rng.gamma(50, mean / 50),
        "student_t": np.log(mean) + 0.1 * rng.standard_t(5, mean.shape),
    }
    for name, y in cases.items():
        options = {"log": True} if name == "log" else {"family": name}
        fit = fit_each(long(y=y[:, :-12]), Structural, "level", period=12, harmonics=1, **options)
        report_total(name, fit, y)


def regimes(rng, count=400):
    regime = (rng.random((count, 212)) < 0.08).cumsum(1) % 2
    y = 3 * regime + rng.normal(size=regime.shape)
    report_total("regimes", fit_each(long(y=y[:, :-12]), MarkovSwitching, 2, 0), y)


def auto(rng, count=300):
    signal = signals(rng, count)
    cases = {
        "additive": 100 * signal + rng.normal(0, 10, signal.shape),
        "multiplicative": np.exp(signal + rng.normal(0, 0.1, signal.shape)),
        "white noise": rng.normal(50, 5, signal.shape),
        "random walk": 100 + walk(rng, signal.shape, 1),
        "sparse counts": rng.poisson(np.exp(signal - 3.5)),
    }
    for name, y in cases.items():
        fit = gm.fit_auto(long(y=y[:, :-12]), 12, id="id", time="t", season=12)
        report_total(f"auto, {name}", fit, y)


def controlled(rng, count, steps, drift):
    control = 100 + walk(rng, (count, steps), 1)
    y = 1.2 * control + walk(rng, (count, steps), drift) + rng.normal(size=(count, steps))
    return long(y=y, control=control)


def report_impact(name, fit, table):
    last = fit.impact(table).groupby("id").tail(1)
    inside = (last["total_q0.025"] <= 0) & (last["total_q0.975"] >= 0)
    print(f"{name}: {1 - inside.mean():.1%} exclude zero")


def impact(rng, count=2000):
    for before, after in (70, 30), (300, 60):
        for trend, drift in (None, 0), ("level", 0), ("level", 0.1), ("level", 0.3):
            table = controlled(rng, count, before + after, drift)
            past = table[table.t < before]
            fit = fit_each(past, Structural, trend, input_dim=1, inputs="control")
            report_impact(f"{before} + {after} steps, {trend=}, {drift=}", fit, table)


def impact_on_counts(rng, count=200):
    control = rng.normal(0, 0.3, (count, 120))
    table = long(
        y=rng.poisson(np.exp(3 + control + walk(rng, control.shape, 0.04))), control=control
    )
    options = {"input_dim": 1, "inputs": "control", "family": "poisson"}
    fit = fit_each(table[table.t < 100], Structural, "level", **options)
    report_impact("100 + 20 counts", fit, table)


def impulses(rng, count=200, steps=200):
    ar, root, powers = np.array([[0.5, 0.2], [-0.3, 0.6]]), np.array([[1, 0], [0.5, 1]]), range(7)
    x, factor, loadings = (
        np.zeros((steps + 50, count, 2)),
        np.zeros((steps + 50, count)),
        [1, 2, -1],
    )
    for t in range(1, len(x)):
        x[t] = x[t - 1] @ ar.T + rng.normal(size=(count, 2)) @ root.T
        factor[t] = 0.7 * factor[t - 1] + rng.normal(size=count)
    cases = {
        VAR: (x, np.stack([(np.linalg.matrix_power(ar, h) @ root).T for h in powers], -1)),
        DynamicFactor: (
            factor[..., None] * loadings + rng.normal(size=(*factor.shape, 3)),
            np.outer(loadings, 0.7 ** np.array(powers)),
        ),
    }
    for model, (y, truth) in cases.items():
        fit = gm.fit(model(y.shape[2], num_series=count), y[50:].transpose(1, 0, 2))
        found, truth = fit.impulse_responses(6), np.tile(truth.ravel(), count)
        inside = (found["q0.025"] <= truth) & (truth <= found["q0.975"])
        each = inside[truth != 0].groupby([found.shock, found.column, found.step]).mean()
        print(f"{model.__name__}: {each.mean():.1%} in 95%, {each.min():.1%} to {each.max():.1%}")


def speed(rng):
    table = controlled(rng, 1, 1300, 0.1).drop(columns="id")
    for period in None, 7:
        for _ in range(2):  # the first may compile
            start = time.perf_counter()
            model = Structural("level", period=period, input_dim=1)
            gm.fit(model, table[:1000], time="t", inputs="control").impact(table)
        print(f"fit and impact, 1,300 rows, period {period}: {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gm.ConvergenceWarning)
    for job in sys.argv[1:] or re.search(r"\[(.*)\]", __doc__)[1].split():
        globals()[job](np.random.default_rng(0))
