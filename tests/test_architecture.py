"""Imports run one way, CVXPY's private names stay in the compat modules, and little is public."""

import ast
import importlib.util
import re
from graphlib import TopologicalSorter
from itertools import accumulate
from pathlib import Path
from types import ModuleType

import cvxpy as cp
import pytest

import geopg_cvx

ROOT = Path(geopg_cvx.__file__).parent
LAYERS = ("engine", "model", "strategy", "atoms", "analysis", "plugin")
PUBLIC = {
    "State", "UnsupportedProblemError", "analyze", "compare", "iterate", "linear_map", "minimize", "plot",
    "register_prox", "register_smooth", "register_solver", "solve_path",
}  # fmt: skip


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    """The full name of everything that a module imports, inside functions too."""
    package = ".".join(path.parent.relative_to(ROOT.parent).parts)
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    forbidden = [f"geopg_cvx.{above}" for above in LAYERS[LAYERS.index(layer) + 1 :]]
    forbidden += ["geopg_cvx.plot"] * (layer != "plugin")
    forbidden += ["geopg_cvx.compat_solvers"] * (layer != "plugin")
    if layer in ("engine", "model", "strategy"):
        forbidden += ["cvxpy", "geopg_cvx.compat"]
    found = [(path.name, name) for path in (ROOT / layer).rglob("*.py") for name in imports(path)]
    assert found
    assert not [(file, name) for file, name in found if name.startswith(tuple(forbidden))]


def test_the_import_graph_has_no_cycle():
    """An import also runs the packages above its module, unless the importer is already inside them."""
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.rglob("*.py")
    }

    def needs(module):
        for name in (each for each in imports(paths[module]) if each.startswith("geopg_cvx")):
            *packages, last = (each for each in accumulate(name.split("."), "{}.{}".format) if each in paths)
            yield last
            yield from (each for each in packages if not f"{module}.".startswith(f"{each}."))

    TopologicalSorter({module: set(needs(module)) for module in paths}).prepare()


def test_private_names_of_cvxpy_stay_in_compat():
    x = cp.Variable(2)
    samples = x, cp.Parameter(), cp.Constant(1), x[0], x >= 0, cp.huber(x), cp.Problem(cp.Minimize(0))
    private = {name for sample in samples for name in dir(sample) if re.match("_[a-z]", name)}
    private |= {"save_value", "save_dual_value"}
    inner_module = re.compile(r"cvxpy\.(?!(constraints|error)\.\w+$)\w+\.")
    found = []
    for path in set(ROOT.rglob("*.py")) - set(ROOT.glob("compat*.py")):
        found += [(path.name, name) for name in imports(path) if inner_module.match(name)]
        found += [
            (path.name, ast.unparse(node))
            for node in nodes(path)
            if isinstance(node, ast.Attribute) and node.attr in private and ast.unparse(node.value) != "self"
        ]
    assert not found


def test_the_public_names_are_the_promised_ones():
    assert set(geopg_cvx.__all__) == PUBLIC
    visible = {name for name, item in vars(geopg_cvx).items() if not isinstance(item, ModuleType)}
    assert {name for name in visible if not name.startswith("_")} <= PUBLIC


def written_fields(tree):
    """The attributes that are assigned, whole or by an index."""
    for node in ast.walk(tree):
        if isinstance(getattr(node, "ctx", None), ast.Store):
            while isinstance(node, ast.Subscript):
                node = node.value
            if isinstance(node, ast.Attribute):
                yield node


@pytest.mark.parametrize("folder", ["atoms", "analysis", "plot"])
def test_no_object_writes_the_fields_of_another(folder):
    found = [
        (path.name, ast.unparse(field))
        for path in (ROOT / folder).rglob("*.py")
        for field in written_fields(next(nodes(path)))
        if ast.unparse(field.value) != "self"
    ]
    assert not found


def test_atoms_do_not_change_once_built():
    found = [
        (path.name, ast.unparse(field))
        for path in (ROOT / "atoms").rglob("*.py")
        for node in nodes(path)
        if isinstance(node, ast.ClassDef) and node.bases
        for method in node.body
        if getattr(method, "name", None) != "__init__"
        for field in written_fields(method)
    ]
    assert not found
