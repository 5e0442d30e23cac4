"""Kinds of ordinary series, each with many futures of one past, so that its true law is known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

YEAR = 365.25
DECEMBER = np.array([80, 70, 90, 95, 100, 100, 95, 90, 100, 120, 200, 400.0])
WEEK = np.array([1.0, 0.9, 0.9, 1.0, 1.2, 1.6, 0.6])


class Kind(NamedTuple):
    """`draw(t, z)` makes paths from normal noise `[paths, steps]`. The future starts at `t = 0`."""

    length: int
    draw: Callable[[np.ndarray, np.ndarray], np.ndarray]


def law(family, z, *arguments):
    return getattr(stats, family).ppf(stats.norm.cdf(z), *arguments)


def wave(t, period=12, size=0.3):
    return 1 + size * np.sin(2 * np.pi * t / period)


def ar(z, coefficient):
    return signal.lfilter([1], [1, -coefficient], z)


def sales(t, z, noise=0.05):
    return 200 * wave(t) * np.exp(noise * z)


def lumps(z, chance, size):
    share = (stats.norm.cdf(z) - 1 + chance).clip(0) / chance
    return size * stats.gamma.ppf(share, 2) / 2


PLAIN = {
    "eight_values": Kind(8, lambda t, z: 50 + 5 * z),
    "short_line": Kind(10, lambda t, z: 100 + 4 * t + 3 * z),
    "noise": Kind(100, lambda t, z: z),
    "walk": Kind(80, lambda t, z: 100 + z.cumsum(1)),
    "drift": Kind(40, lambda t, z: 100 + (1 + z).cumsum(1)),
    "price": Kind(250, lambda t, z: 30 * np.exp(0.02 * z.cumsum(1))),
    "returning": Kind(150, lambda t, z: 10 + ar(z, 0.8)),
    "heavy_tails": Kind(120, lambda t, z: law("t", z, 4)),
    "counts": Kind(60, lambda t, z: law("poisson", z, 5)),
    "skewed": Kind(50, lambda t, z: 10 * np.exp(z)),
    "steady_growth": Kind(30, lambda t, z: 1000 * 1.1**t * np.exp(0.03 * z)),
    "decay": Kind(30, lambda t, z: 50 * 0.92**t * np.exp(0.05 * z)),
    "plateau": Kind(14, lambda t, z: 1000 / (1 + np.exp(-(t + 6.3) / 1.4)) * np.exp(0.05 * z)),
    "old_plateau": Kind(40, lambda t, z: 1000 / (1 + np.exp(-(t + 24) / 3)) * np.exp(0.05 * z)),
    "step_up": Kind(50, lambda t, z: 100 + 60 * (t >= -10) + 4 * z),
    "first_spike": Kind(30, lambda t, z: (100 + 5 * z) * np.where(t == -30, 30, 1)),
    "two_spikes": Kind(40, lambda t, z: 100 + 5 * z + 2000 * np.isin(t, [-6, -5])),
    "negative": Kind(60, lambda t, z: -500 - 2 * t + 10 * z),
}
MONTHLY = {
    "seasonal": Kind(72, sales),
    "growing": Kind(96, lambda t, z: sales(t, z) * np.exp(0.01 * t)),
    "additive": Kind(60, lambda t, z: 100 * wave(t) + 0.5 * t + 4 * z),
    "temperature": Kind(120, lambda t, z: 40 * wave(t) - 32 + 2 * z),
    "erratic": Kind(24, lambda t, z: law("gamma", z, 1.5, 0, 60).round() + 1),
    "level_drop": Kind(60, lambda t, z: sales(t, z, 0.04) * np.where(t >= -6, 0.3, 1)),
    "level_rise": Kind(60, lambda t, z: sales(t, z, 0.08) * np.where(t >= -9, 2.5, 1)),
    "discontinued": Kind(60, lambda t, z: sales(t, z).round() * (t < -18)),
    "leading_zeros": Kind(72, lambda t, z: sales(t, z).round() * (t >= -48)),
    "out_of_stock": Kind(60, lambda t, z: sales(t, z).round() * ~np.isin(t, range(-20, -16))),
    "shut_in_winter": Kind(60, lambda t, z: sales(t, z) * (t % 12 < 8)),
    "short_season": Kind(23, lambda t, z: DECEMBER[(t - 1) % 12] + 4 * z),
    "sparse": Kind(48, lambda t, z: law("poisson", z, 0.4)),
    "lumpy": Kind(60, lambda t, z: np.ceil(lumps(z, 0.3, 20))),
    "fractional_demand": Kind(60, lambda t, z: lumps(z, 0.3, 2.5)),
    "gappy": Kind(72, lambda t, z: np.where((t < -1) & (t % 5 == 0), np.nan, sales(t, z))),
}
DAILY = {
    "weekly": Kind(120, lambda t, z: 500 * WEEK[t % 7] * np.exp(0.1 * z)),
    "closed_days": Kind(200, lambda t, z: (800 * np.exp(0.1 * z)).round() * (t % 7 != 6)),
    "small_counts": Kind(150, lambda t, z: law("poisson", z, 1.5 * WEEK[t % 7] ** 2)),
    "three_weeks": Kind(21, lambda t, z: 500 * WEEK[t % 7] * np.exp(0.1 * z)),
}
YEARS_OF_DAYS = {
    "four_years": Kind(1500, lambda t, z: WEEK[t % 7] * wave(t, YEAR) * (90 + 5 * ar(z, 0.6))),
    "twenty_months": Kind(600, lambda t, z: 20 * WEEK[t % 7] + 100 * wave(t, YEAR) + 5 * z),
}
WEEKLY = {
    "week_51": Kind(200, lambda t, z: 100 + 200 * ((t - 5) % (YEAR / 7) < 1) + 5 * z),
}
# The seasons, a short and a long horizon, and the kinds.
ZOO = [
    (None, (3, 12), PLAIN),
    (12, (3, 24), MONTHLY),
    (7, (7, 90), DAILY),
    ([7, YEAR], (14, 365), YEARS_OF_DAYS),
    (YEAR / 7, (8, 52), WEEKLY),
]


def sample(kinds, horizon, seeds, paths=200):
    """A table of pasts that end together, and their futures, `[series, paths, horizon]`."""
    pasts, futures = {}, []
    for number, (name, (length, draw)) in enumerate(kinds.items()):
        for seed in seeds:
            rng = np.random.default_rng([seed, number, length])
            past = np.tile(rng.normal(size=length), (paths, 1))
            z = np.hstack([past, rng.normal(size=(paths, horizon))])
            y = draw(np.arange(-length, horizon), z)
            pasts[f"{name} {seed}"] = pd.Series(y[0, :length], range(-length, 0))
            futures.append(y[:, length:])
    return pd.DataFrame(pasts).sort_index().reset_index(drop=True), np.stack(futures)
