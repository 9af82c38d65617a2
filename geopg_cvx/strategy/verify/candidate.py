"""The optimality test at a point that no descent has reached, with multipliers that come with it.

It asks all that the descent and the augmented Lagrangian ask of their last point. It takes no Newton step, so
of their bounds it has the proven ones and the most that such a step could promise.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ...engine.protocols import Vector
from ...model.composite import Composite
from ...model.functions import ProxPoint
from ...tuning.augmented_lagrangian import FIRST_PENALTY
from ..methods.envelope import envelopes
from ..methods.few_pieces import count_pieces
from ..outcome import Duals, Ending, Outcome
from .divergence import is_long_way
from .duals import cleaned
from .forces import look
from .optimality import Evidence
from .rays import may_drift
from .rows import Residuals, Scales
from .verdict import Verdict


class Candidate(NamedTuple):
    prox: ProxPoint  # of h, which has given x
    multipliers: Sequence[Vector]
    earlier: Vector | None  # the last x on the way here whose error was much larger


def judged(
    problem: Composite,
    candidate: Candidate,
    penalties: Sequence[Vector],
    tol: float,
    alpha: Callable[[], float],
) -> Outcome | None:
    """None unless it passes. `penalties` balance the rows, and `alpha` proves a strong convexity constant."""
    f, h, (near, multipliers, earlier) = problem.f, problem.h, candidate
    if problem.coupled:
        f = f.plus(envelopes(problem.coupled, [FIRST_PENALTY * each for each in penalties], multipliers))
    point, is_suspect = f.at(x := near.x), may_drift(f, h, problem.alpha)
    if is_suspect and (earlier is None or is_long_way(point, h, earlier, f.at(earlier).image)):
        return None
    weights, prox_step = look(point, h, lambda each: h.even_out(1 / each), near)
    if not h.has_same_subgradients(x, prox_step.x_plus):
        point = f.at(prox_step.x_plus)
    verdict = Verdict(point, h, prox_step, problem.hidden)
    if not verdict.is_stationary(tol):
        return None
    duals = Duals(point.x, prox_step.subgradient, prox_step.steps, scalars=prox_step.prox.multipliers)
    found: Verdict | Residuals = verdict
    residual, is_sharp = verdict.evidence.dual, True
    if problem.coupled:
        found = Residuals(Scales(problem, penalties), verdict, tol)
        residual, is_sharp = max(found.errors(tol)), found.rows_are_sharp
        scalars = {**duals.scalars, **found.scalars}
        duals = duals._replace(multipliers=found.multipliers, images=found.images, scalars=scalars)
    evidence = found.evidence
    if not (residual <= tol and evidence.passes(tol, _bounds(verdict, evidence, problem.alpha, weights))):
        return None
    if is_suspect and evidence.is_zero:  # it may have faded along a tail
        return None
    gap = found.proven_gap(problem.alpha)
    if gap is None and (problem.coupled or count_pieces(prox_step.prox)):
        gap = found.proven_gap(alpha())
    duals = cleaned(duals, found, problem) if isinstance(found, Residuals) else duals
    leans = not (is_sharp and evidence.is_sharp(tol))
    return Outcome(Ending.OPTIMAL, point.x, evidence.objective, residual, gap, duals, evidence, leans)


def _bounds(verdict: Verdict, whole: Evidence, alpha: float, weights: Vector) -> Iterator[float]:
    yield from verdict.bounds(alpha)
    yield verdict.decrement_margin(whole) * verdict.largest_decrement(weights)
