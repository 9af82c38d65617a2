"""A sum of atoms, spelled out in the few elements that an interior method knows.

An atom's `lift` describes it here, on affine functions of a vector w that it may extend with new variables.
The least value over those variables is the atom's own.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..engine.protocols import Vector
from .maps import affine
from .maps.affine import Affine


class NotLiftable(Exception):
    """The atom has no such description."""


class ScalarCurve(Protocol):
    """A convex function of one number, applied entry by entry."""

    def value(self, z: Vector) -> Vector: ...

    def slope(self, z: Vector) -> Vector: ...

    def curvature(self, z: Vector) -> Vector: ...

    def prox(self, v: Vector, t: Any) -> Vector: ...


class Surface(NamedTuple):
    """A height at (u₀, u₁). Its Hessian is −bending·qqᵀ, with q = (1/u₀, −1/u₁)."""

    height: Vector
    slopes: Vector
    bending: Vector
    floors: Vector  # the weights of −log u₀ and −log u₁ in the cone's barrier


class Hypograph(Protocol):
    """Cones of three entries, in which side·u₂ is at most a concave, homogeneous height(u₀, u₁)."""

    sides: tuple[float, ...]

    def surface(self, u: Vector) -> Surface:
        """It must be analytic, for a complex u too."""

    def margin(self, u: Vector) -> Vector:
        """Positive inside the cone, and negative or NaN outside."""

    def dual_margin(self, d: Vector) -> Vector: ...

    def shadow(self, d: Vector) -> Vector:
        """The point at which the barrier's gradient is −d."""


class Intervals(NamedTuple):
    """On each row, the largest y·(z − at) for low ≤ y ≤ high: a kink, or with infinite ends a constraint."""

    rows: Vector
    at: Vector
    low: Vector
    high: Vector


class Curved(NamedTuple):
    rows: Vector
    curve: ScalarCurve
    weights: Vector


class Lifting:
    """The elements refer to `rows` by number. Those of a set of several rows form one line of a table."""

    def __init__(self, size: int) -> None:
        self.size, self.height = size, 0
        self.rows: list[Affine] = []
        self.costs: list[tuple[Affine, Vector]] = []
        self.intervals: list[Intervals] = []
        self.curves: list[Curved] = []
        self.squares: list[tuple[Vector, Vector]] = []
        self.epigraphs: list[tuple[Vector, ScalarCurve]] = []
        self.second_order: list[Vector] = []
        self.semidefinite: list[Vector] = []
        self.hypographs: list[tuple[Vector, Hypograph]] = []
        self._tops: dict[int, int] = {}
        self._bounded: list[Affine] | None = None  # what adds up to the function under a limit

    def new_variables(self, count: int) -> Affine:
        self.size += count
        return Affine.selecting(np.arange(self.size - count, self.size))

    def _numbers(self, z: Affine) -> Vector:
        """Elements on one argument share its rows."""
        if id(z) not in self._tops:
            self._tops[id(z)], self.height = self.height, self.height + z.size
            self.rows.append(z)
        return self._tops[id(z)] + np.arange(z.size)

    def _add_intervals(self, z: Affine, is_used: Vector, *columns: Any) -> None:
        if is_used.any():
            table = (np.broadcast_to(each, z.size)[is_used] for each in (self._numbers(z), *columns))
            self.intervals.append(Intervals(*table))

    # Sets

    def between(self, z: Affine, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        lower, upper = np.full(z.size, lower), np.full(z.size, upper)
        is_fixed = lower >= upper
        self._add_intervals(z, lower > -math.inf, lower, -math.inf, np.where(is_fixed, math.inf, 0.0))
        self._add_intervals(z, (upper < math.inf) & ~is_fixed, upper, 0.0, math.inf)

    def in_epigraph(self, pairs: Affine, curve: ScalarCurve) -> None:
        """curve(z) ≤ s for the rows z₀, s₀, z₁, s₁, ..."""
        self.epigraphs.append((self._numbers(Affine(*pairs)).reshape(-1, 2), curve))  # on rows of their own

    def under_curve(self, z: Affine, curve: ScalarCurve, limit: Affine) -> None:
        self.in_epigraph(affine.interleave([z, limit]), curve)

    def in_cones(self, z: Affine, labels: Vector, heads: Vector) -> None:
        """In each group, the 2-norm of the other rows is at most its head."""
        is_tail, sizes = np.bincount(heads, minlength=z.size) == 0, np.bincount(labels)
        order = np.lexsort((is_tail, labels, sizes[labels]))
        numbers = self._numbers(z.take(order))
        for size in np.unique(sizes):
            self.second_order.append(numbers[sizes[labels[order]] == size].reshape(-1, size))

    def in_hypographs(self, triples: Affine, cones: Hypograph) -> None:
        self.hypographs.append((self._numbers(Affine(*triples)).reshape(-1, 3), cones))

    def in_semidefinite_cone(self, z: Affine, order: int) -> None:
        """The symmetric part of a matrix. Its rows are the upper triangle, scaled to an isometry."""
        i, j = np.triu_indices(order)
        total = affine.add([z.take(i * order + j), z.take(j * order + i)])
        self.semidefinite.append(self._numbers(total.times(np.where(i == j, 0.5, math.sqrt(0.5))))[None])

    # Terms

    def add_linear(self, z: Affine, weights: Vector) -> None:
        if self._bounded is None:
            self.costs.append((z, weights))
        else:
            self._bounded.append(z.after(weights[None]))

    def add_kinks(self, z: Affine, at: Any, left: Vector, right: Vector) -> None:
        """Σ max(right·(z − at), left·(at − z))."""
        is_kink = left + right > 0
        if right[~is_kink].any():
            self.add_linear(z.shifted(-at), right * ~is_kink)
        if self._bounded is None:
            self._add_intervals(z, is_kink, at, -left, right)
        elif len(rows := np.flatnonzero(is_kink)):
            beyond, values = z.shifted(-at).take(rows), self.new_variables(len(rows))
            for slopes in right, -left:
                self.between(values.minus(beyond.times(slopes[rows])), 0.0)
            self.add_linear(values, np.ones(len(rows)))

    def add_squares(self, z: Affine, weights: Vector) -> None:
        """½Σ weights·z², in the objective only."""
        self.squares.append((self._numbers(z), weights))

    def add_curve(self, z: Affine, curve: ScalarCurve, weights: Vector) -> None:
        if self._bounded is None:
            self.curves.append(Curved(self._numbers(z), curve, weights))
        else:
            self.under_curve(z, curve, values := self.new_variables(z.size))
            self.add_linear(values, weights)

    @contextmanager
    def at_most(self, limit: float) -> Iterator[None]:
        """The terms added within are bounded instead of minimised."""
        outer, self._bounded = self._bounded, [Affine.constant(np.zeros(1))]
        yield
        self.between(affine.add(self._bounded), upper=limit)
        self._bounded = outer


Lift = Callable[[Affine, Lifting], None]  # describes an atom of this argument
