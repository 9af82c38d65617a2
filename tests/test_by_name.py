"""After `register_solver()`, the name GEOPG behaves like that of a native solver."""

import copy
import doctest
import pickle
import subprocess
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from sklearn.base import clone
from sklearn.linear_model import Ridge

import geopg_cvx
from geopg_cvx.plugin import by_name


@pytest.fixture(autouse=True)
def undo_registration(monkeypatch):
    """Other tests share this process."""
    for method in ("_solve", "get_problem_data"):
        monkeypatch.setattr(cp.Problem, method, getattr(cp.Problem, method))
    yield
    SOLVER_MAP_CONIC.pop("GEOPG", None)


@pytest.fixture
def name():
    return geopg_cvx.register_solver()


def lasso():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + cp.norm1(x)))


def integer_program():
    n = cp.Variable(integer=True)
    return cp.Problem(cp.Minimize(n), [n >= 0.5])


def in_fresh_process(code, given=b""):
    done = subprocess.run([sys.executable, "-c", code], input=given, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()


def test_the_import_alone_patches_nothing():
    in_fresh_process(
        "import cvxpy as cp\n"
        "before = dict(vars(cp.Problem)), cp.installed_solvers()\n"
        "import geopg_cvx\n"
        "assert before == (dict(vars(cp.Problem)), cp.installed_solvers())"
    )


def test_a_second_call_changes_nothing(name):
    before = dict(vars(cp.Problem)), dict(SOLVER_MAP_CONIC)
    assert geopg_cvx.register_solver() == name == "GEOPG"
    assert before == (dict(vars(cp.Problem)), SOLVER_MAP_CONIC)
    assert cp.installed_solvers().count("GEOPG") == 1


@pytest.mark.parametrize(
    "args, keywords",
    [
        ((), {"solver": "GEOPG"}),
        ((), {"solver": "geopg"}),
        (("GeoPG",), {}),
        ((), {"solver": "GEOPG", "method": "geopg"}),
        ((), {"solver_path": ["GEOPG", "CLARABEL"]}),
    ],
)
def test_spellings(name, args, keywords):
    problem = lasso()
    assert problem.solve(*args, **keywords) == pytest.approx(1.5)
    assert problem.solver_stats.solver_name == "GEOPG"


def test_positional_arguments_have_their_native_meaning(name, capsys):
    lasso().solve(name, True, False)
    assert not capsys.readouterr().out
    lasso().solve(name, False, True)
    assert "GeoPG" in capsys.readouterr().out
    with pytest.raises(TypeError, match="multiple values.*warm_start"):
        lasso().solve(name, False, warm_start=False)


def test_other_solvers_keep_their_arguments(name):
    problem = lasso()
    with warnings.catch_warnings(action="ignore"):
        problem.solve("CLARABEL", False, max_iter=1)
    assert (problem.solver_stats.solver_name, problem.solver_stats.num_iters) == ("CLARABEL", 1)
    assert problem.get_problem_data(solver="SCS")[1].solver.name() == "SCS"


def test_a_solver_path_passes_options(name):
    problem = lasso()
    problem.solve(solver_path=[(name, {"history": True}), "CLARABEL"])
    assert problem.solver_stats.extra_stats.history is not None


def test_a_refusal_moves_on_to_the_next_solver(name):
    problem = integer_program()
    with pytest.raises(geopg_cvx.UnsupportedProblemError):
        problem.solve(solver=name)
    assert problem.solve(solver_path=[(name, {"tol": 1e-6}), "SCIPY"]) == pytest.approx(1)
    assert problem.solver_stats.solver_name == "SCIPY"


def test_a_mode_moves_on_to_the_next_solver(name):
    x = cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x + 1 / x))
    assert problem.solve(solver_path=[name, "CLARABEL"], gp=True) == pytest.approx(2)


@pytest.mark.parametrize(
    "build",
    [
        lasso,
        integer_program,
        lambda: cp.Problem(cp.Minimize(1)),
        lambda: cp.Problem(cp.Minimize(0 * cp.Variable())),
        lambda: cp.Problem(cp.Minimize(cp.norm1(cp.Variable(2) - 1))),
        lambda: cp.Problem(cp.Minimize(cp.norm2(cp.Variable(2) - 1))),
        lambda: cp.Problem(cp.Maximize(cp.entr(cp.Variable()))),
        lambda: cp.Problem(cp.Minimize(cp.normNuc(cp.Variable((2, 2)) - np.eye(2)))),
        lambda: cp.Problem(cp.Minimize(cp.norm2(cp.Variable(2, integer=True) - 0.3))),
    ],
)
def test_the_default_choice_stays(build):
    def choice():
        try:
            with warnings.catch_warnings(action="ignore"):
                (problem := build()).solve()
        except cp.SolverError as error:
            return str(error)
        return problem.solver_stats.solver_name

    before = choice()
    geopg_cvx.register_solver()
    assert choice() == before != "GEOPG"


@pytest.mark.parametrize("fallback", ["GEOPG", "geopg"])
def test_we_are_not_our_own_fallback(name, fallback):
    with pytest.raises(ValueError, match="another solver, one of (?!.*GEOPG).*CLARABEL"):
        integer_program().solve(solver=name, fallback=fallback)


def test_a_fallback_by_name(name):
    with pytest.warns(UserWarning, match="Solving with SCIPY") as caught:
        assert integer_program().solve(solver=name, fallback="SCIPY") == pytest.approx(1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("args, keywords", [(("GEOPG",), {}), ((), {"solver": "geopg"})])
def test_there_is_no_problem_data(name, args, keywords):
    with pytest.raises(cp.SolverError, match="GEOPG.*no problem data"):
        lasso().get_problem_data(*args, **keywords)


@pytest.mark.slow
def test_copies_of_the_name_register_when_unpickled(name):
    copies = name, copy.copy(name), copy.deepcopy(name), clone(Ridge(solver=name)).solver
    (pickled,) = {pickle.dumps(each) for each in copies}
    in_fresh_process(
        "import pickle, sys, cvxpy as cp\n"
        "problem = cp.Problem(cp.Minimize(cp.square(cp.Variable() - 1)))\n"
        "problem.solve(solver=pickle.load(sys.stdin.buffer))\n"
        "assert problem.solver_stats.solver_name == 'GEOPG'",
        pickled,
    )


def test_the_docstring_runs():
    results = doctest.testmod(by_name)
    assert results.attempted and not results.failed
