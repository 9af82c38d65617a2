"""The error for a model outside our scope."""

from typing import Any

import cvxpy as cp

from .naming import describe


class UnsupportedProblemError(cp.SolverError):
    """A valid model that GeoPG cannot solve. The message names the term, the reason and a remedy."""


def refusal(
    term: Any, reason: str, rewrite: str = "", solver: str | None = "CLARABEL"
) -> UnsupportedProblemError:
    remedy = ", or ".join(
        filter(None, [rewrite, solver and f'pass fallback="{solver}" to hand the problem to that solver'])
    )
    return UnsupportedProblemError(f"geopg cannot handle {describe(term)}: {reason}. To solve it, {remedy}.")
