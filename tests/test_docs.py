"""The code in the README and the docs runs, and does what they say."""

import re
from pathlib import Path

import pytest

import torchgm as gm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(code, names)
    return names


def test_readme():
    names = run("README.md")
    assert names["Phi"].grad.isfinite().all() and names["Phi"].grad.any()


def test_method():
    assert run("docs/method.md")["estimate"].mean.tolist() == pytest.approx([0, 1], abs=1e-3)


def test_conventions():
    assert run("docs/conventions.md")["x"].shape == (5, 30, 3)


def test_fitting():
    names = run("docs/fitting.md")
    assert names["fit"].converged and names["fits"].converged and len(names["ahead"]) == 12


def test_questions(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    run("docs/questions.md")
    text, printed = (ROOT / "docs/questions.md").read_text("utf-8"), capsys.readouterr().out
    shown = " ".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL))
    assert printed.split() == shown.split()


def test_auto():
    names = run("docs/auto.md")
    assert len(names["ahead"]) == 12 and names["fit"].series.leader.item().startswith("log_")


def test_regimes():
    names = run("docs/regimes.md")
    assert ((names["wild"] > 0.5) == names["regimes"]).float().mean() > 0.85


def test_models():
    assert run("docs/models.md")["ahead"].mean.shape == (12, 1)


def test_custom_models():
    names = run("docs/custom-models.md")
    found = names["model"].estimates()
    assert found["adverts.retention"].item() == pytest.approx(0.7, abs=0.03)
    assert found["adverts.gain"].item() == pytest.approx(40, abs=2)
    assert names["sensors"].estimates()["bias"].tolist() == pytest.approx([5, 5, 5], abs=0.3)


def test_lightning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("docs/lightning.md")["best"].best_model_score < 0.6


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert not [name for name in [*dir(gm), *gm.nn.__all__] if not re.search(rf"\b{name}\b", text)]
    generated = re.findall(r"auto\w+:: (\w+)", (ROOT / "docs/reference.rst").read_text("utf-8"))
    assert set(dir(gm)) - set(generated) == {"nn", "testing"}  # which are documented whole


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]
