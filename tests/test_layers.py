"""The shape of the package, read from its source. Lazy and type-only imports count too."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_algebra",
    "_engines",
    "_inference",
    "_linearized",
    "nn",
    "_data",
    "_reading",
    "_reports",
    "_fitting",
    "testing",
    "_forecasting",
    "lightning",
    "_training",
    "_cli",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "torchgm").rglob("*.py")
}


def imported_by(module):
    path = FILES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{source}.{alias.name}" if f"{source}.{alias.name}" in FILES else source


IMPORTS = {module: FILES.keys() & imported_by(module) for module in FILES}


def depth(module):
    """The place of a module's layer. The package's own `__init__` stands below them all."""
    return LAYERS.index(module.split(".")[1]) if "." in module else len(LAYERS)


def test_no_files_import_each_other_in_a_circle():
    assert "torchgm.nn._checks" in IMPORTS["torchgm.nn._base"]
    TopologicalSorter(IMPORTS).prepare()  # raises, and names the circle


def test_each_layer_imports_only_those_above_it():
    assert not [(a, b) for a, found in IMPORTS.items() for b in found if depth(b) > depth(a)]
