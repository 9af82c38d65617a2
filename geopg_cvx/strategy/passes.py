"""Tall data in row blocks: one pass yields value, gradient and Hessian, and GeoPG iterates locally."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..engine.protocols import Vector
from ..model.composite import Composite, inside
from ..model.functions import Loss
from ..model.hessian import Hessian
from ..model.linear import LinearMap, Piece
from ..model.matrices import Matrix
from ..model.row_blocks import RowBlocks
from ..model.smooth import SmoothSum, Term
from ..model.symmetric import Explicit
from .run import Ending, Outcome, Run
from .verdict import ROUNDING

MAX_COLUMNS = 3000  # beyond this, shipping a Hessian costs more than the passes it saves
MAX_ROUNDS = 60


def is_tall(term: Term[Loss]) -> bool:
    """Whether the term is a sum over the rows of one matrix in row blocks, with few enough columns."""
    operators = [piece.matrix for piece in term.map.pieces if piece.is_operator]
    if len(operators) != 1 or not isinstance(operators[0], RowBlocks):
        return False
    return len(term.map.support) <= MAX_COLUMNS and term.atom.take(slice(0, 1)) is not None


class Summary(NamedTuple):
    """Sums over all rows, at one x."""

    value: float
    gradient: Vector
    hessian: Any
    slope2: float  # Σ slope²/weight, and
    offset2: float  # Σ weight·offset²: the scales for the verdict
    move2: float  # the squared change of the rows since the last point


class Expansion(Loss):
    """The second-order expansion of a term, as a function of the move from its centre."""

    name = "expansion"
    is_quadratic = True

    def __init__(self, summary: Summary) -> None:
        self.summary, self.size = summary, len(summary.gradient)

    def value(self, z: Vector) -> float:
        return self.summary.value + float((self.summary.gradient + self.gradient(z)) @ z) / 2

    def gradient(self, z: Vector) -> Vector:
        return self.summary.gradient + self.summary.hessian @ z

    def hessian(self, z: Vector) -> Explicit:
        return Explicit(self.summary.hessian)

    def row_weights(self) -> Vector:
        return self.summary.hessian.diagonal()


def summarise(term: Term[Loss], x: Vector, move: Vector, hessian: Any = None) -> Summary:
    """One pass. A given `hessian` is used in place of a new one."""
    support = term.map.support
    pieces = [piece._replace(columns=np.searchsorted(support, piece.columns)) for piece in term.map.pieces]
    big = next(piece for piece in pieces if piece.is_operator)
    rest = LinearMap(term.map.rows, [piece for piece in pieces if piece is not big])

    def task_for(rows: slice) -> Callable[[Matrix], Summary]:
        others = rest.take(np.arange(rows.start, rows.stop)).pieces
        own = Piece(None, big.columns, big.scale[rows])
        local = term.atom.take(rows), own, others, term.offset[rows]
        return partial(_summarise_block, *local, x[support], move[support], hessian is None)

    assert isinstance(big.matrix, RowBlocks)
    total = Summary(*big.matrix.each_block(task_for))
    return total if hessian is None else total._replace(hessian=hessian)


def _summarise_block(
    atom: Loss,
    own: Piece,
    others: tuple[Piece, ...],
    offset: Vector,
    x: Vector,
    move: Vector,
    wants_hessian: bool,
    block: Matrix,
) -> Summary:
    linear = LinearMap(len(offset), [own._replace(matrix=block), *others]).merged
    point = replace(SmoothSum.zero(len(x)), terms=[Term(atom, linear, offset)]).at(x)
    hessian = Hessian(point, np.arange(len(x))).dense() if wants_hessian else 0.0
    weights, slope = atom.row_weights(), point.slopes[0]
    shift = linear @ move if atom.may_not_attain else np.zeros(1)
    slope2 = float(np.divide(slope, weights, out=np.zeros(len(slope)), where=weights > 0) @ slope)
    return Summary(
        point.value, point.gradient, hessian, slope2, float((weights * offset) @ offset), float(shift @ shift)
    )


def solve_in_passes(
    problem: Composite, start: Vector, run: Run, solve: Callable[[Composite, Vector], Outcome]
) -> Outcome:
    """Proximal Newton, where `solve` handles each local model with all of its constraints."""
    tall = [term for term in problem.f.terms if is_tall(term)]
    others = [term for term in problem.f.terms if term not in tall]

    def look(x: Vector, move: Vector, known: list[Summary]) -> tuple[list[Summary], Composite]:
        constant = [s.hessian if term.atom.is_quadratic else None for term, s in zip(tall, known)] or [
            None
        ] * len(tall)
        summaries = [summarise(term, x, move, hessian) for term, hessian in zip(tall, constant)]
        problem.f.meter.add(0.0, 2 * len(tall))
        supports = [term.map.support for term in tall]
        local = [Term(Expansion(s), LinearMap.selecting(own), -x[own]) for s, own in zip(summaries, supports)]
        return summaries, replace(problem, f=replace(problem.f, terms=[*others, *local]))

    x = inside(problem.h, start)
    summaries, model = look(x, np.zeros(len(x)), [])
    scales = [np.sqrt(s.hessian.diagonal()) for s in summaries]
    level = math.inf if problem.coupled else model.objective(x)  # the start need not be feasible
    drifts = 0
    for _ in range(MAX_ROUNDS):
        run.objective = model.objective
        outcome = solve(model, x)
        move, share, expected = outcome.x - x, 1.0, model.f.terms[len(others) :]
        is_exact = all(term.atom.is_quadratic for term in tall)
        if outcome.ending is Ending.INFEASIBLE or (outcome.ending is Ending.UNBOUNDED and is_exact):
            return outcome
        while True:
            reached = outcome.x if share == 1 else x + share * move
            summaries, model = look(reached, share * move, summaries)
            if (
                (value := model.objective(reached)) <= level + 1e-9 * abs(level)
                or share < 1e-12
                or run.ending
            ):
                break
            share /= 4 if value < 10 * abs(level) else 100
        x, level = reached, value
        outcome = replace(outcome, x=x, objective=value, gap=None)
        if run.ending:
            return replace(outcome, ending=run.ending)
        errors = [_surprise(term, s, scale, x) for term, s, scale in zip(expected, summaries, scales)]
        outcome.residual = max(outcome.residual, *errors) if share == 1 else math.inf
        if share == 1 and max(errors) <= run.settings.tol:
            drifts += problem.alpha == 0 and sum(s.move2 for s in summaries) > 0.1
            if problem.alpha > 0 or sum(s.move2 for s in summaries) <= 0.1:
                return outcome
            if drifts >= 3:
                return replace(outcome, ending=Ending.UNATTAINED)
    return replace(outcome, ending=Ending.STALLED)


def _surprise(expected: Term[Loss], found: Summary, scale: Vector, x: Vector) -> float:
    """How far the true gradient is from the model's, on the scale that the verdict uses."""
    difference = np.abs(found.gradient - expected.atom.gradient(expected.argument(x)))
    now = np.sqrt(found.hessian.diagonal())
    noise = (
        ROUNDING
        * now
        * math.sqrt(float((now * x[expected.map.support]) @ (now * x[expected.map.support])) + found.offset2)
    )
    return float(
        np.linalg.norm(np.maximum(difference - noise, 0) / (scale * math.sqrt(found.slope2) + 1e-300))
    )
