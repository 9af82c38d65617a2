"""The analyzer's result: a Composite, and the way back from its solution to the user's terms."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from ..atoms.constraint_rules import ConstraintRule
from ..atoms.rules.entrywise import Entrywise
from ..atoms.rules.radial import Radial
from ..atoms.smooth.powers import Square
from ..engine.protocols import Vector
from ..model.composite import Composite, inside
from ..model.functions import Loss
from ..model.maps.affine import Affine
from ..model.smooth import SmoothSum, Term
from ..strategy.outcome import Duals, Ending, Outcome
from ..tuning.accuracy import NEGLIGIBLE, PROMISE, ROUNDING, WRITTEN_ROWS
from ..tuning.presolve import DRIFT
from . import constraints  # noqa: F401, since importing it registers its rules
from .attributes import read_attributes
from .duals import certificate, constraint_duals, plain_certificate
from .evaluation import Evaluation
from .expressions import Expressions
from .levels import without_levels
from .parts import Part, Sum, stack_alike
from .placement import Placement
from .presolve.model import Model
from .presolve.presolved import presolve
from .reader import TreeReader
from .smooth_part import check_finite, smooth_sum

STOPPED = (Ending.MAX_ITER, Ending.TIME_LIMIT, Ending.CALLBACK)  # by the user's own limits


class Split:
    """The minimised function is the objective, or its negative for Maximize.

    The whole x has the user's variables, and then those of epigraphs. Presolve takes some from the Composite.
    """

    def __init__(self, expressions: Expressions, presolves: bool = False) -> None:
        self.expressions, memo = expressions, expressions.memo
        self.sign = -1.0 if isinstance(expressions.objective, cp.Maximize) else 1.0
        self._written: Evaluation | None = None
        reader, self.objective = self._read()
        self.whole_size = self.size = reader.size
        self.stand_ins = reader.stand_ins
        terms, (linear, constant) = self.objective.parts, self.objective.linear_cost(self.size)
        for part in (*terms, *reader.sets):
            if not isinstance(part.atom, Loss):
                memo(check_finite, part, self.size)
        sets = without_levels(reader.sets, self.size, memo)
        self.presolved = presolve(Model(terms, sets, linear, constant), memo) if presolves else None
        if self.presolved is not None:
            terms, sets, linear, constant = self.presolved.model
            self.size = len(linear)
        # A bare norm w·‖r‖ + c has the minimisers of ‖r‖², which is smooth.
        self.norm: tuple[float, float] | None = None
        if not linear.any() and (weight := _bare_norm_weight(terms)):
            (part,), self.norm = terms, (weight, constant)
            terms = [replace(part, atom=Entrywise(Square(), np.ones(part.argument.size)))]
            constant = 0.0

        self.losses = stack_alike([part for part in terms if isinstance(part.atom, Loss)], memo)
        rough = [part for part in terms if not isinstance(part.atom, Loss)] + sets
        self.placement = memo.recall(
            (Placement, rough, self.size), lambda: Placement(rough, self.size, memo, expressions.rounding)
        )
        self.is_infeasible = self.placement.is_infeasible
        of_losses, alpha = memo(_of_losses, self.losses, self.size)
        f = of_losses.with_cost(linear, constant + self.placement.constant)
        may_be_infinite = self.is_infeasible or (self.size == 0 and math.isinf(f.constant))
        if not (np.isfinite(f.linear).all() and (math.isfinite(f.constant) or may_be_infinite)):
            raise ValueError(
                "Problem data contains NaN or inf: see the linear and constant terms of the objective."
            )
        coupled = [Term(part.atom, *part.argument) for part in self.placement.coupled]
        self.composite = Composite(f, self.placement.h, coupled, alpha)
        memo.end()

    def _read(self) -> tuple[TreeReader, Sum]:
        expressions, root = self.expressions, self.expressions.objective.args[0]
        expressions.tree.demand(root, "convex" if self.sign > 0 else "concave", "the objective")
        for rule in expressions.rules:
            if rule.curvature is not None:
                for node in rule.expressions:
                    expressions.tree.demand(node, rule.curvature, rule.constraint)
        reader = TreeReader(expressions)
        objective = reader.read_objective(root, self.sign)
        for rule in expressions.nonempty_rules:
            versions = [*map(expressions.version, rule.expressions)]
            reader.once((rule, versions), partial(_read_rule, rule, reader))
        for node in expressions.tree.unused.values():
            reader.read(node, 0.0)
        for slot in expressions.slots:
            reader.once((slot, expressions.version(slot.variable)), partial(read_attributes, slot, reader))
        return reader, objective

    def start(self) -> Vector:
        """The whole x of the variables' current values, with zero where there are none."""
        x = np.zeros(self.whole_size)
        for slot in self.expressions.slots:
            slot.write(x)
        return x

    def reduced(self, x: Vector) -> Vector:
        """The Composite's entries of a whole x."""
        return x if self.presolved is None else x[self.presolved.kept]

    def whole(self, x: Vector) -> Vector:
        return x if self.presolved is None else self.presolved.restore(x)

    def restored(self, outcome: Outcome, tol: float) -> Outcome | None:
        """The outcome with a whole x, or None if only a solve without presolve can say how it ends.

        So certificates, and all doubts about rounding, concern the rows as the user wrote them.
        """
        if (presolved := self.presolved) is None:
            return self._as_lowered(outcome, tol)
        if outcome.ending in STOPPED:
            return replace(outcome, x=presolved.restore(outcome.x))
        if outcome.ending is not Ending.OPTIMAL:
            return None
        zero = outcome.evidence.zero if outcome.evidence else 0.0
        value = self.user_value(outcome.objective)
        allowed = DRIFT * tol * abs(value) + abs(self.user_value(outcome.objective + zero) - value)
        share = max(WRITTEN_ROWS * tol, PROMISE)
        for margin in (tol, 0.0):  # exact zeros, if the rows and the objective can spare them
            x = presolved.restore(outcome.x, margin)
            holds = presolved.keeps_rows(x, tol) and self._violation(x) <= share
            if holds and ROUNDING * presolved.cancellation(x) > share:
                holds = self._linear_violation(x) <= share
            if holds and (drift := abs(presolved.drift(x))) <= allowed:
                gap = outcome.gap if outcome.gap is None or self.norm else outcome.gap + drift
                return self._as_lowered(replace(outcome, x=x, gap=gap), tol)
        return None

    def _as_lowered(self, outcome: Outcome, tol: float) -> Outcome:
        """Cones can hold to the tolerance where their atom is off, as matrix_frac at a singular matrix."""
        if not self.stand_ins or outcome.ending is not Ending.OPTIMAL or self.expressions.has_large_data:
            return outcome
        written, value = self.written_at(outcome.x), self.user_value(outcome.objective)
        share = max(WRITTEN_ROWS * tol, PROMISE)
        terms = outcome.evidence.size if outcome.evidence and not self.norm else 0.0  # which may cancel
        is_near = abs(written.objective - value) <= max(share * abs(value), DRIFT * tol * terms) + NEGLIGIBLE
        is_sound = (is_near or self.expressions.is_approximate) and written.violation <= share
        return outcome if is_sound else replace(outcome, ending=Ending.ROUNDING)

    def primal_values(self, x: Vector) -> dict[int, Any]:
        """From a whole x."""
        return {slot.variable.id: slot.read(x) for slot in self.expressions.slots}

    def user_value(self, minimised: float) -> float:
        if self.norm is not None:
            minimised = self.norm[0] * math.sqrt(max(minimised, 0.0)) + self.norm[1]
        return self.sign * minimised

    def user_gap(self, minimised: float, gap: float) -> float:
        if self.norm is None:
            return gap
        return self.norm[0] * min(gap / math.sqrt(max(minimised, 1e-300)), math.sqrt(gap))

    def minimised_at(self, x: Vector) -> float:
        """The minimised function, with the rounding errors of the user's own expression."""
        if self.expressions.is_approximate or self.expressions.has_large_data:
            return self.composite.objective(x)
        value = self.sign * float(self.written_at(self.whole(x)).objective)
        return value if self.norm is None else ((value - self.norm[1]) / self.norm[0]) ** 2

    def nonlinear_violation(self, x: Vector) -> float:
        """A steep atom can make much of a rounding in its argument."""
        return self._violation(self.whole(x))

    def linear_violation(self, x: Vector) -> float:
        return self._linear_violation(self.whole(x))

    def _linear_violation(self, whole: Vector) -> float:
        return 0.0 if self.expressions.has_large_data else self.written_at(whole).linear_violation

    def _violation(self, whole: Vector) -> float:
        return 0.0 if self.expressions.has_large_data else self.written_at(whole).violation

    def written_at(self, whole: Vector) -> Evaluation:
        """The user's expressions at a whole x. Several checks ask for the same point in turn."""
        if self._written is None or not np.array_equal(self._written.x, whole):
            self._written = Evaluation(self.expressions, whole.copy(), self.stand_ins)
        return self._written

    def dual_values(self, outcome: Outcome) -> dict[int, Any]:
        """By id(constraint)."""
        if not self.expressions.constraints:
            return {}
        factor, duals = 1.0, outcome.duals
        assert duals is not None
        if self.norm is not None:  # the chain rule; at a zero residual, zero is a valid dual
            is_exact = outcome.is_zero or outcome.objective <= 0
            factor = 0.0 if is_exact else self.norm[0] / (2 * math.sqrt(outcome.objective))
        if self.presolved is None:
            return self._shaped(constraint_duals(self.placement, duals), factor)
        return self._shaped(self.presolved.constraint_duals(self.placement, duals, self.norm and factor), 1.0)

    def certificate(self, normals: Duals | None) -> dict[int, Any]:
        """Duals whose weighted sum of the constraints no point can satisfy. The largest is 1."""
        placement = self.placement
        found = plain_certificate(placement) if normals is None else certificate(placement, normals)
        return self._shaped(
            found, 1 / (max((np.abs(each).max() for each in found.values()), default=0.0) or 1.0)
        )

    def _shaped(self, found: dict[int, Vector], factor: float) -> dict[int, Any]:
        shaped = {
            (key := id(rule.constraint)): rule.shape_dual(
                factor * found[key] if key in found else np.zeros(rule.dual_size)
            )
            for rule in self.expressions.rules
        }
        if (restatement := self.expressions.restatement) is None:
            return shaped
        return {key: back(shaped[id(restated)]) for key, (restated, back) in restatement.stand_ins.items()}

    def farthest_set(self, x: Vector) -> tuple[float, Any]:
        """How far a whole x is from the set that it misses most, and the constraint or term behind that."""
        worst: tuple[float, Any] = 0.0, None
        x = self.reduced(x)
        for part in self.placement.coupled:
            z = part.argument.map @ x + part.argument.offset
            misses = np.abs(z - inside(part.atom, z))
            if misses[row := int(misses.argmax())] > worst[0]:
                owners = (
                    share.constraint for share in part.shares if share.rows.start <= row < share.rows.stop
                )
                owner = next(owners, part)
                worst = float(misses[row]), owner.sources[0] if isinstance(owner, Part) else owner
        return worst


def _read_rule(rule: ConstraintRule, reader: TreeReader) -> None:
    with reader.reading(rule.constraint, owner=rule.constraint):
        rule.read(reader)


def _of_losses(losses: list[Part], size: int) -> tuple[SmoothSum, float]:
    f = smooth_sum(losses, Affine.constant(np.zeros(1)), size)
    return f, _plain_alpha(f)


def _bare_norm_weight(parts: list[Part]) -> float:
    atom = parts[0].atom if len(parts) == 1 else None
    if isinstance(atom, Radial) and atom.profile.size == 1 and atom.profile.bend is None:
        return float(atom.profile.slopes[-1, 0])
    return 0.0


def _plain_alpha(f: SmoothSum) -> float:
    """What the ridge and the losses of single entries prove, at no cost."""
    lowest = f.ridge
    for term in f.terms:
        if term.map.selection is not None and term.map.rows <= 500:
            lowest = lowest + term.map.column_squares(
                np.broadcast_to(term.atom.curvature_range()[0], term.map.rows), f.size
            )
    return float(lowest.min()) if f.size else 0.0
