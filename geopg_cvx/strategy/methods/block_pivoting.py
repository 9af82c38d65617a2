"""A start for small, wide data under a piecewise linear h: proximal Newton with exactly solved models.

Such a solve takes many rounds, and in each the calls cost more than the arithmetic. So these rounds go
without the optimality test and the scheduler. They only give a start, which the descent judges.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...engine.protocols import Vector
from ...model import costs
from ...model.composite import inside
from ...model.functions import Loss, Prox
from ...model.hessian.assembled import DenseSymmetric
from ...model.smooth import SmoothSum, SumPoint, Term, join
from ...tuning import pivoting as tuning
from ...tuning.proximal_newton import BEYOND_RANK, DAMPING, SHORT_STEP
from ..linsolve import factorise
from ..linsolve.box_qp import solve_in_box
from ..linsolve.range_space import ConstrainedInverse
from ..linsolve.system import NewtonSystem
from ..run import Run, Settings
from ..verify.forces import ForwardBackward
from .active_set import BoundedStep
from .line_search import best_share, extrapolated, may_extrapolate
from .working_set import Choice, WorkingSet, wants_working_set

PIVOTING = "block pivoting"


def suits_pivoting(f: SmoothSum, h: Prox, settings: Settings) -> bool:
    rows = sum(term.map.rows for term in f.terms)
    return (
        settings.pivoting
        and settings.may_skip_geopg
        and settings.working_sets
        and rows > 0
        and _round_cost(rows, min(rows + BEYOND_RANK, f.size)) <= tuning.LARGEST_ROUND
        and h.is_piecewise_linear
        and 2 * int(h.active_set(inside(h, np.zeros(f.size))).sum()) > f.size  # a set can grow from there
        and wants_working_set(f)
        and all(term.map.is_explicit and _is_entrywise(term) for term in f.terms)
    )


def _round_cost(rows: int, order: int) -> float:
    return costs.dense_gram(rows, order, is_single=False) + costs.cholesky(order)


def _is_entrywise(term: Term[Loss]) -> bool:
    return (curvature := term.atom.hessian(term.offset)) is not None and curvature.is_diagonal()


def pivoted_start(start: SumPoint, h: Prox, run: Run) -> SumPoint:
    """About the minimiser. Where a model proves a poor guide, the point so far, or else the start itself."""
    f, point, gained = start.f, start, 0.0
    metric = np.where(f.typical_diagonal > 0, f.typical_diagonal, f.typical_diagonal.max() or 1.0)
    rank = len(start.image) + int(np.count_nonzero(f.ridge > tuning.FIRM_RIDGE * metric))  # of the Hessian
    steps, working_set = tuning.PIECE_STEP / metric, WorkingSet(f, h, True, rank)
    extrapolates, is_solved = run.settings.extrapolation and may_extrapolate(f, h), False
    for _ in range(tuning.MAX_ROUNDS):
        prox_step = ForwardBackward(point, h, steps)
        if run.ending or (is_solved and np.array_equal(prox_step.active_set, h.active_set(point.x))):
            break
        choice = working_set.choose(point, prox_step, metric)
        if (step := _newton_step(point, prox_step, choice, metric, rank, run)) is None:
            break
        direction, share, gained = step.target - point.x, 1.0, gained + step.gain
        if not f.is_quadratic:
            share = best_share(point.slope_along(direction, step.image), step.change_of_h)
        if share < SHORT_STEP:
            break
        is_last = choice.weight == 1 and step.gain <= tuning.LAST_GAIN * gained
        is_solved = choice.weight == 1 and step.is_exact and f.is_quadratic
        x = step.target if share == 1 else point.x + share * direction
        point = f.at(x, None if is_last or is_solved else point.image + share * step.image)
        run.tick_without_ball(x.copy, share, float(np.abs(prox_step.mapping).max()))
        if extrapolates and choice.weight > 1 and share == 1:
            point = extrapolated(point, h, max(choice.weight / 2, 1.0))
        if is_last:
            break
    return point if point.value + h.value(point.x) < start.value + h.value(start.x) else start


class _Step(NamedTuple):
    target: Vector
    image: Vector  # of the move there
    change_of_h: float  # at most, with its weight
    gain: float  # to first order
    is_exact: bool


def _newton_step(
    point: SumPoint, prox_step: ForwardBackward, choice: Choice, metric: Vector, rank: int, run: Run
) -> _Step | None:
    """On the pieces of h that the prox step has reached. None if nothing moves, or the model is flat."""
    f, columns, limits = point.f, choice.columns, prox_step.prox.limits()
    columns = columns[~prox_step.active_set[columns] | (prox_step.mapping[columns] != 0)]
    cost = _round_cost(len(point.image), len(columns))
    if len(columns) == 0 or cost > tuning.LARGEST_ROUND or limits is None or point.curvatures is None:
        return None
    x, lower, upper = point.x[columns], limits[0][columns], limits[1][columns]
    blocks = [term.map.gathered(columns, f.size) for term in f.terms]
    rooted = (block * np.sqrt(curvature.weights()) for block, curvature in zip(blocks, point.curvatures))
    matrix = reduce(np.add, (each @ each.T for each in rooted))
    matrix.flat[:: len(x) + 1] += f.ridge[columns] + DAMPING * (typical := metric[columns])
    slope = choice.weight * prox_step.subgradient[columns]
    residual, low, high = point.gradient[columns] + slope, lower - x, upper - x

    move, factorisations = solve_in_box(matrix, residual, low, high) if len(x) <= rank else (None, 0)
    is_exact = move is not None
    if move is None:
        move, factorisations = _by_ratio_test(matrix, residual, low, high, typical**-0.5), factorisations + 1
    run.tally.count_newton_step(factorisations)
    f.ledger.add(cost)
    if not tuning.FLATTEST * move.dot(typical * move) < (gain := -float(residual.dot(move))) < math.inf:
        return None
    target = point.x.copy()
    target[columns] = reached = np.where(move <= low, lower, np.where(move >= high, upper, x + move))
    image = join([(reached - x).dot(block) for block in blocks])
    return _Step(target, image, float(slope.dot(reached - x)), gain, is_exact)


def _by_ratio_test(matrix: Vector, residual: Vector, low: Vector, high: Vector, unit: Vector) -> Vector:
    """A step that never leaves the box, and so needs no definite matrix."""
    everything = np.arange(len(unit))
    system = NewtonSystem.on(DenseSymmetric(matrix * unit * unit[:, None]), everything, 0 * unit)
    if (solve := factorise(system)) is None:
        return 0 * unit
    near, far = np.minimum(low, 0) / unit, np.maximum(high, 0) / unit
    bounded = BoundedStep(system, (), unit * residual, near, far)
    move = bounded.towards(-solve(unit * residual), ConstrainedInverse(solve, len(unit)))
    return np.where(move <= near, np.minimum(low, 0), np.where(move >= far, np.maximum(high, 0), unit * move))
