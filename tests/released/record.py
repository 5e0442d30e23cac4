"""Records what a release promises. Run it with that release first on the path::

PYTHONPATH=RELEASE python tests/released/record.py RELEASE tests/released/NAME
"""

import importlib.util
import inspect
import json
import sys
from pathlib import Path

import torch
import yaml

import torchgm as gm


def surface():
    """Each public name and member. Results have no public name, so they are reached by a call."""
    one = gm.LinearGaussian(torch.eye(1), torch.eye(1))
    ssm, y = gm.GaussMarkov(gm.Flat(1), one, one, "sequential"), torch.ones(3, 1)
    results = [ssm.smooth(y), ssm.filter(y), ssm.forecast(y, 1), ssm.future_likelihoods(y)]
    made = {type(x).__name__: x for x in results}
    named = {name: getattr(gm, name) for name in dir(gm)}
    named |= {f"nn.{name}": getattr(gm.nn, name) for name in gm.nn.__all__}
    if hasattr(gm, "Linearized"):
        counts = gm.GeneralizedLinear(torch.eye(1), lambda x: torch.distributions.Poisson(x.exp()))
        near = gm.Linearized(gm.Gaussian(torch.zeros(1), torch.eye(1)), one, counts)
        made |= {"ApproximatePosterior": near.smooth(y), "ApproximateForecast": near.forecast(y, 1)}
    if importlib.util.find_spec("torchgm.lightning"):
        lightning = importlib.import_module("torchgm.lightning")
        named |= {f"lightning.{name}": getattr(lightning, name) for name in lightning.__all__}
    found = dict(named)
    for name, owner in (named | made).items():
        if not (inspect.ismodule(owner) or inspect.isfunction(owner)):
            foreign = {*dir(torch.nn.Module), *dir(Exception)} - {"forward"}
            if name.startswith("lightning."):
                foreign = set(dir(owner)) - vars(owner).keys()  # the rest is Lightning's own
            members = [x for x in dir(owner) if not x.startswith("_") and x not in foreign]
            found |= {f"{name}.{x}": inspect.getattr_static(owner, x) for x in members}
    return found


def parameters(thing):
    """`[name, kind, default]` for each parameter, or None if `thing` is not called."""
    thing = getattr(thing, "__func__", thing)
    if not (
        inspect.isfunction(thing) or inspect.isclass(thing) and not issubclass(thing, Exception)
    ):
        return None
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(thing).parameters.values()
    ]


def settings(folder):
    """The value of each key in each config, without the text of the help."""

    def leaves(prefix, node):
        if not isinstance(node, dict) or not node:
            return {prefix: node}
        return {k: v for key in node for k, v in leaves(f"{prefix}.{key}", node[key]).items()}

    found = {}
    for path in sorted(folder.rglob("*.yaml")):
        found |= leaves(path.relative_to(folder).as_posix(), yaml.safe_load(path.read_text()))
    return {key: value for key, value in found.items() if ".hydra.help." not in key}


def modules():
    """One module of each family, with data and their log-likelihood."""
    from tests.nn.families import FAMILIES, sample, shaken

    kept = {}
    for name, make in (FAMILIES | {"deep": lambda: gm.nn.DeepState(2, period=4)}).items():
        model = make().double()
        y, inputs = sample(model, 2)
        if name == "deep":
            inputs = torch.cartesian_prod(torch.arange(2), torch.arange(30)).view(2, 30, 2).double()
        shaken(model, y, inputs)
        kept[name] = model, y, inputs, model(y, inputs=inputs).detach()
    return kept


if __name__ == "__main__":
    import fits

    release, out = map(Path, sys.argv[1:])
    out.mkdir(exist_ok=True)
    records = {
        "signatures": {name: parameters(thing) for name, thing in surface().items()},
        "settings": settings(release / "configs"),
    }
    for name, record in records.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        (out / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    torch.save(modules(), out / "modules.pt")
    fits.write(release, out / "fits.pkl.gz")
