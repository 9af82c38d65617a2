"""A step along a quasi-Newton direction, for a piecewise linear h. It costs one product with the data."""

import numpy as np

from ...engine.protocols import Vector
from ...model.smooth import SumPoint
from ...tuning import paths as tuning
from ..linsolve.range_space import ConstrainedInverse
from ..linsolve.system import Solve
from ..methods.line_search import best_share
from ..methods.projected_gradients import Face
from ..run import Run
from ..verify.forces import ForwardBackward
from .inverse_hessian import InverseHessian


def projected_step(
    point: SumPoint, prox_step: ForwardBackward, inverse: InverseHessian, run: Run
) -> SumPoint | None:
    """About the best point towards the Newton point, cut off at the next kinks. None if F does not fall."""
    f, x, direction = point.f, point.x, np.zeros(len(point.x))
    face = Face.of(prox_step.prox.atom, prox_step.x_plus, point.gradient + prox_step.subgradient)
    assert face.limits is not None
    (lower, upper), free = face.limits, np.flatnonzero(~prox_step.active_set)
    solve, low, high = inverse.on(point, free, run), (lower - x)[free], (upper - x)[free]
    curvature = tuning.FIRST_STEP / prox_step.steps[free]
    direction[free] = _within(solve, face.residual[free], (low, high), curvature, inverse.spare_solves)
    if (found := face.downhill(x, direction)) is None:
        return None
    target, move, opening = found
    image = f.image(move)
    reached = f.at(target, point.image + image)
    # A parabola is exact for a quadratic, which makes the steps conjugate, and near enough for a short step.
    if 0 < (bend := _bend(point, reached, move, image)) < -tuning.OVERSHOOT * opening or f.is_quadratic:
        share = -opening / bend if bend > 0 else 1.0
        if share > 1:
            share = min(share, tuning.LONGEST_SHARE, face.room(x, move))
        if not f.is_quadratic and abs(share - 1) < tuning.NEARLY_FULL:
            share = 1.0
    else:
        share = best_share(point.slope_along(move, image), float(prox_step.subgradient @ move))
    if share in (0, 1):
        return reached if share else None
    x = np.clip(x + share * move, np.minimum(lower, x), np.maximum(upper, x))
    return f.at(x, point.image + share * image)


def _within(
    solve: Solve, residual: Vector, limits: tuple[Vector, Vector], curvature: Vector, most: int
) -> Vector:
    """The Newton step, aimed anew at each limit in its way, unless those are more than `most`.

    Merely to cut it off would leave the entries that lean on those with a wrong move, if columns correlate.
    What a cut loses is its length in the Hessian's norm, for which the diagonal `curvature` stands in.
    """
    low, high = limits
    inverse, here = ConstrainedInverse(solve, len(residual)), np.clip(0.0, low, high)
    goal, is_fixed = -solve(residual), np.zeros(len(residual), bool)
    for left in range(most, 0, -1):
        (blocked,) = (((clipped := np.clip(goal, low, high)) != goal) & ~is_fixed).nonzero()
        loss = curvature[blocked] @ (goal - clipped)[blocked] ** 2
        if not 0 < len(blocked) <= left or loss <= -tuning.CUT_LOSS * (residual @ goal):
            break
        ratios = (clipped - here)[blocked] / (goal - here)[blocked]
        here, entry = here + ratios.min() * (goal - here), blocked[ratios.argmin()]
        if (correction := inverse.fix(entry)) is None:
            break
        is_fixed[entry], here[entry] = True, clipped[entry]
        goal = np.where(is_fixed, here, goal + (here[entry] - goal[entry]) * correction)
    return goal


def _bend(point: SumPoint, reached: SumPoint, move: Vector, image: Vector) -> float:
    """How much the slope of f along the move grows between its ends. It takes no product."""
    f = point.f
    losses = (float((b - a) @ image[rows]) for a, b, rows in zip(point.slopes, reached.slopes, f.slices))
    return sum(losses, float((f.ridge * move) @ move))
