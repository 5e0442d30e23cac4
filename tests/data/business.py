"""What the tests of calendars, holidays and inputs share."""

import numpy as np
import pandas as pd

import torchgm as gm

SUMS = {"frequency": "daily", "duplicates": "sum"}


def noise(size, std=1.0, seed=0):
    return np.random.default_rng(seed).normal(0, std, size)


def noted(panel, text):
    return any(text in note for note in panel.notes)


def level(**arguments):
    return gm.nn.Structural("level", **arguments)


DAYS = pd.date_range("2024-01-01", periods=70)
