"""The error for a model outside our scope."""

from typing import Any

import cvxpy as cp

from .naming import describe


class UnsupportedProblemError(cp.SolverError):
    """A valid model that GeoPG cannot solve. The message names the term, the reason and a remedy.

    It is a `cvxpy.SolverError`. With the option `fallback`, a solve warns and calls that solver instead.

    Examples
    --------
    >>> import cvxpy as cp, geopg_cvx
    >>> n = cp.Variable(integer=True, name="n")
    >>> try:
    ...     cp.Problem(cp.Minimize(cp.square(n - 0.4))).solve(method="geopg")
    ... except geopg_cvx.UnsupportedProblemError as error:
    ...     print(error)
    geopg cannot handle n: it is integer, and GeoPG solves convex problems only. To solve it, ...
    """


def refusal(
    term: Any, reason: str, rewrite: str = "", solver: str | None = "CLARABEL"
) -> UnsupportedProblemError:
    remedy = ", or ".join(
        filter(None, [rewrite, solver and f'pass fallback="{solver}" to hand the problem to that solver'])
    )
    return UnsupportedProblemError(f"geopg cannot handle {describe(term)}: {reason}. To solve it, {remedy}.")
