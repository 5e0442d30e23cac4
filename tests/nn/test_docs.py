"""The code on the pages about models runs, and does what they say."""

import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


def run(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL):
        exec(code, names)
    return names


def test_custom_models():
    names = run("custom-models.md")
    found = names["model"].estimates()
    assert found["adverts.retention"].item() == pytest.approx(0.7, abs=0.03)
    assert found["adverts.gain"].item() == pytest.approx(40, abs=2)
    assert names["sensors"].estimates()["bias"].tolist() == pytest.approx([5, 5, 5], abs=0.3)


def test_models():
    assert run("models.md")["ahead"].mean.shape == (12, 1)
