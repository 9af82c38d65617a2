"""`prob.solve(solver="GEOPG")`, for libraries that pass only a solver's name."""

from collections.abc import Callable

from .. import compat_solvers
from .method import solve
from .write_back import SOLVER_NAME


class _RegisteringName(str):
    """A worker process never imports us, unless unpickling its task does."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Callable[[], str], tuple[()]]:
        return register_solver, ()


def register_solver() -> str:
    """Make ``solver="GEOPG"`` work like the name of a native solver.

    The name is then listed by ``cvxpy.installed_solvers()`` and allowed in ``solver_path``, but it is never
    CVXPY's default. This wraps two methods of ``cvxpy.Problem`` for the rest of the process. A second call
    does no harm.

    Returns
    -------
    str
        ``"GEOPG"``, as a string that registers the solver wherever it is unpickled. Unlike the literal, it
        also works in the worker processes of joblib and multiprocessing.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import geopg_cvx
    >>> GEOPG = geopg_cvx.register_solver()
    >>> x = cp.Variable(2)
    >>> prob = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + cp.norm1(x)))
    >>> print(f"{prob.solve(solver=GEOPG):.4f}", prob.solver_stats.solver_name)
    1.5000 GEOPG
    """
    compat_solvers.add_solver(SOLVER_NAME, solve)
    return _RegisteringName(SOLVER_NAME)
