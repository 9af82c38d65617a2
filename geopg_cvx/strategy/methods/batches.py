"""A large matrix variable whose columns never meet, solved a batch of them at a time.

A solve holds some ninety vectors of the variable's size, so this bounds its memory. Each batch passes the
optimality test itself, at a tolerance under which their sum passes it too.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, replace

import numpy as np

from ...engine.protocols import Vector
from ...model.composite import Composite
from ...model.maps.kronecker import Kronecker
from ...model.maps.linear import LinearMap
from ...model.maps.piece import Piece
from ...model.smooth import SmoothSum, Term
from ...tuning.drivers import BATCH, FEWEST_BATCHES
from ..outcome import Duals, Ending, Outcome
from ..run import Run
from ..verify.optimality import Evidence

BATCHES = "batches of columns"
Solve = Callable[[Composite, Vector, Run], Outcome]


def batches_of(problem: Composite) -> list[Vector]:
    """The copies in each batch, or nothing if the problem is small or does not fall apart."""
    f = problem.f
    if f.size < FEWEST_BATCHES * BATCH or problem.coupled or not problem.h.is_separable or len(f.terms) != 1:
        return []
    ((atom, repeated),) = ((term.atom, term.map.repeated) for term in f.terms)
    if repeated is None or repeated[1].table.size != f.size or atom.take(np.zeros(1, np.intp)) is None:
        return []
    copies = len(repeated[1].table)
    return np.array_split(np.arange(copies), min(f.size // BATCH, copies))


def solve_in_batches(
    problem: Composite, batches: list[Vector], start: Vector, run: Run, solve: Solve
) -> Outcome:
    """Unless it is OPTIMAL, only its x is of use: as a start for the whole problem."""
    tol, x, (subgradient, steps) = run.settings.tol, start.copy(), np.empty((2, len(start)))
    own = replace(run, settings=replace(run.settings, tol=tol / math.sqrt(len(batches)))).within(BATCHES)
    found: list[Outcome] = []
    for copies in batches:
        entries, part = _restricted(problem, copies, start)
        outcome = solve(part, start[entries], own)
        if outcome.ending is not Ending.OPTIMAL or outcome.duals is None:
            return Outcome(Ending.STALLED, x)
        x[entries], subgradient[entries], steps[entries] = outcome.x, *outcome.duals[1:3]
        found.append(replace(outcome, x=x, duals=None))
    parts = [each.evidence for each in found if each.evidence]
    objective, gaps = sum(each.objective for each in found) + problem.f.constant, [each.gap for each in found]
    whole = replace(Evidence(*map(sum, zip(*map(astuple, parts)))), objective=objective)
    if sum(each.allowed_gap(own.settings.tol) for each in parts) > whole.allowed_gap(tol):
        return Outcome(Ending.STALLED, x)  # their objectives cancel
    gap = None if None in gaps else sum(filter(None, gaps))
    residual = math.hypot(*(each.residual for each in found))
    return Outcome(Ending.OPTIMAL, x, objective, residual, gap, Duals(x, subgradient, steps), whole)


def _restricted(problem: Composite, copies: Vector, x: Vector) -> tuple[Vector, Composite]:
    """The entries of x that these copies read, copy by copy, and the problem on them."""
    f, (term,), count = problem.f, problem.f.terms, len(copies)
    assert term.map.repeated is not None
    _, (pieces, table, by_copy) = term.map.repeated
    entries, rows = table[copies].ravel(), by_copy(np.arange(term.map.rows))[copies].ravel()
    firsts = table.shape[1] * np.arange(count)[:, None]
    repeated = [
        Piece(
            None if piece.is_selection else Kronecker(piece.backend, count, on_columns=True),
            (firsts + piece.columns).ravel(),
            np.tile(piece.scale, count),
        )
        for piece in pieces
    ]
    loss = term.atom.take(rows)
    assert loss is not None
    own = Term(loss, LinearMap(len(rows), repeated), term.offset[rows])
    smooth = SmoothSum(f.linear[entries], f.ridge[entries], f.centre[entries], [own], ledger=f.ledger)
    return entries, Composite(smooth, problem.h.restricted(entries, x), alpha=problem.alpha)
