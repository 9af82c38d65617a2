"""The reductions in turn, and the way back through all of them."""

import numpy as np

from ...atoms.prox.cones import SecondOrderCones
from ...atoms.rules.constrained import LevelSet
from ...engine.protocols import Vector
from ...model.functions import Loss
from ...strategy.outcome import Duals
from ...strategy.verify.rows import largest_row_size
from ...tuning.accuracy import ROUNDING
from ...tuning.presolve import MAX_REDUCTIONS
from ..memo import Memo
from ..parts import Part, stack_alike
from ..placement import Placement
from .heads import Heads
from .model import Model, at
from .reduction import Note, Reduction, Subgradients
from .redundancy import IdleRows, ParallelRows
from .rows import Rows, is_linear
from .slacks import Slacks
from .subgradients import subgradients, tagged
from .substitution import Doubletons, Singletons

REDUCTIONS = (Doubletons, Singletons, Slacks, Heads, IdleRows, ParallelRows)


def has_candidates(sets: list[Part], spared: int = 1) -> bool:
    """A model with bounds and one linear row is spared the search: they are in the prox already."""
    rows = sum(part.argument.size for part in sets if _is_general(part))
    return rows > spared or any(isinstance(part.atom, SecondOrderCones) for part in sets)


def presolve(model: Model, memo: Memo) -> "Presolved | None":
    """None if there is nothing to reduce. A model with the parts of the last one gets its reductions."""
    outline = presolve, np.array([model.size, *(part.argument.size for part in model.parts)]).tobytes()
    earlier: list[Reduction] | None = memo.get(outline)
    steps: list[Reduction] = []
    last = model
    if earlier != [] and memo(has_candidates, model.sets) and np.isfinite(model.linear).all():
        first = model._replace(terms=stack_alike(model.terms, memo), sets=memo(_stacked, model.sets, memo))
        steps, last = (earlier and _repeated(earlier, first)) or _searched(first)
    memo.put(outline, steps)
    return Presolved(steps, last, memo) if steps else None


def _stacked(sets: list[Part], memo: Memo) -> list[Part]:
    """What a loop has made is joined first. The table does that for linear rows."""
    return [*filter(is_linear, sets), *stack_alike([part for part in sets if not is_linear(part)], memo)]


def _searched(model: Model) -> tuple[list[Reduction], Model]:
    steps: list[Reduction] = []
    while len(steps) < MAX_REDUCTIONS and has_candidates(model.sets, spared=0):
        rows = Rows(model)
        tried = (kind(rows) for kind in REDUCTIONS)
        if (step := next((each for each in tried if each.is_worthwhile), None)) is None:
            break
        steps.append(step)
        model = step.after()
    return steps, model


def _repeated(earlier: list[Reduction], model: Model) -> tuple[list[Reduction], Model] | None:
    """Each is patched, or else made anew without trying the other kinds. None if one no longer applies."""
    steps = []
    for old in earlier:
        if (step := old.again(model)) is None and not (step := type(old)(Rows(model))).is_worthwhile:
            return None
        steps.append(step)
        model = step.after()
    return steps, model


def _is_general(part: Part) -> bool:
    return part.argument.map.selection is None and is_linear(part)


class Presolved:
    """`model` is what is left to solve, over x[kept]."""

    def __init__(self, steps: list[Reduction], last: Model, memo: Memo) -> None:
        self._steps, self._first, self._last = steps, steps[0].before, last
        self.notes: list[Note] = [note for step in steps for note in step.notes]
        self.kept = np.delete(np.arange(last.size), np.concatenate([note.columns for note in self.notes]))
        model, written = last.on_entries(self.kept, memo), set(self._first.sets)

        def with_tag(part: Part, tag: Part) -> Part:
            # Placement leaves out an attribute's cone if that is implied, and knows it by its lack of shares.
            is_attribute = tag in written and not tag.shares and not tag.atom.is_separable
            return part if isinstance(part.atom, Loss) or is_attribute else memo(tagged, part, tag)

        self.model = model._replace(
            terms=[*map(with_tag, model.terms, last.terms)], sets=[*map(with_tag, model.sets, last.sets)]
        )

    def restore(self, reduced: Vector, tol: float = 0.0) -> Vector:
        """The whole x. Lost entries within `tol` of their own kinks and bounds are put on them."""
        x = np.zeros(self._first.size)
        x[self.kept] = reduced
        for step in reversed(self._steps):
            step.restore(x, tol)
        return x

    def drift(self, x: Vector) -> float:
        """By how much the objective as it was read exceeds the reduced one."""
        shared = set(self._first.terms) & set(self._last.terms)
        return self._first.value_without(shared, x) - self._last.value_without(shared, x)

    def keeps_rows(self, x: Vector, tol: float) -> bool:
        """Whether the rows hold as they were read. A reduction may change their constants and scales."""
        rows = self._steps[0].rows
        z, terms = rows.products(x)
        nearest = np.clip(z, rows.lower, rows.upper)
        size = largest_row_size(np.abs(nearest))
        return bool((np.abs(z - nearest) <= tol * size + ROUNDING * terms).all())

    def cancellation(self, x: Vector) -> float:
        """The most by which the terms of a row, as it was read, exceed its size."""
        rows = self._steps[0].rows
        (z, terms), units = rows.products(x), np.ones(rows.count)
        np.minimum.at(units, rows.row, np.where(rows.value != 0, np.abs(rows.value), 1.0))
        return float(np.max(terms / np.maximum(np.abs(z), units), initial=0.0))

    def constraint_duals(self, placement: Placement, duals: Duals, factor: float | None) -> dict[int, Vector]:
        """Flat duals by id(constraint). `factor` is the chain rule's, if a bare norm was squared."""
        y = subgradients([part for part in self.model.parts if part.shares], placement, duals)
        x, scalars = self.restore(duals.x), duals.scalars
        if factor is not None:
            (norm,), scalars = self._last.terms, {key: factor * each for key, each in scalars.items()}
            y = Subgradients({part: factor * each for part, each in y.items()})
            y[norm] = 2 * factor * at(norm.argument, x)
        found: dict[int, Vector] = {}
        for step in reversed(self._steps):
            step.pull_back(y, x)
        for part in self._first.sets:
            is_scalar = isinstance(part.atom, LevelSet)
            normal = np.array([scalars.get(part.atom.key, 0.0)]) if is_scalar else y[part]
            for constraint, rows, rule in part.shares:
                found[id(constraint)] = found.get(id(constraint), 0.0) + rule(normal[rows])
        return found
