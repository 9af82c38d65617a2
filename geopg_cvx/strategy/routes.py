"""Which methods solve a Composite as it stands. The choice rests on structure alone.

Each outer method in `ROUTES` that applies reduces the problem for the next. What is left is smooth + prox.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..engine.protocols import Vector
from ..model.composite import Composite
from ..model.hessian.expansion import is_tall
from . import behind_maps
from .methods.block_pivoting import PIVOTING, suits_pivoting
from .methods.descent import Descent
from .methods.first_order import FirstOrder
from .methods.proximal_newton import ProximalNewton
from .methods.streaming import solve_in_passes
from .outcome import Outcome
from .run import Run, Settings

ROW_BLOCKS = "row-block Newton"


class Route(NamedTuple):
    applies: Callable[[Composite, Settings], bool]
    names: Callable[[Composite, Settings], tuple[str, ...]]  # of the methods with which it sets out
    solve: Callable[[Composite, Vector, Run, Sequence[Vector]], Outcome]  # from a start and its multipliers


def takes_passes(problem: Composite, settings: Settings) -> bool:
    return any(map(is_tall, problem.f.terms)) and not settings.textbook


def _solve_in_passes(problem: Composite, start: Vector, run: Run, _: Sequence[Vector]) -> Outcome:
    return solve_in_passes(problem, start, run.within(ROW_BLOCKS), solve_by_route)


ROUTES = [
    Route(takes_passes, lambda *_: (ROW_BLOCKS,), _solve_in_passes),
    Route(lambda problem, _: bool(problem.coupled), behind_maps.planned, behind_maps.solve),
]


def solve_by_route(
    problem: Composite, start: Vector, run: Run, multipliers: Sequence[Vector] = ()
) -> Outcome:
    for route in ROUTES:
        if route.applies(problem, run.settings):
            return route.solve(problem, start, run, multipliers)
    return Descent(problem, run).minimise(problem.f, start, run.settings.tol).outcome


def is_direct(problem: Composite, settings: Settings) -> bool:
    """Whether one descent solves it, in its own variables."""
    return not any(route.applies(problem, settings) for route in ROUTES)


def planned_methods(problem: Composite, settings: Settings) -> tuple[str, ...]:
    """Those that `solve_by_route` would use, the outermost first."""
    outer = tuple(name for r in ROUTES if r.applies(problem, settings) for name in r.names(problem, settings))
    has_hessian = all(
        is_tall(term) or term.atom.hessian(term.offset) is not None for term in problem.f.terms
    ) and all(term.atom.evaluate(term.offset, 1.0).jacobian() is not None for term in problem.coupled)
    outer = outer or (PIVOTING,) * suits_pivoting(problem.f, problem.h, settings)
    return outer + (ProximalNewton if has_hessian and settings.allows_models else FirstOrder).route
