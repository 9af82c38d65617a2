"""What one iteration shows to the outside."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from .protocols import Vector


class Ball(NamedTuple):
    """A ball of a `State`, as a named tuple.

    Attributes
    ----------
    center : numpy.ndarray
        Its centre, laid out like `State.x`.
    radius2 : float
        Its squared radius.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> center, radius2 = next(geopg_cvx.iterate(problem)).new_ball
    >>> print(sum((center - [2, -0.875]) ** 2) <= radius2)  # it holds the optimum
    True
    """

    center: Vector
    radius2: float


@dataclass(frozen=True, eq=False)
class State:
    """Iteration k of GeoPG, as `iterate` yields it and a `callback` receives it. It never changes.

    The balls hold the optimum in the paper's iteration with a proven α. In a default solve the balls, the
    step and the residual belong to a scaled subproblem.

    Attributes
    ----------
    k : int
        The number of the iteration, from 0.
    x : numpy.ndarray
        The iterate xₖ⁺: all variables, flat and by columns, in the order of `problem.variables()`.
    center : numpy.ndarray
        The centre cₖ of the enclosing ball.
    radius2 : float
        Its squared radius Rₖ².
    objective : float
        F(xₖ⁺), which is the negative objective under `Maximize`, and the square of a bare norm.
    step : float
        The step size tₖ.
    residual : float
        ‖G‖∞, where G is the gradient mapping at xₖ.
    alpha : float
        The strong convexity constant behind the balls, or a tiny stand-in if none is known.
    line_point : numpy.ndarray
        The point xₖ, on the line from the last iterate through the last centre.
    new_ball : Ball
        The ball around xₖ⁺⁺ that this step proves.
    old_ball : Ball or None
        The last enclosing ball, shrunk by the decrease of F. None at k = 0.
    memory_balls : tuple[Ball, ...]
        The earlier balls that L-GeoPG also intersected.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> states = geopg_cvx.iterate(problem)
    >>> first, second = next(states), next(states)
    >>> second.k, second.objective < first.objective, second.radius2 < first.radius2
    (1, True, True)
    """

    k: int
    x: Vector
    center: Vector
    radius2: float
    objective: float
    step: float
    residual: float
    alpha: float
    line_point: Vector
    new_ball: Ball
    old_ball: Ball | None
    memory_balls: tuple[Ball, ...] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _frozen(getattr(self, field.name)))


def _frozen(item: object) -> object:
    if isinstance(item, np.ndarray):
        item = item.copy()
        item.flags.writeable = False
    elif isinstance(item, Ball):
        return Ball(_frozen(item.center), item.radius2)  # type: ignore[arg-type]
    elif isinstance(item, tuple):
        return tuple(map(_frozen, item))
    return item
