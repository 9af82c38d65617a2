"""The warning for a solve that did not finish: why, how far it got, and what to try."""

from contextlib import suppress
from typing import Any

import numpy as np

from .. import compat
from ..analysis.naming import describe
from ..analysis.split import Split
from ..strategy.outcome import Ending, Outcome

_CONIC = 'a conic solver (solver="CLARABEL")'
_ADVICE = {
    Ending.UNATTAINED: "Add a penalty or bounds. Under a logistic loss, this means separable classes",
    Ending.ROUNDING: "Subtract the data's level or centre its columns. Near a pole, try a smaller tol",
    Ending.COLLINEAR: "Centre the columns, or solve without textbook and beta",
    Ending.STALLED: f"Try a larger tol, or {_CONIC}",
    Ending.ROUND_LIMIT: f"Solve again to go on from this point, or try {_CONIC}",
    Ending.MAX_ITER: f"Raise max_iter, solve again to go on from this point, or try {_CONIC}",
    Ending.TIME_LIMIT: f"Raise time_limit, solve again to go on from this point, or try {_CONIC}",
    Ending.CALLBACK: "Solve again to go on from this point",
}


def _worst_violation(split: Split, outcome: Outcome) -> tuple[float, Any]:
    """As CVXPY measures it, from the variables' values. Ours stands in where that is costly or undefined."""
    constraints = split.expressions.constraints
    is_direct = not (
        split.stand_ins or split.expressions.restatement or any(map(compat.needs_a_solve, constraints))
    )
    if constraints and is_direct and not split.expressions.has_large_data:
        with suppress(Exception):  # CVXPY cannot evaluate all that it can build, and fails in many ways
            misses = np.array([np.max(each.violation(), initial=0.0) for each in constraints])
            if np.isfinite(misses).all():
                return float(misses.max()), constraints[int(misses.argmax())]
    return split.farthest_set(outcome.x)


def explain(split: Split, outcome: Outcome, advice: str = "") -> str:
    with np.errstate(all="ignore"):
        violation, source = _worst_violation(split, outcome)
    state = f"the worst constraint violation is {violation:.1e}" + (
        f", in {describe(source)}" if violation else ""
    )
    return (
        f"Solution may be inaccurate: {outcome.ending.value}. At the best point found the relative "
        f"residual is {outcome.residual:.1e} and {state}. {advice or _ADVICE[outcome.ending]}."
    )
