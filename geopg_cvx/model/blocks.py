"""Atoms side by side, on disjoint entries."""

from collections.abc import Sequence

import numpy as np

from ..engine.protocols import Vector
from .compound import Compound, CompoundPoint
from .functions import Fragment, Growth, Prox, ProxPoint, Steps, Zero
from .hessian.forms import Jacobian, block_diagonal
from .lifting import Lifting
from .maps.affine import Affine

Indexed = tuple[Vector, Prox]


def side_by_side(parts: Sequence[Indexed], size: int) -> Prox:
    """The sum of atoms on disjoint entries. Entries that none of them has are free."""
    covered = np.zeros(size, bool)
    for index, _ in parts:
        covered[index] = True
    if not covered.all():
        free = np.flatnonzero(~covered)
        parts = [*parts, (free, Zero(len(free)))]
    if len(parts) == 1 and (parts[0][0] == np.arange(size)).all():
        return parts[0][1]
    return Blocks(parts, size)


def steps_on(t: Steps, index: Vector) -> Steps:
    return t[index] if np.ndim(t) else t


class Blocks(Compound):
    def __init__(self, parts: Sequence[Indexed], size: int) -> None:
        self.parts, self.size = parts, size
        self.name = ", ".join(dict.fromkeys(atom.name for _, atom in parts))

    def _joined(self, pieces: Sequence[Vector | float], dtype: type = float) -> Vector:
        whole: Vector = np.empty(self.size, dtype)
        for (index, _), piece in zip(self.parts, pieces):
            whole[index] = piece
        return whole

    def value(self, x: Vector) -> float:
        return sum(atom.value(x[index]) for index, atom in self.parts)

    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> CompoundPoint:
        inner = [atom.evaluate(v[index], steps_on(t, index), near) for index, atom in self.parts]
        return CompoundPoint(self, v, t, self._joined([each.x for each in inner]), inner)

    def jacobian_at(self, point: CompoundPoint) -> Jacobian | None:
        found = [(index, each.jacobian()) for (index, _), each in zip(self.parts, point.inner)]
        known = [(index, block) for index, block in found if block is not None]
        return block_diagonal(known, self.size) if len(known) == len(found) else None

    def even_out(self, steps: Vector) -> Vector:
        return self._joined([atom.even_out(steps[index]) for index, atom in self.parts])

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        return self._joined_limits([atom.limits(x[index]) for index, atom in self.parts])

    def limits_at(self, point: CompoundPoint) -> tuple[Vector, Vector]:
        return self._joined_limits([each.limits() for each in point.inner])

    def inner_forces_at(self, point: CompoundPoint) -> Vector:
        return self._joined([each.inner_forces() for each in point.inner])

    def _joined_limits(self, limits: list[tuple[Vector, Vector] | None]) -> tuple[Vector, Vector]:
        lowers, uppers = zip(*(each or (-np.inf, np.inf) for each in limits))
        return self._joined(lowers), self._joined(uppers)

    def active_set(self, x: Vector) -> Vector:
        return self._joined([atom.active_set(x[index]) for index, atom in self.parts], bool)

    def has_same_subgradients(self, x: Vector, other: Vector) -> bool:
        return all(atom.has_same_subgradients(x[index], other[index]) for index, atom in self.parts)

    def closure(self, chosen: Vector) -> Vector:
        return self._joined([atom.closure(chosen[index]) for index, atom in self.parts], bool)

    def restricted(self, index: Vector, x: Vector) -> Prox:
        position = np.full(self.size, -1)
        position[index] = np.arange(len(index))
        parts = []
        for own, atom in self.parts:
            if len(kept := np.flatnonzero(position[own] >= 0)):
                parts.append(
                    (position[own[kept]], atom if len(kept) == len(own) else atom.restricted(kept, x[own]))
                )
        return side_by_side(parts, len(index))

    def domain(self) -> Prox | None:
        parts = [(index, domain) for index, atom in self.parts if (domain := atom.domain()) is not None]
        return side_by_side(parts, self.size) if parts else None

    def recession(self, direction: Vector) -> float:
        return sum(atom.recession(direction[index]) for index, atom in self.parts)

    def recentred(self, x: Vector) -> tuple[Vector, Prox]:
        origins, atoms = zip(*(atom.recentred(x[index]) for index, atom in self.parts))
        parts = [(index, atom) for (index, _), atom in zip(self.parts, atoms)]
        return self._joined(origins), Blocks(parts, self.size)

    def lift(self, z: Affine, lifting: Lifting) -> None:
        for index, atom in self.parts:
            atom.lift(z.take(index), lifting)

    def has_smooth_conjugate(self) -> Vector:
        return self._joined([atom.has_smooth_conjugate() for _, atom in self.parts], bool)

    def ignores(self) -> Vector:
        return self._joined([atom.ignores() for _, atom in self.parts], bool)

    def vacated(self, chosen: Vector) -> tuple[Prox, list[Fragment]]:
        parts, fragments = [], []
        for index, atom in self.parts:
            staying, moved = atom.vacated(chosen[index])
            parts += [] if staying is None else [(index, staying)]
            fragments += [each._replace(entries=index[each.entries]) for each in moved]
        return side_by_side(parts, self.size), fragments

    def cancellation(self, x: Vector) -> float:
        return max(atom.cancellation(x[index]) for index, atom in self.parts)

    def growth(self, x: Vector) -> Growth | None:
        known = [found for index, atom in self.parts if (found := atom.growth(x[index])) is not None]
        if len(known) < len(self.parts):
            return None
        distances, slopes, labels = zip(*known)
        # A group is known by the entry of the whole that its own label numbers.
        labels = tuple(index if own is None else index[own] for (index, _), own in zip(self.parts, labels))
        return Growth(self._joined(distances), self._joined(slopes), self._joined(labels, np.intp))

    @property
    def may_not_attain(self) -> bool:
        return any(atom.may_not_attain for _, atom in self.parts)

    @property
    def cost(self) -> float:
        return sum(atom.cost for _, atom in self.parts)
