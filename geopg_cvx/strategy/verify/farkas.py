"""The certificate of infeasibility.

Let y be normals of the sets at p, s a normal of h's domain at x, and r = Kᵀy + s. Every feasible x' has

    ⟨y, Kx + d − p⟩  ≤  ⟨r, x − x'⟩.

At the point nearest to the sets the left side is the squared distance and r is zero, so no x' exists.
"""

import numpy as np

from ...engine.protocols import EPS
from ...model.functions import BACKWARD_ERROR, Prox
from ...tuning.accuracy import ROUNDED_NORMALS, ROUNDING, SIGNIFICANT
from .rows import Residuals, Rows, Scales
from .verdict import Verdict


def proves_infeasible(scales: Scales, verdict: Verdict, found: Residuals) -> bool:
    """`verdict` is that of the squared distance to the sets."""
    x, terms, residual = verdict.point.x, scales.problem.coupled, np.abs(verdict.residual)
    squares = sum(
        term.map.column_squares(rows.multiplier**2, len(x)) for term, rows in zip(terms, found.rows)
    )
    allowed = BACKWARD_ERROR * (np.sqrt(squares) + np.abs(verdict.prox_step.subgradient))
    noise, forces = verdict.kkt.noise, verdict.kkt.forces
    allowed += np.minimum(noise, ROUNDED_NORMALS * BACKWARD_ERROR * forces)

    # Bounds on an entry cap what its part of r can gain. Elsewhere r must vanish.
    growth = scales.problem.h.growth(x)
    room = (
        np.full(len(x), np.inf)
        if growth is None
        else np.where(growth.slope == np.inf, growth.distance, np.inf)
    )
    is_open = residual > allowed
    gain = float(residual[is_open] @ room[is_open]) + SIGNIFICANT * float(
        residual[~is_open] @ np.abs(x[~is_open])
    )
    # A residual that is noise beside stiff rows may still be the whole pull of the soft ones that miss.
    stiffness = sum(
        term.map.column_squares(rows.penalty * (rows.multiplier != 0), len(x))
        for term, rows in zip(terms, found.rows)
    )
    pull2 = np.minimum(residual**2, squares)
    gain += 2 * float(np.divide(pull2, stiffness, out=0 * x, where=~is_open & (stiffness > 0)).sum())
    rounding = sum(
        float(np.abs(rows.multiplier) @ (ROUNDING * rows.terms + EPS * rows.users_terms))
        for rows in found.rows
    )
    unresolved = sum(_unresolved_work(term.atom, rows) for term, rows in zip(terms, found.rows))
    return found.miss2 > 2 * gain + SIGNIFICANT * rounding + unresolved


def _unresolved_work(atom: Prox, rows: Rows) -> float:
    """On a curved set, a row whose penalty is far above the others' loses its entry of the normal."""
    if atom.is_separable:  # any vector of the right signs is a normal
        return 0.0
    size = np.abs(rows.image)
    is_lost = atom.closure(rows.multiplier != 0) & (np.abs(rows.miss) <= ROUNDING * size)
    # Such a row may have to move as far as the others miss.
    reach = np.maximum(EPS * size, ROUNDING * np.abs(rows.miss).sum())
    return float((rows.penalty * is_lost * size) @ reach)
