"""The private names behind `solver=`, in CVXPY and in the libraries that copy its list of solvers.

A custom `Solver` sees only conic matrices, and we need the expression tree. So `Problem._solve` is wrapped.
"""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, NoReturn

import cvxpy as cp
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC


class _Listing(ConicSolver):
    """What `installed_solvers()` finds. Defaults come from lists made at CVXPY's import, which lack it."""

    SUPPORTED_CONSTRAINTS: list[type] = []

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def name(self) -> str:
        return self._name

    def import_solver(self) -> None:
        pass

    def refuse(self, *args: Any, **keywords: Any) -> NoReturn:
        raise cp.SolverError(
            f"{self._name} reads the expressions themselves, so it has no problem data. "
            "Call solve(), or geopg_cvx.analyze(problem) to see what it would solve."
        )

    apply = invert = solve_via_data = cite = refuse


def add_solver(name: str, solve: Callable[..., Any]) -> None:
    """Send `problem.solve(solver=name)` to `solve(problem, **keywords)`."""
    if name not in SOLVER_MAP_CONIC:
        SOLVER_MAP_CONIC[name] = listing = _Listing(name)
        cp.Problem._solve = _diverted(cp.Problem._solve, name, solve)
        cp.Problem.get_problem_data = _diverted(cp.Problem.get_problem_data, name, listing.refuse)
    _add_to_copied_lists(name)


def _diverted(native: Callable[..., Any], name: str, ours: Callable[..., Any]) -> Callable[..., Any]:
    """A method whose first argument is the solver. The order of the others differs between releases."""
    signature = inspect.signature(native)

    @wraps(native)
    def method(problem: cp.Problem, /, *args: Any, **keywords: Any) -> Any:
        solver = args[0] if args else keywords.get("solver")
        if not isinstance(solver, str) or solver.upper() != name:
            return native(problem, *args, **keywords)
        _, *positional = signature.bind_partial(problem, *args).arguments.items()
        return ours(problem, **dict(positional), **keywords)

    return method


def _add_to_copied_lists(name: str) -> None:
    """These libraries copy `installed_solvers()` on import, which a worker does before it unpickles the name.

    One that is not imported yet will find the name itself. One that has changed must not break the rest.
    """
    with suppress(LookupError, AttributeError):
        names = sys.modules["skfolio.optimization.convex._base"].INSTALLED_SOLVERS
        if name not in names:
            names.append(name)
    with suppress(LookupError, AttributeError):
        sys.modules["sparselm.model._base"].CVXRegressor._parameter_constraints["solver"][0].options.add(name)
