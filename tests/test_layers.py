"""The shape of the package, read from its source. Lazy and type-only imports count too."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from itertools import product
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_algebra",
    "_engines",
    "_inference",
    "_linearized",
    "_regimes",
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
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in FILES.items()}


def imports_of(module, tree):
    """`(source, name)` for each import. A plain `import source` has no name."""
    is_folder = module in FILES and FILES[module].stem == "__init__"
    package = module if is_folder else module.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((source, alias.name) for alias in node.names)


def imported_by(module):
    for source, name in imports_of(module, TREES[module]):
        yield f"{source}.{name}" if f"{source}.{name}" in FILES else source


IMPORTS = {module: FILES.keys() & imported_by(module) for module in FILES}


def depth(module):
    """The place of a module's layer. The package's own `__init__` stands below them all."""
    return LAYERS.index(module.split(".")[1]) if "." in module else len(LAYERS)


def test_no_files_import_each_other_in_a_circle():
    assert "torchgm.nn._checks" in IMPORTS["torchgm.nn._base"]
    TopologicalSorter(IMPORTS).prepare()  # raises, and names the circle


def test_each_layer_imports_only_those_above_it():
    assert not [(a, b) for a, found in IMPORTS.items() for b in found if depth(b) > depth(a)]


CORE = "_engines _inference _linearized _regimes"
# Private names, and the other packages that may use them. Most are members of public classes,
# where a plain name would be a promise to users.
SHARED = {
    # A law's tensors and its checks, which are what the numerical core works on.
    "_parts _noise _is_diagonal _compressed _require_proper _require_gaussian": CORE,
    # The search for a mode smooths in its inner loop, without the copies that a user gets.
    "_request": "_linearized",
    # A run reports and overrides how its SeriesDataModule divides the data.
    "_by _divide _parts _shares": "_training",
    # A fit hides forecasts that rest on a start alone, unless the user froze that start.
    "_any_frozen": "_fitting",
    # A plot draws a family's values in that family's own way.
    "_family": "_reports",
}


def package_of(module):
    return module.split(".")[1] if "." in module else ""


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_in(tree):
    """The names that a file gives to functions, classes, fields, slots and attributes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield from [node.attr] * (ast.unparse(node.value) in ("self", "cls"))


def used_in(tree):
    """The attributes that a file reads or sets, as in `x.name` or `getattr(x, "name")`.

    What a class inherits is its own, and a named tuple's members are public.
    """
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            if ast.unparse(node.value) not in ("self", "super()") and node.attr != "_fields":
                yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            yield from (x.value for x in node.args[1:2] if isinstance(x, ast.Constant))


def trespasses(trees):
    """`(file, name)` for each use of a private name that only other packages define."""
    owners = defaultdict(set)
    for module, tree in trees.items():
        for name in defined_in(tree):
            owners[name].add(package_of(module))
    for module, tree in trees.items():
        for name in filter(is_private, set(used_in(tree)) & owners.keys()):
            if package_of(module) not in owners[name]:
                yield module, name
        for source, name in imports_of(module, tree):
            foreign = source in trees and package_of(source) != package_of(module)
            if foreign and is_private(name) and f"{source}.{name}" not in trees:
                yield module, name


def asks_who_wrote(tree):
    """Code that reads the MRO, tests a `__module__`, or compares one method with another."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute | ast.Compare):
            text = ast.unparse(node)
            if re.search(ASKING[type(node)], text):
                yield text


ASKING = {
    ast.Attribute: r"\.(__mro__|mro|getmro|__func__|__module__\.\w+)$",
    ast.Compare: r"__module__|^(getattr\()?type\(.*\)(\.[a-z_]\w*(?<!__)|, .*\)) is ",
}


def test_no_package_uses_private_names_of_another():
    allowed = {pair for x, users in SHARED.items() for pair in product(users.split(), x.split())}
    found = sorted(set(trespasses(TREES)))
    assert not [
        (module, name) for module, name in found if (package_of(module), name) not in allowed
    ]


def test_no_code_asks_who_wrote_a_method():
    assert not [(module, text) for module, tree in TREES.items() for text in asks_who_wrote(tree)]


def test_those_checks_see_what_they_look_for():
    owner = "def _helper(): ...\nclass A:\n    def f(self): self._a = self._b = self._c = 1"
    user = "from torchgm.nn.a import _helper\nx._a, getattr(x, '_b'), x._asdict(), x.f"
    trees = {"torchgm.nn.a": ast.parse(owner), "torchgm._cli.b": ast.parse(user)}
    assert {name for _, name in trespasses(trees)} == {"_helper", "_a", "_b"}
    for code in ("f.__module__.startswith('a')", "type(x).__mro__", "type(x).forward is not A.f"):
        assert list(asks_who_wrote(ast.parse(code)))
