"""What worked under a release still works: its calls, its config keys and its pickled modules."""

import json
from pathlib import Path

import pytest
import torch

from tests.released import record

HERE = Path(__file__).parent
RELEASES = [path.parent for path in sorted(HERE.glob("*/signatures.json"))]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Only a model's methods make these, from arguments that no user can build.
RESULTS = ("Filter", "Forecast", "Posterior", "ApproximatePosterior", "ApproximateForecast")

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def accepts(now, then):
    """Whether each call that fitted `then` fits `now`, and means the same."""
    now = [[*x[:2], None] if [*x[:2], None] in then else x for x in now]  # it may gain a default
    positional = [x for x in then if x[1] in POSITIONAL]
    added = [x for x in now if x not in then]
    return (
        now[: len(positional)] == positional
        and all(x in now for x in then)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def test_every_call_still_fits(release):
    now = {name: record.parameters(thing) for name, thing in record.surface().items()}
    then = json.loads((release / "signatures.json").read_text())
    assert not then.keys() - now.keys()
    calls = {name: x for name, x in then.items() if x is not None and name not in RESULTS}
    assert not [name for name, x in calls.items() if not accepts(now[name], x)]


def test_every_setting_keeps_its_default(release):
    now = record.settings(HERE.parents[1] / "configs")
    then = json.loads((release / "settings.json").read_text())
    assert {key: now.get(key, "missing") for key in then} == then


def test_pickled_modules_open_and_agree(release):
    stored = torch.load(release / "modules.pt", weights_only=False)
    for name, (model, y, inputs, value) in stored.items():
        found = model(y, inputs=inputs)
        assert torch.allclose(found, value, rtol=1e-9, atol=0), name
        found.sum().backward()
        gradients = [x.grad for x in model.parameters() if x.requires_grad and x.numel()]
        assert all(x is not None and x.isfinite().all() for x in gradients), name
        assert any(x.any() for x in gradients), name
        ahead = None if inputs is None else torch.cat([inputs, inputs[:, :2]], 1)
        assert model.forecast(y, 2, inputs=ahead).observations.mean.isfinite().all(), name
