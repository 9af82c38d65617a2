"""Figures of the method. Drawing needs matplotlib, from the `plot` extra; importing this does not.

`balls` and `animate` draw the steps of a model in two unknowns, `convergence` the error of one of any
size, and `path` the result of `solve_path`. None of them changes the Problem.

Examples
--------
>>> import cvxpy as cp, geopg_cvx
>>> x = cp.Variable(2, name="x")
>>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
>>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
>>> geopg_cvx.plot.balls(problem).figure.savefig("balls.png")
"""

from .animation import animate
from .coefficients import path
from .geometry import balls
from .rates import convergence

__all__ = ["animate", "balls", "convergence", "path"]
