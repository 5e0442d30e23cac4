"""What the package says of itself is true."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import yaml

import torchgm as gm

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def names(requirements):
    return {re.match(r"[\w.-]+", x)[0].lower().replace("_", "-") for x in requirements}


def undeclared(folders, requirements):
    """The packages that the files import, and that no requirement names."""
    paths = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    found = set()
    for node in (x for path in paths for x in ast.walk(ast.parse(path.read_text("utf-8")))):
        if isinstance(node, ast.Import):
            found |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            found.add(node.module.partition(".")[0])
    own = {"torchgm", "tests", "examples", "benchmarks", *(path.stem for path in paths)}
    owners, declared = packages_distributions(), names(requirements)
    foreign = found - own - sys.stdlib_module_names
    return {module for module in foreign if not names(owners.get(module, [module])) & declared}


def test_the_citation_has_the_version_and_the_licence():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert (citation["version"], citation["license"]) == (gm.__version__, PROJECT["license"])


def test_every_import_is_declared():
    needed, extras = PROJECT["dependencies"], PROJECT["optional-dependencies"]
    assert not undeclared(["torchgm"], needed + extras["tourism"])
    assert not undeclared(["examples"], needed + extras["benchmarks"])
    assert not undeclared(["tests"], needed + extras["test"])
