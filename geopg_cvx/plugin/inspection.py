"""Looking at a Problem without solving it: `analyze` and `iterate`."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from ..analysis.curvature import smoothness, strong_convexity
from ..analysis.refusal import refusal
from ..analysis.report import Analysis, report
from ..analysis.split import Split
from ..engine.geopg import Iterate
from ..engine.state import State
from ..model.composite import Composite
from ..model.smooth import SumPoint
from ..strategy.driver import planned_route
from ..strategy.methods.first_order import textbook_iterates
from ..strategy.prepare.scaling import metric
from ..strategy.run import Settings
from . import cache
from .method import derive_settings, with_sharp_alpha
from .options import parse

_ITERATE_OPTIONS = ("alpha", "beta", "memory", "root_finder", "warm_start", "textbook")


def analyze(problem: cp.Problem, *, presolve: bool = True) -> Analysis:
    """Show how a Problem splits into smooth terms, a prox and terms behind maps, without solving it.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its Parameters must have values.
    presolve : bool
        Whether to undo slacks, epigraphs and tied variables first, as a default solve does.

    Returns
    -------
    Analysis
        The split, the route, and α and β with their reasons. Print it, or show it in a notebook.

    Raises
    ------
    UnsupportedProblemError
        If a solve would refuse the model.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(3, name="x")
    >>> print(geopg_cvx.analyze(cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + cp.norm1(x)))))
    Minimise the objective over x (3,).
      smooth       squares  sum_squares(x - 1)
      prox         ℓ1       norm1(x)
    Route: proximal Newton > GeoPG
    α = 2: the smallest ridge weight
    β = 2: the largest ridge weight
    """
    with np.errstate(all="ignore"):
        split, _ = cache.current(problem, presolve=parse({"presolve": presolve}).presolves)
        composite = split.composite
        route = () if split.is_infeasible or split.size == 0 else planned_route(composite, Settings())
        return report(split, strong_convexity(composite), smoothness(composite), route)


def iterate(problem: cp.Problem, **options: Any) -> Iterator[State]:
    """Step through the paper's iteration. The Problem is left untouched.

    Parameters
    ----------
    problem : cvxpy.Problem
        A model of the form smooth + prox.
    **options
        `alpha`, `beta`, `memory`, `root_finder` and `warm_start`, as in a solve. The start is the
        variables' values, or zero if they have none or `warm_start=False`.

    Returns
    -------
    Iterator[State]
        The iterations k = 0, 1, 2, ... It never ends, so the caller decides when to stop.

    Raises
    ------
    UnsupportedProblemError
        If the model is refused, or a term stands behind a linear map.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> x = cp.Variable(2, name="x")
    >>> loss = cp.square(x[0] - 3) + 4 * cp.square(x[0] + x[1] - 1)
    >>> problem = cp.Problem(cp.Minimize(loss + cp.norm1(x)))
    >>> for state in geopg_cvx.iterate(problem):
    ...     if state.residual < 1e-8:
    ...         break
    >>> state.x.round(4)
    array([ 2.   , -0.875])
    """
    chosen = parse(options, _ITERATE_OPTIONS)
    with np.errstate(all="ignore"):
        composite, point = textbook_form(problem, chosen.warm_start)
        settings = derive_settings(composite, chosen)
        iterates = textbook_iterates(
            point, composite.h, settings, composite.alpha, metric(point, composite.h)
        )
    return _states(iterates, composite.f.constant)


def textbook_form(problem: cp.Problem, warm_start: bool) -> tuple[Composite, SumPoint]:
    """The Problem as smooth + prox with its sharp α, and the smooth part at the start."""
    with np.errstate(all="ignore"):
        split: Split = cache.fresh(problem)
        if split.is_infeasible:
            raise ValueError("The constraints contradict each other, so there is nothing to iterate on.")
        if split.placement.coupled:
            reason = (
                "the paper's iteration needs the form smooth + prox, and this term stands behind a linear map"
            )
            raise refusal(split.placement.coupled[0].sources[0], reason, 'call solve(method="geopg")')
        composite = with_sharp_alpha(split.composite)
        return composite, composite.f.at(split.start() if warm_start else np.zeros(split.size))


def _states(iterates: Iterator[Iterate], constant: float) -> Iterator[State]:
    while True:
        with np.errstate(all="ignore"):  # not held across the yield, where the user's code runs
            current = next(iterates)
            state = current.state(objective=current.step.objective + constant)
        yield state
