"""The geometric proximal gradient method for CVXPY: `import geopg_cvx`, then `prob.solve(method="geopg")`."""

import cvxpy as _cp

from . import plot
from .analysis.linear_map import linear_map
from .analysis.refusal import UnsupportedProblemError
from .atoms.custom import register_prox, register_smooth
from .engine.state import State
from .plugin.by_name import register_solver
from .plugin.compare import compare
from .plugin.inspection import analyze, iterate
from .plugin.method import solve as _solve
from .plugin.minimize import minimize
from .plugin.path import solve_path

__version__ = "0.1.0"

__all__ = [
    "State",
    "UnsupportedProblemError",
    "analyze",
    "compare",
    "iterate",
    "linear_map",
    "minimize",
    "plot",
    "register_prox",
    "register_smooth",
    "register_solver",
    "solve_path",
]

_cp.Problem.register_solve("geopg", _solve)
