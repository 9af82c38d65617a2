"""CVXPY turns classes into functions from release to release, and we dispatch on classes."""

import ast
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import pytest

import geopg_cvx
from geopg_cvx import compat

ROOT = Path(geopg_cvx.__file__).parent


def test_every_atom_that_the_source_names_is_a_class():
    """A function in its place would match no node, and say nothing."""
    nodes = [node for path in ROOT.rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = {
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "cp" and node not in called
    }
    atoms = {name for name in names if getattr(getattr(cp, name), "__module__", "").startswith("cvxpy.atoms")}
    assert {"abs", "kron", "MatrixFrac"} <= atoms
    assert not [name for name in atoms if not isinstance(getattr(cp, name), type)]


def test_every_family_of_classes_is_found():
    families = {name: item for name, item in vars(compat).items() if name.isupper() and type(item) is tuple}
    assert "HUBER" in families and all(families.values())


HUBER_AS_A_FUNCTION = """
import sys
import cvxpy as cp

module = sys.modules["cvxpy.atoms.elementwise.huber"]
if isinstance(cp.huber, type):
    module.HuberAtom = type("HuberAtom", (cp.huber,), {})
    module.HuberAtom.__init__ = lambda self, x, M: (
        setattr(self, "M", self.cast_to_const(M)) or module.Elementwise.__init__(self, x)
    )
    module.HuberAtom.validate_arguments = lambda self: None
    cp.huber = module.huber = lambda x, M=1: module.HuberAtom(x, M)

import geopg_cvx

x, M = cp.Variable(), cp.Parameter(nonneg=True)
for problem in (
    cp.Problem(cp.Minimize(cp.huber(x - 10, M) + x**2)),
    cp.Problem(cp.Maximize(x), [cp.huber(x, M) <= 8]),
):
    for M.value in 1, 2:
        problem.solve(method="geopg")
        print(x.value)
"""


def test_huber_may_be_a_function():
    run = subprocess.run([sys.executable, "-c", HUBER_AS_A_FUNCTION], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert [float(line) for line in run.stdout.split()] == pytest.approx([1, 2, 4.5, 3])
